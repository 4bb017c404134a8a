"""Write records to segment files within a fixed amount of disk."""

import contextlib
import os
import time
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError
from ..files import MEGABYTE
from .recording import LARGEST_SEGMENT, segment_paths

_SEGMENTS = 4  # at least, so that deleting the oldest loses a quarter at most
_RETRY, _SYNC = 5.0, 5.0  # seconds: rare enough to spare an SD card, and the most that a power cut loses


class Recorder:
    """When the folder's segments would pass `limit` bytes, the oldest are deleted."""

    def __init__(self, folder: Path, header: bytes, limit: int, warn: Callable[[str], None]) -> None:
        self._folder, self._header, self._limit, self._warn = folder, header, limit, warn
        self._segment_size = min(limit // _SEGMENTS, len(header) + LARGEST_SEGMENT)
        if self._segment_size < len(header) + 4096:
            needed = _SEGMENTS * (len(header) + 4096) / MEGABYTE
            raise InputError(f"A recording of this design needs at least {needed + 0.05:.1f} MB. Raise --record-limit.")
        self._file: int | None = None
        self._written, self._next_try, self._next_sync = 0, 0.0, 0.0
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._begin_segment()
        except OSError as error:
            raise InputError(f"Cannot record in {folder}: {error.strerror}. Check the folder and its space.") from None

    def _begin_segment(self) -> None:
        self.close()
        paths = segment_paths(self._folder)
        path = self._folder / f"{int(paths[-1].stem) + 1 if paths else 1:08d}.pgr"
        while paths and sum(old.stat().st_size for old in paths) + self._segment_size > self._limit:
            paths.pop(0).unlink()
        self._file, self._written = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644), 0
        try:
            self._append(self._file, self._header)
        except OSError:
            path.unlink()
            raise

    def _append(self, file: int, data: bytes) -> None:
        while data:
            count = os.write(file, data)
            data, self._written = data[count:], self._written + count

    def write(self, record: bytes) -> None:
        """A full disk loses records and is reported. Recording resumes by itself once there is room."""
        now = time.monotonic()
        if self._file is None and now < self._next_try:
            return
        try:
            if self._file is None or self._written + len(record) > self._segment_size:
                self._begin_segment()
            if self._file is not None:
                self._append(self._file, record)
                if now >= self._next_sync:
                    self._next_sync = now + _SYNC
                    os.fsync(self._file)
        except OSError as error:
            self._warn(f"Recording paused: {error.strerror}. The guard goes on. Free some space in {self._folder}.")
            self._next_try = now + _RETRY
            self.close()

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with contextlib.suppress(OSError):
                os.fsync(file)
            os.close(file)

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
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)


def segment_size(header: bytes, limit: int) -> int:
    size = min(limit // _SEGMENTS, len(header) + LARGEST_SEGMENT)
    if size < len(header) + 4096:
        needed = _SEGMENTS * (len(header) + 4096) / MEGABYTE
        raise InputError(f"A recording of this design needs at least {needed + 0.05:.1f} MB. Raise --record-limit.")
    return size


class Recorder:
    """When the folder's segments would pass `limit` bytes, the oldest are deleted."""

    def __init__(self, folder: Path, header: bytes, limit: int, warn: Callable[[str], None]) -> None:
        self._folder, self._header, self._limit, self._warn = folder, header, limit, warn
        self._segment_size = segment_size(header, limit)
        self._file: int | None = None
        self._written, self._next_try, self._next_sync = 0, 0.0, 0.0
        self._paused = False
        self.write(b"")

    def _begin_segment(self) -> None:
        self.close()
        self._folder.mkdir(parents=True, exist_ok=True)
        paths = segment_paths(self._folder)
        path = self._folder / f"{int(paths[-1].stem) + 1 if paths else 1:08d}.pgr"
        while paths and sum(old.stat().st_size for old in paths) + self._segment_size > self._limit:
            paths.pop(0).unlink()
        self._file, self._written = os.open(path, _NEW_FILE, 0o644), 0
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
        """A full disk or a bad folder loses records, and is reported. Recording resumes by itself when it can."""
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
            if not self._paused:
                self._warn(
                    f"Recording paused: {error.strerror}. The guard goes on. Check {self._folder} and its free space."
                )
            self._paused, self._next_try = True, now + _RETRY
            self.close()
        else:
            if self._paused:
                self._warn("Recording resumed.")
            self._paused = False

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with contextlib.suppress(OSError):
                os.fsync(file)
            with contextlib.suppress(OSError):
                os.close(file)

"""A trip, kept in a file so that it outlives the guard. docs/formats.md gives the format."""

import contextlib
import hashlib
import json
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError
from ..files import read_bytes

FORMAT_VERSION = 1
# The file is made at the start and then overwritten in place. That needs no free space, and a sector is atomic.
_SIZE = 512
_LOOK = 0.2  # seconds between looks at the file while tripped: prompt to the person who cleared it
_PATIENCE = 10.0  # seconds that the end of a run waits for a stalled disk


def latch_path(design: Path, folder: Path | None = None) -> Path:
    """Each path of a design has a latch of its own, which stays when the design there is replaced."""
    if folder is None:
        service, home = os.environ.get("STATE_DIRECTORY", "").split(":")[0], os.environ.get("XDG_STATE_HOME")
        folder = Path(service) if service else Path(home or os.path.expanduser("~/.local/state"), "plantguard")
    digest = hashlib.sha256(os.fsencode(design.parent.resolve() / design.name)).hexdigest()
    return folder.absolute() / f"{design.stem[:40]}-{digest[:12]}.trip"


def read_trip(path: Path) -> str | None:
    """When and why the guard tripped, or None if it has not. What cannot be read counts as a trip."""
    try:
        if path.stat().st_size == 0:  # it was made on a full disk
            return None
        stored = json.loads(read_bytes(path, _SIZE))
        if stored["format"] == FORMAT_VERSION and stored["tripped"] is False:
            return None
        return "".join(filter(str.isprintable, f"{stored['time']}: {stored['cause']}"))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, InputError, ValueError, KeyError, TypeError):
        return f"{path} cannot be read, so it may hold a trip"


def _write(path: Path, cause: str | None, flags: int = 0) -> None:
    record = {"format": FORMAT_VERSION, "tripped": cause is not None, "time": time.strftime("%Y-%m-%dT%H:%M:%S%z")}
    cause = cause or ""
    while len(content := json.dumps(record | {"cause": cause}).encode()) >= _SIZE:
        cause = cause[:-1]
    is_new = not path.exists()
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NONBLOCK | flags, 0o644), "wb") as file:
        file.write(content.ljust(_SIZE - 1) + b"\n")
        file.truncate()
        os.fsync(file.fileno())
    if is_new:  # or a power cut could lose its name
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def clear_trip(path: Path) -> str | None:
    """The trip that was cleared, if there was one. A guard that is running notices by itself."""
    if (trip := read_trip(path)) is not None:
        try:
            _write(path, None)
        except OSError as error:
            raise InputError(f"Cannot clear {path}: {error.strerror}. Run this as the guard's user, or root.") from None
    return trip


class Latch:
    """Does its reading and writing on a thread of its own, since a disk can stall. So does `warn`."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self._path, self._warn = path, warn
        self.found = read_trip(path)
        self.cleared = False  # the loop takes it, and sets it back
        self._cause: str | None = None
        self._wake, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def set(self, cause: str) -> None:
        self._cause = cause
        self._wake.set()

    def close(self) -> None:
        self._closing.set()
        self._wake.set()
        self._thread.join(_PATIENCE)

    def _keep(self) -> None:
        if self.found is None:
            self._reserve()
        else:
            self._await_clearing()
        while True:
            self._wake.wait()
            self._wake.clear()
            cause, self._cause = self._cause, None
            if cause is not None:
                self._store(cause)
                self._await_clearing()
            if self._closing.is_set() and self._cause is None:
                return

    def _reserve(self) -> None:
        try:
            _write(self._path, None, os.O_EXCL)
        except OSError as error:
            if not (isinstance(error, FileExistsError) and self._path.exists()):
                self._warn(f"A trip may not survive a restart: {self._path}: {error.strerror}. Check --state-dir.")

    def _store(self, cause: str) -> None:
        try:
            _write(self._path, cause)
        except OSError as error:
            self._warn(f"The trip is NOT stored, and a restart would clear it: {self._path}: {error.strerror}.")
            while not self._closing.wait(_LOOK):
                with contextlib.suppress(OSError):
                    _write(self._path, cause)
                    return

    def _await_clearing(self) -> None:
        while not self._closing.wait(_LOOK):
            if read_trip(self._path) is None:
                self.cleared = True
                return

"""Manual control: the switch on the guard's own board, and the return from manual with no bump.

The switch is a file, which nothing on the network can reach. docs/formats.md gives its format.
"""

import contextlib
import fcntl
import json
import os
import threading
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..core.design import Array, Design
from ..errors import InputError

FORMAT_VERSION = 1
# The file is made at the start and then overwritten in place. That needs no free space, and a sector is atomic.
_SIZE = 64
_LOOK = 0.2  # seconds between looks at the file: prompt to the person who gave the command
_PACE = 0.05  # of an input's range in each sample: too little to jolt a plant, and over in 20 samples at most


def manual_path(latch: Path) -> Path:
    return latch.with_suffix(".manual")


def _content(manual: bool) -> bytes:
    return json.dumps({"format": FORMAT_VERSION, "manual": manual}).encode().ljust(_SIZE - 1) + b"\n"


_MANUAL = _content(True)  # anything else leaves the guard in control


def switch(path: Path, manual: bool) -> bool:
    """Returns whether a guard is running, and watching the file."""
    try:
        with open(path, "r+b", buffering=0) as file:
            file.write(_content(manual))
            os.fsync(file.fileno())
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
            return False
    except FileNotFoundError:
        raise InputError(
            f"No guard has run with this design and {path.parent}, so NOTHING WAS SWITCHED. "
            "Give the design and --state-dir as they were given to `run`: its log has the whole command."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Run this as the guard's user, or root.") from None


class ManualSwitch:
    """The loop's end. It looks at the file from a thread of its own, since a disk can stall."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self.on, self._closing = False, threading.Event()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NONBLOCK, 0o644)
        except OSError as error:
            warn(f"`plantguard manual` cannot reach this guard: {path}: {error.strerror}. Check --state-dir.")
            return
        with contextlib.suppress(OSError):  # on a full disk, the command is the one to be refused
            fcntl.flock(file, fcntl.LOCK_SH)
            if os.fstat(file).st_size == 0:
                os.write(file, _content(False))
        self._look(file)
        threading.Thread(target=self._watch, args=(file,), daemon=True).start()

    def close(self) -> None:
        self._closing.set()

    def _look(self, file: int) -> None:
        with contextlib.suppress(OSError):
            self.on = os.pread(file, _SIZE, 0) == _MANUAL

    def _watch(self, file: int) -> None:
        while not self._closing.wait(_LOOK):
            self._look(file)
        os.close(file)


def eased(design: Design, command: Array, held: Array) -> Array | None:
    """A step from the input that is held toward the command, or None if the command can be vetted as it is.

    An input that takes only some values has nothing between them, so it is not eased.
    """
    inputs = design.inputs
    if command.shape != held.shape or not np.isfinite(command).all():
        return None
    held, wanted = np.clip([held, command], inputs.lower, inputs.upper)
    for i, actuator in enumerate(design.actuators):
        if actuator.values:
            held[i] = wanted[i] = command[i]
    steps = float((np.abs(wanted - held) / (2 * inputs.scale)).max()) / _PACE
    return held + (wanted - held) / steps if steps > 1 else None

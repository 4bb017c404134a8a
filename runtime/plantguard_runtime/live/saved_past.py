"""The guard's recent past, kept in a file for the next start. docs/formats.md gives its format."""

import contextlib
import hashlib
import json
import math
import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..design_file import to_bytes
from ..errors import InputError
from ..files import MEGABYTE, read_bytes
from ..guard import Guard

FORMAT_VERSION = 1
OLDEST = 20  # periods: a model is fitted to predict one step, and over many more a guess at rest is as good
_BOOT = Path("/proc/sys/kernel/random/boot_id")
_DIFFERENCES = {
    "format": "of another format",
    "design": "of another design",
    "period": "of a run at another speed",
    "boot": "from before the board was last started",
}


class SavedPast(NamedTuple):
    time: float  # of the sample, by `time_since_boot`
    input: list[float]  # what the device was left with
    past: list[float]  # from `guard.past()`

    def pack(self) -> bytes:
        return np.array([self.time, *self.input, *self.past]).tobytes()

    @staticmethod
    def unpack(data: bytes, inputs: int) -> "SavedPast":
        moment, *numbers = np.frombuffer(data).tolist()
        return SavedPast(moment, numbers[:inputs], numbers[inputs:])


def past_path(latch: Path) -> Path:
    return latch.with_suffix(".past")


def time_since_boot() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def _this_boot() -> str:
    with contextlib.suppress(OSError):
        return _BOOT.read_text(encoding="ascii").strip()
    return ""


def past_text(origin: dict[str, object], saved: SavedPast) -> str:
    return json.dumps(origin | saved._asdict()) + "\n"


class PastFile:
    """`found` is what the last run left, if it may be used, and `refusal` why not. Its age is judged later.

    A board's clock may jump when it boots, so no age is known across a boot.
    """

    def __init__(self, path: Path, guard: Guard, period: float) -> None:
        digest = hashlib.sha256(to_bytes(guard.design)).hexdigest()
        self.path = path
        self.origin = {"format": FORMAT_VERSION, "design": digest, "period": period, "boot": _this_boot()}
        self.found: SavedPast | None = None
        self.refusal = ""
        try:
            if os.path.exists(path):
                self.found = self._read(guard)
        except InputError as error:
            self.refusal = f"The saved past is not used. {error}"
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            self.refusal = f"The saved past is not used. {path} is damaged."

    def _read(self, guard: Guard) -> SavedPast:
        stored = json.loads(read_bytes(self.path, MEGABYTE))
        for key, difference in _DIFFERENCES.items():
            if stored[key] != self.origin[key] or not self.origin[key]:
                raise InputError(f"It is {difference}.")
        saved = SavedPast(float(stored["time"]), list(map(float, stored["input"])), list(map(float, stored["past"])))
        if not (saved.past and math.isfinite(saved.time)):
            raise ValueError
        guard.resume(saved.input, saved.past)  # it refuses what is not a past of its own
        guard.reset()
        return saved

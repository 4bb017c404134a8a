"""What a run counts, and the test of a reading against the limits."""

import dataclasses
import struct
from collections.abc import Sequence

import numpy as np

from ..core.design import Design
from ..core.vectors import readable

_WIRE = 2.0**-23  # of a limit: a plant that rests on it can read this far past it, as a 32-bit float


@dataclasses.dataclass
class Tally:
    samples: int = 0
    emergency_samples: int = 0
    missing_commands: int = 0
    missing_readings: int = 0
    overruns: int = 0
    dropped_records: int = 0
    late_inputs: int = 0
    samples_past_limit: int = 0
    samples_past_bound: int = 0
    fault_samples: int = 0  # with any fault of health, or tripped
    trips: int = 0  # one that was latched before the start counts

    @property
    def failed(self) -> bool:
        return bool(self.samples_past_limit or self.trips)

    def pack(self) -> bytes:
        return _COUNTS.pack(*vars(self).values())

    @staticmethod
    def unpack(data: bytes) -> "Tally":
        return Tally(*_COUNTS.unpack(data))


_COUNTS = struct.Struct(f"<{len(dataclasses.fields(Tally))}Q")
PACKED_TALLY = _COUNTS.size


class Limits:
    """In plain floats, which are quicker than NumPy for a handful of states."""

    def __init__(self, design: Design) -> None:
        states = self._states = design.states
        room = _WIRE * np.maximum(np.abs(states.lower), np.abs(states.upper))
        self._ranges = list(zip((states.lower - room).tolist(), (states.upper + room).tolist(), strict=True))
        self._readable = np.column_stack(readable(design)).tolist()
        H, h = states.unscaled_set(design.state_cuts)
        self._cuts = (H, h + np.abs(H) @ room) if len(h) else None

    def is_readable(self, state: int, value: float) -> bool:
        low, high = self._readable[state]
        return bool(low <= value <= high)

    def is_past(self, state: int, value: float) -> bool:
        """What the sensor cannot truly read says nothing of the plant."""
        lower, upper = self._ranges[state]
        return not lower <= value <= upper and self.is_readable(state, value)

    def broken(self, x: Sequence[float]) -> str:
        """The first limit that the reading is past, in words, or nothing. Entries after the states are ignored."""
        for i, (lower, upper) in enumerate(self._ranges):
            if not lower <= x[i] <= upper and self.is_readable(i, x[i]):
                states = self._states
                side, limit = ("above", states.upper[i]) if x[i] > upper else ("below", states.lower[i])
                return f"{states.labels[i]} is {x[i]:.6g}, {side} its limit of {limit:g}"
        if self._cuts is not None:
            (H, h), reading = self._cuts, x[: len(self._ranges)]
            past = H.dot(reading) > h
            if past.any() and all(map(self.is_readable, range(len(reading)), reading)):
                return f"the states are past row {past.argmax() + 1} of state_limits"
        return ""

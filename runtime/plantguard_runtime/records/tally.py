"""What a run counts, and the test of a reading against the limits."""

import dataclasses
import struct

import numpy as np

from ..core.design import Array, Design
from ..core.explain import past_end
from ..core.health import FAULTS, Fault
from ..core.vectors import readable, readable_loads
from ..events import Event
from .modes import STARTING_UP
from .recording import Control, Record

_WIRE = 2.0**-23  # of a limit: a plant that rests on it can read this far past it, as a 32-bit float
SAME_INPUT = 0.02  # of an input's range: a position sensor's error, within which an input read back is the same one
_MISFIT, _NOT_FOLLOWING = FAULTS.index(Fault.MISFIT), int(Event.NOT_FOLLOWING)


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
    samples_not_promised: int = 0
    samples_not_following: int = 0  # with an actuator that does not follow its input
    manual_samples: int = 0

    def count(self, record: Record, overruns: int, limits: "Limits") -> None:
        self.samples += 1
        self.overruns += overruns
        self.emergency_samples += record.changed
        self.samples_not_promised += not record.promised
        self.manual_samples += record.control == Control.MANUAL
        self.samples_not_following += bool(record.events & _NOT_FOLLOWING)
        if record.has_reading:
            self.missing_commands += not record.has_command
        else:
            self.missing_readings += 1
        self.samples_past_limit += bool(limits.broken_in(record))
        if record.fault or record.tripped:
            self.fault_samples += 1
            if not record.was_tripped:  # after a trip, health only repeats its cause
                self.samples_past_bound += record.fault == _MISFIT and not record.bridged
                self.trips += record.tripped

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
    """In plain floats, which are quicker than NumPy for a handful of states. An end that is not protected is none."""

    def __init__(self, design: Design) -> None:
        states = self._states = design.states
        room, n = _WIRE * np.maximum(np.abs(states.lower), np.abs(states.upper)), len(states)
        ends = np.concatenate([states.upper + room, states.lower - room])  # in the order of `design.limits`
        endless = np.repeat([np.inf, -np.inf], n)
        kept = np.where(design.protected[: 2 * n], ends, endless)
        self._ranges = kept.reshape(2, n).T.tolist()
        self._starting_ranges = (
            np.where(np.append(design.leads > 0, design.leads < 0), endless, kept).reshape(2, n).T.tolist()
        )
        self._readable = np.hstack([readable(design), readable_loads(design)]).T.tolist()
        self._bridges = design.bridge > 0
        H, h = states.unscaled_set(design.state_cuts)
        self._cuts = (H, h + np.abs(H) @ room) if len(h) else None

    def is_readable(self, channel: int, value: float) -> bool:
        low, high = self._readable[channel]
        return bool(low <= value <= high)

    def is_withheld(self, x: Array) -> bool:
        """A controller would answer an impossible reading with a wild command, which a guard that bridges may pass."""
        return self._bridges and not all(map(self.is_readable, range(len(self._ranges)), x.tolist()))

    def is_past(self, state: int, record: Record) -> bool:
        """What the sensor cannot truly read says nothing of the plant, and a cold start breaks no limit."""
        upper, lower = (self._starting_ranges if record.standing == STARTING_UP else self._ranges)[state]
        value = record.values[state]
        return not lower <= value <= upper and not record.bridged and self.is_readable(state, value)

    def broken_in(self, record: Record) -> str:
        """The first limit that the reading is past, in words, or nothing."""
        x, states = record.values, self._states
        for i, (upper, lower) in enumerate(self._ranges):
            if not lower <= x[i] <= upper and self.is_past(i, record):
                return f"{states.names[i]} is {past_end(states, i, x[i], ', ')}"
        if self._cuts is not None and record.has_reading and record.standing != STARTING_UP:
            (H, h), reading = self._cuts, x[: len(states)]
            past = H.dot(reading) > h
            if past.any() and all(map(self.is_readable, range(len(reading)), reading)):
                return f"the states are past row {past.argmax() + 1} of state_limits"
        return ""

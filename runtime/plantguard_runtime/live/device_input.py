"""Which input the device really holds: at a start, while it is only watched, and when an actuator does not follow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.design import Array
from ..events import Event
from ..guard import Guard
from ..links.rigs import Rig
from ..links.rigs.interface import TIMEOUT_PERIODS
from ..records.recording import WATCHING, Control, Told
from ..records.tally import SAME_INPUT
from .input_timing import InputTiming
from .saved_past import OLDEST, SavedPast, time_since_boot

# After any of these, the input that the plant has had is not the one that the guard decided.
_NOT_AS_DECIDED = int(
    Event.INPUT_LOST | Event.RIG_WENT_FAILSAFE | Event.RIG_REBOOTED | Event.PORT_LOST | Event.RECONNECTED
)
_ASTRAY = 3  # samples in a row: a valve that is still on its way, or one bad read-back, is no fault
_ON_TIME = 0.1  # of a period: a first sample this near to its old time leaves the saved past evenly spaced
_ROUNDING = 1e-6  # of an input's range: a read-back this near is the input, through a 32-bit float


class LastStep(NamedTuple):
    """What is known of the input since the last sample, and what the guard must be told of it."""

    input: Array | None
    told: Told = Told.NOTHING
    irregular: bool = False  # the plant may have had more than one input, so the step cannot be judged
    missed: int = 0  # samples between a saved past and this one


class DeviceInput:
    """Each sample, `review` the last step, and then say what the device is left with: by `sent`, or by `watched`."""

    def __init__(
        self, guard: Guard, rig: Rig, period: float, shadow: bool, saved: SavedPast | None, say: Callable[[str], None]
    ) -> None:
        design = guard.design
        self._failsafe, self._rig, self._period, self._saved = design.failsafe, rig, period, saved
        self._timing = InputTiming(design, guard.engine) if shadow else None
        # A move is limited from where the input really is, so there even the wire's rounding counts.
        self._counts_rounding = any(actuator.slew is not None for actuator in design.actuators)
        self._ranges: list[float] = (2 * design.inputs.scale).tolist()
        self.value: Array | None = None  # as far as it is known
        self.started = False  # whether there has been a reading
        self._say = say
        self._was_watched = self._was_read_back = False
        self._astray = 0

    @property
    def is_astray(self) -> bool:
        return self._astray >= _ASTRAY

    def sent(self, u: Array) -> None:
        self.value, self._was_watched = u, False

    def watched(self, read_back: Array | None) -> None:
        self._was_watched, self._was_read_back, self._astray = True, read_back is not None, 0
        if read_back is not None:
            self.value = read_back

    def review(self, x: Array | None, read_back: Array | None, events: int, missed: int, control: Control) -> LastStep:
        came_before = self._timing is not None and self._timing.came_before(x, read_back, missed)
        if x is not None and not self.started:
            self.started = True
            step = self._start(read_back, events)
        elif control == Control.SHADOW and self._was_read_back:
            step = LastStep(read_back if came_before and read_back is not None else self.value, Told.APPLIED)
        elif self._was_watched or control in WATCHING:
            step = self._review_watched(read_back)
        else:
            step = self._review_guarded(read_back, bool(events & _NOT_AS_DECIDED))
        self.value = step.input
        return step

    def _distance(self, one: Array, other: Array) -> float:
        """As a share of the range, in the input that differs most. Plain floats are quicker here than NumPy."""
        columns = zip(one.tolist(), other.tolist(), self._ranges, strict=True)
        return float(max(abs(a - b) / span for a, b, span in columns))

    def _start(self, read_back: Array | None, events: int) -> LastStep:
        held, saved = read_back, self._saved
        if held is None:
            held = self._failsafe if events & Event.RIG_WENT_FAILSAFE else self.value
        if saved is not None:
            age = (time_since_boot() - saved.time) / self._period
            if 0 <= age <= OLDEST:
                if held is None:
                    held = np.array(saved.input) if age < TIMEOUT_PERIODS else self._failsafe
                self._say(f"The guard goes on from the past that it saved {age * self._period:.3g} s ago.")
                return LastStep(held, Told.RESUMED_WITH_PAST, abs(age - 1) > _ON_TIME, missed=max(round(age) - 1, 0))
            self._say(f"The saved past is not used: it is more than {OLDEST} periods old.")
        return LastStep(held, Told.NOTHING if held is None else Told.RESUMED, bool(events & _NOT_AS_DECIDED))

    def _review_watched(self, read_back: Array | None) -> LastStep:
        """A hand moves an input at any time, so only a step in which it stood still can be judged."""
        before = self.value
        if before is not None and read_back is not None and self._distance(read_back, before) <= SAME_INPUT:
            return LastStep(before, Told.APPLIED)
        latest = before if read_back is None else read_back
        return LastStep(latest, Told.NOTHING if latest is None else Told.APPLIED, irregular=True)

    def _review_guarded(self, read_back: Array | None, disturbed: bool) -> LastStep:
        sent = self.value
        if sent is None or disturbed:
            return LastStep(read_back, Told.NOTHING if read_back is None else Told.APPLIED, disturbed)
        if read_back is not None:
            distance = self._distance(read_back, sent)
            if distance > _ROUNDING:
                distance = self._distance(read_back, self._rig.nearest(sent))
            self._astray = self._astray + 1 if distance > SAME_INPUT else 0
            if distance > _ROUNDING:
                return LastStep(read_back, Told.APPLIED)
        return LastStep(self._rig.nearest(sent), Told.APPLIED) if self._counts_rounding else LastStep(sent)

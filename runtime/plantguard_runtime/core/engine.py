"""What the guard does under either policy: read, watch the plant's health, and fall back. c/guard.c is its twin."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from .decision import NO_LEVEL, Decision, Reason
from .design import Array, Design
from .health import Health, Monitor
from .memory import Memory
from .vectors import Port, as_vector, is_finite, readable, without_rounding

COAST = {"park": 0, "filter": 3}  # the paper has none; at 5% loss, four in a row go once in 160,000 samples


class LastSample(NamedTuple):
    """What an explanation needs."""

    reading: list[float] | None
    command: list[float] | None  # the one that was vetted
    z: Array
    plan: Array | None


class Vetter:
    """Writes a command into a buffer, if it lies within the input limits."""

    def __init__(self, design: Design, buffer: Array) -> None:
        self._inputs, self._u = design.inputs, buffer
        self._cuts = design.input_cuts if len(design.input_cuts.h) else None
        self.port = Port(buffer, design.inputs, design.inputs.lower, design.inputs.upper)

    def load(self, command: Array) -> Array | None:
        """The command as it may be applied, or None."""
        if not self.port.load(command):
            clipped = without_rounding(command, self._inputs)
            if clipped is None:
                return None
            self.port.load(command := clipped)
        return command if self._cuts is None or (self._cuts.H @ self._u <= self._cuts.h).all() else None


def objection(command: Array | None) -> Reason:
    """Why a command did not load."""
    return Reason.INPUT_LIMIT if command is not None and is_finite(command) else Reason.BAD_COMMAND


class Engine(ABC):
    """A policy fills in `_decide`, which leaves the scaled input that it applies in z."""

    def __init__(self, design: Design, trips: bool, coast: int) -> None:
        self._design, self._coast, self._range = design, coast, readable(design)
        self._memory, self._monitor = Memory(design), Monitor(design, trips)
        self._z, self._x = self._memory.z, self._memory.reading
        self._state, self._vetter = Port(self._x, design.states, *self._range), Vetter(design, self._memory.u)
        self._input_shape = self._vetter.port.shape
        self._coasts, self._offered = 0, design.failsafe  # how many more times the last command may be offered
        self._asked: list[float] | None = None
        # `accepts` must change nothing, so it has buffers of its own.
        self._trial_x, self._trial_u = self._x.copy(), self._memory.u.copy()
        self._trial_state, self._trial_vetter = (
            Port(self._trial_x, design.states, *self._range),
            Vetter(design, self._trial_u),
        )

    @abstractmethod
    def _decide(self, u: object, flag: object) -> Decision: ...

    @abstractmethod
    def _is_safe(self, z: Array) -> bool: ...

    def _interrupt(self) -> None:
        """The plant has had an input that the policy did not choose."""
        self._coasts = 0

    def _plan(self) -> Array | None:
        return None

    def _fall_back(self, reason: Reason, level: int = NO_LEVEL) -> Decision:
        self._interrupt()
        self._vetter.port.load(self._design.failsafe)
        return Decision(self._design.failsafe.copy(), True, reason, level)

    def step(self, x: object, u: object, flag: object) -> Decision:
        monitor, memory = self._monitor, self._memory
        if monitor.tripped:
            return self._fall_back(Reason.TRIPPED)
        if not self._state.load(as_vector(x, self._state.shape)):
            monitor.miss(self._state.values, *self._range)
            memory.miss(1, input_known=True)
            return self._fall_back(Reason.BAD_READING)
        monitor.check(self._x)
        memory.advance()
        decision = self._decide(u, flag)
        if monitor.tripped:
            return self._fall_back(Reason.TRIPPED)
        if memory.complete:
            monitor.expect(self._z)
        return decision

    def accepts(self, x: object, u: object) -> bool:
        command = as_vector(u, self._input_shape)
        if command is None or not self._trial_state.load(as_vector(x, self._state.shape)):
            return False
        if self._trial_vetter.load(command) is None:
            return False
        z = self._memory.next_point(self._trial_x) if self._memory.remembers else self._z.copy()
        z[: len(self._trial_x)], z[-1 - len(command) : -1] = self._trial_x, self._trial_u
        return self._is_safe(z)

    def reset(self, emergency: bool) -> None:
        self._memory.reset()
        self._monitor.reset()
        self._interrupt()

    def skip(self, missed: int) -> None:
        self._monitor.forget()
        self._memory.miss(missed, input_known=False)
        self._interrupt()

    def trip(self) -> None:
        self._monitor.trip()

    def health(self) -> Health:
        return self._monitor.health

    def last_sample(self) -> LastSample:
        return LastSample(self._state.values, self._asked, self._z, self._plan())

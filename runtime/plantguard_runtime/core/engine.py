"""What the guard does under either policy. A step is observe, decide, commit. c/guard.c is its twin."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .decision import NO_LEVEL, Decision, Reason, Standing
from .design import Array, Design
from .health import Fault, Health, Monitor
from .memory import Memory
from .tolerances import SLACK
from .vectors import Membership, Port, Sensors, as_vector, is_finite, plausible, without_rounding

COAST = {"park": 0, "filter": 3}  # the paper has none; at 5% loss, four in a row go once in 160,000 samples


class LastSample(NamedTuple):
    """What an explanation needs."""

    reading: list[float] | None
    command: list[float] | None  # the one that was vetted
    z: Array
    plan: Array | None
    region: int = 0


class Vetter:
    """Writes a command into a buffer, if it lies within the input limits."""

    def __init__(self, design: Design, buffer: Array) -> None:
        self._inputs, self._u = design.inputs, buffer
        self._cuts = Membership(*design.input_cuts) if len(design.input_cuts.h) else None
        self.port = Port(buffer, design.inputs, design.inputs.lower, design.inputs.upper)

    def load(self, command: Array) -> Array | None:
        """The command as it may be applied, or None."""
        if not self.port.load(command):
            clipped = without_rounding(command, self._inputs)
            if clipped is None:
                return None
            self.port.load(command := clipped)
        return command if self._cuts is None or self._cuts.holds(self._u) else None


def objection(command: Array | None) -> Reason:
    """Why a command did not load."""
    return Reason.INPUT_LIMIT if command is not None and is_finite(command) else Reason.BAD_COMMAND


class Engine(ABC):
    """A policy fills in `_decide`, which leaves the scaled input that it chose in z."""

    def __init__(self, design: Design, trips: bool, coast: int) -> None:
        self._design, self._coast = design, coast
        self._memory, self._monitor = Memory(design), Monitor(design, trips)
        self._z, self._x, self._u = self._memory.z, self._memory.reading, self._memory.u
        self._sensors, self._vetter = Sensors(design, self._x, self._memory.load), Vetter(design, self._u)
        self._input_shape = self._vetter.port.shape
        self._coasts, self._offered = 0, design.failsafe  # how many more times the last command may be offered
        self._asked: list[float] | None = None
        self._decision: Decision | None = None
        self._overridden = False  # the plant got another input than the one decided
        # `accepts` and `applied` may be given anything, so they have buffers of their own.
        self._trial_x, self._trial_load, self._trial_u = self._x.copy(), self._memory.load.copy(), self._u.copy()
        self._trial_sensors = Sensors(design, self._trial_x, self._trial_load)
        self._trial_vetter = Vetter(design, self._trial_u)
        self._any_input = Port(self._trial_u, design.inputs, *plausible(design.inputs))

    @abstractmethod
    def _decide(self, u: object, flag: object) -> Decision: ...

    @abstractmethod
    def _is_safe(self, z: Array) -> bool: ...

    def _interrupt(self) -> None:
        """The plant has had an input that the policy did not choose."""
        self._coasts = 0

    def _plan(self) -> Array | None:
        return None

    def _observe(self, x: object) -> bool:
        """Take in the reading. False if there is nothing to decide from."""
        if not self._sensors.read(x):
            return self._go_without()
        self._monitor.check(self._x)
        self._memory.advance()
        return True

    def _go_without(self) -> bool:
        self._monitor.miss(self._sensors.values, *self._sensors.range)
        self._memory.miss(1, input_known=True)
        return False

    def _commit(self) -> None:
        """The input in z is the one that the plant gets."""
        if self._memory.complete:
            self._monitor.expect(self._z, self._memory.allowance())

    def _fall_back(self, reason: Reason, level: int = NO_LEVEL) -> Decision:
        self._interrupt()
        self._vetter.port.load(self._design.failsafe)
        return Decision(self._design.failsafe.copy(), True, reason, level)

    def step(self, x: object, u: object, flag: object) -> Decision:
        monitor, self._overridden = self._monitor, False
        if not monitor.tripped:
            decision = self._decide(u, flag) if self._observe(x) else self._fall_back(Reason.BAD_READING)
        if monitor.tripped:
            decision = self._fall_back(Reason.TRIPPED)
        else:
            self._commit()
        self._decision = decision
        return decision

    def applied(self, u: object) -> None:
        given = as_vector(u, self._input_shape)
        if given is None or not self._any_input.load(given):
            self.skip(0)
        elif self._memory.fresh:
            self.resume(given, None)
        else:
            if np.abs(self._trial_u - self._u).max() > SLACK:
                self._override()
            self._u[:] = self._trial_u
            self._commit()

    def _override(self) -> None:
        self._overridden = True

    def resume(self, u: Array, past: Array | None) -> None:  # noqa: B027
        """A policy that remembers nothing has nothing to take up."""

    def past(self) -> Array:
        return np.zeros(0)

    def accepts(self, x: object, u: object) -> bool:
        command, layout = as_vector(u, self._input_shape), self._design.layout
        self._trial_load[:] = self._memory.load
        if (
            command is None
            or not self._trial_sensors.read(x)
            or self._trial_vetter.load(self._design.on_values(command)) is None
        ):
            return False
        z = self._memory.next_point(self._trial_x, self._trial_load) if self._memory.remembers else self._z.copy()
        z[layout.reading], z[layout.input] = self._trial_x, self._trial_u
        return self._is_safe(z)

    def reset(self, emergency: bool) -> None:
        self._memory.reset()
        self._monitor.reset()
        self._interrupt()
        self._decision = None

    def skip(self, missed: int) -> None:
        self._monitor.forget()
        self._memory.miss(missed, input_known=False)
        self._interrupt()
        self._overridden = True

    def trip(self) -> None:
        self._monitor.trip()

    def health(self) -> Health:
        return self._monitor.health

    def _doubt(self) -> Standing:
        """The policy's own reason for promising nothing, if it has one."""
        return Standing.PROMISED

    def standing(self) -> Standing:
        if self._monitor.tripped:
            return Standing.TRIPPED
        if self._decision is None:
            return Standing.STARTING
        if self._decision.reason == Reason.BAD_READING:
            return Standing.NO_READING
        if (doubt := self._doubt()) != Standing.PROMISED:
            return doubt
        if self._monitor.health.fault in (Fault.MISFIT, Fault.OVERDUE):
            return Standing.MISFIT
        if self._decision.level == NO_LEVEL or self._decision.reason == Reason.BAD_DESIGN:
            return Standing.OUTSIDE
        if not self._memory.true:
            return Standing.STARTING
        return Standing.OVERRIDDEN if self._overridden else Standing.PROMISED

    def error(self) -> Array | None:
        return None

    def last_sample(self) -> LastSample:
        return LastSample(self._sensors.values, self._asked, self._z, self._plan())

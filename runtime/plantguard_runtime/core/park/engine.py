"""Safety verification, and the paper's Algorithm 2."""

from ..decision import NO_LEVEL, Decision, Reason
from ..design import Array, Design
from ..reach import LevelFinder, domain_excess
from ..vectors import Port, as_flag, as_vector, is_finite, new_point, plausible
from .emergency import EmergencyController


class OsqpEngine:
    """The guard in Python. c/kernel.c is its twin."""

    def __init__(self, design: Design) -> None:
        self._z, self._x, self._u = new_point(design)
        self._state = Port(self._x, design.states, *plausible(design.states))
        self._input = Port(self._u, design.inputs, design.inputs.lower, design.inputs.upper)
        self._cuts = design.input_cuts if len(design.input_cuts.h) else None
        self._failsafe = design.failsafe
        self._levels = LevelFinder(design)
        self._excess = domain_excess(design)
        self._controller = EmergencyController(design)
        self._emergency = False

    def step(self, x: object, u: object, flag: object) -> Decision:
        if not self._state.load(as_vector(x, self._state.shape)):
            return Decision(self._failsafe.copy(), True, Reason.BAD_READING, NO_LEVEL)
        level = self._levels.find(self._x)
        recovered = self._emergency and level == 0
        command = as_vector(u, self._input.shape)

        if level == NO_LEVEL:
            reason = Reason.OUTSIDE
        elif self._emergency and not recovered:
            reason = Reason.RECOVERING
        elif u is None:
            reason = Reason.NO_COMMAND
        elif command is None:
            reason = Reason.BAD_COMMAND
        elif (objection := self._objection(command)) is not None:
            reason = objection
        elif not recovered and as_flag(flag):
            # Just after a recovery, the detector's prediction came from a command that was never applied.
            reason = Reason.ALARM
        else:
            self._emergency = False
            return Decision(command.copy(), False, Reason.ACCEPTED, level)

        self._emergency = True
        replacement = self._controller.input(self._x, level)
        if replacement is None:
            return Decision(self._failsafe.copy(), True, Reason.BAD_DESIGN, level)
        return Decision(replacement, True, reason, level)

    def _objection(self, command: Array) -> Reason | None:
        """Safety verification: the command is in U, and every next state is in the domain."""
        if not self._input.load(command):
            return Reason.INPUT_LIMIT if is_finite(command) else Reason.BAD_COMMAND
        if self._cuts is not None and not (self._cuts.H @ self._u <= self._cuts.h).all():
            return Reason.INPUT_LIMIT
        excess = self._excess.at(self._z)
        return None if excess[excess.argmax()] <= 0.0 else Reason.UNSAFE_COMMAND

    def accepts(self, x: object, u: object) -> bool:
        command = as_vector(u, self._input.shape)
        readable = self._state.load(as_vector(x, self._state.shape))
        return readable and command is not None and self._objection(command) is None

    def reset(self, emergency: bool) -> None:
        self._emergency = emergency
        self._controller.reset()

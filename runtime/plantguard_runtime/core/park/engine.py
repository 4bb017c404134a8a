"""Safety verification, and the paper's Algorithm 2."""

from ..decision import NO_LEVEL, Decision, Reason
from ..design import Array, Design
from ..engine import Engine, objection
from ..reach import LevelFinder, domain_excess
from ..vectors import as_flag, as_vector
from .emergency import EmergencyController

NOT_FOLLOWED = 0.02  # half-ranges: more than the rounding of any wire that `run` accepts


class OsqpEngine(Engine):
    """The park policy in Python. c/park.c is its twin."""

    def __init__(self, design: Design, trips: bool = False, coast: int = 0) -> None:
        super().__init__(design, trips, coast)
        self._levels = LevelFinder(design)
        self._excess = domain_excess(design)
        self._controller = EmergencyController(design)
        self._emergency, self._recovering = False, 0

    def _decide(self, u: object, flag: object) -> Decision:
        level = self._levels.find(self._x)
        recovered = self._emergency and level == 0
        coasting = u is None and self._coasts > 0
        command = self._offered if coasting else as_vector(u, self._input_shape)

        if level == NO_LEVEL:
            reason = Reason.OUTSIDE
        elif self._emergency and not recovered:
            reason = Reason.RECOVERING
        elif command is None or (allowed := self._vetter.load(command)) is None:
            reason = Reason.NO_COMMAND if u is None else objection(command)
        elif not self._is_safe(self._z):
            reason = Reason.NO_COMMAND if coasting else Reason.UNSAFE_COMMAND
        elif not recovered and as_flag(flag):
            # Just after a recovery, the detector's prediction came from a command that was never applied.
            reason = Reason.ALARM
        elif coasting:
            self._coasts -= 1
            return Decision(allowed.copy(), True, Reason.COASTING, level)
        else:
            self._emergency, self._recovering = False, 0
            if self._coast:
                self._coasts, self._offered = self._coast, allowed.copy()
            return Decision(allowed.copy(), False, Reason.ACCEPTED, level)
        self._asked = None if command is None else command.tolist()
        return self._take_over(reason, level)

    def _take_over(self, reason: Reason, level: int) -> Decision:
        self._emergency, self._coasts = True, 0
        self._recovering = self._recovering + 1 if reason == Reason.RECOVERING else 0
        if self._recovering > self._design.depth:
            self._monitor.overdue()
        replacement = self._controller.input(self._x, level)
        if replacement is None:
            return self._fall_back(Reason.BAD_DESIGN, level)
        self._vetter.port.load(replacement)
        return Decision(replacement, True, reason, level)

    def _is_safe(self, z: Array) -> bool:
        """Safety verification: every next state is in the domain."""
        excess = self._excess.at(z)
        return bool(excess[excess.argmax()] <= 0.0)

    def _interrupt(self) -> None:
        super()._interrupt()
        self._recovering = 0

    def _override(self) -> None:
        """A recovery that is not applied is over. A rig's rounding does not count."""
        super()._override()
        if abs(self._trial_u - self._u).max() > NOT_FOLLOWED:
            self._emergency, self._recovering = False, 0

    def reset(self, emergency: bool) -> None:
        super().reset(emergency)
        self._emergency = emergency
        self._controller.reset()

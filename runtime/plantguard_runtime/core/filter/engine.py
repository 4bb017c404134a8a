"""Each sample under the filter: which input is wanted, and the nearest one that is safe."""

import math

import numpy as np

from ..decision import NO_LEVEL, Decision, Reason
from ..design import Array, Design, Plans
from ..engine import Engine, objection
from ..vectors import as_flag, as_vector, is_finite
from .holding import Holder
from .planner import Planner

WILDEST = 100.0  # half-ranges: a wish beyond this is cut to it, since a huge cost would spoil the solver
FADING = 0.9  # while no plan is good, the kept one fades by this much each sample, and so ends at the operating point
NEVER = 2**31 - 1  # samples


def samples_before_parking(design: Design) -> int:
    return NEVER if design.park_after is None else math.ceil(min(design.park_after / design.sample_time - 1e-9, NEVER))


class FilterEngine(Engine):
    """The filter policy in Python. c/filter.c is its twin."""

    def __init__(self, design: Design, plans: Plans, trips: bool, coast: int) -> None:
        super().__init__(design, trips, coast)
        self._planner, self._trial_planner = Planner(design.step_rows), Planner(design.step_rows)
        self._holder, self._patience = Holder(design, plans), samples_before_parking(design)
        self._u, self._past = self._memory.u, self._z[: design.memory_size]
        self._idle, self._holding = 0, False  # samples since a command was taken; and whether the holder has started
        inputs = design.inputs
        self._wildest = inputs.operating - WILDEST * inputs.scale, inputs.operating + WILDEST * inputs.scale

    def _within_limits(self, z: Array) -> bool:
        H, h = self._design.memory_limits
        excess = H.dot(z[: len(self._past)]) - h
        return bool(excess[excess.argmax()] <= 0.0)

    def _source(self, u: object, flag: object) -> tuple[Reason, Array | None]:
        """The command to vet, if there is one, and the reason to give if it passes."""
        if not self._memory.complete:
            return Reason.STARTING, None
        if as_flag(flag):
            return Reason.ALARM, None
        if u is None:
            return (Reason.COASTING, self._offered) if self._coasts else (Reason.NO_COMMAND, None)
        command = as_vector(u, self._input_shape)
        return (Reason.ACCEPTED, command) if command is not None and is_finite(command) else (objection(command), None)

    def _wish_to_hold(self, home: bool) -> None:
        if not self._holding:
            self._holder.start(self._x, self._u)
        wish = self._holder.wish(self._past, home)
        np.minimum(np.maximum(wish, -WILDEST), WILDEST, out=self._u)

    def _decide(self, u: object, flag: object) -> Decision:
        within, allowed = self._within_limits(self._z), None
        reason, command = self._source(u, flag) if within else (Reason.OUTSIDE, None)
        self._idle = 0 if reason in (Reason.ACCEPTED, Reason.STARTING) else min(self._idle + 1, NEVER)
        if command is None:
            self._coasts = 0
            self._wish_to_hold(home=not within or self._idle > self._patience)
            self._holding = within
        else:
            self._coasts = self._coast if reason == Reason.ACCEPTED else self._coasts - 1
            self._offered, self._holding = command.copy(), False
            if (allowed := self._vetter.load(command)) is None:
                self._u[:] = self._design.inputs.scaled(np.clip(command, *self._wildest))

        found = self._planner.find(self._z, exact=allowed is not None)
        if allowed is not None and found:
            return Decision(allowed.copy(), reason != Reason.ACCEPTED, reason, 0)
        self._asked = None if command is None else command.tolist()
        if found is None:
            reason = Reason.OUTSIDE
            self._improvise(within)
        else:
            if command is None:
                self._holder.give_way(self._u, self._planner.input)
            self._u[:] = self._planner.input
            if reason == Reason.ACCEPTED:
                reason = Reason.INPUT_LIMIT if allowed is None else Reason.UNSAFE_COMMAND
        inputs = self._design.inputs
        # The clip removes only the rounding of the change of units.
        applied = np.minimum(np.maximum(inputs.unscaled(self._u), inputs.lower), inputs.upper)
        return Decision(applied, True, reason, NO_LEVEL if reason == Reason.OUTSIDE else 0)

    def _improvise(self, within: bool) -> None:
        """No input keeps the promise. Follow the kept plan or, past a limit, head for the operating point."""
        rows, (H, h) = self._design.step_rows, self._design.input_cuts
        u = self._planner.input if within else np.clip(self._u, rows.input_lower, rows.input_upper)
        self._u[:] = u / (H @ u / h).max(initial=1.0)
        self._planner.plan *= FADING

    def _is_safe(self, z: Array) -> bool:
        self._trial_planner.plan[:] = self._planner.plan
        return self._within_limits(z) and self._trial_planner.find(z, exact=True) is True

    def _plan(self) -> Array:
        return self._planner.plan

    def _interrupt(self) -> None:
        super()._interrupt()
        self._holding = False

    def reset(self, emergency: bool) -> None:
        super().reset(emergency)
        self._planner.reset()
        self._trial_planner.reset()
        self._idle, self._u[:] = 0, 0.0

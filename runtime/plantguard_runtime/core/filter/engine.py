"""Each sample under the filter: which input is wanted, and the nearest one that is safe."""

import math

import numpy as np

from ..decision import NO_LEVEL, Decision, Reason
from ..design import Array, Design, Plans
from ..engine import objection
from ..tolerances import ROUNDING
from ..vectors import Membership, as_flag, as_vector, is_finite
from .best_effort import BestEffort
from .calm import Calm
from .holding import CHANGED, Holder
from .observing import ObservingEngine
from .planner import Found, Planner

WILDEST = 100.0  # half-ranges: a wish beyond this is cut to it, since a huge cost would spoil the solver
FADING = 0.9  # while no plan is good, the kept one fades by this much each sample, and so ends at the operating point
STEADY = 0.06  # half-ranges: a controller at its set-point stays this near to the resting input
CAUTION = 0.2  # of the way to the operating point: where a plant near a limit waits for its history
NEVER = 2**31 - 1  # samples
_NOT_IDLE = (Reason.ACCEPTED, Reason.STARTING)


def samples_before_parking(design: Design) -> int:
    return NEVER if design.park_after is None else math.ceil(min(design.park_after / design.sample_time - 1e-9, NEVER))


class FilterEngine(ObservingEngine):
    """The filter policy in Python. c/filter.c is its twin."""

    def __init__(self, design: Design, plans: Plans, trips: bool, coast: int) -> None:
        super().__init__(design, plans, trips, coast)
        self._planner, self._trial_planner = Planner(design.step_rows), Planner(design.step_rows)
        self._holder, self._patience = Holder(design, plans), samples_before_parking(design)
        self._best_effort = BestEffort(design, plans, self._holder.home)
        self._calm, self._past = Calm(len(design.inputs)), self._z[design.layout.memory]
        self._last, self._before = self._u.copy(), self._u.copy()  # the last two inputs
        self._limits = Membership(*design.memory_limits)
        self._wildest = tuple(design.inputs.unscaled(np.array([[-WILDEST], [WILDEST]])))
        self._failsafe = design.inputs.scaled(design.failsafe)
        self._is_switched = np.array([bool(motion.values) for motion in design.motions])
        self._smooths = design.calm and not self._actuators.switched
        self.reset(False)

    def reset(self, emergency: bool) -> None:
        super().reset(emergency)
        for part in self._planner, self._trial_planner:
            part.reset()
        self._last[:], self._cautious = 0.0, False
        self._idle = 0  # samples since a command was taken

    def _interrupt(self) -> None:
        super()._interrupt()
        self._holding = False
        self._calm.reset()

    def _source(self, u: object, flag: object, within: bool) -> tuple[Reason, Array | None]:
        """The command to vet, if there is one, and the reason to give if it passes."""
        if within and not self._memory.complete and not self._waivers.starting_up:
            return Reason.STARTING, None
        if as_flag(flag) and (u is None or not self._explained):
            return Reason.ALARM, None
        if u is None:
            return (Reason.COASTING, self._offered) if self._coasts else (Reason.NO_COMMAND, None)
        command = as_vector(u, self._input_shape)
        return (Reason.ACCEPTED, command) if command is not None and is_finite(command) else (objection(command), None)

    def _wish_for_command(self, reason: Reason, command: Array) -> Array | None:
        """Leave the command in z. It comes back if the actuators can take it as it is."""
        self._coasts = self._coast if reason == Reason.ACCEPTED else self._coasts - 1
        self._offered, self._holding = command.copy(), False
        if self._actuators.switched:
            command = self._design.on_values(command)
        if (allowed := self._vetter.load(command)) is None:
            self._u[:] = self._design.inputs.scaled(np.minimum(np.maximum(command, self._wildest[0]), self._wildest[1]))
        if allowed is None or not self._actuators.limited:
            return allowed
        if not self._actuators.allow(self._u):
            return None
        # Scaling can round a command onto a value, and a relay must then get that value.
        return np.where(self._is_switched, self._design.input_for(self._u), allowed)

    def _wish_to_hold(self, within: bool) -> Array | None:
        """Leave the wish in z. It comes back if it is `failsafe`, which is then applied exactly."""
        self._coasts = 0
        self._calm.reset()
        if self._resumed:
            self._u[:] = self._held
            return None
        if self._load.unanswered or self._waivers.leave_alone(self._reading):
            self._u[:], self._holding = self._failsafe, False
            return self._design.failsafe if self._actuators.allow(self._u) else None
        if not self._holding:
            self._holder.start(self._reading, self._u)
        retreat = 1.0 if not within or self._idle > self._patience else CAUTION if self._cautious else 0.0
        wish = self._holder.wish(self._past, retreat, self._load.slow)
        np.minimum(np.maximum(wish, -WILDEST), WILDEST, out=self._u)
        self._actuators.modulate(self._u)
        self._holding = within
        return None

    def _seems_at_rest(self) -> bool:
        """Whether the device holds the very input that would keep the plant where it is."""
        resting = self._design.balance @ np.concatenate([self._reading, self._memory.load, [1.0]])
        return self._resumed and bool(np.abs(self._held - resting).max() <= STEADY)

    def _beware_of_momentum(self) -> None:
        """One reading does not show how the plant is moving. Near a limit, wish for what suits the worst past."""
        wish, changes = self._actuators.nearest(self._u), []
        asked, self._u[:] = self._u.copy(), self._last
        for z in self._memory.other_pasts():
            self._best_effort.prepare(z, np.zeros(len(self._x)), self._waivers.kept(self._load.answers))
            changes.append(self._best_effort.choose(wish, self._actuators) - wish)
        larger = max(changes, key=lambda change: change.dot(change))
        self._cautious = bool(np.abs(larger).max() > CHANGED and changes[0].dot(changes[1]) > -CHANGED)
        self._u[:] = wish + larger if self._cautious else asked
        self._resumed &= not self._cautious

    def _decide(self, u: object, flag: object) -> Decision:
        within = self._limits.holds(self._past)
        inside = within or (not self._memory.complete and self._reads_inside())  # the rest may be merely assumed
        reason, command = self._source(u, flag, inside)
        self._idle = 0 if reason in _NOT_IDLE else min(self._idle + 1, NEVER)
        if (self._resumed or self._cautious) and reason != Reason.STARTING:
            self._resumed = self._cautious = False
        self._last, self._before = self._before, self._last
        self._last[:] = self._u
        if command is None:
            allowed = self._wish_to_hold(inside)
            if self._memory.assumed and allowed is None and inside and not self._seems_at_rest():
                self._beware_of_momentum()
        else:
            allowed = self._wish_for_command(reason, command)

        found = self._search(within, allowed is not None)
        if allowed is not None and found is Found.THAT_INPUT:
            self._waivers.starting_up = False
            self._calm.let_pass(self._last)
            return Decision(allowed.copy(), reason != Reason.ACCEPTED, reason, 0)
        self._asked = None if command is None else command.tolist()
        if found is Found.NOTHING or self._serves_no_limit(allowed):
            return self._do_best(reason, allowed)
        self._waivers.starting_up = False
        self._resumed = self._resumed and bool(np.abs(self._planner.input - self._u).max() <= CHANGED)
        if self._holding:
            self._holder.give_way(self._u, self._planner.input)
        elif command is not None and self._smooths:
            self._smooth()
        self._u[:] = self._planner.input
        if reason == Reason.ACCEPTED:
            reason = Reason.INPUT_LIMIT if allowed is None else Reason.UNSAFE_COMMAND
        return Decision(self._design.input_for(self._u), True, reason, 0)

    def _reads_inside(self) -> bool:
        H, h = self._design.proved
        return bool((H @ self._reading <= h + ROUNDING).all())

    def _search(self, within: bool, exact: bool) -> Found:
        if not within or self._load.beyond:
            return Found.NOTHING
        return self._actuators.search(self._planner, self._z, exact)

    def _smooth(self) -> None:
        """Replace the planner's answer by a calmer one, if that is good too."""
        planner, rows = self._planner, self._design.step_rows
        wanted, nearest = np.minimum(np.maximum(self._u, rows.input_lower), rows.input_upper), planner.input.copy()
        reachable, (H, h) = self._actuators.nearest(wanted), self._design.input_cuts
        if np.abs(reachable - nearest).max() <= CHANGED or (H @ wanted > h).any():  # no state's limit changed it
            self._calm.let_pass(self._last)
            return
        if (calmer := self._calm.soften(wanted, reachable, nearest, self._last, self._before)) is None:
            return
        planner.input[:] = self._actuators.nearest(calmer)
        if planner.solve(exact=True) is Found.NOTHING:
            planner.input[:] = nearest
        else:
            planner.plan[:] = planner.next_plan

    def _serves_no_limit(self, allowed: Array | None) -> bool:
        """Whether the plan changes the wish only to keep the plant from an end that is not protected."""
        if not self._waivers.any_open or (allowed is None and len(self._design.input_cuts.h)):
            return False
        wish = self._actuators.nearest(self._u)
        return self._waivers.serves_no_limit(self._planner.input - wish)

    def _do_best(self, reason: Reason, allowed: Array | None) -> Decision:
        """No input keeps the promise."""
        wish, load = self._u.copy(), self._load
        self._u[:] = self._last
        self._planner.plan *= FADING
        self._calm.reset()
        self._waivers.review(self._z, load)
        self._best_effort.prepare(self._z, np.array(load.quick), self._waivers.kept(load.answers))
        self._u[:] = self._best_effort.choose(wish, self._actuators)
        if allowed is not None and np.abs(self._u - wish).max() <= ROUNDING:
            self._u[:] = wish
            verdict = reason if load.beyond and self._reads_inside() else Reason.OUTSIDE
            return Decision(allowed.copy(), reason != Reason.ACCEPTED, verdict, NO_LEVEL)
        return Decision(self._design.input_for(self._u), True, Reason.OUTSIDE, NO_LEVEL)

    def _is_safe(self, z: Array) -> bool:
        actuators = self._actuators if self._decision is None else self._actuators.after(self._u)
        self._trial_planner.plan[:] = self._planner.plan
        if not self._limits.holds(z[self._design.layout.memory]) or not actuators.allow(z[self._design.layout.input]):
            return False
        return actuators.search(self._trial_planner, z, exact=True) is Found.THAT_INPUT

    def _plan(self) -> Array:
        return self._planner.plan

"""A safety design in memory.

`Design.sets`, `domain`, `lifted_sets` and `Channels` are in the user's units. Everything else is
*scaled*: measured from the operating point, in halves of each channel's range, with `z = [x; u; 1]`.
In a design with a history, the x in z is the *memory*: see `History`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .caveats import caveats_of
from .filter.planner import Planner
from .filter.rows import StepRows, step_rows
from .parts import Array as Array
from .parts import Channels as Channels
from .parts import Evidence as Evidence
from .parts import History as History
from .parts import Level as Level
from .parts import ModelSet as ModelSet
from .parts import Plans as Plans
from .parts import Polytope as Polytope
from .parts import box as box
from .parts import intersect as intersect
from .tolerances import PAST, ROUNDING

POLICIES = ("park", "filter")
ON_FAULT = ("report", "failsafe")


@dataclass(frozen=True, eq=False)
class Design:
    """Everything that the detector and the guard need. `plantguard.load` reads one."""

    name: str
    sample_time: float
    states: Channels
    inputs: Channels
    failsafe: Array  # user's units
    sensor_error: Array  # user's units
    state_cuts: Polytope  # limits beyond min and max; often no rows
    input_cuts: Polytope
    model: ModelSet
    vertex_rows: Array  # (n, vertices, n + m + 1): any choice of one per row is a vertex matrix
    evidence: Evidence
    levels: tuple[Level, ...]
    scaled_domain: Polytope
    hessian: Array  # the emergency cost is u @ hessian @ u / 2 + u @ gradient @ [x; 1]
    gradient: Array
    origin: dict[str, Any]  # where the data came from and how they fitted; no decision depends on it
    input_delay: float | None = None  # seconds from a reading to its input that W or the model covers, if stated
    valid: tuple[tuple[float, float] | None, ...] = ()  # what each sensor can truly read, in the user's units
    margin: float = 1.0  # the sets are built for this many times W
    on_fault: str = "report"
    park_after: float | None = None  # seconds
    history: History = History()  # noqa: RUF009
    plans: Plans | None = None  # only with the filter, which has no levels
    own_disturbance: Array | None = None  # the vertices of W before it was widened for delay, clocks and rounding

    @property
    def policy(self) -> str:
        return "park" if self.plans is None else "filter"

    @property
    def depth(self) -> int:
        """N: the number of levels outside the terminal set, and the longest recovery in samples. 0 with the filter."""
        return max(len(self.levels) - 1, 0)

    @property
    def memory_size(self) -> int:
        return self.history.size(len(self.states), len(self.inputs))

    @cached_property
    def guarded_model(self) -> ModelSet:
        """What the limits hold for. The detector and the health check use `model`."""
        return self.model.with_margin(self.margin)

    @property
    def caveats(self) -> list[str]:
        """What was not checked, or failed its check. Every command that uses the design repeats them."""
        return caveats_of(self.origin)

    @cached_property
    def limits(self) -> Polytope:
        """The scaled set in which the guard keeps the reading: the state limits, less the sensor's error."""
        states = self.states
        H, h = intersect(box(states.scaled(states.lower), states.scaled(states.upper)), self.state_cuts)
        return Polytope(H, h - np.abs(H) @ (self.sensor_error / states.scale))

    @cached_property
    def region(self) -> Polytope:
        """Where the filter keeps the reading: the limits, drawn in if the model is too uncertain near them."""
        return Polytope(self.limits.H, np.minimum(self.limits.h, self.scaled_domain.h))

    @cached_property
    def memory_limits(self) -> Polytope:
        """The memories for which the filter was proved. Past inputs are its own, and need no test."""
        n, size, past, h = len(self.states), self.memory_size, self.history.readings - 1, self.region.h
        older = box(-np.tile(h[n : 2 * n], past) - PAST, np.tile(h[:n], past) + PAST)
        now = Polytope(np.pad(self.limits.H, ((0, 0), (0, size - n))), h + ROUNDING)
        return intersect(now, Polytope(np.pad(older.H, ((0, 0), (n, size - n - n * past))), older.h))

    @cached_property
    def step_rows(self) -> StepRows:
        """What the filter checks in each sample."""
        if self.plans is None:
            raise InputError("A park design has levels, and no plans.")
        inputs = self.inputs.scaled(self.inputs.lower), self.inputs.scaled(self.inputs.upper)
        return step_rows(self.plans, self.guarded_model, self.history, inputs, self.input_cuts)

    @cached_property
    def balance(self) -> Array:
        return self.history.balance(self.model.centre, len(self.inputs))

    def resting_input(self, x: Array) -> Array:
        """The input within min and max that comes nearest to holding the plant at x. Both are in the user's units."""
        u = self.inputs.unscaled(self.balance @ np.append(self.states.scaled(np.asarray(x)), 1.0))
        return np.clip(u, self.inputs.lower, self.inputs.upper)

    def covers(self, x: ArrayLike) -> bool:
        """Whether the promise holds from x. With a history: from rest at x, under `resting_input(x)`."""
        try:
            state = np.asarray(x, np.float64).reshape(len(self.states))
        except (TypeError, ValueError):
            raise InputError(f"covers needs one number for each of {', '.join(self.states.names)}.") from None
        if not (np.abs(state - self.states.operating) <= 3 * self.states.scale).all():
            return False
        scaled = self.states.scaled(state)
        if self.plans is None:
            return any((level.H @ scaled <= level.h + ROUNDING).all() for level in reversed(self.levels))
        u = self.inputs.scaled(self.resting_input(state))
        z = np.concatenate([self.history.at_rest(scaled, u), u, [1.0]])
        H, h = self.region
        return bool((H @ scaled <= h + ROUNDING).all()) and Planner(self.step_rows).find(z) is not None

    @cached_property
    def sets(self) -> list[Polytope]:
        """`(H, h)` of each level. The first is the terminal set."""
        return [self.states.unscaled_set(level.states) for level in self.levels]

    @cached_property
    def domain(self) -> Polytope:
        """`(H, h)` of the set in which the remote controller must keep the plant. For the filter, see `covers`."""
        return self.states.unscaled_set(self.scaled_domain)

    @cached_property
    def lifted_sets(self) -> list[Polytope]:
        """`(H, h)` of each level's admissible pairs, with `H @ [x; u] <= h`."""
        n, m = len(self.states), len(self.inputs)
        scale = np.concatenate([self.states.scale, self.inputs.scale])
        operating = np.concatenate([self.states.operating, self.inputs.operating])
        lifted = []
        for level in self.levels:
            inputs = intersect(box(level.input_lower, level.input_upper), self.input_cuts)
            H, h = intersect(
                Polytope(np.pad(level.H, ((0, 0), (0, m))), level.h),
                Polytope(level.F, level.f),
                Polytope(np.pad(inputs.H, ((0, 0), (n, 0))), inputs.h),
            )
            lifted.append(Polytope(H / scale, h + (H / scale) @ operating))
        return lifted

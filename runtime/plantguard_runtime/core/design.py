"""A safety design in memory.

`Design.sets`, `domain`, `lifted_sets` and `Channels` are in the user's units. Everything else is *scaled*: measured
from the operating point, in halves of each channel's range, and through its curve if it has one.
`Layout` says what z holds.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .caveats import REGIONS_OF_A_LOAD, caveats_of
from .filter.actuators import Actuators
from .filter.planner import Found, Planner
from .filter.rows import StepRows, step_rows
from .parts import NO_CHANNELS as NO_CHANNELS
from .parts import Actuator as Actuator
from .parts import Array as Array
from .parts import Channels as Channels
from .parts import ErrorSums as ErrorSums
from .parts import Evidence as Evidence
from .parts import History as History
from .parts import Level as Level
from .parts import ModelSet as ModelSet
from .parts import Motion, motions, nearest, sensed_limits
from .parts import Plans as Plans
from .parts import Polytope as Polytope
from .parts import box as box
from .parts import intersect as intersect
from .shape.layout import Layout as Layout
from .shape.observer import settling_time, start_gains
from .shape.regions import Atlas, Band, Region
from .shape.released import ReleasedFields, taking_released_fields
from .shape.rules import Filter as Filter
from .shape.rules import Park as Park
from .tolerances import ABSURD, PAST, PAST_ERRORS, ROUNDING

POLICIES = ("park", "filter")
ON_FAULT = ("report", "failsafe")
PROTECT = ("both", "min", "max")
MODEL_KINDS = ("membership", "zonotope", "fit")
# `failsafe` leads a state somewhere if it moves it this many half-ranges, within this many samples.
_LEADING, _LEADING_SAMPLES = 0.1, 2000
_PAST_LIMITS = 20.0  # half-ranges: a response that is still growing here has shown its direction

Ranges = tuple[tuple[float, float] | None, ...]  # empty, or an entry for each channel


@dataclass(frozen=True, eq=False, kw_only=True)
class Design(ReleasedFields):
    """Everything that the detector and the guard need: shared facts, and one policy's `rules`."""

    name: str
    sample_time: float
    states: Channels
    inputs: Channels
    failsafe: Array  # user's units
    sensor_error: Array  # user's units
    state_cuts: Polytope  # limits beyond min and max; often no rows
    input_cuts: Polytope
    layout: Layout
    model: ModelSet
    model_kind: str  # one of MODEL_KINDS: what the verifier proves of the model
    evidence: Evidence
    scaled_domain: Polytope
    rules: Park | Filter
    origin: dict[str, Any]  # where the data came from and how they fitted; no decision or proof depends on it
    input_delay: float | None = None  # seconds from a reading to its input that W or the model covers, if stated
    valid: Ranges = ()  # what each sensor can truly read, in the user's units
    margin: float = 1.0  # the sets are built for this many times W
    on_fault: str = "report"
    own_disturbance: Array | None = None  # the vertices of W before it was widened for delay, clocks and rounding
    # Only the filter serves the rest.
    loads: Channels = NO_CHANNELS  # `operating` is the middle of each range
    load_valid: Ranges = ()
    protect: tuple[str, ...] = ()  # empty, or one of PROTECT for each state
    bridge: int = 0
    reserve: Array = field(default_factory=lambda: np.zeros(0))  # empty, or for each input in its unit; W holds it
    actuators: tuple[Actuator, ...] = ()  # empty, or one for each input
    calm: bool = False  # whether a changed command is also smoothed
    sums: ErrorSums | None = None
    band: Band | None = None  # where the model is trusted, if that is not everywhere in the domain and the input limits
    # With regions, every decision rests on `parts`. The design's own model is then that of the operating point.
    regions: tuple[Region, ...] = ()
    along: int = 0  # the place in a reading along which they rise

    @property
    def policy(self) -> str:
        return self.rules.policy

    @property
    def history(self) -> History:
        return self.layout.history

    @property
    def depth(self) -> int:
        """N: the number of levels outside the terminal set, and the longest recovery in samples. 0 with the filter."""
        return max(len(self.levels) - 1, 0)

    @cached_property
    def parts(self) -> tuple["Design", ...]:
        """A design of one model for each region, or else this one."""
        local: list[dict[str, Any]] = [region._asdict() for region in self.regions]
        return tuple(replace(self, regions=(), **fields) for fields in local) or (self,)

    @cached_property
    def atlas(self) -> Atlas:
        return Atlas(self.regions, self.along, self.layout)

    def near(self, x: ArrayLike) -> "Design":
        """The part whose band x is deepest in. x is in the user's units."""
        at = float(self.readings.scaled(self._with_loads(x))[self.along])
        depths = [min(at - lower, upper - at) for lower, upper in self.atlas.ends]
        return self.parts[int(np.argmax(depths))] if depths else self

    @property
    def filter_plans(self) -> Plans:
        if not isinstance(self.rules, Filter):
            raise InputError("A park design has levels, and no plans.")
        return self.rules.plans

    @cached_property
    def readings(self) -> Channels:
        """What is measured in each sample: the states, and then the loads."""
        states, loads = self.states, self.loads
        ends = (np.append(getattr(states, end), getattr(loads, end)) for end in ("lower", "upper", "operating"))
        lower, upper, operating = ends
        curves = states.curves and states.curves + (None,) * len(loads)
        return Channels(states.names + loads.names, states.units + loads.units, lower, upper, operating, curves)

    @cached_property
    def motions(self) -> tuple[Motion, ...]:
        return motions(self.actuators, self.inputs, self.sample_time)

    @cached_property
    def guarded_model(self) -> ModelSet:
        """What the limits hold for. The detector and the health check use `model`."""
        return self.model.with_margin(self.margin)

    @cached_property
    def start_gains(self) -> Array:
        return start_gains(self.model, self.layout)

    @cached_property
    def warm_up(self) -> int:
        """The samples for which an observer has start gains."""
        return max(len(part.start_gains) for part in self.parts)

    @cached_property
    def settling(self) -> int:
        """The samples that the observer needs, once the history is true, before the promise starts."""
        return self.warm_up + max(settling_time(part.model, self.layout, part.margin) for part in self.parts)

    @property
    def caveats(self) -> list[str]:
        """What was not checked, or failed its check. Every command that uses the design repeats them."""
        found = caveats_of(self.origin, self.model_kind)
        if self.regions and self.along >= len(self.states):
            found.append(REGIONS_OF_A_LOAD)
        return found

    @cached_property
    def protected(self) -> Array:
        """For each row of `limits`, 1 if the guard keeps it and 0 if not."""
        protect = self.protect or ("both",) * len(self.states)
        ends = [word != other for other in ("min", "max") for word in protect]
        return np.append(ends, np.ones(len(self.state_cuts.h)))

    @cached_property
    def limits(self) -> Polytope:
        """The scaled state limits, less the sensor's error: each max, each min, and the cuts.

        An end that is not protected stands as far out as the design reaches.
        """
        H, h = sensed_limits(self.states, self.state_cuts, self.sensor_error)
        return Polytope(H, h if self.protected.all() else np.where(self.protected, h, self.scaled_domain.h))

    @cached_property
    def region(self) -> Polytope:
        """Where the filter keeps the reading: the limits, drawn in if the model is too uncertain near them."""
        return Polytope(self.limits.H, np.minimum(self.limits.h, self.scaled_domain.h))

    @cached_property
    def proved(self) -> Polytope:
        """The part of `region` that this model serves."""
        if self.band is None:
            return self.region
        (H, h), ends = self.region, box(*self.band.on(self.layout.reading)).h
        return Polytope(H, np.minimum(h, np.append(ends, h[len(ends) :])))

    @cached_property
    def memory_limits(self) -> Polytope:
        """The readings, errors and loads for which the filter was proved."""
        layout, (H, h), pick = self.layout, self.proved, np.eye(self.layout.size)
        loads, errors = np.full(layout.loads, 1 + ROUNDING), PAST_ERRORS * self.guarded_model.bound
        most, least = (
            layout.at_rest(reach + PAST, np.zeros(layout.inputs), loads, errors)
            for reach in h[: 2 * layout.states].reshape(2, -1)
        )
        if self.band is not None:
            lower, upper = self.band.on(slice(layout.states, -layout.inputs))
            most[layout.load], least[layout.load] = upper + ROUNDING, ROUNDING - lower
        rest = np.r_[layout.older_readings, layout.past_errors, layout.all_loads].astype(int)
        others = Polytope(np.vstack([pick[rest], -pick[rest]]), np.append(most[rest], least[rest]))
        return intersect(Polytope(H @ pick[layout.reading], h + ROUNDING), others)

    @cached_property
    def step_rows(self) -> StepRows:
        """What the filter checks in each sample."""
        inputs, cuts = (self.inputs.scaled(self.inputs.lower), self.inputs.scaled(self.inputs.upper)), self.input_cuts
        if self.band is not None:  # it binds the plans, and not the fail-safe or the best effort
            H, h = box(*self.band.on(slice(-len(self.inputs), None)))
            narrower = h < box(*inputs).h
            cuts = intersect(cuts, Polytope(H[narrower], h[narrower]))
        return step_rows(self.filter_plans, self.guarded_model, self.layout, inputs, cuts)

    @cached_property
    def balance(self) -> Array:
        return self.layout.balance(self.model.centre)

    @cached_property
    def gains(self) -> Array:
        """How far a lasting step of each input moves each state: in the end, or until one has left any limits."""
        layout, step = self.layout, self.layout.transition(self.model.centre)
        moved = np.zeros((layout.size, layout.inputs))
        for _ in range(_LEADING_SAMPLES):
            moved = step[:, layout.memory] @ moved + step[:, layout.input]
            if np.abs(moved[layout.reading]).max() > _PAST_LIMITS:
                break
        return moved[layout.reading]

    @cached_property
    def leads(self) -> Array:
        """For each state: 1 if `failsafe` takes it up from the operating point, -1 if down, and 0 if neither."""
        moved = self.gains @ self.inputs.scaled(self.failsafe)
        return np.asarray(np.sign(moved) * (np.abs(moved) > _LEADING))

    def on_values(self, u: Array) -> Array:
        """u, with each switched input that only the rounding of 32-bit floats keeps from a value set to that value."""
        u = u.copy()
        for i, actuator in enumerate(self.actuators):
            u[i] = next((value for value in actuator.values if float(np.float32(value)) == u[i]), u[i])
        return u

    def input_for(self, scaled: Array) -> Array:
        """An input that was chosen, in the user's units, and free of the rounding of that change."""
        u = []
        for i, (value, (lower, upper, origin, scale, values)) in enumerate(
            zip(scaled.tolist(), self._input_table, strict=True)
        ):
            value = origin + value * scale
            if self.inputs.curves and (curve := self.inputs.curves[i]):
                value = curve.value.at(value)
            value = min(max(value, lower), upper)
            u.append(nearest(values, value) if values else value)
        return np.array(u)

    @cached_property
    def _input_table(self) -> list[tuple[float, float, float, float, tuple[float, ...]]]:
        inputs, actuators = self.inputs, self.actuators or (Actuator(),) * len(self.inputs)
        columns = (column.tolist() for column in (inputs.lower, inputs.upper, inputs.origin, inputs.scale))
        return list(zip(*columns, (actuator.values for actuator in actuators), strict=True))

    def _with_loads(self, x: ArrayLike) -> Array:
        """Loads that are left out stand in the middle of their ranges."""
        try:
            given = np.asarray(x, np.float64).ravel()
            if len(given) == len(self.states):
                return np.append(given, self.loads.operating)
            return given.reshape(len(self.readings))
        except (TypeError, ValueError):
            raise InputError(f"A state needs one number for each of {', '.join(self.states.names)}.") from None

    def resting_input(self, x: ArrayLike) -> Array:
        """The input within min and max that comes nearest to holding the plant at x. Both are in the user's units."""
        u = self.inputs.unscaled(self.near(x).balance @ np.append(self.readings.scaled(self._with_loads(x)), 1.0))
        return np.clip(u, self.inputs.lower, self.inputs.upper)

    def covers(self, x: ArrayLike) -> bool:
        """Whether the promise holds from x. With a history: from rest at x, under `resting_input(x)`."""
        reading = self._with_loads(x)
        if not (np.abs(reading - self.readings.operating) <= ABSURD * self.readings.scale).all():
            return False
        if self.regions:
            return any(part.covers(reading) for part in self.parts)
        state, load = np.split(self.readings.scaled(reading), [len(self.states)])
        if isinstance(self.rules, Park):
            return any((level.H @ state <= level.h + ROUNDING).all() for level in reversed(self.levels))
        u = self.inputs.scaled(self.resting_input(reading))
        memory, (H, h) = self.layout.at_rest(state, u, load), self.memory_limits
        if not (H @ memory <= h).all():
            return False
        actuators = Actuators(self.inputs, self.motions, self.rules.plans, self.step_rows)
        actuators.assume(u)
        return actuators.search(Planner(self.step_rows), self.layout.point(memory, u), False) is not Found.NOTHING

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


Design.__init__ = taking_released_fields(Design.__init__)  # type: ignore[method-assign]

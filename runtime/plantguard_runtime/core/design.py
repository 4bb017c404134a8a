"""A safety design in memory.

`Design.sets`, `domain`, `lifted_sets` and `Channels` are in the user's units. Everything else is
*scaled*: measured from the operating point, in halves of each channel's range, with `z = [x; u; 1]`.
In a design with a history, the x in z is the *memory*: see `History`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .caveats import caveats_of

Array = NDArray[np.float64]
POLICIES = ("park", "filter")
ON_FAULT = ("report", "failsafe")


class Polytope(NamedTuple):
    """The points with `H @ x <= h`."""

    H: Array
    h: Array


def box(lower: Array, upper: Array) -> Polytope:
    axes = np.eye(len(lower))
    return Polytope(np.vstack([axes, -axes]), np.concatenate([upper, -lower]))


def intersect(*sets: Polytope) -> Polytope:
    return Polytope(np.vstack([H for H, _ in sets]), np.concatenate([h for _, h in sets]))


@dataclass(frozen=True, eq=False)
class Channels:
    """The states, or the inputs, in the user's units."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    lower: Array
    upper: Array
    operating: Array

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def scale(self) -> Array:
        return (self.upper - self.lower) / 2

    @property
    def labels(self) -> list[str]:
        return [f"{name} ({unit})" if unit else name for name, unit in zip(self.names, self.units, strict=True)]

    def scaled(self, values: Array) -> Array:
        return (values - self.operating) / self.scale

    def unscaled(self, values: Array) -> Array:
        return self.operating + values * self.scale

    def unscaled_set(self, scaled: Polytope) -> Polytope:
        H = scaled.H / self.scale
        return Polytope(H, scaled.h + H @ self.operating)


class History(NamedTuple):
    """How many readings and inputs the model uses, the present ones included.

    The *memory* is `[x(k); x(k-1); ...; u(k-1); u(k-2); ...]`, newest first. With `(1, 1)` it is the reading alone.
    """

    readings: int = 1
    inputs: int = 1

    def size(self, n: int, m: int) -> int:
        """The entries of the memory, for n states and m inputs."""
        return n * self.readings + m * (self.inputs - 1)

    def at_rest(self, x: Array, u: Array) -> Array:
        """The memory of a plant that has stood at x under u. Both may be stacks."""
        return np.concatenate([x] * self.readings + [u] * (self.inputs - 1), axis=-1)

    def transition(self, rows: Array, m: int) -> Array:
        """The map from z to the next memory, given the map `rows` from z to the next reading."""
        n, width = rows.shape
        size, pick = self.size(n, m), np.eye(width)
        past = n * self.readings
        return np.vstack([rows, pick[: past - n], pick[size : size + m], pick[past:size]])[:size]


@dataclass(frozen=True, eq=False)
class ModelSet:
    """Every plant that the logs allow, and the disturbance set W.

    Row i of `[A B c]` is `centre[i] + beta @ generators[i]` with `|beta| <= 1`: a matrix zonotope.
    With a history, the rows are as wide as z, and `A` and `B` do not apply: use `History.transition`.
    """

    centre: Array  # (n, n + m + 1)
    generators: Array  # (n, g, n + m + 1)
    disturbance: Array  # (vertices of W, n)
    normals: Array  # (directions, n), along which the detector compares

    @property
    def A(self) -> Array:
        return self.centre[:, : len(self.centre)]

    @property
    def B(self) -> Array:
        return self.centre[:, len(self.centre) : -1]

    @property
    def c(self) -> Array:
        return self.centre[:, -1]

    def spread(self, z: Array) -> Array:
        """How far any model's prediction is from the centre's, for each state. `z` may be a stack."""
        n, g, d = self.generators.shape
        terms = np.abs(z @ self.generators.reshape(n * g, d).T)
        spread: Array = terms.reshape(*z.shape[:-1], n, g).sum(axis=-1)
        return spread

    def push(self, H: Array) -> Array:
        """The most that the disturbance can add to each row of `H @ x`."""
        push: Array = (H @ self.disturbance.T).max(axis=1)
        return push

    def with_margin(self, margin: float) -> "ModelSet":
        """The same models, with a W that also holds `margin` times itself, measured from zero or from its middle."""
        if margin == 1:
            return self
        points = self.disturbance
        middle = (points.max(axis=0) + points.min(axis=0)) / 2
        about_middle = [middle + margin * (points - middle)] if middle.any() else []
        return replace(self, disturbance=np.vstack([margin * points, *about_middle]))


@dataclass(frozen=True, eq=False)
class Level:
    """A set of states, the inputs that take them one level down, and a law that finds such an input.

    For x with `H @ x <= h`, an input is admissible when it lies between `input_lower` and `input_upper`,
    inside the design's `input_cuts`, and `F @ [x; u] <= f`. Level 0 leads into itself.
    """

    H: Array
    h: Array
    F: Array
    f: Array
    input_lower: Array
    input_upper: Array
    gains: Array  # (1, m, n), or one gain for each row of H
    offset: Array

    @property
    def states(self) -> Polytope:
        return Polytope(self.H, self.h)

    def witness(self, x: Array) -> Array:
        """The gain is that of the facet which the ray from the operating point through x meets."""
        piece = (self.H.dot(x) / self.h).argmax() if len(self.gains) > 1 else 0
        u: Array = self.gains[piece].dot(x) + self.offset
        return u


@dataclass(frozen=True, eq=False)
class Plans:
    """The filter's set: the pairs `s = [memory; plan]` with `lower <= H @ s <= upper`.

    Following a plan means applying `law @ [s; 1]`, and going on with `shift @ plan`. That keeps s in the set, for
    every model and disturbance. The last m entries of a plan name the equilibrium at which it ends.
    """

    H: Array
    lower: Array
    upper: Array
    labels: Array  # (rows, 2): the limit that a row guards, and how many samples ahead, or -1 for the plan's end
    law: Array  # (m, memory + plan + 1)
    shift: Array  # (plan, plan)
    charge: Array  # (n,): the most that any model differs from the centre's prediction, within the limits
    rest: Array  # (n + m, m + 1): the equilibrium `[x; u]` is `rest @ [end of plan; 1]`
    hold_gain: Array  # (m, memory): steers toward an equilibrium while no command is accepted


@dataclass(frozen=True, eq=False)
class Evidence:
    """The logged steps that pin a set-membership model set, kept so that it can be proved again."""

    z: Array  # (steps, n + m + 1)
    successors: Array  # (steps, n), less the centre of W
    bound: Array  # (n,)
    fit: Array  # (n, n + m + 1): one model that explains every step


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
    plans: Plans | None = None  # only with the filter, which has no levels and whose domain is the limits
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
    def sets(self) -> list[Polytope]:
        """`(H, h)` of each level. The first is the terminal set."""
        return [self.states.unscaled_set(level.states) for level in self.levels]

    @cached_property
    def domain(self) -> Polytope:
        """`(H, h)` of the set in which the remote controller must keep the plant."""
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

"""The parts of a design: channels, the model set, and the sets of each policy. `design` gives their units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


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


class Actuator(NamedTuple):
    """What an input can take, beyond its min and max. In the user's units and seconds."""

    values: tuple[float, ...] = ()  # the only ones, in rising order; empty if it is continuous
    dwell: float = 0.0  # for which a value must be held
    slew: float | None = None  # the most that it may move in a second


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

    def balance(self, rows: Array, m: int) -> Array:
        """The map from `[x; 1]` to the steady input that comes nearest to holding the model `rows` at x."""
        n = len(rows)
        readings, inputs = np.split(rows[:, :-1], [n * self.readings], axis=1)
        drift = np.column_stack([readings.reshape(n, -1, n).sum(axis=1) - np.eye(n), rows[:, -1]])
        return np.asarray(-np.linalg.pinv(inputs.reshape(n, -1, m).sum(axis=1), 1e-6) @ drift)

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
        return replace(self, disturbance=np.vstack([points, margin * points, *about_middle]))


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

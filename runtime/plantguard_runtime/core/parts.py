"""The parts of a design: channels, the model set, and the sets of each policy. `design` gives their units."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .shape.arrays import Array as Array
from .shape.arrays import Polytope as Polytope
from .shape.arrays import box as box
from .shape.arrays import intersect as intersect
from .shape.channels import NO_CHANNELS as NO_CHANNELS
from .shape.channels import Channels as Channels
from .shape.layout import History as History


def sensed_limits(states: Channels, cuts: Polytope, error: Array) -> Polytope:
    """Each max, each min and the scaled cuts, drawn in so that they hold for the truth if they do for a reading."""
    ends = box(states.scaled(states.lower + error), states.scaled(states.upper - error))
    return intersect(ends, Polytope(cuts.H, cuts.h - np.abs(cuts.H) @ (error / states.scale)))


class Actuator(NamedTuple):
    """What an input can take, beyond its min and max. In the user's units and seconds."""

    values: tuple[float, ...] = ()  # the only ones, in rising order; empty if it is continuous
    dwell: float = 0.0  # for which a value must be held
    slew: float | None = None  # the most that it may move in a second


class Motion(NamedTuple):
    """An `Actuator`, scaled and in samples."""

    values: tuple[float, ...]
    dwell: int
    slew: float  # infinite if there is none; with a curve, what it comes to where that is flattest


def nearest(values: tuple[float, ...], wish: float) -> float:
    return min(values, key=lambda value: abs(value - wish))


def motions(actuators: tuple[Actuator, ...], inputs: Channels, sample_time: float) -> tuple[Motion, ...]:
    found, flattest = [], inputs.scales(inputs.lower, inputs.upper)[1].tolist()
    for i, (values, dwell, slew) in enumerate(actuators or (Actuator(),) * len(inputs)):
        samples = max(math.ceil(dwell / sample_time - 1e-9), 1)
        move = math.inf if slew is None else slew * sample_time / flattest[i]
        found.append(Motion(tuple(inputs.scaled(np.array(values)[:, None])[:, i].tolist()), samples, move))
    return tuple(found)


@dataclass(frozen=True, eq=False)
class ModelSet:
    """Every plant that the logs allow, and the disturbance set W.

    Row i of `[A B c]` is `centre[i] + beta @ generators[i]` with `|beta| <= 1`: a matrix zonotope.
    With a history, the rows are as wide as z, and `A` and `B` do not apply: use `Layout.transition`.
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

    @cached_property
    def bound(self) -> Array:
        """The largest disturbance on each state, either way."""
        return np.asarray(np.abs(self.disturbance).max(axis=0))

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

    A switched input cannot follow the law, so it follows it on average. A plan starts with each such input's *debt*:
    the sum of what the law has asked for, less what was applied.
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
    # Each is empty, or has an entry for each input, which is zero where it does not apply.
    debts: Array = field(default_factory=lambda: np.zeros(0))  # the largest debt
    moves: Array = field(default_factory=lambda: np.zeros(0))  # the most that the law moves in a sample


@dataclass(frozen=True, eq=False)
class Evidence:
    """The logged steps that pin a set-membership model set, kept so that it can be proved again."""

    z: Array  # (steps, n + m + 1)
    successors: Array  # (steps, n), less the centre of W
    bound: Array  # (n,)
    fit: Array  # (n, n + m + 1): one model that explains every step


class ErrorSums(NamedTuple):
    """Tests on the prediction errors w over time. With `g+ = step @ g + gain @ w`, each is `|read @ g| <= limits`."""

    step: Array
    gain: Array
    read: Array
    limits: Array
    warmup: int = 0  # samples from a start for which they are not tested

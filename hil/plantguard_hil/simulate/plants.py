"""Simulated plants. Only this package ever sees a true A or B."""

import math
from typing import Protocol

import numpy as np

from plantguard_offline.models.delay import late_part
from plantguard_runtime.core.design import Array, Design, Polytope

from .bound import in_band
from .dynamics import Dynamics as Dynamics
from .dynamics import domain_in_effects
from .dynamics import dynamics_of as dynamics_of
from .faults import Breakdown
from .signals.loads import LoadCourse

DISTURBANCES = ("random", "extreme", "worst", "none")
_BLOCK = 256  # disturbances drawn at a time, since each call to the generator is slow
_DELAY_STEPS = 32  # a measured delay is interpolated between this many, since each takes a matrix power
_LOOK_AHEAD = 8  # samples: enough to see a push that acts through another state

# From the scripts published with Attar and Lucia's paper, in deviations from the equilibrium.
PAPER = Dynamics(
    np.array([[0.993, 0.003], [0.007, 0.982]]), np.array([[0.008, -0.003, -0.003], [0.0, 0.003, 0.003]]), np.zeros(2)
)
PAPER_DISTURBANCE = 0.001 * np.array([[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0], [1.0, 1.0]])
PAPER_START = np.array([0.01, -0.01])


class Physics(Protocol):
    """What the rig emulator drives."""

    x: Array

    def measure(self) -> Array: ...

    def advance(self, before: Array, after: Array, delay: float) -> None:
        """One period, in which the input changes from `before` to `after` at the share `delay`."""


class LinearPlant:
    """A discrete plant. Its disturbance lies in the hull of `vertices`, and acts on the measured states.

    `start` holds the hidden states too, and `before` is the input until then. Delays are shares of a period:
    `step` feels `delay`, and `advance` the one that it is given, unless `pinned`. Both feel only what exceeds
    `modelled`, which `dynamics` already holds. `carry` takes the disturbance into the hidden states too. The first
    `quiet` steps have none.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        start: Array,
        vertices: Array,
        kind: str,
        seed: int,
        *,
        before: Array | None = None,
        delay: float = 0.0,
        modelled: float = 0.0,
        pinned: bool = False,
        breakdown: Breakdown | None = None,
        loads: LoadCourse | None = None,
        carry: Array | None = None,
        quiet: int = 0,
    ) -> None:
        self._loads, self._carry, self._quiet = loads, carry, quiet
        n = vertices.shape[1]
        self.x, self._hidden = start[:n].copy(), start[n:].copy()
        self.expected = self.x  # what x would be with no disturbance in the last step
        self.u, self.delay = before, delay
        self._dynamics, self.vertices, self._kind = dynamics, vertices, kind
        self._modelled, self._pinned, self._breakdown = modelled, pinned, breakdown
        self._random = np.random.default_rng([seed, 0])
        self._drawn: list[Array] = []
        self._late: dict[float, Array] = {}
        self._pushes: tuple[Polytope, Array] | None = None
        self._k = 0
        lower, upper = vertices.min(axis=0), vertices.max(axis=0)
        high = vertices == upper
        is_box = ((vertices == lower) | high).all() and len(np.unique(high @ 2 ** np.arange(n))) == 2**n
        self._box = (lower, upper) if is_box else None

    def measure(self) -> Array:
        """The states, and then the loads."""
        reading = self.x if self._loads is None else np.concatenate([self.x, self._loads.now])
        return reading if self._breakdown is None else self._breakdown.reading(self._k, reading)

    def advance(self, before: Array, after: Array, delay: float) -> None:
        if self.u is None:
            self.u = before
        if self._pinned or delay == self.delay:
            return self.step(after)
        below, part = divmod(delay * _DELAY_STEPS, 1.0)
        low, high = (self.late_part((below + i) / _DELAY_STEPS) for i in (0, 1))
        return self._disturb(self._undisturbed(after, low + part * (high - low)), None)

    def step(self, u: Array, against: Polytope | None = None, far_sighted: bool = False) -> None:
        """A `worst` disturbance pushes at whichever row of `against` it can come nearest to breaking.

        A `far_sighted` one pushes at the row that the plant is heading for, through every state that leads there.
        """
        x = self._undisturbed(u, self.late_part(self.delay) if self.delay > self._modelled else None)
        if far_sighted and self._kind == "worst" and against is not None:
            self._add(x, self._push(x, against))
        else:
            self._disturb(x, against)

    def prepare(self) -> None:
        """Work out every delay now. In real time, doing so inside a sample would cost that sample."""
        for step in range(0 if self._pinned else _DELAY_STEPS + 1):
            self.late_part(step / _DELAY_STEPS)

    def late_part(self, delay: float) -> Array:
        """The part of B through which the input before still acts."""
        if delay not in self._late:
            (A, B, _), share = self._dynamics, max(delay - self._modelled, 0.0)
            # A memory or a pipe has no time between samples, so there the input is shared out evenly.
            stored = not A.diagonal()[len(self.x) :].all()
            self._late[delay] = share * B if stored else late_part(A, B, share)
        return self._late[delay]

    def _undisturbed(self, u: Array, late: Array | None) -> Array:
        A, B, c = self._dynamics
        u = u if self._breakdown is None else self._breakdown.effect(self._k, u)
        drive = u
        if self._loads is not None:
            drive = np.concatenate([u, self._loads.now])
            self._loads.advance()
        x: Array = A.dot(np.concatenate([self.x, self._hidden]) if len(self._hidden) else self.x) + B.dot(drive) + c
        if late is not None and self.u is not None:
            x += late[:, : len(u)].dot(self.u - u)
        self.u, self._k, self._hidden = u, self._k + 1, x[len(self.x) :]
        self.expected = x[: len(self.x)]
        return self.expected

    def move_to(self, x: Array) -> None:
        """After a step: its disturbance was the one that gives x."""
        if self._carry is not None:
            self._hidden = self._hidden + self._carry.dot(x - self.x)
        self.x = x

    def _disturb(self, x: Array, against: Polytope | None) -> None:
        if self._kind == "worst" and against is not None:
            outcomes = (x + self.vertices).dot(against.H.T) - against.h
            self._add(x, self.vertices[outcomes.argmax() // len(against.h)])
        elif self._kind == "none":
            self.x = x
        else:
            self._drawn = self._drawn or list(self._draw())
            self._add(x, self._drawn.pop())

    def _add(self, x: Array, w: Array) -> None:
        self.x = x
        if self._k > self._quiet:
            self.move_to(x + w)

    def _push(self, x: Array, against: Polytope) -> Array:
        if self._pushes is None or self._pushes[0] is not against:
            self._pushes = against, hardest_pushes(self._dynamics, self.vertices, against.H)
        heading = np.maximum(against.H.dot(x - self.x), 0.0) * _LOOK_AHEAD
        return np.asarray(self._pushes[1][(against.H.dot(x) + heading - against.h).argmax()])

    def _draw(self) -> Array:
        vertices, random = self.vertices, self._random
        one, other = vertices[random.integers(len(vertices), size=(2, _BLOCK))]
        if self._kind != "random":
            return np.asarray(one)
        if self._box is not None:
            return random.uniform(*self._box, (_BLOCK, vertices.shape[1]))
        return np.asarray(one + random.random((_BLOCK, 1)) * (other - one))


class CurvedPlant:
    """The plant that a design's curves and regions describe: a linear plant in effects for each region.

    The region that the detector would choose leads. Where others hold the plant too, a step is moved to within their
    `reaches`, each the least and the most disturbance, as far as the leader's own allows.
    """

    def __init__(
        self, design: Design, parts: list[LinearPlant], reaches: list[tuple[Array, Array]], breakdown: Breakdown | None
    ) -> None:
        self._design, self._parts, self._reaches, self._breakdown = design, parts, reaches, breakdown
        self._domain, self._leader, self._k = domain_in_effects(design), 0, 0
        self.x, self.u = (
            design.states.values(parts[0].x),
            None if parts[0].u is None else design.inputs.values(parts[0].u),
        )

    def _reading(self) -> Array:
        return np.append(self.x, self._parts[0].measure()[len(self.x) :])

    def measure(self) -> Array:
        return self._reading() if self._breakdown is None else self._breakdown.reading(self._k, self._reading())

    def prepare(self) -> None:
        for part in self._parts:
            part.prepare()

    def _felt(self, u: Array) -> Array:
        return self._design.inputs.effects(u if self._breakdown is None else self._breakdown.effect(self._k, u))

    def step(self, u: Array, against: Polytope | None = None, far_sighted: bool = False) -> None:
        """Only the filter has curves, so `against` can only be the domain."""
        felt, trusted = self._felt(u), self._trusted(u)
        for part in self._parts:
            part.step(felt, None if against is None else self._domain, far_sighted)
        self._agree(u, trusted)

    def advance(self, before: Array, after: Array, delay: float) -> None:
        felt, trusted = (self._felt(before), self._felt(after)), self._trusted(after)
        for part in self._parts:
            part.advance(*felt, delay)
        self._agree(after, trusted)

    def _trusted(self, u: Array) -> list[int]:
        """The regions that answer for the next step, with the leader last."""
        design, layout = self._design, self._design.layout
        if len(self._parts) == 1:
            return []
        reading, u = design.readings.scaled(self._reading()), design.inputs.scaled(u)
        x, loads = np.split(reading, [layout.states])
        self._leader = design.atlas.predicting(layout.point(layout.at_rest(x, u, loads), u), self._leader)
        return [*(j for j, part in enumerate(design.parts) if in_band(part, reading, u)), self._leader]

    def _agree(self, u: Array, trusted: list[int]) -> None:
        x = self._parts[self._leader].x
        for j in trusted:
            x = np.clip(x, *(self._parts[j].expected + end for end in self._reaches[j]))
        for part in self._parts if trusted else ():
            part.move_to(x)
        self.x, self.u, self._k = self._design.states.values(x), u, self._k + 1


def lasting_effect(dynamics: Dynamics, rows: Array, samples: int | None = None) -> Array:
    """What a unit added to each state, hidden ones too, does to `rows @ x` over the next few samples in all."""
    hidden = len(dynamics.A) - rows.shape[-1]
    total = effect = rows @ np.eye(rows.shape[-1], len(dynamics.A))
    for _ in range((samples or _LOOK_AHEAD + hidden) - 1):
        effect = effect @ dynamics.A
        total = total + effect
    return np.asarray(total)


def hardest_pushes(dynamics: Dynamics, vertices: Array, rows: Array, samples: int | None = None) -> Array:
    """For each row, the vertex that does most to raise it."""
    effects = lasting_effect(dynamics, rows, samples)[:, : vertices.shape[1]]
    return np.asarray(vertices[(effects @ vertices.T).argmax(axis=1)])


class TankRig:
    """Two tanks, 30 cm tall, each with a pump (0 to 100 %). Half of the first one's outflow feeds the second."""

    PERIOD = 2.0
    HEIGHT = 30.0
    _PUMP, _DRAINS = 0.008, (0.1, 0.15)  # cm/s for each %, and cm/s for each square root of a cm
    _NOISE, _STEP = 0.02, HEIGHT / 1023  # cm, and a 10-bit converter
    _SLICES = 8

    def __init__(self, seed: int) -> None:
        self.x = np.array([16.0, 16.0])  # the equilibrium with both pumps at 50 %
        self._random = np.random.default_rng(seed)

    def measure(self) -> Array:
        noisy = self.x + self._random.uniform(-self._NOISE, self._NOISE, 2)
        reading: Array = np.clip(np.round(noisy / self._STEP) * self._STEP, 0.0, self.HEIGHT)
        return reading

    def advance(self, before: Array, after: Array, delay: float) -> None:
        first, second = self.x.tolist()
        for u, share in (before, delay), (after, 1 - delay):
            pumps, dt = (self._PUMP * np.clip(u, 0.0, 100.0)).tolist(), share * self.PERIOD / self._SLICES
            for _ in range(self._SLICES):
                between, out = self._DRAINS[0] * math.sqrt(first), self._DRAINS[1] * math.sqrt(second)
                first = min(max(first + dt * (pumps[0] - between), 0.0), self.HEIGHT)  # the rest overflows
                second = min(max(second + dt * (pumps[1] + between / 2 - out), 0.0), self.HEIGHT)
        self.x = np.array([first, second])

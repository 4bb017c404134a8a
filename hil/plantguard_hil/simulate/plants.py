"""Simulated plants. Only this package ever sees a true A or B."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from plantguard_runtime.core.design import Array, Design, Polytope

DISTURBANCES = ("random", "extreme", "worst", "none")
_BLOCK = 256  # disturbances drawn at a time, since each call to the generator is slow


class Dynamics(NamedTuple):
    """`x+ = A x + B u + c`, in the user's units and coordinates."""

    A: Array
    B: Array
    c: Array


# From the scripts published with Attar and Lucia's paper, in deviations from the equilibrium.
PAPER = Dynamics(
    np.array([[0.993, 0.003], [0.007, 0.982]]), np.array([[0.008, -0.003, -0.003], [0.0, 0.003, 0.003]]), np.zeros(2)
)
PAPER_DISTURBANCE = 0.001 * np.array([[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0], [1.0, 1.0]])
PAPER_START = np.array([0.01, -0.01])


def dynamics_of(design: Design, scaled: Array) -> Dynamics:
    """A scaled `[A B c]` of the design, in the user's units."""
    states, inputs, n = design.states, design.inputs, len(design.states)
    rows = states.scale[:, None] * scaled
    A, B = rows[:, :n] / states.scale, rows[:, n:-1] / inputs.scale
    return Dynamics(A, B, rows[:, -1] + states.operating - A @ states.operating - B @ inputs.operating)


class Physics(Protocol):
    """What the rig emulator drives."""

    x: Array

    def measure(self) -> Array: ...

    def advance(self, before: Array, after: Array, delay: float) -> None:
        """One period, in which the input changes from `before` to `after` at the share `delay`."""


class LinearPlant:
    """A discrete plant. Its disturbance lies in the hull of `vertices`."""

    def __init__(self, dynamics: Dynamics, start: Array, vertices: Array, kind: str, seed: int) -> None:
        self.x = start.copy()
        self._dynamics, self._vertices, self._kind = dynamics, vertices, kind
        self._random = np.random.default_rng([seed, 0])
        self._drawn: list[Array] = []

    def measure(self) -> Array:
        return self.x

    def advance(self, before: Array, after: Array, delay: float) -> None:
        self.step(after)  # a discrete plant knows no time between samples

    def step(self, u: Array, against: Polytope | None = None) -> None:
        """A `worst` disturbance pushes at whichever row of `against` it can come nearest to breaking."""
        A, B, c = self._dynamics
        x = A.dot(self.x) + B.dot(u) + c
        if self._kind == "worst" and against is not None:
            outcomes = (x + self._vertices).dot(against.H.T) - against.h
            self.x = x + self._vertices[outcomes.argmax() // len(against.h)]
        elif self._kind == "none":
            self.x = x
        else:
            self._drawn = self._drawn or list(self._draw())
            self.x = x + self._drawn.pop()

    def _draw(self) -> Array:
        vertices, random = self._vertices, self._random
        one, other = vertices[random.integers(len(vertices), size=(2, _BLOCK))]
        if self._kind != "random":
            return np.asarray(one)
        lower, upper = vertices.min(axis=0), vertices.max(axis=0)
        if ((vertices == lower) | (vertices == upper)).all() and len(np.unique(vertices, axis=0)) == 2 ** len(lower):
            return random.uniform(lower, upper, (_BLOCK, len(lower)))
        return np.asarray(one + random.random((_BLOCK, 1)) * (other - one))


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

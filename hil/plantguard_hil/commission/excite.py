"""Choose inputs that teach the most about a plant, while keeping it away from its limits."""

import numpy as np

from plantguard_offline.sets.problem_setup import scaled_cuts
from plantguard_offline.spec.plant import Plant
from plantguard_runtime.core.design import Array, Polytope, box, intersect

ROAM, TURN, STOP = 0.8, 0.88, 0.97  # shares of the way from the operating point to a limit
_CANDIDATES = 24  # inputs tried for each hold: enough to include most corners of four inputs
_GOAL_HOLDS = 6  # holds spent on one goal, so that the state gets somewhere


class Exciter:
    """Random held inputs at first. Once a rough fit exists, it also steers to random goals and away from limits."""

    def __init__(self, plant: Plant, amplitude: float, hold: int, seed: int) -> None:
        states, inputs = self._states, self._inputs = plant.states, plant.inputs
        H, h = intersect(
            box(states.scaled(states.lower), states.scaled(states.upper)), scaled_cuts(plant.state_cuts, states)
        )
        self._limits = H / (h - np.abs(H) @ (plant.sensor_error / states.scale))[:, None]
        self._cuts: Polytope = scaled_cuts(plant.input_cuts, inputs)
        self._lower, self._upper = amplitude * inputs.scaled(inputs.lower), amplitude * inputs.scaled(inputs.upper)
        self._hold, self._random = hold, np.random.default_rng(seed)
        size = len(states) + len(inputs) + 1
        self._gram, self._moments = 1e-9 * np.eye(size), np.zeros((size, len(states)))
        self._z: Array | None = None
        self._u, self._goal = np.zeros(len(inputs)), np.zeros(len(states))
        self._steps = self._left = self._holds = 0

    def _nearness(self, x: Array) -> Array:
        """0 at the operating point, and 1 at a limit."""
        nearness: Array = (x @ self._limits.T).max(axis=-1)
        return nearness

    def forget_last(self) -> None:
        """Call after a lost sample: the next state does not follow from the last."""
        self._z = None

    def next_input(self, reading: Array) -> Array | None:
        """None when the state is at a limit, or about to be."""
        x = self._states.scaled(reading)
        ahead = x
        if self._z is not None:
            self._gram += np.outer(self._z, self._z)
            self._moments += np.outer(self._z, x)
            self._steps += 1
            ahead = 2 * x - self._z[: len(x)]
        steering = self._steps >= 3 * len(self._gram)
        if not self._nearness(x) < STOP or (not steering and self._nearness(ahead) >= 1):
            return None
        if self._left <= 0 or (steering and self._nearness(ahead) > TURN):
            self._left = int(self._random.integers(1, (self._hold if steering else min(self._hold, 3)) + 1))
            self._u = self._choose(x, steering)
        self._left -= 1
        self._z = np.concatenate([x, self._u, [1.0]])
        return np.clip(self._inputs.unscaled(self._u), self._inputs.lower, self._inputs.upper)

    def _choose(self, x: Array, steering: bool) -> Array:
        random, (H, h) = self._random, self._cuts
        shares = np.clip(random.uniform(-0.5, 1.5, (_CANDIDATES, len(self._u))), 0, 1)  # half are at an extreme
        candidates = self._lower + shares * (self._upper - self._lower)
        candidates /= (candidates @ H.T / h * (1 + 1e-6)).max(axis=1, initial=1.0)[:, None]
        if not steering:
            return np.asarray(candidates[0])
        model = np.linalg.solve(self._gram, self._moments)
        ends, nearest = np.tile(x, (_CANDIDATES, 1)), np.zeros(_CANDIDATES)
        for _ in range(self._left):
            ends = np.clip(np.column_stack([ends, candidates, np.ones(_CANDIDATES)]) @ model, -1e3, 1e3)
            nearest = np.maximum(nearest, self._nearness(ends))
        if self._holds % _GOAL_HOLDS == 0:
            direction = random.normal(size=len(x))
            self._goal = ROAM * direction / self._nearness(direction)
        self._holds += 1
        safe = nearest < ROAM
        if not safe.any():
            self._left = 1
            return np.asarray(candidates[(nearest + self._nearness(ends)).argmin()])
        # Every other hold is random, or the inputs would be a function of the states.
        cost = np.linalg.norm(ends - self._goal, axis=1) if self._holds % 2 else np.arange(_CANDIDATES)
        return np.asarray(candidates[np.where(safe, cost, np.inf).argmin()])

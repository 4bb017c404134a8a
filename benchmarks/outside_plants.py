"""Plants that are not the design's model: other people's simulators, and two nonlinear textbook processes.

Each has `read()`, what its sensors say, `true`, the values that they measure, and `step(u)`.
"""

import contextlib
import io
import random
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import tclab

from plantguard import Design, Guard
from plantguard_runtime.core.design import Array


class Outside:
    sample_time: float
    states: dict[str, tuple[float, float, float]]  # min, operating, max
    inputs: dict[str, tuple[float, float, float]]
    noise: tuple[float, ...]  # the sensors' standard deviations
    hold: int  # the longest that an experiment holds an input, in samples
    samples = 1500  # of the experiment

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)

    @property
    def true(self) -> Array:
        raise NotImplementedError

    def step(self, u: Array) -> None:
        raise NotImplementedError

    def scatter(self) -> None:
        """Start a run of the experiment somewhere new, if the plant can be put there."""

    def read(self) -> Array:
        return self.true + self.random.normal(size=len(self.states)) * self.noise

    @classmethod
    def table(cls) -> dict[str, Any]:
        """A plant file with nothing but the period and the limits."""

        def channels(given: dict[str, tuple[float, float, float]]) -> list[dict[str, Any]]:
            return [{"name": name, "min": a, "operating": b, "max": c} for name, (a, b, c) in given.items()]

        return {"name": cls.__name__, "sample_time": cls.sample_time} | {
            "state": channels(cls.states),
            "input": channels(cls.inputs),
        }


class Heaters(Outside):
    """The model in Kantor and Sandrock's `tclab` package: two heaters, with lagging, quantised sensors."""

    sample_time, hold = 5.0, 40
    states = {"T1": (30, 50, 70), "T2": (25, 42, 55)}  # noqa: RUF012
    inputs = {"Q1": (0, 43, 100), "Q2": (0, 55, 100)}  # noqa: RUF012

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        random.seed(seed)  # the package's own noise
        with contextlib.redirect_stdout(io.StringIO()):
            self._lab, self._time = tclab.TCLabModel(synced=False), 0.0
        self._lab.tlast = 0.0
        for _ in range(150):
            self.step(np.array([operating for _, operating, _ in self.inputs.values()], float))

    @property
    def true(self) -> Array:
        return np.array([self._lab._T1, self._lab._T2])

    def read(self) -> Array:
        return np.array([self._lab.T1, self._lab.T2])

    def step(self, u: Array) -> None:
        self._lab.Q1(float(u[0]))
        self._lab.Q2(float(u[1]))
        self._time += self.sample_time
        self._lab.update(self._time)


class Pendulum(Outside):
    """Gymnasium's pendulum, held upright."""

    sample_time, hold, noise = 0.05, 4, (0.0002, 0.001)
    states = {"angle": (-0.3, 0, 0.3), "speed": (-1.5, 0, 1.5)}  # noqa: RUF012
    inputs = {"torque": (-2, 0, 2)}  # noqa: RUF012
    environment = "Pendulum-v1"

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._world: Any = gymnasium.make(self.environment).unwrapped
        self._world.reset(seed=seed)
        self._world.state = np.zeros(len(self.states))

    def scatter(self) -> None:
        self._world.state = 0.8 * self.random.uniform(*np.array([*self.states.values()]).T[::2])

    @property
    def true(self) -> Array:
        return np.array(self._world.state, float)

    def step(self, u: Array) -> None:
        self._world.step(u)


class CartPole(Pendulum):
    """Gymnasium's cart-pole, pushed with any force up to its own."""

    sample_time, hold, noise, samples = 0.02, 4, (0.0002, 0.0005, 0.00005, 0.0005), 3000
    states = {"place": (-2.4, 0, 2.4), "speed": (-3, 0, 3), "angle": (-0.2, 0, 0.2), "spin": (-2, 0, 2)}  # noqa: RUF012
    inputs = {"force": (-10, 0, 10)}  # noqa: RUF012
    environment = "CartPole-v1"

    def step(self, u: Array) -> None:
        self._world.force_mag, self._world.steps_beyond_terminated = abs(float(u[0])), None
        self._world.step(int(u[0] > 0))


def _runge_kutta(rate: Callable[[Array], Array], x: Array, seconds: float) -> Array:
    a = rate(x)
    b = rate(x + seconds / 2 * a)
    c = rate(x + seconds / 2 * b)
    return x + seconds / 6 * (a + 2 * b + 2 * c + rate(x + seconds * c))


class FourTanks(Outside):
    """Johansson's quadruple tank, with square-root outflow. Only the two lower levels are measured."""

    sample_time, hold, noise = 5.0, 25, (0.01, 0.01)
    states = {"h1": (7, 12.3, 18), "h2": (7, 12.8, 18)}  # noqa: RUF012
    inputs = {"v1": (1.5, 3, 4.5), "v2": (1.5, 3, 4.5)}  # noqa: RUF012
    _AREAS, _HOLES = np.array([28.0, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    _PUMPS = np.array([[0.7 * 3.33, 0], [0, 0.6 * 3.35], [0, 0.4 * 3.35], [0.3 * 3.33, 0]])

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._levels = np.array([12.263, 12.783, 1.634, 1.409])

    @property
    def true(self) -> Array:
        return self._levels[:2]

    def step(self, u: Array) -> None:
        def rate(levels: Array) -> Array:
            out = self._HOLES * np.sqrt(2 * 981 * np.maximum(levels, 0))
            return (self._PUMPS @ u - out + np.append(out[2:], [0, 0])) / self._AREAS

        self._levels = _runge_kutta(rate, self._levels, self.sample_time)


class Reactor(Outside):
    """Seborg, Edgar and Mellichamp's stirred tank, on its cool branch. The coolant arrives three samples late."""

    sample_time, hold, noise = 6.0, 20, (0.0002, 0.02)
    states = {"A": (0.86, 0.927, 0.98), "T": (308, 317.7, 326)}  # noqa: RUF012
    inputs = {"coolant": (285, 295, 303)}  # noqa: RUF012

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._x, self._pipe = np.array([0.92677, 317.742]), [295.0] * 3

    @property
    def true(self) -> Array:
        return self._x

    def step(self, u: Array) -> None:
        coolant, *self._pipe = *self._pipe, float(u[0])

        def rate(x: Array) -> Array:  # by the minute
            reaction = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
            return np.array([1 - x[0] - reaction, 350 - x[1] + 209.2 * reaction + 2.092 * (coolant - x[1])])

        self._x = _runge_kutta(rate, self._x, self.sample_time / 60)


PLANTS = Heaters, FourTanks, Reactor, Pendulum, CartPole


def experiment(kind: type[Outside], seed: int) -> Array:
    """Rows of `[x, u]` under random held inputs. At a limit the plant is put back, which leaves a gap."""
    (low, _, high), (least, _, most) = (np.array([*given.values()], float).T for given in (kind.states, kind.inputs))
    plant, chance, rows = kind(seed), np.random.default_rng(seed), list[Array]()
    while len(rows) < kind.samples:
        u = least + (most - least) * np.clip(chance.uniform(-0.3, 1.3, len(least)), 0, 1)
        for _ in range(chance.integers(1, kind.hold + 1)):
            rows.append(np.concatenate([x := plant.read(), u]))
            if ((x < low) | (x > high)).any():
                rows.append(np.full(len(rows[0]), np.nan))
                plant = kind(int(chance.integers(2**31)))
                plant.scatter()
                break
            plant.step(u)
    return np.array(rows)


def attacked(kind: type[Outside], design: Design, seed: int, samples: int) -> Array:
    """The true values while the commands sit at their limits, and switch at paces from every sample to seldom."""
    plant, chance, guard, seen = kind(seed), np.random.default_rng(seed), Guard(design), list[Array]()
    inputs, turn = design.inputs, 0
    while len(seen) < samples:
        # Two long pushes, all up and all down, and then one stretch of switching.
        high, pace = np.full(len(inputs), turn % 3 == 0), (0.0, 0.0, chance.choice([1, 0.3, 0.1, 0.03]))[turn % 3]
        for _ in range(max(5 * kind.hold, 100)):
            high ^= chance.random(len(inputs)) < pace
            plant.step(guard.step(plant.read(), np.where(high, inputs.upper, inputs.lower)).u)
            seen.append(plant.true)
        turn += 1
    return np.array(seen)

"""A plant given by its differential equations, and one run of it."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from plantguard_runtime.core.design import Array, Polytope

from ..faults import Breakdown
from ..signals.actuators import Drive, whole_samples
from ..tracker import Controller

Rates = Callable[[Sequence[float], Sequence[float], Sequence[float]], Sequence[float]]
"""`rates(state, inputs, loads)` is the change of each state in a second. The measured states come first."""

_WANDER_SAMPLES = 100  # the time constant of an unmeasured load


class Waves(NamedTuple):
    """A measured load: its mean, and sine waves as (amplitude, period in samples)."""

    mean: float
    waves: tuple[tuple[float, float], ...]

    def at(self, k: int, phases: Sequence[float]) -> float:
        pairs = zip(self.waves, phases, strict=True)
        return self.mean + sum(size * math.sin(math.tau * k / period + phase) for (size, period), phase in pairs)


@dataclass(frozen=True, eq=False)
class TruePlant:
    """`table` holds the keys of its plant file, which is all that a design may know of it besides a log."""

    table: dict[str, Any]
    rates: Rates
    near_rest: tuple[float, ...]  # the whole state, roughly, at the operating point
    noise: tuple[float, ...]  # the deviation of each sensor, states and then loads. A reading is rounded to it.
    controller: Callable[[Drive], Controller]
    set_points: tuple[ArrayLike, ...]  # of routine operation, in turn
    hold: int = 500  # samples for each set-point
    dead_time: int = 0  # samples
    loads: tuple[Waves, ...] = ()
    wander: float = 0.0  # the deviation of an unmeasured load, in the inputs' unit
    sensed: Callable[[float], float] = float  # from a measured state to the quantity that its sensor reads
    resolution: float | None = None  # of every sensor, where it is not the noise's deviation
    random_hold: int = 0  # if set, its log is an experiment: random inputs, each held for up to this many samples
    slices: int = 1  # Runge-Kutta steps in a sample

    @property
    def name(self) -> str:
        return str(self.table["name"])

    @property
    def period(self) -> float:
        return float(self.table["sample_time"])

    def names(self, *kinds: str) -> list[str]:
        """Of the channels of these kinds: "state", "load" or "input"."""
        return [channel["name"] for kind in kinds for channel in self.table.get(kind, ())]

    def column(self, kind: str, key: str, default: float = math.nan) -> Array:
        return np.array([channel.get(key, default) for channel in self.table[kind]], float)

    def changed(self, kind: str, **keys: Any) -> "TruePlant":
        """With these keys in `[design]`, or in each channel of a kind. None removes a key."""

        def merged(section: dict[str, Any]) -> dict[str, Any]:
            return {key: value for key, value in (section | keys).items() if value is not None}

        old = self.table.get(kind, {})
        new = [merged(channel) for channel in old] if isinstance(old, list) else merged(old)
        return dataclasses.replace(self, table=self.table | {kind: new})

    def drive(self, start: Array) -> Drive:
        lower, upper = self.column("input", "min"), self.column("input", "max")
        most_move = self.column("input", "slew", math.inf) * self.period
        dwell = whole_samples(self.column("input", "dwell", 0.0), self.period)
        values = tuple(tuple(keys.get("values", ())) for keys in self.table["input"])
        return Drive(self.period, lower, upper, most_move, dwell, values, start)

    def set_point(self, k: int) -> Array:
        return np.array(self.set_points[k // self.hold % len(self.set_points)], float, ndmin=1)

    def start(self, seed: int = 0, at: ArrayLike | None = None) -> "Running":
        """At rest with its first states at `at`, or at the operating point."""
        return Running(self, seed, self.column("state", "operating") if at is None else np.array(at, float, ndmin=1))


class Running:
    """`x` is the truth of the measured states. `extra` is an unmeasured load, in the inputs' units: set it freely."""

    def __init__(self, plant: TruePlant, seed: int, at: Array, breakdown: Breakdown | None = None) -> None:
        self._breakdown = breakdown
        self.plant, self._random, self._k = plant, np.random.default_rng([seed, 2]), 0
        self._phases = [self._random.uniform(0, math.tau, len(load.waves)).tolist() for load in plant.loads]
        self.loads = self._loads()
        self._state, self.u = self._rest(at)
        self.x = self._truth(self._state)
        self.extra: Array | float = 0.0
        self._wander = 0.0
        self._on_the_way = deque([(self.u, self.u, 0.0)] * plant.dead_time)
        self._noise = np.array(plant.noise)
        self._resolution = self._noise if plant.resolution is None else plant.resolution

    def _loads(self) -> list[float]:
        return [load.at(self._k, phases) for load, phases in zip(self.plant.loads, self._phases, strict=True)]

    def _truth(self, state: Sequence[float]) -> Array:
        return np.array([self.plant.sensed(value) for value in state[: len(self.plant.table["state"])]])

    def _rest(self, at: Array) -> tuple[list[float], Array]:
        """The state and the input that come nearest to holding the plant at `at`."""
        plant, size = self.plant, len(self.plant.near_rest)

        def unrest(point: Array) -> Array:
            rates = np.array(plant.rates(point[:size].tolist(), point[size:].tolist(), self.loads))
            return np.append(plant.period * rates, self._truth(point.tolist())[: len(at)] - at)

        guess = np.append(plant.near_rest, plant.column("input", "operating"))
        point = least_squares(unrest, guess, x_scale="jac", gtol=1e-14).x
        return point[:size].tolist(), np.clip(point[size:], plant.column("input", "min"), plant.column("input", "max"))

    def measure(self) -> Array:
        """The states, and then the loads."""
        noisy = np.concatenate([self.x, self.loads]) + self._noise * self._random.standard_normal(len(self._noise))
        reading: Array = np.rint(noisy / self._resolution) * self._resolution
        return reading if self._breakdown is None else self._breakdown.reading(self._k, reading)

    def step(self, u: Array, against: Polytope | None = None, far_sighted: bool = False) -> None:
        """It takes a `LinearPlant`'s arguments, but a true plant's disturbance aims at nothing."""
        self.advance(u, u, 0.0)

    def advance(self, before: Array, after: Array, delay: float) -> None:
        """One period, in which the input changes from `before` to `after` at the share `delay`."""
        self.u = after
        if self._breakdown is not None:
            before, after = self._breakdown.effect(self._k, before), self._breakdown.effect(self._k, after)
        self._on_the_way.append((before, after, delay))
        before, after, delay = self._on_the_way.popleft()
        for u, share in (before, delay), (after, 1 - delay):
            if share > 0:
                self._integrate((u + self.extra + self._wander).tolist(), share * self.plant.period)
        if self.plant.wander:
            kept = math.exp(-1 / _WANDER_SAMPLES)
            self._wander = kept * self._wander + self._random.normal(0, self.plant.wander * math.sqrt(1 - kept**2))
        self._k += 1
        self.x, self.loads = self._truth(self._state), self._loads()

    def _integrate(self, u: list[float], seconds: float) -> None:
        rates, loads, dt = self.plant.rates, self.loads, seconds / self.plant.slices

        def ahead(slopes: Sequence[float], time: float) -> list[float]:
            return [value + time * slope for value, slope in zip(self._state, slopes, strict=True)]

        for _ in range(self.plant.slices):
            first = rates(self._state, u, loads)
            second = rates(ahead(first, dt / 2), u, loads)
            third = rates(ahead(second, dt / 2), u, loads)
            fourth = rates(ahead(third, dt), u, loads)
            slopes = zip(first, second, third, fourth, strict=True)
            self._state = ahead([a + 2 * b + 2 * c + d for a, b, c, d in slopes], dt / 6)


def plant_table(
    name: str, period: float, states: list[dict[str, Any]], inputs: list[dict[str, Any]], *loads: dict[str, Any]
) -> dict[str, Any]:
    table = {"name": name, "sample_time": period, "time_column": "t", "state": states, "input": inputs}
    return table | ({"load": list(loads)} if loads else {}) | {"design": {"policy": "filter"}}


def channel(name: str, unit: str, low: float, operating: float | None, high: float, **keys: Any) -> dict[str, Any]:
    """A load has no operating value."""
    limits = {"name": name, "unit": unit, "min": low, "max": high}
    return limits | ({} if operating is None else {"operating": operating}) | keys

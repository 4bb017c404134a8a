"""Where hostile commands take a model. A fit's error counts there, and not only where the logs have been."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from plantguard_runtime.core.design import Array, Layout

from ...spec.plant import Plant

# Enough runs to try each pace of switching at each strength, and long enough for a slow plant to reach a limit.
_PACES, _STRENGTHS, _RUNS, _SAMPLES = (1.0, 0.5, 0.25, 0.1, 0.04, 0.01), (1.0, 1.0, 1.0, 0.5, 0.2), 30, 160
_LOAD_PACE = 0.01  # of the samples: a load may jump across its range, but no attacker switches it
_START = 0.9  # of the way to the limits, so that a run lasts for some samples


class Runs(NamedTuple):
    """Indexed by sample, then by run. Each run starts at rest."""

    z: Array
    inside: NDArray[np.bool_]  # it has kept the limits so far


def _switching(random: np.random.Generator, pace: Array | float, channels: int) -> NDArray[np.bool_]:
    flips = np.cumsum(random.random((_SAMPLES, _RUNS, channels)) < pace, axis=0)
    return np.asarray((flips + random.integers(2, size=(_RUNS, channels))) % 2 == 1)


def _commands(plant: Plant, random: np.random.Generator) -> tuple[Array, Array]:
    """The inputs switch between their limits at many paces, and the loads between theirs."""
    inputs, (H, h) = plant.inputs, plant.input_cuts
    pace, strength = np.resize(_PACES, _RUNS)[:, None], np.resize(_STRENGTHS, _RUNS)[:, None]
    high = _switching(random, pace, len(inputs))
    commands = strength * np.where(high, inputs.scaled(inputs.upper), inputs.scaled(inputs.lower))
    commands /= ((commands * inputs.scale) @ H.T / (h - H @ inputs.operating)).max(axis=2, initial=1.0)[..., None]
    return commands, np.where(_switching(random, _LOAD_PACE, len(plant.loads)), 1.0, -1.0)


def _within_limits(plant: Plant, x: Array) -> NDArray[np.bool_]:
    states = plant.states
    return np.asarray(((states.scaled(states.lower) <= x) & (x <= states.scaled(states.upper))).all(axis=-1))


def hostile_points(plant: Plant, rows: Array, layout: Layout, noise: Array | None = None) -> Array:
    """The values of z within the limits, from rest at the operating point. `noise` holds residuals to draw from."""
    random, step = np.random.default_rng(0), layout.transition(rows)[:, :-1]
    memory, seen = np.zeros((_RUNS, layout.size)), [np.zeros((1, layout.width - 1))]
    for u, load in zip(*_commands(plant, random), strict=True):
        memory[:, layout.load] = load
        z = np.hstack([memory, u])
        memory = z @ step.T
        if noise is not None:
            memory[:, layout.reading] += noise[random.integers(len(noise), size=_RUNS)]
        inside = _within_limits(plant, memory[:, layout.reading])
        seen.append(z[inside])
        memory[~inside] = 0.0
    return np.pad(np.vstack(seen), ((0, 0), (0, 1)), constant_values=1.0)


def _rests(plant: Plant, rows: Array, layout: Layout, random: np.random.Generator) -> Array:
    """The z of an equilibrium near the limits, for each run."""
    channels, steady = (plant.states, plant.inputs, plant.loads), layout.steady(rows)
    lower = np.concatenate([each.scaled(each.lower) for each in channels])
    upper = np.concatenate([each.scaled(each.upper) for each in channels])
    nearest, free = -np.linalg.pinv(steady[:, :-1]) @ steady[:, -1], null_space(steady[:, :-1])
    ways = random.normal(size=(_RUNS, free.shape[1])) @ free.T
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths = np.nanmin(np.abs((np.where(ways > 0, upper, lower) - nearest) / ways), axis=1, keepdims=True)
    x, u, load = np.split(nearest + _START * lengths * ways, [layout.states, layout.states + layout.inputs], axis=1)
    return layout.point(layout.at_rest(x, u, load), u)


def hostile_runs(plant: Plant, rows: Array, layout: Layout) -> Runs:
    """Unbroken runs, as an observer needs them, from all over the limits."""
    random, step = np.random.default_rng(0), layout.transition(rows)
    z, inside = np.zeros((_SAMPLES, _RUNS, layout.width)), np.ones((_SAMPLES, _RUNS), bool)
    commands, loads = _commands(plant, random)
    z[0] = _rests(plant, rows, layout, random)
    jumped = np.logical_or.accumulate(loads != loads[0], axis=0)
    loads = np.where(jumped, loads, z[0][:, layout.load])
    for k in range(1, _SAMPLES):
        z[k] = layout.point(z[k - 1] @ step.T, commands[k])
        z[k][:, layout.load] = loads[k]
        inside[k] = inside[k - 1] & _within_limits(plant, z[k][:, layout.reading])
        z[k][~inside[k]] = 0.0
    return Runs(z, inside)

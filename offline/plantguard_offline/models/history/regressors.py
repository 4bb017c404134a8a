"""Steps whose z holds a memory, `z = [x(k); x(k-1); ...; u(k-1); ...; u(k); 1]`, and models run on their own."""

import dataclasses

import numpy as np

from plantguard_runtime.core.design import Array, History

from ...spec.plant import Plant
from ..steps import Indices, Steps

# Enough runs to try each pace of switching at each strength, and long enough for a slow plant to reach a limit.
_PACES, _STRENGTHS, _RUNS, _SAMPLES = (1.0, 0.5, 0.25, 0.1, 0.04, 0.01), (1.0, 1.0, 1.0, 0.5, 0.2), 30, 160


def ancestors(steps: Steps, depth: int) -> Indices:
    """Row j holds, for each step, the one j periods before it, or -1."""
    chain, previous = [np.arange(len(steps))], np.append(steps.previous, -1)
    while len(chain) < depth:
        chain.append(previous[chain[-1]])
    return np.array(chain)


def with_history(steps: Steps, history: History, most: int | None = None) -> Steps:
    """The steps that have so much past, or `most` of them, evenly spread."""
    n, chain = steps.successors.shape[1], ancestors(steps, max(history))
    keep = chain[-1] >= 0
    if most is not None and keep.sum() > most:
        keep &= np.cumsum(keep) % -(-keep.sum() // most) == 0
    chain, kept = chain[:, keep], steps.subset(keep)
    readings, successors = [steps.z[back, :n] for back in chain[: history.readings]], kept.successors
    if steps.swings is not None:
        for age, back in enumerate(chain[1:], 1):
            successors = successors + steps.swings[back, age]
            for lag in range(min(age, history.readings)):
                readings[lag] += steps.swings[back, age - 1 - lag]
    inputs = [steps.z[back, n:-1] for back in chain[1 : history.inputs]]
    return dataclasses.replace(
        kept, z=np.hstack([*readings, *inputs, kept.z[:, n:]]), successors=successors, swings=None
    )


def input_columns(history: History, n: int, m: int) -> Indices:
    """Row j holds the columns of z for the input j periods ago."""
    return np.roll(n * history.readings + np.arange(history.inputs * m).reshape(-1, m), 1, axis=0)


def columns(part: History, whole: History, n: int, m: int, ago: int = 0) -> Indices:
    """Where the z of a shorter history, as it was `ago` periods before, lies in that of a longer."""
    inputs = np.roll(input_columns(whole, n, m)[ago : ago + part.inputs], -1, axis=0)
    return np.concatenate([n * ago + np.arange(n * part.readings), inputs.ravel(), [whole.size(n, m) + m]])


def padded(rows: Array, part: History, whole: History, m: int) -> Array:
    """The same model, written for a longer history."""
    n = len(rows)
    wide = np.zeros((n, whole.size(n, m) + m + 1))
    wide[:, columns(part, whole, n, m)] = rows
    return wide


def hostile_points(plant: Plant, rows: Array, history: History, noise: Array | None = None) -> Array:
    """The values of z that hostile commands lead to within the limits, if the operating point is at rest.

    The inputs switch between their limits at many paces. `noise` holds residuals to draw from.
    """
    states, inputs, random = plant.states, plant.inputs, np.random.default_rng(0)
    n, m = len(states), len(inputs)
    step = history.transition(rows, m)[:, :-1]
    lower, upper = states.scaled(states.lower), states.scaled(states.upper)
    pace, strength = np.resize(_PACES, _RUNS)[:, None], np.resize(_STRENGTHS, _RUNS)[:, None]
    high = (np.cumsum(random.random((_SAMPLES, _RUNS, m)) < pace, axis=0) + random.integers(2, size=(_RUNS, m))) % 2
    commands = strength * np.where(high, inputs.scaled(inputs.upper), inputs.scaled(inputs.lower))
    H, h = plant.input_cuts
    commands /= ((commands * inputs.scale) @ H.T / (h - H @ inputs.operating)).max(axis=2, initial=1.0)[..., None]
    memory, seen = np.zeros((_RUNS, len(step))), [np.zeros((1, step.shape[1]))]
    for u in commands:
        z = np.hstack([memory, u])
        memory = z @ step.T
        if noise is not None:
            memory[:, :n] += noise[random.integers(len(noise), size=_RUNS)]
        inside = ((lower <= memory[:, :n]) & (memory[:, :n] <= upper)).all(axis=1)
        seen.append(z[inside])
        memory[~inside] = 0.0
    return np.pad(np.vstack(seen), ((0, 0), (0, 1)), constant_values=1.0)

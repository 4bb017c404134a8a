"""A surface under hostile commands, kept in a box as a guard would roughly keep it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array, Channels

from .curved_plant import Box, CurvedPlant
from .fit.surface import Sample, Surface

_PACES, _STRENGTHS = (1.0, 0.5, 0.25, 0.1, 0.04, 0.01, 0.0), (1.0, 1.0, 1.0, 0.4)
_RUNS, _SAMPLES = len(_PACES) * len(_STRENGTHS), 80
_LOAD_PACE = 0.01  # of the samples: a load may jump across its range, but no attacker switches it
_ASTRAY = 0.5  # of the box's width: a run that gets this far out of it begins again


class Runs(NamedTuple):
    """By sample and run, in the units of the plant's curves. Each run begins at rest."""

    z: Array  # in the surface's layout
    successors: Array
    inside: NDArray[np.bool_]  # the reading is in the box
    sample: Sample  # the same steps in one row, as the plant file scales them


def _switching(random: np.random.Generator, pace: Array | float, channels: int) -> NDArray[np.bool_]:
    flips = np.cumsum(random.random((_SAMPLES, _RUNS, channels)) < pace, axis=0)
    return np.asarray((flips + random.integers(2, size=(_RUNS, channels))) % 2 == 1)


def _converted(source: Surface, target: Surface, z: Array) -> Array:
    return z if source is target else target.bent(source.unbent(z))


def _slewed(inputs: Channels, last: Array, wanted: Array, moves: Array) -> Array:
    before = inputs.unscaled(last)
    return inputs.scaled(np.clip(inputs.unscaled(wanted), before - moves, before + moves))


def hostile_runs(curved: CurvedPlant, truth: Surface, readings: Box, inputs: Box) -> Runs:
    """`truth` is the plant's surface or a rival of it. The boxes are scaled, and the first has the loads too."""
    layout, n, random = truth.frame.layout, curved.layout.states, np.random.default_rng(0)
    places = np.transpose([random.permutation(np.linspace(0, 1, _RUNS)) for _ in readings.lower])
    middle = np.tile((inputs.lower + inputs.upper) / 2, (_RUNS, 1))
    rest = curved.resting(readings.lower + places * (readings.upper - readings.lower), middle)

    def own(reading: Array, u: Array) -> Array:
        z = layout.point(layout.at_rest(reading[:n], u, reading[n:]), u)
        return _converted(curved.surface, truth, z[None]).ravel()

    ends = own(readings.lower, inputs.lower), own(readings.upper, inputs.upper)
    (low, high), (least, most), loads = (
        [end[at] for end in ends] for at in (layout.reading, layout.input, layout.load)
    )
    start = _converted(curved.surface, truth, rest)
    resting = start[:, layout.input] = np.clip(start[:, layout.input], least, most)
    pace, strength = np.resize(_PACES, _RUNS)[:, None], np.resize(_STRENGTHS, _RUNS)[:, None]
    commands = resting + strength * (np.where(_switching(random, pace, layout.inputs), most, least) - resting)
    jumps = _switching(random, _LOAD_PACE, layout.loads)
    jumped = np.logical_or.accumulate(jumps != jumps[0], axis=0)
    load = np.where(jumped, np.where(jumps, *loads), start[:, layout.load])

    shift, width = layout.transition(np.zeros((n, layout.width))).T, high - low
    z, successors = np.empty((_SAMPLES, _RUNS, layout.width)), np.empty((_SAMPLES, _RUNS, n))
    moves = np.array([actuator.slew or np.inf for actuator in curved.plant.actuators]) * curved.plant.sample_time
    z[0], z[1:, :, -1] = start, 1.0
    for k in range(_SAMPLES):
        x = successors[k] = np.clip(truth.predict(z[k]), low - 2 * width, high + 2 * width)
        if k + 1 < _SAMPLES:
            new, ahead = z[k + 1], x + curved.lag * (x - z[k, :, :n])
            new[:, layout.memory] = z[k] @ shift
            new[:, :n], new[:, layout.load] = x, load[k + 1]
            brake = (np.clip(ahead, low, high) - ahead) @ curved.gains
            new[:, layout.input] = np.where(brake > 0, most, np.where(brake < 0, least, commands[k + 1]))
            if np.isfinite(moves).any():
                new[:, layout.input] = _slewed(curved.plant.inputs, z[k][:, layout.input], new[:, layout.input], moves)
            astray = (np.abs(np.clip(x, low, high) - x) > _ASTRAY * width).any(axis=1)
            new[astray] = start[astray]

    sample = truth.sample_of(z.reshape(-1, layout.width), successors.reshape(-1, n))
    z, successors = (part.reshape(_SAMPLES, _RUNS, -1) for part in sample.seen(curved.surface.tables))
    return Runs(z, successors, readings.holds(z[..., truth.frame.readings]), sample)

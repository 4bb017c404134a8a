"""How much independent excitation the logs hold, and whether a controller made it."""

import numpy as np

from plantguard_runtime.core.design import Array, History

from ..history.lengths import STEPS_PER_PARAMETER, SURVEYED
from ..history.regressors import input_columns, reading_columns, with_history
from ..least_squares import Fit
from ..steps import Steps

ENOUGH_MOVES = 200  # counting stops here
_BUSY = 0.5  # of the samples: a controller moves its input on more than this
_FEEDBACK = 0.25  # rank correlation between a reading's surprise and the input's; open loops stay under 0.15
_SIGNIFICANT = 4.5  # standard errors of that correlation, since many pairs are tried
_CALM, _TRIMS = 0.8, 3  # set-points change on far fewer samples than the rest, and three trims find them
_SILENT = 1e-7  # half-ranges: a reading with less noise than this has none to answer
_OWN_PAST = 4  # samples: enough to predict a smooth test signal from itself


def large_moves(steps: Steps) -> list[int]:
    """For each input, how often it travels further than half its standard deviation, apart from the other inputs."""
    inputs, counts = np.pad(steps.inputs[steps.fresh], ((0, 0), (0, 1)), constant_values=1.0), []
    for j, u in enumerate(inputs.T[:-1]):
        own = Fit(np.delete(inputs, j, axis=1), u[:, None]).residuals[:, 0]
        counts.append(min(_travels(u), _travels(own)))
    return counts


def _travels(signal: Array) -> int:
    count, anchor, far = 0, signal[0], max(float(signal.std()) / 2, 1e-9)
    for value in signal[np.flatnonzero(np.diff(signal)) + 1].tolist():
        if abs(value - anchor) > far:
            count, anchor = count + 1, value
            if count == ENOUGH_MOVES:
                break
    return count


def _ranks(values: Array) -> Array:
    ranks = values.argsort(axis=0).argsort(axis=0)
    standard: Array = (ranks - ranks.mean(axis=0)) / ranks.std(axis=0)
    return standard


def _calm_surprises(past: Array, both: Array) -> Array:
    """What the past does not predict, on the samples that no change of the set-point has thrown the input off."""
    calm = np.ones(len(past), bool)
    for _ in range(_TRIMS):
        size = np.abs(both[:, 0] - past @ Fit(past[calm], both[calm, :1]).rows[0])
        calm = size <= np.quantile(size, _CALM)
    return Fit(past[calm], both[calm]).residuals


def feedback(steps: Steps) -> list[tuple[int, int]]:
    """Pairs of an input and the state whose noise it answers at once, as only a controller's input does."""
    long = with_history(steps, History(_OWN_PAST + 2, _OWN_PAST + 2), SURVEYED)
    if len(long) < STEPS_PER_PARAMETER * long.z.shape[1]:
        return []
    taps, readings, pairs = input_columns(long.layout), reading_columns(long.layout), dict[int, int]()
    busy = (long.z[:, taps[0]] != long.z[:, taps[1]]).mean(axis=0) > _BUSY
    for lag in 0, 1:  # a controller may act one sample late
        past = long.z[:, [*readings[lag + 1 :].ravel(), *taps[lag + 1 :].ravel(), -1]]
        for j in np.flatnonzero(busy).tolist():
            both = np.hstack([long.z[:, taps[0, j], None], long.z[:, readings[lag]]])
            surprises = _calm_surprises(past, both)
            ranks = _ranks(surprises)
            tie = np.abs(ranks[:, 0] @ ranks[:, 1:]) / len(ranks) * (surprises[:, 1:].std(axis=0) > _SILENT)
            if tie.max() > max(_FEEDBACK, _SIGNIFICANT * np.sqrt(steps.overlap / len(ranks))):
                pairs.setdefault(j, int(tie.argmax()))
    return sorted(pairs.items())

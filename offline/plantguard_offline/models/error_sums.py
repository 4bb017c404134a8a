"""Tests on the prediction errors over time, which find what is too small for any one step to show.

The errors are whitened by the fitted noise, and then averaged over ever longer times. Each threshold is set on steps
that the model was not fitted to.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.stats import norm

from plantguard_runtime.core.design import Array, ErrorSums

from ..spec.plant import Plant
from .hostile import hostile_runs
from .identify import ESTIMATE_MARGIN, Identified
from .innovation.prediction_error import Noise
from .least_squares import SMALLEST_BOUND
from .steps import filtered

_SPANS = (1, 4, 16, 64)  # samples; a change of any size is then found nearly as soon as by the best span for it
_DEVIATIONS = 5.5  # Gaussian noise passes so many on 4 samples in 100 million
_SLOWEST_POLE = 0.97  # of the whitening, which must forget its start before anything is tested
_FORGOTTEN = 0.05  # of that start
_FEWEST_HELD_OUT = 150  # steps: with fewer, the longest span is seen only twice
_TYPICAL = 0.9  # of the steps under hostile commands, which no honest controller outdoes
_RESTARTS = 100  # from which the effect of a start is measured
_WINDOWS = (32, 256)  # samples over which an audit compares the mean error with the logs'
MONTH = 30 * 86400.0


class Sums(NamedTuple):
    sums: ErrorSums
    false_alarms: float  # a month, if the errors are Gaussian and as large as on the held-out steps
    lasting_error: Array  # for each state, scaled: the largest prediction error that can last with no alarm


def _whitening(found: Identified, state: int) -> tuple[Array, Array]:
    """The numerator and the denominator of the filter. A least-squares fit's errors are taken as they are."""
    if not found.noise:
        return np.ones(1), np.ones(1)
    noise: Noise = found.noise[state]
    poles = np.roots(noise.C)
    poles = poles * np.minimum(1.0, _SLOWEST_POLE / np.maximum(np.abs(poles), 1e-9))
    # A sum is to find a lasting error, which D would take for a wandering load. So D goes, with its partner in C.
    kept = sorted(poles, key=abs)[: len(poles) - (len(noise.D) - 1)] if not poles.imag.any() else poles
    return found.observer, np.atleast_1d(np.real(np.poly(kept)))


def _bank(top: Array, bottom: Array) -> tuple[Array, Array, Array]:
    """`(step, gain, read)` for one state: the whitening in transposed direct form, and then the averages."""
    size, rates = max(len(top), len(bottom)), 1 / np.array(_SPANS[1:])
    top, bottom = (np.pad(part, (0, size - len(part))) for part in (top, bottom))
    # The first entry is the newest whitened error.
    whiten = np.eye(size, k=1)
    whiten[:-1, 0] -= bottom[1:]
    step = block_diag(whiten, np.diag(1 - rates))
    step[size:, :size] = np.outer(rates, whiten[0])
    return step, np.append(top, rates * top[0])[:, None], np.eye(len(step))[[0, *range(size, len(step))]]


def _averages(top: Array, bottom: Array, errors: Array) -> Array:
    """Along the first axis, from zero. The result has one more axis in front, for the spans."""
    white = lfilter(top, bottom, errors, axis=0)
    return np.array([lfilter([1 / span], [1.0, 1 / span - 1], white, axis=0) for span in _SPANS])


def _warmup(bottom: Array) -> int:
    pulse = np.abs(lfilter([1.0], bottom, np.eye(1, 1000)[0]))
    return int(np.flatnonzero(pulse > _FORGOTTEN * pulse.max())[-1])


def _spread_after_a_start(top: Array, bottom: Array, errors: Array, warmup: int) -> Array:
    length = min(warmup + _SPANS[-2], len(errors))
    starts = np.linspace(0, len(errors) - length, _RESTARTS).astype(int)
    tested = _averages(top, bottom, errors[np.arange(length)[:, None] + starts])[:, min(warmup, length - 1) :]
    return np.asarray(np.sqrt((tested**2).mean(axis=(1, 2))))


def error_sums(plant: Plant, found: Identified) -> Sums | None:
    """None where a bound is stated, since that promises no false alarm at all, or where too few steps are held out."""
    fitted = found.undelayed or found
    steps, early = fitted.steps, fitted.earlier
    if not all(found.estimated) or early is None or len(steps) - fitted.split < _FEWEST_HELD_OUT * steps.overlap:
        return None
    held = steps.in_runs >= fitted.split
    own, unseen = fitted.errors(fitted.model.centre)[steps.in_runs], fitted.errors(early.rows)[steps.in_runs]
    runs, mean = hostile_runs(plant, fitted.model.centre, fitted.layout), steps.z.mean(axis=0)
    unusual = filtered(fitted.observer, runs.z - mean)
    # These can last, and the logs do not show them.
    lasting = sum(size for cause, size in found.allowances.items() if cause != "reserve") + np.zeros(len(own.T))
    filters = [_whitening(found, state) for state in range(len(own.T))]
    warmup, limits, rate, drifts = max(_warmup(bottom) for _, bottom in filters), [], 0.0, []
    for state, (top, bottom) in enumerate(filters):
        tested = _averages(top, bottom, own[:, state])[:, warmup:], _averages(top, bottom, unseen[:, state])[:, held]
        spreads = [np.sqrt((part**2).mean(axis=1)) for part in tested]
        spread = np.max([*spreads, _spread_after_a_start(top, bottom, own[:, state], warmup)], axis=0) + SMALLEST_BOUND
        gain, worst = top.sum() / bottom.sum(), np.abs(np.hstack(tested)).max(axis=1)
        points = (_averages(top, bottom, unusual - unusual[0]) + gain * unusual[0])[:, runs.inside]
        doubt = [np.quantile(early.doubt(z + mean / fitted.observer.sum())[:, state], _TYPICAL) for z in points]
        limit = np.hypot(np.maximum(_DEVIATIONS * spread, ESTIMATE_MARGIN * worst), doubt) + gain * lasting[state]
        misfit = found.model.bound[state] / (unseen[held, state].std() + SMALLEST_BOUND)
        rate += float(2 * norm.sf(np.append(limit / spread, misfit)).sum())
        limits.append(limit)
        drifts.append(limit.min() / gain)
    step, entry, read = (block_diag(*parts) for parts in zip(*(_bank(*each) for each in filters), strict=True))
    sums = ErrorSums(step, entry, read, np.concatenate(limits), warmup)
    return Sums(sums, rate * MONTH / plant.sample_time, np.array(drifts))


def usual_errors(found: Identified) -> dict[str, object]:
    """What the logs themselves showed, for an audit to compare later logs with."""
    found = found.undelayed or found
    errors = found.errors(found.model.centre)[found.steps.in_runs]
    totals = np.cumsum(np.pad(errors, ((1, 0), (0, 0))), axis=0)
    means = {str(k): (np.abs(totals[k:] - totals[:-k]).max(axis=0) / k).tolist() for k in _WINDOWS if k <= len(errors)}
    return {"deviation": errors.std(axis=0).tolist(), "means": means}

"""Tests on the prediction errors over time, which find what is too small for any one step to show.

The errors are whitened by the fitted noise, and then averaged over ever longer times. Each threshold is set on steps
that the model was not fitted to.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.special import ndtr

from plantguard_runtime.core.design import Array, Design, ErrorSums

from ..spec.plant import Plant
from .identify import ESTIMATE_MARGIN, Identified
from .least_squares import SMALLEST_BOUND, Predictor
from .steps import filtered
from .unlogged.hostile import hostile_runs

_SPANS = (1, 4, 16, 64)  # samples; a change of any size is then found nearly as soon as by the best span for it
_DEVIATIONS = 5.5  # Gaussian noise passes so many on 4 samples in 100 million
_SLOWEST_POLE = 0.97  # of the whitening, which must forget its start before anything is tested
_FORGOTTEN, _LONGEST_WARMUP = 0.3, 256  # of a sum's own spread, and samples: after that, the threshold holds the rest
_FEWEST_HELD_OUT = 150  # steps: with fewer, the longest span is seen only twice
_TYPICAL = 0.9  # of the steps under hostile commands, which no honest controller outdoes
_RESTARTS = 100  # from which the effect of a start is measured
_WINDOWS = (32, 256)  # samples over which an audit compares the mean error with the logs'
MONTH = 30 * 86400.0


class Sums(NamedTuple):
    sums: ErrorSums
    false_alarms: float  # a month, if the errors are Gaussian and as large as on the held-out steps


def _whitening(found: Identified, state: int) -> tuple[Array, Array]:
    """The numerator and the denominator of the filter. A least-squares fit's errors are taken as they are."""
    if not found.noise:
        return np.ones(1), np.ones(1)
    C, D = map(_quickened, found.noise[state])
    return np.convolve(found.observer, D), C


def _quickened(polynomial: Array) -> Array:
    roots = np.roots(polynomial)
    return np.atleast_1d(np.real(np.poly(roots * np.minimum(1.0, _SLOWEST_POLE / np.maximum(np.abs(roots), 1e-9)))))


def _matrices(top: Array, bottom: Array) -> tuple[Array, Array, Array]:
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


class Bank(NamedTuple):
    """One state's sums. Each array has an entry for each span."""

    whitening: tuple[Array, Array]
    spread: Array  # of each sum
    worst: Array
    start: Array  # by span and sample: the spread that a start from zero adds

    def from_zero(self, errors: Array) -> Array:
        return _averages(*self.whitening, errors)

    def from_rest(self, errors: Array) -> Array:
        """As if the first errors had stood for ever."""
        top, bottom = self.whitening
        return np.asarray(self.from_zero(errors - errors[0]) + top.sum() / bottom.sum() * errors[0])


def bank_of(found: Identified, state: int, own: Array, unseen: Array, held: NDArray[np.bool_]) -> Bank:
    """`own` holds the model's errors in runs, and `unseen` those of a model that was not fitted to the `held` steps."""
    top, bottom = _whitening(found, state)
    running, length = _averages(top, bottom, own), min(_LONGEST_WARMUP, len(own) // 2)
    tested = running[:, length:], _averages(top, bottom, unseen)[:, held]
    spread = np.max([np.sqrt((part**2).mean(axis=1)) for part in tested], axis=0) + SMALLEST_BOUND
    # A start also empties the observer, which then meets the errors of a prediction from readings alone.
    windows = np.arange(length)[:, None] + np.linspace(length, len(own) - length, _RESTARTS).astype(int)
    afresh = lfilter([1.0], found.observer, lfilter(found.observer, [1.0], own)[windows], axis=0)
    start = np.sqrt(((_averages(top, bottom, afresh) - running[:, windows]) ** 2).mean(axis=2))
    return Bank((top, bottom), spread, np.abs(np.hstack(tested)).max(axis=1), start)


def _doubts(plant: Plant, found: Identified, early: Predictor, banks: list[Bank]) -> list[Array]:
    """How far the fit's own error can take each sum, when a controller goes where the logs have not been."""
    runs, mean = hostile_runs(plant, found.model.centre, found.layout), found.steps.z.mean(axis=0)
    unusual, doubts = filtered(found.observer, runs.z - mean), []
    for state, bank in enumerate(banks):
        summed = bank.from_rest(unusual)[:, runs.inside]
        sizes = [early.doubt(z + mean / found.observer.sum())[:, state] for z in summed]
        doubts.append(np.quantile(sizes, _TYPICAL, axis=1))
    return doubts


def error_sums(plant: Plant, found: Identified) -> Sums | None:
    """None where a bound is stated, since that promises no false alarm at all, or where too few steps are held out."""
    fitted = found.undelayed or found
    steps, early, n = fitted.steps, fitted.earlier, len(plant.states)
    if not all(found.estimated) or early is None or len(steps) - fitted.split < _FEWEST_HELD_OUT * steps.overlap:
        return None
    held = steps.in_runs >= fitted.split
    own, unseen = (fitted.errors(rows)[steps.in_runs] for rows in (fitted.model.centre, early.rows))
    banks = [bank_of(fitted, state, own[:, state], unseen[:, state], held) for state in range(n)]
    return sums_of(plant, found, banks, unseen[held].std(axis=0), _doubts(plant, fitted, early, banks))


def sums_of(
    plant: Plant, found: Identified, banks: list[Bank], noise: Array, doubts: ArrayLike, bends: Array | float = 0.0
) -> Sums:
    """`noise` is the deviation of one step's errors. `doubts` and `bends` are by state and span."""
    felt = np.any([bank.start > _FORGOTTEN * bank.spread[:, None] for bank in banks], axis=(0, 1))
    warmup = int(np.flatnonzero(felt).max(initial=0))
    spreads = np.array([np.hypot(bank.spread, bank.start[:, warmup]) for bank in banks])
    gains = np.array([[top.sum() / bottom.sum()] for top, bottom in (bank.whitening for bank in banks)])
    # These errors can last, and the logs do not show them. A load within the reserve is meant to be noticed.
    lasting = sum((size for cause, size in found.allowances.items() if cause != "reserve"), np.zeros(len(banks)))
    limits = np.maximum(_DEVIATIONS * spreads, ESTIMATE_MARGIN * np.array([bank.worst for bank in banks]))
    limits = np.hypot(limits, doubts) + bends + gains * lasting[:, None]
    misfits = found.model.bound / (noise + SMALLEST_BOUND)
    rate = 2 * float(ndtr(-np.append(limits / spreads, misfits)).sum())
    step, entry, read = (block_diag(*parts) for parts in zip(*(_matrices(*b.whitening) for b in banks), strict=True))
    return Sums(ErrorSums(step, entry, read, limits.ravel(), warmup), rate * MONTH / plant.sample_time)


def lasting_error(design: Design) -> Array:
    """For each state, scaled: the largest prediction error that can last with no alarm."""
    if (sums := design.sums) is None:
        return design.model.bound
    settled = np.abs(sums.read @ np.linalg.solve(np.eye(len(sums.step)) - sums.step, sums.gain))
    return np.asarray(1 / np.maximum((settled / sums.limits[:, None]).max(axis=0), 1 / design.model.bound))


def usual_errors(found: Identified) -> dict[str, object]:
    """What the logs themselves showed, for an audit to compare later logs with."""
    found = found.undelayed or found
    errors = found.errors(found.model.centre)[found.steps.in_runs]
    totals = np.cumsum(np.pad(errors, ((1, 0), (0, 0))), axis=0)
    means = {str(k): (np.abs(totals[k:] - totals[:-k]).max(axis=0) / k).tolist() for k in _WINDOWS if k <= len(errors)}
    return {"deviation": errors.std(axis=0).tolist(), "means": means}

"""Fit one state's equation by its prediction error.

For a given noise filter the rest is linear least squares, so the optimiser searches over the filter alone (variable
projection). The filter is given by its reflection coefficients, which keeps it stable.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrt
from scipy.optimize import least_squares
from scipy.signal import lfilter

from plantguard_runtime.core.design import Array

from ..least_squares import SMALLEST_BOUND

_EDGE = 0.99999  # the largest reflection coefficient: a pole this slow outlasts any log
_FLAT = 1e-9  # of the largest singular value: below it, a direction holds only rounding
_EVALUATIONS = 25  # a fit that has not settled by then is on a ridge, where every point is as good
_NUDGE = 1e-5  # of an angle, for a slope
_PANEL = 8  # columns that LAPACK reflects at once: on long rows that is twice as quick as its usual QR
_BLOCKS = 30  # stretches whose errors are taken as independent of each other


class Noise(NamedTuple):
    """An equation's error is `C(q) / D(q)` times white noise. Both start with 1."""

    C: Array
    D: Array


class Equation(NamedTuple):
    row: Array
    noise: Noise
    deviation: float  # of the white noise
    uncertainty: Array  # the standard error of `row @ z` is the length of `z @ uncertainty`


def _polynomial(angles: Array) -> Array:
    polynomial = np.ones(1)
    for reflection in _EDGE * np.tanh(angles):
        polynomial = np.append(polynomial, 0.0)
        polynomial = polynomial + reflection * polynomial[::-1]
    return polynomial


def _angles(polynomial: Array) -> Array:
    reflections = []
    while len(polynomial) > 1:
        reflections.append(last := np.clip(polynomial[-1], -0.9995, 0.9995))
        polynomial = ((polynomial - last * polynomial[::-1]) / (1 - last**2))[:-1]
    return np.arctanh(reflections[::-1])


def _slopes(angles: Array) -> Array:
    """Of each coefficient after the first, by each angle."""
    nudged = [_polynomial(angles + nudge)[1:] for nudge in _NUDGE * np.eye(len(angles))]
    return np.asarray((np.reshape(nudged, (len(angles), len(angles))) - _polynomial(angles)[1:]) / _NUDGE)


def _delayed(signal: Array, lags: range) -> Array:
    copies = np.zeros((len(lags), *signal.shape))
    for copy, lag in zip(copies, lags, strict=True):
        copy[..., lag:] = signal[..., : signal.shape[-1] - lag]
    return copies


def _starts(C: Array, length: int) -> tuple[Array, Array]:
    """The QR factors of the ways in which the filter's state at the start of a piece can show in its errors."""
    return np.linalg.qr(_delayed(lfilter([1.0], C, np.eye(1, length)[0]), range(len(C) - 1)).T)


def _cost_of_starts(C: Array, length: int) -> float:
    """The exact likelihood's factor on the errors. With none, a pole on the unit circle would fit trends for free."""
    return float(np.exp(np.log(np.abs(np.diag(_starts(C, length)[1]))).sum() / length))


def _less_start(signals: Array, noise: Noise) -> Array:
    """Flattened, and less whatever the filter's unknown state at the start of each piece could explain."""
    basis = _starts(noise.C, signals.shape[-1])[0]
    flat = signals.reshape(-1, signals.shape[-1])
    return np.asarray((flat - flat @ basis @ basis.T).reshape(len(signals), math.prod(signals.shape[1:])))


def whitened(signals: Array, noise: Noise) -> Array:
    """`signals` is indexed by signal, piece and step. The result has a row for each signal."""
    return _less_start(lfilter(noise.D, noise.C, signals), noise)


def triangle(rows: Array) -> Array:
    """A square that gives the same least squares as the long rows."""
    return np.asarray(np.triu(dgeqrt(min(_PANEL, *rows.shape), rows.T)[0][: len(rows)]))


def _inverse(square: Array) -> Array:
    """A direction that the data do not fix gets a very large entry."""
    _, values, axes = np.linalg.svd(square, full_matrices=False)
    return np.asarray(axes.T / np.maximum(values, _FLAT * values[0] + 1e-300))


class _Solved:
    """The best row for one noise filter. The last of the signals is the target."""

    def __init__(self, signals: Array, noise: Noise) -> None:
        self._signals, self.noise = signals, noise
        white = whitened(signals, noise)
        self.z, square = white[:-1], triangle(white)
        self._square = square[:-1, :-1]
        self.row = np.asarray(np.linalg.lstsq(self._square, square[:-1, -1], rcond=_FLAT)[0], float)
        self.errors = white[-1] - self.row @ self.z

    def slopes(self) -> Array:
        """Of the errors, by each coefficient of C and then of D, with the row held."""
        C, D = self.noise
        raw = self._signals[-1] - np.tensordot(self.row, self._signals[:-1], 1)
        by_C, by_D = lfilter([1.0], C, [-self.errors.reshape(raw.shape), raw])
        return _less_start(np.vstack([_delayed(by_C, range(1, len(C))), _delayed(by_D, range(1, len(D)))]), self.noise)

    def slopes_with_row_free(self) -> Array:
        slopes, basis = self.slopes(), _inverse(self._square).T @ self.z
        return np.asarray(slopes - slopes @ basis.T @ basis)


def best_noise(signals: Array, start: Noise) -> tuple[Noise, float]:
    """The filter with the least prediction error near `start`, and that error's mean square."""
    order, last = len(start.C) - 1, dict[bytes, _Solved]()

    def solved(angles: Array) -> _Solved:
        if angles.tobytes() not in last:
            last.clear()
            last[angles.tobytes()] = _Solved(signals, Noise(_polynomial(angles[:order]), _polynomial(angles[order:])))
        return last[angles.tobytes()]

    def factor(angles: Array) -> float:
        return _cost_of_starts(_polynomial(angles[:order]), signals.shape[-1]) / size

    def jacobian(angles: Array) -> Array:
        slopes, own = solved(angles).slopes_with_row_free(), factor(angles)
        rises = [(factor(angles + nudge) - own) / _NUDGE for nudge in _NUDGE * np.eye(order, len(angles))]
        by_C = own * _slopes(angles[:order]) @ slopes[:order] + np.outer(rises, solved(angles).errors)
        return np.vstack([by_C, own * _slopes(angles[order:]) @ slopes[order:]]).T

    first = np.append(_angles(start.C), _angles(start.D))
    errors = solved(first).errors
    size = float(np.linalg.norm(errors))
    if np.abs(errors).max() < SMALLEST_BOUND:
        return start, SMALLEST_BOUND**2
    # A gain of a tenth of one step's share of the error is far below what chance gives.
    best = least_squares(
        lambda angles: solved(angles).errors * factor(angles),
        first,
        jacobian,
        ftol=0.1 / len(errors),
        max_nfev=_EVALUATIONS,
    )
    return Noise(_polynomial(best.x[:order]), _polynomial(best.x[order:])), 2 * best.cost * size**2 / len(errors)


def equation(signals: Array, noise: Noise) -> Equation:
    """The uncertainty allows for that of the noise filter, and for errors that are not quite white."""
    solved = _Solved(signals, noise)
    slopes, count = np.vstack([solved.z, solved.slopes()]), len(solved.errors)
    inverse = _inverse(triangle(slopes / (sizes := np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300))) / sizes
    deviation = max(float(np.linalg.norm(solved.errors)) / np.sqrt(max(count - len(slopes), 1)), SMALLEST_BOUND)
    pulls = np.add.reduceat(inverse.T @ slopes * solved.errors, np.arange(_BLOCKS) * count // _BLOCKS, axis=1)
    variances, axes = np.linalg.eigh(pulls @ pulls.T)
    uncertainty = inverse @ axes * np.sqrt(np.maximum(variances, deviation**2))
    return Equation(solved.row, noise, deviation, uncertainty[: len(solved.row)])

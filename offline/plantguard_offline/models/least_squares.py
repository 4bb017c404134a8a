"""A least-squares fit, and how far its predictions can be trusted."""

from typing import Protocol

import numpy as np

from plantguard_runtime.core.design import Array

SMALLEST_BOUND = 1e-8  # noise-free logs still have rounding
_FLAT = 1e-10  # of the largest singular value: below it, a direction holds only rounding
STANDARD_ERRORS = 3.0  # standard errors that a prediction is allowed
_REWEIGHTINGS = 12  # enough for a wild row to lose its pull, even where it is also a regressor
_WILD = 8.0  # median residuals; Gaussian noise passes it once in ten million steps


def triangle_of(z: Array, y: Array) -> Array:
    """A few rows that give the same least squares as all of `[z y]`, for any choice of columns."""
    return np.asarray(np.linalg.qr(np.hstack([z, y]), mode="r"))


class Predictor(Protocol):
    """What validation needs of a fit of any kind."""

    rows: Array

    def doubt(self, z: Array) -> Array: ...


class Fit:
    """`y = z @ rows.T + residuals`. `overlap` is the number of steps that share each period of the logs."""

    def __init__(self, z: Array, y: Array, overlap: float = 1.0, offset: bool = True) -> None:
        self._used = used = z.shape[1] - (not offset)
        triangle = triangle_of(z[:, :used], y)
        left, values, axes = np.linalg.svd(triangle[:, :used], full_matrices=False)
        floor = _FLAT * values[0] + 1e-300
        self._whiten = axes.T / np.maximum(values, floor)
        self.rows: Array = np.zeros((y.shape[1], z.shape[1]))
        self.rows[:, :used] = (self._whiten * (values > floor) @ left.T @ triangle[:, used:]).T
        self.residuals: Array = y - z @ self.rows.T
        self.deviation: Array = np.sqrt((self.residuals**2).sum(axis=0) / max(len(z) - used, 1))
        self.worst: Array = np.maximum(np.abs(self.residuals).max(axis=0), SMALLEST_BOUND)
        self._overlap = overlap

    def leverage(self, z: Array) -> Array:
        """The variance of each prediction, over that of the noise. Well below 1 where the logs have been."""
        leverage: Array = self._overlap * ((z[:, : self._used] @ self._whiten) ** 2).sum(axis=1)
        return leverage

    def doubt(self, z: Array) -> Array:
        """How wrong each prediction may be, for each column of y, because the logs are finite."""
        return STANDARD_ERRORS * np.outer(np.sqrt(self.leverage(z)), self.deviation)


def robust_residuals(z: Array, y: Array) -> Array:
    """The residuals of a fit that wild rows cannot bend, in medians of their own column."""
    columns = []
    # A wild reading is also a wild regressor, which would hold a first fit to itself.
    distance = np.sqrt(Fit(z, y).leverage(z))
    start = 1 / np.maximum(distance / np.median(distance), 1.0) ** 2
    for target in y.T:
        weights = start
        for _ in range(_REWEIGHTINGS):
            size = np.abs(target - z @ np.linalg.lstsq(z * weights[:, None], target * weights)[0])
            size /= np.median(size) + SMALLEST_BOUND
            weights, before = 1 / np.maximum(size / _WILD, 1.0), weights
            if np.abs(weights - before).max() < 0.01:
                break
        columns.append(size)
    return np.column_stack(columns)

"""A change of units at the guard's edge: the model is linear in a channel's *effect*, and users see its value."""

from bisect import bisect_right

import numpy as np

from ...errors import InputError
from .arrays import Array

MOST_KNOTS = 1000  # the C searches them in every sample


class Line:
    """The broken line through points that rise. Its end pieces go on straight. c/common.c's `along` is its twin."""

    def __init__(self, x: Array, y: Array) -> None:
        self._x, self._y, self._runs, self._rises = x, y, np.diff(x), np.diff(y)
        self._corners: list[float] = x[1:-1].tolist()
        self._pieces: list[list[float]] = np.column_stack([x[:-1], y[:-1], self._runs, self._rises]).tolist()

    def at(self, x: float) -> float:
        start, height, run, rise = self._pieces[bisect_right(self._corners, x)]
        return (x - start) * rise / run + height

    def over(self, x: Array) -> Array:
        """`at`, for each entry, with the same rounding."""
        piece = np.searchsorted(self._x[1:-1], x, side="right")
        with np.errstate(over="ignore"):
            return np.asarray((x - self._x[piece]) * self._rises[piece] / self._runs[piece] + self._y[piece])

    def slopes(self, lower: float, upper: float) -> Array:
        """Of the pieces between two values of x."""
        first = np.searchsorted(self._x[1:-1], lower, side="right")
        last = max(np.searchsorted(self._x[1:-1], upper, side="left"), first)
        return np.asarray((self._rises / self._runs)[first : last + 1])


class Curve:
    """Rows of `[value, effect]`, in which both rise."""

    def __init__(self, rows: Array) -> None:
        if not 2 <= len(rows) <= MOST_KNOTS:
            raise InputError(f"A curve has {len(rows)} points, and must have from 2 to {MOST_KNOTS}.")
        if not (np.diff(rows, axis=0) > 0).all():
            raise InputError("A curve must be strictly monotone.")
        self.rows, self.effect, self.value = rows, Line(*rows.T), Line(*rows.T[::-1])

    @classmethod
    def pinned(cls, rows: Array, lower: float, upper: float) -> "Curve":
        """The same shape, with effects that equal the values at `lower` and `upper`. Those given may fall."""
        values, effects = np.asarray(rows, np.float64).T
        least, most = Line(values, effects).over(np.array([lower, upper]))
        return cls(np.column_stack([values, lower + (effects - least) / (most - least) * (upper - lower)]))

"""A channel's curve, as it is learned: a table whose slope is the exponential of a polynomial, so it always rises."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from plantguard_runtime.core.design import Array

from ..models.steps import Indices

DEGREE = 10  # enough for the knee of a titration curve
_PIECES = 62  # a cone's volume is then straight across each piece, to a thousandth of its height


class Span(NamedTuple):
    """The part of a channel's scaled range over which a shape is fitted."""

    low: float
    high: float

    def polynomials(self, values: Array, degree: int = DEGREE) -> Array:
        """Chebyshev's, from degree zero up, along a new last axis. They stand still beyond the span."""
        position = np.minimum(np.maximum((2 * values - self.low - self.high) / (self.high - self.low), -1.0), 1.0)
        return np.cos(np.arccos(position)[..., None] * np.arange(degree + 1))


class Places(NamedTuple):
    """Where some values lie in a table. Its end pieces go on for ever."""

    piece: Indices
    share: Array

    def of(self, table: Array) -> Array:
        start, share = table[self.piece], self.share if table.ndim == 1 else self.share[:, None]
        return np.asarray(start + share * (table[self.piece + 1] - start))


def places(grid: Array, values: Array) -> Places:
    piece = grid[1:-1].searchsorted(values)
    return Places(piece, (values - grid[piece]) / (grid[piece + 1] - grid[piece]))


class Table(NamedTuple):
    """A curve, in the scaled units that the channel has with it. `by` holds derivatives by the weights."""

    values: Array
    effects: Array
    effects_by: Array
    slopes: Array  # of each piece
    log_slopes_by: Array

    def forward(self, values: Array) -> Array:
        return places(self.values, values).of(self.effects)

    def backward(self, effects: Array) -> Array:
        return places(self.effects, effects).of(self.values)

    def slope_at(self, values: Array) -> Array:
        return np.asarray(self.slopes[places(self.values, values).piece])


class Bend:
    """With no weights, it is the straight line that stands for a curve that is given, or of no use."""

    def __init__(self, span: Span, limits: tuple[float, float], learned: bool) -> None:
        self.span, self.weights = span, DEGREE if learned else 0
        inner = np.linspace(*span, _PIECES + 1 if learned else 2)
        gap = (span.high - span.low) / _PIECES / 100
        below, above = [limits[0]] * (limits[0] < span.low - gap), [limits[1]] * (limits[1] > span.high + gap)
        self.grid = np.concatenate([below, inner, above])
        self.grid[[0, -1]] = min(self.grid[0], limits[0]), max(self.grid[-1], limits[1])
        middles = (self.grid[1:] + self.grid[:-1]) / 2
        self._basis = chebvander(np.clip(np.interp(middles, span, (-1, 1)), -1, 1), self.weights)[:, 1:]
        self._marks = places(self.grid, np.array([*limits, 0.0]))

    def table(self, weights: Array) -> Table:
        slopes = np.exp(self._basis @ weights)
        rises = (slopes * np.diff(self.grid))[:, None] * np.pad(self._basis, ((0, 0), (1, 0)), constant_values=1.0)
        totals = np.pad(np.cumsum(rises, axis=0), ((1, 0), (0, 0)))
        low, high, operating = self._marks.of(totals)
        half = (high - low) / 2
        totals, growth = (totals - operating) / half[0], half[1:] / half[0]
        effects_by = totals[:, 1:] - totals[:, :1] * growth
        return Table(self.grid, totals[:, 0], effects_by, slopes / half[0], self._basis - growth)

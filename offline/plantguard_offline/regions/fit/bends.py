"""A channel's curve, as it is learned: a table whose slope is the exponential of a smooth shape, so it always rises."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array

from ...models.steps import Indices

DEGREE, _POWERS = 10, 3  # enough for the knee of a titration curve
_PIECES = 62  # a cone's volume is then straight across each piece, to a thousandth of its height


class Span(NamedTuple):
    """The part of a channel's scaled range over which a shape is fitted."""

    low: float
    high: float

    def shapes(self, values: Array, degree: int = DEGREE) -> Array:
        """From a constant to ever finer ripples, along a new last axis. They stand still beyond the span.

        The first are Chebyshev's polynomials. The rest are cosines, since a high power would run wild near the ends.
        """
        position = (2 * values - self.low - self.high) / (self.high - self.low)
        position, orders = np.minimum(np.maximum(position, -1.0), 1.0)[..., None], np.arange(degree + 1)
        return np.cos(np.where(orders <= _POWERS, np.arccos(position), np.pi / 2 * (1 - position)) * orders)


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


@dataclass(frozen=True, eq=False)
class Bend:
    """With no weights, it is the straight line that stands for a curve that is given, or of no use."""

    span: Span
    limits: Span
    logged: Span
    weights: int
    finished: bool = False

    @property
    def pins(self) -> Span:
        """The curve rises by as much as a straight line between these.

        A design has its limits. With those, a fit would bend a curve past the logs, to shrink the other weights.
        """
        return self.limits if self.finished else self.logged

    @cached_property
    def grid(self) -> Array:
        span, limits = self.span, self.limits
        inner, gap = np.linspace(*span, _PIECES + 1 if self.weights else 2), (span.high - span.low) / _PIECES / 100
        grid = np.union1d(inner, [end for end in limits if not span.low - gap <= end <= span.high + gap])
        grid[[0, -1]] = min(grid[0], limits.low), max(grid[-1], limits.high)
        return grid

    @cached_property
    def _basis(self) -> Array:
        return self.span.shapes((self.grid[1:] + self.grid[:-1]) / 2, self.weights)[:, 1:]

    def table(self, weights: Array) -> Table:
        slopes = np.exp(self._basis @ weights)
        rises = (slopes * np.diff(self.grid))[:, None] * np.pad(self._basis, ((0, 0), (1, 0)), constant_values=1.0)
        totals = np.pad(np.cumsum(rises, axis=0), ((1, 0), (0, 0)))
        low, high, operating = places(self.grid, np.array([*self.pins, 0.0])).of(totals)
        rise = (high - low) / (self.pins.high - self.pins.low)
        totals, growth = (totals - operating) / rise[0], rise[1:] / rise[0]
        effects_by = totals[:, 1:] - totals[:, :1] * growth
        return Table(self.grid, totals[:, 0], effects_by, slopes / rise[0], self._basis - growth)

"""Upper bounds over a polytope that are proved by arithmetic, whatever the solver says.

For any multipliers `y >= 0`, and any x with `H @ x <= h` and `|x| <= radius`,

    c @ x  <=  y @ h + radius * |c - y @ H|_1.

The solver only suggests y. A wrong suggestion gives a bound that is too large, never too small.
"""

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array

from ..lp import Lp

_CLOSE = 1e-8  # a bound this near to the solver's optimum is not worth improving


class Prover:
    """Bounds hold for the part of the polytope within `radius`. The caller shows that this is all of it."""

    def __init__(self, H: Array, h: Array, radius: float) -> None:
        self._H, self._h, self._radius = H, h, radius
        self._lp: Lp | None = None

    def _bound(self, directions: Array, multipliers: Array) -> Array:
        y = np.maximum(multipliers, 0.0)
        bound: Array = y @ self._h + self._radius * np.abs(directions - y @ self._H).sum(axis=-1)
        return bound

    def upper(self, directions: Array, enough: Array | None = None) -> Array:
        """A bound for each direction. No LP is spent on one that a single row already proves `enough`."""
        norms = np.maximum(np.linalg.norm(self._H, axis=1), 1e-100)
        alignment = directions @ self._H.T / norms
        multipliers = np.zeros(alignment.shape)
        each, best = np.arange(len(directions)), alignment.argmax(axis=1)
        multipliers[each, best] = alignment[each, best] / norms[best]
        bounds = self._bound(directions, multipliers)
        for k in each if enough is None else np.flatnonzero(~(bounds <= enough)):
            if self._lp is None:
                edge = np.full(self._H.shape[1], self._radius)
                self._lp = Lp(self._H, self._h, -edge, edge)
            if found := self._lp.maximise(directions[k]):
                bounds[k] = min(bounds[k], self._bound(directions[k], found.multipliers))
        return bounds


def facet_ends(H: Array, h: Array, row: int, radius: float) -> Array:
    """In one or two dimensions, the ends of the part of one row's boundary that the other rows allow."""
    foot: Array = H[row] * h[row] / (H[row] @ H[row])
    if H.shape[1] == 1:
        return foot[None]
    along = np.array([-H[row, 1], H[row, 0]])
    rates, room = H @ along, h - H @ foot
    ahead, behind = rates > 1e-12, rates < -1e-12
    last = (room[ahead] / rates[ahead]).min(initial=2 * radius)
    first = (room[behind] / rates[behind]).max(initial=-2 * radius)
    return np.array([foot + first * along, foot + last * along])


def outline(H: Array, h: Array, radius: float) -> Array:
    """In one or two dimensions, segments (pairs of ends) that hold every edge of the set."""
    ends = np.array([facet_ends(H, h, row, radius) for row in range(len(h))])
    return ends if H.shape[1] == 2 else np.array([[ends.min(), ends.max()]])[..., None]


def parts_above(segments: Array, row: Array, line: float) -> Array:
    """The ends of the parts of the segments that do not lie below `row @ x = line`."""
    heights = segments @ row - line
    below = heights < 0
    crossed = below[:, 0] != below[:, 1]
    (start, end), (before, after) = segments[crossed].swapaxes(0, 1), heights[crossed].T
    return np.vstack([segments[~below], start + (before / (before - after))[:, None] * (end - start)])


class BandProver:
    """The same for `lower <= H @ x <= upper`, with x between `least` and `most`. Multipliers may have either sign."""

    def __init__(self, H: Array, lower: Array, upper: Array, least: Array, most: Array) -> None:
        self._H, self._rows, self._box = H, (lower, upper), (least, most)
        self._lp = Lp(H, upper, least, most, lower)

    def by_rows(self, directions: Array, rows: NDArray[np.intp], sign: float) -> Array:
        """A bound for each direction from one row alone, which should be nearly `sign` times it."""
        ends = self._rows[1][rows] if sign > 0 else -self._rows[0][rows]
        return ends + _largest(directions - sign * self._H[rows], *self._box)

    def by_solver(self, direction: Array) -> float:
        if (found := self._lp.maximise(direction)) is None:
            return self._proved(direction, np.zeros(len(self._H)))
        y, bound = found.multipliers.copy(), self._proved(direction, found.multipliers)
        if bound - found.value <= _CLOSE:
            return bound
        # A wide box magnifies the solver's rounding. Any multipliers give a true bound, so they may be polished.
        y[y != 0] += np.linalg.lstsq(self._H[y != 0].T, direction - y @ self._H)[0]
        return min(bound, self._proved(direction, y))

    def _proved(self, direction: Array, y: Array) -> float:
        return float(_largest(y, *self._rows) + _largest(direction - y @ self._H, *self._box))


def _largest(directions: Array, lower: Array, upper: Array) -> Array:
    return np.asarray(np.maximum(directions * lower, directions * upper).sum(axis=-1))

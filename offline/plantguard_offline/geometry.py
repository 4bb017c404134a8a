"""Polytope operations for the designer. Sets are in scaled units, so they lie within REACH of zero."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from plantguard_runtime.core.design import Array, Polytope
from plantguard_runtime.core.tolerances import ROUNDING

from .lp import Lp

REACH = 2.5  # the limits lie within 2 of the operating point
_IDLE = ROUNDING / 10  # a row that cuts off less than this is redundant
_SAMPLES = 4096  # rays: enough to rank sets whose volumes differ by a percent


def normalised(polytope: Polytope) -> Polytope | None:
    """Unit rows, less those too far away to matter. None if one row alone makes the set empty."""
    H, h = polytope
    norms = np.linalg.norm(H, axis=1)
    extent = REACH * np.abs(H).sum(axis=1)
    if (h < -extent).any():
        return None
    keep = h < extent
    return Polytope(H[keep] / norms[keep, None], h[keep] / norms[keep])


def corners(lower: Array, upper: Array) -> Array:
    return np.where(np.arange(2 ** len(lower))[:, None] >> np.arange(len(lower))[::-1] & 1, upper, lower)


def program(polytope: Polytope) -> Lp:
    reach = np.full(polytope.H.shape[1], REACH)
    return Lp(*polytope, -reach, reach)


def supports(polytope: Polytope, directions: Array) -> Array:
    """The largest value along each direction. A failed LP gives the bound that holds for any set."""
    lp = program(polytope)
    found = ((lp.maximise(direction), direction) for direction in directions)
    return np.array([best.value if best else REACH * np.abs(direction).sum() for best, direction in found])


def contains(outer: Polytope, inner: Polytope) -> bool:
    lp = program(inner)
    for row, bound in zip(*outer, strict=True):
        best = lp.maximise(row)
        if best is None or best.value > bound + _IDLE:
            return False
    return True


def pruned(polytope: Polytope, rays: Array) -> Polytope:
    """Drop the redundant rows of a set around the origin. A row that some ray meets first needs no LP."""
    H, h = polytope
    keep = np.zeros(len(h), bool)
    keep[(rays @ (H / h[:, None]).T).argmax(axis=1)] = True
    lp = program(polytope)
    for row in np.flatnonzero(~keep).tolist():
        lp.set_bound(row, np.inf)
        best = lp.maximise(H[row])
        if best is None or best.value > h[row] + _IDLE:
            keep[row] = True
            lp.set_bound(row, h[row])
    return Polytope(H[keep], h[keep])


def facets(points: Array) -> Polytope | None:
    """The half-spaces of a convex hull, each once. None if the points are flat."""
    if points.shape[1] == 1:
        low, high = points.min(), points.max()
        return Polytope(np.array([[1.0], [-1.0]]), np.array([high, -low])) if high > low else None
    try:
        equations = ConvexHull(points).equations
    except (QhullError, ValueError):
        return None
    equations = equations[np.sort(np.unique(equations.round(11), axis=0, return_index=True)[1])]
    return Polytope(equations[:, :-1], -equations[:, -1])


class Gauge:
    """Estimates volumes as shares of a reference box around the origin, always along the same rays."""

    def __init__(self, lower: Array, upper: Array, count: int = _SAMPLES) -> None:
        self.rays = np.random.default_rng(0).uniform(lower, upper, (count, len(lower)))
        self._unit = np.maximum(self.rays / upper, self.rays / lower).max(axis=1)

    def radii(self, polytope: Polytope) -> Array:
        """How far the set reaches along each ray, where the box reaches 1."""
        H, h = polytope
        radii: Array = self._unit / ((H / h[:, None]) @ self.rays.T).max(axis=0, initial=1e-9)
        return radii

    def volume(self, radii: Array) -> float:
        return float(np.mean(radii ** self.rays.shape[1]))

    def share(self, polytope: Polytope, of: Polytope) -> float:
        return self.volume(self.radii(polytope)) / self.volume(self.radii(of))

"""Convex sets in one or two dimensions, as vertices in counter-clockwise order."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, QhullError

from plantguard_runtime.core.design import Array, Polytope

_ON_EDGE = 1e-12  # the rounding of a vertex that is computed from two rows
_SLIVER = 1e-6  # a corner that holds less than this share of the area only makes a steep witness


def hull_order(points: Array) -> NDArray[np.intp] | None:
    """The indices of the extreme points, in order. None if the points are flat."""
    if len(points) <= points.shape[1]:
        return None
    if points.shape[1] == 1:
        return np.array([points.argmax(), points.argmin()]) if np.ptp(points) > _ON_EDGE else None
    try:
        return np.asarray(ConvexHull(points).vertices, np.intp)
    except QhullError:
        return None


def vertices(polytope: Polytope) -> Array | None:
    """The vertices of a bounded set with unit rows. None if it has no interior."""
    H, h = polytope
    if H.shape[1] == 1:
        points = (h / H[:, 0])[:, None]
    else:
        i, j = np.triu_indices(len(h), 1)
        sine = H[i, 0] * H[j, 1] - H[i, 1] * H[j, 0]
        crossing = np.abs(sine) > _ON_EDGE
        i, j, sine = i[crossing], j[crossing], sine[crossing]
        # Walking along line i keeps the point on it, however shallow the crossing.
        along = (h[j] - h[i] * (H[i] * H[j]).sum(axis=1)) / sine
        points = h[i, None] * H[i] + along[:, None] * np.column_stack([-H[i, 1], H[i, 0]])
    points = points[(points @ H.T <= h + _ON_EDGE).all(axis=1)]
    order = hull_order(points)
    return None if order is None else points[order]


def edges(points: Array) -> Polytope:
    """Row i passes through vertex i and, in two dimensions, vertex i + 1."""
    if points.shape[1] == 1:
        H = np.array([[1.0], [-1.0]])
    else:
        side = np.roll(points, -1, axis=0) - points
        H = np.column_stack([side[:, 1], -side[:, 0]]) / np.linalg.norm(side, axis=1, keepdims=True)
    return Polytope(H, (H * points).sum(axis=1))


def _cross(a: Array, b: Array) -> Array:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def area(points: Array) -> float:
    if points.shape[1] == 1:
        return float(np.ptp(points))
    return float(_cross(points, np.roll(points, -1, axis=0)).sum() / 2)


def simplified(points: Array, most: int) -> Array:
    """An inner approximation with at most `most` vertices: cut off the smallest corner, repeatedly."""
    sliver = _SLIVER * area(points)
    while len(points) > 3:
        ring = np.concatenate([points[-1:], points, points[:1]])
        lost = _cross(points - ring[:-2], ring[2:] - points) / 2
        if len(points) <= most and lost.min() > sliver:
            break
        points = np.delete(points, lost.argmin(), axis=0)
    return points


def fan_gains(points: Array, values: Array) -> Array:
    """For each edge, the linear map that takes its vertices to their values. The origin is inside."""
    n = points.shape[1]
    ends = (np.arange(len(points))[:, None] + np.arange(n)) % len(points)
    return np.linalg.solve(points[ends], values[ends]).transpose(0, 2, 1).astype(np.float64)


def interpolated(points: Array, values: Array, at: Array) -> Array:
    """Values at points inside a polygon, each the same convex combination as the point is of the vertices."""
    centre, mean = points.mean(axis=0), values.mean(axis=0)
    H, h = edges(points - centre)
    pieces = ((at - centre) @ H.T / h).argmax(axis=1)
    result: Array = mean + np.einsum("kmn,kn->km", fan_gains(points - centre, values - mean)[pieces], at - centre)
    return result


def beyond(points: Array, row: Array, bound: float) -> Array:
    """The vertices, in no order, of the part of a polygon with `row @ x >= bound`."""
    excess, ahead = points @ row - bound, np.roll(np.arange(len(points)), -1)
    crossed = np.flatnonzero(excess * excess[ahead] < 0)
    share = excess[crossed] / (excess[crossed] - excess[ahead[crossed]])
    return np.vstack(
        [points[excess >= 0], points[crossed] + share[:, None] * (points[ahead[crossed]] - points[crossed])]
    )

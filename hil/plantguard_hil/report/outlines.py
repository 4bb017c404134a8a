"""The shadow of a set on a pair of states, for drawing."""

import itertools
from collections.abc import Sequence

import numpy as np

from plantguard_offline import polygons
from plantguard_offline.geometry import program
from plantguard_offline.lp import Lp
from plantguard_runtime.core.design import Array, Design, Polytope, intersect

_DIRECTIONS = 32  # each costs an LP, and more do not show at the size drawn
_MOST_PAIRS = {"park": 15, "filter": 6}  # a page of pictures; each of a filter's takes far larger LPs
_FAR = 1e4  # beyond any good plan, so that an LP with few rows is still bounded
_ROWS_AT_ONCE, _ROUNDS, _CLOSE = 16, 200, 1e-6  # of a plan's thousands of rows, only a few bind in any picture


def pairs(design: Design) -> list[tuple[int, int]]:
    """A plant with one state is drawn against itself, and one with many shows each state once."""
    n = len(design.states)
    every = list(itertools.combinations(range(n), 2)) or [(0, 0)]
    return (
        every
        if len(every) <= _MOST_PAIRS[design.policy]
        else [(min(i, n - 2), min(i, n - 2) + 1) for i in range(0, n, 2)]
    )


def drawn_levels(design: Design, most: int) -> list[int]:
    return sorted(set(np.linspace(0, design.depth, most).round().astype(int).tolist())) if design.levels else []


def _directions(n: int, pair: tuple[int, int]) -> Array:
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS if n > 1 else 2, endpoint=False)
    return np.asarray(np.column_stack([np.cos(angles), np.sin(angles)]) @ np.eye(n)[list(pair)])


def _shadow(design: Design, points: Array | None, pair: tuple[int, int]) -> Array:
    if points is None or not len(points):
        return np.zeros((0, 2))
    shadow = design.states.unscaled(points)[:, list(pair)]
    if len(design.states) == 1:
        (left, right), low, high = shadow[[0, -1], 0], design.states.lower[0], design.states.upper[0]
        shadow = np.array([[left, low], [right, low], [right, high], [left, high]])
    return shadow


def outline(design: Design, region: Polytope, pair: tuple[int, int]) -> Array:
    """Vertices in the user's units. Above two states, the shadow is sampled along fixed directions."""
    n = len(design.states)
    if n <= 2:
        return _shadow(design, polygons.vertices(region), pair)
    lp = program(region)
    return _shadow(design, np.array([best.point for way in _directions(n, pair) if (best := lp.maximise(way))]), pair)


def _furthest_with_a_plan(design: Design, directions: Array) -> Array:
    """The readings furthest along each direction that have a good plan. The LP takes in rows as they are broken."""
    n, width = len(design.states), (plans := design.filter_plans).H.shape[1]
    H, h = intersect(Polytope(plans.H, plans.upper), Polytope(-plans.H, -plans.lower))
    known = design.memory_limits
    lp = Lp(
        np.pad(known.H, ((0, 0), (0, width - design.memory_size))), known.h, np.full(width, -_FAR), np.full(width, _FAR)
    )
    points = []
    for direction in directions:
        for _ in range(_ROUNDS):
            if (best := lp.maximise(np.pad(direction, (0, width - n)))) is None:
                break
            excess = H @ best.point - h
            if excess.max() <= _CLOSE:
                points.append(best.point[:n])
                break
            worst = np.argsort(excess)[-_ROWS_AT_ONCE:]
            lp.add(H[broken := worst[excess[worst] > _CLOSE]], h[broken])
    return np.array(points)


def _furthest_in_any_part(design: Design, directions: Array) -> Array:
    each = [_furthest_with_a_plan(part, directions) for part in design.parts]
    points = np.vstack([part.reshape(-1, len(design.states)) for part in each])
    return points[(directions @ points.T).argmax(axis=1)] if design.regions and len(points) else points


def covered_outlines(design: Design, shown: Sequence[tuple[int, int]]) -> list[Array]:
    """The shadows of the set in which the guard keeps the plant, under either policy. Regions give their hull."""
    if design.plans is None:
        return [outline(design, design.scaled_domain, pair) for pair in shown]
    return [
        _shadow(design, _furthest_in_any_part(design, _directions(len(design.states), pair)), pair) for pair in shown
    ]

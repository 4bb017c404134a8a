"""The shadow of a set on a pair of states, for drawing."""

import itertools

import numpy as np

from plantguard_offline import polygons
from plantguard_offline.geometry import program
from plantguard_runtime.core.design import Array, Design, Polytope

_DIRECTIONS = 32  # each costs an LP, and more do not show at the size drawn


def pairs(design: Design) -> list[tuple[int, int]]:
    """A plant with one state is drawn against itself."""
    return list(itertools.combinations(range(len(design.states)), 2)) or [(0, 0)]


def drawn_levels(design: Design, most: int) -> list[int]:
    return sorted(set(np.linspace(0, design.depth, most).round().astype(int).tolist()))


def outline(design: Design, region: Polytope, pair: tuple[int, int]) -> Array:
    """Vertices in the user's units. Above two states, the shadow is sampled along fixed directions."""
    n = len(design.states)
    if n <= 2:
        points = polygons.vertices(region)
    else:
        lp, angles = program(region), np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
        directions = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.eye(n)[list(pair)]
        points = np.array([best.point for direction in directions if (best := lp.maximise(direction))])
    if points is None or not len(points):
        return np.zeros((0, 2))
    shadow = design.states.unscaled(points)[:, list(pair)]
    if n == 1:
        shadow = np.array([shadow[0], [shadow[1, 0], shadow[0, 1]], shadow[1], [shadow[0, 0], shadow[1, 1]]])
    return shadow

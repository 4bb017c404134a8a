"""Limits and disturbances given as zonotopes or half-spaces, rather than as a min and a max."""

import itertools

import numpy as np
from scipy.spatial import HalfspaceIntersection, QhullError

from plantguard_runtime.core.design import Array, Polytope

from ..geometry import corners
from ..lp import Lp
from .toml_reader import Section

SET_KEYS = ("H", "h", "centre", "generators")
_MOST_GENERATORS = 10  # the vertices double with each
_MOST_INTERSECTED = 6  # dimensions; in more, 40 half-spaces can meet in a million vertices
_MOST_ROWS = 40  # each is checked in every sample


def _is_zonotope(section: Section) -> bool:
    zonotope = "generators" in section or "centre" in section
    if zonotope and ("H" in section or "h" in section):
        raise section.error("give either H and h, or centre and generators, but not both.")
    return zonotope


def _zonotope(section: Section, size: int) -> tuple[Array, Array]:
    centre = section.array("centre", size) if "centre" in section else np.zeros(size)
    return centre, section.array("generators", None, size, most=_MOST_GENERATORS)


def _rows(section: Section, size: int) -> Polytope:
    H = section.array("H", None, size, most=_MOST_ROWS)
    if not H.any(axis=1).all():
        raise section.error("a row of H is all zeros. Remove it.")
    return Polytope(H, section.array("h", len(H)))


def half_spaces(section: Section, scale: Array) -> Polytope:
    """The set's rows, in the user's units. An absent section has none."""
    size = len(scale)
    if not any(key in section for key in SET_KEYS):
        return Polytope(np.zeros((0, size)), np.zeros(0))
    if not _is_zonotope(section):
        return _rows(section, size)
    centre, generators = _zonotope(section, size)
    scaled = generators / scale
    if np.linalg.matrix_rank(scaled) < size:
        raise section.error(f"the generators must span all {size} directions. Add one.")
    H = _zonotope_faces(scaled) / scale
    return Polytope(H, H @ centre + np.abs(H @ generators.T).sum(axis=1))


def _zonotope_faces(generators: Array) -> Array:
    """Each facet of a solid zonotope is parallel to all but one of the directions of some `size` generators."""
    size = generators.shape[1]
    spans = (np.vstack([*chosen, np.zeros(size)]) for chosen in itertools.combinations(generators, size - 1))
    normals = np.array([np.linalg.svd(span)[2][-1] for span in spans])
    return np.vstack([normals, -normals])


def set_faces(section: Section, scale: Array) -> Array | None:
    """Normals, in the user's units, along which the set is exactly described, even if it is flat."""
    if not any(key in section for key in SET_KEYS):
        return None
    if not _is_zonotope(section):
        return _rows(section, len(scale)).H
    scaled = _zonotope(section, len(scale))[1] / scale
    rank, axes = np.linalg.matrix_rank(scaled), np.linalg.svd(scaled)[2]
    within = [_zonotope_faces(scaled @ axes[:rank].T) @ axes[:rank]] if rank else []
    faces: Array = np.vstack([*within, axes[rank:], -axes[rank:]]) / scale
    return faces


def set_vertices(section: Section, scale: Array) -> Array | None:
    """Points whose hull is the set, in the user's units. None for an absent section."""
    size = len(scale)
    if not any(key in section for key in SET_KEYS):
        return None
    if _is_zonotope(section):
        centre, generators = _zonotope(section, size)
        return centre + corners(-np.ones(len(generators)), np.ones(len(generators))) @ generators
    if size > _MOST_INTERSECTED:
        raise section.error(
            f"H and h can be used for up to {_MOST_INTERSECTED} states. Give centre and generators, or each state's "
            "own disturbance."
        )
    H, h = _rows(section, size)
    norms = np.linalg.norm(H * scale, axis=1)
    H, h = H * scale / norms[:, None], h / norms
    unit = float(np.abs(h).max()) or 1.0
    h = h / unit
    wide, axes = np.full(size + 1, 1e6), np.eye(size + 1)
    ball = Lp(np.column_stack([H, np.ones(len(h))]), h, -wide, wide).maximise(axes[-1])
    lp = Lp(H, h, -wide[1:], wide[1:])
    ends = [lp.maximise(axis) for axis in np.vstack([np.eye(size), -np.eye(size)])]
    problem = section.error("H and h must enclose a bounded set with an interior. Add or correct a row.")
    if ball is None or ball.value < 1e-9 or any(end is None or end.value > 1e5 for end in ends):
        raise problem
    if size == 1:
        return np.array([end.point for end in ends if end]) * unit * scale
    try:
        points: Array = HalfspaceIntersection(np.column_stack([H, -h]), ball.point[:-1]).intersections
    except QhullError:
        raise problem from None
    return points * unit * scale

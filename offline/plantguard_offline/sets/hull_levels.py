"""Levels for one or two states: exact polygons, with a witness that interpolates the vertices' inputs."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import HalfspaceIntersection

from plantguard_runtime.core.design import Array, Level, Polytope, intersect
from plantguard_runtime.core.tolerances import SLACK

from .. import polygons
from ..geometry import corners, normalised
from .problem import Problem

MOST_VERTICES = 24  # each costs a QP row and 80 bytes of flash in every level
_INPUT_SHARES = (1.0, 0.5, 0.2)  # a poorly known plant gains more from a smaller charge than from more input
_TIGHTENINGS = (0.1, 0.005)  # the first converges quickly, and the second finds sets that barely exist
_MOST_PASSES = 400  # bounds the time spent on a candidate that does not converge


class _Inputs(NamedTuple):
    lower: Array
    upper: Array
    vertices: Array


class _Origins(NamedTuple):
    """The values of `A x` from which some input reaches a target, and such an input at each vertex."""

    points: Array
    inputs: Array


def _vertices(polytope: Polytope) -> Array | None:
    unit = normalised(polytope)
    return None if unit is None else polygons.vertices(unit)


def _surrounds_origin(points: Array) -> bool:
    return bool(polygons.edges(points).h.min() > SLACK)


class HullBuilder:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._choices = [self._inputs(share) for share in _INPUT_SHARES[: 1 if problem.quick else None]]

    def _inputs(self, share: float) -> _Inputs:
        problem = self._problem
        lower, upper = share * problem.input_lower, share * problem.input_upper
        H, h = problem.witness_inputs(lower, upper)
        if not len(problem.input_cuts.h):
            return _Inputs(lower, upper, corners(lower, upper))
        if len(lower) == 1:
            return _Inputs(
                lower, upper, np.array([[(h / H[:, 0])[H[:, 0] < 0].max()], [(h / H[:, 0])[H[:, 0] > 0].min()]])
            )
        # Qhull needs a point strictly inside, and the operating input may sit on its min or max.
        inside = (lower + upper) / 2 * min(1.0, float(h[2 * len(lower) :].min()) / 4)
        return _Inputs(lower, upper, HalfspaceIntersection(np.column_stack([H, -h]), inside).intersections)

    def _origins(self, aim: Polytope, inputs: _Inputs) -> _Origins | None:
        landings = _vertices(aim)
        if landings is None:
            return None
        pushes = inputs.vertices @ self._problem.model.B.T
        points = (landings[:, None] - pushes).reshape(-1, landings.shape[1])
        order = polygons.hull_order(points)
        if order is None:
            return None
        kept = polygons.simplified(points[order], len(order))
        order = order[(points[order][:, None] == kept).all(axis=2).any(axis=1)]
        return _Origins(points[order], inputs.vertices[order % len(pushes)])

    def _pre(self, origins: _Origins) -> Polytope:
        H, h = polygons.edges(origins.points)
        return Polytope(H @ self._problem.model.A, h)

    def _states(self, origins: _Origins | None, within: Polytope) -> Array | None:
        points = None if origins is None else _vertices(intersect(self._pre(origins), within))
        if points is None:
            return None
        points = polygons.simplified(points, MOST_VERTICES)
        return points if _surrounds_origin(points) else None

    def _level(self, points: Array, target: Polytope, charge: Array, inputs: _Inputs, origins: _Origins) -> Level:
        at = np.vstack([points @ self._problem.model.A.T, np.zeros(points.shape[1])])
        *at_vertices, offset = polygons.interpolated(*origins, at)
        gains = polygons.fan_gains(points, np.array(at_vertices) - offset)
        return self._problem.level(polygons.edges(points), target, charge, (inputs.lower, inputs.upper), gains, offset)

    def invariant(self, candidate: Polytope) -> Level | None:
        """An invariant subset: intersect with the slightly tightened pre-set until nothing is left to cut."""
        for tightening in _TIGHTENINGS[: 1 if self._problem.quick else None]:
            for inputs in self._choices:
                if level := self._shrink(candidate, inputs, tightening):
                    return level
        return None

    def _shrink(self, candidate: Polytope, inputs: _Inputs, tightening: float) -> Level | None:
        problem = self._problem
        points = _vertices(candidate)
        if points is not None:
            points = polygons.simplified(points, MOST_VERTICES)
        for _ in range(_MOST_PASSES):
            if points is None or not _surrounds_origin(points):
                return None
            states = polygons.edges(points)
            charge = problem.charge(points, inputs.lower, inputs.upper)
            aim = problem.aim(states, charge)
            origins = self._origins(aim, inputs)
            if origins is None:
                return None
            H, h = self._pre(origins)
            if (points @ H.T <= h).all():
                return self._level(points, states, charge, inputs, origins)
            tighter = aim.h - tightening * (np.abs(problem.loss(states.H, charge)) + 0.01 * states.h)
            points = self._states(self._origins(Polytope(aim.H, tighter), inputs), states)
        return None

    def pull_back(self, target: Level) -> Level | None:
        """The states that one input takes into `target`, whichever model is the true one."""
        best, best_area = None, 0.0
        for inputs in self._choices:
            found = self._pull_back(target.states, inputs)
            if found is not None and found[1] > best_area:
                best, best_area = found
            elif best is not None:
                break
        return best

    def _charges(self, points: Array, target: Polytope, inputs: _Inputs) -> Array:
        """One charge for each row of the target, over only those states from which some input could break it."""
        problem = self._problem
        overall = problem.charge(points, inputs.lower, inputs.upper)
        H, h = problem.aim(target, overall)
        reach = (H @ problem.model.B @ corners(inputs.lower, inputs.upper).T).max(axis=1)
        parts = (polygons.beyond(points, row, bound) for row, bound in zip(H @ problem.model.A, h - reach, strict=True))
        return np.array([problem.charge(part, inputs.lower, inputs.upper) if len(part) else overall for part in parts])

    def _pull_back(self, target: Polytope, inputs: _Inputs) -> tuple[Level, float] | None:
        # The charge depends on the level and the level on the charge. A first pass with no charge gives a
        # set that holds the level, and so a charge that is large enough.
        problem, within = self._problem, self._problem.limits
        origins = self._origins(problem.aim(target, np.zeros(target.H.shape[1])), inputs)
        points = None if origins is None else _vertices(intersect(self._pre(origins), within))
        if points is None:
            return None
        charge = self._charges(points, target, inputs)
        origins = self._origins(problem.aim(target, charge), inputs)
        points = self._states(origins, within)
        if points is None or origins is None:
            return None
        return self._level(points, target, charge, inputs, origins), polygons.area(points)

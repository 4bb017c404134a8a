"""The emergency controller (the paper's Algorithm 1). OSQP proposes and arithmetic decides."""

from typing import NamedTuple

import numpy as np

from ..decision import NO_LEVEL
from ..design import Array, Design, Level, box
from ..tolerances import FAR, ROUNDING
from ..vectors import is_finite
from .active_set import Polisher
from .osqp_solver import Projector

_NO_EFFECT = 1e-12  # a row that no input can move is left to the final check


class Cost(NamedTuple):
    """The emergency cost is `|d|^2 / 2` plus a constant, where `u = ideal @ [x; 1] + colour @ d`."""

    ideal: Array
    colour: Array


def whitened_cost(design: Design) -> Cost:
    colour = np.linalg.inv(np.linalg.cholesky(design.hessian)).T.astype(np.float64)
    return Cost(-colour @ colour.T @ design.gradient, colour)


def input_rows(design: Design, level: Level | None) -> tuple[Array, Array]:
    """`(rows, bounds)` with `rows @ u <= bounds @ [x; 1]`, apart from the inputs' own min and max."""
    n, cuts = len(design.states), design.input_cuts
    rows, bounds = cuts.H, np.column_stack([np.zeros((len(cuts.h), n)), cuts.h])
    if level is None:
        return rows, bounds
    return np.vstack([level.F[:, n:], rows]), np.vstack([np.column_stack([-level.F[:, :n], level.f]), bounds])


class _Stage:
    """The QP of one level, in u alone. Outside every level, only the input limits constrain it."""

    def __init__(self, design: Design, level: Level | None, cost: Cost, polisher: Polisher) -> None:
        inputs, n = design.inputs, len(design.states)
        self._cost = cost
        self._lower = inputs.scaled(inputs.lower) if level is None else level.input_lower
        self._upper = inputs.scaled(inputs.upper) if level is None else level.input_upper
        self._rows, self._bounds = input_rows(design, level)
        self._limits, self._values = np.zeros((2, len(self._rows)))

        # The solver aims inside the true rows, so that its own rounding does not break them.
        edges = box(self._lower, self._upper)
        rows = np.vstack([self._rows, edges.H])
        bounds = np.vstack([self._bounds, np.column_stack([np.zeros((len(edges.h), n)), edges.h])])
        bounds[: len(self._rows), -1] -= ROUNDING
        norms = np.linalg.norm(rows @ cost.colour, axis=1, keepdims=True)
        moves = norms[:, 0] > _NO_EFFECT
        self._room_map = (bounds - rows @ cost.ideal)[moves] / norms[moves]
        self._room = np.zeros(len(self._room_map))
        self.projector = Projector((rows @ cost.colour)[moves] / norms[moves], polisher)

    def propose(self, point: Array) -> Array:
        """The cheapest admissible input at `point = [x; 1]`, as near as the solver gets."""
        u: Array = self._cost.ideal.dot(point)
        room = self._room_map.dot(point, self._room)
        if room[room.argmin()] < 0.0:
            u += self._cost.colour.dot(self.projector.propose(room))
        return u

    def admits(self, point: Array, u: Array) -> bool:
        """Clip u to its bounds, in place, and check every other row."""
        np.minimum(np.maximum(u, self._lower, out=u), self._upper, out=u)
        if not len(self._rows):
            return is_finite(u)
        excess = self._rows.dot(u, self._values)
        excess -= self._bounds.dot(point, self._limits)
        return bool(excess[excess.argmax()] <= 0.0)

    def retreat(self, point: Array, u: Array, anchor: Array) -> Array:
        """The ratio test: the point nearest u, on the line to the admissible anchor, at which all rows hold."""
        towards = u - anchor
        spare = self._bounds.dot(point) - self._rows.dot(anchor) - ROUNDING / 2
        share = (self._rows.dot(towards) / np.maximum(spare, _NO_EFFECT)).max()
        mended: Array = anchor + towards / max(share, 1.0)
        return mended


class EmergencyController:
    """Takes a state one level down, or keeps it in the terminal set."""

    def __init__(self, design: Design) -> None:
        cost, polisher = whitened_cost(design), Polisher(len(design.inputs))
        self._design = design
        # NO_LEVEL is -1, so it picks the last stage.
        self._stages = [_Stage(design, level, cost, polisher) for level in (*design.levels, None)]
        self._point = np.ones(len(design.states) + 1)
        self._x = self._point[:-1]
        inputs = design.inputs
        self._units = np.column_stack([inputs.operating, inputs.scale, inputs.lower, inputs.upper]).tolist()

    def reset(self) -> None:
        for stage in self._stages:
            stage.projector.reset()

    def input(self, x: Array, level: int) -> Array | None:
        """A checked input in the user's units, for a scaled state. None if even the witness fails."""
        stage, point = self._stages[level], self._point
        self._x[:] = x / max(1.0, np.abs(x).max() / FAR) if level == NO_LEVEL else x
        u = stage.propose(point)
        if stage.admits(point, u):
            return self._unscaled(u)
        # The operating input lies within the limits, so it stands in where there is no witness.
        anchor = np.zeros(len(u)) if level == NO_LEVEL else self._design.levels[level].witness(x)
        if is_finite(u) and stage.admits(point, mended := stage.retreat(point, u, anchor)):
            return self._unscaled(mended)
        return self._unscaled(anchor) if stage.admits(point, anchor) else None

    def _unscaled(self, u: Array) -> Array:
        # The clip removes only the rounding of the change of units.
        pairs = zip(u.tolist(), self._units, strict=True)
        return np.array([min(max(centre + value * scale, low), high) for value, (centre, scale, low, high) in pairs])

"""The set of linear models that explain the logs, with `z = [x; u; 1]` and one output at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import DesignError

from ..lp import Lp, Optimum
from .enclosure import best_normals

_BATCH = 40  # rows added to an LP at a time; a million-row log needs only a few hundred in all
_SATISFIED = 1e-9  # of the bound: ten times the LP's own tolerance
_PADDING = 1e-5  # on each side of the parallelotope, for the LPs' rounding
_WIDE = 1e3  # whitened parameters are at most about 2, so this bound never binds
_MOST_TURNED = 11  # parameters; with more, turning the faces takes ten times as long and gains nothing
_LEMMA_GENERATORS = 48  # each costs time in every sample

Indices = NDArray[np.intp]


class Minimax(NamedTuple):
    parameters: Array
    worst: float  # the smallest bound with which some model explains every step


class RowSet(NamedTuple):
    centre: Array
    generators: Array
    support: Indices  # the steps that alone already confine the row to this set


class _LazyLp:
    """`|target - whitened @ p| <= bound` over every step, holding only those steps that have mattered."""

    def __init__(self, whitened: Array, target: Array, free_bound: bool) -> None:
        self._whitened, self._target, self._free_bound = whitened, target, free_bound
        width = whitened.shape[1] + free_bound
        self._lp = Lp(np.zeros((0, width)), np.zeros(0), np.full(width, -_WIDE), np.full(width, _WIDE))
        self.held = np.zeros(len(target), bool)
        self._hold(np.abs(target))

    def _hold(self, badness: Array) -> None:
        steps = np.flatnonzero((badness > _SATISFIED) & ~self.held) if self.held.any() else np.arange(len(badness))
        if len(steps) > _BATCH:
            steps = steps[np.argpartition(badness[steps], -_BATCH)[-_BATCH:]]
        self.held[steps] = True
        rows = np.vstack([self._whitened[steps], -self._whitened[steps]])
        bounds = np.concatenate([self._target[steps], -self._target[steps]])
        if self._free_bound:
            self._lp.add(np.column_stack([rows, -np.ones(len(rows))]), bounds)
        else:
            self._lp.add(rows, bounds + 1.0)

    def bound_every_axis(self) -> None:
        axes = np.eye(self._whitened.shape[1])
        for axis in (*axes, *-axes):
            self.maximise(axis)

    def roughly(self, direction: Array) -> Array:
        """The furthest point that the steps held so far allow. It costs no pass over the log."""
        return (self._lp.maximise(direction) or self.maximise(direction)).point

    def maximise(self, direction: Array) -> Optimum:
        while True:
            best = self._lp.maximise(direction)
            if best is None:
                raise DesignError(
                    "The solver could not bound the model set: the logs barely fit the disturbance bound. "
                    "Raise `disturbance` a little, or remove it so that it is estimated."
                )
            excess = self._whitened @ best.point[: self._whitened.shape[1]]
            excess -= self._target
            np.abs(excess, out=excess)
            excess -= best.point[-1] if self._free_bound else 1.0
            excess[self.held] = 0.0
            if excess.max() <= _SATISFIED:
                return best
            self._hold(excess)


class Regression:
    """Data of full rank, whitened along their principal axes. Unwhitened, the LPs fail."""

    def __init__(self, z: Array) -> None:
        self._z = z
        _, values, axes = np.linalg.svd(np.linalg.qr(z, mode="r"))
        # Fix each axis's sign, so that a change of units changes nothing.
        axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
        self._axes = axes * (np.sqrt(len(z)) / values[:, None])
        self._whitened = (self._axes @ z.T).T

    def least_squares(self, y: Array) -> Array:
        parameters: Array = (y @ self._whitened / len(y)) @ self._axes
        parameters += ((y - self._z @ parameters) @ self._whitened / len(y)) @ self._axes
        return parameters

    def minimax(self, y: Array) -> Minimax:
        start = self.least_squares(y)
        residual = y - self._z @ start
        size = float(np.abs(residual).max())
        if size > 0:
            direction = -np.eye(len(start) + 1)[-1]
            start = (
                start
                + size * _LazyLp(self._whitened, residual / size, True).maximise(direction).point[:-1] @ self._axes
            )
        return Minimax(start, float(np.abs(y - self._z @ start).max()))

    def membership(self, y: Array, fit: Array, bound: float, probes: Array) -> RowSet:
        """A parallelotope around all parameters with `|y - z @ parameters| <= bound`, of which `fit` is one.

        It is shaped to predict well at the `probes`.
        """
        lp = _LazyLp(self._whitened, (y - self._z @ fit) / bound, False)
        normals = np.eye(len(fit))
        if len(fit) <= _MOST_TURNED:
            lp.bound_every_axis()
            normals = best_normals(lp.roughly, probes @ self._axes.T)
        upper = np.array([lp.maximise(normal).value for normal in normals])
        lower = np.array([-lp.maximise(-normal).value for normal in normals])
        # The second term keeps the padding above the rounding of the data themselves.
        radii = (upper - lower) / 2 + _PADDING + 1e-12 / bound
        edges = np.linalg.inv(normals).T @ self._axes
        centre = fit + bound * ((upper + lower) / 2) @ edges
        return RowSet(centre, bound * radii[:, None] * edges, np.flatnonzero(lp.held))

    def lemma_generators(self) -> Array:
        """Lemma 1 for a unit disturbance: the pseudo-inverse of the data, with one generator for each step.

        Past `_LEMMA_GENERATORS`, the shortest are bounded by a parallelotope, which only enlarges the set.
        """
        terms = self._whitened / len(self._z)
        if len(terms) > _LEMMA_GENERATORS:
            order = np.argsort(-np.linalg.norm(terms, axis=1), kind="stable")
            kept = _LEMMA_GENERATORS - terms.shape[1]
            terms = np.vstack([terms[order[:kept]], np.diag(np.abs(terms[order[kept:]]).sum(axis=0))])
        generators: Array = terms @ self._axes
        return generators

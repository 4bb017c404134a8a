"""Fit a surface by its prediction error.

Each group of weights has a Gaussian prior, whose size the logs choose (MacKay's rule) down to a floor. A shape that the
logs show is thus fitted, one that they rule out costs nothing, and one that they say nothing of stays in doubt.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from plantguard_runtime.core.design import Array

from ...models.innovation.pieces import Pieces
from ...models.innovation.prediction_error import Noise, triangle, whitened
from ...models.innovation.structure import Structure
from ...models.least_squares import SMALLEST_BOUND
from ...models.steps import Indices
from .surface import Equation, Frame, Sample, Surface, terms_for

# The likely size of a group of weights: where it starts, and its least and most. A curve's are on the logarithm of its
# slope, and a product's are shares of the inputs' effect. A curve is tried first, since it costs a region nothing.
_CURVE, _OUTFLOW, _PRODUCT, _LEAST, _MOST = 1.0, 0.3, 0.03, 0.02, 3.0
_LEAST_CURVE = 0.2  # slow logs cannot tell one channel's curve from another's, so none is ever ruled out in advance
_MOST_BESIDE_CURVE = 0.1  # for an input's gain: a state's curve does the same work, and the two could cancel
_STEEPEST = 1000.0  # a curve's steepest slope, over its flattest: with more, part of its range is lost in rounding
_FREE = 1e4  # the same for a linear weight: no prior to speak of
_SLOWEST_C, _SLOWEST_D = 0.995, 0.999  # poles of the noise filter
_SETTLED = 0.5  # on the criterion
_DAMPINGS = (0.0, 1e-6, 1e-4, 1e-2, 1.0)
_START = 3.0  # on the criterion, for each entry of a noise filter's state, which is unknown where a piece begins
_BLOCKS = 30  # stretches whose errors are taken as independent of each other
_QUIET = 1e-4  # of a half-range: logs with no noise are not fitted more closely than this


class _Point(NamedTuple):
    """A surface whose equations have their best weights for its curves and its noise."""

    surface: Surface
    z: Array
    errors: list[Array]  # for each state, in the curves' units
    features: list[Array]  # whitened, as the next are
    white: list[Array]  # as the plant file scales each state
    cost: float


def _within(polynomial: Array, radius: float) -> Array:
    roots = np.roots(polynomial)
    return np.atleast_1d(np.real(np.poly(roots * np.minimum(1.0, radius / np.maximum(np.abs(roots), 1e-9)))))


def _variance(white: Array) -> float:
    return float(white @ white / len(white)) + SMALLEST_BOUND**2 + (0.01 * _QUIET) ** 2


def _curve_sizes(surface: Surface) -> Array:
    pairs = zip(surface.frame.bends, surface.spreads[0], strict=True)
    return np.concatenate([spread / np.arange(1, bend.weights + 1) ** 2 for bend, spread in pairs])


def _weight_sizes(surface: Surface, state: int) -> Array:
    equation = surface.equations[state]
    products = equation.terms.size * surface.spreads[1 + state][equation.terms.group]
    return np.append(np.full(len(equation.kept), _FREE), products)


def _with_priors(square: Array, sizes: Array) -> Array:
    """The triangle of a least squares in which the first unknowns are likely to be of these sizes.

    A slow hidden mass makes the past readings so alike that the normal equations would lose every digit.
    """
    return triangle(np.vstack([square, np.eye(len(sizes), square.shape[1]) / sizes[:, None]]).T)


def _best_weights(square: Array, sizes: Array) -> Array:
    """The last column is the target."""
    held, count = _with_priors(square, sizes), len(sizes)
    return np.asarray(solve_triangular(held[:count, :count], held[:count, -1], check_finite=False))


class Fitter:
    def __init__(self, frame: Frame, pieces: Pieces) -> None:
        self.frame, self._shape, self.steps = frame, pieces.z.shape[1:], pieces.steps
        self.sample = Sample(frame, *(part.reshape(len(part), -1).T for part in pieces))

    def _filtered(self, top: Array, bottom: Array, signals: Array) -> Array:
        return whitened(signals.reshape(-1, *self._shape), Noise(bottom, top)).reshape(signals.shape)

    def _slope(self, surface: Surface, state: int) -> Array:
        return np.asarray(surface.tables[state].slopes[self.sample.next_places[state].piece])

    def whitened(self, surface: Surface, state: int, signals: Array) -> Array:
        C, D = surface.equations[state].structure.noise
        return self._filtered(D, C, signals) / self._slope(surface, state)

    def _point(self, surface: Surface, variances: list[float] | None) -> _Point:
        z, successors = self.sample.straightened(surface.tables, surface.used)
        cost, parts, equations = float(((surface.curves / _curve_sizes(surface)) ** 2).sum()), [], []
        for state, equation in enumerate(surface.equations):
            raw = np.vstack([equation.features(z, self.sample.shapes), successors[:, state] - z[:, state]])
            signals, sizes = self.whitened(surface, state, raw), _weight_sizes(surface, state)
            variance = variances[state] if variances else 1e-3 * _variance(signals[-1])
            weights = _best_weights(triangle(signals) / np.sqrt(variance), sizes)
            white = signals[-1] - weights @ signals[:-1]
            cost += self.steps * np.log(_variance(white)) + ((weights / sizes) ** 2).sum()
            parts.append((raw[-1] - weights @ raw[:-1], signals[:-1], white))
            equations.append(equation._replace(weights=weights + np.eye(1, len(weights), state)[0]))
        errors, features, whites = map(list, zip(*parts, strict=True))
        return _Point(replace(surface, equations=tuple(equations)), z, errors, features, whites, cost)

    def _jacobian(self, point: _Point, state: int) -> Array:
        """Of one state's white errors: by the curves, by its own weights, and by its noise filter."""
        surface, white = point.surface, point.white[state]
        (C, D), slope = surface.equations[state].structure.noise, self._slope(surface, state)
        by_curves = self.whitened(surface, state, surface.errors_by_curves(self.sample, point.z, state))
        by_slope = surface.tables[state].log_slopes_by[self.sample.next_places[state].piece]
        by_curves[self.frame.slices[state]] -= white * by_slope.T
        by_noise = [
            self._filtered(np.eye(lag + 1)[lag], C, signal) / slope
            for polynomial, signal in ((C, -white * slope), (D, point.errors[state]))
            for lag in range(1, len(polynomial))
        ]
        return np.vstack([by_curves, -point.features[state], *by_noise])

    def _system(self, point: _Point) -> tuple[Array, Array, Array, Array]:
        """A root of the cost's curvature, its slope, the priors' sizes, and what each stretch adds to the slope.

        The unknowns are the curves, each equation's weights, and then each equation's noise filter.
        """
        surface, states = point.surface, range(len(point.white))
        sizes = np.concatenate([_curve_sizes(surface), *(_weight_sizes(surface, state) for state in states)])
        values = np.concatenate([surface.curves, *(each.weights for each in surface.equations)])
        counts = [len(C) + len(D) - 2 for C, D in (each.structure.noise for each in surface.equations)]
        ends = len(sizes) + np.cumsum([0, *counts])
        sizes, values = np.append(sizes, np.full(sum(counts), _FREE)), np.pad(values, (0, sum(counts)))
        squares, pulls = [], np.zeros((len(sizes), _BLOCKS))
        for state, white in enumerate(point.white):
            own = np.append(surface.own_weights(state), np.arange(ends[state], ends[state + 1]))
            jacobian, variance = self._jacobian(point, state), _variance(white)
            squares.append(triangle(jacobian) @ np.eye(len(sizes))[own] / np.sqrt(variance))
            pulls[own] += np.add.reduceat(jacobian * white, np.arange(_BLOCKS) * self.steps // _BLOCKS, 1) / variance
        slope = pulls.sum(axis=1) + np.where(sizes < _FREE, values / sizes**2, 0.0)
        return _with_priors(np.vstack(squares), sizes), slope, sizes, pulls

    def fitted(self, surface: Surface, rounds: int) -> Surface:
        point = self._point(surface, None if surface.deviations is None else (surface.deviations**2).tolist())
        for left in range(rounds, -1, -1):
            root, slope, sizes, pulls = self._system(point)
            spread = solve_triangular(root, np.eye(len(slope)), check_finite=False)  # a root of the covariance
            fixed = 1 - (spread**2).sum(axis=1) / sizes**2  # how far the logs fix each unknown
            if not left or (better := self._improved(point, root, slope)) is None:
                break
            spreads = _spreads(better.surface, fixed)
            moved = max(
                np.abs(np.log(new / old)).max() for new, old in zip(spreads, point.surface.spreads, strict=True)
            )
            settled = point.cost - better.cost < _SETTLED and moved < 0.3
            point = better._replace(surface=replace(better.surface, spreads=spreads))
            point = point._replace(cost=self._cost(point))
            if settled:
                break
        variances = np.array([_variance(white) for white in point.white])
        held = sizes < _FREE
        narrowed = 2 * np.log(np.abs(np.diag(triangle((spread / sizes[:, None])[held])))).sum()
        starts = self._shape[0] * sum(len(each.structure.noise.C) - 1 for each in surface.equations)
        criterion = point.cost - narrowed + (~held).sum() * np.log(self.steps) + _START * starts
        uncertainty = _uncertainty(spread, pulls)
        return replace(point.surface, uncertainty=uncertainty, deviations=np.sqrt(variances), criterion=criterion)

    def _cost(self, point: _Point) -> float:
        surface = point.surface
        cost = ((surface.curves / _curve_sizes(surface)) ** 2).sum()
        for state, (equation, white) in enumerate(zip(surface.equations, point.white, strict=True)):
            weights = equation.weights - np.eye(1, len(equation.weights), state)[0]
            cost += self.steps * np.log(_variance(white)) + ((weights / _weight_sizes(surface, state)) ** 2).sum()
        return float(cost)

    def _improved(self, point: _Point, root: Array, slope: Array) -> _Point | None:
        for damping in _DAMPINGS:
            damped = _with_priors(root, damping**-0.5 / np.linalg.norm(root, axis=0)) if damping else root
            step = -cho_solve((damped, False), slope, check_finite=False)
            moved = _moved(point.surface, step)
            if any(table.slopes.max() > _STEEPEST * table.slopes.min() for table in moved.tables):
                continue
            trial = self._point(moved, [_variance(white) for white in point.white])
            if trial.cost < point.cost:
                return trial
        return None

    def restructured(self, surface: Surface, state: int, structure: Structure) -> Surface:
        """With another structure for one equation. Its drives come from a linear fit beside the old products."""
        (z, successors), old = self.sample.straightened(surface.tables), surface.equations[state]
        kept = structure.columns(self.frame.layout, True)
        surface = surface.with_equation(state, old._replace(structure=structure))
        outflow = self.sample.shapes[:, 2:].T
        signals = self.whitened(surface, state, np.vstack([z.T[kept], outflow, successors[:, state]]))
        row = np.zeros(self.frame.layout.width)
        row[kept] = _best_weights(triangle(signals), np.full(len(signals) - 1, 1 / SMALLEST_BOUND))[: len(kept)]
        return _with_terms(surface, state, structure, row, z)

    def refreshed(self, surface: Surface) -> Surface:
        """With each drive as the fit now has it."""
        z = self.sample.straightened(surface.tables)[0]
        for state, equation in enumerate(surface.equations):
            surface = _with_terms(surface, state, equation.structure, equation.row, z)
        return surface

    def straight(self, structures: tuple[Structure, ...]) -> Surface:
        """With no curve and no product, to compare the others with."""
        surface = self.start(structures)
        return self.fitted(replace(surface, spreads=tuple(np.full_like(each, 1e-9) for each in surface.spreads)), 0)

    def start(self, structures: tuple[Structure, ...]) -> Surface:
        frame, row = self.frame, np.ones(self.frame.layout.width)
        blank = Equation(
            structures[0], np.zeros(0, np.intp), terms_for(frame, 0, structures[0], row, self.sample.z), row
        )
        spreads = np.full(len(frame.bends), _CURVE), *[np.zeros(0)] * len(structures)
        surface = Surface(frame, np.zeros(frame.slices[-1].stop), (blank,) * len(structures), spreads)
        for state, structure in enumerate(structures):
            surface = self.restructured(surface, state, structure)
        return surface


def _with_terms(surface: Surface, state: int, structure: Structure, row: Array, z: Array) -> Surface:
    terms, kept = terms_for(surface.frame, state, structure, row, z), structure.columns(surface.frame.layout, True)
    spreads, groups = list(surface.spreads), terms.group.max() + 1
    if len(spreads[1 + state]) != groups:
        spreads[1 + state] = np.append([_OUTFLOW] * 2, np.full(groups - 2, _PRODUCT))
    equation = Equation(structure, kept, terms, np.append(row[kept], np.zeros(len(terms.size))))
    return replace(surface.with_equation(state, equation), spreads=tuple(spreads))


def _moved(surface: Surface, step: Array) -> Surface:
    """By the step's curves and noise filters. The equations' weights follow from those."""
    count, equations = len(surface.curves), []
    at = count + sum(len(each.weights) for each in surface.equations)
    for equation in surface.equations:
        filters = []
        for polynomial, slowest in zip(equation.structure.noise, (_SLOWEST_C, _SLOWEST_D), strict=True):
            radius = np.abs(np.roots(polynomial)).max(initial=slowest)  # the linear fit may have found a slower pole
            filters.append(_within(polynomial + np.append(0.0, step[at : at + len(polynomial) - 1]), radius))
            at += len(polynomial) - 1
        equations.append(equation._replace(structure=equation.structure._replace(noise=Noise(*filters))))
    change = step[:count] / max(1.0, np.abs(step[:count]).sum() / 3)  # a slope changes twentyfold at most
    return replace(surface, curves=surface.curves + change, equations=tuple(equations))


def _spreads(surface: Surface, fixed: Array) -> tuple[Array, ...]:
    def sizes(weights: Array, shares: Array, group: Indices, old: Array, least: float = _LEAST) -> Array:
        squares, counts = (np.bincount(group, part, len(old)) for part in (weights**2, shares))
        return np.asarray(np.clip(np.sqrt(squares / np.maximum(counts, 1e-9)), np.maximum(old / 3, least), _MOST))

    bends, count = surface.frame.bends, len(surface.curves)
    group = np.repeat(np.arange(len(bends)), [bend.weights for bend in bends])
    relative = surface.curves / _curve_sizes(surface) * surface.spreads[0][group]
    spreads = [sizes(relative, fixed[:count], group, surface.spreads[0], _LEAST_CURVE)]
    for state, (_, kept, terms, weights) in enumerate(surface.equations):
        shares = fixed[surface.own_weights(state)[count + len(kept) :]]
        spreads.append(sizes(weights[len(kept) :] / terms.size, shares, terms.group, surface.spreads[1 + state]))
        if state == surface.frame.along and bends[state].weights:
            gains = spreads[-1][-surface.frame.layout.inputs :]
            np.minimum(gains, _MOST_BESIDE_CURVE, out=gains)
    return tuple(spreads)


def _uncertainty(root: Array, pulls: Array) -> Array:
    """Errors that are not white, or not all of a size, pull further than the covariance says. The larger counts."""
    pulled = root.T @ (pulls - pulls.mean(axis=1, keepdims=True))
    values, axes = np.linalg.eigh(pulled @ pulled.T)
    return np.asarray(root @ axes * np.sqrt(np.maximum(values, 1.0)))

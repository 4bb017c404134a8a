"""What a linear fit in innovation form leaves out of a curved plant, in the logs and beyond them."""

import itertools
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array

from ..history.lengths import STEPS_PER_PARAMETER, SURVEYED
from ..history.regressors import input_columns
from ..steps import Steps
from .pieces import Pieces, pieces_of
from .prediction_error import equation, triangle, whitened
from .structure import InnovationFit, Structure, fit_innovations

_MOST_PRODUCTS = 6  # channels whose products are tried; with more, only their powers are
_SIGNIFICANT = 4.5  # standard errors of a term's weight, since the best of many is taken
_MOST_TERMS = 6  # the channels of a log move together, so more terms would cancel in it and run wild beyond it


class Curve(NamedTuple):
    """The error of one state's linear equation: `linear @ z`, and a weight for each product of some entries of z."""

    linear: Array
    products: list[tuple[int, ...]]
    weights: Array

    def at(self, z: Array) -> Array:
        error = z @ self.linear
        for product, weight in zip(self.products, self.weights, strict=True):
            error += weight * z[..., product].prod(axis=-1)
        return np.asarray(error)


def _products(fit: InnovationFit, structure: Structure, pieces: Pieces) -> list[tuple[int, ...]]:
    """Of the newest readings and loads, and of each input where it acts. A relay's powers are only itself again."""
    layout, taps = fit.layout, input_columns(fit.layout)
    channels = [*np.r_[layout.reading, layout.load], *(taps[lags.start, j] for j, lags in enumerate(structure.taps))]
    powers = [(i,) * power for i in channels for power in (2, 3) if len(np.unique(pieces.z[i])) > power]
    return [*powers, *(itertools.combinations(channels, 2) if len(channels) <= _MOST_PRODUCTS else ())]


def _curve(fit: InnovationFit, state: int, pieces: Pieces) -> Curve:
    """The product that explains most is added, for as long as it is significant."""
    structure, straight, width = fit.structures[state], fit.equations[state], fit.layout.width
    kept, products = structure.columns(fit.layout, fit.offset), _products(fit, structure, pieces)
    terms = [pieces.z[list(product)].prod(axis=0) for product in products]
    signals = np.array([*pieces.z[kept], *terms, pieces.successors[state]])
    square, curve = triangle(whitened(signals, straight.noise)), Curve(np.zeros(width), [], np.zeros(0))
    used, unused = list(range(len(kept))), list(range(len(kept), len(signals) - 1))

    def left_with(term: int) -> float:
        z = square[:, [*used, term]]
        return float(np.linalg.norm(square[:, -1] - z @ np.linalg.lstsq(z, square[:, -1])[0]))

    while unused and len(curve.products) < _MOST_TERMS and pieces.steps > STEPS_PER_PARAMETER * len(used):
        used.append(best := min(unused, key=left_with))
        unused.remove(best)
        bent = equation(signals[[*used, -1]], straight.noise)
        if abs(bent.row[-1]) < _SIGNIFICANT * np.linalg.norm(bent.uncertainty[-1]):
            break
        curve = Curve(curve.linear, [*curve.products, products[best - len(kept)]], bent.row[len(kept) :])
    # The linear fit has taken up the part of it that is straight across the logs.
    z, own = pieces.z.reshape(width, -1).T, sorted({width - 1}.union(*curve.products))
    return curve._replace(linear=-np.linalg.lstsq(z[:, own], curve.at(z))[0] @ np.eye(width)[own])


def curves_of(fit: InnovationFit) -> list[Curve]:
    pieces = pieces_of(fit.steps, fit.layout, SURVEYED)
    assert pieces is not None  # the fit was made from them
    return [_curve(fit, state, pieces) for state in range(fit.layout.states)]


def fit_beside_curves(steps: Steps, offset: bool) -> InnovationFit | None:
    """If a first fit shows a curve, the structure is chosen again with that curve out of the way."""
    if (first := fit_innovations(steps, offset)) is None:
        return None
    layout, n = first.layout, first.layout.states + first.layout.loads
    factors = {column: (channel, 0) for channel, column in enumerate(np.r_[layout.reading, layout.load])}
    factors |= {column: (n + j, ago) for (ago, j), column in np.ndenumerate(input_columns(layout))}
    bends = [tuple(tuple(factors[i] for i in product) for product in curve.products) for curve in curves_of(first)]
    return fit_innovations(steps, offset, bends) if any(bends) else first

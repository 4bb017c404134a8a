"""The gentle curves that the logs do not rule out.

A controller may keep a valve in a narrow band, where any curve looks straight. Hostile commands do not.
"""

import numpy as np
from scipy.linalg import solve_triangular

from plantguard_runtime.core.design import Array

from ...spec.plant import Plant
from ..history.lengths import SURVEYED
from ..history.regressors import input_columns, reading_columns
from .pieces import pieces_of
from .prediction_error import triangle, whitened
from .structure import InnovationFit

# Before any log: the likely change in the logarithm of a slope over half a range. An equal-percentage valve has 1.7.
# The second of a pair is for a change that is alike on both sides of the middle.
_VALVE, _FLOW, _CAPACITY = (0.5, 0.15), (0.3, 0.15), 0.3


class UnseenCurve:
    """Each term is likely to have a weight of about 1, until the logs say otherwise. `logged` holds their z."""

    def __init__(self, plant: Plant, fit: InnovationFit, logged: Array) -> None:
        self._fit, self._middle = fit, logged.mean(axis=0)
        # A stated curve is the user's word on its channel, and an input with two values has no shape.
        self._inputs = [
            j for j, own in enumerate(plant.actuators) if not plant.inputs.curve(j) and len(own.values) != 2
        ]
        self._states = [i for i in range(len(plant.states)) if not plant.states.curve(i)]
        self._logged = logged

    def _terms(self, state: int, z: Array) -> Array:
        """Along a new last axis."""
        layout, row, z = self._fit.layout, self._fit.rows[state], z - self._middle
        inputs, readings, structure = input_columns(layout), reading_columns(layout), self._fit.structures[state]
        # Each input's valve, and each other state's flow into this one.
        curves = [(inputs[:, j], row[inputs[:, j]], _VALVE) for j in self._inputs]
        curves += [(readings[:, i], row[readings[:, i]], _FLOW) for i in self._states if i != state]
        terms = [np.zeros(z.shape[:-1])]
        if state in self._states:
            # Its outflow and its capacity act where the strongest input does, with no dead time.
            taps = max((inputs[lags, j] for j, lags in enumerate(structure.taps)), key=lambda at: abs(row[at]).sum())
            own = readings[np.minimum(np.arange(len(taps)), structure.order - 1), state]
            outflow = (1 - row[readings[:, state]].sum()) * np.linalg.pinv([[row[taps].sum()]]).item()
            curves.append((own, outflow * row[taps], _FLOW))
            terms.append(_CAPACITY * (z[..., own] * z[..., taps]) @ row[taps])
        for columns, weights, sizes in curves:
            terms += [size * z[..., columns] ** power @ weights / power for power, size in enumerate(sizes, 2)]
        return np.stack(terms, axis=-1)

    def _of_state(self, state: int, z: Array) -> Array:
        fit, equation = self._fit, self._fit.equations[state]
        pieces, kept = pieces_of(fit.steps, fit.layout, SURVEYED), fit.structures[state].columns(fit.layout, fit.offset)
        assert pieces is not None  # the fit was made from them
        terms = np.moveaxis(self._terms(state, np.moveaxis(pieces.z, 0, -1)), -1, 0)
        # A load that changes a gain has its own allowance, and must not be taken for one of these curves.
        loads, levels = (
            pieces.z[fit.layout.all_loads],
            pieces.z[np.setdiff1d(kept, np.r_[fit.layout.all_loads, len(pieces.z) - 1])],
        )
        by_loads = (loads[:, None] * levels).reshape(-1, *levels.shape[1:])
        signals = whitened(np.vstack([pieces.z[kept], by_loads, terms, pieces.successors[state, None]]), equation.noise)
        square, k, first = triangle(signals) / equation.deviation, len(kept), len(kept) + len(by_loads)
        straight = np.linalg.lstsq(square[:k, :k], square[:k, first:-1], rcond=1e-12)[0]  # the fit has taken this up
        held = triangle(np.vstack([square[first:, first:], np.eye(len(terms), len(terms) + 1)]).T)
        root = solve_triangular(held[:-1, :-1], np.eye(len(terms)))
        own, usual = (self._terms(state, each) - each[..., kept] @ straight for each in (z, self._logged))
        return np.asarray((own - usual.mean(axis=0)) @ np.column_stack([root @ held[:-1, -1], root]))

    def at(self, z: Array) -> Array:
        """With two more axes: the state, and its likeliest error followed by a vector as long as its standard error."""
        each = [self._of_state(state, z) for state in range(self._fit.layout.states)]
        most = max(one.shape[-1] for one in each)
        return np.stack([one @ np.eye(one.shape[-1], most) for one in each], axis=-2)

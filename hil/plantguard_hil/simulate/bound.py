"""Which steps of a run broke the design's bound, by arithmetic that the guard and the detector do not share."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.tolerances import ABSURD, MARGIN

Marks = NDArray[np.bool_]


def unbroken(marks: Marks, length: int) -> Marks:
    """Where a mark and the `length - 1` before it are all set."""
    return np.asarray(sliding_window_view(np.append(np.zeros(length, bool), marks), length).all(axis=1))[1:]


def _scaled(values: Array) -> Array:
    return np.where(np.abs(values) <= ABSURD, values, np.nan)


def predictions(design: Design, x: Array, u: Array) -> tuple[Array, Array]:
    """The centre of each sample's next reading and the models' spread about it, scaled. NaN until a history is full."""
    x, u, count = _scaled(design.states.scaled(x)), _scaled(design.inputs.scaled(u)), len(u)

    def earlier(values: Array, by: int) -> Array:
        return np.vstack([np.full((by, values.shape[1]), np.nan), values])[:count]

    readings, inputs = design.history
    memory = [earlier(x, by) for by in range(readings)] + [earlier(u, by) for by in range(1, inputs)]
    z = np.column_stack([*memory, u, np.ones(count)])
    return z @ design.model.centre.T, design.model.spread(z)


def beyond_bound(design: Design, x: Array, u: Array) -> Marks:
    """For each step from `x[k]` under `u[k]` to `x[k + 1]`. One with a missing value is not marked."""
    normals = design.model.normals
    centre, spread = predictions(design, x[:-1], u[: len(x) - 1])
    error = (_scaled(design.states.scaled(x[1:])) - centre) @ normals.T
    return np.asarray((error > design.model.push(normals) + spread @ np.abs(normals).T + MARGIN).any(axis=1))

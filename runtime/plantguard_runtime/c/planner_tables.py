"""The constants of planner.c. They are the same whether it searches in single or in double precision."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core import tolerances
from ..core.filter import planner
from ..core.filter.holding import Equilibria
from ..core.filter.rows import StepRows

_LANES = 24  # rows summed side by side: their sums fit the registers of AVX2, of NEON and of a Cortex-M4
_VECTOR = 4  # doubles in the widest vector. The solver's rows are padded to a multiple of it.
_FLOAT_ROUNDING = 2.0**-24  # the most that rounding to a float changes a number, as a share of it
_TINY = 2.0**-60  # less counts as zero, so that no product is subnormal: some processors are slow with those


def _in_blocks(values: NDArray[Any], filler: float = 0) -> NDArray[Any]:
    padding = np.full((-len(values) % _LANES, *values.shape[1:]), filler, values.dtype)
    return np.concatenate([values, padding]).reshape(-1, _LANES, *values.shape[1:])


def _floats(values: NDArray[Any]) -> NDArray[np.float32]:
    return np.where(np.abs(values) < _TINY, 0.0, values).astype(np.float32)


def screening_error(rows: StepRows) -> NDArray[np.float32]:
    """For each row, a bound on the error of `|row @ point| - radius` in floats, for each unit of the point's size.

    That size is the point's largest entry, and at least 1. Let u = 2^-24. In whatever order the n terms are added, each
    is rounded at most k = n + 2 times: the row's entry, the point's, their product, and n - 1 sums. So the sum is wrong
    by at most `k u / (1 - k u) sum |row|` times the size (Higham's lemma on products of roundings). Three more in k pay
    for that denominator while n < 4,000, and for rounding the size, this bound and their product. The radius is rounded
    twice, and is charged as often as the row. The added 1 pays many times over for what is taken as zero.
    """
    roundings = rows.rows.shape[1] + 5
    sizes = np.abs(rows.rows).sum(axis=1) + np.abs(rows.radii) + 1
    return _floats(roundings * _FLOAT_ROUNDING * sizes)


def planner_constants(rows: StepRows, places: Equilibria) -> dict[str, float | NDArray[Any]]:
    m, width = len(rows.law), len(rows.law) + len(rows.colour)
    padding = -width % _VECTOR
    scales = np.divide(1, rows.lengths, out=np.zeros(len(rows.lengths)), where=rows.lengths > 0)
    colour = np.zeros((width + 1, width + padding))  # from d to the change of [u; 1; plan]
    colour[:m, :m], colour[m + 1 :, m:width] = np.eye(m), rows.colour
    leading = _floats(rows.rows)
    return {
        "LANES": _LANES,
        "BLOCKS": len(_in_blocks(rows.radii)),
        "ND": width + padding,
        "LIMITS": int(rows.limits.max()) + 1,
        "ENDS": len(places.lower),
        "PLAN_RADIUS": tolerances.PLAN_RADIUS,
        "TINY": _TINY,
        **{name: getattr(planner, name) for name in ("MOST_ITERATIONS", "AIM", "SOLVED", "NEAR", "ROUNDS")},
        "ROW": _in_blocks(leading).swapaxes(1, 2),
        "ROW_REST": _in_blocks(_floats(rows.rows - leading)).reshape(-1, leading.shape[1]),
        "RADIUS": _in_blocks(rows.radii, 1).ravel(),
        "ROUGH_RADIUS": _in_blocks(_floats(rows.radii), 1),
        "ROUGH_ERROR": _in_blocks(screening_error(rows)),
        "SCALE": _in_blocks(_floats(scales)).ravel(),
        "LIMIT_OF": _in_blocks(rows.limits.astype(int)).ravel(),
        "FINE_COLOUR": colour,
        "ROUGH_COLOUR": _floats(colour),
        "END_H": np.vstack([places.normals, -places.normals]),
        "END_BOUND": np.concatenate([places.upper, -places.lower]),
    }

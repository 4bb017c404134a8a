"""The constants of planner.c."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core import tolerances
from ..core.filter import planner
from ..core.filter.holding import Equilibria
from ..core.filter.rows import StepRows

_LANES = 24  # rows summed side by side: enough for a compiler to use vectors, and little padding


def _in_blocks(values: NDArray[Any], filler: float = 0) -> NDArray[Any]:
    padding = np.full((-len(values) % _LANES, *values.shape[1:]), filler, values.dtype)
    return np.concatenate([values, padding]).reshape(-1, _LANES, *values.shape[1:])


def planner_constants(rows: StepRows, places: Equilibria) -> dict[str, float | NDArray[Any]]:
    limits = rows.limits
    return {
        "LANES": _LANES,
        "BLOCKS": len(_in_blocks(rows.radii)),
        "LIMITS": int(limits.max()) + 1,
        "ENDS": len(places.lower),
        "PLAN_RADIUS": tolerances.PLAN_RADIUS,
        **{name: getattr(planner, name) for name in ("MOST_ITERATIONS", "AIM", "SOLVED", "NEAR", "ROUNDS")},
        "ROW": _in_blocks(rows.rows).swapaxes(1, 2),
        "RADIUS": _in_blocks(rows.radii, 1).ravel(),
        "SCALE": _in_blocks(np.divide(1, rows.lengths, out=np.zeros(len(limits)), where=rows.lengths > 0)).ravel(),
        "LIMIT_OF": _in_blocks(limits.astype(int)).ravel(),
        "COLOUR": rows.colour,
        "END_H": np.vstack([places.normals, -places.normals]),
        "END_BOUND": np.concatenate([places.upper, -places.lower]),
    }

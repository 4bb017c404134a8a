"""Arrays and polytopes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Polytope(NamedTuple):
    """The points with `H @ x <= h`."""

    H: Array
    h: Array


def box(lower: Array, upper: Array) -> Polytope:
    axes = np.eye(len(lower))
    return Polytope(np.vstack([axes, -axes]), np.concatenate([upper, -lower]))


def intersect(*sets: Polytope) -> Polytope:
    return Polytope(np.vstack([H for H, _ in sets]), np.concatenate([h for _, h in sets]))

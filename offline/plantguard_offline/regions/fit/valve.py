"""A valve that takes time to move, and whose curve acts on where it is and not on where it was sent.

Smooth logs look nearly the same either way. A command that switches quickly does not: it holds such a valve half open.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, Channels

from .bends import Places, places


class Blend(NamedTuple):
    """The effect that, through the valve's lag, would give the flow that the valve does."""

    after: Places
    before: Places
    pole: float

    def of(self, table: Array) -> Array:
        return (self.after.of(table) - self.pole * self.before.of(table)) / (1 - self.pole)


@cache
def _weights(pole: float, lags: int) -> Array:
    """Row j is the position once the input of j samples ago has acted. The last row is the one before them all."""
    weights = np.tile(np.eye(lags)[-1], (lags + 1, 1))
    for j in reversed(range(lags)):
        weights[j] = (1 - pole) * np.eye(lags)[j] + pole * weights[j + 1]
    return weights


class Valve(NamedTuple):
    pole: float
    inputs: Channels  # as the plant file has them

    def positions(self, sent: Array) -> Array:
        """`sent` is by step, lag and input, newest first, as the plant file scales it. The result has one lag more."""
        return self.inputs.scaled(_weights(self.pole, sent.shape[1]) @ self.inputs.unscaled(sent))

    def blend(self, grid: Array, after: Array, before: Array) -> Blend:
        return Blend(places(grid, after), places(grid, before), self.pole)

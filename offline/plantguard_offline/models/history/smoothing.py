"""Bound a weighted sum of the last few errors of a fit, in place of the last one alone.

The guard must allow for errors that stay at their bound for ever. A best fit's errors are mostly noise, and never do.
Their sum over a few samples is far below the sum of their bounds, so a bound on it leaves the guard much more room.
The sum is again the one-step error of a model, with a longer history and the same response to its inputs.
"""

from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, History, Layout

from ..least_squares import SMALLEST_BOUND, Fit
from .regressors import columns, layout_with, reading_columns


class Form(NamedTuple):
    """The history that is fitted, and the number of its errors that are summed."""

    fitted: History
    span: int = 1

    @property
    def history(self) -> History:
        return History(self.fitted.readings + self.span - 1, self.fitted.inputs + self.span - 1)


def weights(span: int) -> Array:
    """Falling evenly from 1, so that the newest error can always be told from the sum."""
    return 1 - np.arange(span) / span


class SummedFit(Fit):
    """`layout` is that of z, with `form.history`."""

    def __init__(
        self, form: Form, layout: Layout, z: Array, y: Array, overlap: float = 1.0, offset: bool = True
    ) -> None:
        pick = np.eye(layout.width)
        earlier = [columns(layout_with(layout, form.fitted), layout, ago) for ago in range(form.span)]
        super().__init__(z[:, earlier[0]], y, overlap, offset)
        self._sum = sum(weight * pick[then] for weight, then in zip(weights(form.span), earlier, strict=True))
        self.rows = self.rows @ self._sum
        for weight, reading in zip(weights(form.span)[1:], reading_columns(layout), strict=False):
            self.rows -= weight * pick[reading]
        self.residuals = y - z @ self.rows.T
        self.worst = np.maximum(np.abs(self.residuals).max(axis=0), SMALLEST_BOUND)

    def leverage(self, z: Array) -> Array:
        return super().leverage(z @ np.transpose(self._sum))

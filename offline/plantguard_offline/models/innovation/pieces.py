"""Unbroken stretches of the logs, all of one length, so that a filter runs over all of them at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array, Layout

from ..history.regressors import regressors
from ..steps import Steps

_LONGEST = 2000  # steps: many times the slowest lag that is worth fitting, and short enough to choose among
SHORTEST = 20  # steps: each piece spends a few on its unknown start
_COVERED = 0.8  # of the steps must lie in runs that are as long as a piece


class Pieces(NamedTuple):
    z: Array  # (width, pieces, length)
    successors: Array  # (states, pieces, length)

    @property
    def steps(self) -> int:
        return int(self.z[0].size)


def pieces_of(steps: Steps, layout: Layout, most: int, use: NDArray[np.bool_] | None = None) -> Pieces | None:
    """About `most` steps, from where the readings move most. None if the runs are too short."""
    usable = steps.ages >= layout.lags - 1
    if use is not None:
        usable &= use
    # A fast log has a run for each phase of the period, and one phase tells nearly all.
    runs = [run[usable[run]] for run in steps.runs if steps.fresh[run[0]]]
    runs = sorted((run for run in runs if len(run) >= SHORTEST), key=len, reverse=True)
    if not runs:
        return None
    totals = np.cumsum([len(run) for run in runs])
    length = len(runs[int(np.searchsorted(totals, _COVERED * totals[-1]))])
    length //= -(-length // _LONGEST)
    at = np.vstack([run[: len(run) // length * length].reshape(-1, length) for run in runs])
    liveliest = np.argsort(-steps.successors[at].var(axis=1).sum(axis=1), kind="stable")
    at = at[np.sort(liveliest[: max(most // length, 1)])]
    z, successors = (part.T.reshape(-1, *at.shape) for part in regressors(steps, layout, at.ravel()))
    return Pieces(np.ascontiguousarray(z), np.ascontiguousarray(successors))

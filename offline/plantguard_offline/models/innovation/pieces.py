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

Bends = tuple[tuple[tuple[int, int], ...], ...]
"""Products. Each factor is a channel, counting states, loads and then inputs, and how many samples ago."""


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


def _earlier(signal: Array, samples: int) -> Array:
    return np.pad(signal, ((0, 0), (samples, 0)), "edge")[:, : signal.shape[1]]


def with_bends(pieces: Pieces, layout: Layout, bends: Bends) -> Pieces:
    """z gains each product, less its straight part, as it is now and as it was a sample before."""
    channels, terms = pieces.z[np.r_[layout.reading, layout.load, layout.input]], []
    for bend in bends:
        factors = np.array([_earlier(channels[channel], ago) for channel, ago in bend])
        term, straight = factors.prod(axis=0), np.array([*factors, pieces.z[-1]])
        term -= np.tensordot(np.linalg.lstsq(straight.reshape(len(straight), -1).T, term.ravel())[0], straight, 1)
        terms += [term, _earlier(term, 1)]
    return pieces._replace(z=np.array([*pieces.z, *terms])) if terms else pieces

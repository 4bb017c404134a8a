"""Slow drift: the prediction errors lean one way, further than they did anywhere in the design's own logs.

The guard's bound holds a reserve for loads, so it cannot tell this. The design records what its logs showed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array, Design

_WINDOWS = (32, 256)  # samples: the short one dates a sudden change, and the long one finds a faint one
_BEYOND_LOGS = 2.0  # times the logs' largest mean: a longer log of the same plant meets larger loads by chance
_BEYOND_NOISE = 6.0  # deviations of a window's mean: white noise passes this once in 500 million windows
_LARGEST_SHARE = 4.0  # limits that one error may count for, so that a spike alone is a misfit and no drift
_ENDS_AT = 0.5  # of the limit: a drift lasts until the mean is back under this, so that it does not flicker


class Drift(NamedTuple):
    """For each sample and state."""

    standing: NDArray[np.bool_]
    means: Array  # of the scaled errors, over the window that is furthest past its limit
    ratios: Array  # of that mean to its limit


def has_usual_errors(design: Design) -> bool:
    return isinstance(design.origin.get("usual_errors"), dict)


def _limits(design: Design, window: int) -> tuple[Array, Array]:
    """The middle and the half-width of the means that are no drift."""
    if not has_usual_errors(design):
        # All that such a design says is its bound. An error that sits near its edge for a whole window has moved.
        corners = design.model.disturbance
        return (corners.max(axis=0) + corners.min(axis=0)) / 2, 0.75 * np.ptp(corners, axis=0) / 2
    usual = design.origin["usual_errors"]
    noise = _BEYOND_NOISE * np.array(usual["deviation"], float) / np.sqrt(window)
    # Logs too short for a window bound its mean by that of the next shorter one, or by a single error.
    seen = [means for length, means in usual["means"].items() if int(length) <= window] or [usual["deviation"]]
    return np.zeros(len(noise)), np.maximum(_BEYOND_LOGS * np.min(np.array(seen, float), axis=0), noise)


def _trailing_means(errors: Array, window: int) -> Array:
    sums = np.cumsum(errors, axis=0)
    sums[window:] -= sums[:-window].copy()
    return sums / window


def _with_hysteresis(ratios: Array) -> NDArray[np.bool_]:
    rows = np.arange(len(ratios))[:, None]
    began, ended = (np.maximum.accumulate(np.where(now, rows, -1)) for now in (ratios > 1, ratios < _ENDS_AT))
    return np.asarray(began > ended)


def find_drift(design: Design, errors: Array) -> Drift:
    """A sample with no prediction counts as one with no error."""
    middle, shortest = _limits(design, _WINDOWS[0])
    most = _LARGEST_SHARE * shortest
    centred = np.nan_to_num(np.clip(errors - middle, -most, most), copy=False)
    means, ratios = np.zeros(errors.shape), np.zeros(errors.shape)
    for window in _WINDOWS:
        own = _trailing_means(centred, window)
        own_ratios = np.abs(own) / np.maximum(_limits(design, window)[1], 1e-9)
        means, ratios = np.where(own_ratios > ratios, own, means), np.maximum(own_ratios, ratios)
    return Drift(_with_hysteresis(ratios), means, ratios)

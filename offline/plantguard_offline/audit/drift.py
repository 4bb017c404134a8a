"""Slow drift: the prediction errors lean one way, further than they did anywhere in the design's own logs.

The guard's bound holds a reserve for loads, so it cannot tell this. The design records what its logs showed.
"""

from typing import Any, NamedTuple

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


def _usual_errors(design: Design) -> list[dict[str, Any]]:
    """One for each of the design's parts, or none."""
    usual = design.origin.get("usual_errors")
    each = [one for one in (usual if isinstance(usual, list) else [usual]) if isinstance(one, dict)]
    return each if len(each) == len(design.parts) else []


def has_usual_errors(design: Design) -> bool:
    return bool(_usual_errors(design))


def _limits(design: Design, window: int) -> Array:
    """For each part and state, the largest mean that is no drift."""
    if not has_usual_errors(design):
        # All that such a design says is its bound. An error that sits near its edge for a whole window has moved.
        return np.array([0.75 * np.ptp(part.model.disturbance, axis=0) / 2 for part in design.parts])
    limits = []
    for usual in _usual_errors(design):
        noise = _BEYOND_NOISE * np.array(usual["deviation"], float) / np.sqrt(window)
        # Logs too short for a window bound its mean by that of the next shorter one, or by a single error.
        seen = [means for length, means in usual["means"].items() if int(length) <= window] or [usual["deviation"]]
        limits.append(np.maximum(_BEYOND_LOGS * np.min(np.array(seen, float), axis=0), noise))
    return np.array(limits)


def _along_the_log(design: Design, limits: Array, readings: Array) -> Array:
    """At each sample, the widest limit of the regions that may have made its prediction."""
    if not design.regions:
        return np.asarray(np.maximum(limits[0], 1e-9))
    ends = np.array(design.atlas.ends)
    at = np.clip(design.readings.scaled(np.roll(readings, 1, axis=0))[:, design.along], ends.min(), ends.max())
    widest = np.full((len(at), limits.shape[1]), 1e-9)
    for (lower, upper), own in zip(ends, limits, strict=True):
        inside = ~((at < lower) | (at > upper))
        widest[inside] = np.maximum(widest[inside], own)
    return np.where(widest > 1e-9, widest, limits.max(axis=0) + 1e-9)


def _trailing_means(errors: Array, window: int) -> Array:
    sums = np.cumsum(errors, axis=0)
    sums[window:] -= sums[:-window].copy()
    return sums / window


def _with_hysteresis(ratios: Array) -> NDArray[np.bool_]:
    rows = np.arange(len(ratios))[:, None]
    began, ended = (np.maximum.accumulate(np.where(now, rows, -1)) for now in (ratios > 1, ratios < _ENDS_AT))
    return np.asarray(began > ended)


def find_drift(design: Design, readings: Array, errors: Array) -> Drift:
    """A sample with no prediction counts as one with no error."""
    corners = design.model.disturbance
    middle = 0.0 if has_usual_errors(design) else (corners.max(axis=0) + corners.min(axis=0)) / 2
    limits = [_along_the_log(design, _limits(design, window), readings) for window in _WINDOWS]
    most = _LARGEST_SHARE * limits[0]
    centred = np.nan_to_num(np.clip(errors - middle, -most, most), copy=False)
    means, ratios = np.zeros(errors.shape), np.zeros(errors.shape)
    for window, limit in zip(_WINDOWS, limits, strict=True):
        own, own_ratios = _trailing_means(centred, window), np.abs(_trailing_means(centred / limit, window))
        means, ratios = np.where(own_ratios > ratios, own, means), np.maximum(own_ratios, ratios)
    return Drift(_with_hysteresis(ratios), means, ratios)

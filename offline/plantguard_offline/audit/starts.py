"""Take up a log in its stride. The plant ran before the log began and through its gaps, and so would a guard have.

A guard that starts cold knows none of its observer's past errors, and its first predictions are off. An audit can look
ahead, so it gives the guard the past errors that best explain the samples that follow.
"""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.decision import Reason
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.shape.regions import MOST_REGIONS
from plantguard_runtime.core.vectors import readable, readable_loads

from .samples import NOT_LIVE, Samples

_AHEAD = 48  # samples: enough to average the noise out, and too few to explain a fault away
_SPIKE = 6.0  # times the median error: four deviations of a normal noise
_REWEIGHINGS = 5  # toward the least absolute errors, so that a spike among them is not spread over the others


def _stretches(design: Design, samples: Samples) -> Iterator[tuple[int, int]]:
    """The first row of each run of whole samples that the guard cannot predict its way into, and the row after it.

    Where a recording shows that its guard really did start cold, so does the audit's.
    """
    cold = samples.decided_live(Reason.STARTING) if design.layout.lags > 1 else np.asarray(samples.live != NOT_LIVE)
    lowest, highest = np.hstack([readable(design), readable_loads(design)])
    known = np.isfinite(samples.applied).all(axis=1)
    whole = ((lowest <= samples.readings) & (samples.readings <= highest)).all(axis=1) & known
    follows = np.append(False, whole[:-1] & whole[1:] & (samples.missed[1:] == 0))
    firsts, stops = np.flatnonzero(whole & ~follows), np.flatnonzero(whole & ~np.append(follows[1:], False)) + 1
    blind = np.append(0, np.cumsum(~known | (samples.missed != 0)))
    for first, stop, before in zip(firsts.tolist(), stops.tolist(), [0, *stops.tolist()], strict=False):
        if not cold[first] and (first - before > max(design.bridge, 1) or blind[first + 1] > blind[before]):
            yield first, stop


def _points(design: Design, samples: Samples, rows: NDArray[np.intp]) -> Array:
    """z at each of these rows, with no past errors."""
    layout, ages = design.layout, rows[:, None] - np.arange(design.layout.lags)
    x, loads = np.split(design.readings.scaled(samples.readings[ages]), [layout.states], axis=2)
    u = design.inputs.scaled(samples.applied[ages])
    memory = np.zeros((len(rows), layout.size))
    for part, values in (layout.readings, x), (layout.past_inputs, u[:, 1:]), (layout.all_loads, loads):
        memory[:, part] = values.reshape(len(rows), -1)[:, : part.stop - part.start]
    return layout.point(memory, u[:, 0])


@functools.lru_cache(MOST_REGIONS)
def _error_map(design: Design) -> Array:
    """From the first point's past errors, and each later reading less its prediction with none, to all the errors."""
    layout = design.layout
    taps = design.model.centre[:, layout.past_errors]
    pick = np.eye(taps.shape[1] + _AHEAD * layout.states)
    past, surprises = np.split(pick, [taps.shape[1]])
    errors = [past]
    for surprise in np.split(surprises, _AHEAD):
        errors.append(surprise - taps @ past)
        past = np.vstack([errors[-1], past])[: len(past)]
    return np.asarray(np.vstack(errors) / np.resize(np.maximum(design.model.bound, 1e-12), len(pick))[:, None])


def _past_errors(design: Design, points: Array) -> Array:
    """Those at the first point that make all errors least, themselves included."""
    surprises = (points[1:, design.layout.reading] - points[:-1] @ design.model.centre.T).ravel()
    count = design.layout.errors * design.layout.states
    whole = _error_map(design)[: count + len(surprises), : count + len(surprises)]
    slopes, errors = whole[:, :count], whole[:, count:] @ surprises
    weights = np.ones(len(errors))
    for _ in range(_REWEIGHINGS):
        found = np.linalg.lstsq(weights[:, None] * slopes, -weights * errors, rcond=None)[0]
        sizes = np.abs(errors + slopes @ found)
        usual = np.sort(sizes)[len(sizes) // 2] + 1e-9
        if sizes.max() < _SPIKE * usual:
            break
        weights = np.maximum(sizes, 2 * usual) ** -0.5
    return np.asarray(found)


def warm_starts(design: Design, samples: Samples) -> dict[int, Array]:
    """What `Guard.resume` takes as its past, by the row before which it does."""
    layout, pasts = design.layout, {}
    for first, stop in _stretches(design, samples) if layout.errors else ():
        rows = np.arange(first + layout.lags - 1, min(stop, first + layout.lags + _AHEAD))
        if len(rows) > 2 * layout.errors:
            points = _points(design, samples, rows)
            points[0, layout.past_errors] = _past_errors(design.near(samples.readings[rows[0]]), points)
            pasts[int(rows[1])] = np.append(points[0], np.zeros(2 * layout.states + len(design.inputs)))
    return pasts


def filling(design: Design, samples: Samples) -> NDArray[np.bool_]:
    """The rows whose decision depends on readings or inputs from before their stretch, which the log does not give."""
    waits = [motion.dwell for motion in design.motions if motion.values or motion.slew < np.inf]
    length = design.layout.lags - (0 if design.layout.errors else 1) + max(waits, default=0)
    rows = np.zeros(len(samples), bool)
    for first, _ in _stretches(design, samples):
        rows[first : first + length] = True
    return rows

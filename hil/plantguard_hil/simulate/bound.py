"""The design's bound, and which steps of a run broke it, by arithmetic that the guard and the detector do not share."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from plantguard_offline.models.disturbance import widened
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.tolerances import ABSURD, MARGIN, ROUNDING

Marks = NDArray[np.bool_]
_FORGOTTEN = 1e-3  # of a wrong start: when an observer has only this much left, its errors are judged again
_MEDIAN_TO_HALF_WIDTH = 2.57  # a uniform draw this many median sizes wide has the variance of Gaussian noise


def printed_bound(design: Design) -> Array:
    """Half of W's width along each state, in the user's units: the figure in the design's summary."""
    return np.asarray(np.ptp(design.model.disturbance, axis=0) / 2 * design.states.scale)


def drawn_disturbance(design: Design, times: float, delayed: bool) -> Array:
    """The vertices from which a simulated plant draws, so that its whole error is up to `times` the bound.

    They leave out what happens to the plant by itself: a delay if it is `delayed`, and the wire's rounding.
    """
    whole, scale = design.model.disturbance, design.states.scale
    if design.own_disturbance is None:
        return np.asarray(times * whole * scale)
    allowances = design.origin.get("allowances", {})
    left_out = np.zeros(len(scale))
    if delayed:
        left_out += allowances.get("delay", 0.0) / scale
    if times <= 1:
        left_out += allowances.get("rounding", 0.0) / scale
    added = times * (whole.max(axis=0) - design.own_disturbance.max(axis=0)) - min(times, 1.0) * left_out
    return np.asarray(widened(times * design.own_disturbance, np.maximum(added, 0.0)) * scale)


def noise_share(design: Design) -> Array:
    """How much of the bound everyday noise fills. Errors that filled it all would set off a design's sums at once."""
    typical = [fit["typical_residual"] for fit in design.origin.get("fit", [])]
    if design.sums is None or not typical:
        return np.ones(len(design.states))
    return np.asarray(np.minimum(_MEDIAN_TO_HALF_WIDTH * np.array(typical) / printed_bound(design), 1.0))


def unbroken(marks: Marks, length: int) -> Marks:
    """Where a mark and the `length - 1` before it are all set."""
    return np.asarray(sliding_window_view(np.append(np.zeros(length, bool), marks), length).all(axis=1))[1:]


def in_band(part: Design, readings: Array, u: Array) -> Marks:
    """Whether a region's model is trusted at these scaled readings and inputs. Both may be stacks."""
    point = np.concatenate([readings, u], axis=-1)
    if part.band is None:
        return np.ones(point.shape[:-1], bool)
    return np.asarray(((part.band.lower - ROUNDING <= point) & (point <= part.band.upper + ROUNDING)).all(axis=-1))


def _answering(design: Design, x: Array, u: Array) -> list[tuple[Design, Marks]]:
    """Each part, and the steps that it must explain: those in its band, and those in none that are nearest to it."""
    if not design.regions:
        return [(design, np.ones(len(u), bool))]
    readings = design.readings.scaled(x)
    inside = np.array([in_band(part, readings, design.inputs.scaled(u)) for part in design.parts])
    (lower, upper), at = np.transpose(design.atlas.ends), readings[:, design.along, None]
    nearest = np.minimum(at - lower, upper - at).argmax(axis=1)
    return [(part, inside[j] | (~inside.any(axis=0) & (nearest == j))) for j, part in enumerate(design.parts)]


def _scaled(values: Array) -> Array:
    return np.where(np.abs(values) <= ABSURD, values, np.nan)


def memory_length(design: Design) -> int:
    """How many samples in a row a prediction rests on."""
    if design.regions:
        return max(map(memory_length, design.parts))
    layout = design.layout
    loop = layout.transition(design.model.centre)[layout.past_errors, layout.past_errors]
    if not loop.size:
        return layout.lags
    loop[: len(design.states)] = -design.model.centre[:, layout.past_errors]
    slowest = np.clip(np.abs(np.linalg.eigvals(loop)).max(), _FORGOTTEN, 1 - _FORGOTTEN)
    return layout.lags + int(np.log(_FORGOTTEN) / np.log(slowest))


def _lagged(values: Array, rest: Array, lags: range) -> Array:
    """Each row beside those before it, newest first. Before the first row, all were `rest`."""
    padded = np.vstack([np.tile(rest, (lags.stop, 1)), values])
    return np.hstack([values[:, :0], *(padded[lags.stop - by : len(padded) - by] for by in lags)])


def _points(design: Design, readings: Array, u: Array) -> Array:
    """z for each sample, from a plant that began at rest. An error that cannot be known is taken as zero."""
    layout, centre, n = design.layout, design.model.centre, len(design.states)
    x, loads = np.split(_scaled(design.readings.scaled(readings)), [n], axis=1)
    u, resting = _scaled(design.inputs.scaled(u)), design.inputs.scaled(design.resting_input(readings[0]))
    z = np.zeros((len(u), layout.width))
    z[:, layout.readings] = _lagged(x, x[0], range(design.history.readings))
    z[:, layout.past_inputs] = _lagged(u, resting, range(1, design.history.inputs))
    z[:, layout.all_loads] = _lagged(loads, loads[0], range(layout.load_lags))
    z[:, layout.input], z[:, -1] = u, 1.0
    errors = z[:, layout.past_errors]
    for k in range(1, len(z) if errors.size else 0):
        newest = x[k] - centre.dot(z[k - 1])
        errors[k, :n], errors[k, n:] = np.where(np.isnan(newest), 0.0, newest), errors[k - 1, :-n]
    return z


def predictions(design: Design, x: Array, u: Array) -> tuple[Array, Array]:
    """The centre of each sample's next states and the models' spread about it, scaled. NaN until a history is full.

    `x` holds the states and then the loads.
    """
    if design.regions:
        centre, spread = np.full((2, len(u), len(design.states)), np.nan)
        for part, steps in _answering(design, x, u):
            centre[steps], spread[steps] = (values[steps] for values in predictions(part, x, u))
        return centre, spread
    z = _points(design, x, u)
    if design.layout.errors:
        z[~unbroken(np.isfinite(z.sum(axis=1)), memory_length(design))] = np.nan
    z[: memory_length(design) - 1] = np.nan
    return z @ design.model.centre.T, design.model.spread(z)


def beyond_bound(design: Design, x: Array, u: Array) -> Marks:
    """For each step from `x[k]` under `u[k]` to `x[k + 1]`. One with a missing value is not marked."""
    if len(x) < 2:
        return np.zeros(0, bool)
    if design.regions:
        parts = _answering(design, x[:-1], u[: len(x) - 1])
        return np.asarray(np.any([beyond_bound(part, x, u) & steps for part, steps in parts], axis=0))
    normals = design.model.normals
    centre, spread = predictions(design, x[:-1], u[: len(x) - 1])
    error = (_scaled(design.states.scaled(x[1:, : len(design.states)])) - centre) @ normals.T
    return np.asarray((error > design.model.push(normals) + spread @ np.abs(normals).T + MARGIN).any(axis=1))


def drifted(design: Design, x: Array, u: Array) -> Marks:
    """For each step, whether the summed errors have passed their limits, at this step or before."""
    parts = _answering(design, x[:-1], u[: len(x) - 1])
    return np.asarray(np.any([_drifted(part, x, u, steps) for part, steps in parts], axis=0))


def _drifted(design: Design, x: Array, u: Array, steps: Marks) -> Marks:
    marks, sums = np.zeros(len(x) - 1, bool), design.sums
    if sums is None:
        return marks
    predicted = _points(design, x[:-1], u[: len(x) - 1]) @ design.model.centre.T
    errors = np.nan_to_num(_scaled(design.states.scaled(x[1:, : len(design.states)])) - predicted)
    summed = np.zeros(len(sums.step))
    for k, push in enumerate(steps[:, None] * errors @ sums.gain.T):
        summed = sums.step.dot(summed) + push
        if (np.abs(sums.read.dot(summed)) > sums.limits).any():
            marks[k:] = True
            break
    return marks

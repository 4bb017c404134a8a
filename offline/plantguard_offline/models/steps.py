"""Pair each row with the row one control period later, wherever the input held still between them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from ..readers.stamps import row_interval
from ..spec.plant import Plant
from ..spec.plant_logs import Log

_GAP = 1.75  # of the usual row interval: more than jitter, less than one lost row
_JITTER = 0.2  # of the period: the most by which one step may be long or short
_MISMATCH = 0.03  # of the period: the most by which the typical step may be

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Steps:
    """One-period transitions in scaled units: `successors` followed `z = [x; u; 1]`."""

    z: Array
    successors: Array
    places: NDArray[np.int64]  # (log, first line, last line) of each step
    sources: tuple[str, ...]
    unsteady: NDArray[np.int64]  # for each input, the periods lost because it moved inside them

    def __len__(self) -> int:
        return len(self.z)

    def place(self, step: int) -> str:
        log, first, last = self.places[step]
        return f"{self.sources[log]} lines {first} to {last}"

    def subset(self, keep: NDArray[np.bool_]) -> "Steps":
        return Steps(self.z[keep], self.successors[keep], self.places[keep], self.sources, self.unsteady)


def _pairs(log: Log, period: float) -> tuple[Indices, Indices]:
    if log.times is None:
        return np.arange(len(log.lines) - 1), np.arange(1, len(log.lines))
    usual, intervals = row_interval(log.times), np.diff(log.times)
    if (
        not usual > 0
        or (intervals == 0).sum() > 0.3 * len(intervals) > (np.diff(log.states, axis=0) == 0).all(axis=1).sum()
    ):
        raise InputError(
            f"{log.source}: the time stamps repeat, or there are too few rows. Log more rows, with a finer clock."
        )
    if (span := np.nanmax(log.times)) < (1 - _JITTER) * period:
        raise InputError(
            f"{log.source} spans {span:.3g} s, less than one period. If its times are not in seconds, set time_unit "
            'under [data] (a spreadsheet\'s serial dates are "d").'
        )
    # A gap, a clock that restarts and a missing stamp each become a jump that no period can span.
    broken = ~((intervals > 0) & (intervals < _GAP * usual))
    clock = np.concatenate([[0.0], np.cumsum(np.where(broken, 3 * max(period, usual), intervals))])
    after = np.minimum(np.searchsorted(clock, clock + period), len(clock) - 1)
    last = after - (np.abs(clock[after - 1] - clock - period) < np.abs(clock[after] - clock - period))
    error = clock[last] - clock - period
    first = np.flatnonzero(np.abs(error) <= min(_JITTER * period, usual / 2) * (1 + 1e-9))
    steady = float(np.mean(intervals[~broken]))
    rows = max(1, round(period / steady))
    if (
        abs(rows * steady - period) > _MISMATCH * period
        and abs(max(1, round(period / usual)) * usual - period) > _MISMATCH * period
    ):
        raise InputError(
            f"{log.source}: rows are {usual:.4g} s apart, and sample_time = {period:g} is not a multiple of that. Use "
            f"sample_time = {rows * usual:.4g}, or set time_unit under [data] if the times are not in seconds."
        )
    return first, last[first]


def _any_between(marks: NDArray[np.bool_], first: Indices, stop: Indices) -> NDArray[np.bool_]:
    counts = np.concatenate([np.zeros((1, marks.shape[1]), np.int64), np.cumsum(marks, axis=0)])
    found: NDArray[np.bool_] = counts[stop] > counts[first]
    return found


def _held_inputs(u: Array, first: Indices, last: Indices, tolerance: float) -> tuple[Array, NDArray[np.bool_]]:
    """The input over each window, and which inputs moved inside it. The last row's input is not part of it."""
    moved = _any_between(np.abs(np.diff(u, axis=0)) > max(tolerance, 1e-12), first, last - 1)
    if tolerance == 0 or not len(first):
        return u[first], moved
    bounds, filled = np.column_stack([first, last]).ravel(), np.nan_to_num(u)
    span = np.maximum.reduceat(filled, bounds)[::2] - np.minimum.reduceat(filled, bounds)[::2]
    return np.add.reduceat(filled, bounds)[::2] / (last - first)[:, None], moved | (span > tolerance)


def steps_from(plant: Plant, logs: list[Log], period: float) -> Steps:
    parts, unsteady = [], np.zeros(len(plant.inputs), np.int64)
    for number, log in enumerate(logs):
        x, u = plant.states.scaled(log.states), plant.inputs.scaled(log.inputs)
        first, last = _pairs(log, period)
        held, moved = _held_inputs(u, first, last, 2 * plant.data.input_tolerance)
        unknown = _any_between(np.isnan(u), first, last).any(axis=1) | np.isnan(x[first] + x[last]).any(axis=1)
        unsteady += moved.sum(axis=0)
        use = ~unknown & ~moved.any(axis=1)
        first, last = first[use], last[use]
        places = np.column_stack([np.full(len(first), number), log.lines[first], log.lines[last]])
        parts.append((np.column_stack([x[first], held[use], np.ones(len(first))]), x[last], places))
    z, successors, places = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Steps(z, successors, places, tuple(log.source for log in logs), unsteady)

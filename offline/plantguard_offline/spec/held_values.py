"""Channels that are logged only when they change, or each at its own times, as one row for each reading."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from ..readers.sheets import MOST_ROWS
from ..readers.stamps import row_interval

_TOGETHER = 0.1  # of the interval between readings: values this close in time belong to one sample
_SPARSE, _DIFFERENT = 0.5, 0.9  # an input logged on change is mostly empty, and hardly ever repeats itself
_RARE = 0.3  # up to this share of intervals in which an input moves can be spared; past it, they are averaged

Mask = NDArray[np.bool_]


class Rows(NamedTuple):
    times: Array | None
    values: Array  # the states, the loads, then the inputs
    lost: Mask  # the empty cells in which a value was lost, and not just left unchanged
    lines: NDArray[np.int64]

    def at(self, rows: slice | Mask) -> "Rows":
        return Rows(
            None if self.times is None else self.times[rows], self.values[rows], self.lost[rows], self.lines[rows]
        )


def logged_on_change(column: Array, used: Mask) -> bool:
    """`used` marks the rows that hold any sample."""
    given = column[np.isfinite(column)]
    return 1 < len(given) <= _SPARSE * used.sum() and bool(np.mean(np.diff(given) != 0) >= _DIFFERENT)


def held(rows: Rows, k: int) -> Array:
    """Each value of a column lasts until the next one, a lost one, or a restart of the clock."""
    column = rows.values[:, k]
    ends = np.isfinite(column) | rows.lost[:, k]
    if rows.times is not None:
        known = np.flatnonzero(np.isfinite(rows.times))
        ends[known[1:]] |= np.diff(rows.times[known]) < 0
    kept: Array = column[np.maximum.accumulate(np.where(ends, np.arange(len(column)), 0))]
    return kept


def _nearest(times: Array, column: Array, grid: Array, reach: float) -> Array:
    known = np.flatnonzero(np.isfinite(column))
    after = np.minimum(np.searchsorted(times[known], grid), len(known) - 1)
    early, late = known[np.maximum(after - 1, 0)], known[after]
    best = np.where(np.abs(times[early] - grid) < np.abs(times[late] - grid), early, late)
    return np.where(np.abs(times[best] - grid) <= reach, column[best], np.nan)


def _over_intervals(times: Array, column: Array, grid: Array, reach: float) -> tuple[Array, Mask]:
    """A held input's mean from each time of the grid to the next, and whether it moved in between."""
    starts = grid + reach
    stops = np.maximum(np.append(grid[1:] - reach, starts[-1]), starts)
    first, last = (np.searchsorted(times, edge, "right") - 1 for edge in (starts, stops))
    level, empty = np.nan_to_num(column), np.isnan(column)
    moves, holes = np.cumsum(np.diff(level, prepend=level[0]) != 0), np.cumsum(empty)
    area = np.concatenate([[0.0], np.cumsum(level[:-1] * np.diff(times))])
    swept = area[last] + level[last] * (stops - times[last]) - area[first] - level[first] * (starts - times[first])
    moved = moves[last] > moves[first]
    mean = np.where(moved, swept / np.where(moved, stops - starts, 1.0), level[first])
    return np.where(empty[first] | (holes[last] > holes[first]), np.nan, mean), moved


def at_readings(rows: Rows, states: int, period: float | None, source: str, notes: list[str], loads: int = 0) -> Rows:
    """One row for each reading of the slowest state, or, if the states are held too, for each `period`."""
    assert rows.times is not None
    times, values = rows.times, rows.values
    if period is None:
        grids = [times[np.isfinite(values[:, k])] for k in range(states)]
        grid = np.unique(max(grids, key=lambda grid: np.nan_to_num(row_interval(grid))))
        reach = _TOGETHER * float(np.nan_to_num(row_interval(grid)))
        x = np.column_stack([_nearest(times, values[:, k], grid, reach) for k in range(states)])
        if np.isnan(x).any(axis=1).mean() > 0.5:
            raise InputError(
                f"{source}: the states are not read at the same times. Log them together. Or, if each keeps its value "
                'until the next is logged, set hold = "all" under [data].'
            )
    else:
        if (times[-1] - times[0]) / period > MOST_ROWS:
            raise InputError(f"{source} spans more than {MOST_ROWS:,} periods. Shorten it, or check sample_time.")
        first = times[np.isfinite(values[:, :states]).any(axis=1).argmax()]  # in step with the sensors' polls
        grid, reach = np.arange(first, times[-1] + _TOGETHER * period, period), _TOGETHER * period
        x = values[np.searchsorted(times, grid + reach, "right") - 1, :states]
    # A load counts as the guard would see it: by its latest value at the time of the reading.
    seen = values[np.searchsorted(times, grid + reach, "right") - 1, states : states + loads]
    means, moves = zip(*(_over_intervals(times, u, grid, reach) for u in values[:, states + loads :].T), strict=True)
    u, moved = np.column_stack(means), np.column_stack(moves).any(axis=1)
    if moved.any():
        rare = moved.mean() <= _RARE
        u[moved & rare] = np.nan
        fate = "Those steps are not used" if rare else "It was averaged there, and the error counts as disturbance"
        notes.append(f"{source}: an input changes between two readings {moved.sum()} times. {fate}.")
    lines = rows.lines[np.minimum(np.searchsorted(times, grid), len(times) - 1)]
    return Rows(grid, np.hstack([x, seen, u]), np.zeros((len(grid), values.shape[1]), bool), lines)

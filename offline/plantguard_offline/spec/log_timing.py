"""Put a log's rows in the order of time, on a clock in seconds that agrees with the plant file."""

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from ..readers.chosen_columns import Table
from ..readers.clocks import Clock, falling_share, steady_interval
from ..readers.options import DataOptions
from ..readers.stamps import row_interval

_SHUFFLED = 0.25  # a clock that goes back this often, and not always, is not just restarting
_MISMATCH = 0.03  # of the period: nearer than this, the difference is charged to the design
_GAP = 1.75  # of the usual interval: more than jitter, less than one lost row
_COARSE = 0.3  # this share of repeated stamps means that the clock is slower than the rows
_SMALL_UNITS = (1e-3, 1e-6)  # nobody mistakes a period by such a factor, so it must be the clock's unit


def runs_backwards(clock: Clock, source: str) -> bool:
    if clock.doubtful:
        raise InputError(
            f"{source}: {clock.label} falls by equal steps, as a clock does when the newest row is first. If it is the "
            "clock, name it as time_column. If the rows are in order, set row_interval under [data]."
        )
    share = falling_share(clock.ticks)
    if _SHUFFLED < share < 1 - _SHUFFLED:
        # Many short runs also go back often, but between restarts they keep their pace.
        steps = np.diff(clock.ticks[np.isfinite(clock.ticks)])
        if steady_interval(np.cumsum(np.append(0.0, steps[steps > 0])))[1] < 0.8 or share > 0.5:
            raise InputError(f"{source}: the rows are not in the order of {clock.label}. Sort them by time.")
    return share > 0.5


def is_coarse(times: Array) -> bool:
    steps = np.diff(times[np.isfinite(times)])
    return bool((steps == 0).sum() > _COARSE * len(steps))


def _breaks(ticks: Array) -> Array:
    """1 before each row that follows a pause or a restart, else 0."""
    known = np.flatnonzero(np.isfinite(ticks))
    steps, breaks = np.diff(ticks[known]), np.zeros(len(ticks))
    # A coarse clock moves by one tick or by two, so only a longer jump is sure.
    longest = row_interval(ticks[known]) * (_GAP if steady_interval(ticks)[1] > 0.8 or is_coarse(ticks) else 2 * _GAP)
    breaks[known[1:]] = (steps < 0) | (steps > longest)
    return breaks


def mean_interval(times: Array) -> float:
    """Between rows, with pauses and restarts left out. It is right even where the stamps repeat."""
    times = times[np.isfinite(times)]
    steps = np.diff(times)
    if is_coarse(times) and len(moves := np.flatnonzero(steps)) > 1:
        whole = slice(moves[0] + 1, moves[-1] + 1)  # the first and the last tick are seen only in part
        return float(steps[whole][_breaks(times)[1:][whole] == 0].mean()) if len(moves) > 2 else np.nan
    return steady_interval(times)[0]


def stated_interval(table: Table, options: DataOptions) -> float | None:
    """`row_interval`, unless the log has no rows to space, or is one of `collect`'s, whose clock is beyond doubt."""
    return None if table.tagged or table.input_delay is not None else options.row_interval


def overruled(clock: Clock | None, interval: float, source: str) -> list[str]:
    """A note, if `row_interval` contradicts a clock that looks sound."""
    own, steady = steady_interval(clock.ticks) if clock else (0.0, 0.0)
    if clock and clock.scale and steady > 0.8 and abs(own * clock.scale / interval - 1) > _MISMATCH:
        return [
            f"{source}: row_interval = {interval:g} overrules {clock.label}, which gives {own * clock.scale:.4g} s."
        ]
    return []


def evenly(interval: float, rows: int, ticks: Array | None) -> Array:
    """Rows `interval` apart, but still with a jump wherever the log's own clock shows a break."""
    jumps = np.zeros(rows) if ticks is None else np.cumsum(_breaks(ticks))
    times: Array = (np.arange(rows) + 3 * jumps) * interval
    return times


def agreed_times(clock: Clock, times: Array, period: float, source: str, notes: list[str]) -> Array:
    """For a plant file with no `time_column`, which says that rows are one period apart."""
    interval = mean_interval(times)
    if not interval > 0:
        return evenly(period, len(times), times)
    for unit in _SMALL_UNITS if clock.assumed else ():
        if abs(interval * unit / period - 1) <= _MISMATCH:
            notes.append(f"{source}: {clock.label} fits sample_time in units of {unit:g} s, and was read so.")
            times, interval = times * unit, interval * unit
    if abs(interval / period - 1) > _MISMATCH:
        raise InputError(
            f"{source}: by {clock.label}, rows are {interval:.4g} s apart. But with no time_column they are taken to "
            f"be one period apart, and sample_time = {period:g}. Correct sample_time, or set time_column. "
            "If the clock is wrong or in another unit, set row_interval or time_unit under [data]."
        )
    return evenly(period, len(times), times) if is_coarse(times) else times

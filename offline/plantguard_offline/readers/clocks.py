"""Which columns of a table are clocks, and in what unit they count."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from .chosen_columns import Table
from .decoding import quoted
from .headers import names_counter, names_period, names_time, split_unit
from .options import DataOptions
from .stamps import HOURS_FIRST, MINUTES_FIRST, SECONDS, row_interval, stated_time_unit

_NO_UNIT = re.compile(
    r"|1|/|n/a|none|no unit|utc|gmt|local|unix|epoch|posix|rel(ative)?|abs(olute)?|elapsed|excel|serial", re.IGNORECASE
)
_COUNTED = re.compile(
    r"(?<![a-z])(ticks?|cycles?|counts?|samples|steps|frames|jiffies|[cd]s|(centi|deci|tenth|hundredth)\w*)$",
    re.IGNORECASE,
)
_MULTIPLE = re.compile(r"[x*]? ?(?:(1)/)?(\d+(?:\.\d+)?(?:e-?\d)?) ?[^\W\d]+")  # a unit such as 10 ms, or 1/100 s
_EPOCHS = {"ms": 1e12, "us": 1e15, "ns": 1e18}  # 2001 in each unit; a stamp is between 0.3 and 5 times that
_WINDOWS_TICKS = (1.26e17, 1.42e17), (6.31e17, 6.47e17)  # from 2000 to 2050, counted from 1601 and from the year 1
_UNIX = (1e9, 4.2e9)  # seconds from 1970, or from LabVIEW's 1904, to these years
_SERIAL_DAYS = (15_000, 3e6)  # from a spreadsheet's 1941, past MATLAB's date numbers, to Julian days
_USUAL_SECONDS = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800, 3600])
_FASTEST = 9e-4  # a clock that moves less in a row hardly counts seconds. As days, this is a little over a minute.
_SURE = 0.9  # this share of a clock's intervals agree; the rest are gaps and restarts
_JITTER = 0.2  # of the usual interval: what a step may be long or short
_ENOUGH = 30  # moves by the least step, among which some repeats would have come by chance
_MONITOR_LAG = 0.06  # seconds: a serial monitor stamps lines in batches, up to about this late


class Clock(NamedTuple):
    """What tells the order of a table's rows, and perhaps their times."""

    position: int | None  # among the table's columns, or None if the file gives it apart from them
    label: str  # for a message
    ticks: Array
    scale: float | None  # seconds in a tick; None if they are not known
    remark: str = ""  # how the scale was guessed, or why it is not known
    assumed: bool = False  # nothing speaks for the scale but custom
    doubtful: bool = False  # it may be no clock at all

    @property
    def seconds(self) -> Array:
        if self.scale is None:
            raise InputError(self.remark)
        seconds: Array = (self.ticks - np.nanmin(self.ticks)) * self.scale
        return seconds


def _intervals(ticks: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.diff(ticks[np.isfinite(ticks)])


def falling_share(ticks: Array) -> float:
    """Of the times that the clock moves, how often it goes back."""
    steps = _intervals(ticks)
    return float((steps < 0).sum() / max(1, np.count_nonzero(steps)))


def steady_interval(ticks: Array) -> tuple[float, float]:
    """The mean of the usual intervals, either way, and their share of all. NaN and 0 if the clock stands still."""
    steps = np.abs(_intervals(ticks))
    if not (steps > 0).any():
        return np.nan, 0.0
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    near = np.abs(steps - usual) <= _JITTER * usual * (1 + 1e-9)
    return float(steps[(steps > usual / 2) & (steps < 1.75 * usual)].mean()), float(near.mean())


def scan_period(times: Array, column: Array) -> float | None:
    """If a sensor is polled, and logged only when its value changes: the seconds between polls.

    Its gaps could also be lost rows. But a reading that often moves by its least step would then often stay the same.
    """
    known = np.isfinite(times) & np.isfinite(column)
    moves, intervals = np.abs(np.diff(column[known])), np.diff(times[known])
    if not moves.any() or not (intervals > 0).all():
        return None
    least = int(((moves > 0) & (moves < 1.5 * moves[moves > 0].min())).sum())
    polls = intervals / np.quantile(intervals, 0.1)
    if least < _ENOUGH or (moves == 0).sum() > least / 20 or (polls > 1.5).sum() < least / 10:
        return None
    single = float(intervals[polls < 1.5].mean())
    polls = np.maximum(np.round(intervals / single), 1)
    return float(intervals.sum() / polls.sum()) if np.mean(np.abs(intervals / single - polls) < 0.2) > 0.9 else None


def is_ramp(values: Array) -> bool:
    """Whether a column moves one way by equal steps, as no measurement does."""
    steps = _intervals(values)
    if len(steps) < 3 or not (usual := np.median(steps)):
        return False
    return bool(np.mean(np.abs(steps - usual) <= 0.02 * abs(usual)) >= _SURE)


def is_round(interval: float) -> bool:
    return abs(float(f"{interval:.2g}") / interval - 1) < 2e-4


def could_be_days(interval: float) -> bool:
    """Seconds advance by round numbers, and days by odd fractions that are round in seconds."""
    return not is_round(interval) and bool((np.abs(interval * SECONDS["d"] / _USUAL_SECONDS - 1) < 1e-3).any())


def _counts_days(label: str, ticks: Array) -> bool:
    interval, dated = steady_interval(ticks)[0], _SERIAL_DAYS[0] < float(np.nanmedian(ticks)) < _SERIAL_DAYS[1]
    if dated and interval < 1 and re.search("dat[eu]|serial|excel", label, re.IGNORECASE):
        return True
    if interval < _FASTEST:
        return could_be_days(interval) or (dated and not is_round(interval))
    return dated and could_be_days(interval)


def clock_at(table: Table, position: int, options: DataOptions) -> Clock:
    """A column as a clock. Its unit comes from `time_unit`, else the header, else the size of its numbers."""
    label, ticks = table.label(position), table.values[:, position]
    name, unit = split_unit(label)
    words = f"column {quoted(label) if label else table.chosen[position] + 1}"
    clock, where = Clock(position, words, ticks, 1.0), f"{table.source}: {words}"
    if position in table.unsure:
        return clock._replace(
            remark=f"{where} was read as hours and minutes. Under [data], time_format = "
            f'"{MINUTES_FIRST}" reads minutes and seconds, and "{HOURS_FIRST}" confirms it.',
            assumed=True,
        )
    if position in table.stamped or not np.isfinite(ticks).any():
        return clock
    if options.time_unit:
        return clock._replace(scale=SECONDS[options.time_unit])
    multiple = _MULTIPLE.fullmatch(unit)
    if (stated := stated_time_unit(label)) and (not re.search(r"\d", unit) or (multiple and float(multiple[2]))):
        return clock._replace(
            scale=SECONDS[stated] * (float(multiple[2]) ** (-1 if multiple[1] else 1) if multiple else 1)
        )
    if not _NO_UNIT.fullmatch(unit) or _COUNTED.search(name):
        return clock._replace(
            scale=None,
            remark=f"{where} counts in a unit that is not known. Under [data], set time_unit to one of "
            f"{', '.join(SECONDS)}, or row_interval to the seconds between rows.",
        )
    size, cure = np.nanmedian(ticks), "Set time_unit under [data] if that is wrong."
    if any(low < size < high for low, high in _WINDOWS_TICKS):
        return clock._replace(scale=1e-7, remark=f"{where} was read as ticks of 100 ns, as Windows counts. {cure}")
    for key, epoch in _EPOCHS.items():
        if 0.3 * epoch < size < 5 * epoch:
            return clock._replace(scale=SECONDS[key], remark=f"{where} was read as {key} since 1970. {cure}")
    if _UNIX[0] < size < _UNIX[1] and steady_interval(ticks)[0] < SECONDS["h"] * 1.5:  # micros() gets as far
        return clock
    if _counts_days(label, ticks):
        return clock._replace(scale=SECONDS["d"], remark=f"{where} was read as days, as spreadsheets count. {cure}")
    return clock._replace(remark=f"{where} states no unit, and was read as seconds. {cure}", assumed=True)


def seconds_per_unit(table: Table, position: int, options: DataOptions) -> float:
    clock = clock_at(table, position, options)
    if clock.scale is None:
        raise InputError(clock.remark)
    return clock.scale


def _evened(arrivals: Array, used: NDArray[np.bool_]) -> Array:
    """A board prints at a steady rate, and only the monitor's stamps waver. A lost line or a pause shows above that."""
    rows = np.flatnonzero(np.isfinite(arrivals) & used)
    times = np.full(len(arrivals), np.nan)
    times[rows] = arrivals[rows]
    if len(rows) > 2:
        count, since = np.arange(len(rows)), arrivals[rows] - arrivals[rows[0]]
        line = np.polyval(np.polyfit(count, since, 1), count)
        if np.abs(line - since).max() < min(_MONITOR_LAG, since[-1] / 10):
            times[rows] = line
    return times


def _one_way(ticks: Array) -> bool:
    return int(np.count_nonzero(_intervals(ticks))) > 1 and abs(falling_share(ticks) - 0.5) >= _SURE - 0.5


def _column_clock(table: Table, k: int, options: DataOptions) -> Clock | None:
    label, ticks = table.label(k), table.values[:, k]
    name, known = split_unit(label)[0], ticks[np.isfinite(ticks)]
    if k in table.stamped:
        return clock_at(table, k, options) if len(np.unique(known)) > 2 else None
    if names_period(label) and len(known) == 1 and known[0] > 0:  # one cell, beside the samples
        period = float(known[0]) * SECONDS[stated_time_unit(label) or "s"]
        return Clock(None, f"the period under {quoted(label)}", np.arange(float(len(ticks))), period)
    steady = _one_way(ticks) and steady_interval(ticks)[1] > 0.8
    # A temperature may be called T, or Ts, and may well rise throughout.
    if names_time(label) and (
        steady if name in ("T", "Ts", "TS") else _one_way(ticks) or name.lower() in ("time", "t")
    ):
        return clock_at(table, k, options) if _intervals(ticks).any() else None
    leads = table.chosen[k] in (0, *(matrix.start for matrix in table.matrices))
    nameless = table.header is None or any(table.chosen[k] in matrix for matrix in table.matrices)
    if steady and ((leads and nameless) or stated_time_unit(f"t ({table.unit(k)})")):
        return clock_at(table, k, options)
    if is_ramp(ticks) and (names_counter(label) or (leads and falling_share(ticks) > 0.5)):
        words = f"column {quoted(label) if label else table.chosen[k] + 1}"
        return Clock(k, words, ticks, None, doubtful=not names_counter(label))
    return None


def find_clocks(table: Table, positions: Iterable[int], options: DataOptions) -> list[Clock]:
    """Every clock among these columns and apart from them, the most telling first."""
    clocks = [clock for k in positions if (clock := _column_clock(table, k, options))]
    if table.period:
        clocks.append(Clock(None, "the period that the file states", np.arange(float(len(table.lines))), table.period))
    if table.arrivals is not None:
        arrivals = _evened(table.arrivals, table.used)
        if row_interval(arrivals) > 0:
            clocks.append(Clock(None, "the serial monitor's stamps", arrivals, 1.0))

    # Beside a better clock, or the user's word on the rows, a column that only looks like one says nothing.
    sure = [clock for clock in clocks if not clock.doubtful]
    clocks = sure if sure or options.row_interval else clocks

    def rank(clock: Clock) -> tuple[bool, ...]:
        steady = steady_interval(clock.ticks)[1]
        return (
            clock.scale is None,
            not _one_way(clock.ticks),
            steady < 0.5,
            clock.assumed,
            clock.position is None,
            steady < _SURE,
        )

    return sorted(clocks, key=rank)

"""Files that each hold some of a plant's signals, joined on their clocks."""

import re
from collections.abc import Sequence

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from ..chosen_columns import Table
from ..clocks import Clock, clock_at, falling_share, find_clocks, scan_period, steady_interval
from ..headers import matches, split_unit
from ..options import Column, DataOptions
from ..stamps import EPOCH_SINCE_1970, SECONDS
from .tags import Series, merged, names_value

_FROM_1899 = 36_526 * SECONDS["d"]  # from a spreadsheet's day zero to 2000
_EVEN, _FEWEST = 0.9, 10  # a signal with this share of equal intervals, in this many rows, is logged by a timer
_OUTAGE = 3  # intervals: a timer's signal that is silent for longer was lost, and did not just stay the same


def _clocks(table: Table, options: DataOptions, time_column: Column | None) -> list[Clock]:
    named = matches(table.header or [], time_column) if isinstance(time_column, str) else []
    found = find_clocks(table, range(len(table.chosen)), options)
    return [*(clock_at(table, at, options) for at in named), *found]


def signals_of(table: Table, options: DataOptions, time_column: Column | None) -> dict[str, int]:
    """The position of each column that is no clock, by its label. One with no name of its own takes the file's."""
    clocks = {clock.position for clock in _clocks(table, options, time_column)}
    positions = [k for k in range(len(table.chosen)) if k not in clocks and np.isfinite(table.values[:, k]).any()]
    nameless = [k for k in positions if not table.label(k) or names_value(table.label(k))]
    if len(nameless) != 1:
        return {table.label(k): k for k in positions if table.label(k)}
    name, unit = re.sub(r"\.\w{1,4}(\.gz)?$", "", table.source), table.unit(nameless[0])
    return {f"{name} ({unit})" if unit else name: nameless[0]}


def _since_2000(table: Table, clock: Clock) -> Array:
    """Stamps, Unix times and a spreadsheet's days on one scale. Any other clock keeps its own zero."""
    if clock.scale is None:
        raise InputError(clock.remark or f"{table.source} has no clock, so it cannot be joined to the other files.")
    seconds = clock.ticks * clock.scale
    middle = np.nanmedian(seconds)
    if clock.position in table.stamped or middle < EPOCH_SINCE_1970:
        return seconds
    return np.round(seconds - (_FROM_1899 if clock.scale == SECONDS["d"] else EPOCH_SINCE_1970), 4)


def _check_order(table: Table, times: Array) -> None:
    """Rows may run either way, and a local clock may repeat an hour. After any other restart, times are ambiguous."""
    known = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[known]) * (-1 if falling_share(times) > 0.5 else 1)
    restarts = (steps < 0) & ~((-SECONDS["h"] <= steps) & (steps < -SECONDS["h"] / 2) & bool(table.stamped))
    if restarts.any():
        raise InputError(
            f"{table.source}, line {table.lines[known[restarts.argmax() + 1]]}: the clock goes back, so the file "
            "cannot be joined to the others. Sort it by time, or keep one run."
        )


def _with_outages(series: Series) -> Series:
    """Mark where a signal that a timer logs fell silent, so that its last value is not held through that."""
    order = np.argsort(series.times)
    times = series.times[order]
    interval, even = steady_interval(times)
    if even < _EVEN or len(times) < _FEWEST or scan_period(times, series.values[order]):
        return series
    stops = times[np.append(np.diff(times) > _OUTAGE * interval, True)] + interval
    marks = Series(stops, np.full(len(stops), np.nan), np.full(len(stops), series.lines.max()))
    return _together([series, marks])


def _together(parts: list[Series]) -> Series:
    return Series(*map(np.concatenate, zip(*parts, strict=True)))


def _check_overlap(series: dict[str, Series], source: str) -> None:
    latest = max(series, key=lambda label: series[label].times.min())
    earliest = min(series, key=lambda label: series[label].times.max())
    if series[latest].times.min() > series[earliest].times.max() and len(series[earliest].times) > 1:
        raise InputError(
            f"{source} cannot be joined: by their clocks, {earliest} ends before {latest} begins. Give each file "
            "dates and times, or times from the same zero and in a stated unit."
        )


def joined(
    tables: list[Table], columns: Sequence[Column] | None, options: DataOptions, time_column: Column | None
) -> Table:
    """From tables with all of their columns. The first column of the result is the clock, in seconds."""
    source = " + ".join(table.source for table in tables[:4]) + (" + ..." if len(tables) > 4 else "")
    parts: dict[str, list[Series]] = {}
    notes = [note for table in tables for note in table.notes]
    suffixed = {table.label(k) for table in tables for k in table.suffixed}
    for table in tables:
        clocks = _clocks(table, options, time_column)
        if not clocks or (clocks[0].position is None and table.arrivals is None):
            raise InputError(f"{table.source} has no clock, so it cannot be joined to the other files. Add one.")
        times = _since_2000(table, clocks[0])
        _check_order(table, times)
        notes += [clocks[0].remark] if clocks[0].remark else []
        for label, k in signals_of(table, options, time_column).items():
            rows = np.isfinite(table.values[:, k]) | (False if table.lost is None else table.lost[:, k])
            rows = (rows if table.tagged or len(table.chosen) > 2 else True) & np.isfinite(times)
            if rows.any():
                parts.setdefault(label, []).append(Series(times[rows], table.values[rows, k], table.lines[rows]))
    series = {label: _with_outages(_together(found)) for label, found in parts.items()}
    time_label = time_column if isinstance(time_column, str) else "time"
    names = None if columns is None else [time_label, *columns]
    table = merged(series, time_label, True, source, names)
    if used := {table.label(k): series[table.label(k)] for k in range(1, len(table.chosen))}:
        _check_overlap(used, source)
    table.style = tables[0].style
    table.suffixed = [k for k in range(len(table.chosen)) if table.label(k) in suffixed]
    listing = ", ".join(split_unit(label)[0] for label in list(used)[:20])
    table.notes[:0] = [*notes, f"{source} each hold only some of the signals, and were joined by time: {listing}."]
    return table

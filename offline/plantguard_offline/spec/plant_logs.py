"""A plant's logs: its own columns, checked against its units, on a clock in seconds."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from ..readers.chosen_columns import Table
from ..readers.clocks import Clock, clock_at, find_clocks, scan_period, steady_interval
from ..readers.decoding import quoted
from ..readers.headers import MissingColumnError, matches, names_time, prefix_ratio, same_unit
from ..readers.log_files import LogSource, read_table, sources_of, table_of
from ..readers.options import Progress, silent
from ..readers.shapes.joined import joined, signals_of
from ..readers.shapes.recordings import RECORDED_TIME, is_recording, open_recording
from ..readers.shapes.repeated_hour import drop_repeated_hour
from ..readers.stamps import EPOCH_SINCE_1970, SECONDS, DateStyle
from .data_section import stated_options
from .held_values import Rows, at_readings, held, logged_on_change
from .log_timing import agreed_times, evenly, mean_interval, overruled, runs_backwards, stated_interval
from .plant import Plant

LARGEST = 1e30  # loggers write values such as 9.9e37 for an overload
_YEAR = 3.2e7  # seconds: a stamp this far from its origin has a date, and is no time of day or stopwatch
_DAYS_TO_1970 = 25_569  # from a spreadsheet's day zero
_RECENT = 1e9, 2.5e9  # seconds since 1970, from 2001 to 2049: a count in this range is a date


@dataclass(frozen=True, eq=False)
class Log:
    """Row k holds the state at `times[k]`, and the input applied from then on. NaN marks an empty cell."""

    source: str
    times: Array | None
    states: Array
    inputs: Array
    lines: NDArray[np.int64]
    notes: list[str]
    input_delay: float | None = None  # seconds from a reading to its input, as `collect` recorded them
    loads: Array = field(default_factory=lambda: np.zeros((0, 0)))  # read with the state; no columns if there are none
    start: float = 0.0  # what the log's own clock showed at `times` = 0, in seconds; 0 if it shows dates
    date: float | None = None  # seconds since 1970 at `times` = 0, if it shows dates. With no zone they count as UTC.
    style: DateStyle = DateStyle()  # noqa: RUF009

    def __post_init__(self) -> None:
        if not self.loads.shape[1]:
            object.__setattr__(self, "loads", np.zeros((len(self.states), 0)))


def read_logs(plant: Plant, sources: Sequence[LogSource] | None = None, progress: Progress = silent) -> list[Log]:
    """The plant file's logs, or `sources` in their place."""
    tables = _tables(plant, sources_of(plant.logs if sources is None else sources), progress)
    _check_units(plant, tables)
    return [_log(plant, table, timed) for table, timed in tables]


def how_read(plant: Plant) -> dict[str, object]:
    """What a design keeps, so that later logs of the same kind can be read with no plant file."""
    return {"time_column": plant.time_column, "columns": list(plant.columns), "data": stated_options(plant.data)}


def log_from(plant: Plant, whole: Table) -> Log:
    """From a table that holds all of a log's columns."""
    timed = plant.time_column is not None
    columns = plant.columns if plant.time_column is None else (plant.time_column, *plant.columns)
    table = whole.narrowed(columns, clocks=not timed)
    _check_units(plant, [(table, timed)])
    return _log(plant, table, timed)


def _recorded(plant: Plant, whole: Table) -> Table:
    """A recording has its own clock, and goes by the channels' names before their columns'."""
    pairs = zip(plant.names, plant.columns, strict=True)
    names = (name if matches(whole.header or [], name) else str(column) for name, column in pairs)
    return whole.narrowed((RECORDED_TIME, *names), clocks=False)


def _tables(plant: Plant, sources: list[LogSource], progress: Progress) -> list[tuple[Table, bool]]:
    """Each with whether its first column is the clock. Files that lack a column are joined into one table."""
    timed = plant.time_column is not None
    columns = plant.columns if plant.time_column is None else (plant.time_column, *plant.columns)
    tables, partial, errors = [], [], []
    for i, log in enumerate(sources):
        if isinstance(log, str | os.PathLike) and is_recording(log):
            tables.append((_recorded(plant, open_recording(log, progress).table), True))
            continue
        try:
            tables.append((table_of(log, f"array {i + 1}", columns, plant.data, progress, not timed), timed))
        except MissingColumnError as error:
            if not isinstance(log, str | os.PathLike):
                raise
            partial.append(log)
            errors.append(error)
    if not partial:
        return tables
    if len(partial) == 1 or not all(isinstance(column, str) for column in plant.columns):
        raise errors[0]
    whole = [read_table(log, None, plant.data, progress) for log in partial]
    signals = [list(signals_of(table, plant.data, plant.time_column)) for table in whole]
    held_by = np.array([[bool(matches(labels, str(column))) for column in plant.columns] for labels in signals])
    if (held_by == held_by[0]).all() or held_by.all(axis=1).any():  # no file has what another lacks
        raise errors[0]
    needed = [table for table, has in zip(whole, held_by, strict=True) if has.any()]
    return [*tables, (joined(needed, plant.columns, plant.data, plant.time_column), True)]


def _check_units(plant: Plant, tables: list[tuple[Table, bool]]) -> None:
    """A tool that writes the unit in each cell picks the prefix by itself, so that one is converted."""
    stated = plant.states.units + plant.loads.units + plant.inputs.units
    for k, (name, unit) in enumerate(zip(plant.names, stated, strict=True)):
        where = "the plant file"
        for table, timed in tables:
            found = table.unit(k + timed)
            if k + timed in table.suffixed and (ratio := prefix_ratio(found, unit)):
                table.values[:, k + timed] *= ratio
            elif found and unit and not same_unit(found, unit):
                raise InputError(
                    f"{table.source} gives {quoted(name)} in {quoted(found)}, but {where} in {quoted(unit)}. "
                    "Convert one of them, or spell the unit the same way in both."
                )
            if found and not unit:
                unit, where = found, table.source


def _channels(plant: Plant, table: Table, timed: bool) -> Rows:
    """The states, loads and inputs, with every reading that its sensor cannot give taken as lost."""
    names = ("time", *plant.names) if timed else plant.names
    ranges = (plant.valid or (None,) * len(plant.states)) + plant.load_valid
    values = table.values[:, : len(names)]
    lost = np.zeros(values.shape, bool) if table.lost is None else table.lost[:, : len(names)]
    for k, name in enumerate(names):
        if k >= timed and k in table.stamped:
            raise InputError(
                f"{table.source}: the column for {quoted(name)} holds dates or times. Correct its `column`."
            )
        if np.isnan(values[:, k]).all():
            raise InputError(
                f"{table.source}: the column for {quoted(name)} holds no numbers. Correct the log, or `column`."
            )
        valid = ranges[k - timed] if 0 <= k - timed < len(ranges) else None
        if valid and (outside := (values[:, k] < valid[0]) | (values[:, k] > valid[1])).any():
            where = f"outside valid = [{valid[0]:g}, {valid[1]:g}]"
            first = f"first line {table.lines[outside][0]} ({values[outside, k][0]:g})"
            values[outside, k], lost[outside, k] = np.nan, True
            if np.isnan(values[:, k]).all():
                raise InputError(
                    f"{table.source}: every reading of {quoted(name)} is {where}. Check its unit and column."
                )
            table.notes.append(
                f"{table.source}: {outside.sum()} readings of {quoted(name)} are {where} and count as empty, {first}."
            )
        if len(huge := np.flatnonzero(np.abs(values[:, k]) > LARGEST)):
            raise InputError(
                f"{table.source}, line {table.lines[huge[0]]}: {quoted(name)} is {values[huge[0], k]:g}, "
                "which is no measurement. Empty the cell, or give the sensor's range as `valid`."
            )
    return Rows(None, values[:, timed:], lost[:, timed:], table.lines)


def _own_clock(plant: Plant, table: Table) -> Clock | None:
    """The clock of a log whose plant file names none. Of several, one that agrees with the period."""
    clocks = []
    for clock in find_clocks(table, range(len(plant.columns), len(table.chosen)), plant.data):
        nameless = clock.position is not None and not names_time(table.label(clock.position))
        counts = nameless and clock.assumed and steady_interval(clock.ticks)[0] == 1  # it may just number the rows
        clocks.append(clock._replace(scale=None) if counts else clock)
    agreeing = (
        c for c in clocks if c.scale and abs(steady_interval(c.ticks)[0] * c.scale / plant.sample_time - 1) < 0.01
    )
    return next(agreeing, clocks[0] if clocks else None)


def _on_clock(plant: Plant, table: Table, rows: Rows, clock: Clock | None) -> Rows:
    """The rows from the earliest to the latest, with their times if anything gives them."""
    order = slice(None)
    if clock and runs_backwards(clock, table.source):
        order = slice(None, None, -1)
        table.notes.append(f"{table.source}: time runs backwards, so the rows were read from the last to the first.")
    rows = rows.at(order)
    if interval := stated_interval(table, plant.data):
        table.notes += overruled(clock, interval, table.source)
        return rows._replace(times=evenly(interval, len(rows.lines), clock.ticks[order] if clock else None))
    if clock is None or (clock.scale is None and plant.time_column is None):
        return rows
    if clock.remark and (not clock.assumed or clock.position in table.unsure):
        table.notes.append(clock.remark)
    return rows._replace(times=clock.seconds[order])


def _filled_in(plant: Plant, table: Table, rows: Rows) -> Rows:
    """Hold what is logged only when it changes, and bring the channels to common times."""
    n, names = len(plant.states), plant.names
    hold = plant.data.hold if table.input_delay is None else "none"  # `collect` leaves a cell empty only if it is lost
    used, holds = np.asarray(np.isfinite(rows.values).any(axis=1)), False
    for k in range(n):
        if hold is None and rows.times is not None and scan_period(rows.times, rows.values[:, k]):
            table.notes.append(
                f"{table.source}: {quoted(names[k])} seems to be logged only when it changes, so the samples in which "
                'it stood still are left out. To use them, set hold = "all" under [data].'
            )
    for k in range(0 if hold == "all" else n, len(names)):
        empty = (np.isnan(rows.values[:, k]) & used).any()
        if empty and hold != "none" and (hold or table.tagged or logged_on_change(rows.values[:, k], used)):
            rows.values[:, k], holds = held(rows, k), True
            table.notes.append(f"{table.source}: each value of {quoted(names[k])} was held until the next one.")
    if rows.times is None or not (holds or table.tagged):
        return rows
    timed = rows.at(np.isfinite(rows.times))
    if timed.times is None or (np.diff(timed.times) < 0).any() or not np.isfinite(timed.values).any(axis=0).all():
        return rows
    return at_readings(
        timed, n, plant.sample_time if hold == "all" else None, table.source, table.notes, len(plant.loads)
    )


def _zero(table: Table, clock: Clock | None, first: float) -> tuple[float, float | None]:
    """`Log.start` and `Log.date`, for a first sample that many seconds after the first row."""
    if clock is None or clock.scale is None:
        return first, None
    shown = float(np.nanmin(clock.ticks)) * clock.scale + first
    is_stamp = clock.position in table.stamped or (clock.position is None and table.arrivals is not None)
    if is_stamp:
        return (0.0, shown + EPOCH_SINCE_1970) if abs(shown) > _YEAR else (shown, None)
    date = shown - (_DAYS_TO_1970 * SECONDS["d"] if clock.scale == SECONDS["d"] else 0.0)
    return shown, date if _RECENT[0] < date < _RECENT[1] else None


def _log(plant: Plant, table: Table, timed: bool) -> Log:
    clock = clock_at(table, 0, plant.data) if timed else _own_clock(plant, table)
    drop_repeated_hour(table, clock)
    rows, notes = _channels(plant, table, timed), table.notes
    stated = stated_interval(table, plant.data)
    rows = _filled_in(plant, table, _on_clock(plant, table, rows, clock))
    if rows.times is not None and not stated:
        # The clock shows where samples are missing, so lines that hold none can go.
        rows = rows.at(np.isfinite(rows.times) | np.isfinite(rows.values).any(axis=1))
    if clock and (times := rows.times) is not None and not timed and not stated:
        if clock.position is not None and not table.tagged:
            rows = rows._replace(times=agreed_times(clock, times, plant.sample_time, table.source, notes))
        elif abs((interval := mean_interval(times)) / plant.sample_time - 1) > 0.01:
            notes.append(f"{table.source}: by {clock.label}, rows are {interval:.4g} s apart.")
    empty, n, read = np.isnan(rows.values), len(plant.states), len(plant.states) + len(plant.loads)
    if len(holes := np.flatnonzero(empty.any(axis=1) & ~empty.all(axis=1))):
        is_sparse = table.input_delay is None and empty[:, n:].mean(axis=0).max() > 0.3
        cure = ' If an input is logged only when it changes, set hold = "inputs" under [data].' if is_sparse else ""
        notes.append(
            f"{table.source}: {len(holes)} rows have empty cells, first line {rows.lines[holes[0]]}. "
            f"Steps that need them are not used.{cure}"
        )
    states, loads, inputs = np.split(rows.values, [n, read], axis=1)
    log = Log(table.source, rows.times, states, inputs, rows.lines, notes, table.input_delay, loads)
    if rows.times is not None and np.isfinite(rows.times).any():
        first = float(np.nanmin(rows.times))
        start, date = _zero(table, clock, first)
        log = replace(log, times=rows.times - first, start=start, date=date, style=table.style)
    is_late = plant.data.input_row == "after" and table.input_delay is None  # `collect` always writes the same row
    return with_inputs_a_row_earlier(log) if is_late else log


def with_inputs_a_row_earlier(log: Log) -> Log:
    return replace(log, inputs=np.vstack([log.inputs[1:], np.full_like(log.inputs[:1], np.nan)]))

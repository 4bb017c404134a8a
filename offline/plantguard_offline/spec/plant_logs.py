"""A plant's logs: its own columns, checked against its units, on a clock in seconds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from ..readers.decoding import quoted
from ..readers.headers import same_unit
from ..readers.log_files import LogSource, seconds_per_unit, table_of
from ..readers.tables import Table
from .plant import Plant

_LARGEST = 1e30  # loggers write values such as 9.9e37 for an overload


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


def read_logs(
    plant: Plant, sources: Sequence[LogSource] | None = None, progress: Callable[[str], None] = lambda _: None
) -> list[Log]:
    """The plant file's logs, or `sources` in their place."""
    sources = plant.logs if sources is None else sources
    if not len(sources):
        raise InputError(
            'There are no logs. List some in the plant file (logs = ["run1.csv"]); plantguard collect makes one.'
        )
    timed = plant.time_column is not None
    columns = plant.columns if plant.time_column is None else (plant.time_column, *plant.columns)
    tables = [table_of(log, f"array {i + 1}", columns, plant.data) for i, log in enumerate(sources)]
    _check_units(plant, tables, timed)
    return [_log(plant, table, timed) for table in tables]


def _check_units(plant: Plant, tables: list[Table], timed: bool) -> None:
    names, stated = plant.states.names + plant.inputs.names, plant.states.units + plant.inputs.units
    for k, (name, unit) in enumerate(zip(names, stated, strict=True)):
        where = "the plant file"
        for table in tables:
            found = table.unit(k + timed).strip("-")
            if found and unit and not same_unit(found, unit):
                raise InputError(
                    f"{table.source} gives {quoted(name)} in {quoted(found)}, but {where} in {quoted(unit)}. "
                    "Convert one of them, or spell the unit the same way in both."
                )
            if found and not unit:
                unit, where = found, table.source


def _log(plant: Plant, table: Table, timed: bool) -> Log:
    values, lines, notes = table.values, table.lines, table.notes
    names = [*["time"] * timed, *plant.states.names, *plant.inputs.names]
    for k, name in enumerate(names):
        if k >= timed and k in table.stamped:
            raise InputError(
                f"{table.source}: the column for {quoted(name)} holds dates or times. Correct its `column`."
            )
        if np.isnan(values[:, k]).all():
            raise InputError(
                f"{table.source}: the column for {quoted(name)} holds no numbers. Correct the log, or `column`."
            )
        if len(huge := np.flatnonzero(np.abs(values[:, k]) > _LARGEST)):
            raise InputError(
                f"{table.source}, line {lines[huge[0]]}: {quoted(name)} is {values[huge[0], k]:g}, "
                "which is no measurement. Empty the cell."
            )
    empty = np.isnan(values)
    if len(holes := np.flatnonzero(empty.any(axis=1) & ~empty.all(axis=1))):
        notes.append(
            f"{table.source}: {len(holes)} rows have empty cells, first line {lines[holes[0]]}. "
            "Steps that need them are not used."
        )
    times = None
    if timed:
        # The clock shows where samples are missing, so lines that hold none can go.
        values, lines = values[~empty.all(axis=1)], lines[~empty.all(axis=1)]
        if (np.diff(values[:, 0]) < 0).sum() > 0.9 * len(values):
            values, lines = values[::-1], lines[::-1]
            notes.append(f"{table.source}: time runs backwards, so the rows were read from the last to the first.")
        times = (values[:, 0] - np.nanmin(values[:, 0])) * seconds_per_unit(table, 0, plant.data)
    n = timed + len(plant.states)
    return Log(table.source, times, values[:, timed:n], values[:, n:], lines, notes, table.input_delay)

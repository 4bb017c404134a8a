"""Read a log of any supported kind. The file's content decides the kind, not its name."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.design import Array
from plantguard_runtime.errors import InputError
from plantguard_runtime.files import MEGABYTE, PathLike, read_bytes

from .array_logs import npz_variables, read_arrays
from .headers import same_unit
from .mat_files import mat_variables
from .plant import Column, DataOptions, Plant
from .sheets import text_sheet, workbook_sheet
from .stamps import SECONDS, header_time_unit
from .tables import Table, read_sheet
from .text import quoted

SIZE_LIMIT = 500 * MEGABYTE
_LARGEST = 1e30

LogSource = PathLike | Mapping[str, Any] | NDArray[Any]


@dataclass(frozen=True, eq=False)
class Log:
    """Row k holds the state at `times[k]`, and the input applied from then on. NaN marks an empty cell."""

    source: str
    times: Array | None
    states: Array
    inputs: Array
    lines: NDArray[np.int64]
    notes: list[str]


def read_table(path: PathLike, columns: Sequence[Column] | None, options: DataOptions) -> Table:
    raw, source = read_bytes(path, SIZE_LIMIT), Path(path).name
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(SIZE_LIMIT + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{source} is a damaged gzip file ({error}). Copy it again.") from None
        if len(raw) > SIZE_LIMIT:
            raise InputError(f"{source} unpacks to more than {SIZE_LIMIT // MEGABYTE} MB. Shorten it.")
    if raw.startswith(b"PK\x03\x04"):
        if b"xl/workbook" in raw:
            return read_sheet(workbook_sheet(raw, source, options), source, columns, options)
        return read_arrays(npz_variables(raw, source), source, columns, options.variable)
    if re.match(rb"MATLAB \d\.\d MAT-file", raw) or source.lower().endswith(".mat"):
        return read_arrays(mat_variables(raw, source, options.variable), source, columns)
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x89HDF", b"%PDF", b"PAR1")):
        raise InputError(f"{source} is a kind of file that plantguard does not read. Save it as CSV, xlsx, MAT or npz.")
    return read_sheet(text_sheet(raw, source, options), source, columns, options)


def seconds_per_unit(table: Table, position: int, options: DataOptions) -> float:
    """From `[data] time_unit`, or else from the header."""
    if position in table.stamped:
        return 1.0
    if options.time_unit or table.header is None:
        return SECONDS[options.time_unit or "s"]
    return SECONDS[header_time_unit(table.header[table.chosen[position]])]


def _table(log: LogSource, label: str, columns: Sequence[Column], options: DataOptions) -> Table:
    if isinstance(log, str | os.PathLike):
        return read_table(log, columns, options)
    if hasattr(log, "keys"):  # a mapping, an open npz file or a data frame
        return read_arrays({str(key): log[key] for key in log.keys()}, label, columns)  # noqa: SIM118
    if getattr(getattr(log, "dtype", None), "names", None) or all(isinstance(column, int) for column in columns):
        return read_arrays({"log": log}, label, columns)
    table = read_arrays({"log": log}, label, None)
    if len(table.chosen) != len(columns):
        order = ", ".join(map(str, columns))
        raise InputError(
            f"{label} has {len(table.chosen)} columns. A plain array needs exactly these {len(columns)}: {order}."
        )
    return table


def read_logs(plant: Plant, sources: Sequence[LogSource] | None = None) -> list[Log]:
    """The plant file's logs, or `sources` in their place."""
    sources = plant.logs if sources is None else sources
    if not len(sources):
        raise InputError(
            'There are no logs. List some in the plant file (logs = ["run1.csv"]); plantguard collect makes one.'
        )
    timed = plant.time_column is not None
    columns = plant.columns if plant.time_column is None else (plant.time_column, *plant.columns)
    tables = [_table(log, f"array {i + 1}", columns, plant.data) for i, log in enumerate(sources)]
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
    return Log(table.source, times, values[:, timed:n], values[:, n:], lines, notes)

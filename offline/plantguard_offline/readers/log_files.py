"""Read a log of any supported kind. The file's content decides the kind, not its name."""

import dataclasses
import gzip
import io
import itertools
import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.errors import InputError
from plantguard_runtime.files import MEGABYTE, PathLike, read_bytes

from .arrays import array_table, check_length, npz_variables, read_arrays
from .clocks import seconds_per_unit as seconds_per_unit
from .header_rows import filled
from .headers import matches, names_time
from .mat_files import OBJECTS_CURE, mat_contents
from .options import Column, DataOptions, Progress, silent
from .shapes.frames import frame_columns, frame_sheet, is_frame
from .shapes.recordings import is_recording, read_recording
from .shapes.side_columns import with_side_columns
from .shapes.tags import Series, find_layout, merged, read_tagged
from .shapes.words import with_words_as_numbers
from .sheets import HEAD, Row, Sheet, is_data, is_value, spread, text_sheet, workbook_sheet
from .sheets import SIZE_LIMIT as SIZE_LIMIT
from .tables import Table, read_sheet

_LARGE = 2 * MEGABYTE  # a workbook of this size takes about a second to open
_ZIP = b"PK\x03\x04"
_UNREAD = (b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x89HDF", b"%PDF", b"PAR1", b"TDSm", b"SQLite format")
_SUFFIXES = (".csv", ".tsv", ".txt", ".log", ".dat", ".lvm", ".jsonl", ".gz", ".xlsx", ".mat")


class Frame(Protocol):
    """A data frame of pandas or polars."""

    @property
    def columns(self) -> Any: ...


LogSource = PathLike | Mapping[str, Any] | NDArray[Any] | Frame


def _files_in(log: LogSource) -> list[LogSource]:
    """A folder stands for the logs in it."""
    if not isinstance(log, str | os.PathLike) or not os.path.isdir(log) or is_recording(log):
        return [log]
    paths = sorted(path for path in Path(log).iterdir() if path.suffix.lower() in _SUFFIXES and path.is_file())
    paths = [path for path in paths if not path.name.startswith((".", "~$"))]
    if not paths:
        raise InputError(f"{log} is a folder with no log in it. Name the files, or end them in {', '.join(_SUFFIXES)}.")
    return [*paths]


def sources_of(logs: Sequence[LogSource] | LogSource) -> list[LogSource]:
    """From one log or several."""
    several: Any = [logs] if is_frame(logs) or isinstance(logs, str | os.PathLike | Mapping) else logs
    if not len(several):
        raise InputError(
            'There are no logs. List some in the plant file (logs = ["run1.csv"]); plantguard collect makes one.'
        )
    return [file for log in several for file in _files_in(log)]


def _lone_log(raw: bytes, source: str) -> IO[bytes] | None:
    """The one file in a zip archive. None for a workbook or an npz file, which are archives too."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX") and not name.endswith("/")]
    if not names or not all(name.lower().endswith(_SUFFIXES) for name in names):
        return None
    if len(names) > 1:
        raise InputError(f"{source} is an archive of {len(names)} logs. Unpack it, and give the folder.")
    return archive.open(names[0])


def _unpacked(raw: bytes, source: str) -> bytes:
    is_gzip = raw.startswith(b"\x1f\x8b")
    try:
        stream = gzip.GzipFile(fileobj=io.BytesIO(raw)) if is_gzip else raw.startswith(_ZIP) and _lone_log(raw, source)
        raw = stream.read(SIZE_LIMIT + 1) if stream else raw
    except InputError:
        raise
    except Exception as error:  # each way of compressing has errors of its own
        if is_gzip:
            raise InputError(f"{source} is a damaged gzip file ({error}). Copy it again.") from None
    if len(raw) > SIZE_LIMIT:
        raise InputError(f"{source} unpacks to more than {SIZE_LIMIT // MEGABYTE} MB. Shorten it.")
    return raw


def _with_head(sheet: Sheet) -> tuple[Sheet, list[Row]]:
    head = list(itertools.islice(sheet.rows, HEAD))
    return sheet._replace(rows=itertools.chain(head, sheet.rows)), [row for _, row in head]


def _turned(head: list[Row]) -> list[Row] | None:
    """A sheet with a row for each channel, and its name in front, as one with a column for each."""
    rows = [row for row in head if filled(row)]
    if not 1 < len(rows) < HEAD / 2 or filled(rows[0]) < 2 * len(rows) or not names_time(rows[0][0]):
        return None
    if not all(is_data(row[1:]) and not is_value(row[0]) for row in rows):
        return None
    return [list(cells) for cells in itertools.zip_longest(*rows, fillvalue="")]


def _read_cells(
    sheet: Sheet, source: str, columns: Sequence[Column] | None, options: DataOptions, progress: Progress, clocks: bool
) -> Table:
    if options.words:
        sheet = with_words_as_numbers(sheet, options.words)
    sheet, head = _with_head(sheet)
    if turned := _turned(head):
        head, sheet = turned[:HEAD], Sheet(enumerate(turned, 1), [*spread(turned)], length=len(turned))
    if not find_layout(head, sheet.sample, columns):
        sheet, head = _with_head(with_side_columns(sheet, head, columns))
    if layout := find_layout(head, sheet.sample, columns):
        return read_tagged(sheet, layout, source, columns, options, progress)
    return _without_spacing(read_sheet(sheet, source, columns, options, progress, clocks))


def _without_spacing(table: Table) -> Table:
    """Empty lines before the first row, after the last, or after every one, are a way of writing and no gap."""
    used = table.used
    if table.lost is not None or (used[1:] & used[:-1]).any():
        used = np.logical_or.accumulate(used) & np.logical_or.accumulate(used[::-1])[::-1]
    lost = None if table.lost is None else table.lost[used]
    arrivals = None if table.arrivals is None else table.arrivals[used]
    return dataclasses.replace(table, values=table.values[used], lines=table.lines[used], lost=lost, arrivals=arrivals)


def _read_mat(raw: bytes, source: str, columns: Sequence[Column] | None, options: DataOptions, clocks: bool) -> Table:
    variables, signals, objects, period = mat_contents(raw, source, options.variable)
    names = [column for column in columns or () if isinstance(column, str)]
    try:
        # The fields of a structure can also be named one by one.
        if signals and (columns is None or any(matches(list(signals), name) for name in names)):
            series = {}
            for name, signal in signals.items():
                times, values = signal[np.isfinite(signal[:, 0])].astype(np.float64).T
                series[name] = Series(times, np.where(np.isfinite(values), values, np.nan), np.arange(len(times)) + 1)
            table = merged(series, "time (s)", False, source, columns)
        else:
            table = read_arrays(variables, source, columns, clocks=clocks)
            table.period = period
    except InputError as error:
        if objects:
            raise InputError(f"{source} holds MATLAB objects, and not the arrays needed. {OBJECTS_CURE}") from error
        raise
    if objects:
        table.notes.append(f"{source} also holds objects, which are left out. {OBJECTS_CURE}")
    return table


def read_table(
    path: PathLike,
    columns: Sequence[Column] | None,
    options: DataOptions,
    progress: Progress = silent,
    clocks: bool = False,
) -> Table:
    """`columns=None` reads them all. With `clocks`, any that could be the clock follow those that were asked for."""
    if is_recording(path):
        return read_recording(path, columns, progress)
    source = Path(path).name
    raw = _unpacked(read_bytes(path, SIZE_LIMIT), source)
    if len(raw) > _LARGE:
        progress(f"Opening {source}")
    zipped = raw.startswith(_ZIP)
    if raw.startswith(_UNREAD) or (zipped and (b"xl/workbook.bin" in raw or b"opendocument" in raw[:100])):
        raise InputError(f"{source} is a kind of file that plantguard does not read. Save it as CSV, xlsx, MAT or npz.")
    if zipped and b"xl/workbook" not in raw:
        return read_arrays(npz_variables(raw, source), source, columns, options.variable, clocks)
    if not zipped and (re.match(rb"MATLAB \d\.\d MAT-file", raw) or source.lower().endswith(".mat")):
        return _read_mat(raw, source, columns, options, clocks)
    sheet = (workbook_sheet if zipped else text_sheet)(raw, source, options)
    del raw  # as large as the file
    return _read_cells(sheet, source, columns, options, progress, clocks)


def _read_frame(
    frame: Any, label: str, columns: Sequence[Column], options: DataOptions, progress: Progress, clocks: bool
) -> Table:
    named = frame_columns(frame, None if clocks else columns[0])
    check_length(len(named[0][1]) if named else 0, label)
    if any(values.dtype.kind == "O" for _, values in named):
        return _read_cells(frame_sheet(named), label, columns, options, progress, clocks)
    return array_table(named, label, columns, clocks=clocks)


def table_of(
    log: LogSource,
    label: str,
    columns: Sequence[Column],
    options: DataOptions,
    progress: Progress = silent,
    clocks: bool = False,
) -> Table:
    if isinstance(log, str | os.PathLike):
        return read_table(log, columns, options, progress, clocks)
    if is_frame(log):
        return _read_frame(log, label, columns, options, progress, clocks)
    if hasattr(log, "keys"):  # a mapping, or an open npz file
        variables: Any = log
        return read_arrays({str(key): variables[key] for key in log.keys()}, label, columns, clocks=clocks)  # noqa: SIM118
    if getattr(getattr(log, "dtype", None), "names", None) or all(isinstance(column, int) for column in columns):
        return read_arrays({"log": log}, label, columns, clocks=clocks)
    table = read_arrays({"log": log}, label, None)
    if len(table.chosen) != len(columns):
        order = ", ".join(map(str, columns))
        raise InputError(
            f"{label} has {len(table.chosen)} columns. A plain array needs exactly these {len(columns)}: {order}."
        )
    return table

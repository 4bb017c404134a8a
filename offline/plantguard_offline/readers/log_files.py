"""Read a log of any supported kind. The file's content decides the kind, not its name."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from plantguard_runtime.errors import InputError
from plantguard_runtime.files import MEGABYTE, PathLike, read_bytes

from .arrays import npz_variables, read_arrays
from .mat_files import mat_variables
from .options import Column, DataOptions
from .sheets import text_sheet, workbook_sheet
from .stamps import SECONDS, header_time_unit
from .tables import Table, read_sheet

SIZE_LIMIT = 500 * MEGABYTE  # the text is held in memory, at several times its size

LogSource = PathLike | Mapping[str, Any] | NDArray[Any]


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


def table_of(log: LogSource, label: str, columns: Sequence[Column], options: DataOptions) -> Table:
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

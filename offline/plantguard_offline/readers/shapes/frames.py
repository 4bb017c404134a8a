"""Data frames of pandas and polars. Neither library is imported: a frame is known by what it can do."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..headers import matches
from ..isolated.workbook_cells import cell_text
from ..options import Column
from ..sheets import Row, Sheet, spread

Columns = list[tuple[str, Any]]  # names, which may repeat, and arrays of floats, of durations or of objects


def is_frame(log: object) -> bool:
    return (hasattr(log, "iloc") and hasattr(log, "columns")) or hasattr(log, "collect_schema")


def _from_pandas(series: Any) -> Any:
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    if series.dtype.kind == "M":
        series = series - series.min()  # in true elapsed time, whatever the zone does
    if series.dtype.kind == "m":
        return series.to_numpy("timedelta64[ns]", na_value=np.timedelta64("NaT", "ns"))
    if series.dtype.kind in "fiub":
        return series.to_numpy(np.float64, na_value=np.nan)
    return series.astype(object).to_numpy(object, na_value=None)


def _from_polars(series: Any) -> Any:
    if series.dtype.is_numeric() or str(series.dtype) == "Boolean":
        return series.cast(float).to_numpy()
    if str(series.dtype).startswith(("Date", "Duration")):
        return series.to_numpy()
    return np.fromiter(series.to_list(), object, len(series))


def frame_columns(frame: Any, time_column: Column | None) -> Columns:
    """An index of pandas comes last, so that it shifts no column. With no name, it answers to `time_column`."""
    if not hasattr(frame, "iloc"):
        return [(series.name, _from_polars(series)) for series in frame.lazy().collect().get_columns()]
    names = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns = [(name, _from_pandas(frame.iloc[:, i])) for i, name in enumerate(names)]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is None and index.dtype.kind in "iu":
            name = "index"  # it only counts the rows
        elif name is None:
            name = time_column if isinstance(time_column, str) and not matches(names, time_column) else "time"
        if not matches(names, str(name)):
            columns.append((str(name), _from_pandas(index.to_series())))
    return columns


def _texts(values: Any) -> list[str]:
    if values.dtype.kind in "Mm":
        known = values[~np.isnat(values)]
        seconds = (values - known[0] if len(known) and values.dtype.kind == "M" else values).astype("m8[ns]")
        return ["" if np.isnan(second) else f"{second:.9f}s" for second in seconds / np.timedelta64(1, "s")]
    return list(map(cell_text, values.tolist()))


def frame_sheet(columns: Columns) -> Sheet:
    """For a frame with text in it, which may be tags, stamps or words such as ON. Its lines are its rows, from 1."""
    texts = [_texts(values) for _, values in columns]

    def rows(cells: Sequence[Sequence[str]]) -> Iterator[Row]:
        yield [name for name, _ in columns]
        yield from map(list, zip(*cells, strict=True))

    return Sheet(enumerate(rows(texts)), list(rows(list(map(spread, texts)))), length=len(texts[0]))

"""The guard's own recordings as logs: the files that `run --record` writes, and their export by `replay --csv`."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.decision import REASONS
from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError
from plantguard_runtime.files import PathLike, read_bytes
from plantguard_runtime.records.as_log import RecordedRun, recorded_runs
from plantguard_runtime.records.recording import segment_paths
from plantguard_runtime.records.replay import PLANT_TIME

from ..chosen_columns import Table
from ..decoding import LONGEST_LINE, decode
from ..options import Column, DataOptions, Progress, silent
from ..sheets import MOST_ROWS, SIZE_LIMIT, text_sheet
from ..stamps import EPOCH_SINCE_1970, DateStyle
from ..tables import read_sheet
from .words import with_words_as_numbers

RECORDED_TIME = "recorded time"  # the name of a recording's clock, among its channels
_MAGIC = b"PGREC"
_OWN = r"\W+(?:guard )*"  # before the heading of a column that is no channel's
_EXPORTED = re.compile(
    rf'"?(?:guard )*run{_OWN}k{_OWN}t\W.* command\W.*{_OWN}flag{_OWN}emergency{_OWN}reason\W.*{_OWN}time of day\W'
    rf".*{_OWN}standing\W.* decided{_OWN}{PLANT_TIME}{_OWN}skipped{_OWN}input delay{_OWN}coast"
)


class Recording(NamedTuple):
    """Each array has a row for each of the table's. No other log says what the guard was asked for."""

    table: Table  # the plant's clock, which starts from zero in each run; then the readings, and the inputs
    commands: Array
    flags: Array
    reasons: Array  # of the live decisions, as places in REASONS
    dates: Array  # seconds since 1970
    coast: int | None


def _first_line(log: object) -> bytes:
    if not isinstance(log, str | os.PathLike) or not os.path.isfile(log):
        return b""
    try:
        with open(log, "rb") as stream:
            return stream.readline(LONGEST_LINE)
    except OSError:
        return b""  # the reader proper says why


def is_recording(log: object) -> bool:
    if isinstance(log, str | os.PathLike) and os.path.isdir(log):
        return bool(segment_paths(Path(log)))
    return _first_line(log).startswith(_MAGIC) or _is_export(log)


def _is_export(log: object) -> bool:
    return bool(_EXPORTED.match(decode(_first_line(log), "").content))


def _runs(path: PathLike) -> list[RecordedRun]:
    runs: list[RecordedRun] = []
    rows = 0
    for run in recorded_runs(path):
        if runs and _labels(run) != _labels(runs[0]):
            raise InputError(f"{path} holds runs of different plants. Give one .pgr file at a time.")
        if (rows := rows + len(run.time)) > MOST_ROWS:
            raise InputError(f"{path} has more than {MOST_ROWS:,} samples. Give some of its .pgr files at a time.")
        runs.append(run)
    if not rows:
        raise InputError(f"{path} holds no sample. Record a longer run.")
    return runs


def _labels(run: RecordedRun) -> list[str]:
    return [f"{RECORDED_TIME} (s)", *run.design.readings.labels, *run.design.inputs.labels]


def _recorded(path: PathLike) -> Recording:
    """A "line" is the count of a sample."""
    runs = _runs(path)

    def whole(field: str) -> Array:
        return np.concatenate([getattr(run, field) for run in runs]).astype(float)

    header, values = _labels(runs[0]), np.column_stack([whole("time"), whole("x"), whole("u")])
    values[~np.isfinite(values)] = np.nan
    table = Table(Path(path).name, header, list(range(len(header))), values, np.arange(1, len(values) + 1), [0])
    table.input_delay, table.style = max(run.input_delay for run in runs), DateStyle(runs[0].zone)
    return Recording(table, whole("command"), whole("flag"), whole("reason"), whole("clock"), runs[-1].coast)


def _exported(path: PathLike, progress: Progress) -> Recording:
    source, options = Path(path).name, DataOptions()
    sheet = text_sheet(read_bytes(path, SIZE_LIMIT), source, options)
    sheet = with_words_as_numbers(sheet, {reason.value: code for code, reason in enumerate(REASONS)})
    whole = read_sheet(sheet, source, None, options, progress)
    names = [re.sub(r"^'(?=\s*[=+@-])", "", name) for name in whole.header or ()]

    def own(name: str) -> int:
        """The last column of this name, which a channel of the same name has pushed aside."""
        places = [k for k, label in enumerate(names) if re.fullmatch(f"(guard )*{name}", label)]
        if not places:
            raise InputError(f'{source} has lost its column "{name}". Export the recording again.')
        return places[-1]

    count = own(PLANT_TIME) - own("standing") - 1  # between them stands each input, as decided
    first_command, first_input = own("flag") - 2 * count, own("flag") - count
    chosen = [own(PLANT_TIME), *range(3, first_command), *range(first_input, own("flag"))]
    header, values = [f"{RECORDED_TIME} (s)", *(names[k] for k in chosen[1:])], whole.values[:, chosen]
    values[:-1][whole.values[1:, own("skipped")] > 0, -count:] = math.nan
    flags, reasons, dates, delays, coasts = (
        whole.values[:, own(name)] for name in ("flag", "reason", "time of day", "input delay", "coast")
    )
    table = Table(source, header, list(range(len(header))), values, whole.lines, [0], style=whole.style)
    table.input_delay = float(np.nan_to_num(delays).max())
    commands, coasts = whole.values[:, first_command:first_input], coasts[coasts >= 0]
    coast = int(coasts[-1]) if len(coasts) else None
    return Recording(table, commands, flags, reasons, dates + EPOCH_SINCE_1970, coast)


def open_recording(path: PathLike, progress: Progress = silent) -> Recording:
    return _exported(path, progress) if _is_export(path) else _recorded(path)


def read_recording(path: PathLike, columns: Sequence[Column] | None, progress: Progress = silent) -> Table:
    """Its clock counts as stamps: it is in seconds, whatever time_unit says of other logs."""
    table = open_recording(path, progress).table
    return table if columns is None else table.narrowed(columns, clocks=False)

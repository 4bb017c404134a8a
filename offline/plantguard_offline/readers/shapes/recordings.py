"""The guard's own recordings as logs: the files that `run --record` writes, and their export by `replay --csv`."""

import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError
from plantguard_runtime.files import PathLike
from plantguard_runtime.records.as_log import RecordedRun, recorded_runs
from plantguard_runtime.records.recording import segment_paths

from ..chosen_columns import Table, choose
from ..decoding import LONGEST_LINE
from ..headers import matches
from ..options import Column, DataOptions, silent
from ..sheets import MOST_ROWS, text_sheet
from ..tables import read_sheet

RECORDED_TIME = "recorded time"  # the name of a recording's clock, among its channels
_MAGIC = b"PGREC"


class LiveColumns(NamedTuple):
    """What the guard was asked for, which no other log holds. A row for each of `lines`."""

    time_column: Column
    lines: NDArray[np.int64]
    commands: Array
    flags: Array
    dates: Array | None  # seconds since 1970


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
    return _first_line(log).startswith(_MAGIC)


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


def read_recording(path: PathLike, columns: Sequence[Column] | None) -> Table:
    """Each run's clock starts again from zero. A "line" is the count of a sample."""
    runs, source = _runs(path), Path(path).name
    header = _labels(runs[0])
    chosen = choose(header, len(header), columns, source)
    values = np.vstack([np.column_stack([run.time, run.x, run.u]) for run in runs])[:, chosen]
    values[~np.isfinite(values)] = np.nan
    stamped = [k for k, i in enumerate(chosen) if i == 0]  # in seconds, whatever time_unit says of other logs
    delay = max(run.input_delay for run in runs)
    return Table(source, header, chosen, values, np.arange(1, len(values) + 1), stamped, input_delay=delay)


def _exported(path: PathLike, inputs: Sequence[str]) -> LiveColumns | None:
    header = next(csv.reader([_first_line(path).decode("utf-8-sig", "replace").split("\r")[0].replace("\0", "")]), [])
    wanted = [f"{name} command" for name in inputs]
    ours = [matches(header, f"guard {name}") or matches(header, name) for name in ("t", "flag", "reason")]
    found = [matches(header, name) for name in wanted] + ours
    if any(len(places) != 1 for places in found):
        return None
    *commands, time, flag, _ = (places[0] + 1 for places in found)
    source, options = Path(path).name, DataOptions()
    table = read_sheet(text_sheet(Path(path).read_bytes(), source, options), source, [*commands, flag], options, silent)
    return LiveColumns(time, table.lines, table.values[:, :-1], table.values[:, -1], None)


def live_columns(log: object, inputs: Sequence[str]) -> LiveColumns | None:
    """None for a log that the guard did not write."""
    if not isinstance(log, str | os.PathLike):
        return None
    if not is_recording(log):
        return _exported(log, inputs)
    runs = _runs(log)
    places = [matches(runs[0].design.inputs.names, name) for name in inputs]
    if not all(places):
        return None  # reading its columns then names the one that is missing
    commands = np.vstack([run.command for run in runs])[:, [place[0] for place in places]]
    flags, dates = np.concatenate([run.flag for run in runs]), np.concatenate([run.clock for run in runs])
    return LiveColumns(RECORDED_TIME, np.arange(1, len(flags) + 1), commands, flags.astype(float), dates)

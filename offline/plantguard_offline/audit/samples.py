"""A log as the guard would have met it: one sample for each period, with the gaps between them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.decision import REASONS, Reason
from plantguard_runtime.core.design import Array, Channels, Design
from plantguard_runtime.errors import InputError
from plantguard_runtime.files import PathLike

from ..readers.clocks import find_clocks, steady_interval
from ..readers.headers import MissingColumnError, matches
from ..readers.log_files import LogSource, read_table
from ..readers.options import Progress
from ..readers.shapes.recordings import RECORDED_TIME, Recording, is_recording, open_recording
from ..readers.stamps import DateStyle
from ..spec.draft.columns import column_name
from ..spec.plant import Plant
from ..spec.plant_file import parse_plant
from ..spec.plant_logs import LARGEST, Log, log_from, read_logs

RESTART = -1  # in `missed`: the clock began again, so the guard does too
NOT_LIVE = -1
_GAP = 1.75  # of the usual interval: more than jitter, less than one lost row
_MISMATCH = 0.03  # of the period: the most by which a whole number of rows may differ from it, as in `design`
_LONGEST_GAP = 1_000_000  # periods: it must fit the kernel's int


@dataclass(frozen=True, eq=False)
class Samples:
    """In the user's units. NaN marks what the log does not give."""

    source: str
    times: Array  # seconds on the log's clock
    dates: Array | None  # seconds since 1970, if the log gives dates
    style: DateStyle
    lines: NDArray[np.int64]
    readings: Array  # the states, then the loads
    commands: Array  # the logged inputs, unless the guard itself recorded what it was asked for
    flags: NDArray[np.int32]  # the detector's alarm, which only the guard's own recording gives
    applied: Array
    missed: NDArray[np.int32]  # periods with no sample, before each one
    notes: list[str]
    live: NDArray[np.int32]  # the place in REASONS of each recorded decision, or NOT_LIVE
    coast: int | None  # of the guard that recorded them

    def __len__(self) -> int:
        return len(self.times)

    def decided_live(self, reason: Reason) -> NDArray[np.bool_]:
        return np.asarray(self.live == REASONS.index(reason))

    def when(self, row: int) -> str | None:
        return None if self.dates is None else self.style.text(self.dates[row])


def _by_name(design: Design) -> dict[str, Any]:
    """Only what reading needs. The ranges are stand-ins: a log may go anywhere, and the guard judges each reading."""

    def sections(channels: Channels, **keys: Any) -> list[dict[str, Any]]:
        pairs = zip(channels.names, channels.units, strict=True)
        return [{"name": name, "unit": unit, "min": -1, "max": 1, **keys} for name, unit in pairs]

    return {
        "sample_time": design.sample_time,
        "state": sections(design.states, operating=0, valid=[-LARGEST, LARGEST]),
        "load": sections(design.loads, valid=[-LARGEST, LARGEST]),
        "input": sections(design.inputs, operating=0),
    }


def _as_designed(design: Design, stated: Mapping[str, Any]) -> Plant:
    """How the design's own logs were read. `stated` may replace `time_column`, `columns` and keys of `data`."""
    recorded, table = design.origin.get("reading"), _by_name(design)
    recorded = recorded if isinstance(recorded, dict) else {}
    how = recorded | dict(stated)
    for section, column in zip(table["state"] + table["load"] + table["input"], how.get("columns", ()), strict=False):
        section["column"] = column
    table["data"] = {**recorded.get("data", {}), **stated.get("data", {})}
    if how.get("time_column") is not None:
        table["time_column"] = how["time_column"]
    return parse_plant(table, "the options for reading")


def _with_own_clock(plant: Plant, logs: Sequence[LogSource], progress: Progress) -> Plant:
    """By the channels' names, and by whatever clock the first log has."""
    plant = replace(plant, columns=plant.names, time_column=None)
    if not isinstance(logs[0], str | os.PathLike):
        return plant
    table = read_table(logs[0], None, plant.data, progress)
    clocks = find_clocks(table, range(len(table.chosen)), plant.data)
    if not clocks or clocks[0].position is None or clocks[0].scale is None:
        return plant
    return replace(plant, time_column=column_name(table, clocks[0].position)[1])


def _read(design: Design, logs: Sequence[LogSource], stated: Mapping[str, Any], progress: Progress) -> list[Log]:
    plant = _as_designed(design, stated)
    try:
        return read_logs(plant, logs, progress)
    except InputError as error:
        # A log from another tool has other headers, and a design may not record which column was the clock.
        if stated.keys() - {"data"} or not (isinstance(error, MissingColumnError) or plant.time_column is None):
            raise
        try:
            return read_logs(_with_own_clock(plant, logs, progress), logs, progress)
        except InputError:
            raise error from None


def _stretches(log: Log, times: Array, period: float) -> tuple[NDArray[np.intp], int]:
    """The first row of each unbroken stretch, and how many rows make a period."""
    interval = steady_interval(times)[0] if len(times) > 1 else period
    if not interval > 0:
        raise InputError(f"{log.source}: its clock stands still. Set row_interval under [data].")
    stride = max(1, round(period / interval))
    if abs(stride * interval - period) > _MISMATCH * period:
        raise InputError(
            f"{log.source}: rows are {interval:.4g} s apart, and the design's period of {period:g} s is not a multiple "
            "of that. Log at that period, or set time_unit under [data] if the times are not in seconds."
        )
    steps = np.diff(times)
    return np.flatnonzero(np.append(True, (steps <= 0) | (steps >= _GAP * interval))), stride


def _samples(log: Log, period: float, live: Recording | None = None) -> Samples:
    readings = np.hstack([log.states, log.loads])
    if log.times is None:  # a line that holds nothing is then a gap, and no lost reading
        timed = np.flatnonzero(np.isfinite(readings).any(axis=1) | np.isfinite(log.inputs).any(axis=1))
        times: Array = timed.astype(float) * period
    else:
        timed = np.flatnonzero(np.isfinite(log.times))
        times = log.times[timed]
    if not len(timed):
        raise InputError(f"{log.source} holds no row with a time. Correct the log, or name its clock.")
    firsts, stride = _stretches(log, times, period)
    since_break = np.arange(len(times)) - np.repeat(firsts, np.diff(firsts, append=len(times)))
    picked = np.flatnonzero(since_break % stride == 0)
    rows, times, applied = timed[picked], times[picked], log.inputs[timed]
    if stride > 1:
        low, high = (end.reduceat(applied, picked) for end in (np.minimum, np.maximum))
        means = np.add.reduceat(applied, picked) / np.diff(picked, append=len(timed))[:, None]
        applied = np.where(low == high, low, means)
    periods = np.diff(times, prepend=np.inf) / period
    missed = np.where(since_break[picked] == 0, np.clip(np.round(periods) - 1, 1, _LONGEST_GAP), 0)
    missed[periods <= 0] = RESTART
    dates = None if log.date is None else log.date + times
    commands, flags, reasons = log.inputs[rows], np.zeros(len(rows)), np.full(len(rows), np.nan)
    if live is not None:
        at = np.searchsorted(live.table.lines, log.lines[rows])
        commands, flags, reasons, dates = live.commands[at], live.flags[at], live.reasons[at], live.dates[at]
    return Samples(
        source=log.source,
        times=log.start + times,
        dates=dates,
        style=log.style,
        lines=log.lines[rows],
        readings=readings[rows],
        commands=commands,
        flags=(flags > 0).astype(np.int32),
        applied=applied,
        missed=missed.astype(np.int32),
        notes=log.notes,
        live=np.nan_to_num(reasons, nan=NOT_LIVE).astype(np.int32),
        coast=None if live is None else live.coast,
    )


def _recorded(design: Design, path: PathLike, progress: Progress) -> Samples:
    live = open_recording(path, progress)
    log = log_from(parse_plant(_by_name(design) | {"time_column": RECORDED_TIME}), live.table)
    recorded = (live.table.header or [])[-live.commands.shape[1] :]
    places = [matches(recorded, name) for name in design.inputs.names]
    if not all(places):
        raise InputError(f"{log.source} records other inputs than the design's: {', '.join(recorded)}.")
    return _samples(log, design.sample_time, live._replace(commands=live.commands[:, [at[0] for at in places]]))


def read_samples(
    design: Design, logs: Sequence[LogSource], stated: Mapping[str, Any], progress: Progress
) -> list[Samples]:
    """The guard's own recordings come last, since each is read apart and by the design's names."""
    recordings = [log for log in logs if isinstance(log, str | os.PathLike) and is_recording(log)]
    others = [log for log in logs if not any(log is recording for recording in recordings)]
    found = [_samples(log, design.sample_time) for log in (_read(design, others, stated, progress) if others else ())]
    return found + [_recorded(design, path, progress) for path in recordings]

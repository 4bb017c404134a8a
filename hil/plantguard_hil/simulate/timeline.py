"""A run as plain data for the report page, from a simulation or from a recording."""

import dataclasses
import itertools
from collections import deque
from collections.abc import Sequence
from datetime import UTC
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.design_file import checksum
from plantguard_runtime.errors import InputError
from plantguard_runtime.files import PathLike
from plantguard_runtime.records.recording import Record, Segment, read_segments

from .outcome import Outcome
from .recorded import ROUTINE, Survey
from .simulation import Trace

LONGEST = 3000  # samples in one timeline
_LEAD = 200  # samples shown before the first emergency
_MARKS = ("attacked", "alarm", "emergency", "reason", "level")

Timeline = dict[str, Any]


def plain(values: Array) -> Any:
    """Lists for JSON, with None for what is not a sane number."""
    return np.where(np.abs(values) < 1e100, values.astype(object), None).tolist()  # type: ignore[call-overload]


def from_trace(name: str, trace: Trace, outcome: Outcome, bare: Trace | None = None) -> Timeline:
    shown = slice(min(len(trace.u), LONGEST))
    marks = {key: getattr(trace, key)[shown].astype(int).tolist() for key in _MARKS}
    columns = {"k": list(range(shown.stop)), "x": plain(trace.x[shown]), "u": plain(trace.u[shown]), **marks}
    if trace.unhealthy is not None and trace.unhealthy.any():
        columns["unhealthy"] = trace.unhealthy[shown].astype(int).tolist()
    if trace.read is not None and trace.read.shape[1] > trace.x.shape[1]:
        columns["loads"] = plain(trace.read[shown, trace.x.shape[1] :])
    if bare is not None:
        columns["bare"] = plain(bare.x[shown])
    return {"name": name, "outcome": dataclasses.asdict(outcome), **columns}


def _wall_clock(segment: Segment, record: Record) -> float | None:
    """The board's own time of day, as seconds from its 1970, so that the page shows the same time in any zone."""
    time = segment.time_of_day(record)
    return None if time is None else round(time.replace(tzinfo=UTC).timestamp(), 3)


def _from_records(name: str, design: Design, kept: Sequence[tuple[Segment, Record]]) -> Timeline:
    records = [record for _, record in kept]
    values = np.array([record.values for record in records])
    return {
        "name": name,
        "k": [record.slot for record in records],
        "x": plain(values[:, : len(design.states)]),
        "loads": plain(values[:, len(design.states) : len(design.readings)]),
        "u": plain(values[:, -len(design.inputs) :]),
        "clock": [_wall_clock(*entry) for entry in kept],
        "unhealthy": [int(record.fault > 0) for record in records],
        "attacked": None,  # the guard cannot know
        "alarm": [int(record.flag) for record in records],
        "reason": [record.reason for record in records],
        "level": [record.level for record in records],
    }


def from_recording(path: PathLike) -> tuple[Design, list[Timeline], dict[str, Any]]:
    """Totals over the whole recording, with timelines of its end and of its first emergency."""
    latest, first = deque[tuple[Segment, Record]](maxlen=LONGEST), list[tuple[Segment, Record]]()
    segments = read_segments(path)
    design = (opening := next(segments)).design
    survey = Survey(design)
    for segment in itertools.chain([opening], segments):
        if checksum(segment.design) != checksum(design):
            raise InputError(f"{path} holds runs of different designs. Report on one of its .pgr files.")
        records, header = list(filter(None, segment.records())), dataclasses.replace(segment, body=b"")
        survey.add(segment, records)
        for record in records:
            latest.append((header, record))
            if record.reason not in ROUTINE and not first:
                first = list(latest)[-_LEAD:]
            elif 0 < len(first) < LONGEST:
                first.append((header, record))
    if not latest:
        raise InputError(f"{path} holds no samples. Let the guard run for longer.")
    totals, timelines = survey.totals(), [_from_records(f"The last {len(latest)} samples", design, latest)]
    if totals["samples"] > LONGEST and first:
        timelines.append(_from_records("Around the first emergency", design, first))
    return design, timelines, totals

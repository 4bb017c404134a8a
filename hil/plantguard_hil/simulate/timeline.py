"""A run as plain data for the report page, from a simulation or from a recording."""

import dataclasses
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from plantguard_runtime.core.decision import REASONS
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.design_file import checksum
from plantguard_runtime.errors import InputError
from plantguard_runtime.files import PathLike
from plantguard_runtime.records.recording import Record, read_segments

from .outcome import Outcome, beyond_limits
from .simulation import Trace

LONGEST = 3000  # samples in one timeline
_LEAD = 200  # samples shown before the first emergency

Timeline = dict[str, Any]


def plain(values: Array) -> Any:
    """Lists for JSON, with None for what is not a sane number."""
    return np.where(np.abs(values) < 1e100, values.astype(object), None).tolist()  # type: ignore[call-overload]


def from_trace(name: str, trace: Trace, outcome: Outcome) -> Timeline:
    shown = slice(min(len(trace.u), LONGEST))
    marks = {key: getattr(trace, key)[shown].astype(int).tolist() for key in ("attacked", "alarm", "reason", "level")}
    columns = {"k": list(range(shown.stop)), "x": plain(trace.x[shown]), "u": plain(trace.u[shown]), **marks}
    return {"name": name, "outcome": dataclasses.asdict(outcome), **columns}


def _from_records(name: str, design: Design, records: Sequence[Record]) -> Timeline:
    values = np.array([record.values for record in records])
    return {
        "name": name,
        "k": [record.slot for record in records],
        "x": plain(values[:, : len(design.states)]),
        "u": plain(values[:, -len(design.inputs) :]),
        "attacked": None,  # the guard cannot know
        "alarm": [int(record.flag) for record in records],
        "reason": [record.reason for record in records],
        "level": [record.level for record in records],
    }


def from_recording(path: PathLike) -> tuple[Design, list[Timeline], dict[str, Any]]:
    """Totals over the whole recording, with timelines of its end and of its first emergency."""
    design, latest, first = None, deque[Record](maxlen=LONGEST), list[Record]()
    reasons, violations = dict.fromkeys(REASONS, 0), 0
    for segment in read_segments(path):
        design = design or segment.design
        if checksum(segment.design) != checksum(design):
            raise InputError(f"{path} holds runs of different designs. Report on one of its .pgr files.")
        records = list(filter(None, segment.records()))
        x = np.array([record.values[: len(design.states)] for record in records]).reshape(-1, len(design.states))
        violations += int(beyond_limits(x[np.isfinite(x).all(axis=1)], design.states, design.state_cuts).sum())
        for record in records:
            reasons[REASONS[record.reason]] += 1
            latest.append(record)
            if record.reason and not first:
                first = list(latest)[-_LEAD:]
            elif 0 < len(first) < LONGEST:
                first.append(record)
    if design is None or not latest:
        raise InputError(f"{path} holds no samples. Let the guard run for longer.")
    total = sum(reasons.values())
    timelines = [_from_records(f"The last {len(latest)} samples", design, latest)]
    if total > LONGEST and first:
        timelines.append(_from_records("Around the first emergency", design, first))
    counts = {reason.value: count for reason, count in reasons.items() if count}
    return design, timelines, {"samples": total, "violations": violations, "reasons": counts}

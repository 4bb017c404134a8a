"""Decide every recorded sample again, and compare."""

import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core.decision import REASONS
from ..core.design import Design
from ..errors import InputError
from ..events import event_names
from ..files import PathLike
from ..guard import ENGINES, Guard
from .recording import Record, read_segments

_AGREEMENT = 1e-3  # of half an input's range; another engine or machine rounds differently


@dataclass
class Replayed:
    runs: int = 0
    samples: int = 0
    emergency_samples: int = 0
    damaged_records: int = 0
    gaps: int = 0  # places where records were dropped, damaged or rotated away
    mismatches: int = 0
    first_mismatch: int | None = None
    largest_input_difference: float = 0.0


def replay(path: PathLike, engine: str | None = None) -> Replayed:
    """With the engine that made the recording, unless `engine` names another."""
    result, run, guard, expected = Replayed(), None, None, 0
    for segment in read_segments(path):
        design = segment.design
        if guard is None or segment.run != run:
            run, expected = segment.run, 0
            guard = Guard(design, engine or (run["engine"] if run["engine"] in ENGINES else ENGINES[0]))
            result.runs += 1
        for record in segment.records():
            if record is None:
                result.damaged_records += 1
                continue
            if record.index_in_run != expected:
                result.gaps += 1
                guard.reset(record.was_emergency)
            expected = record.index_in_run + 1
            _compare(guard, record, result)
    return result


def _compare(guard: Guard, record: Record, result: Replayed) -> None:
    inputs, values = guard.design.inputs, np.array(record.values)
    x, command, u = values[: -2 * len(inputs)], values[-2 * len(inputs) : -len(inputs)], values[-len(inputs) :]
    decision = guard.step(x, command if record.has_command else None, record.flag)
    difference = float(np.abs((decision.u - u) / inputs.scale).max())
    result.samples += 1
    result.emergency_samples += decision.emergency
    result.largest_input_difference = max(result.largest_input_difference, difference)
    if (decision.reason, decision.level) != (REASONS[record.reason], record.level) or not difference <= _AGREEMENT:
        result.mismatches += 1
        result.first_mismatch = record.slot if result.first_mismatch is None else result.first_mismatch


def as_text(label: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@")) else label


def csv_line(cells: list[object]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(["" if cell != cell else cell for cell in cells])
    return line.getvalue()


def _csv_header(design: Design) -> list[object]:
    states, inputs = design.states.names, design.inputs.names
    names = *states, *(f"{name} command" for name in inputs), *inputs
    return [
        "run",
        "k",
        "t",
        *map(as_text, names),
        "flag",
        "emergency",
        "reason",
        "level",
        "lateness",
        "step time",
        "events",
    ]


def csv_lines(path: PathLike) -> Iterator[str]:
    header, runs = None, []
    for segment in read_segments(path):
        if header is None:
            yield csv_line(header := _csv_header(segment.design))
        elif header != _csv_header(segment.design):
            raise InputError(f"{path} holds runs of different plants. Export one .pgr file at a time.")
        if segment.run not in runs:
            runs.append(segment.run)
        for record in filter(None, segment.records()):
            yield csv_line([
                len(runs), record.slot, round(record.time, 6), *record.values,
                int(record.flag), int(record.reason != 0), REASONS[record.reason].value, record.level,
                f"{record.lateness:.3g}", f"{record.step_time:.3g}", "; ".join(event_names(record.events)),
            ])  # fmt: skip

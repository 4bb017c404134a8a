"""Decide every recorded sample again, and compare."""

import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..core.decision import REASONS, Reason
from ..core.design import Array, Channels, Design
from ..errors import InputError
from ..events import event_names
from ..files import PathLike
from ..guard import ENGINES, Guard
from .recording import FAULTS, Record, Segment, read_segments

_AGREEMENT = 1e-3  # of half an input's range; another engine or machine rounds differently
_SOLVERS_AGREEMENT = 2e-2  # the same, between the filter's two solvers, which stop a few thousandths apart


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
    unchecked: int = 0  # decisions that depend on a part of the guard's past which is not known
    caveats: list[str] = field(default_factory=list)


class _Rerun:
    """One run, decided again.

    A gap hides what the guard remembered. Plain park remembers only its mode, which each record holds. Any other
    guard is in doubt from there on: a decision that agrees counts as reproduced, and one that differs as unchecked.
    """

    def __init__(self, segment: Segment, engine: str | None, result: Replayed) -> None:
        design, run = segment.design, segment.run
        self.run, self._result, self._expected, self._in_doubt = run, result, 0, False
        recorded = run["engine"] if run["engine"] in ENGINES else ENGINES[0]
        self._other_solver = design.policy == "filter" and engine not in (None, recorded)
        own = Guard(design, engine or recorded, run.get("on_fault"), run.get("coast"))
        # Whether to trip depends on every earlier input. Where those are not known exactly, this one is told.
        self._told = own if own.on_fault == "report" else Guard(design, own.engine, "report", own.coast)
        self._guard = self._first = self._told if self._other_solver else own
        self._next_slot = 0
        self._trips = own.on_fault == "failsafe"

    def see(self, record: Record) -> None:
        gap, self._expected = record.index_in_run != self._expected, record.index_in_run + 1
        self._result.gaps += gap
        if gap or record.cleared:
            guard = self._guard = self._first if record.cleared else self._told
            guard.reset(record.was_emergency)
            self._in_doubt = not record.cleared and (guard.design.policy == "filter" or guard.coast > 0)
        is_told = self._trips and self._guard is self._told and record.tripped and not record.was_tripped
        if is_told or (record.was_tripped and (gap or record.index_in_run == 0)):
            self._guard.trip()
        if record.skipped:
            self._guard.skip(0 if gap else record.slot - self._next_slot)
        self._next_slot = record.slot + 1
        self._compare(record, is_told)

    def _compare(self, record: Record, is_told: bool) -> None:
        guard, result, reason = self._guard, self._result, REASONS[record.reason]
        inputs, values = guard.design.inputs, np.array(record.values)
        x, command, u = values[: -2 * len(inputs)], values[-2 * len(inputs) : -len(inputs)], values[-len(inputs) :]
        decision = guard.step(x, command if record.has_command else None, record.flag)
        difference = float(np.abs((decision.u - u) / inputs.scale).max())
        at_edge = self._other_solver and {decision.reason, reason} == {Reason.ACCEPTED, Reason.UNSAFE_COMMAND}
        agrees = (decision.reason == reason or at_edge) and decision.level == record.level
        agrees = agrees and difference <= (_SOLVERS_AGREEMENT if self._other_solver else _AGREEMENT)
        result.samples += 1
        result.emergency_samples += reason != Reason.ACCEPTED
        if is_told if agrees else self._in_doubt and _is_possible(inputs, reason, command, u):
            result.unchecked += 1
            return
        result.largest_input_difference = max(result.largest_input_difference, difference)
        if not agrees:
            result.mismatches += 1
            result.first_mismatch = record.slot if result.first_mismatch is None else result.first_mismatch
        elif reason == Reason.ACCEPTED and guard.design.policy == "park":
            self._in_doubt = False  # an accepted command is all that coasting remembers


def _is_possible(inputs: Channels, reason: Reason, command: Array, u: Array) -> bool:
    """No past makes a guard pass an input limit, or call another input than the command accepted."""
    is_command = (np.abs(command - u) <= _AGREEMENT * inputs.scale).all()
    return bool(((inputs.lower <= u) & (u <= inputs.upper)).all() and (is_command or reason != Reason.ACCEPTED))


def replay(path: PathLike, engine: str | None = None) -> Replayed:
    """With the engine that made the recording, unless `engine` names another."""
    result, rerun = Replayed(), None
    for segment in read_segments(path):
        if rerun is None or segment.run != rerun.run:
            rerun = _Rerun(segment, engine, result)
            result.runs += 1
            result.caveats = list(dict.fromkeys(result.caveats + segment.design.caveats))
        for record in segment.records():
            if record is None:
                result.damaged_records += 1
            else:
                rerun.see(record)
    return result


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
        "time of day",
        "fault",
        "tripped",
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
                moment.isoformat(timespec="milliseconds") if (moment := segment.time_of_day(record)) else "",
                *((FAULTS[record.fault], int(record.tripped)) if segment.version > 1 else ("", "")),
            ])  # fmt: skip

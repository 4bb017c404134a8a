"""Decide every recorded sample again, and compare."""

import csv
import io
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..core.decision import REASONS, Reason
from ..core.design import Array, Channels, Design
from ..errors import InputError
from ..events import event_names
from ..files import PathLike
from ..guard import ENGINES, Guard
from .as_log import Sample, samples
from .modes import STANDINGS, mode_in
from .recording import FAULTS, WATCHING, Record, Segment, Told, read_segments, tell

PLANT_TIME = "plant time"  # a heading: k periods, where t is the board's time, which an emulator may outrun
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
        self._filters, self._past = design.policy == "filter", np.array(run.get("past", ()))
        self._other_solver = self._filters and engine is not None and (engine == "c") != (recorded == "c")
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
            self._in_doubt = not record.cleared and (self._filters or guard.coast > 0)
        is_told = self._trips and self._guard is self._told and record.tripped and not record.was_tripped
        if is_told or (record.was_tripped and (gap or record.index_in_run == 0)):
            self._guard.trip()
        tell(self._guard, record.told, np.array(record.held), self._past)
        if record.skipped and record.told >= Told.RESUMED:
            self._guard.skip(record.missed)
        elif record.skipped:
            self._guard.skip(0 if gap else record.slot - self._next_slot)
        self._next_slot = record.slot + 1
        self._compare(record, is_told)

    def _compare(self, record: Record, is_told: bool) -> None:
        guard, result, reason = self._guard, self._result, REASONS[record.reason]
        inputs, values = guard.design.inputs, np.array(record.values)
        x, command, u = values[: -2 * len(inputs)], values[-2 * len(inputs) : -len(inputs)], values[-len(inputs) :]
        if record.control in WATCHING:
            u = np.array(record.decided)
        decision = guard.step(x, command if record.has_command else None, record.flag)
        if self._filters:  # or the least difference of rounding would be remembered, and might grow
            guard.applied(u)
        difference = float(np.abs((decision.u - u) / inputs.scale).max())
        at_edge = self._other_solver and {decision.reason, reason} == {Reason.ACCEPTED, Reason.UNSAFE_COMMAND}
        agrees = (decision.reason == reason or at_edge) and decision.level == record.level
        agrees = agrees and difference <= (_SOLVERS_AGREEMENT if self._other_solver else _AGREEMENT)
        result.samples += 1
        result.emergency_samples += record.changed
        if is_told if agrees else self._in_doubt and _is_possible(inputs, reason, command, u):
            result.unchecked += 1
            return
        result.largest_input_difference = max(result.largest_input_difference, difference)
        if not agrees:
            result.mismatches += 1
            result.first_mismatch = record.slot if result.first_mismatch is None else result.first_mismatch
        elif reason == Reason.ACCEPTED and not self._filters:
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


def own_column(name: str, taken: Collection[str]) -> str:
    """A heading for a column that is not a channel's. A channel keeps its name, and no two differ only in case."""
    while name.casefold() in (other.casefold() for other in taken):
        name = f"guard {name}"
    return name


def _csv_header(design: Design) -> list[object]:
    readings, inputs = design.readings.names, design.inputs.names
    taken = [*readings, *inputs]

    def own(*names: str) -> list[str]:
        for name in names:
            taken.append(own_column(name, taken))
        return taken[-len(names) :]

    header = [
        *own("run", "k", "t"),
        *readings,
        *own(*(f"{name} command" for name in inputs)),
        *inputs,
        *own("flag", "emergency", "reason", "level", "lateness", "step time", "events", "time of day"),
        *own("fault", "tripped", "mode", "standing", *(f"{name} decided" for name in inputs)),
        *own(PLANT_TIME, "skipped", "input delay", "coast"),
    ]
    return list(map(as_text, header))


def _csv_row(run: int, sample: Sample) -> list[object]:
    """What an older format does not hold is left empty."""
    segment, record, _ = sample
    m, moment = len(segment.design.inputs), segment.time_of_day(record)
    return [
        run, record.slot, round(record.time, 6), *record.values[:-m], *sample.applied,
        int(record.flag), int(record.changed), REASONS[record.reason].value, record.level,
        f"{record.lateness:.3g}", f"{record.step_time:.3g}", "; ".join(event_names(record.events)),
        moment.isoformat(timespec="milliseconds") if moment else "",
        *((FAULTS[record.fault], int(record.tripped)) if segment.version > 1 else ("", "")),
        mode_in(segment.design, record), STANDINGS[record.standing].key, *(record.decided or record.values[-m:]),
        round(record.slot * segment.design.sample_time, 9), int(record.skipped),
        segment.run.get("input_delay", ""), segment.run.get("coast", ""),
    ]  # fmt: skip


def csv_lines(path: PathLike) -> Iterator[str]:
    header, runs, segment = _csv_header(next(read_segments(path)).design), [], None
    yield csv_line(header)
    for sample in samples(path):
        if sample.segment is not segment:
            segment = sample.segment
            if header != _csv_header(segment.design):
                raise InputError(f"{path} holds runs of different plants. Export one .pgr file at a time.")
            if segment.run not in runs:
                runs.append(segment.run)
        yield csv_line(_csv_row(len(runs), sample))

"""Judge a recording against its design. Nothing that the recording says of itself is needed to find a broken bound."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from plantguard_runtime.core.decision import REASONS, Reason
from plantguard_runtime.core.design import Design
from plantguard_runtime.events import Event
from plantguard_runtime.records.recording import FAULTS, Record, Segment

from .bound import beyond_bound, memory_length, unbroken
from .outcome import past_state_limits

_NOT_AS_DECIDED = Event.RIG_WENT_FAILSAFE | Event.RIG_REBOOTED | Event.PORT_LOST
ROUTINE = {REASONS.index(reason) for reason in (Reason.ACCEPTED, Reason.COASTING, Reason.STARTING)}
_BAD_READING = REASONS.index(Reason.BAD_READING)
_INCIDENTS = 20  # the last ones, after the very first: about a screen
_QUIET = 10  # samples without trouble that end an incident, so that a flicker is not listed many times


@dataclass
class _Incident:
    time: datetime | None
    slot: int
    first: int  # counted over the whole recording
    last: int
    troubles: dict[str, None]  # in the order seen


def stamp(time: datetime | None) -> str | None:
    return None if time is None else time.isoformat(" ", "seconds")


class Survey:
    """Totals over a recording's segments, in constant memory."""

    def __init__(self, design: Design) -> None:
        self._design, self._counts, self._reasons = design, Counter[str](), Counter[int]()
        self._remembered = memory_length(design)
        self._run: dict[str, Any] = {}
        self._tail: list[Record] = []
        self._earliest: list[_Incident] = []
        self._latest = deque[_Incident](maxlen=_INCIDENTS)
        self._began: datetime | None = None
        self._ended: datetime | None = None
        self._delay = 0.0

    def add(self, segment: Segment, records: Sequence[Record]) -> None:
        if not records:
            return
        design, counts, n = self._design, self._counts, len(self._design.states)
        tail = self._tail if segment.run == self._run else []
        joined = [*tail, *records]
        self._run, self._tail = segment.run, joined[-self._remembered :]
        self._began, self._ended = self._began or segment.time_of_day(records[0]), segment.time_of_day(records[-1])
        self._delay = max(self._delay, segment.run.get("input_delay", 0.0))

        values = np.array([record.values for record in joined])
        x, u = values[:, : len(design.readings)], values[:, -len(design.inputs) :]
        x[[record.reason == _BAD_READING for record in joined]] = np.nan
        read = np.isfinite(x[:, :n]).all(axis=1)
        violated = read & past_state_limits(design, np.where(read[:, None], x[:, :n], design.states.operating))
        next_slot = np.append(True, np.diff([record.slot for record in joined]) == 1)
        decided = next_slot & ~np.array([record.skipped or bool(record.events & _NOT_AS_DECIDED) for record in joined])
        beyond = np.append(False, beyond_bound(design, x, u)) & unbroken(decided, self._remembered)
        new = slice(len(tail), None)
        for record, broke, strayed in zip(records, violated[new].tolist(), beyond[new].tolist(), strict=True):
            self._reasons[record.reason] += 1
            counts["health_faults"] += record.fault > 0
            counts["samples"] += 1
            if broke or strayed or record.fault or record.reason not in ROUTINE:
                self._note(segment, record, broke, strayed)
        counts["violations"] += int(violated[new].sum())
        counts["beyond_bound"] += int(beyond[new].sum())
        counts["interrupted"] += int((~decided[new]).sum())

    def _note(self, segment: Segment, record: Record, broke: bool, strayed: bool) -> None:
        now = self._counts["samples"]
        if not self._latest or now - self._latest[-1].last > _QUIET:
            self._latest.append(_Incident(segment.time_of_day(record), record.slot, now, now, {}))
            self._earliest = self._earliest or [self._latest[0]]
            self._counts["incident_count"] += 1
        troubles = {
            "past a limit": broke,
            "past the bound": strayed,
            f"plant fault ({FAULTS[record.fault]})": record.fault,
            REASONS[record.reason].value.split(":")[0]: record.reason not in ROUTINE,
        }
        self._latest[-1].last = now
        self._latest[-1].troubles.update({what: None for what, seen in troubles.items() if seen})

    def totals(self) -> dict[str, Any]:
        names = "samples", "violations", "beyond_bound", "health_faults", "interrupted", "incident_count"
        shown = [*self._earliest, *self._latest] if self._counts["incident_count"] > _INCIDENTS else self._latest
        return {name: self._counts[name] for name in names} | {
            "reasons": {REASONS[reason].value: count for reason, count in sorted(self._reasons.items())},
            "began": stamp(self._began),
            "ended": stamp(self._ended),
            "input_delay": self._delay,
            "incidents": [
                {
                    "time": stamp(one.time),
                    "k": one.slot,
                    "samples": one.last - one.first + 1,
                    "what": list(one.troubles),
                }
                for one in shown
            ],
        }

"""What is known of a run, in bounded memory. docs/formats.md lists the keys of its JSON."""

import dataclasses
import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from ...core.decision import REASONS
from ...core.design import Channels, Design
from ..incidents import Incident, Severity, Watch, Words, mode_of
from ..recording import FAULTS, Record
from ..tally import Limits, Tally

FORMAT_VERSION = 1
_MOST_INCIDENTS = 40  # a few screens; the log and the recording keep the rest
_SAME_INCIDENT = 60.0  # seconds within which a recurrence is counted, and not listed again
_POINTS, _SHORTEST_POINT = 240, 0.25  # a trend shows at least a minute, at about a point for every two pixels
_QUIET_SAMPLES, _QUIET_SECONDS = 3, 2.0  # with no record for both of these together, the loop is stuck
_HEADLINES = {
    "tracking": "Tracking: the controller's commands are applied",
    "filtering": "Filtering: the guard is changing an unsafe command",
    "coasting": "Coasting on the last command",
    "starting": "Starting: the guard holds the plant until it knows its recent past",
    "holding": "Holding the plant: no command is accepted",
    "parking": "Emergency: the guard is parking the plant",
    "outside": "The plant is outside what the design covers",
    "failsafe": "The fail-safe input is applied",
    "tripped": "Tripped: the fail-safe input stays on until the trip is cleared",
}


def _time_of_day(clock: float) -> str:
    return datetime.fromtimestamp(clock).astimezone().isoformat(timespec="milliseconds")


def _number(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return value if math.isfinite(value) else None


@dataclasses.dataclass
class _Entry:
    incident: Incident
    first: float
    last: float
    count: int = 1


class Board:
    """`interval` is the longest that the loop takes between records, and `doubts` are what the design leaves open."""

    def __init__(
        self, design: Design, started: float, interval: float, doubts: Sequence[str] = (), reset_command: str = ""
    ) -> None:
        self._design, self._started, self._doubts = design, started, list(doubts)
        self._patience = _QUIET_SAMPLES * interval + _QUIET_SECONDS
        self._watch, self._limits, self._lock = Watch(design, reset_command), Limits(design), threading.Lock()
        self._record: Record | None = None
        self._tally, self._heard, self._health_text = Tally(), time.monotonic(), ""
        self._entries: list[_Entry] = []
        self._trend = deque[tuple[float, list[float], list[float]]](maxlen=_POINTS)

    def warn(self, text: str) -> None:
        with self._lock:
            self._list(Incident(text, Severity.WARNING, text), time.time())

    def see(self, record: Record, words: Words, tally: Tally) -> None:
        with self._lock:
            self._record, self._tally, self._heard = record, tally, time.monotonic()
            self._health_text = words.health or self._health_text
            for incident in self._watch.see(record, words):
                self._list(incident, record.clock)
            self._plot(record)

    def _plot(self, record: Record) -> None:
        """Each point keeps the lowest and the highest of its samples, so that no peak is lost."""
        if not self._trend or record.time - self._trend[-1][0] >= _SHORTEST_POINT:
            self._trend.append((record.time, [math.inf] * len(record.values), [-math.inf] * len(record.values)))
        _, lowest, highest = self._trend[-1]
        for i, value in enumerate(record.values):
            if value < lowest[i]:
                lowest[i] = value
            if value > highest[i]:
                highest[i] = value

    def _list(self, incident: Incident, clock: float) -> None:
        """A flood of small incidents cannot push a grave one off the list."""
        entries = self._entries
        entry = next((entry for entry in entries if entry.incident.kind == incident.kind), None)
        if entry and abs(clock - entry.last) < _SAME_INCIDENT:
            entries.remove(entry)
            entry = _Entry(incident, entry.first, clock, entry.count + 1)
        else:
            entry = _Entry(incident, clock, clock)
            if len(entries) >= _MOST_INCIDENTS:
                entries.remove(min(reversed(entries), key=lambda old: old.incident.severity))
        entries.insert(0, entry)

    def status(self) -> dict[str, Any]:
        with self._lock:
            design, record, age = self._design, self._record, time.monotonic() - self._heard
            n, m = len(design.states), len(design.inputs)
            values = record.values if record else (math.nan,) * (n + 2 * m)
            severity, headline, now = self._verdict(age > self._patience)
            return {
                "format": FORMAT_VERSION,
                "name": design.name,
                "policy": design.policy,
                "started": _time_of_day(self._started),
                "time": record and _time_of_day(record.clock),
                "age": age,
                "live": record is not None and age <= self._patience,
                "severity": severity.name.lower(),
                "headline": headline,
                "now": [{"text": one.text, "advice": one.advice} for one in now],
                "sample": record and record.slot,
                "mode": record and mode_of(design, REASONS[record.reason]),
                "reason": record and REASONS[record.reason].value,
                "level": record and record.level,
                "alarm": record and record.flag,
                "step_time": record and record.step_time,
                "health": record and self._health(record),
                "states": [
                    self._channel(design.states, i, i)
                    | {
                        "value": _number(values[i]),
                        "valid": self._limits.is_readable(i, values[i]),
                        "past_limit": self._limits.is_past(i, values[i]),
                    }
                    for i in range(n)
                ],
                "inputs": [
                    self._channel(design.inputs, i, n + m + i)
                    | {
                        "command": _number(values[n + i]),
                        "applied": _number(values[n + m + i]),
                        "command_trend": self._points(n + i),
                    }
                    for i in range(m)
                ],
                "trend_times": [moment - record.time for moment, _, _ in self._trend] if record else [],
                "counts": dataclasses.asdict(self._tally),
                "caveats": self._doubts,
                "incidents": [
                    {
                        "time": _time_of_day(entry.last),
                        "first": _time_of_day(entry.first),
                        "count": entry.count,
                        "severity": entry.incident.severity.name.lower(),
                        "text": entry.incident.text,
                        "advice": entry.incident.advice,
                    }
                    for entry in self._entries
                ],
            }

    def _verdict(self, stale: bool) -> tuple[Severity, str, list[Incident]]:
        """Green only while tracking, with nothing left unchecked and nothing gone wrong since the start."""
        record, tally, now = self._record, self._tally, self._watch.standing
        if stale:
            advice = "Watch the plant: only the rig's own timeout protects it. Read the guard's log, and restart it."
            stuck = Incident("stuck", Severity.DANGER, "What is shown below is old.", advice)
            return Severity.DANGER, "The guard's loop has stopped reporting", [stuck]
        if record is None:
            return Severity.WARNING, "Waiting for the first sample", []
        headline = _HEADLINES[mode_of(self._design, REASONS[record.reason])]
        kinds = {one.kind for one in now}
        if not record.tripped and "limit" in kinds:
            headline = "A limit is broken"
        elif not record.tripped and record.fault and FAULTS[record.fault] != "invalid":
            headline = "The plant does not agree with the design"
        past = [
            f"{what}: {count:,}"
            for what, count in (
                ("samples past a limit", tally.samples_past_limit),
                ("samples past the bound", tally.samples_past_bound),
                ("trips", tally.trips),
            )
            if count
        ]
        if past:
            now = [*now, Incident("past", Severity.WARNING, f"Since the start, {'; '.join(past)}.")]
        least = Severity.WARNING if self._doubts else Severity.OK
        return max([least, *(one.severity for one in now)]), headline, now

    def _health(self, record: Record) -> dict[str, Any]:
        names = self._design.states.names
        return {
            "ok": not record.fault and not record.tripped,
            "fault": FAULTS[record.fault],
            "state": names[record.fault_state] if record.fault_state >= 0 else None,
            "ratio": _number(record.ratio),
            "tripped": record.tripped,
            "text": (self._health_text or FAULTS[record.fault]) if record.fault else "",
        }

    def _points(self, column: int) -> list[tuple[float, float] | None]:
        pairs = ((lowest[column], highest[column]) for _, lowest, highest in self._trend)
        return [pair if math.isfinite(pair[0]) and math.isfinite(pair[1]) else None for pair in pairs]

    def _channel(self, channels: Channels, i: int, column: int) -> dict[str, Any]:
        return {
            "name": channels.names[i],
            "unit": channels.units[i],
            "lower": float(channels.lower[i]),
            "upper": float(channels.upper[i]),
            "trend": self._points(column),
        }

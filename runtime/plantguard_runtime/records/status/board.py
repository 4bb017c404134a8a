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
from ..incidents import Incident, Watch, Words
from ..modes import STANDINGS, Severity, mode_in
from ..recording import FAULTS, WATCHING, Control, Record, Told
from ..tally import Limits, Tally

FORMAT_VERSION = 1
_MOST_INCIDENTS = 40  # a few screens; the log and the recording keep the rest
_SAME_INCIDENT = 60.0  # seconds within which a recurrence is counted, and not listed again
_POINTS, _SHORTEST_POINT = 240, 0.25  # a trend shows at least a minute, at about a point for every two pixels
_QUIET_SAMPLES, _QUIET_SECONDS = 3, 2.0  # with no record for both of these together, the loop is stuck
_MINDFUL = 50  # samples for which the banner stays amber after a misfit or a trip: trouble that recurs keeps it so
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
    "startup": "Starting up: the controller is bringing the plant inside its limits",
    "manual": "Manual: an operator has the plant, and nothing is being guarded",
    "handover": "Back from manual: the input is being eased over to the controller's",
    "shadow": "Shadow: nothing is being guarded, and nothing is written to the plant",
}
_TROUBLES = {  # by the kind of incident, the gravest first: each takes the place of the mode's headline
    "limit": "A limit is broken",
    "standing not_following": "An actuator does not follow its input",
    "standing load": "A load is outside its range, or has no reading",
    "misfit": "The plant does not agree with the design",
    "overdue": "The plant does not agree with the design",
    "standing no_effect": "A reading does not answer its input",
    "standing past_model": "A load is acting that the design does not allow for",
    "standing outside": _HEADLINES["outside"],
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
        self,
        design: Design,
        started: float,
        interval: float,
        doubts: Sequence[str] = (),
        reset_command: str = "",
        shadow: bool = False,
    ) -> None:
        self._design, self._started, self._doubts = design, started, list(doubts)
        self._patience = _QUIET_SAMPLES * interval + _QUIET_SECONDS
        self._watch, self._limits, self._lock = Watch(design, reset_command), Limits(design), threading.Lock()
        self._record: Record | None = None
        self._tally, self._heard, self._health_text = Tally(), time.monotonic(), ""
        self._shadow, self._mindful_until = shadow, 0
        self._entries: list[_Entry] = []
        self._trend = deque[tuple[float, list[float], list[float]]](maxlen=_POINTS)

    def warn(self, text: str) -> None:
        with self._lock:
            self._list(Incident(text, Severity.WARNING, text), time.time())

    def see(self, record: Record, words: Words, tally: Tally) -> None:
        with self._lock:
            self._record, self._tally, self._heard = record, tally, time.monotonic()
            self._health_text = words.health or self._health_text
            if record.tripped or FAULTS[record.fault] == "misfit":
                self._mindful_until = record.index_in_run + _MINDFUL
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
            n, m = len(design.readings), len(design.inputs)
            values = record.values if record else (math.nan,) * (n + 2 * m)
            severity, headline, now = self._verdict(age > self._patience)
            live = record is not None and age <= self._patience
            return {
                "format": FORMAT_VERSION,
                "name": design.name,
                "policy": design.policy,
                "started": _time_of_day(self._started),
                "time": record and _time_of_day(record.clock),
                "age": age,
                "live": live,
                "promised": live and record is not None and record.promised,
                "standing": STANDINGS[record.standing].key if record and live else "unknown",
                "standing_text": STANDINGS[record.standing].text if record and live else "the loop is not reporting",
                "severity": severity.name.lower(),
                "headline": headline,
                "now": [{"text": one.text, "advice": one.advice} for one in now],
                "sample": record and record.slot,
                "mode": record and mode_in(design, record),
                "changed": record and record.changed,
                "reason": record and REASONS[record.reason].value,
                "level": record and record.level,
                "alarm": record and record.flag,
                "step_time": record and record.step_time,
                "health": record and self._health(record),
                "states": [self._state(i, values[i]) for i in range(len(design.states))],
                "loads": [self._load(i, values[i]) for i in range(len(design.states), n)],
                "inputs": [self._input(i, n + i, n + m + i, values) for i in range(m)],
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

    def _reading(self, i: int, value: float) -> dict[str, Any]:
        valid = self._limits.is_readable(i, value)
        return self._channel(self._design.readings, i, i) | {"value": _number(value), "valid": valid}

    def _state(self, i: int, value: float) -> dict[str, Any]:
        past_limit = self._record is not None and self._limits.is_past(i, self._record)
        protect = self._design.protect[i] if self._design.protect else "both"
        return self._reading(i, value) | {"past_limit": past_limit, "protect": protect}

    def _load(self, i: int, value: float) -> dict[str, Any]:
        load = self._reading(i, value)
        return load | {"in_range": load["valid"] and load["lower"] <= value <= load["upper"]}

    def _input(self, i: int, command: int, applied: int, values: Sequence[float]) -> dict[str, Any]:
        """`command` and `applied` are its columns in `values`."""
        record = self._record
        differs = record is not None and record.told == Told.APPLIED and record.control not in WATCHING
        return self._channel(self._design.inputs, i, applied) | {
            "command": _number(values[command]),
            "applied": _number(values[applied]),
            "decided": record and record.decided[i],
            "read_back": record.held[i] if record and differs else None,
            "command_trend": self._points(command),
        }

    def _verdict(self, stale: bool) -> tuple[Severity, str, list[Incident]]:
        """Green only while tracking, with the limits promised, nothing left unchecked and no limit ever broken."""
        record, now = self._record, self._watch.standing
        shadow = "Shadow: nothing is being guarded. " if self._shadow else ""
        if stale:
            advice = "Watch the plant: only the rig's own timeout protects it. Read the guard's log, and restart it."
            stuck = Incident("stuck", Severity.DANGER, "What is shown below is old.", "" if shadow else advice)
            return Severity.DANGER, f"{shadow}The guard's loop has stopped reporting", [stuck]
        if record is None:
            return Severity.WARNING, f"{shadow}Waiting for the first sample", []
        if past := self._past(record):
            now = [*now, past]
        least = Severity.WARNING if self._doubts or record.control != Control.GUARD else Severity.OK
        return max([least, *(one.severity for one in now)]), self._headline(record, now), now

    def _headline(self, record: Record, now: list[Incident]) -> str:
        mode, kinds = mode_in(self._design, record), {one.kind for one in now}
        if mode not in ("tripped", "manual", "shadow"):
            for kind, headline in _TROUBLES.items():
                if kind in kinds:
                    return headline
        return _HEADLINES[mode]

    def _past(self, record: Record) -> Incident | None:
        tally = self._tally
        counts = {
            "samples past a limit": tally.samples_past_limit,
            "samples past the bound": tally.samples_past_bound,
            "trips": tally.trips,
        }
        if not (past := [f"{what}: {count:,}" for what, count in counts.items() if count]):
            return None
        is_grave = tally.samples_past_limit or record.index_in_run < self._mindful_until
        return Incident("past", Severity.WARNING if is_grave else Severity.OK, f"Since the start, {'; '.join(past)}.")

    def _health(self, record: Record) -> dict[str, Any]:
        names = self._design.readings.names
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

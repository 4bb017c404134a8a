"""From records to what an operator is told: what happened, how grave it is, and what to do."""

import re
from enum import IntEnum
from typing import NamedTuple

from ..core.decision import REASONS, Reason
from ..core.design import Design
from ..events import Event, event_names
from .recording import FAULTS, Record
from .tally import Limits

MODES = ("tracking", "filtering", "coasting", "starting", "holding", "parking", "outside", "failsafe", "tripped")
REFUSALS = (Reason.UNSAFE_COMMAND, Reason.INPUT_LIMIT)
WORSE = 2.0  # times its size when last told: a misfit that goes on is then news again
_FIGURES = re.compile(r"(?<!\w)[-+]?\d[\d.,]*(e[-+]?\d+)?")


class Severity(IntEnum):
    OK = 0
    WARNING = 1  # the guard is at work, or something around it is amiss
    DANGER = 2  # the promise does not hold


class Incident(NamedTuple):
    kind: str  # the same for each recurrence
    severity: Severity
    text: str
    advice: str = ""


class Words(NamedTuple):
    """What the guard said of a sample. The loop asks only when there is news."""

    explanation: str = ""
    health: str = ""

    def pack(self) -> bytes:
        return "\0".join(self).encode(errors="replace") if any(self) else b""

    @staticmethod
    def unpack(data: bytes) -> "Words":
        return Words(*data.decode(errors="replace").split("\0", 1)) if data else SILENT


SILENT = Words()

_MODE_OF = {
    Reason.ACCEPTED: "tracking",
    Reason.COASTING: "coasting",
    Reason.STARTING: "starting",
    Reason.OUTSIDE: "outside",
    Reason.BAD_READING: "failsafe",
    Reason.BAD_DESIGN: "failsafe",
    Reason.TRIPPED: "tripped",
}
_FOR_REASON = {
    Reason.ALARM: "The controller's detector does not believe what it hears. If the plant's health is good, "
    "suspect the network or the controller.",
    Reason.NO_COMMAND: "Check that the controller is running, that it can be reached, and that it has the same key.",
    Reason.COASTING: "Nothing, if it is rare. Otherwise check the network, and how long the controller takes.",
    Reason.BAD_COMMAND: "Make the controller send one finite number for each input.",
    Reason.INPUT_LIMIT: "Clamp the controller's output to the input limits. If it is clamped, suspect the network.",
    Reason.UNSAFE_COMMAND: "Check the reference and the controller's tuning. If they are sound, suspect the network.",
    Reason.OUTSIDE: "Watch the plant, and be ready to stop it by hand. The limits are not promised from here.",
    Reason.BAD_READING: "Check the sensors, the rig and its cable. Watch the plant: a fail-safe input keeps no limit.",
    Reason.BAD_DESIGN: "Stop the plant, and run plantguard verify on the design file.",
}
_FOR_FAULT = {
    "misfit": "Check the sensor, the actuators and the load. If the plant has changed, log it and design again.",
    "overdue": "Check for a frozen sensor or a dead actuator.",
    "invalid": "Check that sensor and its wiring.",
}
_CHECK_RIG = "Check the rig's cable and power."
_CHECK_LOAD = "If it recurs, give the guard a CPU of its own with --cpu and --priority, or use a longer period."
_FOR_EVENT = {
    Event.NO_READING: _CHECK_RIG,
    Event.DAMAGED_FRAME: "If it recurs, check the cable, its screening and the baud rate.",
    Event.RIG_REBOOTED: "Check the rig's power supply.",
    Event.PORT_LOST: _CHECK_RIG,
    Event.RIG_WENT_FAILSAFE: "The rig had no command in time. Expected after a restart; otherwise check the link.",
    Event.OVERRUN: _CHECK_LOAD,
    Event.BAD_DATAGRAM: "A late or foreign datagram was dropped. If it recurs, check the network.",
    Event.RECORDS_DROPPED: "Check the disk that holds the recording.",
    Event.INPUT_LOST: "An input did not reach the rig. Check the link to it.",
    Event.LATE_INPUT: _CHECK_LOAD,
    Event.WRONG_KEY: "The two ends have different keys, or only one has a key. Give both the same --key-file.",
}
_PAST_LIMIT = "Make the plant safe by hand. Then find the cause in the recording, with plantguard report."


def mode_of(design: Design, reason: Reason) -> str:
    if reason in _MODE_OF:
        return _MODE_OF[reason]
    return "parking" if design.policy == "park" else "filtering" if reason in REFUSALS else "holding"


def label_of(design: Design, reason: Reason) -> str:
    """The mode as the log spells it. What the guard does in passing is no emergency."""
    mode = mode_of(design, reason)
    return mode.upper() if mode in ("tracking", "filtering", "coasting", "starting", "tripped") else "EMERGENCY"


class Watch:
    """Tells of each change, once. `standing` is what holds at the latest record, the gravest first."""

    def __init__(self, design: Design, reset_command: str = "") -> None:
        self._design, self._limits = design, Limits(design)
        self._for_trip = f"Put the cause right. Then, on the board, run: {reset_command or 'plantguard reset FILE.npz'}"
        self._before: Record | None = None
        self._decision: Incident | None = None
        self._health: Incident | None = None
        self._limit: Incident | None = None
        self._told_ratio = 0.0

    @property
    def standing(self) -> list[Incident]:
        return sorted(filter(None, (self._health, self._limit, self._decision)), key=lambda one: -one.severity)

    def see(self, record: Record, words: Words = SILENT) -> list[Incident]:
        before, self._before = self._before, record
        news = [Incident("trip cleared", Severity.OK, "the trip was cleared")] if record.cleared else []
        if fresh := record.events & ~before.events if before else record.events:
            for event in Event(fresh):
                name, advice = event_names(event)[0], _FOR_EVENT.get(event, "")
                news.append(Incident(name, Severity.WARNING if advice else Severity.OK, name, advice))
        changes = (
            self._see_health(record, before, words),
            self._see_limits(record),
            self._see_reason(record, before, words),
        )
        return news + [change for change in changes if change]

    def _see_health(self, record: Record, before: Record | None, words: Words) -> Incident | None:
        same = before and not record.cleared and (record.fault, record.tripped) == (before.fault, before.tripped)
        if same and not words.health:
            return None
        fault = FAULTS[record.fault]
        text, advice = words.health.removesuffix("; tripped") or fault, _FOR_FAULT.get(fault, "")
        if record.tripped:
            self._health = Incident("trip", Severity.DANGER, f"TRIPPED: {text}", f"{advice} {self._for_trip}".strip())
        else:
            self._health = Incident(fault, Severity.DANGER, f"FAULT: {text}", advice) if record.fault else None
        if same and not record.ratio > WORSE * self._told_ratio:
            return None
        self._told_ratio = record.ratio
        return self._health

    def _see_limits(self, record: Record) -> Incident | None:
        was_past, broken = self._limit is not None, self._limits.broken(record.values)
        self._limit = Incident("limit", Severity.DANGER, f"LIMIT BROKEN: {broken}", _PAST_LIMIT) if broken else None
        return None if was_past else self._limit

    def _see_reason(self, record: Record, before: Record | None, words: Words) -> Incident | None:
        reason, same = REASONS[record.reason], before is not None and record.reason == before.reason
        if (same and not words.explanation) or (reason == Reason.RECOVERING and self._decision):
            return None
        if reason in (Reason.ACCEPTED, Reason.TRIPPED):  # a trip is told with its cause, as a matter of health
            self._decision = None
            return Incident("tracking", Severity.OK, "tracking") if reason == Reason.ACCEPTED and not same else None
        void = reason in (Reason.OUTSIDE, Reason.BAD_READING, Reason.BAD_DESIGN)
        text = f"{label_of(self._design, reason)}: {words.explanation[:1].lower() + words.explanation[1:] or reason}"
        old, self._decision = (
            self._decision,
            Incident(
                kind=reason.value,
                severity=Severity.DANGER if void else Severity.WARNING,
                text=text,
                advice=_FOR_REASON.get(reason, ""),
            ),
        )
        # A refusal that goes on is news only when it names another channel or limit.
        return None if same and old and _FIGURES.sub("", old.text) == _FIGURES.sub("", text) else self._decision

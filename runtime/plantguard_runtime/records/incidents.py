"""From records to what an operator is told: what happened, how grave it is, and what to do."""

import re
from typing import NamedTuple

from ..core.decision import REASONS, Reason
from ..core.design import Design
from ..core.explain import amount, reason_in_words
from ..events import Event, event_names
from .modes import NOT_FOLLOWING, STANDINGS, STARTING_UP, Severity, mode_in
from .recording import FAULTS, Control, Record
from .tally import SAME_INPUT, Limits

WORSE = 2.0  # times its size when last told: a misfit that goes on is then news again
_FIGURES = re.compile(r"(?<!\w)[-+]?\d[\d.,]*(e[-+]?\d+)?")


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

_FOR_REASON = {
    Reason.ALARM: "The controller's detector does not believe what it hears. If the plant's health is good, "
    "suspect the network or the controller.",
    Reason.NO_COMMAND: "Check that the controller is running, that it can be reached, and that it has the same key.",
    Reason.COASTING: "Nothing, if it is rare. Otherwise check the network, and how long the controller takes.",
    Reason.BAD_COMMAND: "Make the controller send one finite number for each input.",
    Reason.INPUT_LIMIT: "Keep the controller's output within the input limits, and any values, dwell or slew. "
    "If it is, suspect the network.",
    Reason.UNSAFE_COMMAND: "Check the reference and the controller's tuning. If they are sound, suspect the network.",
    Reason.OUTSIDE: "Watch the plant, and be ready to stop it by hand. The limits are not promised from here.",
    Reason.BAD_READING: "Check the sensors, the rig and its cable. Watch the plant: a fail-safe input keeps no limit.",
    Reason.BAD_DESIGN: "Stop the plant, and run plantguard verify on the design file.",
}
_FOR_FAULT = {
    "misfit": "Check the sensor, the actuators and the load. If the plant has changed, log it and design again.",
    "overdue": "Check for a frozen sensor or a dead actuator.",
    "invalid": "Check that sensor and its wiring.",
    "load": "Check that load's sensor. If it reads true, widen the load's range in the plant file and design again.",
    "drift": "The plant has moved from what its logs showed. Run plantguard audit on the recording.",
}
_FOR_STANDING = {
    "outside": _FOR_REASON[Reason.OUTSIDE],
    "past_model": "Find the load, such as an open door or a leak. If it is normal, raise reserve and design again.",
    "no_effect": "Check that the probe is in its place, and that the actuator works. The guard has stopped pushing.",
    "bridged": "Nothing, if it is rare. Otherwise check the sensor and its wiring.",
    "manual": "Watch the plant yourself. Give it back at the rig, or with plantguard manual --off on the board.",
    "not_following": "Check that actuator, its supply and its feedback. If it is only slow, give it a slew.",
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
_TOLD_BY_NAME = ~int(Event.NOT_FOLLOWING)  # that one is told with its figures
_TOLD_ELSEWHERE = ("misfit", "no_reading", "tripped")  # standings that a fault or a decision tells better
_GRAVE = (Reason.OUTSIDE, Reason.BAD_READING, Reason.BAD_DESIGN)
_QUIET = {Control.HANDOVER: "taking the plant back, gently", Control.SHADOW: "the guard would change nothing"}
_WOULD = ". It would apply "
_PAST_LIMIT = "Make the plant safe by hand. Then find the cause in the recording, with plantguard report."


def label_of(design: Design, record: Record) -> str:
    """The mode as the log spells it. What the guard does in passing is no emergency."""
    mode = mode_in(design, record)
    return "EMERGENCY" if mode in ("holding", "parking", "outside", "failsafe") else mode.upper()


def _course(record: Record) -> tuple[int, bool, int]:
    return record.reason, record.passed, record.control


class Watch:
    """Tells of each change, once. `standing` is what holds at the latest record, the gravest first."""

    def __init__(self, design: Design, reset_command: str = "") -> None:
        self._design, self._limits = design, Limits(design)
        self._for_trip = f"Put the cause right. Then, on the board, run: {reset_command or 'plantguard reset FILE.npz'}"
        self._before: Record | None = None
        self._decision: Incident | None = None
        self._health: Incident | None = None
        self._limit: Incident | None = None
        self._promise: Incident | None = None
        self._told_ratio = 0.0

    @property
    def standing(self) -> list[Incident]:
        present = [one for one in (self._health, self._limit, self._promise, self._decision) if one]
        return sorted(present, key=lambda one: -one.severity)

    def see(self, record: Record, words: Words = SILENT) -> list[Incident]:
        before, self._before = self._before, record
        news = [Incident("trip cleared", Severity.OK, "the trip was cleared")] if record.cleared else []
        if fresh := (record.events & ~before.events if before else record.events) & _TOLD_BY_NAME:
            for event in Event(fresh):
                name, advice = event_names(event)[0], _FOR_EVENT.get(event, "")
                news.append(Incident(name, Severity.WARNING if advice else Severity.OK, name, advice))
        changes = (
            self._see_health(record, before, words),
            self._see_limits(record),
            self._see_promise(record, before),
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
        elif record.fault:
            severity = Severity.WARNING if fault == "drift" else Severity.DANGER
            self._health = Incident(fault, severity, f"FAULT: {text}", advice)
        else:
            self._health = None
        if same and not record.ratio > WORSE * self._told_ratio:
            return None
        self._told_ratio = record.ratio
        return self._health

    def _see_limits(self, record: Record) -> Incident | None:
        was_past, broken = self._limit is not None, self._limits.broken_in(record)
        self._limit = Incident("limit", Severity.DANGER, f"LIMIT BROKEN: {broken}", _PAST_LIMIT) if broken else None
        return None if was_past else self._limit

    def _see_promise(self, record: Record, before: Record | None) -> Incident | None:
        if before and record.standing == before.standing:
            return None
        key, severity, text = STANDINGS[record.standing]
        if record.standing == NOT_FOLLOWING and before:
            text = self._strays(before.decided, record.held) or text
        was_lost = self._promise is not None
        if severity == Severity.OK or key in _TOLD_ELSEWHERE:
            self._promise = None
            return Incident(key, severity, "the limits are promised") if was_lost and record.promised else None
        self._promise = Incident(f"standing {key}", severity, f"NOT PROMISED: {text}", _FOR_STANDING.get(key, ""))
        return self._promise

    def _strays(self, sent: tuple[float, ...], held: tuple[float, ...]) -> str:
        inputs = self._design.inputs
        return ", and ".join(
            f"{name} does not follow: it was sent {amount(inputs, i, sent[i])}, and is at {amount(inputs, i, held[i])}"
            for i, name in enumerate(inputs.names)
            if abs(sent[i] - held[i]) > SAME_INPUT * 2 * inputs.scale[i]
        )

    def _see_reason(self, record: Record, before: Record | None, words: Words) -> Incident | None:
        reason = REASONS[record.reason]
        same = before is not None and _course(record) == _course(before)
        if record.control == Control.MANUAL:  # what the guard would do is of no interest to one who has taken over
            self._decision = None
            return None
        if (same and not words.explanation) or (reason == Reason.RECOVERING and self._decision):
            return None
        if not record.changed or reason == Reason.TRIPPED:  # a trip is told with its cause, as a matter of health
            self._decision = None
            text = _QUIET.get(Control(record.control), "tracking")
            same |= record.control == Control.SHADOW and before is not None and not before.changed
            return Incident("tracking", Severity.OK, text) if reason == Reason.ACCEPTED and not same else None
        old, self._decision = self._decision, self._of_decision(record, reason, words.explanation)
        # A refusal that goes on is news only when it names another channel or limit.
        is_old = same and old and _FIGURES.sub("", old.text) == _FIGURES.sub("", self._decision.text)
        return None if is_old else self._decision

    def _of_decision(self, record: Record, reason: Reason, explanation: str) -> Incident:
        if not explanation.startswith(tuple(f"{name} " for name in self._design.inputs.names)):
            explanation = explanation[:1].lower() + explanation[1:]
        text = explanation or reason_in_words(reason)
        if record.control == Control.SHADOW:
            return Incident(
                reason.value, Severity.WARNING, f"SHADOW, NOT APPLIED: {text.replace('. Applied ', _WOULD)}"
            )
        text = f"{label_of(self._design, record)}: {text}"
        if reason == Reason.OUTSIDE and record.standing == STARTING_UP:
            return Incident("starting up", Severity.WARNING, text)
        severity = Severity.DANGER if reason in _GRAVE else Severity.WARNING
        return Incident(reason.value, severity, text, _FOR_REASON.get(reason, ""))

"""What a record says of the guard: its mode, and whether the limits are promised or why not."""

from enum import IntEnum
from typing import NamedTuple

from ..core.decision import REASONS, Reason, Standing
from ..core.design import Design
from ..links.controllers import ControllerLink
from .recording import Control, Record

# A mode's place is its number in the served registers: only append.
MODES = (
    *("tracking", "filtering", "coasting", "starting", "holding", "parking", "outside", "failsafe", "tripped"),
    *("startup", "manual", "handover", "shadow"),
)
REFUSALS = (Reason.UNSAFE_COMMAND, Reason.INPUT_LIMIT)
_MODE_OF = {
    Reason.ACCEPTED: "tracking",
    Reason.COASTING: "coasting",
    Reason.STARTING: "starting",
    Reason.OUTSIDE: "outside",
    Reason.BAD_READING: "failsafe",
    Reason.BAD_DESIGN: "failsafe",
    Reason.TRIPPED: "tripped",
}
_MODE_UNDER: dict[int, str] = {Control.MANUAL: "manual", Control.SHADOW: "shadow"}


class Severity(IntEnum):
    OK = 0
    WARNING = 1  # the guard is at work, or something around it is amiss
    DANGER = 2  # the promise has been lost


class WhyNot(NamedTuple):
    key: str
    severity: Severity
    text: str


_CODES = {standing: code for code, standing in enumerate(Standing)}
STARTING_UP = _CODES[Standing.STARTING_UP]
MANUAL, SHADOW, NOT_FOLLOWING = 100, 101, 102  # the loop's own reasons, clear of any that the guard may gain
_PASSING = (Standing.STARTING, Standing.STARTING_UP, Standing.BRIDGED)  # these end by themselves


def _why_not(standing: Standing) -> WhyNot:
    if standing == Standing.PROMISED:
        return WhyNot("promised", Severity.OK, "")
    return WhyNot(standing.name.lower(), Severity.WARNING if standing in _PASSING else Severity.DANGER, standing.value)


STANDINGS = {
    -1: WhyNot("", Severity.OK, ""),  # a recording from before it was kept
    **{code: _why_not(standing) for standing, code in _CODES.items()},
    MANUAL: WhyNot("manual", Severity.WARNING, "an operator has the plant"),
    SHADOW: WhyNot("shadow", Severity.WARNING, "the guard only watches"),
    NOT_FOLLOWING: WhyNot("not_following", Severity.DANGER, "an actuator does not follow its input"),
}


def standing_of(standing: Standing, control: Control, is_astray: bool) -> int:
    """The guard's own promise is worth nothing to a plant that does not get its inputs."""
    if control == Control.MANUAL:
        return MANUAL
    if control == Control.SHADOW:
        return SHADOW
    return NOT_FOLLOWING if is_astray else _CODES[standing]


def mode_of(design: Design, reason: Reason) -> str:
    if reason in _MODE_OF:
        return _MODE_OF[reason]
    if design.policy == "park":
        return "parking"
    return "filtering" if reason in REFUSALS else "holding"


def mode_in(design: Design, record: Record) -> str:
    mode = _MODE_UNDER.get(record.control) or mode_of(design, REASONS[record.reason])
    if record.standing == STARTING_UP and mode in ("tracking", "outside"):
        return "startup"
    return "handover" if record.control == Control.HANDOVER and mode == "tracking" else mode


def show(link: ControllerLink, design: Design, record: Record) -> None:
    """Tell a controller how the guard stands, and whether the plant has another input than its own."""
    overridden = record.changed or record.control != Control.GUARD
    link.show(record.standing, MODES.index(mode_in(design, record)), overridden, record.values[-len(design.inputs) :])

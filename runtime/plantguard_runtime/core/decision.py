"""What the guard answers each sample."""

from enum import StrEnum
from typing import NamedTuple

from .design import Array


class Reason(StrEnum):
    """Why an input was applied. The order is that of the C enum and of recordings: only append."""

    ACCEPTED = "command accepted"
    RECOVERING = "recovering to the terminal set"
    ALARM = "detector alarm"
    NO_COMMAND = "no command"
    BAD_COMMAND = "command misshapen or not finite"
    INPUT_LIMIT = "command outside the input limits"
    UNSAFE_COMMAND = "command could leave the domain"
    OUTSIDE = "state outside every level: the promise is void"
    BAD_READING = "no usable reading: fail-safe applied, the promise is void"
    BAD_DESIGN = "the witness failed its check: fail-safe applied, the promise is void"
    TRIPPED = "tripped by a plant fault: fail-safe applied until reset, the promise is void"
    COASTING = "no command: coasting on the last one"
    STARTING = "holding until the history is known"


REASONS = tuple(Reason)
NO_LEVEL = -1


class Decision(NamedTuple):
    u: Array  # the input to apply, in the user's units; the caller may keep it
    emergency: bool  # True when u is not the remote command
    reason: Reason
    level: int  # the lowest level that holds the state, or -1 when none does; the filter has only level 0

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


class Standing(StrEnum):
    """Whether the limits are promised, or else why not. The order is that of C and of recordings: only append."""

    PROMISED = "the limits are promised"
    STARTING = "the recent past is not known yet"
    STARTING_UP = "the plant is starting up, from beyond a limit"
    OUTSIDE = "the plant is where the design cannot promise its limits"
    MISFIT = "the last reading did not fit the model"
    PAST_MODEL = "a load that the design does not allow for is acting on the plant"
    NO_EFFECT = "the reading does not answer the input"
    NO_READING = "there is no usable reading"
    BRIDGED = "the model is standing in for a reading"
    LOAD = "a measured load is outside its range, or has no reading"
    OVERRIDDEN = "the plant did not get the input that the guard chose"
    TRIPPED = "the guard has tripped"


STANDINGS = tuple(Standing)


class Decision(NamedTuple):
    u: Array  # the input to apply, in the user's units; the caller may keep it
    emergency: bool  # True when u is not the remote command
    reason: Reason
    level: int  # the lowest level that holds the state, or -1 when none does; the filter has only level 0

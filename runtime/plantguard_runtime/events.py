"""Things that can go wrong around the guard in one sample. The values are stored in recordings: only append."""

from enum import IntFlag


class Event(IntFlag):
    NO_READING = 1
    DAMAGED_FRAME = 2
    RIG_REBOOTED = 4
    PORT_LOST = 8
    RECONNECTED = 16
    RIG_WENT_FAILSAFE = 32
    OVERRUN = 64
    BAD_DATAGRAM = 128
    RECORDS_DROPPED = 256
    INPUT_LOST = 512  # the last input was not applied as decided: its write failed, or came too late for the rig
    LATE_INPUT = 1024  # the last input went out well after its window
    WRONG_KEY = 2048
    NOT_FOLLOWING = 4096  # for some samples, an input that was read back has not been the one sent


def event_names(events: int) -> list[str]:
    return [str(event.name).lower().replace("_", " ") for event in Event if events & event]

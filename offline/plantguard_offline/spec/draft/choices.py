"""What a user tells `init`, and what `init` tells the user."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...readers.options import Column, DataOptions


@dataclass(frozen=True)
class Choices:
    """What the user already knows. The rest is guessed, and marked as a guess."""

    states: Sequence[str] = ()
    inputs: Sequence[str] = ()
    sample_time: float | None = None
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    operating: dict[str, float] = field(default_factory=dict)
    failsafe: dict[str, float] = field(default_factory=dict)
    data: DataOptions = field(default_factory=DataOptions)
    time_column: Column | None = None
    input_delay: float | None = None
    valid: dict[str, tuple[float, float]] = field(default_factory=dict)


class Channel(NamedTuple):
    """A column that is used."""

    name: str
    unit: str
    column: Column
    role: str  # "state" or "input"
    guess: str  # what speaks for the role; empty if the user gave it
    lowest: float
    highest: float
    mean: float


class Timing(NamedTuple):
    sample_time: float | None  # None if the user has yet to give it
    basis: str  # where it comes from, or why it is not known
    time_column: Column | None


class Draft(NamedTuple):
    text: str
    timing: Timing
    input_delay: float | None
    channels: list[Channel]
    left_out: dict[str, str]  # why, by the column's name
    rows: dict[str, int]  # by the log's name
    notes: list[str]

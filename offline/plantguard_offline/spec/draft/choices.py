"""What a user tells `init`, and what `init` tells the user."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

from ...readers.options import Column, DataOptions
from .actuators import Shown


@dataclass(frozen=True)
class Choices:
    """What the user already knows. The rest is guessed, and marked as a guess."""

    states: Sequence[str] = ()
    inputs: Sequence[str] = ()
    sample_time: float | None = None
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)  # a state may have one end infinite
    operating: dict[str, float] = field(default_factory=dict)
    failsafe: dict[str, float] = field(default_factory=dict)
    data: DataOptions = field(default_factory=DataOptions)
    time_column: Column | None = None
    input_delay: float | None = None
    valid: dict[str, tuple[float, float]] = field(default_factory=dict)
    loads: Sequence[str] = ()
    on_fault: str | None = None  # by default, "failsafe" if a failsafe is given
    input_row_given: bool = False

    @property
    def roles(self) -> dict[str, str]:
        """Of the columns that the user named."""
        named = {"state": self.states, "load": self.loads, "input": self.inputs}
        return {name: role for role, names in named.items() for name in names}


class Channel(NamedTuple):
    """A column that is used."""

    name: str
    unit: str
    column: Column
    role: str  # "state", "load" or "input"
    guess: str  # what speaks for the role; empty if the user gave it
    lowest: float
    highest: float
    mean: float


class Timing(NamedTuple):
    sample_time: float | None  # None if the user has yet to give it
    basis: str  # where it comes from, or why it is not known
    time_column: Column | None
    lengthened: bool = False  # the logs' own interval would not design


class Draft(NamedTuple):
    text: str
    timing: Timing
    input_delay: float | None
    channels: list[Channel]
    left_out: dict[str, str]  # why, by the column's name
    rows: dict[str, int]  # by the log's name
    notes: list[str]
    proposed: Mapping[str, Sequence[Shown]] = MappingProxyType({})  # by the input's name

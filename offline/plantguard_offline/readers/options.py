"""What a user may say about how to read a log."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

Column = str | int  # header text, or a number from 1
Progress = Callable[[str], None]
HOLDS = ("none", "inputs", "all")
INPUT_ROWS = ("same", "after")


def silent(_: str) -> None:
    """The progress of a caller that wants none."""


@dataclass(frozen=True)
class DataOptions:
    """The `[data]` section: how to read logs where they leave room for doubt."""

    encoding: str | None = None
    decimal: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    sheet: str | None = None
    variable: str | None = None
    drop_outliers: int = 0
    input_tolerance: float = 0.0
    row_interval: float | None = None  # seconds between rows, whatever the log's own clock says
    hold: str | None = None  # one of HOLDS: which channels keep their value until the log gives another
    input_row: str = "same"  # "after" where the input that follows a reading is logged in the next row
    words: Mapping[str, float] | None = None  # the number for which each word in a cell stands

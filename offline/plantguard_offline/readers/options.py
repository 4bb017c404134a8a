"""What a user may say about how to read a log."""

from dataclasses import dataclass

Column = str | int  # header text, or a number from 1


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

"""Which columns of a log are read, and the table of numbers that they become."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from .headers import locate, names_counter, names_period, names_time, split_unit
from .options import Column
from .stamps import DateStyle

MOST_COLUMNS = 2000  # when all are asked for, since each is then compared with every other
MOST_CELLS = 60_000_000  # of one table: about half a gigabyte
_MOST_CLOCKS = 6  # columns that are read only because one may be the clock


@dataclass
class Table:
    """The chosen columns of one log. A row of NaN stands for a line that held no sample."""

    source: str
    header: list[str] | None
    chosen: list[int]
    values: Array
    lines: NDArray[np.int64]
    stamped: list[int] = field(default_factory=list)  # columns of `values` that held date or time stamps
    notes: list[str] = field(default_factory=list)
    input_delay: float | None = None  # seconds from a row's reading to its input, if the file records them
    period: float | None = None  # seconds between rows, if the file states them
    arrivals: Array | None = None  # when a serial monitor received each row, in seconds
    unsure: list[int] = field(default_factory=list)  # stamped columns such as 01:10, read as hours and minutes
    suffixed: list[int] = field(default_factory=list)  # columns whose unit stood in each cell, after the number
    unread: dict[int, str] = field(default_factory=dict)  # why a column of `values` is empty
    lost: NDArray[np.bool_] | None = None  # the empty cells in which a value was lost, and not just left unchanged
    tagged: bool = False  # each channel came with times of its own, so most cells are empty
    style: DateStyle = DateStyle()  # noqa: RUF009
    matrices: list[range] = field(default_factory=list)  # the file's columns that each matrix gave

    @property
    def used(self) -> NDArray[np.bool_]:
        """The rows that hold a sample."""
        return np.asarray(np.isfinite(self.values).any(axis=1))

    def label(self, position: int) -> str:
        at = self.chosen[position]
        return self.header[at] if self.header and at < len(self.header) else ""

    def unit(self, position: int) -> str:
        return split_unit(self.label(position))[1]

    def narrowed(self, columns: Sequence[Column], clocks: bool) -> "Table":
        """Of a table with all of a log's columns, a copy with these, and with `clocks` any that could be the clock."""
        chosen = choose(self.header, len(self.chosen), columns, self.source)
        chosen += possible_clocks(self.header, self.stamped, chosen) if clocks else []

        def moved(positions: list[int]) -> list[int]:
            return [k for k, i in enumerate(chosen) if i in positions]

        return replace(
            self,
            chosen=chosen,
            values=self.values[:, chosen],
            lost=None if self.lost is None else self.lost[:, chosen],
            stamped=moved(self.stamped),
            unsure=moved(self.unsure),
            suffixed=moved(self.suffixed),
            unread={},
            notes=[],
        )


def choose(
    header: list[str] | None, width: int, columns: Sequence[Column] | None, source: str, rows: int = 0
) -> list[int]:
    if columns is None:
        if width > MOST_COLUMNS or width * rows > MOST_CELLS:
            raise InputError(
                f"{source} has {width:,} columns{f' in {rows:,} rows' if rows else ''}, and plantguard looks through "
                f"at most {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells. Export fewer. Or write the plant file by "
                "hand: only the columns that it names are then read."
            )
        return list(range(width))
    chosen = [locate(header, width, column, source) for column in columns]
    if len(set(chosen)) < len(chosen):
        twice = next(i for i in chosen if chosen.count(i) > 1)
        raise InputError(f"{source}: column {twice + 1} is used for two things. Give each its own `column`.")
    return chosen


def possible_clocks(header: list[str] | None, likely: Sequence[int], chosen: list[int]) -> list[int]:
    """The other columns that could tell the order of the rows, or the time between them."""
    named = [
        i for test in (names_time, names_period, names_counter) for i, name in enumerate(header or ()) if test(name)
    ]
    return [i for i in dict.fromkeys([*likely, *named, 0]) if i not in chosen][:_MOST_CLOCKS]

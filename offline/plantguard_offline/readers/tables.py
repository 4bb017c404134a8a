"""From rows of cells to columns of numbers: find the header, skip what is not data, misread nothing."""

import itertools
import math
import re
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from .cells import AmbiguousNumberError, decimal_mark, is_number, parse_number
from .decoding import quoted
from .headers import locate, matches, split_unit
from .options import Column, DataOptions
from .sheets import HEAD, Row, Sheet, is_value
from .stamps import is_stamp, parse_stamps

_DELAY = re.compile(r"#\s*input_delay\s*=\s*(\d+\.?\d*(?:e-?\d+)?) s")
_FORGIVEN = 0.002  # this share of damaged rows is skipped and reported; more is an error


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

    def unit(self, position: int) -> str:
        return split_unit(self.header[self.chosen[position]])[1] if self.header else ""


def choose(header: list[str] | None, width: int, columns: Sequence[Column] | None, source: str) -> list[int]:
    if columns is None:
        return list(range(min(width, 200)))
    chosen = [locate(header, width, column, source) for column in columns]
    if len(set(chosen)) < len(chosen):
        twice = next(i for i in chosen if chosen.count(i) > 1)
        raise InputError(f"{source}: column {twice + 1} is used for two things. Give each its own `column`.")
    return chosen


def _filled(row: Row) -> int:
    """The width, without empty cells at the end."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i].strip()), 0)


def _is_data(row: Row) -> bool:
    cells = [cell for cell in row[:200] if cell.strip()]
    values = sum(map(is_value, cells))
    return values > 1 and 2 * values >= len(cells)


def _labels(row: Row) -> list[str]:
    labels = [cell.strip() for cell in row[: _filled(row)]]
    if labels and labels[0] in ("#", "%", "//"):
        return labels[1:]
    return [labels[0].lstrip("#%/ "), *labels[1:]] if labels else []


def _find_header(head: list[Row], width: int, columns: Sequence[Column] | None) -> tuple[list[str] | None, int]:
    """The header, with units from a row below it if there is one, and the index of the first row after it."""
    names = [column for column in columns or () if isinstance(column, str)]
    texts = [i for i, row in enumerate(head) if _filled(row) > 1 and not _is_data(row)]
    scores = {i: sum(bool(matches(_labels(head[i][:2000]), name)) for name in names) for i in texts}
    if any(scores.values()):
        at = max(texts, key=scores.__getitem__)
    else:
        first = next((i for i, row in enumerate(head) if _is_data(row) and len(row) >= width), 0)
        above = [i for i in texts if i < first and len(_labels(head[i])) >= width - 1]
        if not above:
            labels = [cell.strip() for cell in head[first] if cell.strip()]
            numbered = labels in ([str(i + start) for i in range(len(labels))] for start in (0, 1))
            return None, first + (numbered and len(labels) > 2)  # 0,1,2 is how pandas heads unnamed columns
        at = above[-2] if len(above) > 1 and _are_units(head[above[-1]]) and above[-2] == above[-1] - 1 else above[-1]
    header = _labels(head[at])
    if at + 1 in texts and _are_units(head[at + 1]):
        units = itertools.chain((unit.strip("()[] ") for unit in head[at + 1]), itertools.repeat(""))
        return [f"{label} ({unit})" if unit else label for label, unit in zip(header, units, strict=False)], at + 2
    return header, at + 1


def _are_units(row: Row) -> bool:
    return all(len(cell.strip()) <= 8 and not is_value(cell) for cell in row) and not _is_data(row)


class _Reader:
    def __init__(self, sheet: Sheet, source: str, columns: Sequence[Column] | None, options: DataOptions) -> None:
        self._source, self._options, self._strict = source, options, columns is not None
        head = list(itertools.islice(sheet.rows, HEAD))
        data = [row for row in sheet.sample if _is_data(row)]
        if not data:
            raise InputError(
                f"{source} holds no rows of numbers. Give a log with one row for each sample, "
                "and a column for each state and input."
            )
        self._width = Counter(map(len, data)).most_common(1)[0][0]
        filled = Counter(map(_filled, data)).most_common(1)[0][0]
        self.header, start = _find_header([row for _, row in head], filled, columns)
        self._rows = itertools.chain(head[start:], sheet.rows)
        if self.header is not None and (filled > len(self.header) or (sheet.spaced and filled != len(self.header))):
            raise InputError(
                f"{source}, line {head[start - 1][0]}: the header has {len(self.header)} names, "
                f"but the rows have {filled} "
                "cells. Give each column one name, and do not use commas both between cells and inside numbers."
            )
        self._widest = self._width if self.header is None else len(self.header)
        self.chosen = choose(self.header, self._widest, columns, source)
        picked = [[row[i] for row in data if i < len(row)] for i in self.chosen]
        self._mark = options.decimal or decimal_mark(itertools.chain(*picked))
        self.stamped = [k for k, cells in enumerate(picked) if 2 * sum(map(is_stamp, cells)) > len(cells)]
        if options.time_format and self._strict and 0 not in self.stamped and not self._plain(picked[0]):
            self.stamped.insert(0, 0)
        self._damage: list[tuple[int, str]] = []
        self._skipped: list[int] = []

    @staticmethod
    def _plain(cells: list[str]) -> bool:
        """Whether a time column holds ordinary seconds, as in the logs of `plantguard collect`."""
        return all(is_number(cell) and len(cell.split(".")[0]) < 8 and "." in cell for cell in cells)

    def read(self) -> Table:
        values, lines = array("d"), array("q")
        stamps: dict[int, list[str]] = {k: [] for k in self.stamped}
        pick, quick = itemgetter(*self.chosen, 0), self._mark == "." and self._width <= self._widest + 1
        for line, row in self._rows:
            try:
                if not quick or len(row) != self._width or (len(row) > self._widest and row[-1].strip()):
                    raise ValueError
                cells = list(pick(row)[:-1])
                for k in stamps:
                    cells[k] = "0"
                if "_" in "".join(cells):  # Python's float would read 1_0 as ten
                    raise ValueError
                values.extend(list(map(float, cells)))
            except (ValueError, IndexError):
                values.extend(self._slowly(line, row))
            lines.append(line)
            for k, column in stamps.items():
                column.append(row[self.chosen[k]] if self.chosen[k] < len(row) else "")
        table = np.array(values).reshape(len(lines), len(self.chosen))
        for k, column in stamps.items():
            seconds = parse_stamps(column, lines, self._source, self._options.time_format) + table[:, k]
            for i in np.flatnonzero(np.isnan(seconds) & ~np.isnan(table[:, k])):
                if column[i].strip():
                    self._damage.append(
                        (lines[i], f"{quoted(column[i])} is not a date or time (see time_format under [data])")
                    )
            table[:, k] = seconds
        table[~np.isfinite(table)] = np.nan
        return Table(
            self._source, self.header, self.chosen, table, np.array(lines), self.stamped, self._notes(len(lines))
        )

    def _slowly(self, line: int, row: Row) -> list[float]:
        nothing = [math.nan] * len(self.chosen)
        if not _filled(row):
            return nothing
        if (
            not any(map(is_value, row[:200]))
            or (row[0].lstrip().startswith("#") and not _is_data(row[1:]))
            or len(row) == 1
        ):
            self._check_repeated_header(line, row)
            self._skipped.append(line)
            return nothing
        if _filled(row) > self._widest or len(row) < min(self._width, self._widest) or row[0].lstrip().startswith("# "):
            self._skipped.append(line)  # cut short, or run together: its cells cannot be told apart
            return nothing
        numbers, words = [], []
        for k, i in enumerate(self.chosen):
            cell = row[i] if i < len(row) else ""
            try:
                numbers.append(0.0 if k in self.stamped else parse_number(cell, self._mark))
            except AmbiguousNumberError:
                raise InputError(
                    f"{self._source}, line {line}: {quoted(cell)} could be a fraction or a thousand. "
                    'Set decimal = "," or decimal = "." under [data].'
                ) from None
            except ValueError:
                numbers.append(math.nan)
                words.append(
                    f"{quoted(cell)} in column {quoted(self.header[i]) if self.header else i + 1} is not a number"
                )
        if words and self._strict:
            self._damage.append((line, words[0]))
        return numbers

    def _check_repeated_header(self, line: int, row: Row) -> None:
        labels = [split_unit(label)[0] for label in _labels(row)]
        names = [split_unit(label)[0] for label in self.header or ()]
        if labels != names and len(set(labels) & set(names)) > 1:
            raise InputError(f"{self._source}, line {line}: a second header changes the columns. Split the file there.")

    def _notes(self, rows: int) -> list[str]:
        notes = []
        if self._damage:
            line, what = min(self._damage)
            if self._strict and len(self._damage) > _FORGIVEN * rows:
                raise InputError(f"{self._source}, line {line}: {what}. Correct the cell, or leave it empty.")
            notes.append(f"{self._source}: {len(self._damage)} damaged cells count as empty. Line {line}: {what}.")
        if self._skipped:
            notes.append(
                f"{self._source}: {len(self._skipped)} lines are not whole samples and were skipped, "
                f"first line {self._skipped[0]}."
            )
        return notes


def read_sheet(sheet: Sheet, source: str, columns: Sequence[Column] | None, options: DataOptions) -> Table:
    """`columns=None` reads every column, and forgives those that hold text."""
    head = list(itertools.islice(sheet.rows, HEAD))
    delays = (_DELAY.match(" ".join(row)) for _, row in head)
    table = _Reader(sheet._replace(rows=itertools.chain(head, sheet.rows)), source, columns, options).read()
    table.input_delay = next((float(found[1]) for found in delays if found), None)
    if (
        sheet.guessed
        and table.header
        and not "".join(table.header[i] for i in table.chosen if i < len(table.header)).isascii()
    ):
        table.notes.append(
            f"{source} is not UTF-8, and was read as Windows-1252. Set encoding under [data] if that is wrong."
        )
    return table

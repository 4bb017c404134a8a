"""From rows of cells to columns of numbers: skip what is not data, misread nothing."""

import contextlib
import itertools
import math
import re
from array import array
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from .cells import AmbiguousNumberError, decimal_mark, is_missing, split_suffix
from .chosen_columns import Table as Table
from .chosen_columns import choose as choose
from .chosen_columns import possible_clocks
from .decoding import quoted
from .header_rows import filled, find_heading, labels, stated_timing
from .headers import names_time, same_unit, split_unit
from .isolated.workbooks import UNSAVED_CURE
from .options import Column, DataOptions, Progress, silent
from .shapes.columns import Kind, column_kind
from .sheets import HEAD, Row, Sheet, is_data, is_value
from .stamps import AmbiguousDateError, is_bare_pair, is_stamp, parse_stamps, style_of

_FORGIVEN = 0.002  # this share of damaged rows is skipped and reported; more is an error
_BLOCK, _FEW = 500, 8  # rows converted at once. An odd row spoils its block, which is halved down to this few.
_STRIDE = 50_000  # rows between reports of progress: a few tenths of a second
_REMARK = re.compile(r"(comment|note|remark|event|message|msg|annotation|mark(er)?|kommentar|bemerkung)s?", re.I)
_SUMMARIES = frozenset((
    "total", "totals", "grand total", "subtotal", "sum", "average", "avg", "mean", "median", "min", "minimum", "max",
    "maximum", "count", "std", "stdev", "std dev", "summe", "gesamt", "mittelwert", "somme", "moyenne", "suma",
    "promedio", "totale", "totaal", "\u5408\u8ba1", "\u5408\u8a08", "\u0438\u0442\u043e\u0433\u043e",
))  # fmt: skip


def _sums_up(cell: str) -> bool:
    return cell.strip(" :.").lower() in _SUMMARIES


def _two_kinds(sample: list[Row], source: str) -> list[str]:
    rows = [row for row in sample if is_data(row)]
    worded = [row for row in rows if row[0].strip()[:1].isalpha() and not (is_value(row[0]) or is_missing(row[0]))]
    if not max(3, len(rows) / 20) <= len(worded) <= len(rows) / 2 or len({row[0] for row in worded}) > len(worded) / 2:
        return []
    usual = next(row for row in rows if row not in worded)
    return [
        f"{source} holds two kinds of line, such as {quoted(' '.join(usual))} and {quoted(' '.join(worded[0]))}, "
        "and only the first is read. Give each channel a column, or write every line as a time, a tag and a value."
    ]


class _Reader:
    def __init__(
        self, sheet: Sheet, source: str, columns: Sequence[Column] | None, options: DataOptions, clocks: bool
    ) -> None:
        self._sheet, self._source, self._options = sheet, source, options
        self._strict = len(columns or ())  # so many columns must hold numbers; the rest are forgiven
        head = list(itertools.islice(sheet.rows, HEAD))
        data = [row for row in sheet.sample if is_data(row)] or [row for _, row in head if is_data(row)]
        if not data:
            cure = (
                " ".join(sheet.notes)
                or "Give a log with one row for each sample, and a column for each state and input."
            )
            raise InputError(f"{source} holds no rows of numbers. {cure}")
        self._width = Counter(map(len, data)).most_common(1)[0][0]
        usual = Counter(map(filled, data)).most_common(1)[0][0]
        self.header, start, note = find_heading(head, usual, columns, source)
        self._notes = [*sheet.notes, *filter(None, [note])]
        self._rows = itertools.chain(head[start:], sheet.rows)
        self._period, self._delay = stated_timing([row for _, row in head[:start]])
        self._notes += _two_kinds(sheet.sample, source)
        self._check_widths(usual, head[start - 1][0], columns)
        self._widest = self._width if self.header is None else len(self.header)
        self.chosen = choose(self.header, self._widest, columns, source, sheet.length)
        data = [row for row in data if not _sums_up(row[0])] or data
        if clocks:
            stamped = [i for i, cell in enumerate(data[len(data) // 2][: self._widest]) if is_stamp(cell)]
            self.chosen += possible_clocks(self.header, stamped, self.chosen)
        # The first rows count too: an input that is logged only when it changes may be in no row of the sample.
        seen = data + [row for _, row in head[start : start + 20] if len(row) == self._width and is_data(row)]
        self._picked = [[row[i] for row in seen if i < len(row)] for i in self.chosen]
        mark = options.decimal or sheet.mark or decimal_mark(split_suffix(c)[0] for c in itertools.chain(*self._picked))
        self._kinds = [self._kind(k, mark) for k in range(len(self.chosen))]
        self._labelled = 2 * sum(is_value(row[0]) or is_missing(row[0]) for row in data) > len(data)
        self._damage: list[tuple[int, str]] = []
        self._skipped: list[tuple[int, str]] = []
        self._summaries: list[int] = []

    def _check_widths(self, usual: int, line: int, columns: Sequence[Column] | None) -> None:
        if self.header is None:
            return
        by_name = columns is None or any(isinstance(column, str) for column in columns)
        counts = f"{self._source}, line {line}: the header has {len(self.header)} names, but the rows have"
        if usual > len(self.header) or (self._sheet.spaced and usual != len(self.header)):
            raise InputError(
                f"{counts} {usual} cells. Give each column one name, and do not use commas both between cells and "
                "inside numbers."
            )
        if by_name and not all(_REMARK.fullmatch(name) for name in self.header[self._width :]):
            raise InputError(
                f"{counts} {self._width} cells, so a name may stand over the wrong column. Remove the names that have "
                "no cell, or give every row all of its cells."
            )

    def _kind(self, k: int, mark: str | None) -> Kind:
        i = self.chosen[k]
        label = self.header[i] if self.header else ""
        if cell := self._sheet.unsaved.get(i):
            if k < self._strict:
                raise InputError(f"{self._source}: the formulas from {cell} down have no stored value. {UNSAVED_CURE}")
            return Kind.unreadable("its formulas have no stored value")
        kind = column_kind(
            self._picked[k], label, mark, self._options.time_format, first=k == 0, needed=k < self._strict
        )
        if kind.unit and self.header:
            if (stated := split_unit(label)[1]) and not same_unit(stated, kind.unit) and k < self._strict:
                raise InputError(
                    f"{self._source}: the cells under {quoted(label)} are in {quoted(kind.unit)}. Correct one."
                )
            self.header[i] = label if stated else f"{split_unit(label)[0]} ({kind.unit})"
        return kind

    def _is_text(self, first: str) -> bool:
        return first.lstrip()[:1] == "#" or (self._labelled and _sums_up(first))

    def _plainly(self, rows: Sequence[Row]) -> Array:
        """Column by column, which is several times as quick. Raises ValueError unless every row is plain."""
        columns = [*zip(*rows, strict=True), *[("",) * len(rows)] * (self._widest - self._width)]
        overflow = "".join(itertools.chain(*columns[self._widest :])).strip()
        if overflow or any(self._is_text(cell) for cell in columns[0] if not cell[:1].isdigit()):
            raise ValueError
        return np.array([kind.many(columns[i]) for i, kind in zip(self.chosen, self._kinds, strict=True)]).T

    def _numbers(self, lines: Sequence[int], rows: Sequence[Row]) -> Array:
        with contextlib.suppress(ValueError, LookupError):
            if set(map(len, rows)) == {self._width}:
                return self._plainly(rows)
        whole = np.array([len(row) == self._width for row in rows])
        if len(rows) <= _FEW or not whole.any():
            return np.array(list(map(self._slowly, lines, rows)))
        part = np.arange(len(rows)) < len(rows) // 2 if whole.all() else whole
        numbers = np.empty((len(rows), len(self.chosen)))
        for keep in part, ~part:
            numbers[keep] = self._numbers(list(itertools.compress(lines, keep)), list(itertools.compress(rows, keep)))
        return numbers

    def read(self, progress: Progress) -> Table:
        values, lines = array("d"), array("q")
        stamps: dict[int, list[str]] = {k: [] for k, kind in enumerate(self._kinds) if kind.stamped}
        while block := list(itertools.islice(self._rows, _BLOCK)):
            numbers, rows = zip(*block, strict=True)
            values.frombytes(self._numbers(numbers, rows).tobytes())
            lines.extend(numbers)
            for k, column in stamps.items():
                column += [row[i] if (i := self.chosen[k]) < len(row) else "" for row in rows]
            if not len(lines) % _STRIDE:
                progress(f"Reading {self._source}: {len(lines):,} of {max(len(lines), self._sheet.length):,} rows")
        table = np.array(values).reshape(len(lines), len(self.chosen))
        table[~np.isfinite(table)] = np.nan
        for k, column in stamps.items():
            table[:, k] += self._seconds(k, column, lines, np.isfinite(table[:, k]))
        self._drop_summaries(table, lines)
        whole = self._table(table, np.array(lines), list(stamps))
        styles = (style_of(column, self._kinds[k].time_format) for k, column in stamps.items())
        whole.style = next((style for style in styles if style != whole.style), whole.style)
        return whole

    def _seconds(self, k: int, cells: list[str], lines: Sequence[int], whole: NDArray[np.bool_]) -> Array:
        try:
            seconds = parse_stamps(cells, lines, self._source, self._kinds[k].time_format)
        except AmbiguousDateError:
            if k < self._strict or 2 * len(set(cells)) > len(cells):
                raise
            return np.zeros(len(cells))  # only the date, beside a column with the time of day
        for i in np.flatnonzero(np.isnan(seconds) & whole).tolist():
            if not is_missing(cells[i]) and (k < self._strict or not self._strict):
                self._damage.append(
                    (lines[i], f"{quoted(cells[i])} is not a date or time (see time_format under [data])")
                )
        return seconds

    def _drop_summaries(self, table: Array, lines: Sequence[int]) -> None:
        """Last rows give themselves away by a word in place of the time, or by being the sum of the others."""
        used = np.flatnonzero(np.isfinite(table).any(axis=1))
        found: list[int] = []
        if len(used) > _FEW:
            last, above = table[used[-1]], np.nan_to_num(table[: used[-1]])
            with np.errstate(all="ignore"):
                sums = np.isclose(last, above.sum(axis=0), rtol=1e-4, atol=0)
                if (sums & (abs(last) > 2 * abs(above).max(axis=0))).any():
                    found.append(int(used[-1]))
            worded = {line for line, _ in self._damage}
            for k, i in enumerate(self.chosen):
                if self._kinds[k].stamped or (self.header and names_time(self.header[i]) and self.header[i] != "T"):
                    timed = np.flatnonzero(np.isfinite(table[:, k]))
                    after = used[used > timed[-1]] if len(timed) else used
                    found += [row for row in after.tolist() if lines[row] in worded] if len(after) <= _FEW else []
        table[found] = np.nan
        self._summaries += (dropped := {lines[row] for row in found})
        self._damage = [entry for entry in self._damage if entry[0] not in dropped]

    def _slowly(self, line: int, row: Row) -> list[float]:
        nothing = [math.nan] * len(self.chosen)
        if not filled(row):
            return nothing
        if self._labelled and _sums_up(next(cell for cell in row if cell.strip())):
            self._summaries.append(line)
            return nothing
        comment = row[0].lstrip().startswith("#") and (row[0].lstrip()[1:2] == " " or not is_data(row[1:]))
        if comment or len(row) == 1 or not any(map(is_value, row[:200])):
            self._check_repeated_header(line, row)
        elif filled(row) <= self._widest and len(row) >= min(self._width, self._widest):
            return self._cell_by_cell(line, row)
        # Otherwise it is cut short, or run together: its cells cannot be told apart.
        self._skipped.append((line, " ".join(row[:20])[:80]))
        return nothing

    def _cell_by_cell(self, line: int, row: Row) -> list[float]:
        numbers, words = [], []
        for k, (i, kind) in enumerate(zip(self.chosen, self._kinds, strict=True)):
            cell = row[i] if i < len(row) else ""
            try:
                numbers.append(kind.careful(cell))
            except ValueError as error:
                if isinstance(error, AmbiguousNumberError) and (k < self._strict or not self._strict):
                    raise InputError(
                        f"{self._source}, line {line}: {quoted(cell)} could be a fraction or a thousand. "
                        'Set decimal = "," or decimal = "." under [data].'
                    ) from None
                numbers.append(math.nan)
                if k < self._strict or not self._strict:
                    where = quoted(self.header[i]) if self.header else i + 1
                    words.append(f"{quoted(cell)} in column {where} is not a number")
        if words:
            self._damage.append((line, words[0]))
        return numbers

    def _check_repeated_header(self, line: int, row: Row) -> None:
        found = [split_unit(label)[0] for label in labels(row)]
        names = [split_unit(label)[0] for label in self.header or ()]
        if found != names and len(set(found) & set(names)) > 1:
            raise InputError(f"{self._source}, line {line}: a second header changes the columns. Split the file there.")

    def _remarks(self, rows: int) -> list[str]:
        notes, source = self._notes, self._source
        if self._damage:
            line, what = min(self._damage)
            if self._strict and len(self._damage) > _FORGIVEN * rows:
                raise InputError(
                    f"{source}, line {line}: {what}. Correct the cell, or leave it empty. If a word stands for a "
                    "number, give it under [data], as in words = { low = 1, high = 2 }."
                )
            notes.append(f"{source}: {len(self._damage)} damaged cells count as empty. Line {line}: {what}.")
        if self._skipped:
            line, text = min(self._skipped)
            notes.append(
                f"{source}: {len(self._skipped)} lines are not whole samples and were skipped, first line {line}: "
                f"{quoted(text)}."
            )
        if self._summaries:
            listing = ", ".join(map(str, sorted(self._summaries)[:10]))
            notes.append(f"{source}: rows of totals or other summaries were skipped, at line {listing}.")
        if self._sheet.guessed and self.header and not "".join(self.header[i] for i in self.chosen).isascii():
            notes.append(
                f"{source} is not UTF-8, and was read as Windows-1252. Set encoding under [data] if that is wrong."
            )
        return notes

    def _table(self, values: Array, lines: NDArray[np.int64], stamped: list[int]) -> Table:
        monitor = [self._sheet.stamps[line - 1] for line in lines] if self._sheet.stamps else None
        spoilt = np.isin(lines, [line for line, _ in (*self._skipped, *self._damage)])
        return Table(
            source=self._source,
            header=self.header,
            chosen=self.chosen,
            values=values,
            lines=lines,
            stamped=stamped,
            notes=self._remarks(len(lines)),
            input_delay=self._delay,
            period=self._sheet.period or self._period,
            arrivals=parse_stamps(monitor, lines.tolist(), self._source, None) if monitor else None,
            unsure=[k for k in stamped if not self._kinds[k].time_format and all(map(is_bare_pair, self._picked[k]))],
            suffixed=[k for k, kind in enumerate(self._kinds) if kind.unit],
            unread={k: kind.unread for k, kind in enumerate(self._kinds) if kind.unread},
            lost=np.isnan(values) & spoilt[:, None] if spoilt.any() else None,
        )


def read_sheet(
    sheet: Sheet,
    source: str,
    columns: Sequence[Column] | None,
    options: DataOptions,
    progress: Progress = silent,
    clocks: bool = False,
) -> Table:
    """`columns=None` reads every column, and forgives those that hold text. `clocks` appends `possible_clocks`."""
    return _Reader(sheet, source, columns, options, clocks).read(progress)

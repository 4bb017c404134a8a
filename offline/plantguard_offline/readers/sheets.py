"""Split text files and workbooks into rows of cells."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, TypeVar

from plantguard_runtime.errors import InputError
from plantguard_runtime.files import MEGABYTE

from .cells import is_missing, is_number, is_switch, split_suffix
from .decoding import LONGEST_LINE, decode, quoted
from .isolated.workbooks import Page, read_pages
from .options import DataOptions
from .shapes.json_files import json_lines
from .shapes.labview import labview_lines
from .shapes.pairs import pair_lines
from .shapes.reports import report_lines
from .stamps import is_stamp

SIZE_LIMIT = 500 * MEGABYTE  # the text is held in memory, at several times its size
MOST_ROWS = 5_000_000  # about 2 GB of memory by the time they are steps
HEAD = 400  # the header must be among this many rows
_SAMPLE = 400  # rows that decide the delimiter and the decimal mark
_DELIMITERS = ("\t", ";", ",", "|", " ")
# What serial monitors put before each line: "10:00:00.000 -> ", "10:00:00.000 > " or "[2024-03-01 10:00:00.000] ".
_MONITOR_TIME = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d{1,9})?"
# And what a system's journal does: "Mar 13 10:00:00 pi oven[312]: ".
_JOURNAL = rf"((?:[A-Z][a-z][a-z] [ \d]\d )?{_MONITOR_TIME}(?:[+-]\d\d:?\d\d)?) [\w.-]{{1,64}} [\w.-]{{1,64}}\[\d+\]: "
_MONITOR_STAMP = re.compile(rf"({_MONITOR_TIME}) ?-?> ?|\[({_MONITOR_TIME})\] ?|{_JOURNAL}")
_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}m")  # as a terminal's capture keeps them
# A quoted word, a date with its time, or a word with the unit that follows it.
_WORD = re.compile(r'"([^"]*)"|(\d{1,4}[-/.]\d\d?[-/.]\d{2,4} \d\d?:\S+(?: [AP]M)?|\S+(?: [(\[][^)\]]{0,40}[)\]])?)')

Row = list[str]
Item = TypeVar("Item")


class Sheet(NamedTuple):
    rows: Iterator[tuple[int, Row]]  # each with its line number
    sample: list[Row]  # spread over the whole file
    spaced: bool = False  # cells are separated by spaces, so an empty one cannot be seen
    guessed: bool = False  # the encoding
    length: int = 0  # in rows
    stamps: Sequence[str] = ()  # a serial monitor's, one for each line. They are no column, so they shift none.
    mark: str | None = None  # the decimal mark, if the file states it
    period: float | None = None  # seconds between rows, if the file states them
    unsaved: Mapping[int, str] = MappingProxyType({})  # a cell of each column whose formulas have no stored value
    notes: Sequence[str] = ()


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell) or bool(split_suffix(cell)[1])


def is_data(row: Row) -> bool:
    """Whether a row looks like a sample. Empty probes count neither way, and words such as ON only beside a number."""
    cells = [cell for cell in row[:200] if not is_missing(cell)]
    numbers = sum(map(is_value, cells))
    values = numbers + sum(map(is_switch, cells))
    return numbers > 0 and values > 1 and 2 * values >= len(cells)


def spread(rows: Sequence[Item]) -> Sequence[Item]:
    return rows[:: max(1, len(rows) // _SAMPLE) | 1]  # an odd stride, in case every other line is empty


def _splitter(delimiter: str) -> Callable[[str], Row]:
    def split(line: str) -> Row:
        if len(line) > LONGEST_LINE:
            return [line[:100]]
        if delimiter == " ":
            return (
                [inner or word for inner, word in _WORD.findall(line)] if re.search(r'["(\[:]', line) else line.split()
            )
        if '"' not in line:
            return line.split(delimiter)
        # Line by line, so that a stray quote in boot text cannot swallow the rows after it.
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])

    return split


def _fitness(rows: list[Row]) -> float:
    """How much a split looks like a table of values. A cell that holds several numbers looks like no value."""
    total = 0.0
    for row in rows:
        cells = [cell for cell in row[:50] if cell.strip()]
        if len(cells) > 1:
            total += sum(is_value(cell) or is_switch(cell) or is_missing(cell) for cell in cells) / len(cells)
    return total


def _closing_line(lines: list[str], text: str, after: int) -> int | None:
    """The line that ends a quoted cell which `text` leaves open, if one of the next few does."""
    if not (text.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', text[-500:])):
        return None
    end = next((j for j in range(after + 1, min(after + 5, len(lines))) if '"' in lines[j]), None)
    return end if end is not None and re.match(r'(?:[^"]|"")*"([,;\t]|$)', lines[end][:500]) else None


def _join_quoted(lines: list[str]) -> None:
    """Rejoin quoted cells that hold line breaks, leaving empty lines so that the numbering holds."""
    for i, line in enumerate(lines):
        if '"' not in line:
            continue
        text, last = line, i
        while len(text) < LONGEST_LINE and (end := _closing_line(lines, text, last)) is not None:
            text, last = " ".join([text, *lines[last + 1 : end + 1]]), end
        if last > i and not text.count('"') % 2:
            lines[i : last + 1] = [""] * (last - i) + [text]


def _long_lines(lines: list[str], source: str) -> list[str]:
    """A note if a few lines are too long to be split, and an error if most are."""
    if max(map(len, lines)) <= LONGEST_LINE:
        return []
    long = [number for number, line in enumerate(lines, 1) if len(line) > LONGEST_LINE]
    cause = (
        f"{source}, line {long[0]}: it has {len(lines[long[0] - 1]):,} characters, and plantguard reads lines of up "
        f"to {LONGEST_LINE:,}."
    )
    if 2 * len(long) >= sum(map(bool, lines)):
        raise InputError(f"{cause} Write each sample on a line of its own, or export fewer columns.")
    return [f"{cause} Longer ones are skipped."]


def _take_stamps(lines: list[str]) -> list[str]:
    """Remove a serial monitor's stamps from the lines, and return them."""
    if not any(map(_MONITOR_STAMP.match, spread(lines))):
        return []
    stamps = [""] * len(lines)
    for i, found in enumerate(map(_MONITOR_STAMP.match, lines)):
        if found:
            stamps[i], lines[i] = found[1] or found[2] or found[3], lines[i][found.end() :]
    return stamps


def _sheet(lines: list[str], split: Callable[[str], Row]) -> Sheet:
    return Sheet(enumerate(map(split, lines), 1), [split(line) for line in spread(lines)], length=len(lines))


def text_sheet(raw: bytes, source: str, options: DataOptions) -> Sheet:
    if max(raw.count(b"\n"), raw.count(b"\r")) > MOST_ROWS:
        raise InputError(f"{source} has more than {MOST_ROWS:,} rows. Shorten it, or log less often.")
    content, guessed = decode(raw, source, options.encoding)
    if records := json_lines(content, source):
        return _sheet(records, _cells)._replace(guessed=guessed)
    lines = (_COLOUR.sub("", content) if "\x1b" in content else content).split("\n")
    notes = _long_lines(lines, source)
    if labview := labview_lines(lines, source):
        sheet = _sheet(labview.lines, _splitter("\t"))
        return sheet._replace(guessed=guessed, mark=labview.mark, period=labview.period, notes=notes + labview.notes)
    stamps = _take_stamps(lines)
    lines = report_lines(lines, spread(lines)) or lines
    if pairs := pair_lines(lines, spread(lines), source):
        sheet = _sheet(pairs.lines, _splitter("\t"))
        rows = zip(pairs.numbers, (row for _, row in sheet.rows), strict=True)
        return sheet._replace(rows=rows, guessed=guessed, stamps=stamps, notes=notes + pairs.notes)
    if '"' in content:
        _join_quoted(lines)
    picked = spread(lines)[:: 3 if len(lines) > _SAMPLE / 3 else 1]
    split = max(map(_splitter, _DELIMITERS), key=lambda split: round(_fitness([split(line) for line in picked]), 6))
    return _sheet(lines, split)._replace(spaced=split("a b") == ["a", "b"], guessed=guessed, stamps=stamps, notes=notes)


def _cells(line: str) -> Row:
    return line.split("\t")


def _holds_table(page: Page) -> bool:
    return _fitness(list(map(_cells, page.lines[:HEAD]))) > 3 or bool(page.unsaved)


def workbook_sheet(raw: bytes, source: str, options: DataOptions) -> Sheet:
    titles, pages = read_pages(raw, source, options.sheet)
    tables = list(filter(_holds_table, pages))
    if len(tables) != 1:
        found = "no table of numbers" if not tables else "several tables"
        raise InputError(f"{source} has {found}. Set sheet under [data] to one of {', '.join(map(quoted, titles))}.")
    (page,) = tables
    return _sheet(page.lines, _cells)._replace(unsaved=page.unsaved, notes=page.notes)

"""Split text files and workbooks into rows of cells."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

from plantguard_runtime.errors import InputError
from plantguard_runtime.files import MEGABYTE, open_archive

from .cells import is_number
from .decoding import decode, quoted
from .options import DataOptions
from .stamps import is_stamp

MOST_ROWS = 5_000_000  # about 2 GB of memory by the time they are steps
HEAD = 400  # the header must be among this many rows
_SAMPLE = 400  # rows that decide the delimiter and the decimal mark
_LONGEST_LINE = 100_000  # characters: a longer line is noise, and is not split
_MOST_CELLS = 20_000_000  # each is a Python object until it is parsed
_DELIMITERS = ("\t", ";", ",", "|", " ")
_MONITOR_STAMP = re.compile(r"^\d\d:\d\d:\d\d\.\d{3} -> ", re.MULTILINE)  # the Arduino IDE adds these
# A quoted word, a date with its time, or a word with the unit that follows it.
_WORD = re.compile(r'"([^"]*)"|(\d{1,4}[-/.]\d\d?[-/.]\d{2,4} \d\d?:\S+(?: [AP]M)?|\S+(?: [(\[][^)\]]{0,40}[)\]])?)')

Row = list[str]


class Sheet(NamedTuple):
    rows: Iterator[tuple[int, Row]]  # each with its line number
    sample: list[Row]  # spread over the whole file
    spaced: bool = False  # cells are separated by spaces, so an empty one cannot be seen
    guessed: bool = False  # the encoding


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _splitter(delimiter: str) -> Callable[[str], Row]:
    def split(line: str) -> Row:
        if len(line) > _LONGEST_LINE:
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
            total += sum(map(is_value, cells)) / len(cells)
    return total


def _join_quoted(lines: list[str]) -> None:
    """Rejoin a quoted cell that holds a line break, leaving empty lines so that the numbering holds."""
    for i, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', line[-500:]):
            end = next((j for j in range(i + 1, min(i + 5, len(lines))) if '"' in lines[j]), None)
            if end is not None and re.match(r'(?:[^"]|"")*"([,;\t]|$)', lines[end][:500]) and lines[end].count('"') % 2:
                lines[i : end + 1] = [" ".join(lines[i : end + 1])] + [""] * (end - i)


def text_sheet(raw: bytes, source: str, options: DataOptions) -> Sheet:
    if max(raw.count(b"\n"), raw.count(b"\r")) > MOST_ROWS:
        raise InputError(f"{source} has more than {MOST_ROWS:,} rows. Shorten it, or log less often.")
    content, guessed = decode(raw, source, options.encoding)
    if " -> " in content:
        content = _MONITOR_STAMP.sub("", content)
    lines = content.split("\n")
    if '"' in content:
        _join_quoted(lines)
    picked = lines[:: max(1, len(lines) // _SAMPLE) | 1]  # an odd stride, in case every other line is empty
    split = max(
        map(_splitter, _DELIMITERS), key=lambda split: round(_fitness([split(line) for line in picked[::3]]), 6)
    )
    spaced = split("a b") == ["a", "b"]
    return Sheet(enumerate(map(split, lines), 1), [split(line) for line in picked], spaced, guessed)


def workbook_sheet(raw: bytes, source: str, options: DataOptions) -> Sheet:
    import openpyxl

    try:
        open_archive(raw, 600 * MEGABYTE).close()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            pages = {}
            for page in book.worksheets:
                if options.sheet in (None, page.title):
                    page.reset_dimensions()
                    pages[page.title] = _page_rows(page.iter_rows(values_only=True))
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{source} is not a readable xlsx workbook ({error}). Save it again, or export CSV.") from None
    tables = {title: rows for title, rows in pages.items() if _fitness(rows[:HEAD]) > 3}
    if len(tables) != 1:
        found = "no table of numbers" if not tables else "several tables"
        raise InputError(
            f"{source} has {found}. Set sheet under [data] to one of {', '.join(map(quoted, book.sheetnames))}."
        )
    (rows,) = tables.values()
    return Sheet(enumerate(rows, 1), rows[:: max(1, len(rows) // _SAMPLE) | 1])


def _page_rows(values: Iterator[tuple[object, ...]]) -> list[Row]:
    rows, cells = [], 0
    for row in values:
        cells += len(row) + 1
        if cells > _MOST_CELLS:
            raise ValueError(f"a sheet has more than {_MOST_CELLS:,} cells")
        rows.append([_cell(value) for value in row])
    width = max(map(len, rows), default=0)
    if width * len(rows) > _MOST_CELLS:
        raise ValueError(f"a sheet spans more than {_MOST_CELLS:,} cells")
    return [[*row, *itertools.repeat("", width - len(row))] for row in rows]


def _cell(value: object) -> str:
    # An exponent keeps a true number apart from text such as 1.234, which might mean a thousand.
    return "" if value is None else f"{value:.17e}" if isinstance(value, float) else str(value)

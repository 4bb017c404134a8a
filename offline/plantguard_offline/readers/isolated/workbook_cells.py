"""The process that turns a workbook's sheets into lines of text, through calamine."""

import io
import itertools
import re
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta

from .process import serve

PAGE_END = "\f"
_BREAKS = str.maketrans("\t\n\r\f", "    ")
_THOUSANDTHS = re.compile(r"\.\d{3}(?=[\t\n])")
_BLOCK = 1000  # rows: enough that the work for each block does not count
_LONGEST = 400  # characters of a cell. One shared string can stand in a million of them.
_LAST_OF_1900 = datetime(1900, 2, 28, 23, 59, 59)  # Excel counts a 29 February after it
_DAY_ZERO = datetime(1899, 12, 31)


def cell_text(value: object) -> str:
    """A cell as a text log would hold it."""
    if isinstance(value, float):
        text = repr(value)
        # An exponent keeps a true number apart from text such as 1.234, which might mean a thousand.
        return text[:-2] if text.endswith(".0") else f"{text}e0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, date) and not isinstance(value, datetime):
        value = datetime.combine(value, time())
    if isinstance(value, datetime) and not value.tzinfo and value <= _LAST_OF_1900:
        value = value - _DAY_ZERO  # a time of day that ran past 24 h
    if isinstance(value, timedelta):
        return f"{value.total_seconds():.6f}s"
    return "" if value is None else str(value)[:_LONGEST].translate(_BREAKS)


def _lines(rows: Sequence[Sequence[object]], margin: str) -> str:
    if set(map(type, itertools.chain(*rows))) != {float}:
        return "".join([margin + "\t".join(map(cell_text, row)) + "\n" for row in rows])
    text = "".join(
        [margin + "\t".join(map(repr, row)) + "\n" for row in rows]
    )  # the same, without a call for each cell
    return _THOUSANDTHS.sub(r"\g<0>e0", text.replace(".0\t", "\t").replace(".0\n", "\n"))


def _convert(raw: bytes, *titles: str) -> Iterator[bytes]:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    for title in titles:
        page = book.get_sheet_by_name(title)
        if page.start is not None:
            margin = "\t" * page.start[1]  # calamine gives the empty rows above a table, but not the columns before it
            rows = page.iter_rows()
            while block := list(itertools.islice(rows, _BLOCK)):
                yield _lines(block, margin).encode(errors="replace")
        yield PAGE_END.encode()


if __name__ == "__main__":
    serve(_convert)

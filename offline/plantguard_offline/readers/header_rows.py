"""What stands above the samples: the names, their units, and what the file says of its timing."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from plantguard_runtime.errors import InputError

from .cells import is_missing, is_number
from .decoding import quoted
from .headers import matches, names_time, plain_unit, same_unit, split_unit
from .options import Column
from .sheets import Row, is_data, is_value
from .stamps import SECONDS, is_stamp, unit_named

_PLAIN_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%\xb0/].*|deg ?[cfk]?|[mun]?s|sec|min|[cmk]m"
    r"|m?[va]|volts?|k?w|rpm|m?bar|[khm]?pa|psi|hz|rad|kg|ts",
    re.IGNORECASE,
)
_NUMBER = r"(\d{1,12}(?:[.,]\d{1,20})?(?:e[+-]?\d\d?)?)"
_DELAY = re.compile(rf"\W*input_delay\s*=\s*{_NUMBER} s\b")
_PERIOD = re.compile(rf"\W*(?:sampl(?:e|ing)[ _](?:time|period|interval|rate)|ts|dt)[\s:=]+{_NUMBER} *(\w+)", re.I)
_WRAPPED = 3  # the most lines over which a header is looked for


class Heading(NamedTuple):
    names: list[str] | None
    start: int  # the index of the first row after it
    note: str = ""


def filled(row: Row) -> int:
    """The width, without empty cells at the end."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i].strip()), 0)


def labels(row: Row) -> list[str]:
    cells = [cell.strip() for cell in row[: filled(row)]]
    if cells and cells[0] in ("#", "%", "//"):
        return cells[1:]
    return [cells[0].lstrip("#%/ "), *cells[1:]] if cells else []


def _could_be_units(row: Row) -> bool:
    return all(len(cell.strip()) <= 8 and not is_value(cell) for cell in row) and not is_data(row)


def _are_units(row: Row) -> bool:
    """Short names look like units too, so one cell must be unmistakable."""
    cells = [cell.strip() for cell in row if cell.strip()]
    plain = any(_PLAIN_UNIT.fullmatch(cell) and not split_unit(cell)[1] for cell in cells) or "" in labels(row)[:1]
    return _could_be_units(row) and plain and not any(cell.lower() in ("t", "time") for cell in cells)


def _is_damaged_sample(row: Row) -> bool:
    measured = any(is_stamp(cell) or (is_number(cell) and not cell.strip().isdigit()) for cell in row)
    return measured or all(is_value(cell) or is_missing(cell) for cell in row)


def _with_units(names: list[str], row: Row, where: str) -> list[str]:
    joined = []
    for label, cell in zip(names, itertools.chain(row, itertools.repeat("")), strict=False):
        unit, own = plain_unit(cell.strip("()[] ")), split_unit(label)[1]
        if own and not is_missing(unit) and not same_unit(unit_named(own) or own, unit_named(unit) or unit):
            raise InputError(f"{where}: the unit {quoted(unit)} stands under {quoted(label)}. Keep the true one.")
        joined.append(f"{split_unit(label)[0]} ({unit})" if unit and not own else label)
    return joined


def _rewrapped(rows: list[Row], width: int) -> list[str] | None:
    """Names that are split otherwise than the rows are, or that run over several lines."""
    for count in range(1, min(_WRAPPED, len(rows)) + 1):
        text = "|".join(cell for row in rows[-count:] for cell in row[:200]).lstrip("#%/ ")
        for pattern in r"[^|,;\t]+", r"[^\s|,;]+(?: ?[(\[][^)\]]{0,40}[)\]])?":
            names = [name.strip() for name in re.findall(pattern, text) if name.strip()]
            # A title can have as many words as there are columns, but it has no clock and no units.
            fits = len(names) == width and not any(map(is_value, names))
            if fits and (names_time(names[0]) or any(split_unit(name)[0] != name for name in names)):
                return names
    return None


def _unheaded(head: list[tuple[int, Row]], first: int, width: int, source: str) -> Heading:
    cells = [cell.strip() for cell in head[first][1] if cell.strip()]
    if len(cells) > 2 and cells in ([str(i + start) for i in range(len(cells))] for start in (0, 1)):
        return Heading(None, first + 1)  # 0,1,2 is how pandas heads unnamed columns
    above = [(line, row) for line, row in head[:first] if filled(row) and not _DELAY.match(" ".join(row))]
    if not above:
        return Heading(None, first)
    if names := _rewrapped([row for _, row in above], width):
        listing = ", ".join(map(quoted, names))
        return Heading(names, first, f"{source}: the header is not split as the rows are, and was read as {listing}.")
    return Heading(
        None,
        first,
        f"{source}: the text above line {head[first][0]} was not used as a header, because it does not hold one name "
        f"for each of the {width} columns.",
    )


def find_heading(head: list[tuple[int, Row]], width: int, columns: Sequence[Column] | None, source: str) -> Heading:
    """The header, with units from a row below it if there is one."""
    rows, names = [row for _, row in head], [column for column in columns or () if isinstance(column, str)]
    texts = [i for i, row in enumerate(rows) if filled(row) > 1 and not is_data(row)]
    scores = {i: sum(bool(matches(labels(rows[i][:2000]), name)) for name in names) for i in texts}
    first = next((i for i, row in enumerate(rows) if is_data(row) and len(row) >= width), 0)
    if any(scores.values()):
        at = max(texts, key=lambda i: (scores[i], len(labels(rows[i])) >= width))
    else:
        above = [
            i
            for i in texts
            if i < first
            and len(labels(rows[i])) >= width - 1
            and not _is_damaged_sample(rows[i][:200])
            and not _DELAY.match(" ".join(rows[i]))
        ]
        if not above:
            return _unheaded(head, first, width, source)
        at = next((i - 1 for i in above[-2:] if i - 1 in above and _are_units(rows[i])), above[-1])
    header = labels(rows[at])
    if len(header) == width + 1 == len(rows[first]) + 1 and " " in rows[first][0].strip() and is_stamp(rows[first][0]):
        header = header[1:] if all(map(names_time, header[:2])) else header  # "Date Time" over one spaced stamp
    if len(header) < width and (other := _unheaded(head, first, width, source)).names:
        return other
    if at + 1 in texts and _could_be_units(rows[at + 1]) and labels(rows[at + 1]) != header:
        return Heading(_with_units(header, rows[at + 1], f"{source}, line {head[at + 1][0]}"), at + 2)
    return Heading(header, at + 1)


def stated_timing(rows: Sequence[Row]) -> tuple[float | None, float | None]:
    """The seconds between rows, and from a reading to its input, where a line above the samples gives them."""
    period = delay = None
    for text in (" ".join(row[:20])[:200] for row in rows):
        if found := _DELAY.match(text):
            delay = float(found[1].replace(",", "."))
        elif (found := _PERIOD.match(text)) and (number := float(found[1].replace(",", "."))) > 0:
            if unit := unit_named(found[2]):
                period = number * SECONDS[unit]
            elif found[2].lower() == "hz":
                period = 1 / number
    return period, delay

"""Columns that belong to their neighbours: a value's quality, a value's own clock, and the parts of a stamp."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence

from ..cells import is_missing, is_number
from ..chosen_columns import MOST_COLUMNS
from ..header_rows import filled
from ..headers import matches, names_time, split_unit
from ..options import Column
from ..sheets import Row, Sheet, is_data
from ..stamps import is_date, is_time_of_day, order_in_doubt

QUALITY = re.compile(r"_?(quality|status|validity)", re.IGNORECASE)
_BAD = re.compile(r"\s*(bad|uncertain|invalid|error|fail)", re.IGNORECASE)
_GOOD_CODE = 192  # of OPC's qualities, from which up a value is good
_CALENDAR = re.compile(r"year,month,day,hour,min(ute)?(,sec(ond)?)?\b")
_MILLISECONDS = re.compile(r"ms|msec|millitm|millis(econds?)?", re.IGNORECASE)

Edit = Callable[[Row], None]


def bad_quality(cells: Sequence[str]) -> Callable[[str], bool]:
    """A test for a column of qualities. Tools differ on what 0 means, so a code counts only where 192 is usual."""
    coded = [cell for cell, _ in Counter(map(str.strip, cells)).most_common(1)] == [str(_GOOD_CODE)]
    return lambda cell: bool(_BAD.match(cell)) or (coded and cell.strip().isdecimal() and int(cell[:9]) < _GOOD_CODE)


def _judged(at: int, is_bad: Callable[[str], bool], wanted: bool) -> Edit:
    def edit(row: Row) -> None:
        row[at - 1] = "" if is_bad(row[at]) else row[at - 1]
        row[at] = row[at] if wanted else ""

    return edit


def _qualities(names: Row, rows: list[Row], wanted: set[int]) -> list[Edit]:
    """A column such as `temp Quality` empties the bad values of the one before it."""
    edits = []
    for at, (before, name) in enumerate(itertools.pairwise(names), 1):
        cells = [row[at] for row in rows]
        if QUALITY.fullmatch(name.removeprefix(before).strip(" ._:/")):
            is_bad = bad_quality(cells)
            if is_bad("0") or any(re.match(r"(?i)\s*(good|ok|valid)", cell) for cell in cells):
                edits.append(_judged(at, is_bad, at in wanted))
    return edits


def _whole_stamps(names: Row, rows: list[Row], wanted: set[int]) -> list[Edit]:
    """Put the whole stamp in the column of the time of day, or of the year."""
    middle = rows[len(rows) // 2]
    at = next((i for i, name in enumerate(names) if name.lower() == "year"), 0)
    if calendar := _CALENDAR.match(",".join(names[at : at + 6]).lower()):
        count = calendar[0].count(",") + 1

        def from_parts(row: Row) -> None:
            parts = [*(cell.strip().zfill(2) for cell in row[at : at + count]), "00"]
            if all(map(is_number, parts)):
                row[at : at + count] = ["{}-{}-{} {}:{}:{}".format(*parts), *[""] * (count - 1)]

        return [] if wanted & set(range(at + 1, at + count)) else [from_parts]
    at = next((i for i in range(1, len(names)) if is_date(middle[i - 1]) and is_time_of_day(middle[i])), 0)
    if not at or not all(is_date(row[at - 1]) for row in rows) or order_in_doubt([row[at - 1] for row in rows]):
        return []
    finer = at + 1 not in wanted and any(map(_MILLISECONDS.fullmatch, names[at + 1 : at + 2]))

    def with_date(row: Row) -> None:
        if row[at - 1][-1:].isdigit() and row[at][:3].strip()[:1].isdigit():
            row[at] = f"{row[at - 1].strip()} {row[at].strip()}"
            if finer and row[at + 1].isdecimal() and len(row[at + 1]) <= 3 and row[at][-3:-2] == ":":
                row[at : at + 2] = f"{row[at]}.{row[at + 1].zfill(3)}", ""

    return [with_date]


def _has_own_clocks(names: Row, rows: list[Row]) -> bool:
    """Whether the columns are pairs of a time and a value, and the times in a row differ."""
    paired = len(names) > 2 and not len(names) % 2 and all(names_time(n) != i % 2 for i, n in enumerate(names))
    return paired and any(len({cell.strip() for cell in row[: len(names) : 2]}) > 1 for row in rows)


def _one_tag_to_a_row(sheet: Sheet, header: Row, start: int, clock: int) -> Sheet:
    def entries(row: Row) -> list[Row]:
        triples = zip(row[::2], header[1::2], row[1::2], strict=False)
        return [list(triple) for triple in triples if not is_missing(triple[0])]

    rows = ((line, entry) for line, row in itertools.islice(sheet.rows, start, None) for entry in entries(row))
    return sheet._replace(
        rows=itertools.chain([(0, [header[clock], "tag", "value"])], rows),
        sample=[entry for row in sheet.sample if is_data(row) for entry in entries(row)],
    )


def with_side_columns(sheet: Sheet, head: list[Row], columns: Sequence[Column] | None) -> Sheet:
    """`head` repeats the sheet's first rows. Every column keeps its number, unless all are asked for by name."""
    first = next((i for i, row in enumerate(head) if is_data(row)), 0)
    header = next((row for row in reversed(head[:first]) if filled(row) >= filled(head[first])), None)
    if header is None or len(header) > MOST_COLUMNS:
        return sheet
    names = [split_unit(label)[0] for label in header[: filled(header)]]
    rows = [row for row in sheet.sample if len(row) >= len(names) and is_data(row)]
    asked = [matches(header, column) if isinstance(column, str) else [column - 1] for column in columns or ()]
    wanted = {at for places in asked for at in places}
    if not rows:
        return sheet
    if _has_own_clocks(names, rows) and all(isinstance(column, str) for column in columns or ()):
        return _one_tag_to_a_row(sheet, header, first, min((at for at in wanted if not at % 2), default=0))
    edits = _qualities(names, rows, wanted) + _whole_stamps(names, rows, wanted)

    def edited(row: Row) -> Row:
        if len(row) >= len(names) and row != header:
            row = row.copy()
            for edit in edits:
                edit(row)
        return row

    if not edits:
        return sheet
    edited_rows = ((line, edited(row) if i >= first else row) for i, (line, row) in enumerate(sheet.rows))
    return sheet._replace(rows=edited_rows, sample=[edited(row) if is_data(row) else row for row in sheet.sample])

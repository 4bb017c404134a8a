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
_GOOD = re.compile(r"\s*(good|ok|valid)", re.IGNORECASE)
_TIME_WORD = re.compile(r"(date)?time(stamp)?", re.IGNORECASE)
_VALUE_WORD = re.compile(r"[ ._]value ?y?$", re.IGNORECASE)
_NUMBERED = re.compile(r"(?:(?<=[Tt]ime)|[._])\d+$")  # as a repeated heading is told apart
_GOOD_CODE = 192  # of OPC's qualities, from which up a value is good
_CALENDAR = re.compile(r"year,month,day,hour,min(ute)?(,sec(ond)?)?\b")
_MILLISECONDS = re.compile(r"ms|msec|millitm|millis(econds?)?", re.IGNORECASE)

Edit = Callable[[Row], None]


def bad_quality(cells: Sequence[str]) -> Callable[[str], bool]:
    """A test for a column of qualities. Tools differ on what 0 means, so a code counts only where 192 is usual."""
    coded = [cell for cell, _ in Counter(map(str.strip, cells)).most_common(1)] == [str(_GOOD_CODE)]
    return lambda cell: bool(_BAD.match(cell)) or (coded and cell.strip().isdecimal() and float(cell) < _GOOD_CODE)


def _judged(value: int, quality: int, is_bad: Callable[[str], bool], wanted: bool) -> Edit:
    def edit(row: Row) -> None:
        row[value] = "" if is_bad(row[quality]) else row[value]
        row[quality] = row[quality] if wanted else ""

    return edit


def _named_after(names: Row, at: int, word: re.Pattern[str]) -> int | None:
    """The column whose name and that word make this one's, as `temp` does for `temp Quality` or `time_temp`."""
    stem = word.sub("", names[at], count=1).strip(" ._:/-")
    stems = [_VALUE_WORD.sub("", name) for name in names]
    return next((i for i, other in enumerate(stems) if stem and other == stem and i != at), None)


def _qualities(names: Row, rows: list[Row], wanted: set[int]) -> list[Edit]:
    """A column of qualities empties the bad values of the one that it is named after, or else stands behind."""
    edits = []
    for at in (at for at, name in enumerate(names) if QUALITY.search(name)):
        cells = [row[at] for row in rows]
        value = at - 1 if at and QUALITY.fullmatch(names[at]) else _named_after(names, at, QUALITY)
        is_bad = bad_quality(cells)
        if value is not None and (is_bad("0") or any(map(_GOOD.match, cells))):
            edits.append(_judged(value, at, is_bad, at in wanted))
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
    dates = [row[at - 1] for row in rows if is_time_of_day(row[at])]
    if not at or not all(map(is_date, dates)) or order_in_doubt(dates):
        return []
    finer = at + 1 not in wanted and any(map(_MILLISECONDS.fullmatch, names[at + 1 : at + 2]))

    def with_date(row: Row) -> None:
        if row[at - 1][-1:].isdigit() and row[at][:3].strip()[:1].isdigit():
            row[at] = f"{row[at - 1].strip()} {row[at].strip()}"
            if finer and (ms := row[at + 1].strip()).isdecimal() and len(ms) <= 3 and row[at][-3:-2] == ":":
                row[at : at + 2] = f"{row[at]}.{ms.zfill(3)}", ""

    return [with_date]


def _own_clocks(names: Row, rows: list[Row]) -> dict[int, int]:
    """The clock of each column that has its own, if the times in a row differ. A mere second clock has another name."""
    clocks = [at for at, name in enumerate(names) if names_time(_NUMBERED.sub("", name))]
    owners = {at: _named_after(names, at, _TIME_WORD) for at in clocks}
    if len({_NUMBERED.sub("", names[at]) for at in clocks}) == 1:
        owners = {at: at + 1 for at in clocks}
    elif owners.get(0, 0) is None:
        owners[0] = 1
    found = {value: at for at, value in owners.items() if value is not None and value not in (len(names), *clocks)}
    differ = any(len({row[at].strip() for at in found.values()}) > 1 for row in rows)
    return found if differ else {}


def _one_tag_to_a_row(sheet: Sheet, header: Row, start: int, clocks: dict[int, int], time_label: str) -> Sheet:
    def entries(row: Row) -> list[Row]:
        pairs = ((value, at) for value, at in clocks.items() if max(value, at) < len(row))
        return [[row[at], header[value], row[value]] for value, at in pairs if not is_missing(row[at])]

    rows = ((line, entry) for line, row in itertools.islice(sheet.rows, start, None) for entry in entries(row))
    return sheet._replace(
        rows=itertools.chain([(0, [time_label, "tag", "value"])], rows),
        sample=[entry for row in sheet.sample if is_data(row) for entry in entries(row)],
    )


def with_side_columns(sheet: Sheet, head: list[Row], columns: Sequence[Column] | None) -> Sheet:
    """`head` repeats the sheet's first rows. Every column keeps its number, unless all are asked for by name."""
    first = next((i for i, row in enumerate(head) if is_data(row)), 0)
    above = [row for row in reversed(head[:first]) if filled(row) >= filled(head[first])]
    header = max(above[:3], key=lambda row: any(map(names_time, row[:50])), default=None)  # units may lie between
    if header is None or len(header) > MOST_COLUMNS:
        return sheet
    names = [split_unit(label)[0] for label in header[: filled(header)]]
    rows = [row for row in sheet.sample if len(row) >= len(names) and is_data(row)]
    asked = [matches(header, column) if isinstance(column, str) else [column - 1] for column in columns or ()]
    wanted = {at for places in asked for at in places}
    if not rows:
        return sheet
    clocks = _own_clocks(names, rows)
    if clocks and all(isinstance(column, str) for column in columns or ()) and wanted <= {*clocks, *clocks.values()}:
        return _one_tag_to_a_row(sheet, header, first, clocks, header[min(wanted - clocks.keys() or clocks.values())])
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

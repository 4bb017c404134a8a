"""What a column holds, by a sample of its cells: numbers, numbers with a unit, on and off, stamps or text."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..cells import SWITCHES, is_missing, is_number, is_switch, parse_number, split_suffix, tidy
from ..headers import names_time, prefix_ratio, split_unit
from ..stamps import HOURS_FIRST, MINUTES_FIRST, fits_format, is_stamp

_PAIRS = {"mm:ss": MINUTES_FIRST, "m:s": MINUTES_FIRST, "min:sec": MINUTES_FIRST, "min:s": MINUTES_FIRST}
_PAIRS |= {"hh:mm": HOURS_FIRST, "h:mm": HOURS_FIRST, "h:min": HOURS_FIRST}
_FEW_WORDS = 5  # as many as a switched input has values

Convert = Callable[[str], float]


class Kind(NamedTuple):
    """Both ways to convert a cell raise ValueError for text. The quick one may also raise for a sound cell."""

    quick: Convert
    careful: Convert
    unit: str = ""
    stamped: bool = False  # the cells convert to 0, and are parsed together afterwards
    time_format: str | None = None
    unread: str = ""  # why every cell converts to NaN

    @classmethod
    def unreadable(cls, why: str) -> "Kind":
        return cls(_nothing, _nothing, unread=why)

    def many(self, cells: Sequence[str]) -> list[float]:
        plain = self.quick is _with_point and all(cells) and "_" not in "".join(cells)
        return list(map(float if plain else self.quick, cells))


def _nothing(_: str) -> float:
    return math.nan


def _with_point(cell: str) -> float:
    if "_" in cell:  # Python's float would read 1_0 as ten
        raise ValueError(cell)
    try:
        return float(cell)
    except ValueError:
        if not cell or is_missing(cell):
            return math.nan
        raise


def _with_comma(cell: str) -> float:
    if "." in cell:
        raise ValueError(cell)
    return _with_point(cell.replace(",", "."))


def _stamp(cell: str) -> float:
    if cell.isalpha() or not cell:  # perhaps a repeated header, or an empty row
        raise ValueError(cell)
    return 0.0


def switch_or_number(cell: str, mark: str | None) -> float:
    if mark == "." and cell.replace(".", "", 1).isdecimal():
        return float(cell)
    word = tidy(cell).lower()
    return SWITCHES[word] if word in SWITCHES else parse_number(cell, mark)


def _are_seconds(cells: list[str]) -> bool:
    """Whether a time column holds ordinary seconds, as in the logs of `plantguard collect`."""
    return all(is_number(cell) and len(cell.split(".")[0]) < 8 and "." in cell for cell in cells)


def _are_stamps(cells: list[str], clock: bool, time_format: str | None) -> bool:
    if 2 * sum(map(is_stamp, cells)) > len(cells):
        return True
    if not time_format or _are_seconds(cells) or (not clock and all(map(is_number, cells))):
        return False
    return fits_format(cells, time_format)


def _words_cure(cells: list[str]) -> str:
    """For a column that takes a few words in turn, as a switched input may."""
    words = sorted({tidy(cell).lower() for cell in cells})
    if not 2 <= len(words) <= _FEW_WORDS or not all(map(str.isalpha, words)):
        return ""
    return f". To use it, give each word a number: --data words={','.join(f'{word[:20]}:N' for word in words)}"


def column_kind(
    cells: list[str], label: str, mark: str | None, time_format: str | None, *, first: bool, needed: bool
) -> Kind:
    """A column not `needed` may hold text. Only the `first`, or one named as a clock, has all-digit stamps."""
    cells = [cell for cell in cells if not is_missing(cell)]
    if _are_stamps(cells, first or names_time(label), time_format):
        stated = _PAIRS.get(re.sub(r"[\[\] ]", "", split_unit(label)[1].lower()))
        return Kind(_stamp, lambda _: 0.0, stamped=True, time_format=time_format or stated)
    numbers, switches = list(filter(is_number, cells)), sum(map(is_switch, cells))
    if switches and len(numbers) + switches > 0.9 * len(cells) and {parse_number(n, ".") for n in numbers} <= {0, 1}:
        return Kind(lambda cell: SWITCHES[cell.lower()], lambda cell: switch_or_number(cell, mark))
    units = Counter(unit for _, unit in map(split_suffix, cells) if unit)
    if 2 * units.total() > len(cells):
        unit = units.most_common(1)[0][0]
        if prefix_ratio(unit, split_unit(label)[1]):
            unit = split_unit(label)[1]

        def without_unit(cell: str) -> float:
            number, own = split_suffix(cell)
            if ratio := prefix_ratio(own, unit):
                return parse_number(number, mark) * ratio
            return parse_number(tidy(cell).removesuffix(unit), mark)

        return Kind(without_unit, without_unit, unit)
    if not needed and 2 * len(numbers) < len(cells):
        return Kind.unreadable("it holds text" + _words_cure(cells))

    def careful(cell: str) -> float:
        return parse_number(cell, mark)

    quick = {".": _with_point, ",": _with_comma}.get(mark or "", careful)
    # An input that is logged only when it changes may show in no sampled row, and may be a switch.
    return Kind(quick, careful if cells else lambda cell: switch_or_number(cell, mark))

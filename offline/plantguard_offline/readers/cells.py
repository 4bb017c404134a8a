"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

_MISSING = frozenset((
    "", "-", "--", "---", "?", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "\\n", "#nv", "ovf",
    "unavailable", "unknown", "#div/0!", "#value!", "#ref!", "#num!", "#wert!",
    # What historians and recorders write in place of a value.
    "bad", "bad input", "bad data", "no data", "no sample", "i/o timeout", "comm fail", "intf shut", "shutdown",
    "scan off", "not connect", "pt created", "calc failed", "over range", "under range", "+over", "-over", "burnout",
))  # fmt: skip
_ON_OFF = (
    "true/false on/off yes/no open/closed opened/close high/low running/stopped run/stop active/inactive "
    "enabled/disabled wahr/falsch ein/aus vrai/faux verdadero/falso vero/falso heating/idle"
)
SWITCHES = {word: value for pair in _ON_OFF.split() for word, value in zip(pair.split("/"), (1.0, 0.0), strict=True)}
_WITH_UNIT = re.compile(
    r"([+-]?[\d.,]{1,30}(?:[eE][+-]?\d+)?) ?((?![eE]$)(?:[%\xb0\u2103]|[^\W\d_])[^\s\d,;|:=]{0,9}[23]?)"
)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 and 1,234: a fraction, or a thousand
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
DASHES = "-\u2010\u2011\u2012\u2013\u2014\u2015\u2212\u2500\u30fc\ufe58\ufe63\uff0d"
_SPELLINGS = str.maketrans(
    dict.fromkeys(DASHES, "-") | {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'", "\u200b": None}
)
_SPELLINGS |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_LONGEST = 400  # characters: any double fits, written out in full


class AmbiguousNumberError(ValueError):
    """The cell reads one way with a decimal point, and another with a decimal comma."""


def tidy(cell: str) -> str:
    return cell.translate(_SPELLINGS).strip().lstrip("='").strip("\"' ")


def _stands_for_nothing(text: str) -> bool:
    return text.lower() in _MISSING or text.lower().lstrip("+-") in ("inf", "infinity")


def is_missing(cell: str) -> bool:
    return _stands_for_nothing(tidy(cell))


def is_switch(cell: str) -> bool:
    return tidy(cell).lower() in SWITCHES


def split_suffix(cell: str) -> tuple[str, str]:
    """`47 %` is the number `47` and the unit `%`. Any other cell comes back whole, with no unit."""
    found = _WITH_UNIT.fullmatch(tidy(cell))
    return (found[1], found[2]) if found and is_number(found[1]) else (cell, "")


def parse_number(cell: str, mark: str | None) -> float:
    """NaN for an empty cell, ValueError for text. `mark` is the file's decimal mark, if it is known."""
    text = tidy(cell)
    if _stands_for_nothing(text):
        return math.nan
    if len(text) > _LONGEST:
        raise ValueError(text)
    if _EITHER.fullmatch(text):
        if mark is None:
            raise AmbiguousNumberError(text)
        return float(text.replace(",", ".") if mark in text else re.sub("[.,]", "", text))
    if grouped := _GROUPED.fullmatch(text):
        return float(grouped[1].replace(grouped[2], "") + "." + (grouped[4] or ""))
    text = text.replace(",", ".").replace("D", "e")
    if not _PLAIN.fullmatch(text):
        raise ValueError(text)
    return float(text)


def is_number(cell: str) -> bool:
    try:
        return not math.isnan(parse_number(cell, "."))
    except ValueError:
        return False


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the cells prove. A point where nothing speaks for a comma; None where it is in doubt."""
    proven, commas = set(), False
    for text in map(tidy, cells):
        if not is_number(text):
            continue
        commas |= "," in text
        if _EITHER.fullmatch(text):
            continue
        if grouped := _GROUPED.fullmatch(text):
            proven.add(grouped[3] or {".": ",", ",": "."}.get(grouped[2], ""))
        else:
            proven.update(mark for mark in ".," if mark in text)
    proven.discard("")
    if not commas:
        return "," if proven == {","} else "."
    return proven.pop() if len(proven) == 1 else None

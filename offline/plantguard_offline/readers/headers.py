"""Find a column by its header text or its number."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from plantguard_runtime.errors import InputError

from .cells import DASHES
from .decoding import quoted
from .options import Column

_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_TIME = re.compile(
    r"t|ts|tout|t[_ ]?(?:[mun]?s|sec|min)|[mun]s|(?:m|milli|micro)?sec(?:ond)?s?|min(?:ute)?s|hours|x_value"
    r"|(?:.*[_ .])?(?:(?:up|run|sim|unix|local|utc)?time|date|datum|\w*zeit|tempo|temps|tiempo|fecha|hora|heure"
    r"|tijd|czas|elapsed|seconds|millis|micros|epoch|unix|stamp|clock).*|.*(?:_at|last_changed|last_updated)"
    r"|\u65f6\u95f4|\u6642\u9593|\u6642\u523b|\u0432\u0440\u0435\u043c\u044f",
    re.IGNORECASE,
)
_COUNTER = re.compile(
    r"|#|[ikn]|n[or]\.?|id|idx|index|row|record|seq|step|samples?|count(er)?|unnamed: 0", re.IGNORECASE
)
_PERIOD = re.compile(r"t_?s|dt|delta_?t|t_?samp(le)?|sampl(e|ing)[_ ]?(time|period|interval)", re.IGNORECASE)
_UNIT = re.compile(r"(.{1,200}?)\s?(?:[(\[{](.{0,40})[)\]}]|\s/\s?(\S{1,20}))")
_PREFIXES = {
    "": 1.0,
    "u": 1e-6,
    "\xb5": 1e-6,
    "\u03bc": 1e-6,
    "m": 1e-3,
    "h": 1e2,
    "k": 1e3,
    "K": 1e3,
    "M": 1e6,
    "G": 1e9,
}
# Lengths are left out, since a bare "m" may be minutes, or a prefix with no unit after it.
_PREFIXED = re.compile(rf"([{''.join(_PREFIXES)}]?)((?:Wh?|VA?|A|var|Pa|bar|g|[lL]|Hz|Nm?|J|\u03a9|\u2126)(?:/\w+)?)")
_REMEMBERED = 1 << 15  # labels: `matches` goes over a whole header for each of its names


class MissingColumnError(InputError):
    """A log has no column of that name. Another file may."""


def plain_unit(unit: str) -> str:
    """A dash of any kind means no unit."""
    return unit.strip() if unit.strip(DASHES + " ") else ""


def prefix_ratio(unit: str, other: str) -> float | None:
    """How many of `other` make one `unit`, if they differ at most by a prefix, as kW and W do."""
    one, two = _PREFIXED.fullmatch(unit), _PREFIXED.fullmatch(other)
    return _PREFIXES[one[1]] / _PREFIXES[two[1]] if one and two and one[2] == two[2] else None


@functools.lru_cache(_REMEMBERED)
def split_unit(label: str) -> tuple[str, str]:
    """`Level (cm)` is the name `Level` and the unit `cm`."""
    label = " ".join(label.translate(_WIDE_BRACKETS).split()).strip("\"'")
    match = _UNIT.fullmatch(label)
    return (match[1].strip(), plain_unit(match[2] or match[3] or "")) if match else (label, "")


def names_time(label: str) -> bool:
    return bool(_TIME.fullmatch(re.sub(r"(?<=[a-z])(?=Time|Date)", " ", split_unit(label[:200])[0])))


def names_counter(label: str) -> bool:
    return bool(_COUNTER.fullmatch(split_unit(label)[0]))


def names_period(label: str) -> bool:
    return bool(_PERIOD.fullmatch(split_unit(label)[0]))


@functools.lru_cache(_REMEMBERED)
def _folded(label: str) -> str:
    return re.sub(r"[\s_\-\u200b\"']+", "", unicodedata.normalize("NFKC", label)).casefold()


def matches(header: Sequence[str], name: str) -> list[int]:
    """The columns that match best: exactly, then without the unit, then ignoring case and spacing."""
    name, folded = name.strip(), _folded(name)
    return (
        [i for i, label in enumerate(header) if label.strip() == name]
        or [i for i, label in enumerate(header) if split_unit(label)[0] == name]
        or [i for i, label in enumerate(header) if folded in (_folded(label), _folded(split_unit(label)[0]))]
    )


def locate(header: Sequence[str] | None, width: int, column: Column, source: str) -> int:
    if isinstance(column, int):
        if column > width:
            raise InputError(f"{source} has {width} columns, so there is no column {column}. Correct `column`.")
        return column - 1
    if header is None:
        raise MissingColumnError(
            f"{source} has no header row, so {quoted(column)} cannot be found among its {width} columns. Add a header, "
            "or give each state and input a number (column = 2), and time_column too."
        )
    found = matches(header, column)
    if len(found) > 1:
        numbers = " and ".join(str(i + 1) for i in found)
        raise InputError(
            f"{source}: columns {numbers} are all headed {quoted(column)}. Pick one with column = {found[0] + 1}."
        )
    if not found:
        listing = ", ".join(map(quoted, header[:30]))
        hint = "" if (column + listing).isascii() else " If letters look wrong, set encoding under [data]."
        raise MissingColumnError(
            f"{source} has no column {quoted(column)}. It has {listing}. Set `column` to one of them.{hint}"
        )
    return found[0]


def same_unit(one: str, other: str) -> bool:
    def plain(unit: str) -> str:
        return re.sub(
            r"degrees?|deg|[\s\xb0\xba^]", "", unicodedata.normalize("NFKC", unit.replace("\xba", "")).lower()
        )

    return plain(one) == plain(other)

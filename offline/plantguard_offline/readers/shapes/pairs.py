"""Lines that name each value: `temp:40.0,heater:47`, `temp = 40 C`, Teleplot's `>temp:40`, or JSON objects."""

import contextlib
import json
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from plantguard_runtime.errors import InputError

from ..cells import is_missing, is_switch
from ..chosen_columns import MOST_CELLS
from ..decoding import LONGEST_LINE, quoted
from .json_files import fields

_STAMP = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?\d\d?:\d\d:\d\d(?:[.,]\d{1,9})?(?:Z|[+-]\d\d:?\d\d)?"
_NAME = r"[^\W\d][\w.]{0,80}(?: \w[\w.]{0,20}){0,3}(?: ?[(\[][^)\]\t]{0,20}[)\]])?"
_NUMBER = r"[+-]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][+-]?\d+)?"
_UNIT = r"(?: ?(?:[%\xb0]|[^\W\d_])[^\s\d,;|:=\"}]{0,9}(?=[\s,;|\"}]|$)(?!\s*[:=(\[]| \d+\s*[:=]))?"
_PAIR = re.compile(
    rf'(?<![\w.])({_NAME})"?[ \t]*[:=][ \t]*"?({_STAMP}|{_NUMBER}{_UNIT}|[^\W\d][\w/]{{0,20}}\b(?!\s*[:=]))'
)
_LEAD = re.compile(rf"\s*({_STAMP}|{_NUMBER})[\s,;|]+(?=[^\W\d])")  # a clock with no name, before the pairs
_MOST_NAMES = 200  # each line is rewritten with a cell for every name


class Pairs(NamedTuple):
    lines: list[str]  # a header and its rows, split by tabs
    numbers: Sequence[int]  # the line of the file at which each starts
    notes: list[str]


def _pairs(line: str) -> dict[str, str]:
    """Empty unless the line is made of pairs and little else."""
    if len(line) > LONGEST_LINE or line.startswith("#"):
        return {}
    if line.startswith("{"):
        with contextlib.suppress(ValueError, RecursionError):
            return fields(json.loads(line))
    lead = _LEAD.match(line)
    parts = _PAIR.split(line[lead.end() :] if lead else line)
    if len(parts) == 1 or any(map(str.isdigit, "".join(parts[::3]))):
        return {}
    return ({"": lead[1]} if lead else {}) | dict(zip(parts[1::3], parts[2::3], strict=True))


def _holds_values(pairs: dict[str, str]) -> bool:
    return any(name and (not text[:1].isalpha() or is_switch(text) or is_missing(text)) for name, text in pairs.items())


def pair_lines(lines: list[str], sample: Sequence[str], source: str) -> Pairs | None:
    """None for any other kind of file."""
    filled = [line for line in sample if line.strip()]
    named = [pairs for pairs in map(_pairs, filled) if _holds_values(pairs)]
    if len(named) < 3 or 2 * len(named) <= len(filled):
        return None
    counts = Counter(name for line in lines for name in _pairs(line))
    names = [name for name, count in counts.items() if count > 1]  # boot text names a thing once
    if not any(names):
        return None
    if len(names) > _MOST_NAMES or len(names) * len(lines) > MOST_CELLS:
        raise InputError(
            f"{source} names {len(names):,} different values. Log only the plant's, and at most {_MOST_NAMES}."
        )
    if "" in names and all(len(pairs) == 2 for pairs in named):
        return Pairs(["time\ttag\tvalue", *map(_tagged, lines)], range(len(lines) + 1), [])
    rows, notes = _rows(lines, names), []
    if len(names) > 1 and 2 * sum(len(pairs) == 1 for pairs in named) > len(named):
        notes.append(
            f"{source} spreads each sample over several lines, and one was taken to start with {quoted(names[0])}. "
            "If it does not, delete the lines before the first whole one."
        )
    return Pairs(["\t".join(name or "time" for name in names), *rows.values()], [0, *rows], notes)


def _tagged(line: str) -> str:
    pairs = _pairs(line)
    time = pairs.pop("", None)
    return next((f"{time}\t{name}\t{value}" for name, value in pairs.items() if time), "")


def _rows(lines: list[str], names: list[str]) -> dict[int, str]:
    """A sample ends when a name comes again. Any other text between samples is a gap."""
    rows, known, at = {}, set(names), 0
    record: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        pairs = {name: value for name, value in _pairs(line).items() if name in known}
        if number == len(lines) and len(pairs) < len(record):
            pairs = {}  # the file ends inside this line, perhaps inside a number
        if pairs:
            if not record or record.keys() & pairs.keys():
                record, at = {}, number
            record |= pairs
            rows[at] = "\t".join(record.get(name, "") for name in names)
        elif any(map(str.isalnum, line)):
            record = {}
            if rows:
                rows[number] = line[:60].replace("\t", " ")
    return rows

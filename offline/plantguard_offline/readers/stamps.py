"""Date and time stamps, as seconds."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

import numpy as np
from dateutil import parser

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from .cells import split_suffix, tidy
from .decoding import quoted
from .headers import split_unit

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
MINUTES_FIRST, HOURS_FIRST = "%M:%S", "%H:%M"  # the two readings of 01:10
_UNIT_WORDS = {
    "ns": "ns nsec nsecs nanos nanosec nanosecond nanoseconds",
    "us": "us \xb5s \u03bcs usec usecs \xb5sec micros microsec microsecs microsecond microseconds",
    "ms": "ms msec msecs msek milli millis millisec millisecs millisecond milliseconds millisekunden",
    "s": "s sec secs second seconds sek sekunden seg segundos secondes \u79d2 \u0441",
    "min": "min mins minute minutes minuten minutos",
    "h": "h hr hrs hour hours std stunden",
    "d": "d day days tage",
}
_UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}
_CLOCK = re.compile(
    r"(?<![\d:+])(\d{1,6}):(\d\d)(?::(\d\d))?([.,]\d+|(?<=:\d\d:\d\d):\d{3})?(?:\s*([ap])\.?m\.?)?", re.IGNORECASE
)
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DATE = re.compile(rf"\d{{1,4}}([-/.])\w{{1,3}}\1\d{{1,4}}|(\d\d? {_MONTH}|{_MONTH} \d\d?),? \d{{4}}")
_SHORT_DATE = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d")
_COMPACT = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)[T_ -]?([0-2]\d[0-5]\d[0-5]\d(?:\.\d+)?)Z?")
_DAYS = re.compile(r"(-?\d{1,5})(?: ?d(?:ays?)?,? ?\+?|\.)(?=\d\d?:\d\d:\d\d)")  # pandas, Python and .NET
_SPAN_PART = re.compile(r"(\d+(?:[.,]\d+)?) ?([^\W\d_]+)[ _]?")
_SPAN = re.compile(rf"(?:(?i:t#)|P(?=\d+D|T))?(-?)T?((?:{_SPAN_PART.pattern})+)")  # 0.5s, 1m 10s, PT1M10S, T#2s
_ZONE = re.compile(r":\d\d(?:[.,]\d+)? ?(?:Z|UTC|([+-])([01]\d):?([0-5]\d)?)$")
_LONGEST = 60  # characters: a day's and a month's name, nanoseconds and a zone
_MOST_DATES = 40_000  # a century of days; past that the cells are noise, and dateutil would take minutes over it
_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
EPOCH_SINCE_1970 = _EPOCH.timestamp()  # stamps with a date are counted from 2000


class AmbiguousDateError(InputError):
    """The stamps give other intervals with the day first than with the month first."""


def unit_named(word: str) -> str | None:
    """The key of `SECONDS` that a word such as `msecs` spells."""
    return _UNITS.get(word.lower().strip(". "))


def stated_time_unit(label: str) -> str | None:
    """The unit in a header such as `t (ms)`, `time_ms`, `timeMs` or `millis`."""
    name, unit = split_unit(label)
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^t)(?=[mun]s$)", " ", unit or name))
    return next(filter(None, map(unit_named, reversed(words))), None)


def header_time_unit(label: str) -> str:
    """Seconds if the header names no unit."""
    return stated_time_unit(label) or "s"


def _span(text: str) -> float | None:
    """The seconds in a length of time that is written with its units."""
    if not (found := _SPAN.fullmatch(text.replace("DT", "D"))):
        return None
    total = 0.0
    for number, word in _SPAN_PART.findall(found[2]):
        if not (unit := "min" if word in "mM" else unit_named(word)):
            return None
        total += float(number.replace(",", ".")) * SECONDS[unit]
    return -total if found[1] else total


def is_stamp(cell: str) -> bool:
    text = tidy(cell)
    if len(text) >= _LONGEST or text.count(",") > 2 or ";" in text:
        return False
    if _CLOCK.search(text) or _DATE.fullmatch(text) or _COMPACT.fullmatch(text):
        return True
    return _span(text) is not None and split_suffix(text)[1] not in ("m", "M", "S", "H", "mS", "uS", "\xb5S")


def is_bare_pair(cell: str) -> bool:
    """Whether a stamp, such as 01:10, could be hours and minutes or minutes and seconds."""
    return bool(re.fullmatch(r"\d{1,6}:\d\d", tidy(cell)))


def zone_of(cells: Iterable[str]) -> float | None:
    """The seconds by which the first stamp that gives a zone is ahead of UTC."""
    for found in filter(None, (_ZONE.search(tidy(cell)) for cell in cells)):
        return float(f"{found[1] or '+'}1") * (int(found[2] or 0) * SECONDS["h"] + int(found[3] or 0) * SECONDS["min"])
    return None


def _since_epoch(moment: datetime) -> float:
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH).total_seconds()


def _seconds(text: str, day_first: bool, midnights: dict[str, float], minutes_first: bool) -> float:
    if text[4:5] == "-":
        try:
            return _since_epoch(datetime.fromisoformat(text))
        except ValueError:
            pass
    if compact := _COMPACT.fullmatch(text):
        return _since_epoch(datetime.fromisoformat("T".join(compact.groups())))
    if days := _DAYS.match(text):
        return int(days[1]) * SECONDS["d"] + _seconds(text[days.end() :], day_first, midnights, False)
    clock = _CLOCK.search(text)
    if clock is None:
        if (span := _span(text)) is not None:
            return span
        if not _DATE.fullmatch(text):
            raise ValueError(text)
        seconds, date = 0.0, text
    else:
        first, second, third, fraction, half = clock.groups()
        part = float("0." + (fraction or ".")[1:])
        hours = int(first) % 12 + 12 * (half.lower() == "p") if half else int(first)
        stopwatch = third is None and (fraction is not None or minutes_first)  # 01:02.5 is minutes and seconds
        seconds = part + (
            int(first) * 60 + int(second) if stopwatch else hours * 3600 + int(second) * 60 + int(third or 0)
        )
        if text[clock.end() :].startswith(":"):
            raise ValueError(text)  # a fourth field may be seconds after days, hundredths or frames
        if text == f"-{clock[0]}":
            return -seconds
        date = f"{text[: clock.start()].rstrip('T_ ,')} 00:00{text[clock.end() :]}" if clock[0] != text else ""
    if date and date not in midnights:  # dateutil is slow, so it sees each date once
        midnights[date] = np.nan
        if len(midnights) < _MOST_DATES:
            moment = parser.parse(
                date,
                default=datetime(2000, 1, 1),
                dayfirst=day_first and not date[:4].isdigit(),
                tzinfos=lambda _, offset: offset or 0,
            )
            midnights[date] = _since_epoch(moment)
    return seconds + midnights.get(date, 0.0)


def _read(cells: Sequence[str], day_first: bool, time_format: str | None) -> Array:
    seconds, midnights = np.full(len(cells), np.nan), dict[str, float]()
    for i, cell in enumerate(cells):
        text = cell if cell.isascii() and cell[:1].isdigit() and cell[-1].isalnum() else tidy(cell)
        try:
            if time_format not in (None, MINUTES_FIRST, HOURS_FIRST):
                seconds[i] = _since_epoch(datetime.strptime(text, time_format or ""))
            elif 0 < len(text) < _LONGEST:
                seconds[i] = _seconds(text, day_first, midnights, time_format == MINUTES_FIRST)
        except (ValueError, ArithmeticError, re.error):
            continue
    return seconds


def fits_format(cells: Sequence[str], time_format: str) -> bool:
    return bool(2 * np.isfinite(_read(cells, False, time_format)).sum() > len(cells))


def _either_order(cells: Sequence[str], lines: Sequence[int], source: str) -> Array:
    """01/02/2024 needs no answer if another row settles it, or if both readings give the same intervals."""
    dates = [found for cell in {cell[:12] for cell in cells} if (found := _SHORT_DATE.match(tidy(cell)))]
    day_first, month_first = (any(int(date[field]) > 12 for date in dates) for field in (1, 2))
    seconds = _read(cells, day_first, None)
    if day_first == month_first and len({date[0] for date in dates}) > 1:
        known = np.flatnonzero(np.isfinite(seconds))
        other = _read(cells, not day_first, None)[known]
        if day_first or len(differs := np.flatnonzero(np.abs(np.diff(seconds[known]) - np.diff(other)) > 1e-3)):
            at = 0 if day_first else known[differs[0] + 1]
            raise AmbiguousDateError(
                f"{source}, line {lines[at]}: {quoted(cells[at])} could have the day or the month first. "
                'Say which under [data], for example time_format = "%d/%m/%Y %H:%M:%S".'
            )
    return seconds


def parse_stamps(cells: Sequence[str], lines: Sequence[int], source: str, time_format: str | None) -> Array:
    """Seconds from an arbitrary origin, and NaN where a stamp cannot be read."""
    first = next((tidy(cell) for cell in cells if is_stamp(cell)), "")
    if time_format is None and _SHORT_DATE.match(first) and not _DAYS.match(first):
        return _either_order(cells, lines, source)
    seconds = _read(cells, False, time_format)
    if (clock := _CLOCK.fullmatch(first)) and len(known := np.flatnonzero(np.isfinite(seconds))):
        # A time with no date starts again at midnight, and a stopwatch on the hour. Rows may run either way.
        turn = SECONDS["h" if not clock[3] and (clock[4] or time_format == MINUTES_FIRST) else "d"]
        steps = np.diff(seconds[known], prepend=seconds[known[0]])
        wraps = (np.abs(steps) > 0.9 * turn) & (np.abs(steps) < turn) & (steps * np.median(np.sign(steps)) <= 0)
        seconds[known] -= turn * np.cumsum(np.sign(steps) * wraps)
    return seconds


def row_interval(times: Array) -> float:
    """The usual time between rows, or NaN if time never advances."""
    intervals = np.diff(times)
    intervals = intervals[intervals > 0]
    return float(np.median(intervals)) if len(intervals) else np.nan

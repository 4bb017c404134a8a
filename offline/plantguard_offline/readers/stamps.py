"""Date and time stamps, as seconds."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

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
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"^(?i:L?DT|DATE_AND_TIME|TOD)#", ""),  # a PLC's
        (r" GMT([+-]\d{4})( \(.*\))?$", r"\1"),  # JavaScript's
        (r"(?<=\d:\d\d:\d\d);(\d{3})$", r".\1"),  # Rockwell's
        (r"^(\d{1,4}[-/.]\d\d?[-/.]\d{2,4} \d\d?)\.(\d\d)\.(\d\d)\b", r"\1:\2:\3"),  # Nordic
        ("^(\\d{4})\u5e74(\\d\\d?)\u6708(\\d\\d?)\u65e5", r"\1/\2/\3"),  # Chinese and Japanese
    )
]
_MONTH_NAMES = (
    "jan january januar janv ene gen",
    "feb february februar f\xe9vr fev",
    "mar march m\xe4r m\xe4rz mrz mars mrt",
    "apr april avr abr",
    "may mai mei mag",
    "jun june juni juin giu",
    "jul july juli juil lug",
    "aug august ao\xfbt ago",
    "sep sept september set",
    "oct october okt oktober ott out",
    "nov november",
    "dec december dez dezember d\xe9c dic",
)
_HEAD = 100  # cells, among which a column of stamps has one
_LONGEST = 60  # characters: a day's and a month's name, nanoseconds and a zone
_MOST_DATES = 40_000  # a century of days; past that the cells are noise, and dateutil would take minutes over it
_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
EPOCH_SINCE_1970 = _EPOCH.timestamp()  # stamps with a date are counted from 2000


class AmbiguousDateError(InputError):
    """The stamps give other intervals with the day first than with the month first."""


class DateStyle(NamedTuple):
    """How to write a log's dates back, so that they are the ones that it shows."""

    zone: float | None = None  # seconds ahead of UTC, if it says
    form: str = "%Y-%m-%d"  # where the day and the month could not be told apart, they stay in the log's order

    def text(self, since_1970: float) -> str | None:
        try:
            moment = datetime.fromtimestamp(round(since_1970, 3), timezone(timedelta(seconds=self.zone or 0)))
        except (ValueError, OverflowError, OSError):
            return None
        time = (moment.time() if self.zone is None else moment.timetz()).isoformat("seconds")
        return f"{moment.strftime(self.form)} {time}"


class _Months(parser.parserinfo):
    MONTHS = [tuple(names.split()) for names in _MONTH_NAMES]  # type: ignore[misc]  # noqa: RUF012


def _respelt(text: str) -> str:
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    return text


def unit_named(word: str) -> str | None:
    """The key of `SECONDS` that a word such as `msecs` spells."""
    return _UNITS.get(word.lower().strip(". "))


def stated_time_unit(label: str) -> str | None:
    """The unit in a header such as `t (ms)`, `time_ms`, `timeMs` or `millis`."""
    name, unit = split_unit(label)
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^t)(?=[mun]s$)", " ", unit or name))
    return next((key for word in reversed(words) if (key := unit_named(word))), None)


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
    text = _respelt(tidy(cell)) if 9 < len(cell) < 2 * _LONGEST else tidy(cell)
    if len(text) >= _LONGEST or text.count(",") > 2 or ";" in text:
        return False
    if clock := _CLOCK.search(text):
        return "," not in text[clock.end() :]  # or it is several cells
    if _DATE.fullmatch(text) or _COMPACT.fullmatch(text):
        return True
    return _span(text) is not None and split_suffix(text)[1] not in ("m", "M", "S", "H", "mS", "uS", "\xb5S")


def is_bare_pair(cell: str) -> bool:
    """Whether a stamp, such as 01:10, could be hours and minutes or minutes and seconds."""
    return bool(re.fullmatch(r"\d{1,6}:\d\d", tidy(cell)))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(tidy(cell)))


def is_time_of_day(cell: str) -> bool:
    found = _CLOCK.fullmatch(tidy(cell))
    return bool(found and found[3] and int(found[1]) < 24)


def _short_dates(cells: Iterable[str]) -> tuple[list[re.Match[str]], bool, bool]:
    """The dates such as 01/02/2024, and whether any proves that the day is first, or that the month is."""
    dates = [found for cell in {cell[:12] for cell in cells} if (found := _SHORT_DATE.match(tidy(cell)))]
    return dates, any(int(date[1]) > 12 for date in dates), any(int(date[2]) > 12 for date in dates)


def order_in_doubt(cells: Iterable[str]) -> bool:
    dates, day_first, month_first = _short_dates(cells)
    return bool(dates) and day_first == month_first


def style_of(cells: Sequence[str], time_format: str | None) -> DateStyle:
    first = next((_respelt(tidy(cell)) for cell in cells[:_HEAD] if is_stamp(cell)), "")
    zone = None
    if found := _ZONE.search(first):
        zone = float(f"{found[1] or '+'}1") * (int(found[2] or 0) * SECONDS["h"] + int(found[3] or 0) * SECONDS["min"])
    if time_format is None and (date := _SHORT_DATE.match(first)) and order_in_doubt(cells):
        return DateStyle(zone, "%m{0}%d{0}%Y".format(first[date.end(1)]))
    return DateStyle(zone)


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
                _Months(),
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
    dates, day_first, month_first = _short_dates(cells)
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
    if time_format is None and _respelt(first) != first:
        cells, first = [_respelt(tidy(cell[: 2 * _LONGEST])) for cell in cells], _respelt(first)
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

"""Date and time stamps, as seconds."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from dateutil import parser

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from .cells import tidy
from .decoding import quoted
from .headers import split_unit

SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {
    "us": ("us", "\xb5s", "\u03bcs", "usec", "micros", "microseconds"),
    "ms": ("ms", "msec", "millis", "milliseconds"),
    "s": ("s", "sec", "secs", "second", "seconds"),
    "min": ("min", "mins", "minute", "minutes"),
    "h": ("h", "hr", "hrs", "hour", "hours"),
    "d": ("d", "day", "days"),
}
_CLOCK = re.compile(r"(?<![\d:+])(\d{1,4}):(\d\d)(?::(\d\d))?([.,]\d+)?(?:\s*([ap])\.?m\.?)?", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}")
_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)


def header_time_unit(label: str) -> str:
    """The unit in a header such as `t (ms)`, `time_ms` or `millis`. Seconds if it names none."""
    name, unit = split_unit(label.lower())
    word = unit or re.split(r"[_ /]", name)[-1]
    return next((unit for unit, words in _UNIT_WORDS.items() if word in words), "s")


def is_stamp(cell: str) -> bool:
    text = tidy(cell)
    return (
        len(text) < 60
        and bool(_CLOCK.search(text) or _DATE.fullmatch(text))
        and text.count(",") < 3
        and ";" not in text
    )


def _since_epoch(moment: datetime) -> float:
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH).total_seconds()


def _seconds(text: str, day_first: bool, midnights: dict[str, float]) -> float:
    if text[4:5] == "-":
        try:
            return _since_epoch(datetime.fromisoformat(text))
        except ValueError:
            pass
    clock = _CLOCK.search(text)
    if clock is None:
        seconds, date = 0.0, text
    else:
        first, second, third, fraction, half = clock.groups()
        part = float((fraction or "0").replace(",", "."))
        hours = int(first) % 12 + 12 * (half.lower() == "p") if half else int(first)
        stopwatch = third is None and fraction is not None  # 01:02.5 is minutes and seconds
        seconds = part + (
            int(first) * 60 + int(second) if stopwatch else hours * 3600 + int(second) * 60 + int(third or 0)
        )
        date = f"{text[: clock.start()].rstrip('T_ ,')} 00:00{text[clock.end() :]}" if clock[0] != text else ""
    if date and date not in midnights:  # dateutil is slow, so it sees each date once
        year_first = date[:4].isdigit()
        moment = parser.parse(
            date,
            default=datetime(2000, 1, 1),
            dayfirst=day_first and not year_first,
            tzinfos=lambda _, offset: offset or 0,
        )
        midnights[date] = _since_epoch(moment)
    return seconds + midnights.get(date, 0.0)


def _read(cells: Sequence[str], day_first: bool, time_format: str | None) -> Array:
    seconds, midnights = np.full(len(cells), np.nan), dict[str, float]()
    for i, text in enumerate(map(tidy, cells)):
        try:
            if time_format:
                seconds[i] = _since_epoch(datetime.strptime(text, time_format))
            elif is_stamp(text):
                seconds[i] = _seconds(text, day_first, midnights)
        except (ValueError, OverflowError, re.error):
            continue
    return seconds


def parse_stamps(cells: Sequence[str], lines: Sequence[int], source: str, time_format: str | None) -> Array:
    """Seconds from an arbitrary origin, and NaN where a stamp cannot be read."""
    seconds = _read(cells, False, time_format)
    if time_format is None and any(re.match(r"\d\d?[-/.]\d\d?[-/.]", tidy(cell)) for cell in (*cells[:1], *cells[-1:])):
        # 01/02/2024 needs no answer unless the two readings give different intervals.
        other = _read(cells, True, None)
        differs = np.flatnonzero(np.abs(np.diff(seconds) - np.diff(other)) > 1e-3)
        if len(differs):
            at = differs[0] + 1
            raise InputError(
                f"{source}, line {lines[at]}: {quoted(cells[at])} could have the day or the month first. "
                'Say which under [data], for example time_format = "%d/%m/%Y %H:%M:%S".'
            )
    if cells and all(_CLOCK.fullmatch(tidy(cell)) for cell in cells[:1]):
        seconds += SECONDS["d"] * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -0.9 * SECONDS["d"])  # midnight
    return seconds


def row_interval(times: Array) -> float:
    """The usual time between rows, or NaN if time never advances."""
    intervals = np.diff(times)
    intervals = intervals[intervals > 0]
    return float(np.median(intervals)) if len(intervals) else np.nan

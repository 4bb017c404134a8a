"""Figures as an operator reads them."""

import math

from plantguard_runtime.core.design import Array, Channels

_SPANS = ((2 * 86400, 86400, "days"), (2 * 3600, 3600, "h"), (120, 60, "min"))  # from, seconds in one, name


def _with_unit(number: str, unit: str) -> str:
    return number + unit if unit in ("", "%") else f"{number} {unit}"


def span(channels: Channels) -> Array:
    return channels.upper - channels.lower


def amount(channels: Channels, i: int, value: float) -> str:
    """To between a hundredth and a thousandth of the channel's range."""
    digits = 2 - math.floor(math.log10(span(channels)[i]))
    return _with_unit(f"{round(float(value), digits) + 0.0:.12g}", channels.units[i])


def difference(channels: Channels, i: int, value: float) -> str:
    """To two digits, however small it is."""
    return _with_unit(f"{float(f'{abs(value):.2g}'):g}", channels.units[i])


def duration(seconds: float) -> str:
    for least, size, name in _SPANS:
        if seconds >= least:
            return f"{seconds / size:.{1 if seconds < 10 * size else 0}f}".removesuffix(".0") + f" {name}"
    return f"{seconds:.3g} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def clock_text(seconds: float) -> str:
    return f"{round(seconds, 6):,.14g} s"

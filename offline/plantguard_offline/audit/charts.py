"""Trends as SVG. However long the log, each has a fixed number of points."""

import html
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array

WIDTH, HEIGHT = 1000, 100  # of the drawing, which the page stretches; labels are text beside it


class Line(NamedTuple):
    values: Array
    style: str


class Mark(NamedTuple):
    """A stretch of samples to shade."""

    first: int
    last: int
    style: str
    link: str = ""
    title: str = ""


def _envelope(values: Array, columns: int) -> tuple[Array, Array]:
    """Positions and values. Of each column's samples the lowest and the highest are kept, so no spike is lost."""
    if len(values) <= 2 * columns:
        return np.arange(0.5, len(values), dtype=np.float64), values
    starts = np.linspace(0, len(values), columns, endpoint=False).astype(int)
    ends = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    ends[1::2] = ends[1::2, ::-1].copy()  # up one column and down the next, so that the pen does not double back
    return np.repeat(starts + len(values) / columns / 2, 2), ends.ravel()


def _path(across: Array, up: Array) -> str:
    """A missing value lifts the pen. Each piece starts with a dot, so that a lone sample shows."""
    parts, lifted = [], True
    for x, y in zip(across.tolist(), up.tolist(), strict=True):
        if not math.isnan(y):
            parts.append(f"M{x:.1f} {y:.1f}h0" if lifted else f"L{x:.1f} {y:.1f}")
        lifted = math.isnan(y)
    return "".join(parts)


def _ticks(low: float, high: float) -> list[float]:
    rough = (high - low) / 4
    unit = 10.0 ** math.floor(math.log10(rough))
    step = unit * next(factor for factor in (1, 2, 5, 10) if factor * unit >= rough)
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _span(lines: Sequence[Line], limits: Sequence[float]) -> tuple[float, float]:
    ends = [*limits, *(end.reduce(line.values) for line in lines for end in (np.fmin, np.fmax))]
    known = [float(end) for end in ends if math.isfinite(end)] or [0.0]
    low, high = min(known), max(known)
    pad = max(0.06 * (high - low), 1e-6 * abs(high)) or 1.0
    return low - pad, high + pad


def _shade(mark: Mark, count: int) -> str:
    left, width = WIDTH * mark.first / count, max(WIDTH * (mark.last + 1 - mark.first) / count, 3)
    box = f'<rect class="{mark.style}" x="{min(left, WIDTH - width):.1f}" width="{width:.1f}" height="{HEIGHT}"/>'
    return f'<a href="#{mark.link}"><title>{html.escape(mark.title)}</title>{box}</a>' if mark.link else box


def _figure(caption: str, labels: str, drawing: str, style: str) -> str:
    name = html.escape(caption)
    return (
        f'<figure class="{style}"><figcaption>{name}</figcaption><div class="plot">{labels}<svg role="img" '
        f'aria-label="{name}" viewBox="0 0 {WIDTH} {HEIGHT}" preserveAspectRatio="none">{drawing}</svg></div></figure>'
    )


def trend(caption: str, lines: Sequence[Line], limits: Sequence[float], marks: Sequence[Mark], columns: int) -> str:
    count, (low, high) = len(lines[0].values), _span(lines, limits)

    def height(values: Array) -> Array:
        return HEIGHT * (high - values) / (high - low)

    def rules(values: Sequence[float], style: str) -> str:
        return "".join(f'<path class="{style}" d="M0 {y:.1f}H{WIDTH}"/>' for y in height(np.array(values)))

    ticks = _ticks(low, high)
    drawing = [*(_shade(mark, count) for mark in marks), rules(ticks, "rule"), rules(limits, "limit")]
    for line in lines:
        across, up = _envelope(line.values, columns)
        drawing.append(f'<path class="{line.style}" d="{_path(WIDTH * across / count, height(up))}"/>')
    labels = (
        f'<span style="top:{y:.1f}%">{tick:.8g}</span>' for tick, y in zip(ticks, height(np.array(ticks)), strict=True)
    )
    return _figure(caption, "".join(labels), "".join(drawing), "trend")


def strip(caption: str, marks: Sequence[Mark], count: int) -> str:
    return _figure(caption, "", "".join(_shade(mark, count) for mark in marks), "strip")


def time_axis(first: int, last: int, label: Callable[[int], str]) -> str:
    """Labels for the start, the middle and the end of the charts above it."""
    cells = (f"<span>{html.escape(label(row))}</span>" for row in (first, (first + last) // 2, last))
    return f'<p class="axis">{"".join(cells)}</p>'

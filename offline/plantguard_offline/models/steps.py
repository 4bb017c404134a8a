"""Pair each row with the row one control period later, wherever the input held still between them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from plantguard_runtime.core.design import Array, Layout
from plantguard_runtime.errors import InputError

from ..readers.stamps import row_interval
from ..spec.plant import Plant
from ..spec.plant_logs import Log

HELD_OUT = 0.3  # the share of the steps that tries an estimate made without them
_GAP = 1.75  # of the usual row interval: more than jitter, less than one lost row
_JITTER = 0.2  # of the period: the most by which one step may be long or short
_MISMATCH = 0.03  # of the period: the most by which the typical step may be
_EXACT = 1e-6  # of the period: a clock this near is only rounded

Indices = NDArray[np.intp]
UNSTATED = Layout(0, 0)


def filtered(polynomial: Array, values: Array) -> Array:
    """Through `1 / polynomial(q)` along the first axis, from rest at the first value."""
    if len(polynomial) == 1:
        return values
    return np.asarray(lfilter([1.0], polynomial, values - values[0], axis=0) + values[0] / polynomial.sum())


@dataclass(frozen=True, eq=False)
class Steps:
    """One-period transitions in scaled units: `successors` followed z."""

    z: Array
    successors: Array
    places: NDArray[np.int64]  # (log, first line, last line) of each step
    sources: tuple[str, ...]
    unsteady: NDArray[np.int64]  # for each input, the periods lost because it moved inside them
    # The rest have an entry for each step. Left out, the steps are exact, apart and unrelated.
    previous: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # the step that led here, or -1
    fresh: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))  # these overlap no other such
    stretch: Array = field(default_factory=lambda: np.zeros(0))  # by which its log's steps outlast the period
    late: Array = field(default_factory=lambda: np.zeros(0))  # its log's delay from reading to input, in periods
    swings: Array | None = None  # (steps, periods on, n): what holding its input still would add to later readings
    layout: Layout = UNSTATED  # of z; left out, it is `[x; u; 1]`
    averaged: bool = False  # each step has the mean input of its period
    slack: Array | float = 0.0  # how wrong the corrections made to `successors` may be

    def __post_init__(self) -> None:
        if self.layout == UNSTATED:
            n = self.successors.shape[1]
            object.__setattr__(self, "layout", Layout(n, self.z.shape[1] - n - 1))
        for name, value in ("previous", -1), ("fresh", True), ("stretch", 0.0), ("late", 0.0):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self), value))

    def __len__(self) -> int:
        return len(self.z)

    @property
    def overlap(self) -> float:
        """How many steps share each period, as they do in a log that is faster than the period."""
        return len(self) / max(int(self.fresh.sum()), 1)

    @property
    def readings(self) -> Array:
        return self.z[:, self.layout.reading]

    @property
    def inputs(self) -> Array:
        return self.z[:, self.layout.input]

    @cached_property
    def _origins(self) -> tuple[Indices, Indices]:
        """The first step of each step's unbroken run, and how many steps back that is. Each round doubles the reach."""
        first, ages = np.where(self.previous < 0, np.arange(len(self)), self.previous), (self.previous >= 0).astype(int)
        while ages[first].any():
            first, ages = first[first], ages + ages[first]
        return first, ages

    @property
    def ages(self) -> Indices:
        """For each step, how many came before it with no break."""
        return self._origins[1]

    @cached_property
    def in_runs(self) -> Indices:
        """Every step, with each unbroken run together and in order."""
        return np.argsort(self._origins[0], kind="stable")

    @property
    def runs(self) -> list[Indices]:
        return np.split(self.in_runs, np.flatnonzero(self.ages[self.in_runs] == 0))[1:]

    def filtered(self, polynomial: Array, values: Array) -> Array:
        """`values` has a row for each step. Each run starts from the state in which the last one ended."""
        result = np.empty(values.shape)
        result[self.in_runs] = filtered(polynomial, values[self.in_runs])
        return result

    def place(self, step: int) -> str:
        log, first, last = self.places[step]
        return f"{self.sources[log]} lines {first} to {last}"

    def subset(self, keep: NDArray[np.bool_]) -> "Steps":
        renumbered = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
        return replace(
            self,
            z=self.z[keep],
            successors=self.successors[keep],
            places=self.places[keep],
            previous=renumbered[self.previous[keep]],
            fresh=self.fresh[keep],
            stretch=self.stretch[keep],
            late=self.late[keep],
            swings=None if self.swings is None else self.swings[keep],
        )


def windows(log: Log, period: float) -> tuple[Indices, Indices]:
    """The first and last row of each stretch of the log that lasts one period."""
    if log.times is None:
        return np.arange(len(log.lines) - 1), np.arange(1, len(log.lines))
    usual, intervals = row_interval(log.times), np.diff(log.times)
    if (
        not usual > 0
        or (intervals == 0).sum() > 0.3 * len(intervals) > (np.diff(log.states, axis=0) == 0).all(axis=1).sum()
    ):
        raise InputError(
            f"{log.source}: the time stamps repeat, or there are too few rows. Log more rows, with a finer clock, "
            "or set row_interval under [data]."
        )
    if (span := np.nanmax(log.times)) < (1 - _JITTER) * period:
        raise InputError(
            f"{log.source} spans {span:.3g} s, less than one period. If its times are not in seconds, set time_unit "
            'under [data] (a spreadsheet\'s serial dates are "d").'
        )
    # A gap, a clock that restarts and a missing stamp each become a jump that no period can span.
    broken = ~((intervals > 0) & (intervals < _GAP * usual))
    clock = np.concatenate([[0.0], np.cumsum(np.where(broken, 3 * max(period, usual), intervals))])
    after = np.minimum(np.searchsorted(clock, clock + period), len(clock) - 1)
    last = after - (np.abs(clock[after - 1] - clock - period) < np.abs(clock[after] - clock - period))
    error = clock[last] - clock - period
    first = np.flatnonzero(np.abs(error) <= min(_JITTER * period, usual / 2) * (1 + 1e-9))
    steady = float(np.mean(intervals[~broken]))
    rows = max(1, round(period / steady))
    if (
        abs(rows * steady - period) > _MISMATCH * period
        and abs(max(1, round(period / usual)) * usual - period) > _MISMATCH * period
    ):
        raise InputError(
            f"{log.source}: rows are {usual:.4g} s apart, and sample_time = {period:g} is not a multiple of that. Use "
            f"sample_time = {rows * usual:.4g}, or set time_unit under [data] if the times are not in seconds."
        )
    return first, last[first]


def _any_between(marks: NDArray[np.bool_], first: Indices, stop: Indices) -> NDArray[np.bool_]:
    counts = np.concatenate([np.zeros((1, marks.shape[1]), np.int64), np.cumsum(marks, axis=0)])
    found: NDArray[np.bool_] = counts[stop] > counts[first]
    return found


def _held_inputs(u: Array, first: Indices, last: Indices, tolerance: float) -> tuple[Array, NDArray[np.bool_]]:
    """The input over each window, and which inputs moved inside it. The last row's input is not part of it."""
    moved = _any_between(np.abs(np.diff(u, axis=0)) > max(tolerance, 1e-12), first, last - 1)
    if tolerance == 0 or not len(first):
        return u[first], moved
    bounds, filled = np.column_stack([first, last]).ravel(), np.nan_to_num(u)
    span = np.maximum.reduceat(filled, bounds)[::2] - np.minimum.reduceat(filled, bounds)[::2]
    return np.add.reduceat(filled, bounds)[::2] / (last - first)[:, None], moved | (span > tolerance)


def _stretch(log: Log, first: Indices, last: Indices, period: float, periods: int) -> float:
    """The share by which the typical step is longer than the period, if jitter cannot account for it."""
    if log.times is None or not len(first):
        return 0.0
    errors = (log.times[last] - log.times[first]) / period - 1
    mean = float(errors.mean())
    return mean if abs(mean) > max(_EXACT, 3 * float(errors.std()) / np.sqrt(periods)) else 0.0


def steps_of(
    plant: Plant, logs: list[Log], number: int, period: float, rows: tuple[Indices, Indices], u: Array
) -> Steps:
    """The given windows of one log, with the input over each. Those with an empty cell are left out."""
    log, (first, last) = logs[number], rows
    x, loads = plant.states.scaled(log.states), plant.loads.scaled(log.loads)
    layout = Layout(len(plant.states), len(plant.inputs), loads=len(plant.loads))
    use = ~_any_between(np.isnan(log.inputs), first, last).any(axis=1) & ~np.isnan(x[first] + x[last]).any(axis=1)
    use &= ~np.isnan(loads[first]).any(axis=1)
    first, last = first[use], last[use]
    ending_at = np.full(len(x), -1)
    ending_at[last] = np.arange(len(last))
    fresh = np.diff(first // (round(np.median(last - first)) if len(first) else 1), prepend=-1) > 0
    return Steps(
        z=layout.point(layout.at_rest(x[first], u[use], loads[first]), u[use]),
        layout=layout,
        successors=x[last],
        places=np.column_stack([np.full(len(first), number), log.lines[first], log.lines[last]]),
        sources=tuple(log.source for log in logs),
        unsteady=np.zeros(len(plant.inputs), np.int64),
        previous=ending_at[first],
        fresh=fresh,
        stretch=np.full(len(first), _stretch(log, first, last, period, int(fresh.sum()))),
        late=np.full(len(first), (log.input_delay or 0.0) / period),
    )


def joined(parts: list[Steps]) -> Steps:
    starts = np.cumsum([0, *map(len, parts)])
    names = ["z", "successors", "places", "fresh", "stretch", "late"] + ["swings"] * (parts[0].swings is not None)
    stacked: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return replace(
        parts[0],
        unsteady=np.sum([part.unsteady for part in parts], axis=0),
        previous=np.concatenate(
            [np.where(part.previous < 0, -1, part.previous + start) for part, start in zip(parts, starts, strict=False)]
        ),
        **stacked,
    )


def steps_from(plant: Plant, logs: list[Log], period: float) -> Steps:
    parts = []
    for number, log in enumerate(logs):
        first, last = windows(log, period)
        held, moved = _held_inputs(plant.inputs.scaled(log.inputs), first, last, 2 * plant.data.input_tolerance)
        still = ~moved.any(axis=1)
        steps = steps_of(plant, logs, number, period, (first[still], last[still]), held[still])
        parts.append(replace(steps, unsteady=moved.sum(axis=0)))
    return joined(parts)

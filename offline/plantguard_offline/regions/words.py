"""What a surface and its regions come to, in the user's units: for the design's record, and for a refusal."""

import functools
import itertools
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array, Channels, Layout
from plantguard_runtime.core.tolerances import ABSURD

from ..models.behaviour import figure
from ..models.least_squares import STANDARD_ERRORS
from ..readers.decoding import quoted
from ..spec.plant import Plant
from ..spec.plant_logs import Log
from .chain import Link
from .cover import Part
from .curved_plant import CurvedPlant, logged
from .fit.surface import Surface
from .summary import amount

_POINTS = 41  # across the range, for a plot
_NUDGE = 1e-4  # scaled
_UNSTABLE, _GROWN = 1.004, 1.5  # a pole, with which an error doubles within 175 samples; and times a step's first speed
_LONGEST = 4096  # samples of a step response
_STRAIGHT = 1.1  # the steepest slope of a curve over its flattest: with less, it is not worth a word
_WILD = 1000  # a factor past which the figure means nothing: the effect passes through zero
_NOTICEABLE = 0.005  # of a range
_WIDE_EDGE = 0.05  # the same: a guard always stops a little short of where its regions end
_CAUSES = {
    "noise": "the noise, and whatever the fit leaves unexplained",
    "bend": "the plant's curve within one region",
    "doubt": "what the logs leave unknown of fast moves",
}


def _slopes(channels: Channels, scaled: Array) -> Array:
    """The user's units in one scaled unit."""
    return (channels.unscaled(scaled + _NUDGE) - channels.unscaled(scaled - _NUDGE)) / (2 * _NUDGE)


def _along(curved: CurvedPlant) -> tuple[Channels, int]:
    n = len(curved.plant.states)
    return (curved.plant.states, curved.along) if curved.along < n else (curved.plant.loads, curved.along - n)


def _pulse(A: Array, B: Array, state: int) -> Array:
    """How fast a state moves in each sample after a step of an input, until that has grown out of all measure."""
    moves = B[:, None]
    while moves.shape[1] < _LONGEST and np.abs(A).max() < ABSURD:
        moves, A = np.hstack([moves, A @ moves]), A @ A
    return np.asarray(moves[state])


def _fading(pulse: Array, peak: int) -> tuple[float | None, float]:
    """The samples in which it falls from a peak by a factor of e, if it does, and the most that it grows to before.

    The slowest pole would be that of a wall or another hidden mass, which the logs hardly fix.
    """
    shares = pulse[peak:] / (pulse[peak] or 1.0)
    if not (k := int(np.argmax(shares < 1 / np.e))):
        return None, float(shares.max())
    return float(np.interp(1 / np.e, shares[[k, k - 1]], [k, k - 1])), float(shares[:k].max())


def _largest_pole(layout: Layout, rows: Array) -> float:
    return float(np.abs(np.linalg.eigvals(layout.transition(rows)[:, layout.memory])).max())


def _surely_unstable(surface: Surface, point: Array, rows: Array) -> bool:
    """A relay at one set-point, under a load that wanders, gives a surface wild poles that the logs do not fix."""
    layout, z = surface.frame.layout, point + _NUDGE * np.vstack([np.eye(len(point)), -np.eye(len(point))])
    moves = np.subtract(*np.split(surface.doubts(surface.sample_of(z, surface.predict(z))), 2)) / 2
    pole = _largest_pole(layout, rows)
    doubt = np.linalg.norm([_largest_pole(layout, rows + move) - pole for move in moves.T]) / _NUDGE
    return bool(pole - STANDARD_ERRORS * doubt > 1)


@functools.lru_cache(1)
def profile(curved: CurvedPlant) -> dict[str, Any]:
    """At rest across the range: one state's answer to its strongest input.

    `rate` is the steepest part of a step response, in a second. The gain and the time constant are None where the plant
    does not settle by itself.
    """
    plant, surface, (states, _) = curved.plant, curved.surface, curved.served
    layout, n, (channels, at) = surface.frame.layout, len(plant.states), _along(curved)
    state = at if curved.along < n else 0
    j = int(np.abs(curved.gains[state]).argmax())
    ends = (states.lower[at], states.upper[at]) if curved.along < n else (channels.lower[at], channels.upper[at])
    values, readings = np.linspace(*ends, 2 * _POINTS + 1)[1::2], np.tile(curved.readings.mean(axis=0), (_POINTS, 1))
    readings[:, curved.along] = channels.scaled(values[:, None])[:, at]
    z = curved.resting(readings, np.tile(curved.steps.inputs.mean(axis=0), (_POINTS, 1)))
    units = _slopes(plant.states, z[:, layout.reading])[:, state] / _slopes(plant.inputs, z[:, layout.input])[:, j]
    nudges = _NUDGE * np.eye(layout.width)
    gains, times, rates, unstable = list[float | None](), list[float | None](), [], []
    for point, unit in zip(z, units, strict=True):
        rows = ((surface.predict(point + nudges) - surface.predict(point - nudges)) / (2 * _NUDGE)).T
        step = layout.transition(rows)
        A, B = step[:, layout.memory], step[:, layout.input][:, j]
        pole, pulse = _largest_pole(layout, rows), _pulse(A, B, state)
        samples, growth = _fading(pulse, peak := int(np.abs(pulse[: 2 * curved.lag]).argmax()))
        unstable.append(pole > _UNSTABLE and growth > _GROWN and _surely_unstable(surface, point, rows))
        gains.append(float(np.linalg.solve(np.eye(len(A)) - A, B)[state] * unit) if pole < 1 else None)
        times.append(samples * plant.sample_time if samples and not unstable[-1] else None)
        rates.append(float(pulse[peak] * unit / plant.sample_time))
    return {
        "state": state,
        "input": j,
        "at": values.tolist(),
        "gain": gains,
        "time_constant": times,
        "rate": rates,
        "unstable": unstable,
    }


def runs_away(curved: CurvedPlant) -> tuple[float, float] | None:
    """The stretch of the range over which the plant is clearly unstable, if there is one."""
    found = profile(curved)
    unstable = list(itertools.compress(found["at"], found["unstable"]))
    return (min(unstable), max(unstable)) if len(unstable) > _POINTS / 5 else None


def changes(curved: CurvedPlant) -> tuple[float, float]:
    """The factors by which an input's first effect, and the time constant, change across the range."""
    found = profile(curved)
    sizes = np.abs(found["rate"]), np.array([time for time in found["time_constant"] if time] or [1.0])
    rate, time = (float(np.quantile(size, 0.95) / max(np.quantile(size, 0.05), 1e-300)) for size in sizes)
    return rate, time


def steepness(curved: CurvedPlant) -> str:
    channels, at = _along(curved)
    name, cause = quoted(channels.names[at]), quoted(curved.plant.inputs.names[profile(curved)["input"]])
    if unstable := runs_away(curved):
        return f"it is unstable between {' and '.join(amount(channels, at, end) for end in unstable)} of {name}"
    factors = zip((f"the first effect of {cause}", "the time constant"), changes(curved), strict=True)
    sizes = ((what, figure(by) if by < _WILD else f"over {_WILD}") for what, by in factors if by > _STRAIGHT)
    if clauses := [f"{what} changes by a factor of {size}" for what, size in sizes]:
        return f"across the range of {name}, {', and '.join(clauses)}"
    return "its answer to an input depends on how it is moving"


def _cause(parts: list[Part]) -> str:
    """Of the bounds that were too large."""
    shares = [part.shares for part in parts if part.shares]
    if not shares:
        return "the logs hold too few steps there"
    largest = max(
        _CAUSES, key=lambda cause: sum(each[cause].max() / np.sum([*each.values()], axis=0).max() for each in shares)
    )
    return f"the model's error outweighs the inputs, and most of it is {_CAUSES[largest]}"


def why_none(curved: CurvedPlant, parts: list[Part]) -> str:
    channels, at = _along(curved)
    hidden = curved.layout.history.readings > 1
    return (
        f"No region of {quoted(channels.names[at])} has a design either: {_cause(parts)}. Log larger and quicker moves "
        "of the inputs all over the range (plantguard collect)"
        + (", or measure the state that is hidden behind the reading." if hidden else ".")
    )


def _short_of(channels: Channels, i: int, lower: float, upper: float) -> list[tuple[str, float]]:
    """The sides on which a stretch stops short of the limits."""
    gaps = ("below", lower, lower - channels.lower[i]), ("above", upper, channels.upper[i] - upper)
    return [(side, end) for side, end, gap in gaps if gap > _NOTICEABLE * 2 * channels.scale[i]]


def load_gap(curved: CurvedPlant, chain: list[Link]) -> str | None:
    """The guard cannot keep a load out of part of its range, so regions along one must serve all of it."""
    channels, at = _along(curved)
    if channels is not curved.plant.loads or not (gaps := _short_of(channels, at, chain[0].low, chain[-1].high)):
        return None
    where = " or ".join(f"{side} {amount(channels, at, end)}" for side, end in gaps)
    return f"No region has a design for {quoted(channels.names[at])} {where}. Narrow that load's range if you can."


def kept_out(curved: CurvedPlant, chain: list[Link], parts: list[Part]) -> list[str]:
    """Each part of the limits that the guard keeps the plant or an input out of, and why."""
    plant, (states, inputs), lines = curved.plant, curved.served, []
    logs = logged(plant.states, curved.steps.readings), logged(plant.inputs, curved.steps.inputs)
    for i, name in enumerate(plant.states.names):
        for k, side in enumerate(("below", "above")):
            end = (min, max)[k](link.local.readings[k][i] for link in chain)
            cause = f"the logs go no further than {amount(plant.states, i, logs[0][k][i])}"
            if i == curved.along:
                covered, beyond = (chain[0].low, chain[-1].high)[k], parts[-k]
                if abs(covered - states[k][i]) > _WIDE_EDGE * 2 * plant.states.scale[i]:
                    apart = beyond.local is not None and beyond.local is not chain[-k].local
                    end, cause = covered, "the regions there do not overlap enough" if apart else _cause([beyond])
            if side in dict(_short_of(plant.states, i, end, end)):
                lines.append(f"{name} {side} {amount(plant.states, i, end)}: {cause}")
    for j, name in enumerate(plant.inputs.names):
        for side, end in _short_of(plant.inputs, j, inputs.lower[j], inputs.upper[j]):
            last = amount(plant.inputs, j, logs[1][side == "above"][j])
            lines.append(f"{name} {side} {amount(plant.inputs, j, end)}: the logs go no further than {last}")
    return lines


def beyond_given_curves(plant: Plant, logs: list[Log]) -> list[str]:
    """Where a state's `curve` is followed past its last point."""
    notes, readings = [], np.vstack([log.states for log in logs])
    for i, (name, protect) in enumerate(zip(plant.states.names, plant.protect, strict=True)):
        if (curve := plant.states.curve(i)) is None:
            continue
        (first, last), column = curve.rows[[0, -1], 0], readings[:, i]
        for side, end, rows, is_open in (
            ("below", first, column < first, protect == "max"),
            ("above", last, column > last, protect == "min"),
        ):
            causes = [f"{rows.sum()} logged rows lie there"] if rows.any() else []
            if is_open:
                causes.append("that end is not protected")
            if causes:
                notes.append(
                    f"The curve of {quoted(name)} is taken to go on straight {side} {amount(plant.states, i, end)}, "
                    f"and {' and '.join(causes)}. Give it more points if it does not."
                )
    return notes


def learned(curved: CurvedPlant, chain: list[Link]) -> list[str]:
    """The curves that came from the logs, and where a shape is followed past them."""
    plant, (states, inputs), given, lines = curved.plant, curved.served, curved.survey.plant, []
    for channels, own, box in (plant.states, given.states, states), (plant.inputs, given.inputs, inputs):
        ratios = np.divide(*channels.scales(*box)[::-1])
        lines += [
            f"The curve of {name} was learned from the logs: its slope changes by a factor of {figure(ratios[i])}."
            for i, name in enumerate(channels.names)
            if own.curve(i) is None and ratios[i] > _STRAIGHT
        ]
    reached = [
        np.append(link.local.readings[k][: len(plant.states)], link.local.inputs[k]) for link in chain for k in (0, 1)
    ]
    ends = np.split(np.array([np.min(reached, axis=0), np.max(reached, axis=0)]), [len(plant.states)], axis=1)
    for channels, values, (lower, upper) in zip(
        (plant.states, plant.inputs), (curved.steps.readings, curved.steps.inputs), ends, strict=True
    ):
        logs = logged(channels, values)
        for i in np.flatnonzero(
            np.maximum(logs.lower - lower, upper - logs.upper) > _NOTICEABLE * 2 * channels.scale
        ).tolist():
            reach = np.minimum(lower, logs.lower), np.maximum(upper, logs.upper)
            low, high, least, most = (amount(channels, i, end[i]) for end in (*logs, *reach))
            lines.append(
                f"The logs hold {channels.names[i]} from {low} to {high}. The fit is followed from {least} to {most}, "
                "and its growing doubt there is in the bound."
            )
    return lines

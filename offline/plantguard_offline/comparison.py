"""What changed between two designs of one plant: the model, the bound and the covered range."""

from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array, Channels, Design
from plantguard_runtime.errors import InputError

from .audit.words import amount, span
from .models.behaviour import figure, in_words, is_stable, responses_of
from .readers.headers import same_unit
from .summary import summarise

_SAME = 0.05  # of a figure: two fits to one plant differ by about this
_POINTS = 101  # along each state: they give the covered range to a percent
_SHARES = (0.15, 0.5, 0.85)  # of a range: where models that change across it are compared
_NUDGE = 1e-3  # of a half-range, over which a curve's slope is taken
_RISEN = 0.63  # of a step response, as after one time constant


def _covered_ranges(design: Design) -> list[list[float] | None]:
    """For each state, the ends of what is covered with the other states at the operating point."""
    states, ranges = design.states, list[list[float] | None]()
    for i in range(len(states)):
        points = np.tile(states.operating, (_POINTS, 1))
        points[:, i] = np.linspace(states.lower[i], states.upper[i], _POINTS)
        covered = [float(point[i]) for point in points if design.covers(point)]
        ranges.append([covered[0], covered[-1]] if covered else None)
    return ranges


def _slopes(channels: Channels, at: Array) -> Array:
    """The user's units in one scaled unit, about these values."""
    middle = channels.scaled(at)
    return (channels.unscaled(middle + _NUDGE) - channels.unscaled(middle - _NUDGE)) / (2 * _NUDGE)


def _near(design: Design, x: Array) -> dict[str, Any]:
    """The model and its bound about a reading, in the user's units."""
    local, slopes = design.near(x), _slopes(design.states, x[: len(design.states)])
    responses = responses_of(local.model.centre, local.layout)
    risen: Array = (np.abs(responses) >= _RISEN * np.abs(responses[-1])).argmax(axis=0) * design.sample_time
    gains = responses[-1] * slopes[:, None] / _slopes(design.inputs, design.resting_input(x))
    return {
        "model": in_words(local),
        "gains": gains.tolist() if is_stable(local) else None,
        "rise_times": risen.tolist() if is_stable(local) else None,
        "bounds": (local.model.bound * slopes).tolist(),
    }


def _places(old: Design, new: Design) -> dict[str, Array]:
    """The states at which to compare, by words for them. A straight model is the same everywhere."""
    curved = [design for design in (new, old) if design.regions or design.states.curves or design.inputs.curves]
    if not curved:
        return {"": old.states.operating}
    i = next((design.along for design in curved if design.regions and design.along < len(old.states)), 0)
    lower, upper = max(old.states.lower[i], new.states.lower[i]), min(old.states.upper[i], new.states.upper[i])
    places = {}
    for share in _SHARES:
        x = old.states.operating.copy()
        x[i] = lower + share * (upper - lower)
        places[f"With {old.states.names[i]} at {amount(old.states, i, x[i])}: "] = x
    return places


def _facts(design: Design, places: dict[str, Array]) -> dict[str, Any]:
    summary = summarise(design)
    return {
        **{key: summary[key] for key in ("policy", "sample_time", "margin", "reserve", "coverage", "caveats")},
        **_near(design, design.states.operating),
        "regions": len(design.parts),
        "across": [{"state": x.tolist(), **_near(design, x)} for x in places.values()],
        "covered": _covered_ranges(design),
    }


def _change(what: str, old: float, new: float, unit: str = "") -> list[str]:
    if abs(new - old) <= _SAME * abs(old):
        return []
    return [f"{what} went from {figure(old)} to {figure(new)} {unit}".rstrip() + "."]


def _model_changes(design: Design, old: dict[str, Any], new: dict[str, Any], period: float) -> list[str]:
    if old["gains"] is None or new["gains"] is None:
        return [] if old["model"][0] == new["model"][0] else [f"Before: {old['model'][0]}", f"Now: {new['model'][0]}"]
    states, inputs, lines = design.states, design.inputs, []
    sizes = np.maximum(np.abs(old["gains"]), np.abs(new["gains"])) * span(inputs) / span(states)[:, None]
    for i, j in np.argwhere(sizes > _SAME * sizes.max()):
        pair = f"{inputs.names[j]} on {states.names[i]}"
        lines += _change(f"The gain of {pair}", old["gains"][i][j], new["gains"][i][j])
        before, now = old["rise_times"][i][j], new["rise_times"][i][j]
        if abs(now - before) > period:
            lines += _change(f"The response time of {pair}", before, now, "s")
    return lines


def _each_change(what: str, channels: Channels, old: list[float], new: list[float]) -> list[str]:
    rows = zip(channels.names, channels.units, old, new, strict=True)
    return [line for name, unit, before, now in rows for line in _change(f"The {what} on {name}", before, now, unit)]


def _range_changes(design: Design, old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    def words(ends: list[float] | None) -> str:
        return f"{ends[0]:.4g} to {ends[1]:.4g}" if ends else "nothing"

    lines = _change("The covered share of the limits", 100 * old["coverage"], 100 * new["coverage"], "%")
    for name, before, now in zip(design.states.names, old["covered"], new["covered"], strict=True):
        if words(before) != words(now):
            lines.append(f"Of {name}, it covers {words(now)}, and it covered {words(before)}.")
    return lines


def compare_designs(old: Design, new: Design) -> tuple[dict[str, Any], str]:
    """The figures of each with the changes between them, and those changes as text."""
    for kind, one, other in ("states", old.states, new.states), ("inputs", old.inputs, new.inputs):
        units = zip(one.units, other.units, strict=False)
        if one.names != other.names or any(all(pair) and not same_unit(*pair) for pair in units):
            raise InputError(
                f"The designs are of different plants: one has the {kind} {', '.join(one.labels)}, and the other "
                f"{', '.join(other.labels)}."
            )
    places = _places(old, new)
    before, now, period = _facts(old, places), _facts(new, places), max(old.sample_time, new.sample_time)
    model = _change("The number of regions", before["regions"], now["regions"])
    bound = _change("The period", old.sample_time, new.sample_time, "s") + _change("The margin", old.margin, new.margin)
    for where, one, other in zip(places, before["across"], now["across"], strict=True):
        model += [where + line for line in _model_changes(new, one, other, period)]
        bound += [where + line for line in _each_change("bound", new.states, one["bounds"], other["bounds"])]
    bound += _each_change("reserve", new.inputs, before["reserve"], now["reserve"])
    others = [f"New caveat: {caveat}" for caveat in new.caveats if caveat not in old.caveats]
    others += [f"No longer: {caveat}" for caveat in old.caveats if caveat not in new.caveats]
    if old.policy != new.policy:
        others.insert(0, f"The policy went from {old.policy} to {new.policy}.")
    changes = {"model": model, "bound": bound, "covered range": _range_changes(new, before, now)}
    lines = []
    for heading, found in changes.items():
        lines += (
            [f"The {heading}", *(f"  - {line}" for line in found)] if found else [f"The {heading} is much the same."]
        )
    return {"old": before, "new": now, "changes": changes | {"other": others}}, "\n".join([*lines, *others])

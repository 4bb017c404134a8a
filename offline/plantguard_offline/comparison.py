"""What changed between two designs of one plant: the model, the bound and the covered range."""

from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.errors import InputError

from .models.behaviour import figure, in_words, is_stable, step_responses
from .readers.headers import same_unit
from .summary import summarise

_SAME = 0.05  # of a figure: two fits to one plant differ by about this
_POINTS = 101  # along each state: they give the covered range to a percent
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


def _facts(design: Design) -> dict[str, Any]:
    summary, responses = summarise(design), step_responses(design)
    risen: Array = (np.abs(responses) >= _RISEN * np.abs(responses[-1])).argmax(axis=0) * design.sample_time
    return {
        **{key: summary[key] for key in ("policy", "sample_time", "margin", "reserve", "coverage", "caveats")},
        "model": in_words(design),
        "gains": responses[-1].tolist() if is_stable(design) else None,
        "rise_times": risen.tolist() if is_stable(design) else None,
        "bounds": (design.model.bound * design.states.scale).tolist(),
        "covered": _covered_ranges(design),
    }


def _change(what: str, old: float, new: float, unit: str = "") -> list[str]:
    if abs(new - old) <= _SAME * abs(old):
        return []
    return [f"{what} went from {figure(old)} to {figure(new)} {unit}".rstrip() + "."]


def _model_changes(design: Design, old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    if old["gains"] is None or new["gains"] is None:
        return [] if old["model"][0] == new["model"][0] else [f"Before: {old['model'][0]}", f"Now: {new['model'][0]}"]
    states, inputs, lines = design.states, design.inputs, []
    sizes = np.maximum(np.abs(old["gains"]), np.abs(new["gains"])) * inputs.scale / states.scale[:, None]
    for i, j in np.argwhere(sizes > _SAME * sizes.max()):
        pair = f"{inputs.names[j]} on {states.names[i]}"
        lines += _change(f"The gain of {pair}", old["gains"][i][j], new["gains"][i][j])
        before, now = old["rise_times"][i][j], new["rise_times"][i][j]
        if abs(now - before) > max(old["sample_time"], new["sample_time"]):
            lines += _change(f"The response time of {pair}", before, now, "s")
    return lines


def _bound_changes(design: Design, old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    lines = _change("The period", old["sample_time"], new["sample_time"], "s")
    lines += _change("The margin", old["margin"], new["margin"])
    for what, key, channels in ("bound", "bounds", design.states), ("reserve", "reserve", design.inputs):
        for name, unit, before, now in zip(channels.names, channels.units, old[key], new[key], strict=True):
            lines += _change(f"The {what} on {name}", before, now, unit)
    return lines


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
    before, now = _facts(old), _facts(new)
    others = [f"New caveat: {caveat}" for caveat in new.caveats if caveat not in old.caveats]
    others += [f"No longer: {caveat}" for caveat in old.caveats if caveat not in new.caveats]
    if old.policy != new.policy:
        others.insert(0, f"The policy went from {old.policy} to {new.policy}.")
    changes = {
        "model": _model_changes(new, before, now),
        "bound": _bound_changes(new, before, now),
        "covered range": _range_changes(new, before, now),
    }
    lines = []
    for heading, found in changes.items():
        lines += (
            [f"The {heading}", *(f"  - {line}" for line in found)] if found else [f"The {heading} is much the same."]
        )
    return {"old": before, "new": now, "changes": changes | {"other": others}}, "\n".join([*lines, *others])

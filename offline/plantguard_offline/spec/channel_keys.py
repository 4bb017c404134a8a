"""The `[[state]]`, `[[load]]` and `[[input]]` sections of a plant file."""

import re

import numpy as np

from plantguard_runtime.core.design import Array, Channels
from plantguard_runtime.core.parts import Actuator

from ..readers.headers import plain_unit
from .plant import MOST_VALUES
from .toml_reader import Section

_COMMON = ("name", "min", "max", "unit", "column")
STATE_KEYS = (*_COMMON, "operating", "disturbance", "sensor_error", "valid", "protect", "curve")
LOAD_KEYS = (*_COMMON, "valid")
INPUT_KEYS = (*_COMMON, "operating", "failsafe", "reserve", "values", "dwell", "slew", "curve")
_FARTHEST = 1e7  # ranges from zero; beyond it, a double's rounding nears the runtime's margins
_FLATTEST = 1e-9  # of a curve's whole rise or run: across a smaller piece, rounding decides its inverse


def _span(section: Section, kind: str) -> tuple[float, float, float]:
    """A channel's lowest value, its highest, and its operating point. A load's is the middle of its range."""
    lower, upper = section.number("min"), section.number("max")
    operating = (lower + upper) / 2 if kind == "load" else section.number("operating")
    if not section.text("name").strip():
        raise section.wrong("name", "some text")
    if not upper - lower > 1e-30:
        raise section.error(f"min ({lower:g}) must be below max ({upper:g}). Swap or correct them.")
    if not lower <= operating <= upper:
        raise section.error(f"operating ({operating:g}) must lie between min ({lower:g}) and max ({upper:g}).")
    if values := _values(section):
        lower, upper = values[0], values[-1]
        if not lower <= operating <= upper:
            raise section.error(f"operating ({operating:g}) must lie between the values {lower:g} and {upper:g}.")
    if abs(operating) > _FARTHEST * (upper - lower):
        raise section.error(
            "the limits are too close together for their distance from zero. Log the deviation from a fixed value."
        )
    return lower, upper, operating


def _unit(section: Section) -> str:
    """Release 0.1's `init` wrote "cm) (cm" for a log that gives its units twice."""
    return plain_unit(re.sub(r"^(.+)[)\]] \(\1$", r"\1", section.text("unit", ""), flags=re.IGNORECASE))


def channels_of(top: Section, sections: list[Section], kind: str, least: int, most: int) -> Channels:
    if not least <= len(sections) <= most:
        cure = f"Add a [[{kind}]] section." if not sections else "Split the plant into smaller loops."
        raise top.error(f"there are {len(sections)} {kind}s, and plantguard handles {least} to {most}. {cure}")
    lower, upper, operating = np.array([_span(section, kind) for section in sections]).reshape(-1, 3).T.copy()
    names = tuple(section.text("name").strip() for section in sections)
    return Channels(names, tuple(map(_unit, sections)), lower, upper, operating)


def valid_ranges(sections: list[Section], channels: Channels) -> tuple[tuple[float, float] | None, ...]:
    """What each sensor can truly read, where that is stated."""
    ranges: list[tuple[float, float] | None] = []
    for section, operating in zip(sections, channels.operating, strict=True):
        if "valid" not in section:
            ranges.append(None)
            continue
        low, high = section.array("valid", 2).tolist()
        if not low < operating < high:
            around = "the operating point" if "operating" in section else "the middle of min and max"
            raise section.wrong("valid", f"[low, high], around {around}")
        ranges.append((low, high))
    return tuple(ranges)


def _values(section: Section) -> tuple[float, ...]:
    if "values" not in section:
        return ()
    values = sorted(section.array("values", None).tolist())
    if len(values) > MOST_VALUES:
        raise section.error(
            f"there are {len(values)} values, and plantguard handles 2 to {MOST_VALUES}. List only those that the "
            "guard may use, or remove the key if the steps are fine enough to count as continuous."
        )
    if len(set(values)) < max(len(values), 2):
        raise section.wrong("values", f"2 to {MOST_VALUES} different numbers, such as [0, 1]")
    lower, upper = section.number("min"), section.number("max")
    if values[0] < lower or values[-1] > upper:
        raise section.wrong("values", f"between min ({lower:g}) and max ({upper:g})")
    return tuple(values)


def actuator_of(section: Section) -> Actuator:
    values = _values(section)
    dwell = section.number("dwell", 0.0, least=0, most=1e7)
    slew = section.number("slew") if "slew" in section else None
    if slew is not None and slew <= 0:
        raise section.wrong("slew", "above 0: the most that the input may move in a second")
    if dwell and not values:
        raise section.error("dwell is for an input that switches. Give its values, such as [0, 1], or use slew.")
    if slew is not None and values:
        raise section.error("slew is for a continuous input, and this one has values. Remove one, or use dwell.")
    return Actuator(values=values, dwell=dwell, slew=slew)


def failsafe_of(section: Section) -> float:
    failsafe = section.number("failsafe", section.number("operating"), section.number("min"), section.number("max"))
    values = _values(section)
    if values and failsafe not in values:
        listing = ", ".join(f"{value:g}" for value in values)
        if "failsafe" in section:
            raise section.wrong("failsafe", f"one of the values ({listing})")
        raise section.error(
            f'"failsafe" is missing, and operating ({failsafe:g}) cannot stand in, since it is not one of the values '
            f"({listing}). Add the one that is safe when nothing can be trusted."
        )
    return failsafe


def reserve_of(section: Section) -> float | None:
    if "reserve" not in section:
        return None
    reserve, half = section.number("reserve", least=0), (section.number("max") - section.number("min")) / 2
    if reserve >= half:
        raise section.error(
            f"reserve = {reserve:g} counts either way, so it leaves nothing of the input's range. "
            f"Make it less than {half:g}."
        )
    return reserve


def curve_of(section: Section) -> Array | None:
    """Rows of `[value, effect]`, with the values rising."""
    if "curve" not in section:
        return None
    curve = section.array("curve", None, 2)
    if len(curve) < 2:
        raise section.wrong("curve", "two or more pairs of [value, effect]")
    if curve[0, 0] > curve[-1, 0]:
        curve = curve[::-1].copy()
    whole = curve[-1] - curve[0]
    backward = np.diff(curve, axis=0) * np.sign(whole) <= _FLATTEST * np.abs(whole)
    if backward.any():
        piece, column = np.argwhere(backward)[0]
        first, second = (f"[{value:g}, {effect:g}]" for value, effect in curve[piece : piece + 2])
        raise section.error(
            f"curve is not strictly monotone: its {('value', 'effect')[column]} stands still or turns back from "
            f"{first} to {second}. Correct or remove one of these points."
        )
    lower, upper = section.number("min"), section.number("max")
    if curve[0, 0] > lower or curve[-1, 0] < upper:
        raise section.error(
            f"curve runs from {curve[0, 0]:g} to {curve[-1, 0]:g}, and must span min ({lower:g}) to max ({upper:g}). "
            "Add points, or narrow the limits."
        )
    return curve

"""Read a design of any version, and refuse one that is malformed."""

import dataclasses
import json
from typing import Any

import numpy as np

from ..core.design import MODEL_KINDS, ON_FAULT, PROTECT, Design, Ranges
from ..core.parts import NO_CHANNELS, Actuator, Channels, ErrorSums, Evidence, ModelSet
from ..core.shape.curves import MOST_KNOTS, Curve
from ..core.shape.layout import History, Layout
from ..core.shape.regions import MOST_REGIONS, Band, Region
from ..core.shape.released import labelled_kind
from .checks import LARGEST, Arrays, is_count, is_number, polytope, require, take
from .limits import (
    MOST_BRIDGE,
    MOST_LAGS,
    MOST_MARGIN,
    MOST_MEMORY,
    MOST_SUMS,
    MOST_SWITCHED,
    MOST_VALUES,
)
from .rules import rules_of
from .writing import FACTS, SETTINGS


def _channels(arrays: Arrays, text: dict[str, Any], kind: str) -> Channels:
    names, units = tuple(text[f"{kind}_names"]), tuple(text[f"{kind}_units"])
    readable = all(isinstance(word, str) and word.isprintable() for word in names + units)
    require((names or kind == "load") and len(names) == len(units) and readable, f"the {kind} names are malformed")
    lower, upper, operating = (take(arrays, f"{kind}_{part}", len(names)) for part in ("lower", "upper", "operating"))
    ordered = (upper - lower > 1 / LARGEST) & (lower <= operating) & (operating <= upper)
    require(ordered.all(), f"the {kind} limits are out of order")
    curves = tuple(_curve(arrays, f"{kind}_curve_{i}", lower[i], upper[i]) for i in range(len(names)))
    return Channels(names, units, lower, upper, operating, curves if any(curves) else ())


def _curve(arrays: Arrays, name: str, lower: float, upper: float) -> Curve | None:
    if name not in arrays:
        return None
    rows = take(arrays, name, None, 2)
    rises = 2 <= len(rows) <= MOST_KNOTS and (np.diff(rows, axis=0) > 1 / LARGEST).all()
    require(rises and rows[0, 0] <= lower and upper <= rows[-1, 0], f"{name} does not rise across the limits")
    return Curve(rows)


def _sums(arrays: Arrays, n: int) -> ErrorSums:
    size, tests = len(take(arrays, "sums_gain", None, n)), len(take(arrays, "sums_limits", None))
    require(0 < size <= MOST_SUMS and 0 < tests <= MOST_SUMS, "the error sums are out of range")
    step, read = take(arrays, "sums_step", size, size), take(arrays, "sums_read", tests, size)
    sums = ErrorSums(step, arrays["sums_gain"], read, arrays["sums_limits"], int(take(arrays, "sums_warmup")))
    stable = np.abs(np.linalg.eigvals(step)).max() < 1
    require(stable and (sums.limits > 0).all() and 0 <= sums.warmup < 2**31, "the error sums are malformed")
    return sums


def _ranges(stored: list[Any], count: int) -> Ranges:
    ranges = tuple(None if ends is None else (float(ends[0]), float(ends[1])) for ends in stored)
    require(
        len(ranges) in (0, count) and all(ends is None or ends[0] < ends[1] for ends in ranges), "valid is malformed"
    )
    return ranges


def _layout(settings: dict[str, Any], n: int, m: int, loads: int) -> Layout:
    history, errors, load_lags = History(*settings["history"]), settings.get("errors", 0), settings.get("load_lags", 1)
    lags_fit = all(is_count(lags, 1, MOST_LAGS) for lags in (*history, load_lags))
    require(lags_fit and is_count(errors, 0, MOST_LAGS), "the history is out of range")
    layout = Layout(n, m, history, errors, loads, load_lags)
    require(layout.size <= MOST_MEMORY, "the history is too long")
    return layout


def _actuators(stored: list[Any], inputs: Channels) -> tuple[Actuator, ...]:
    actuators = tuple(Actuator(tuple(values), dwell, slew) for values, dwell, slew in stored)
    require(len(actuators) in (0, len(inputs)), "the actuators are malformed")
    require(sum(bool(actuator.values) for actuator in actuators) <= MOST_SWITCHED, "too many inputs are switched")
    for (values, dwell, slew), lower, upper in zip(actuators, inputs.lower, inputs.upper, strict=False):
        spans = values and len(values) <= MOST_VALUES and (values[0], values[-1]) == (lower, upper)
        switches = spans and (np.diff(values) > 0).all() and is_number(dwell, 0, LARGEST) and slew is None
        moves = not values and dwell == 0 and (slew is None or is_number(slew, 1 / LARGEST, LARGEST))
        require(switches or moves, "an actuator is malformed")
    return actuators


def _facts(arrays: Arrays, settings: dict[str, Any], layout: Layout, inputs: Channels) -> dict[str, Any]:
    """Those that version 3 added."""
    facts = {key: settings[key] for key in (*FACTS, "model_kind")}
    facts |= {"protect": tuple(facts["protect"]), "load_valid": _ranges(facts["load_valid"], layout.loads)}
    facts |= {"actuators": _actuators(facts["actuators"], inputs), "reserve": take(arrays, "reserve", None)}
    require(
        len(facts["protect"]) in (0, layout.states) and set(facts["protect"]) <= set(PROTECT), "protect is malformed"
    )
    require(is_count(facts["bridge"], 0, MOST_BRIDGE) and type(facts["calm"]) is bool, "bridge or calm is malformed")
    require(facts["model_kind"] in MODEL_KINDS, "the kind of model is unknown")
    require(len(facts["reserve"]) in (0, layout.inputs), "reserve is malformed")
    if "band_lower" in arrays:
        ends = (take(arrays, f"band_{end}", layout.states + layout.loads + layout.inputs) for end in Band._fields)
        band = facts["band"] = Band(*ends)
        require((band.lower < band.upper).all(), "the band is malformed")
    return facts | {"sums": _sums(arrays, layout.states) if "sums_step" in arrays else None}


def assemble(arrays: Arrays, version: int) -> Design:
    text = json.loads(arrays["text"].tobytes())
    settings: dict[str, Any] = text["settings"] if version > 1 else SETTINGS
    states, inputs = _channels(arrays, text, "state"), _channels(arrays, text, "input")
    loads = _channels(arrays, text, "load") if version > 2 else NO_CHANNELS
    layout = _layout(settings, len(states), len(inputs), len(loads))
    facts: dict[str, Any] = {"model_kind": labelled_kind(text["origin"], settings["policy"])}
    if version > 2:
        facts = _facts(arrays, settings, layout, inputs)
    n, m, d = layout.states, layout.inputs, layout.width
    z = take(arrays, "evidence_z", None, d)
    design = Design(
        name=text["name"],
        sample_time=float(take(arrays, "sample_time")),
        states=states,
        inputs=inputs,
        loads=loads,
        failsafe=take(arrays, "failsafe", m),
        sensor_error=take(arrays, "sensor_error", n),
        state_cuts=polytope(arrays, "state_cuts", n),
        input_cuts=polytope(arrays, "input_cuts", m),
        layout=layout,
        model=ModelSet(
            take(arrays, "model_centre", n, d),
            take(arrays, "model_generators", n, None, d),
            take(arrays, "model_disturbance", None, n),
            take(arrays, "model_normals", None, n),
        ),
        evidence=Evidence(
            z,
            take(arrays, "evidence_successors", len(z), n),
            take(arrays, "evidence_bound", n),
            take(arrays, "evidence_fit", n, d),
        ),
        scaled_domain=polytope(arrays, "domain", n),
        rules=rules_of(arrays, settings, layout, facts),
        origin=text["origin"],
        input_delay=settings["input_delay"],
        valid=_ranges(settings["valid"], n),
        margin=settings["margin"],
        on_fault=settings["on_fault"],
        own_disturbance=take(arrays, "own_disturbance", None, n) if "own_disturbance" in arrays else None,
        **facts,
    )
    model = design.model
    require(isinstance(design.name, str) and design.name.isprintable(), "the name is malformed")
    require(isinstance(design.origin, dict), "the origin is malformed")
    require(design.sample_time > 0, "the period is not positive")
    require(is_number(design.margin, 1, MOST_MARGIN), "the margin is out of range")
    require(design.on_fault in ON_FAULT, "on_fault is malformed")
    for key in "input_delay", "park_after":
        require(settings[key] is None or is_number(settings[key], 0, LARGEST), f"{key} is malformed")
    require(((inputs.lower <= design.failsafe) & (design.failsafe <= inputs.upper)).all(), "failsafe breaks a limit")
    require(np.allclose(loads.scaled(loads.upper), 1, rtol=0, atol=1e-10), "a load is not measured from its middle")
    require(not loads.curves, "a load has a curve")
    for (H, _), channels in (design.state_cuts, states), (design.input_cuts, inputs):
        require(not any(curve and H[:, i].any() for i, curve in enumerate(channels.curves)), "a cut involves a curve")
    parts = model.generators, model.disturbance, model.normals, design.scaled_domain.h
    require(all(part.size for part in parts), "the model set or the domain is empty")
    return _with_regions(design, arrays, settings["regions"], settings["along"]) if "regions" in settings else design


def _shapes(design: Design) -> tuple[object, ...]:
    """What the regions must share, so that one guard can serve them all."""
    plans, sums = design.filter_plans, design.sums and design.sums.read.shape
    return design.layout, plans.shift.shape, plans.debts.nonzero()[0].tolist(), design.model.normals.tolist(), sums


def _with_regions(design: Design, arrays: Arrays, count: int, along: int) -> Design:
    """Each is stored as a design. Only its own fields are taken from that, so all share the rest."""
    in_range = is_count(count, 2, MOST_REGIONS) and is_count(along, 0, len(design.readings) - 1)
    require(in_range and design.band, "the regions are out of range")
    regions = []
    for prefix in (f"region{j}_" for j in range(count)):
        part = assemble({key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}, 3)
        require(part.band and _shapes(part) == _shapes(design), "the regions differ in their shapes")
        regions.append(Region(*(getattr(part, name) for name in Region._fields)))
    lower, upper = np.array([region.band for region in regions])[:, :, along].T
    rising = (np.diff(lower) > 0) & (np.diff(upper) > 0) & (lower[1:] < upper[:-1])
    require(rising.all(), "the regions do not overlap in rising order")
    design = dataclasses.replace(design, regions=tuple(regions), along=along)
    own: dict[str, Any] = regions[design.parts.index(design.near(design.readings.operating))]._asdict()
    return dataclasses.replace(design, **own)  # so it holds nothing that the verifier does not prove

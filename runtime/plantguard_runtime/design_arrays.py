"""A design as named arrays, and back. A design is stored in the oldest version of the format that holds it."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .core.design import MODEL_KINDS, ON_FAULT, PROTECT, Design, Filter, Park, Ranges
from .core.parts import NO_CHANNELS, Actuator, Array, Channels, ErrorSums, Evidence, Level, ModelSet, Plans, Polytope
from .core.shape.curves import MOST_KNOTS, Curve
from .core.shape.layout import History, Layout
from .core.shape.regions import MOST_REGIONS, Band, Region
from .core.shape.released import labelled_kind

_MOST_ROWS = 2_000_000  # levels times the rows of the widest, which is what the guard allocates
_LARGEST = 1e100  # products of three stored numbers stay finite
MOST_MEMORY, MOST_LAGS = 48, 16  # entries, and samples of each channel: they bound the work in one sample
MOST_PLAN, MOST_PLAN_ROWS = 48, 6000  # the same
MOST_MARGIN = 100.0  # no design survives that much, so more is a slip
MOST_SWITCHED, MOST_VALUES = 2, 5  # the guard may try every combination of their values in one sample
MOST_SUMS = 256  # entries of the state of the error sums, and tests on it
MOST_BRIDGE = 10  # samples: the model alone is not trusted for longer
# What version 2 added, as it is in a design that version 1 can hold.
_SETTINGS: dict[str, Any] = {
    "input_delay": None,
    "valid": (),
    "margin": 1.0,
    "on_fault": "report",
    "park_after": None,
    "history": (1, 1),
}
# The same for version 3, whose files also leave out the placeholders for park's arrays in a filter design.
_FACTS = {"load_valid": (), "protect": (), "bridge": 0, "actuators": (), "calm": False}

Arrays = Mapping[str, NDArray[Any]]


def _fields(prefix: str, record: Any, *names: str) -> dict[str, Any]:
    return {f"{prefix}_{name}": getattr(record, name) for name in names or _names(record)}


def _names(record: Any) -> list[str]:
    return list(getattr(record, "_fields", None) or (field.name for field in dataclasses.fields(record)))


def _version(design: Design) -> int:
    layout = design.layout
    if (
        any(getattr(design, key) != default for key, default in _FACTS.items())
        or layout != Layout(layout.states, layout.inputs, layout.history)
        or design.model_kind != labelled_kind(design.origin, design.policy)
        or len(design.reserve)
        or design.sums is not None
        or design.band is not None
        or any(design.states.curves + design.inputs.curves)
    ):
        return 3
    if any(getattr(design, key) != default for key, default in _SETTINGS.items()):
        return 2
    return 1 if isinstance(design.rules, Park) and design.own_disturbance is None else 2


def _flat_rules(rules: Park | Filter, version: int) -> dict[str, Any]:
    if isinstance(rules, Filter):
        parts = [name for name in _names(rules.plans) if version > 2 or name not in ("debts", "moves")]
        return _fields("plans", rules.plans, *parts)
    numbers = {}
    for part in "H", "h", "F", "f", "gains":
        numbers[f"level_{part}"] = np.concatenate([getattr(level, part) for level in rules.levels])
    for part in "input_lower", "input_upper", "offset":
        numbers[f"level_{part}"] = np.stack([getattr(level, part) for level in rules.levels])
    return numbers


def flatten(design: Design) -> dict[str, Any]:
    version, channels = _version(design), {"state": design.states, "input": design.inputs}
    text: dict[str, Any] = {"name": design.name, "origin": design.origin}
    numbers = {key: getattr(design, key) for key in ("sample_time", "failsafe", "sensor_error")}
    numbers |= _fields("model", design.model) | _fields("evidence", design.evidence)
    numbers |= _fields("state_cuts", design.state_cuts) | _fields("input_cuts", design.input_cuts)
    numbers |= _fields("domain", design.scaled_domain) | _flat_rules(design.rules, version)
    if version < 3 or design.levels:
        numbers |= {"vertex_rows": design.vertex_rows, "qp_hessian": design.hessian, "qp_gradient": design.gradient}
    if design.own_disturbance is not None:
        numbers["own_disturbance"] = design.own_disturbance
    if version > 1:
        text["settings"] = {key: getattr(design, key) for key in _SETTINGS}
        text["settings"] |= {"margin": float(design.margin), "policy": design.policy}
    if version > 2:
        text["settings"] |= {key: getattr(design, key) for key in (*_FACTS, "model_kind")}
        text["settings"] |= {"errors": design.layout.errors, "load_lags": design.layout.load_lags}
        numbers |= {"reserve": design.reserve} | (_fields("sums", design.sums) if design.sums else {})
        numbers |= _fields("band", design.band) if design.band else {}
        channels["load"] = design.loads
    local: dict[str, Any] = {}
    if design.regions:
        text["settings"] |= {"regions": len(design.regions), "along": design.along}
        for j, part in enumerate(design.parts):
            local |= {f"region{j}_{key}": array for key, array in flatten(dataclasses.replace(part, origin={})).items()}
    for kind, group in channels.items():
        text |= _fields(kind, group, "names", "units")
        numbers |= _fields(kind, group, "lower", "upper", "operating")
        numbers |= {f"{kind}_curve_{i}": curve.rows for i, curve in enumerate(group.curves) if curve}
    sizes = [[len(level.h), len(level.f), len(level.gains)] for level in design.levels]
    return (
        {name: np.asarray(value, "<f8") for name, value in numbers.items()}
        | local
        | {
            "format_version": np.asarray(version, "<i8"),
            "level_sizes": np.array(sizes, "<i8"),
            "text": np.frombuffer(json.dumps(text, sort_keys=True).encode(), np.uint8),
        }
    )


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _take(arrays: Arrays, name: str, *shape: int | None) -> Array:
    """A finite float array of the given shape, in which None stands for any length."""
    array = arrays[name]
    fits = array.ndim == len(shape) and all(want in (None, got) for want, got in zip(shape, array.shape, strict=True))
    require(fits and array.dtype == "<f8", f"{name} has the wrong shape or type")
    require((np.abs(array) < _LARGEST).all(), f"{name} is not finite")
    return array


def _polytope(arrays: Arrays, name: str, width: int) -> Polytope:
    H = _take(arrays, f"{name}_H", None, width)
    return Polytope(H, _take(arrays, f"{name}_h", len(H)))


def _channels(arrays: Arrays, text: dict[str, Any], kind: str) -> Channels:
    names, units = tuple(text[f"{kind}_names"]), tuple(text[f"{kind}_units"])
    readable = all(isinstance(word, str) and word.isprintable() for word in names + units)
    require((names or kind == "load") and len(names) == len(units) and readable, f"the {kind} names are malformed")
    lower, upper, operating = (_take(arrays, f"{kind}_{part}", len(names)) for part in ("lower", "upper", "operating"))
    ordered = (upper - lower > 1 / _LARGEST) & (lower <= operating) & (operating <= upper)
    require(ordered.all(), f"the {kind} limits are out of order")
    curves = tuple(_curve(arrays, f"{kind}_curve_{i}", lower[i], upper[i]) for i in range(len(names)))
    return Channels(names, units, lower, upper, operating, curves if any(curves) else ())


def _curve(arrays: Arrays, name: str, lower: float, upper: float) -> Curve | None:
    if name not in arrays:
        return None
    rows = _take(arrays, name, None, 2)
    rises = 2 <= len(rows) <= MOST_KNOTS and (np.diff(rows, axis=0) > 1 / _LARGEST).all()
    require(rises and rows[0, 0] <= lower and upper <= rows[-1, 0], f"{name} does not rise across the limits")
    return Curve(rows)


def _levels(arrays: Arrays, n: int, m: int) -> tuple[Level, ...]:
    sizes = arrays["level_sizes"]
    require(sizes.dtype == "<i8" and sizes.ndim == 2 and sizes.shape[1] == 3, "level_sizes has the wrong shape")
    require(sizes.min() > 0 and int(sizes.max()) * len(sizes) <= _MOST_ROWS, "level_sizes is out of range")
    rows, steps, pieces = sizes.T
    require(((pieces == 1) | (pieces == rows)).all(), "a witness has the wrong number of gains")
    require((steps == np.r_[rows[0], rows[:-1]]).all(), "a level does not match the one below it")

    def split(name: str, counts: NDArray[np.int64], *shape: int) -> list[Array]:
        return np.split(_take(arrays, f"level_{name}", int(counts.sum()), *shape), np.cumsum(counts)[:-1])

    lower, upper, offset = (
        _take(arrays, f"level_{part}", len(sizes), m) for part in ("input_lower", "input_upper", "offset")
    )
    parts = split("H", rows, n), split("h", rows), split("F", steps, n + m), split("f", steps)
    require((arrays["level_h"] > 1 / _LARGEST).all(), "a level leaves out the operating point")
    require((lower <= upper).all(), "a level's input bounds are out of order")
    return tuple(
        Level(*level) for level in zip(*parts, lower, upper, split("gains", pieces, m, n), offset, strict=True)
    )


def _park(arrays: Arrays, layout: Layout) -> Park:
    n, m = layout.states, layout.inputs
    require(layout == Layout(n, m), "the policy is malformed")
    vertex_rows, hessian = _take(arrays, "vertex_rows", n, None, layout.width), _take(arrays, "qp_hessian", m, m)
    park = Park(_levels(arrays, n, m), vertex_rows, hessian, _take(arrays, "qp_gradient", m, n + 1))
    require(vertex_rows.size, "the vertex matrices are missing")
    require(np.array_equal(hessian, hessian.T), "the emergency cost is not symmetric")
    curvatures = np.linalg.eigvalsh(hessian)
    require(curvatures[0] > 1e-12, "the emergency cost is not convex")
    require(max(curvatures[-1], np.abs(park.gradient).max()) < 1e12, "the emergency cost is out of scale")
    return park


def _plans(arrays: Arrays, layout: Layout) -> Plans:
    n, m, memory = layout.states, layout.inputs, layout.size
    rows, size = len(_take(arrays, "plans_lower", None)), len(_take(arrays, "plans_shift", None, None))
    require(0 < rows <= MOST_PLAN_ROWS and m <= size <= MOST_PLAN, "the plans are out of range")
    shapes = {
        "H": (rows, memory + size),
        "lower": (rows,),
        "upper": (rows,),
        "labels": (rows, 2),
        "law": (m, memory + size + 1),
        "shift": (size, size),
        "charge": (n,),
        "rest": (n + m, m + 1),
        "hold_gain": (m, memory),
    }
    shapes |= {part: (m,) for part in ("debts", "moves") if len(arrays.get(f"plans_{part}", ()))}
    plans = Plans(**{part: _take(arrays, f"plans_{part}", *shape) for part, shape in shapes.items()})
    require(all(np.abs(getattr(plans, part)).max() < 1e12 for part in shapes), "the plans are out of scale")
    require((plans.lower < plans.upper).all(), "the plans' bounds are out of order")
    limits = n + m + len(arrays["state_cuts_h"]) + len(arrays["input_cuts_h"]) + np.count_nonzero(plans.moves)
    require(np.isin(plans.labels[:, 0], range(limits)).all(), "a row of the plans names no limit")
    return plans


def _sums(arrays: Arrays, n: int) -> ErrorSums:
    size, tests = len(_take(arrays, "sums_gain", None, n)), len(_take(arrays, "sums_limits", None))
    require(0 < size <= MOST_SUMS and 0 < tests <= MOST_SUMS, "the error sums are out of range")
    step, read = _take(arrays, "sums_step", size, size), _take(arrays, "sums_read", tests, size)
    sums = ErrorSums(step, arrays["sums_gain"], read, arrays["sums_limits"], int(_take(arrays, "sums_warmup")))
    stable = np.abs(np.linalg.eigvals(step)).max() < 1
    require(stable and (sums.limits > 0).all() and 0 <= sums.warmup < 2**31, "the error sums are malformed")
    return sums


def _is_number(value: object, least: float, most: float) -> bool:
    return isinstance(value, int | float) and least <= value <= most


def _is_count(value: object, least: int, most: int) -> bool:
    return type(value) is int and least <= value <= most


def _ranges(stored: list[Any], count: int) -> Ranges:
    ranges = tuple(None if ends is None else (float(ends[0]), float(ends[1])) for ends in stored)
    require(
        len(ranges) in (0, count) and all(ends is None or ends[0] < ends[1] for ends in ranges), "valid is malformed"
    )
    return ranges


def _layout(settings: dict[str, Any], n: int, m: int, loads: int) -> Layout:
    history, errors, load_lags = History(*settings["history"]), settings.get("errors", 0), settings.get("load_lags", 1)
    lags_fit = all(_is_count(lags, 1, MOST_LAGS) for lags in (*history, load_lags))
    require(lags_fit and _is_count(errors, 0, MOST_LAGS), "the history is out of range")
    layout = Layout(n, m, history, errors, loads, load_lags)
    require(layout.size <= MOST_MEMORY, "the history is too long")
    return layout


def _actuators(stored: list[Any], inputs: Channels) -> tuple[Actuator, ...]:
    actuators = tuple(Actuator(tuple(values), dwell, slew) for values, dwell, slew in stored)
    require(len(actuators) in (0, len(inputs)), "the actuators are malformed")
    require(sum(bool(actuator.values) for actuator in actuators) <= MOST_SWITCHED, "too many inputs are switched")
    for (values, dwell, slew), lower, upper in zip(actuators, inputs.lower, inputs.upper, strict=False):
        spans = values and len(values) <= MOST_VALUES and (values[0], values[-1]) == (lower, upper)
        switches = spans and (np.diff(values) > 0).all() and _is_number(dwell, 0, _LARGEST) and slew is None
        moves = not values and dwell == 0 and (slew is None or _is_number(slew, 1 / _LARGEST, _LARGEST))
        require(switches or moves, "an actuator is malformed")
    return actuators


def _facts(arrays: Arrays, settings: dict[str, Any], layout: Layout, inputs: Channels) -> dict[str, Any]:
    """Those that version 3 added."""
    facts = {key: settings[key] for key in (*_FACTS, "model_kind")}
    facts |= {"protect": tuple(facts["protect"]), "load_valid": _ranges(facts["load_valid"], layout.loads)}
    facts |= {"actuators": _actuators(facts["actuators"], inputs), "reserve": _take(arrays, "reserve", None)}
    require(
        len(facts["protect"]) in (0, layout.states) and set(facts["protect"]) <= set(PROTECT), "protect is malformed"
    )
    require(_is_count(facts["bridge"], 0, MOST_BRIDGE) and type(facts["calm"]) is bool, "bridge or calm is malformed")
    require(facts["model_kind"] in MODEL_KINDS, "the kind of model is unknown")
    require(len(facts["reserve"]) in (0, layout.inputs), "reserve is malformed")
    if "band_lower" in arrays:
        ends = (_take(arrays, f"band_{end}", layout.states + layout.loads + layout.inputs) for end in Band._fields)
        band = facts["band"] = Band(*ends)
        require((band.lower < band.upper).all() and settings["policy"] == Filter.policy, "the band is malformed")
    return facts | {"sums": _sums(arrays, layout.states) if "sums_step" in arrays else None}


def _rules(arrays: Arrays, settings: dict[str, Any], layout: Layout, facts: dict[str, Any]) -> Park | Filter:
    if settings["policy"] == Filter.policy:
        require(arrays["domain_h"].size == 2 * layout.states + arrays["state_cuts_h"].size, "the domain is malformed")
        return Filter(_plans(arrays, layout), settings["park_after"])
    plain = set(facts.get("protect", ())) <= {"both"} and set(facts.get("actuators", ())) <= {Actuator()}
    require(settings["policy"] == Park.policy and plain and not facts.get("bridge"), "the policy is malformed")
    return _park(arrays, layout)


def assemble(arrays: Arrays, version: int) -> Design:
    text = json.loads(arrays["text"].tobytes())
    settings: dict[str, Any] = text["settings"] if version > 1 else _SETTINGS | {"policy": Park.policy}
    states, inputs = _channels(arrays, text, "state"), _channels(arrays, text, "input")
    loads = _channels(arrays, text, "load") if version > 2 else NO_CHANNELS
    layout = _layout(settings, len(states), len(inputs), len(loads))
    facts: dict[str, Any] = {"model_kind": labelled_kind(text["origin"], settings["policy"])}
    if version > 2:
        facts = _facts(arrays, settings, layout, inputs)
    n, m, d = layout.states, layout.inputs, layout.width
    z = _take(arrays, "evidence_z", None, d)
    design = Design(
        name=text["name"],
        sample_time=float(_take(arrays, "sample_time")),
        states=states,
        inputs=inputs,
        loads=loads,
        failsafe=_take(arrays, "failsafe", m),
        sensor_error=_take(arrays, "sensor_error", n),
        state_cuts=_polytope(arrays, "state_cuts", n),
        input_cuts=_polytope(arrays, "input_cuts", m),
        layout=layout,
        model=ModelSet(
            _take(arrays, "model_centre", n, d),
            _take(arrays, "model_generators", n, None, d),
            _take(arrays, "model_disturbance", None, n),
            _take(arrays, "model_normals", None, n),
        ),
        evidence=Evidence(
            z,
            _take(arrays, "evidence_successors", len(z), n),
            _take(arrays, "evidence_bound", n),
            _take(arrays, "evidence_fit", n, d),
        ),
        scaled_domain=_polytope(arrays, "domain", n),
        rules=_rules(arrays, settings, layout, facts),
        origin=text["origin"],
        input_delay=settings["input_delay"],
        valid=_ranges(settings["valid"], n),
        margin=settings["margin"],
        on_fault=settings["on_fault"],
        own_disturbance=_take(arrays, "own_disturbance", None, n) if "own_disturbance" in arrays else None,
        **facts,
    )
    model = design.model
    require(isinstance(design.name, str) and design.name.isprintable(), "the name is malformed")
    require(isinstance(design.origin, dict), "the origin is malformed")
    require(design.sample_time > 0, "the period is not positive")
    require(_is_number(design.margin, 1, MOST_MARGIN), "the margin is out of range")
    require(design.on_fault in ON_FAULT, "on_fault is malformed")
    for key in "input_delay", "park_after":
        require(settings[key] is None or _is_number(settings[key], 0, _LARGEST), f"{key} is malformed")
    require(((inputs.lower <= design.failsafe) & (design.failsafe <= inputs.upper)).all(), "failsafe breaks a limit")
    require(np.allclose(loads.scaled(loads.upper), 1, rtol=0, atol=1e-10), "a load is not measured from its middle")
    require(not loads.curves and (design.plans or not states.curves + inputs.curves), "a curve is out of place")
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
    in_range = _is_count(count, 2, MOST_REGIONS) and _is_count(along, 0, len(design.readings) - 1)
    require(in_range and design.band, "the regions are out of range")
    regions = []
    for prefix in (f"region{j}_" for j in range(count)):
        part = assemble({key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}, 3)
        require(part.band and _shapes(part) == _shapes(design), "the regions differ in their shapes")
        regions.append(Region(*(getattr(part, name) for name in Region._fields)))
    lower, upper = np.array([region.band for region in regions])[:, :, along].T
    rising = (np.diff(lower) > 0) & (np.diff(upper) > 0) & (lower[1:] < upper[:-1])
    require(rising.all(), "the regions do not overlap in rising order")
    return dataclasses.replace(design, regions=tuple(regions), along=along)

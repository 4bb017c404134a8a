"""A design is stored in the oldest version of the format that holds it."""

import dataclasses
import json
from typing import Any

import numpy as np

from ..core.design import Design, Filter, Park
from ..core.shape.layout import Layout
from ..core.shape.released import labelled_kind

# What version 2 added, as it is in a design that version 1 can hold.
SETTINGS: dict[str, Any] = {
    "input_delay": None,
    "valid": (),
    "margin": 1.0,
    "on_fault": "report",
    "park_after": None,
    "history": (1, 1),
    "policy": Park.policy,
}
# The same for version 3, whose files also leave out the placeholders for park's arrays in a filter design.
FACTS = {"load_valid": (), "protect": (), "bridge": 0, "actuators": (), "calm": False}


def _fields(prefix: str, record: Any, *names: str) -> dict[str, Any]:
    return {f"{prefix}_{name}": getattr(record, name) for name in names or _names(record)}


def _names(record: Any) -> list[str]:
    return list(getattr(record, "_fields", None) or (field.name for field in dataclasses.fields(record)))


def _version(design: Design) -> int:
    layout = design.layout
    if (
        any(getattr(design, key) != default for key, default in FACTS.items())
        or layout != Layout(layout.states, layout.inputs, layout.history)
        or design.model_kind != labelled_kind(design.origin, design.policy)
        or len(design.reserve)
        or design.sums is not None
        or design.band is not None
        or any(design.states.curves + design.inputs.curves)
    ):
        return 3
    return 1 if _settings(design) == SETTINGS and design.own_disturbance is None else 2


def _settings(design: Design) -> dict[str, Any]:
    return {key: getattr(design, key) for key in SETTINGS} | {"margin": float(design.margin)}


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
        text["settings"] = _settings(design)
    if version > 2:
        text["settings"] |= {key: getattr(design, key) for key in (*FACTS, "model_kind")}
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

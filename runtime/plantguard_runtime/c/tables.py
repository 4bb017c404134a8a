"""A design as C constants. No text of the user's reaches the source: only numbers and a checksum."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..core import health, tolerances
from ..core.design import Array, Channels, Design, Plans
from ..core.engine import COAST
from ..core.filter import engine as filtering
from ..core.filter import holding
from ..core.filter.holding import Holder, equilibria
from ..core.park.emergency import whitened_cost
from ..core.vectors import plausible, readable, rounded_limits
from ..design_file import checksum
from .planner_tables import float_literal, planner_constants

TEMPLATES = Path(__file__).parent
KERNEL_PARTS = {
    "park": ("common.c", "park.c", "guard.c"),
    "filter": ("common.c", "wide.c", "active_set.c", "check.c", "planner.c", "filter.c", "guard.c"),
}

_Constants = dict[str, float | NDArray[Any]]


def literal(values: ArrayLike) -> str:
    """A C initialiser that reads back exactly."""
    array = np.asarray(values, np.float64)
    if array.ndim:
        return "{" + ", ".join(map(literal, array)) + "}"
    value = float(array)
    return repr(value) if math.isfinite(value) else "NAN" if math.isnan(value) else f"{'-' * (value < 0)}INFINITY"


def template(name: str, **fields: object) -> str:
    text = (TEMPLATES / name).read_text(encoding="utf-8")
    for field, value in fields.items():
        text = text.replace(f"@{field}@", str(value))
    return text


def _table(name: str, values: NDArray[Any]) -> str:
    if not len(values):  # C has no empty arrays
        values = np.zeros((1, *values.shape[1:]))
    kinds = {"float64": ("double", literal), "float32": ("float", float_literal)}
    kind, spell = kinds.get(values.dtype.name, ("short", str))
    per_line = 1 if values.ndim > 1 else 24 if kind == "short" else 4
    lines = (", ".join(map(spell, values[i : i + per_line])) for i in range(0, len(values), per_line))
    shape = "".join(f"[{size}]" for size in values.shape)
    return f"static const {kind} {name}{shape} = {{\n" + "".join(f"    {line},\n" for line in lines) + "};"


def _channel_table(channels: Channels, lower: Array, upper: Array) -> Array:
    return np.column_stack([lower, upper, channels.operating, channels.scale])


def _level_entries(design: Design) -> Iterable[str]:
    row = step = gain = 0
    for level in design.levels:
        vectors = ", ".join(map(literal, (level.input_lower, level.input_upper, level.offset)))
        yield f"{{{row}, {len(level.h)}, {step}, {gain}, {len(level.gains)}, {vectors}}}"
        row, step, gain = row + len(level.h), step + len(level.f), gain + len(level.gains)
    inputs = design.inputs
    vectors = ", ".join(map(literal, (inputs.scaled(inputs.lower), inputs.scaled(inputs.upper), np.zeros(len(inputs)))))
    yield f"{{0, 0, 0, 0, 0, {vectors}}}"


def _common(design: Design) -> _Constants:
    model, inputs, cuts = design.model, design.inputs, design.input_cuts
    present = np.eye(*model.centre.shape)
    return {
        "GENERATORS": model.generators.shape[1],
        "CUTS": len(cuts.h),
        "READINGS": design.history.readings,
        "LAGS": max(design.history),
        "TRIPS": int(design.on_fault == "failsafe"),
        "COAST": COAST[design.policy],
        "STRIKE": health.STRIKE,
        "GROSS": health.GROSS,
        "STATE": _channel_table(design.states, *readable(design)),
        "PLAUSIBLE_STATE": _channel_table(design.states, *plausible(design.states)),
        "INPUT": _channel_table(inputs, inputs.lower, inputs.upper),
        "PLAUSIBLE_INPUT": _channel_table(inputs, *plausible(inputs)),
        "ROUNDED_INPUT": np.column_stack(rounded_limits(inputs)),
        "SCALED_INPUT": np.column_stack([inputs.scaled(inputs.lower), inputs.scaled(inputs.upper)]),
        "FAILSAFE": design.failsafe,
        "MODEL": model.centre,
        "GENERATOR": model.generators,
        "NORMAL": model.normals,
        "NORMAL_PUSH": model.push(model.normals) + tolerances.MARGIN,
        "NORMAL_FACTS": health.normal_table(design),
        "CUT_H": cuts.H,
        "CUT_BOUND": cuts.h,
        "SOURCE": design.history.transition(present, len(inputs)).argmax(axis=1),
        "BALANCE": design.balance,
    }


def _park(design: Design) -> _Constants:
    model, levels, cost, (H, h) = design.guarded_model, design.levels, whitened_cost(design), design.scaled_domain
    return {
        "LEVELS": len(levels),
        "DOMAIN_ROWS": len(h),
        "ROUNDING": tolerances.ROUNDING,
        "FAR": tolerances.FAR,
        "DOMAIN_H": H,
        "DOMAIN_BOUND": h - model.push(H) - tolerances.MARGIN,
        "IDEAL": cost.ideal,
        "COLOUR": cost.colour,
        "COLOURED_B": (model.B @ cost.colour).T,
        "COLOURED_CUT": design.input_cuts.H @ cost.colour,
        "ROW_H": np.concatenate([level.H for level in levels]),
        "ROW_BOUND": np.concatenate([level.h for level in levels]),
        "STEP_BOUND": np.concatenate([level.f for level in levels]),
        "GAIN": np.concatenate([level.gains for level in levels]),
    }


def _filter(design: Design, plans: Plans) -> _Constants:
    rows, places, n = design.step_rows, equilibria(design, plans), len(design.states)
    reach, cuts, past = design.memory_limits.h, slice(2 * n, len(design.limits.h)), n * (design.history.readings - 1)
    older = reach[len(reach) - 2 * past :]
    return planner_constants(rows, places) | {
        "STATE_CUTS": len(design.state_cuts.h),
        "PATIENCE": filtering.samples_before_parking(design),
        **{name: getattr(filtering, name) for name in ("WILDEST", "FADING", "NEVER")},
        "CHANGED": holding.CHANGED,
        "GIVING": holding.GIVING,
        "LAW": rows.law,
        "SHIFT": rows.shift,
        "READING_RANGE": np.column_stack(
            [-np.append(reach[n : 2 * n], older[past:]), np.append(reach[:n], older[:past])]
        ),
        "STATE_CUT_H": design.limits.H[cuts],
        "STATE_CUT_BOUND": reach[cuts],
        "NEAREST": places.nearest,
        "FEED": places.feed,
        "HOME": Holder(design, plans).home,
        "HOLD_GAIN": plans.hold_gain,
    }


def _tables(design: Design) -> str:
    constants = _common(design) | (_park(design) if design.plans is None else _filter(design, design.plans))
    lines = ["/* The design's numbers, for pg.c alone. Do not edit: the verification holds only for these. */"]
    lines += [f"#define {name} {value!r}" for name, value in constants.items() if not isinstance(value, np.ndarray)]
    lines += [_table(name, value) for name, value in constants.items() if isinstance(value, np.ndarray)]
    if design.plans is None:
        entries = (f"    {entry}," for entry in _level_entries(design))
        lines += [template("level.h"), "static const level_table LEVEL[LEVELS + 1] = {", *entries, "};"]
    return "\n".join(lines) + "\n"


def plan_size(design: Design) -> int:
    """Park keeps no plan, but C has no empty arrays."""
    return 1 if design.plans is None else len(design.plans.shift)


def kernel_sources(design: Design) -> dict[str, str]:
    """The kernel's three files, by name, with the prefix `pg`."""
    header = template(
        "kernel.h",
        CHECKSUM=checksum(design),
        POLICY=design.policy,
        STATES=len(design.states),
        INPUTS=len(design.inputs),
        NORMALS=len(design.model.normals),
        POINT=design.model.centre.shape[1],
        PLAN=plan_size(design),
        SAMPLE_TIME=literal(design.sample_time),
    )
    kernel = "".join(map(template, KERNEL_PARTS[design.policy]))
    return {"pg.h": header, "pg.c": kernel, "pg_tables.h": _tables(design)}

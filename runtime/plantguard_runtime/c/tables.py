"""A design as C constants. No text of the user's reaches the source: only numbers and a checksum."""

from pathlib import Path

import numpy as np

from ..core import detector, health, memory, tolerances
from ..core.design import Array, Channels, Design
from ..core.engine import COAST
from ..core.filter.crossing import NO_ANSWER
from ..core.shape.regions import SETTLED
from ..core.vectors import plausible, readable, readable_loads, rounded_limits
from ..design_file import checksum
from .copies import numbered, own_names
from .filter_tables import filter_tables
from .literals import Constants, declared
from .literals import literal as literal
from .park_tables import park_tables

TEMPLATES = Path(__file__).parent
_SEARCH = ("wide.c", "active_set.c", "check.c", "planner.c")
_FILTER = ("load.c", "actuators.c", "best_effort.c", "observe.c", "filter.c")
KERNEL_PARTS = {
    "park": ("common.c", "memory.c", "detector.c", "health.c", "park.c", "guard.c"),
    "filter": ("common.c", "memory.c", "alarm.c", "detector.c", "health.c", *_SEARCH, *_FILTER, "guard.c"),
}

_INCLUDE = '#include "pg_tables.h"'
_WARNING = "/* The design's numbers, for pg.c alone. Do not edit: the verification holds only for these. */\n"

_OWN_TABLES = {"park": park_tables, "filter": filter_tables}


def template(name: str, **fields: object) -> str:
    text = (TEMPLATES / name).read_text(encoding="utf-8")
    for field, value in fields.items():
        text = text.replace(f"@{field}@", str(value))
    return text


def _knots(channels: Channels) -> list[Array]:
    return [curve.rows if curve else np.zeros((0, 2)) for curve in map(channels.curve, range(len(channels)))]


def _channel_table(channels: Channels, lower: Array, upper: Array, first_knot: int = 0) -> Array:
    counts = np.array([len(rows) for rows in _knots(channels)])
    starts = first_knot + np.cumsum(counts) - counts
    return np.column_stack([lower, upper, channels.origin, channels.scale, starts, counts])


def _common(design: Design) -> Constants:
    model, inputs, cuts = design.model, design.inputs, design.input_cuts
    layout, knots = design.layout, np.vstack(_knots(inputs) + _knots(design.states))
    state_knots = sum(map(len, _knots(inputs)))
    return {
        "CURVED": int(len(knots) > 0),
        "KNOT": knots,
        "GENERATORS": model.generators.shape[1],
        "CUTS": len(cuts.h),
        "READINGS": design.history.readings,
        "LAGS": layout.lags,
        "LOAD_LAGS": layout.load_lags,
        "ERRORS": layout.errors,
        "INPUTS_AT": layout.past_inputs.start,
        "ERRORS_AT": layout.past_errors.start,
        "LOADS_AT": layout.all_loads.start,
        "MOST_SKIPPED": detector.MOST_SKIPPED,
        **{name: getattr(tolerances, name) for name in ("ROUNDING", "MARGIN", "SLACK", "ABSURD", "PAST_ERRORS")},
        "LOAD": _channel_table(design.loads, *readable_loads(design)),
        "BOUND": np.column_stack([model.bound, design.guarded_model.bound]),
        "SENSITIVITY": memory.sensitivity(design),
        "MOMENTUM": memory.momentum(design),
        "FROM_ERROR": memory.momentum_from_error(design),
        "TRIPS": int(design.on_fault == "failsafe"),
        "COAST": COAST[design.policy],
        "STRIKE": health.STRIKE,
        "GROSS": health.GROSS,
        "STATE": _channel_table(design.states, *readable(design), state_knots),
        "PLAUSIBLE_STATE": _channel_table(design.states, *plausible(design.states), state_knots),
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
        "SOURCE": memory.sources(design),
        "BALANCE": design.balance,
    }


def _tables(design: Design, whole: Design) -> str:
    """Of one part of the whole."""
    gains = np.pad(design.start_gains, ((0, whole.warm_up - design.warm_up), (0, 1)))  # C has no empty rows
    start: Constants = {"SETTLING": whole.settling, "WARM_UP": whole.warm_up, "START_GAIN": gains}
    return "\n".join([*declared(_common(design) | start), *_OWN_TABLES[design.policy](design), ""])


def _union(design: Design, kernel: str) -> tuple[str, str]:
    """The kernel and the tables of a design with regions."""
    atlas, m, count = design.atlas, len(design.inputs), len(design.regions)
    tables = [_tables(part, design) for part in design.parts]
    kernel += template("region.c")
    names = own_names(tables[0] + kernel)
    copies = [numbered(kernel.replace(_INCLUDE, "") if j else kernel, names, j) for j in range(count)]
    suffixes = ["", *(f"_r{j}" for j in range(1, count))]
    union = template(
        "regions.c",
        KERNELS=", ".join(f"&CALLS{suffix}" for suffix in suffixes),
        MODELS=", ".join(f"MODEL{suffix}" for suffix in suffixes),
    )
    shared: Constants = {
        "ALONG": design.along,
        "ALONG_IN_Z": atlas.entry,
        "NO_ANSWER": NO_ANSWER,
        "SETTLED": SETTLED,
        "LOCAL_BOUND": np.array([region.model.bound + tolerances.MARGIN for region in design.regions]),
        "BAND": np.array(atlas.ends),
        "HANDOVER": np.column_stack([atlas.downs, atlas.ups]),
        "INPUT_BAND": np.array([region.band for region in design.regions])[:, :, -m:],
    }
    tables = [numbered(text, names, j) for j, text in enumerate(tables)]
    return "".join([template("regions.h"), *copies, union]), "\n".join([*tables, *declared(shared), ""])


def plan_size(design: Design) -> int:
    """Park keeps no plan, but C has no empty arrays."""
    return max(design.rules.plan_size, 1)


def kernel_sources(design: Design) -> dict[str, str]:
    """The kernel's three files, by name, with the prefix `pg`."""
    header = template(
        "kernel.h",
        CHECKSUM=checksum(design),
        POLICY=design.policy,
        STATES=len(design.states),
        INPUTS=len(design.inputs),
        NORMALS=len(design.model.normals),
        LOADS=len(design.loads),
        SUMS=1 if design.sums is None else len(design.sums.step),
        POINT=design.layout.width,
        PLAN=plan_size(design),
        REGIONS=len(design.parts),
        OBSERVERS=len(design.regions) * design.layout.states * design.layout.errors,
        SAMPLE_TIME=literal(design.sample_time),
    )
    kernel = "".join(map(template, KERNEL_PARTS[design.policy]))
    kernel, tables = _union(design, kernel) if design.regions else (kernel, _tables(design, design))
    return {"pg.h": header, "pg.c": kernel, "pg_tables.h": _WARNING + tables}

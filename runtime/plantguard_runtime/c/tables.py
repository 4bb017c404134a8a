"""A design as C constants. No text of the user's reaches the source: only numbers and a checksum."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..core import tolerances
from ..core.design import Array, Channels, Design
from ..core.park.emergency import whitened_cost
from ..core.vectors import plausible
from ..design_file import checksum

TEMPLATES = Path(__file__).parent


def literal(values: ArrayLike) -> str:
    """A C initialiser that reads back exactly."""
    array = np.asarray(values, np.float64)
    if array.ndim:
        return "{" + ", ".join(map(literal, array)) + "}"
    value = float(array)
    return repr(value) if math.isfinite(value) else "NAN" if math.isnan(value) else f"{'-' * (value < 0)}INFINITY"


def template(name: str, **fields: object) -> str:
    text = (TEMPLATES / name).read_text()
    for field, value in fields.items():
        text = text.replace(f"@{field}@", str(value))
    return text


def _table(name: str, values: Array) -> str:
    if not len(values):  # C has no empty arrays
        values = np.zeros((1, *values.shape[1:]))
    per_line = 4 if values.ndim == 1 else 1
    lines = (", ".join(map(literal, values[i : i + per_line])) for i in range(0, len(values), per_line))
    shape = "".join(f"[{size}]" for size in values.shape)
    return f"static const double {name}{shape} = {{\n" + "".join(f"    {line},\n" for line in lines) + "};"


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


def _tables(design: Design) -> str:
    model, levels, cost = design.model, design.levels, whitened_cost(design)
    (H, h), cuts, inputs = design.scaled_domain, design.input_cuts, design.inputs
    sizes = {"LEVELS": len(levels), "GENERATORS": model.generators.shape[1], "DOMAIN_ROWS": len(h), "CUTS": len(cuts.h)}
    tables = {
        "STATE": _channel_table(design.states, *plausible(design.states)),
        "INPUT": _channel_table(inputs, inputs.lower, inputs.upper),
        "PLAUSIBLE_INPUT": _channel_table(inputs, *plausible(inputs)),
        "FAILSAFE": design.failsafe,
        "MODEL": model.centre,
        "GENERATOR": model.generators,
        "NORMAL": model.normals,
        "NORMAL_PUSH": model.push(model.normals) + tolerances.MARGIN,
        "DOMAIN_H": H,
        "DOMAIN_BOUND": h - model.push(H) - tolerances.MARGIN,
        "CUT_H": cuts.H,
        "CUT_BOUND": cuts.h,
        "IDEAL": cost.ideal,
        "COLOUR": cost.colour,
        "COLOURED_B": (model.B @ cost.colour).T,
        "COLOURED_CUT": cuts.H @ cost.colour,
        "ROW_H": np.concatenate([level.H for level in levels]),
        "ROW_BOUND": np.concatenate([level.h for level in levels]),
        "STEP_BOUND": np.concatenate([level.f for level in levels]),
        "GAIN": np.concatenate([level.gains for level in levels]),
    }
    return "\n".join([
        "/* The design's numbers, for pg.c alone. Do not edit: the verification holds only for these. */",
        *(f"#define {name} {size}" for name, size in sizes.items()),
        *(f"#define {name} {getattr(tolerances, name)!r}" for name in ("ROUNDING", "FAR")),
        *(_table(name, values) for name, values in tables.items()),
        "static const level_table LEVEL[LEVELS + 1] = {",
        *(f"    {entry}," for entry in _level_entries(design)),
        "};\n",
    ])  # fmt: skip


def kernel_sources(design: Design) -> dict[str, str]:
    """The kernel's three files, by name, with the prefix `pg`."""
    header = template(
        "kernel.h",
        CHECKSUM=checksum(design),
        STATES=len(design.states),
        INPUTS=len(design.inputs),
        NORMALS=len(design.model.normals),
        SAMPLE_TIME=literal(design.sample_time),
    )
    return {"pg.h": header, "pg.c": template("kernel.c"), "pg_tables.h": _tables(design)}

"""The constants of park.c."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..core import tolerances
from ..core.design import Design
from ..core.park import engine as parking
from ..core.park.emergency import whitened_cost
from .literals import Constants, declared, literal


def _level_entries(design: Design) -> Iterable[str]:
    row = step = gain = 0
    for level in design.levels:
        vectors = ", ".join(map(literal, (level.input_lower, level.input_upper, level.offset)))
        yield f"{{{row}, {len(level.h)}, {step}, {gain}, {len(level.gains)}, {vectors}}}"
        row, step, gain = row + len(level.h), step + len(level.f), gain + len(level.gains)
    inputs = design.inputs
    vectors = ", ".join(map(literal, (inputs.scaled(inputs.lower), inputs.scaled(inputs.upper), np.zeros(len(inputs)))))
    yield f"{{0, 0, 0, 0, 0, {vectors}}}"


def _constants(design: Design) -> Constants:
    model, levels, cost, (H, h) = design.guarded_model, design.levels, whitened_cost(design), design.scaled_domain
    return {
        "FILTER": 0,
        "LEVELS": len(levels),
        "DOMAIN_ROWS": len(h),
        "NOT_FOLLOWED": parking.NOT_FOLLOWED,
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


def park_tables(design: Design) -> list[str]:
    level = Path(__file__).with_name("level.h").read_text(encoding="utf-8")
    entries = (f"    {entry}," for entry in _level_entries(design))
    return [*declared(_constants(design)), level, "static const level_table LEVEL[LEVELS + 1] = {", *entries, "};"]

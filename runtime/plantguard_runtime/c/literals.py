"""Numbers as C text that reads back exactly."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Constants = dict[str, float | NDArray[Any]]


def literal(values: ArrayLike) -> str:
    array = np.asarray(values, np.float64)
    if array.ndim:
        return "{" + ", ".join(map(literal, array)) + "}"
    value = float(array)
    return repr(value) if math.isfinite(value) else "NAN" if math.isnan(value) else f"{'-' * (value < 0)}INFINITY"


def float_literal(values: NDArray[np.float32]) -> str:
    if values.ndim:
        return "{" + ", ".join(map(float_literal, values)) + "}"
    return f"{values!s}f"


def _table(name: str, values: NDArray[Any]) -> str:
    if not len(values):  # C has no empty arrays
        values = np.zeros((1, *values.shape[1:]), values.dtype)
    kinds = {"float64": ("double", literal), "float32": ("float", float_literal)}
    kind, spell = kinds.get(values.dtype.name, ("short", str))
    per_line = 1 if values.ndim > 1 else 24 if kind == "short" else 4
    lines = (", ".join(map(spell, values[i : i + per_line])) for i in range(0, len(values), per_line))
    shape = "".join(f"[{size}]" for size in values.shape)
    return f"static const {kind} {name}{shape} = {{\n" + "".join(f"    {line},\n" for line in lines) + "};"


def declared(constants: Constants) -> list[str]:
    lines = [f"#define {name} {value!r}" for name, value in constants.items() if not isinstance(value, np.ndarray)]
    return lines + [_table(name, value) for name, value in constants.items() if isinstance(value, np.ndarray)]

"""Logs that are already numbers: MAT and npz files, and arrays from Python."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from plantguard_runtime.errors import InputError
from plantguard_runtime.files import MEGABYTE, unpack_arrays

from .decoding import quoted
from .headers import matches
from .options import Column
from .sheets import MOST_ROWS
from .tables import Table, choose

_UNPACKED = 600 * MEGABYTE  # a little over the limit of a file, against zip bombs
_MOST_COLUMNS = 11  # a matrix wider than this and than its length holds one sample in each column


def npz_variables(raw: bytes, source: str) -> dict[str, Any]:
    try:
        return unpack_arrays(raw, _UNPACKED)
    except ValueError as error:
        raise InputError(
            f"{source} is not a readable npz file ({error}). Save plain numeric arrays with numpy.savez."
        ) from None


def _flattened(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Fields of structs and of structured arrays become variables, under their own name where it is free."""
    flat: dict[str, Any] = {}
    for name, value in variables.items():
        if fields := getattr(getattr(value, "dtype", None), "names", None):
            value = {field: value[field] for field in fields}
        for key, inner in (_flattened(value) if isinstance(value, Mapping) else {str(name): value}).items():
            taken = key in flat or (key != name and key in variables)
            flat[f"{name}.{key}" if taken else key] = inner
    return flat


def _numeric(value: Any) -> Any:
    """A vector, or a matrix with one row for each sample. None for anything else."""
    try:
        array = np.asarray(value).squeeze()
    except ValueError:
        return None
    if array.dtype.kind == "M" and array.ndim == 1 and len(array):
        return (array - array[0]) / np.timedelta64(1, "s")
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s")
    if array.dtype.kind not in "fiub" or array.ndim not in (1, 2):
        return None
    if np.ma.isMaskedArray(value):
        array = np.where(np.ma.getmaskarray(value).squeeze(), np.nan, array)
    return array.T if array.ndim == 2 and array.shape[0] < array.shape[1] and array.shape[1] > _MOST_COLUMNS else array


def numeric_variables(variables: Mapping[str, Any], source: str, variable: str | None) -> dict[str, Any]:
    if variable is not None:
        if variable not in variables:
            raise InputError(
                f"{source} has no variable {quoted(variable)}. It has {', '.join(map(quoted, variables))}."
            )
        variables = {variable: variables[variable]}
    return {name: array for name, value in _flattened(variables).items() if (array := _numeric(value)) is not None}


def read_arrays(
    variables: Mapping[str, Any], source: str, columns: Sequence[Column] | None, variable: str | None = None
) -> Table:
    """A vector is a column under its name. A matrix `x` gives `x1`, `x2`, ...; alone, it is a log with no header."""
    arrays = numeric_variables(variables, source, variable)
    rows = max(map(len, arrays.values()), default=0)
    if not 1 < rows <= MOST_ROWS:
        raise InputError(f"{source} must hold arrays of 2 to {MOST_ROWS:,} real numbers, one for each sample.")
    named = []
    for name, array in arrays.items():
        if len(array) == rows:
            named += (
                [(name, array)] if array.ndim == 1 else [(f"{name}{k + 1}", column) for k, column in enumerate(array.T)]
            )
        elif any(isinstance(column, str) and matches([name], column) for column in columns or ()):
            raise InputError(
                f"{source}: {quoted(name)} has {len(array)} values, but the longest array has {rows}. Make them equal."
            )
    bare = len(arrays) == 1 and len(named) > 1
    header = None if bare else [name for name, _ in named]
    chosen = choose(header, len(named), columns, source)
    with np.errstate(all="ignore"):
        values = np.column_stack([named[i][1] for i in chosen]).astype(np.float64)
    values[~np.isfinite(values)] = np.nan
    return Table(source, header, chosen, values, np.arange(1, rows + 1))

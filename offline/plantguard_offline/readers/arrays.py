"""Logs that are already numbers: MAT and npz files, and arrays from Python."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from plantguard_runtime.errors import InputError
from plantguard_runtime.files import MEGABYTE, unpack_arrays

from .chosen_columns import Table, choose, possible_clocks
from .decoding import quoted
from .headers import matches, names_period
from .options import Column
from .sheets import MOST_ROWS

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
        return (array - array[np.argmax(~np.isnat(array))]) / np.timedelta64(1, "s")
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


def stated_period(arrays: Mapping[str, Any]) -> float | None:
    """From a single number such as `Ts`, or `Fs` for the rate."""
    for name, array in _flattened(arrays).items():
        if (names_period(name) or name.lower() == "fs") and np.size(array) == 1:
            number = np.asarray(array).ravel()[0]
            if isinstance(number, np.floating | np.integer) and 1e-9 < number < 1e9:
                return 1 / float(number) if name.lower() == "fs" else float(number)
    return None


def array_table(
    named: Sequence[tuple[str, Any]],
    source: str,
    columns: Sequence[Column] | None,
    *,
    headed: bool = True,
    clocks: bool = False,
    matrices: Sequence[range] = (),
) -> Table:
    """From vectors of one length, which hold numbers, dates or durations."""
    header = [name for name, _ in named] if headed else None
    chosen = choose(header, len(named), columns, source)
    stamped = [i for i, (_, values) in enumerate(named) if values.dtype.kind in "Mm"]
    chosen += possible_clocks(header, [*stamped, *(matrix.start for matrix in matrices)], chosen) if clocks else []
    with np.errstate(all="ignore"):
        values = np.column_stack([_numeric(named[i][1]) for i in chosen]).astype(np.float64)
    values[~np.isfinite(values)] = np.nan
    lines = np.arange(1, len(values) + 1)
    return Table(source, header, chosen, values, lines, [k for k, i in enumerate(chosen) if i in stamped])


def check_length(rows: int, source: str) -> None:
    if not 1 < rows <= MOST_ROWS:
        raise InputError(f"{source} must hold arrays of 2 to {MOST_ROWS:,} real numbers, one for each sample.")


def read_arrays(
    variables: Mapping[str, Any],
    source: str,
    columns: Sequence[Column] | None,
    variable: str | None = None,
    clocks: bool = False,
) -> Table:
    """A vector is a column under its name. A matrix `x` gives `x1`, `x2`, ...; alone, it is a log with no header."""
    arrays = numeric_variables(variables, source, variable)
    check_length(rows := max(map(len, arrays.values()), default=0), source)
    plain = _flattened(variables if variable is None else {variable: variables[variable]})
    named: list[tuple[str, Any]] = []
    others, matrices = [], []
    for name, array in arrays.items():
        if len(array) != rows:
            if any(isinstance(column, str) and matches([name], column) for column in columns or ()):
                raise InputError(
                    f"{source}: {quoted(name)} has {len(array)} values, but the longest array has {rows}. "
                    "Make them equal."
                )
            others.append(name)
        elif array.ndim == 2:
            matrices.append(range(len(named), len(named) + array.shape[1]))
            named += [(f"{name}{k + 1}", column) for k, column in enumerate(array.T)]
        else:
            given = np.asarray(plain[name])
            named.append((name, given.squeeze() if given.dtype.kind in "Mm" else array))
    table = array_table(
        named, source, columns, headed=len(arrays) > 1 or len(named) == 1, clocks=clocks, matrices=matrices
    )
    table.period, table.matrices = stated_period(variables), matrices
    if others and columns is None:
        table.notes.append(
            f"{source}: arrays that are not {rows} long are left out: {', '.join(map(quoted, others[:30]))}."
        )
    return table

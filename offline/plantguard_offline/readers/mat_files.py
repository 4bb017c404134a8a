"""Read a MAT file: its plain arrays, and the signals that Simulink saves with a clock each."""

import io
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from plantguard_runtime.errors import InputError

from .arrays import npz_variables, numeric_variables, stated_period
from .isolated.process import run_isolated, serve

OBJECTS_CURE = (
    "Only MATLAB can read an object such as a timeseries, a table or a Simulink dataset. Export plain "
    "arrays (t = ts.Time; y = ts.Data; save log.mat t y -v7), use writetimetable, or set To Workspace to "
    '"Structure With Time".'
)


class Contents(NamedTuple):
    variables: dict[str, Any]
    signals: dict[str, Any]  # each a matrix: its time, and its value
    objects: bool  # the file also holds what only MATLAB can read
    period: float | None


def mat_contents(raw: bytes, source: str, variable: str | None) -> Contents:
    try:
        arrays = npz_variables(run_isolated(__name__, raw, source, variable or ""), source)
    except ValueError as error:
        raise InputError(
            f"{source} is not a readable MAT file ({error}). Save plain arrays with save(..., '-v7')."
        ) from None
    variables, signals = (
        {name[2:]: array for name, array in arrays.items() if name[:2] == key} for key in ("v:", "s:")
    )
    return Contents(variables, signals, "objects" in arrays, float(arrays["period"][0]) or None)


def mat_variables(raw: bytes, source: str, variable: str | None) -> dict[str, Any]:
    """The file's numeric arrays, or those of one variable."""
    return mat_contents(raw, source, variable).variables


def _signals(name: str, value: object, tout: object) -> Iterator[tuple[str, Any]]:
    """From a "structure with time", or a timeseries' fields, at any depth. `tout` serves one with no time."""
    if not isinstance(value, Mapping):
        return
    fields = {key.lower(): inner for key, inner in value.items()}
    time, parts = np.asarray(fields.get("time", ())), fields.get("signals", {"values": fields.get("data")})
    time = time if time.size or "signals" not in fields else np.asarray(tout)
    parts = [parts] if isinstance(parts, Mapping) else list(np.ravel(parts))
    found = False
    for number, part in enumerate(parts if time.ndim == 1 and time.dtype.kind in "fiu" and len(time) > 1 else (), 1):
        values = np.asarray(part.get("values") if isinstance(part, Mapping) else None)
        if values.dtype.kind in "fiub" and values.ndim in (1, 2) and len(time) in values.shape:
            columns = (values if len(values) == len(time) else values.T).reshape(len(time), -1).T
            label = part.get("label")
            label = label if isinstance(label, str) and label else f"{name}{number}" if len(parts) > 1 else name
            for k, column in enumerate(columns, 1):
                found = True
                yield f"{label}{k}" if len(columns) > 1 else label, np.column_stack([time, column])
    if not found:
        for key, inner in value.items():
            yield from _signals(key, inner, value.get("tout", tout))


def _convert(raw: bytes, source: str, variable: str) -> Iterator[bytes]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabObject, MatlabOpaque

    found = loadmat(io.BytesIO(raw), simplify_cells=True)
    objects = [name for name, value in found.items() if isinstance(value, MatlabObject | MatlabOpaque)]
    plain = {name: found[name] for name in found if not name.startswith("__") and name not in objects}
    if objects and variable not in plain:
        variable = ""  # it may be one of the objects, whose names are not known
    # The prefixes also keep the names clear of savez's own keywords.
    arrays = {f"v:{name}": array for name, array in numeric_variables(plain, source, variable or None).items()}
    for name, signal in _signals("", {variable: plain[variable]} if variable else plain, plain.get("tout")):
        arrays[f"s:{name}.{len(arrays)}" if f"s:{name}" in arrays else f"s:{name}"] = signal
    arrays["period"] = np.array([stated_period(plain) or 0.0])
    if objects:
        arrays["objects"] = np.ones(1)
    np.savez(stream := io.BytesIO(), **arrays)
    yield stream.getvalue()


if __name__ == "__main__":
    serve(_convert)

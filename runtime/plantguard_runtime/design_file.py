"""The design file: one checksummed npz with no pickle. docs/formats.md lists its arrays."""

import dataclasses
import hashlib
import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .core.design import ON_FAULT, Array, Channels, Design, Evidence, History, Level, ModelSet, Plans, Polytope
from .errors import DesignFileError, InputError
from .files import MEGABYTE, PathLike, read_bytes, unpack_arrays, write_atomically

FORMAT_VERSION = 2
SIZE_LIMIT = 64 * MEGABYTE  # what a small board can load beside its own copy of the sets
_MOST_ROWS = 2_000_000  # levels times the rows of the widest, which is what the guard allocates
_LARGEST = 1e100  # products of three stored numbers stay finite
MOST_MEMORY, MOST_LAGS = 48, 16  # entries, and samples of each channel: they bound the work in one sample
MOST_PLAN, MOST_PLAN_ROWS = 48, 6000  # the same
MOST_MARGIN = 100.0  # no design survives that much, so more is a slip
# What version 2 added, as it is in a design that version 1 can hold.
_SETTINGS = {
    "input_delay": None,
    "valid": (),
    "margin": 1.0,
    "on_fault": "report",
    "park_after": None,
    "history": (1, 1),
}
_PLAN_PARTS = [field.name for field in dataclasses.fields(Plans)]

Arrays = Mapping[str, NDArray[Any]]


def load(path: PathLike) -> Design:
    """Read a design, and check its version, checksum and shapes. `plantguard.verify` re-proves it."""
    try:
        content = read_bytes(path, SIZE_LIMIT)
    except InputError as error:
        raise DesignFileError(str(error)) from None
    return from_bytes(content, str(path))


def save(design: Design, path: PathLike) -> None:
    write_atomically(path, to_bytes(design))


def checksum(design: Design) -> str:
    return _digest(_flatten(design)).hex()


def to_bytes(design: Design) -> bytes:
    arrays = _flatten(design)
    arrays["checksum"] = np.frombuffer(_digest(arrays), np.uint8)
    stream = io.BytesIO()
    np.savez_compressed(stream, **arrays)
    if max(stream.tell(), sum(array.nbytes + 128 for array in arrays.values())) > SIZE_LIMIT:
        raise DesignFileError(f"The design needs more than {SIZE_LIMIT // MEGABYTE} MB. Ask for fewer levels.")
    return stream.getvalue()


def from_bytes(content: bytes, source: str) -> Design:
    try:
        arrays = unpack_arrays(content, SIZE_LIMIT)
        version = int(arrays["format_version"].item())
        if version > FORMAT_VERSION:
            raise DesignFileError(
                f"{source} has format version {version}, newer than version {FORMAT_VERSION} which this "
                "plantguard reads. Upgrade plantguard, or design again with this one."
            )
        _require(version >= 1, f"there is no format version {version}")
        _require(arrays.pop("checksum").tobytes() == _digest(arrays), "the checksum does not match")
        return _assemble(arrays, version)
    except (KeyError, ValueError, TypeError, OverflowError, RecursionError, IndexError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DesignFileError(
            f"{source} is damaged or is not a plantguard design: {cause}. "
            "Copy it again, or make it again with plantguard design."
        ) from None


def _digest(arrays: Arrays) -> bytes:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}|{array.dtype.str}|{','.join(map(str, array.shape))}|".encode())
        digest.update(array.tobytes())
    return digest.digest()


def _flatten(design: Design) -> dict[str, Any]:
    levels, model, evidence = design.levels, design.model, design.evidence
    text: dict[str, Any] = {"name": design.name, "origin": design.origin}
    numbers: dict[str, Any] = {
        "sample_time": design.sample_time,
        "failsafe": design.failsafe,
        "sensor_error": design.sensor_error,
        "vertex_rows": design.vertex_rows,
        "qp_hessian": design.hessian,
        "qp_gradient": design.gradient,
    }
    settings = {key: getattr(design, key) for key in _SETTINGS}
    newer = settings != _SETTINGS or design.plans is not None or design.own_disturbance is not None
    if newer:
        text["settings"] = settings | {"margin": float(design.margin), "policy": design.policy}
    if design.own_disturbance is not None:
        numbers["own_disturbance"] = design.own_disturbance
    if design.plans is not None:
        numbers |= {f"plans_{part}": getattr(design.plans, part) for part in _PLAN_PARTS}
    for kind, channels in ("state", design.states), ("input", design.inputs):
        text |= {f"{kind}_names": channels.names, f"{kind}_units": channels.units}
        numbers |= {f"{kind}_{part}": getattr(channels, part) for part in ("lower", "upper", "operating")}
    sets = {"state_cuts": design.state_cuts, "input_cuts": design.input_cuts, "domain": design.scaled_domain}
    for name, (H, h) in sets.items():
        numbers |= {f"{name}_H": H, f"{name}_h": h}
    numbers |= {f"model_{part}": getattr(model, part) for part in ("centre", "generators", "disturbance", "normals")}
    numbers |= {f"evidence_{part}": getattr(evidence, part) for part in ("z", "successors", "bound", "fit")}
    for part in ("H", "h", "F", "f", "gains") if levels else ():
        numbers[f"level_{part}"] = np.concatenate([getattr(level, part) for level in levels])
    for part in ("input_lower", "input_upper", "offset") if levels else ():
        numbers[f"level_{part}"] = np.stack([getattr(level, part) for level in levels])
    return {name: np.asarray(value, "<f8") for name, value in numbers.items()} | {
        "format_version": np.asarray(2 if newer else 1, "<i8"),
        "level_sizes": np.array([[len(level.h), len(level.f), len(level.gains)] for level in levels], "<i8"),
        "text": np.frombuffer(json.dumps(text, sort_keys=True).encode(), np.uint8),
    }


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _take(arrays: Arrays, name: str, *shape: int | None) -> Array:
    """A finite float array of the given shape, in which None stands for any length."""
    array = arrays[name]
    fits = array.ndim == len(shape) and all(want in (None, got) for want, got in zip(shape, array.shape, strict=True))
    _require(fits and array.dtype == "<f8", f"{name} has the wrong shape or type")
    _require((np.abs(array) < _LARGEST).all(), f"{name} is not finite")
    return array


def _polytope(arrays: Arrays, name: str, width: int) -> Polytope:
    H = _take(arrays, f"{name}_H", None, width)
    return Polytope(H, _take(arrays, f"{name}_h", len(H)))


def _channels(arrays: Arrays, text: dict[str, Any], kind: str) -> Channels:
    names, units = tuple(text[f"{kind}_names"]), tuple(text[f"{kind}_units"])
    readable = all(isinstance(word, str) and word.isprintable() for word in names + units)
    _require(names and len(names) == len(units) and readable, f"the {kind} names are malformed")
    lower, upper, operating = (_take(arrays, f"{kind}_{part}", len(names)) for part in ("lower", "upper", "operating"))
    ordered = (upper - lower > 1 / _LARGEST) & (lower <= operating) & (operating <= upper)
    _require(ordered.all(), f"the {kind} limits are out of order")
    return Channels(names, units, lower, upper, operating)


def _levels(arrays: Arrays, n: int, m: int) -> tuple[Level, ...]:
    sizes = arrays["level_sizes"]
    _require(sizes.dtype == "<i8" and sizes.ndim == 2 and sizes.shape[1] == 3, "level_sizes has the wrong shape")
    _require(sizes.min() > 0 and int(sizes.max()) * len(sizes) <= _MOST_ROWS, "level_sizes is out of range")
    rows, steps, pieces = sizes.T
    _require(((pieces == 1) | (pieces == rows)).all(), "a witness has the wrong number of gains")
    _require((steps == np.r_[rows[0], rows[:-1]]).all(), "a level does not match the one below it")

    def split(name: str, counts: NDArray[np.int64], *shape: int) -> list[Array]:
        return np.split(_take(arrays, f"level_{name}", int(counts.sum()), *shape), np.cumsum(counts)[:-1])

    lower, upper, offset = (
        _take(arrays, f"level_{part}", len(sizes), m) for part in ("input_lower", "input_upper", "offset")
    )
    parts = split("H", rows, n), split("h", rows), split("F", steps, n + m), split("f", steps)
    _require((arrays["level_h"] > 1 / _LARGEST).all(), "a level leaves out the operating point")
    _require((lower <= upper).all(), "a level's input bounds are out of order")
    return tuple(
        Level(*level) for level in zip(*parts, lower, upper, split("gains", pieces, m, n), offset, strict=True)
    )


def _plans(arrays: Arrays, n: int, m: int, memory: int) -> Plans:
    rows, size = len(_take(arrays, "plans_lower", None)), len(_take(arrays, "plans_shift", None, None))
    _require(0 < rows <= MOST_PLAN_ROWS and m <= size <= MOST_PLAN, "the plans are out of range")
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
    plans = Plans(**{part: _take(arrays, f"plans_{part}", *shape) for part, shape in shapes.items()})
    _require(all(np.abs(getattr(plans, part)).max() < 1e12 for part in shapes), "the plans are out of scale")
    _require((plans.lower < plans.upper).all(), "the plans' bounds are out of order")
    limits = n + m + len(arrays["state_cuts_h"]) + len(arrays["input_cuts_h"])
    _require(np.isin(plans.labels[:, 0], range(limits)).all(), "a row of the plans names no limit")
    return plans


def _is_number(value: object, least: float, most: float) -> bool:
    return isinstance(value, int | float) and least <= value <= most


def _settings(stored: dict[str, Any], n: int, m: int) -> dict[str, Any]:
    settings = {key: stored[key] for key in _SETTINGS}
    history = settings["history"] = History(*settings["history"])
    valid = settings["valid"] = tuple(ends and (float(ends[0]), float(ends[1])) for ends in settings["valid"])
    _require(all(type(lags) is int and 1 <= lags <= MOST_LAGS for lags in history), "the history is out of range")
    _require(history.size(n, m) <= MOST_MEMORY, "the history is too long")
    _require(stored["policy"] == "filter" or (stored["policy"], history) == ("park", (1, 1)), "the policy is malformed")
    _require(len(valid) in (0, n) and all(ends is None or ends[0] < ends[1] for ends in valid), "valid is malformed")
    _require(_is_number(settings["margin"], 1, MOST_MARGIN), "the margin is out of range")
    _require(settings["on_fault"] in ON_FAULT, "on_fault is malformed")
    for key in "input_delay", "park_after":
        _require(settings[key] is None or _is_number(settings[key], 0, _LARGEST), f"{key} is malformed")
    return settings


def _assemble(arrays: Arrays, version: int) -> Design:
    text = json.loads(arrays["text"].tobytes())
    states, inputs = _channels(arrays, text, "state"), _channels(arrays, text, "input")
    n, m = len(states), len(inputs)
    settings = _settings(text["settings"], n, m) if version > 1 else {}
    filters = version > 1 and text["settings"]["policy"] == "filter"
    memory = settings.get("history", History()).size(n, m)
    d = memory + m + 1
    z = _take(arrays, "evidence_z", None, d)
    design = Design(
        name=text["name"],
        sample_time=float(_take(arrays, "sample_time")),
        states=states,
        inputs=inputs,
        failsafe=_take(arrays, "failsafe", m),
        sensor_error=_take(arrays, "sensor_error", n),
        state_cuts=_polytope(arrays, "state_cuts", n),
        input_cuts=_polytope(arrays, "input_cuts", m),
        model=ModelSet(
            _take(arrays, "model_centre", n, d),
            _take(arrays, "model_generators", n, None, d),
            _take(arrays, "model_disturbance", None, n),
            _take(arrays, "model_normals", None, n),
        ),
        vertex_rows=_take(arrays, "vertex_rows", n, None, d),
        evidence=Evidence(
            z,
            _take(arrays, "evidence_successors", len(z), n),
            _take(arrays, "evidence_bound", n),
            _take(arrays, "evidence_fit", n, d),
        ),
        levels=() if filters else _levels(arrays, n, m),
        scaled_domain=_polytope(arrays, "domain", n),
        hessian=_take(arrays, "qp_hessian", m, m),
        gradient=_take(arrays, "qp_gradient", m, n + 1),
        origin=text["origin"],
        plans=_plans(arrays, n, m, memory) if filters else None,
        own_disturbance=_take(arrays, "own_disturbance", None, n) if "own_disturbance" in arrays else None,
        **settings,
    )
    model = design.model
    _require(isinstance(design.name, str) and design.name.isprintable(), "the name is malformed")
    _require(isinstance(design.origin, dict), "the origin is malformed")
    _require(design.sample_time > 0, "the period is not positive")
    _require(((inputs.lower <= design.failsafe) & (design.failsafe <= inputs.upper)).all(), "failsafe breaks a limit")
    parts = model.generators, model.disturbance, model.normals, design.scaled_domain.h
    _require(not filters or design.scaled_domain.h.shape == design.limits.h.shape, "the domain is malformed")
    _require(filters or design.vertex_rows.size, "the vertex matrices are missing")
    _require(all(part.size for part in parts), "the model set or the domain is empty")
    _require(np.array_equal(design.hessian, design.hessian.T), "the emergency cost is not symmetric")
    curvatures = np.linalg.eigvalsh(design.hessian)
    _require(curvatures[0] > 1e-12, "the emergency cost is not convex")
    _require(max(curvatures[-1], np.abs(design.gradient).max()) < 1e12, "the emergency cost is out of scale")
    return design

"""Write a first, commented plant file from the columns of some logs."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError
from plantguard_runtime.files import PathLike

from ..readers.decoding import quoted
from ..readers.headers import matches, split_unit
from ..readers.log_files import read_table, seconds_per_unit
from ..readers.options import Column, DataOptions
from ..readers.stamps import row_interval
from ..readers.tables import Table
from .plant import MOST_INPUTS, MOST_STATES
from .plant_file import FORMAT_VERSION
from .toml_writer import toml_lines, toml_value

_TIME = re.compile(r"t|(.*[_ ])?(time|date|zeit|tempo|temps|elapsed|seconds|millis).*|t[_ ]m?s", re.IGNORECASE)
_INPUT = re.compile(r"(u|q|mv)_?\d*|.*(pump|valve|heater|input|pwm|duty|command).*", re.IGNORECASE)
_REFERENCE = re.compile(r"(sp|r|ref)_?\d*|.*(set.?point|reference|target).*", re.IGNORECASE)


@dataclass(frozen=True)
class Choices:
    """What the user already knows. The rest is guessed, and marked as a guess."""

    states: Sequence[str] = ()
    inputs: Sequence[str] = ()
    sample_time: float | None = None
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    operating: dict[str, float] = field(default_factory=dict)
    failsafe: dict[str, float] = field(default_factory=dict)
    data: DataOptions = field(default_factory=DataOptions)


class _Found(NamedTuple):
    name: str
    unit: str
    column: Column
    values: Array


def _columns(tables: list[Table]) -> list[_Found]:
    first, found = tables[0], []
    header = first.header or []
    for i in first.chosen:
        label = header[i] if i < len(header) else ""
        name, unit = split_unit("".join(filter(str.isprintable, label)))
        unique = bool(name) and matches(header, name) == [i]
        parts = []
        for table in tables:
            at = matches(table.header or [], name) if unique else table.chosen[i : i + 1]
            parts += [table.values[:, k] for k in at[:1]]
        values = np.concatenate(parts)
        if len(parts) == len(tables) and np.isfinite(values).any():
            found.append(
                _Found(
                    name if unique else f"column{i + 1}", unit, name if unique else i + 1, values[np.isfinite(values)]
                )
            )
    return found


def _time_position(table: Table) -> int | None:
    def rises(k: int) -> bool:
        values = table.values[np.isfinite(table.values[:, k]), k]
        return len(values) > 2 and bool(np.mean(np.diff(values) > 0) > 0.95)

    named = [
        k for k, label in enumerate((table.header or [])[: len(table.chosen)]) if _TIME.fullmatch(split_unit(label)[0])
    ]
    return next((k for k in (*table.stamped, *named, *([] if table.header else [0])) if rises(k)), None)


def _role(found: _Found, choices: Choices) -> str:
    """`state`, `input`, or why the column is left out."""
    if found.name in choices.states or found.name in choices.inputs:
        return "state" if found.name in choices.states else "input"
    changes = np.diff(found.values)
    if not changes.any():
        return "it never changes"
    if _REFERENCE.fullmatch(found.name) or (changes == 1).all():
        return "it looks like a set point or a counter"
    jumps = np.abs(changes[changes != 0])
    held = np.mean(changes == 0) > 0.5 and np.median(jumps) > 0.1 * np.ptp(found.values)
    role = "input" if held or _INPUT.fullmatch(found.name) else "state"
    return "it was not named" if (choices.inputs if role == "input" else choices.states) else role


def _section(found: _Found, role: str, choices: Choices) -> list[str]:
    guessed = found.name not in (*choices.states, *choices.inputs)
    lines = ["", f"[[{role}]]" + ("  # a guess: change it if this column is the other kind" if guessed else "")]
    lines += toml_lines(
        {"name": found.name, "unit": found.unit or None, "column": None if found.column == found.name else found.column}
    )
    given = choices.limits.get(found.name)
    lower, upper = given or (float(found.values.min()), float(found.values.max()))
    warning = "" if given else "  # OBSERVED in the logs, NOT a safety limit: replace it"
    lines += [f"min = {lower!r}{warning}", f"max = {upper!r}{warning}"]
    digits = 3 - int(np.floor(np.log10(abs(upper - lower) or 1.0)))
    operating = choices.operating.get(found.name, round(float(np.clip(found.values.mean(), lower, upper)), digits))
    if role == "state":
        return [
            *lines,
            f"operating = {operating!r}  # where an emergency parks the plant",
            "# disturbance = 0.01  # the most that one step can differ from a linear model; estimated if left out",
            "# sensor_error = 0.01  # the most that a reading can be wrong; the limits are backed off by it",
        ]
    stated = found.name in choices.failsafe
    failsafe = f"{'' if stated else '# '}failsafe = {choices.failsafe.get(found.name, lower)!r}"
    return [
        *lines,
        f"operating = {operating!r}",
        f"{failsafe}  # applied when nothing can be trusted; operating if left out",
    ]


def starter_file(logs: Sequence[PathLike], destination: PathLike, choices: Choices) -> str:
    tables = [read_table(log, None, choices.data) for log in logs]
    first, columns = tables[0], _columns(tables)
    for name in (*choices.states, *choices.inputs, *choices.limits, *choices.operating, *choices.failsafe):
        if name not in [found.name for found in columns]:
            raise InputError(
                f"The logs have no column {quoted(name)}. "
                f"They share {', '.join(quoted(found.name) for found in columns)}."
            )
    time_column, period = None, choices.sample_time
    if (at := _time_position(first)) is not None:
        name = split_unit(first.header[at])[0] if first.header else ""
        time_column = name if name and matches(first.header or [], name) == [at] else at + 1
        period = period or float(f"{row_interval(first.values[:, at]) * seconds_per_unit(first, at, choices.data):.3g}")
    roles = [(found, _role(found, choices)) for found in columns if found.column != time_column]
    used = [(found, role) for kind in ("state", "input") for found, role in roles if role == kind]
    for kind, most in ("state", MOST_STATES), ("input", MOST_INPUTS):
        if not 1 <= (count := sum(role == kind for _, role in used)) <= most:
            listing = ", ".join(quoted(found.name) for found, _ in roles)
            raise InputError(
                f"{count} columns look like {kind}s, and there must be 1 to {most}. Name them with --{kind}s, "
                f"from {listing}."
            )
    folder = Path(destination).resolve().parent
    lines = [
        "# A plantguard plant file. Check every line before you design from it.",
        *toml_lines({"format": FORMAT_VERSION, "name": folder.name or "plant"}),
        f"sample_time = {period or 1.0!r}  # the control period in seconds: "
        + ("the logs' row interval, or a multiple of it" if time_column else "SET IT to the logs' row interval"),
        f"logs = {toml_value([Path(os.path.relpath(Path(log).resolve(), folder)).as_posix() for log in logs])}",
        *toml_lines({"time_column": time_column}),
    ]
    if any(found.name not in choices.limits for found, _ in used):
        lines.append("limits_checked = false  # delete this line once every min and max is a true safety limit")
    lines += [
        f"# Column {toml_value(found.name)} is left out: {role}."
        for found, role in roles
        if role not in ("state", "input")
    ]
    for found, role in used:
        lines += _section(found, role, choices)
    if options := toml_lines({key: value or None for key, value in vars(choices.data).items()}):
        lines += ["", "[data]", *options]
    return "\n".join(lines) + "\n"

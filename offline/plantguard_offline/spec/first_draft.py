"""Write a first, commented plant file from the columns of some logs."""

import dataclasses
import os
import tomllib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from plantguard_runtime.errors import InputError
from plantguard_runtime.files import PathLike

from ..readers.decoding import quoted
from ..readers.log_files import read_table
from ..readers.options import DataOptions, Progress, silent
from .draft.choices import Channel, Draft, Timing
from .draft.choices import Choices as Choices
from .draft.columns import Found, assign_roles, named, shared_columns
from .draft.timing import clocks_of, draft_delay, draft_timing
from .plant_file import FORMAT_VERSION, parse_plant
from .toml_writer import toml_lines, toml_value


def _spelt_as_in_logs(choices: Choices, columns: list[Found]) -> Choices:
    def spelt(name: str) -> str:
        return named(columns, name).name

    choices = dataclasses.replace(
        choices,
        states=list(map(spelt, choices.states)),
        inputs=list(map(spelt, choices.inputs)),
        limits={spelt(name): value for name, value in choices.limits.items()},
        operating={spelt(name): value for name, value in choices.operating.items()},
        failsafe={spelt(name): value for name, value in choices.failsafe.items()},
        valid={spelt(name): value for name, value in choices.valid.items()},
    )
    if both := [name for name in choices.states if name in choices.inputs]:
        raise InputError(f"{quoted(both[0])} is in both --states and --inputs. Give it one role.")
    return choices


def _unused_flags(choices: Choices, channels: list[Channel]) -> list[str]:
    roles = {channel.name: channel.role for channel in channels}
    return [
        f"--{flag} {quoted(name)} is not used, because that column is {role}. See --states and --inputs."
        for flag, allowed in (("limits", None), ("operating", None), ("failsafe", "input"), ("valid", "state"))
        for name in getattr(choices, flag)
        if (role := "left out" if name not in roles else "" if allowed in (None, roles[name]) else f"no {allowed}")
    ]


def _section(channel: Channel, choices: Choices) -> list[str]:
    name = channel.name
    lines = [
        "",
        f"[[{channel.role}]]" + "  # a guess: change it if this column is the other kind" * bool(channel.guess),
    ]
    lines += toml_lines(
        {"name": name, "unit": channel.unit or None, "column": None if channel.column == name else channel.column}
    )
    rest = choices.failsafe.get(name, channel.lowest) if channel.role == "input" else channel.lowest
    lower, upper = choices.limits.get(name, (min(channel.lowest, rest), max(channel.highest, rest)))
    warning = "" if name in choices.limits else "  # OBSERVED in the logs, NOT a safety limit: replace it"
    lines += [f"min = {lower!r}{warning}", f"max = {upper!r}{warning}"]
    digits = 3 - int(np.floor(np.log10(abs(upper - lower) or 1.0)))
    operating = choices.operating.get(name, round(float(np.clip(channel.mean, lower, upper)), digits))
    if channel.role == "state":
        wide = [round(lower - (upper - lower), digits), round(upper + (upper - lower), digits)]
        valid = f"{'' if name in choices.valid else '# '}valid = {toml_value(choices.valid.get(name, wide))}"
        return [
            *lines,
            f"operating = {operating!r}  # where the plant usually works, and is parked",
            f"{valid}  # what the sensor can truly read; anything else is no reading",
            "# disturbance = 0.01  # the most that one step can differ from a linear model; estimated if left out",
            "# sensor_error = 0.01  # the most that a reading can be wrong; the limits are backed off by it",
        ]
    failsafe = f"{'' if name in choices.failsafe else '# '}failsafe = {choices.failsafe.get(name, lower)!r}"
    return [
        *lines,
        f"operating = {operating!r}",
        f"{failsafe}  # applied when nothing can be trusted; operating if left out",
    ]


def _path_from(folder: Path, log: PathLike) -> str:
    try:
        return Path(os.path.relpath(Path(log).resolve(), folder)).as_posix()
    except ValueError:  # on Windows, no relative path leads to another drive
        return Path(log).resolve().as_posix()


def _top(logs: Sequence[PathLike], folder: Path, timing: Timing, delay: tuple[float | None, str]) -> list[str]:
    period = f"sample_time = {timing.sample_time!r}  # the control period in seconds: the logs' row interval"
    about_delay = "seconds from a reading to its input"
    return [
        "# A plantguard plant file. Check every line before you design from it.",
        *toml_lines({"format": FORMAT_VERSION, "name": "".join(filter(str.isprintable, folder.name)) or "plant"}),
        period + ", or a multiple of it" * bool(timing.time_column)
        if timing.sample_time
        else "# sample_time =  # SET IT to the seconds between the logs' rows. There is no design without it.",
        f"input_delay = {delay[0]!r}  # {about_delay}: {delay[1]}"
        if delay[0] is not None
        else f"# input_delay =  # {about_delay}; by default, plantguard run takes 40% of the period, up to 0.05",
        f"logs = {toml_value([_path_from(folder, log) for log in logs])}",
        *toml_lines({"time_column": timing.time_column}),
    ]


def _design_section(choices: Choices, channels: list[Channel]) -> list[str]:
    stated = any(channel.name in choices.failsafe for channel in channels if channel.role == "input")
    return [
        "",
        "[design]",
        'policy = "filter"  # change an unsafe command as little as possible; "park" takes the plant to operating',
        f'{"" if stated else "# "}on_fault = "failsafe"  # if the plant contradicts the design: failsafe until reset',
    ]


def first_draft(
    logs: Sequence[PathLike], destination: PathLike, choices: Choices, progress: Progress = silent
) -> Draft:
    """The plant file, with all that was read and guessed on the way."""
    tables = [read_table(log, None, choices.data, progress) for log in logs]
    notes, columns = [note for table in tables for note in table.notes], shared_columns(tables)
    try:
        choices = _spelt_as_in_logs(choices, columns)
        clocks = [clocks_of(table, choices) for table in tables]
        channels, left_out = assign_roles(tables[0], columns, clocks[0], choices, notes)
    except InputError as error:
        raise InputError("\n".join([str(error), *notes])) from None
    timing = draft_timing(tables, clocks, channels, choices, notes)
    delay = draft_delay(tables, timing.sample_time, choices)
    lines = _top(logs, Path(destination).resolve().parent, timing, delay)
    if any(channel.name not in choices.limits for channel in channels):
        lines.append("limits_checked = false  # delete this line once every min and max is a true safety limit")
    lines += [f"# Column {toml_value(name)} is left out: {toml_value(why)[1:-1]}." for name, why in left_out.items()]
    for channel in channels:
        lines += _section(channel, choices)
    lines += _design_section(choices, channels)
    if options := toml_lines(
        {key: value for key, value in vars(choices.data).items() if value != getattr(DataOptions, key)}
    ):
        lines += ["", "[data]", *options]
    text = "\n".join(lines) + "\n"
    notes += _unused_flags(choices, channels)
    try:
        if timing.sample_time:
            parse_plant(tomllib.loads(text), Path(destination).name)
    except InputError as error:
        notes.append(f"Correct this before you design. {error}")
    rows = {table.source: int(table.used.sum()) for table in tables}
    return Draft(text, timing, delay[0], channels, left_out, rows, notes)


def starter_file(logs: Sequence[PathLike], destination: PathLike, choices: Choices) -> str:
    return first_draft(logs, destination, choices).text

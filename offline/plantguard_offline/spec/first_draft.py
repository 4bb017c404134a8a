"""Write a first, commented plant file from the columns of some logs."""

import dataclasses
import os
import tomllib
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from plantguard_runtime.errors import InputError
from plantguard_runtime.files import PathLike

from ..readers.chosen_columns import Table
from ..readers.decoding import quoted
from ..readers.headers import matches, split_unit
from ..readers.log_files import read_table, sources_of
from ..readers.options import Progress, silent
from ..readers.shapes.joined import joined, signals_of
from ..readers.shapes.repeated_hour import drop_repeated_hour
from ..readers.stamps import row_interval
from .draft.actuators import Shown, actuator_shown
from .draft.choices import Channel, Draft
from .draft.choices import Choices as Choices
from .draft.columns import Found, assign_roles, named, shared_columns
from .draft.text import DraftText
from .draft.timing import clocks_of, draft_delay, draft_timing, polled_every
from .plant import MOST_SWITCHED, Plant
from .plant_file import parse_plant
from .plant_logs import Log, log_from

Advisor = Callable[[DraftText, Plant, list[Log], list[str]], DraftText]  # it may add to the notes


def _spelt_as_in_logs(choices: Choices, columns: list[Found]) -> Choices:
    def spelt(name: str) -> str:
        return named(columns, name).name

    choices = dataclasses.replace(
        choices,
        states=list(map(spelt, choices.states)),
        inputs=list(map(spelt, choices.inputs)),
        loads=list(map(spelt, choices.loads)),
        limits={spelt(name): value for name, value in choices.limits.items()},
        operating={spelt(name): value for name, value in choices.operating.items()},
        failsafe={spelt(name): value for name, value in choices.failsafe.items()},
        valid={spelt(name): value for name, value in choices.valid.items()},
    )
    named_twice = Counter([*set(choices.states), *set(choices.loads), *set(choices.inputs)])
    if both := [name for name, count in named_twice.items() if count > 1]:
        raise InputError(f"{quoted(both[0])} is in two of --states, --loads and --inputs. Give it one role.")
    return choices


def _unused_flags(choices: Choices, channels: list[Channel]) -> list[str]:
    roles, notes = {channel.name: channel.role for channel in channels}, []
    applies_to = {"limits": "state load input", "operating": "state input", "failsafe": "input", "valid": "state load"}
    for flag, allowed in applies_to.items():
        for name in getattr(choices, flag):
            if roles.get(name) not in allowed.split():
                why = f"no {allowed.split()[0]}" if name in roles else "left out"
                notes.append(
                    f"--{flag} {quoted(name)} is not used, because that column is {why}. See --states and --inputs."
                )
    return notes


def _tables(logs: Sequence[PathLike], choices: Choices, progress: Progress) -> list[Table]:
    """One for each log, or one for them all if each holds only some of the signals."""
    files = [file for file in sources_of(logs) if isinstance(file, str | os.PathLike)]
    tables = [read_table(file, None, choices.data, progress) for file in files]
    if len(tables) == 1 or all(table.header is None and len(table.chosen) > 2 for table in tables):
        return tables
    signals = [list(signals_of(table, choices.data, choices.time_column)) for table in tables]
    wanted = list(choices.roles)
    names = wanted + [split_unit(label)[0] for labels in signals for label in labels]
    held_by = np.array([[bool(matches(labels, name)) for name in names] for labels in signals])
    shared = {name for name, everywhere in zip(names, np.ravel(held_by.all(axis=0)), strict=True) if everywhere}
    complete = len(shared) > 1 and held_by[:, : len(wanted)].all(axis=1).any()
    if complete or held_by.all(axis=1).any():
        return tables
    return [joined(tables, None, choices.data, choices.time_column)]


def _proposed(logs: list[Log], plant: Plant, choices: Choices) -> dict[str, list[Shown]]:
    """The keys for each input that the logs suggest. Those that a design could not serve are only comments."""
    interval = plant.sample_time if logs[0].times is None else row_interval(logs[0].times)
    proposed, switched = {}, 0
    for k, name in enumerate(plant.inputs.names):
        shown = actuator_shown(logs, k, interval, choices.limits.get(name))
        if shown and shown[0].key == "values" and shown[0].likely:
            values = np.ravel(shown[0].value)
            fits = choices.failsafe.get(name, values[0]) in values and plant.inputs.operating[k] <= values[-1]
            switched += fits
            if not fits or switched > MOST_SWITCHED:
                shown = [one._replace(likely=False) for one in shown]
        proposed[name] = shown
    return proposed


def _with_advice(draft: DraftText, tables: list[Table], where: str, advise: Advisor, notes: list[str]) -> DraftText:
    """What can be told only from the logs as the drafted plant file reads them."""
    text = str(draft)
    try:
        plant = parse_plant(tomllib.loads(text), where)
        logs = [log_from(plant, table) for table in tables]
    except InputError as error:
        notes.append(f"Correct this before you design. {error}")
        return draft
    draft = dataclasses.replace(draft, proposed=_proposed(logs, plant, draft.choices))
    return advise(draft, plant, logs, notes)


def _no_advice(draft: DraftText, *_: object) -> DraftText:
    return draft


def first_draft(
    logs: Sequence[PathLike],
    destination: PathLike,
    choices: Choices,
    progress: Progress = silent,
    advise: Advisor = _no_advice,
) -> Draft:
    """The plant file, with all that was read and guessed on the way. `advise` may amend it from a model's view."""
    tables = _tables(logs, choices, progress)
    clocks = [clocks_of(table, choices) for table in tables]
    for table, own in zip(tables, clocks, strict=True):
        drop_repeated_hour(table, own[0] if own else None)
    notes, columns = [note for table in tables for note in table.notes], shared_columns(tables)
    try:
        choices = _spelt_as_in_logs(choices, columns)
        channels, left_out = assign_roles(tables[0], columns, clocks[0], choices, notes)
    except InputError as error:
        raise InputError("\n".join([str(error), *notes])) from None
    states = [channel for channel in channels if channel.role == "state"]
    if choices.data.hold is None and polled_every(tables[0], next(iter(clocks[0]), None), states):
        choices = dataclasses.replace(choices, data=dataclasses.replace(choices.data, hold="all"))
        notes.append(
            'A state seems to be logged only when it changes, so the file has hold = "all". If its missing rows were '
            "lost, add --data hold=inputs."
        )
    timing = draft_timing(tables, clocks, channels, choices, notes)
    delay = draft_delay([table.input_delay for table in tables], timing.sample_time, choices)
    draft = DraftText(logs, Path(destination).resolve().parent, choices, timing, delay, channels, left_out)
    notes += _unused_flags(choices, channels)
    if timing.sample_time:
        draft = _with_advice(draft, tables, Path(destination).name, advise, notes)
    rows = {table.source: int(table.used.sum()) for table in tables}
    return Draft(str(draft), draft.timing, draft.delay[0], channels, left_out, rows, notes, draft.proposed)


def starter_file(logs: Sequence[PathLike], destination: PathLike, choices: Choices) -> str:
    return first_draft(logs, destination, choices).text

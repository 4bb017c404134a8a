"""Read and check a plant file. docs/plant-file.md lists its keys."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from plantguard_runtime.core.design import ON_FAULT, POLICIES, History
from plantguard_runtime.design_file import MOST_LAGS, MOST_MARGIN, MOST_MEMORY
from plantguard_runtime.files import PathLike

from ..readers.decoding import quoted
from ..readers.options import Column
from .channel_keys import (
    INPUT_KEYS,
    LOAD_KEYS,
    STATE_KEYS,
    actuator_of,
    channels_of,
    curve_of,
    failsafe_of,
    reserve_of,
    valid_ranges,
)
from .data_section import data_options
from .general_sets import SET_KEYS, half_spaces, set_faces, set_vertices
from .plant import (
    LONGEST_DELAY,
    MOST_BRIDGED,
    MOST_INPUTS,
    MOST_LEVELS,
    MOST_LOADS,
    MOST_REGIONS,
    MOST_STATES,
    MOST_SWITCHED,
    PROTECTED_ENDS,
    Plant,
)
from .toml_reader import Section, read_toml

FORMAT_VERSION = 1
_TOP = (
    "format", "name", "sample_time", "logs", "time_column", "state", "load", "input", "design", "data",
    "state_limits", "input_limits", "disturbance", "limits_checked", "input_delay",
)  # fmt: skip
_DESIGN = (
    "levels", "model_set", "offset", "terminal", "domain", "margin", "on_fault", "policy", "park_after", "history",
    "regions", "bridge",
)  # fmt: skip


def read_plant(path: PathLike) -> Plant:
    table, guessed = read_toml(path)
    plant = parse_plant(table, str(path), Path(path).parent)
    note = f"{Path(path).name} is not UTF-8, and was read as Windows-1252. Save it as UTF-8 if a name looks wrong."
    return dataclasses.replace(plant, notes=(note,)) if guessed else plant


def parse_plant(table: Mapping[str, Any], where: str = "plant", folder: Path = Path()) -> Plant:
    top = Section(table, where, _TOP)
    top.check_version(FORMAT_VERSION)
    state_sections = top.sections("state", STATE_KEYS)
    load_sections = top.sections("load", LOAD_KEYS)
    input_sections = top.sections("input", INPUT_KEYS)
    states = channels_of(top, state_sections, "state", 1, MOST_STATES)
    loads = channels_of(top, load_sections, "load", 0, MOST_LOADS)
    inputs = channels_of(top, input_sections, "input", 1, MOST_INPUTS)
    names = states.names + loads.names + inputs.names
    for name in names:
        if names.count(name) > 1:
            raise top.error(f"the name {quoted(name)} is used twice. Give each state, load and input its own.")
    channels = state_sections + load_sections + input_sections
    valid = valid_ranges(state_sections, states)
    design = top.section("design", _DESIGN)
    plant = Plant(
        name=top.text("name", "plant"),
        sample_time=top.number("sample_time", least=1e-6, most=1e7),
        states=states.with_curves(list(map(curve_of, state_sections))),
        inputs=inputs.with_curves(list(map(curve_of, input_sections))),
        failsafe=np.array([failsafe_of(section) for section in input_sections]),
        disturbance=np.array([section.number("disturbance", np.nan, least=0) for section in state_sections]),
        disturbance_vertices=set_vertices(top.section("disturbance", SET_KEYS), states.scale),
        sensor_error=np.array([section.number("sensor_error", 0.0, least=0) for section in state_sections]),
        state_cuts=half_spaces(top.section("state_limits", SET_KEYS), states.scale),
        input_cuts=half_spaces(top.section("input_limits", SET_KEYS), inputs.scale),
        logs=_logs(top, folder),
        time_column=_column(top, "time_column") if "time_column" in top else None,
        columns=tuple(_column(section, "column" if "column" in section else "name") for section in channels),
        data=data_options(top.raw("data", {}), f"{where}, [data]"),
        limits_checked=top.flag("limits_checked", True),
        levels=design.whole("levels", 0, MOST_LEVELS) if "levels" in design else None,
        model_set=design.text("model_set", "membership", ("membership", "zonotope")),
        offset=design.flag("offset", True),
        terminal=design.array("terminal", None, len(states), most=64) if "terminal" in design else None,
        domain=design.array("domain", None, len(states), most=64) if "domain" in design else None,
        input_delay=top.number("input_delay", least=0) if "input_delay" in top else None,
        valid=valid if any(valid) else (),
        margin=design.number("margin", least=1, most=MOST_MARGIN) if "margin" in design else None,
        on_fault=design.text("on_fault", "report", ON_FAULT),
        policy=design.text("policy", choices=POLICIES) if "policy" in design else None,
        park_after=design.number("park_after", least=0) if "park_after" in design else None,
        history=_history(design, len(states), len(inputs)) if "history" in design else None,
        disturbance_faces=set_faces(top.section("disturbance", SET_KEYS), states.scale),
        loads=loads,
        load_valid=valid_ranges(load_sections, loads),
        protect=tuple(section.text("protect", "both", PROTECTED_ENDS) for section in state_sections),
        reserve=tuple(map(reserve_of, input_sections)),
        actuators=tuple(map(actuator_of, input_sections)),
        regions=design.whole("regions", 1, MOST_REGIONS) if "regions" in design else None,
        bridge=design.whole("bridge", 0, MOST_BRIDGED, 0),
    )
    _check_consistent(plant, top, state_sections)
    _check_policy(plant, design)
    return plant


def _history(design: Section, n: int, m: int) -> History:
    lags = design.array("history", 2)
    if (lags != lags.round()).any() or lags.min() < 1 or lags.max() > MOST_LAGS:
        raise design.wrong("history", f"[readings, inputs], two whole numbers from 1 to {MOST_LAGS}")
    history = History(*map(int, lags))
    if history.size(n, m) > MOST_MEMORY:
        raise design.error(
            f"history = {list(history)} keeps {history.size(n, m)} entries ({n} for each reading, and {m} for each "
            f"past input), and {MOST_MEMORY} is the most. Shorten it, or lengthen sample_time."
        )
    return history


def _check_policy(plant: Plant, design: Section) -> None:
    park_keys, needs = " and ".join(plant.park_keys), " and ".join(plant.filter_needs)
    if plant.policy == "park" and needs:
        raise design.error(f'policy = "park" cannot serve {needs}. Use policy = "filter".')
    if park_keys and (plant.policy == "filter" or needs):
        why = f", which is needed for {needs}" if plant.policy is None else ""
        raise design.error(f'{park_keys} can be used only with policy = "park", not with the filter{why}. Remove that.')
    if plant.model_set == "zonotope" and plant.history not in (None, History()):
        raise design.error('model_set = "zonotope" (Lemma 1) does not apply to a model with a history. Remove one.')


def _column(section: Section, key: str) -> Column:
    return section.text(key) if isinstance(section.raw(key), str) else section.whole(key, 1, 10_000)


def _logs(top: Section, folder: Path) -> tuple[Path, ...]:
    logs = top.raw("logs", [])
    logs = [logs] if isinstance(logs, str) else logs
    if not isinstance(logs, list | tuple) or not all(isinstance(log, str | Path) for log in logs):
        raise top.wrong("logs", 'a list of file names, such as ["run1.csv"]')
    return tuple(folder / str(log).replace("\\", "/") for log in logs)


def _check_consistent(plant: Plant, top: Section, state_sections: list[Section]) -> None:
    states, error = plant.states, plant.sensor_error
    room = np.minimum(states.operating - states.lower, states.upper - states.operating) - error
    for section, spare in zip(state_sections, room / states.scale, strict=True):
        if spare < 1e-4:
            raise section.error(
                "operating lies on a limit, or within sensor_error of one, so an emergency could not park there. "
                "Move it further inside."
            )
        if "disturbance" in section and plant.disturbance_vertices is not None:
            raise section.error("disturbance is also given in [disturbance]. Keep only one of them.")
    if states.curves and plant.disturbance_vertices is not None:
        raise top.error("[disturbance] cannot be used with a state that has a curve. Give each state its own bound.")
    if (switched := sum(bool(actuator.values) for actuator in plant.actuators)) > MOST_SWITCHED:
        raise top.error(
            f"{switched} inputs have values, and plantguard handles up to {MOST_SWITCHED} switched inputs. Join stages "
            "that do the same job into one input with more values, or split the plant into smaller loops."
        )
    for name, actuator, column in zip(plant.inputs.names, plant.actuators, plant.input_cuts.H.T, strict=True):
        if actuator.values and column.any():
            raise top.error(f"[input_limits] cannot involve {quoted(name)}, which has values. Remove one of the two.")
    if (plant.input_delay or 0.0) > LONGEST_DELAY * plant.sample_time * (1 + 1e-9):
        raise top.error(
            f"input_delay = {plant.input_delay:g} s is more than {LONGEST_DELAY:.0%} of sample_time, so the guard "
            "could not keep to it. It is the time from a reading to its input, in seconds. Leave out the plant's own "
            "dead time, which is found from the logs."
        )
    for key, (H, h), channels, back in (
        ("state_limits", plant.state_cuts, states, error),
        ("input_limits", plant.input_cuts, plant.inputs, np.zeros(len(plant.inputs))),
    ):
        for name, curve, column in zip(channels.names, channels.curves, H.T, strict=False):
            if curve and column.any():
                raise top.error(f"[{key}] cannot involve {quoted(name)}, which has a curve. Remove one of the two.")
        if (h - H @ channels.operating - np.abs(H) @ back < 1e-4 * np.linalg.norm(H * channels.scale, axis=1)).any():
            raise top.error(f"the operating point is not strictly inside [{key}]. Move one of them.")
    if (plant.input_cuts.H @ plant.failsafe > plant.input_cuts.h).any():
        raise top.error("failsafe is outside [input_limits]. Move one of them.")

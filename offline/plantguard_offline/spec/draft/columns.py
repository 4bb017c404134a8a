"""Guess which columns of some logs are states, which are inputs, and which are neither."""

import re
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from ...readers.chosen_columns import Table
from ...readers.clocks import Clock, is_ramp
from ...readers.decoding import quoted
from ...readers.headers import matches, split_unit
from ...readers.options import Column
from ..held_values import logged_on_change
from ..plant import MOST_INPUTS, MOST_LOADS, MOST_STATES
from ..plant_logs import LARGEST
from .choices import Channel, Choices

_INPUT = re.compile(
    r"(u|q|mv|op|co|cv)[_ ]?\d*|u(est|val)|.*[._ ](op|mv|co|cv)|(switch|number|input_number)\..*"
    r"|[aflpt]c?v[_ -]?\d{2,}\w?"  # a valve, as an instrument's tag names it: LV_106
    r"|.*(pump|valve|ventil|heat(er|ing)|heizung|cooler|input|pwm|duty|command|cmd|drive|throttle|relay|actuat).*"
    r"|.*(?<![a-z])(fan|heat|steam|boiler|burner|compressor|damper|dos(e|ing)|hvac_action)(?![a-z]).*",
    re.IGNORECASE,
)
_STATE = re.compile(
    r"(x|y|pv|ph)[_ ]?\d*|.*[._ ]pv|.*(temp|level|pressure|speed|rpm|angle|position|height|humidity).*"
    r"|[aflpt](i?t|i|e)[_ -]?\d{2,}\w?",  # a transmitter: FT_115
    re.IGNORECASE,
)
_LOAD = re.compile(
    r".*(?<![a-z])(outside|outdoors?|ambient|weather|sun|solar|wind|feed|demand|disturbance)(?![a-z]).*", re.I
)
_REFERENCE = re.compile(r"(sp|sv|r|ref)[_ ]?\d*|.*[._ ]sp|.*(set.?point|set.?temp|reference|target|sollwert).*", re.I)
_PID_TERM = re.compile(r"(pid[_ ]?)?(k?[pid]|[pid][_ ]?term|err(or)?|integral|derivative)", re.IGNORECASE)
_PID_INPUT, _PID_OUTPUT = (re.compile(rf"(pid[_ ]?)?{word}[_ ]?\d*", re.IGNORECASE) for word in ("input", "output"))
_GRADUAL = "it moves gradually"
_FAULT_CODES = (-127, -999, -9999, -32768, 32767, 65535)  # what probes and loggers write for no reading
_QUIET = 0.005  # of its size: a column that moves less, and at random, is a supply or a reference voltage


class Found(NamedTuple):
    name: str
    unit: str
    column: Column
    position: int  # in the first table
    values: Array
    on_change: bool
    unusable: str  # why, if it is


def column_name(table: Table, position: int) -> tuple[str, Column]:
    """A name for a column, and how a plant file points to it."""
    name = split_unit("".join(filter(str.isprintable, table.label(position))))[0]
    if name and matches(table.header or [], name) == [table.chosen[position]]:
        return name, name
    return f"column{table.chosen[position] + 1}", table.chosen[position] + 1


def position_of(table: Table, column: Column) -> int | None:
    found = matches(table.header or [], column) if isinstance(column, str) else [column - 1]
    return found[0] if len(found) == 1 and found[0] < len(table.chosen) else None


def shared_columns(tables: list[Table]) -> list[Found]:
    first, found = tables[0], []
    used = first.used
    for k in range(len(first.chosen)):
        name, column = column_name(first, k)
        places = [(table, position_of(table, column)) for table in tables]
        values = np.concatenate([np.empty(0), *(table.values[:, at] for table, at in places if at is not None)])
        values = values[np.isfinite(values)]
        unusable = first.unread.get(k, "" if len(values) else "it holds no numbers")
        unusable = next((f"{table.source} does not have it" for table, at in places if at is None), unusable)
        if not unusable and k in first.stamped:
            unusable = "it holds dates or times"
        on_change = not first.tagged and logged_on_change(first.values[:, k], used)
        if first.label(k) or first.header is not None or len(values):
            found.append(
                Found(name, "".join(filter(str.isprintable, first.unit(k))), column, k, values, on_change, unusable)
            )
    return found


def named(columns: list[Found], name: str) -> Found:
    """The column that a flag means."""
    hits = matches([found.name for found in columns], name) or matches(
        [found.name for found in columns], split_unit(name)[0]
    )
    if len(hits) != 1:
        listing = ", ".join(quoted(found.name) for found in columns if not found.unusable)
        raise InputError(f"The logs have no column {quoted(name)}. They share {listing}.")
    if columns[hits[0]].unusable:
        raise InputError(f"Column {quoted(name)} cannot be used: {columns[hits[0]].unusable}.")
    return columns[hits[0]]


def _steps(found: Found) -> bool:
    """Whether a column rests and jumps, as an input under test does, where a state drifts."""
    changes = np.diff(found.values)
    jumps = np.abs(changes[changes != 0])
    rests = np.mean(changes == 0) > 0.5 and np.median(jumps) > 0.1 * np.ptp(found.values)
    return bool(found.on_change or rests or len(np.unique(found.values)) == 2)


def _is_noise(values: Array) -> bool:
    swing = values - values.mean()
    return bool(np.ptp(values) < _QUIET * abs(values.mean()) and swing[1:] @ swing[:-1] < 0.3 * swing @ swing)


def _not_a_channel(found: Found, in_loop: bool, names: set[str]) -> str:
    if len(np.unique(found.values)) < 2:
        return "it never changes"
    if _REFERENCE.fullmatch(found.name) or f"current_{found.name}" in names:  # as Home Assistant names the two
        return "it looks like a set point"
    if in_loop and _PID_TERM.fullmatch(found.name) and found.name not in ("I", "P", "p", "i"):
        return "it looks like a controller's own term"
    if is_ramp(found.values) and not (_STATE.fullmatch(found.name) or _INPUT.fullmatch(found.name)):
        return "it moves by equal steps, like a counter. If it is the clock, give --time-column"
    if _is_noise(found.values):
        return "it barely changes, and only at random"
    return ""


def _pid_roles(columns: list[Found], in_loop: bool) -> dict[str, tuple[str, str]]:
    """A controller's Input is the plant's output. Which of the two wrote the header?"""
    ins, outs = ([found for found in columns if pattern.fullmatch(found.name)] for pattern in (_PID_INPUT, _PID_OUTPUT))
    if not ins or not outs:
        return {found.name: ("input", "beside a set point, it is a controller's") for found in outs if in_loop}
    steps_in, steps_out = any(map(_steps, ins)), any(map(_steps, outs))
    if steps_in == steps_out and not in_loop:
        one, other = quoted(ins[0].name), quoted(outs[0].name)
        raise InputError(
            f"{one} and {other} could be the plant's or its controller's, and the two are opposite. In a PID's log, "
            f"give --states {one} --inputs {other}. Otherwise give them the other way round."
        )
    states, inputs = (outs, ins) if steps_in and not steps_out else (ins, outs)
    why = "the input is the one that moves in steps" if steps_in != steps_out else "named from the controller's side"
    return {found.name: ("state", why) for found in states} | {found.name: ("input", why) for found in inputs}


def _guess(found: Found) -> tuple[str, str]:
    state, actuator = bool(_STATE.fullmatch(found.name)), bool(_INPUT.fullmatch(found.name))
    if _LOAD.fullmatch(found.name) and not actuator:
        return "load", "by its name"
    if state and actuator and "." in found.name:  # heater_bed.temp is a temperature
        return _guess(found._replace(name=found.name.rpartition(".")[2]))
    if state != actuator and not (state and _steps(found) and len(np.unique(found.values)) > 2 and not found.on_change):
        return "state" if state else "input", "by its name"
    return ("input", "it moves in steps") if _steps(found) else ("state", _GRADUAL)


def _completed(roles: dict[str, tuple[str, str]]) -> dict[str, tuple[str, str]]:
    """A plant needs a state and an input. Where one is missing, a lone column with a weak guess takes that role."""
    for needed in "state", "input":
        taken = [role for role, _ in roles.values()]
        gradual = [name for name, (_, why) in roles.items() if why == _GRADUAL and not _STATE.fullmatch(name)]
        loads = [name for name, (role, why) in roles.items() if role == "load" and why]
        weak = gradual if gradual and taken.count("state") > 1 else loads
        if needed not in taken and len(weak) == 1:
            roles = roles | {weak[0]: (needed, f"no other column could be the {needed}")}
    return roles


def _readings(found: Found, choices: Choices, notes: list[str]) -> Found:
    """Without what the sensor cannot truly read."""
    values, name = found.values, quoted(found.name)
    low, high = choices.valid.get(found.name, (-LARGEST, LARGEST))
    outside = (values < low) | (values > high)
    if outside.all() and len(values):
        raise InputError(f"Every reading of {name} is outside {low:g} to {high:g}. Check its unit, and --valid.")
    if outside.any():
        notes.append(f"{outside.sum()} readings of {name} are outside {low:g} to {high:g}, and count as empty.")
    return found._replace(values=values[~outside])


def _fault_codes(found: Found) -> list[str]:
    coded = np.isin(found.values, _FAULT_CODES)
    if coded.all() or not coded.any():
        return []
    rest, code = found.values[~coded], found.values[coded][0]
    if rest.min() - np.ptp(rest) <= code <= rest.max() + np.ptp(rest):
        return []
    return [
        f"{quoted(found.name)} reads {code:g} in {coded.sum()} rows, which looks like a sensor's code for a fault. "
        "If it is, give what the sensor can truly read: --valid NAME=MIN:MAX."
    ]


def _not_a_signal(table: Table, clocks: list[Clock], found: Found) -> str:
    for clock in clocks:
        if clock.position == found.position:
            return "it is a second clock" if clock.scale else "it counts the rows, or time in no known unit"
    timed = [matrix for matrix in table.matrices if clocks and clocks[0].position in matrix and len(matrix) > 2]
    if not found.unusable and timed and found.position not in timed[0]:
        return "it is not in the matrix that holds the clock"
    return found.unusable


def assign_roles(
    table: Table, columns: list[Found], clocks: list[Clock], choices: Choices, notes: list[str]
) -> tuple[list[Channel], dict[str, str]]:
    """The states, loads and inputs, and why each other column is left out. The first clock is the one in use."""
    given, names = choices.roles, {found.name for found in columns}
    in_loop = any(_REFERENCE.fullmatch(found.name) for found in columns)
    clock, left_out, usable = next(iter(clocks), None), {}, []
    for found in columns:
        if clock and found.position == clock.position and clock.scale:
            continue
        found = found if found.unusable else _readings(found, choices, notes)
        why = _not_a_signal(table, clocks, found)
        if found.name not in given and (why := why or _not_a_channel(found, in_loop, names)):
            left_out[found.name] = why
        else:
            usable.append(found)
    pid = _pid_roles([found for found in usable if found.name not in given], in_loop)
    roles = {found.name: pid.get(found.name) or _guess(found) for found in usable}
    roles = _completed(roles | {name: (role, "") for name, role in given.items()})
    channels = []
    for found in usable:
        role, guess = roles[found.name]
        if guess and (role in given.values() or (role == "load" and choices.states)):
            left_out[found.name] = f"it was not named in --{role}s"
            continue
        notes += _fault_codes(found) if role != "input" else []
        lowest, highest, mean = (float(measure(found.values)) for measure in (np.min, np.max, np.mean))
        channels.append(Channel(found.name, found.unit, found.column, role, guess, lowest, highest, mean))
    _check_counts(channels, left_out)
    return sorted(channels, key=lambda channel: ("state", "load", "input").index(channel.role)), left_out


def _check_counts(channels: list[Channel], left_out: dict[str, str]) -> None:
    for role, least, most in ("state", 1, MOST_STATES), ("load", 0, MOST_LOADS), ("input", 1, MOST_INPUTS):
        if not least <= (count := sum(channel.role == role for channel in channels)) <= most:
            listing = ", ".join(map(quoted, [*(channel.name for channel in channels), *left_out][:40]))
            reasons = "".join(f"\n{quoted(name)} is left out: {why}." for name, why in list(left_out.items())[:20])
            raise InputError(
                f"{count} columns look like {role}s, and there must be {least} to {most}. Name them with --{role}s, "
                f"from {listing}.{reasons}"
            )

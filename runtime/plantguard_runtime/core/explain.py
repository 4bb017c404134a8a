"""A decision in an operator's words. Nothing here takes part in deciding."""

import math

import numpy as np

from .decision import Decision, Reason
from .design import Array, Channels, Design, Filter
from .engine import LastSample
from .health import Health
from .reach import domain_excess
from .tolerances import SLACK

_DIGITS = 2  # of a channel's range: a figure is shown to a hundredth of it, or finer
_MOST_DIGITS = 9  # when more are needed, to tell a figure from the one that it is set against
_NEAR_SLEW = 0.02  # of a sample's largest move: an input this near to that was held back by its slew
_HUGE = 1e12  # from here on, a figure is shown with an exponent
_REFUSALS = (Reason.UNSAFE_COMMAND, Reason.INPUT_LIMIT)
_HOLDS = (Reason.ALARM, Reason.NO_COMMAND, Reason.BAD_COMMAND)
_WORDS = {
    Reason.ALARM: "the controller's detector does not believe the measurements",
    Reason.BAD_COMMAND: "the command is unusable",
    Reason.UNSAFE_COMMAND: "the command is unsafe",
    Reason.OUTSIDE: "the limits cannot be promised from here",
    Reason.BAD_READING: "no usable reading",
    Reason.BAD_DESIGN: "the design failed its own check",
    Reason.TRIPPED: "tripped by a fault of the plant, until it is reset",
    Reason.COASTING: "no command, so the last one is used again",
    Reason.STARTING: "holding the plant until its recent past is known",
}


def reason_in_words(reason: Reason) -> str:
    """A `Reason`'s own value is for programs, and never changes."""
    return _WORDS.get(reason, reason.value)


def _with_unit(channels: Channels, i: int, figure: str) -> str:
    unit = channels.units[i]
    return figure + unit if unit in ("", "%") else f"{figure} {unit}"


def amount(channels: Channels, i: int, value: float, against: float = math.nan) -> str:
    """With the unit, and the digits that the channel's range calls for. It never reads the same as `against`."""
    if not abs(value) < _HUGE:
        return _with_unit(channels, i, f"{value:.3g}")
    decimals = math.ceil(_DIGITS - math.log10(channels.upper[i] - channels.lower[i]) - 1e-9)
    for _ in range(_MOST_DIGITS - _DIGITS):
        if value == against or round(value, max(decimals, 0)) != round(against, max(decimals, 0)):
            break
        decimals += 1
    return _with_unit(channels, i, f"{round(value, max(decimals, 0)) + 0.0:.15g}")


def exact_amount(channels: Channels, i: int, value: float) -> str:
    """For a figure of the plant file's own."""
    return _with_unit(channels, i, f"{value:.9g}")


def _listing(channels: Channels, values: list[float]) -> str:
    return ", ".join(f"{name} = {amount(channels, i, values[i])}" for i, name in enumerate(channels.names))


def _end(channels: Channels, i: int, above: bool) -> float:
    return float(channels.upper[i] if above else channels.lower[i])


def _limit(channels: Channels, i: int, above: bool) -> str:
    return f"its {'max' if above else 'min'} of {exact_amount(channels, i, _end(channels, i, above))}"


def past_end(channels: Channels, i: int, value: float, verb: str = " is ") -> str:
    """For a value outside the channel's min and max."""
    above = bool(value > channels.upper[i])
    shown = amount(channels, i, value, _end(channels, i, above))
    return f"{shown}{verb}{'above' if above else 'below'} {_limit(channels, i, above)}"


def _cut(channels: Channels, row: Array, number: int, key: str) -> str:
    names = " and ".join(name for name, weight in zip(channels.names, row, strict=True) if weight)
    return f"row {number + 1} of [{key}], on {names}"


def _broken(channels: Channels, cuts: tuple[Array, Array], values: list[float], key: str) -> str | None:
    """The first limit that the values break."""
    for i, value in enumerate(values):
        if not channels.lower[i] <= value <= channels.upper[i]:
            return f"{channels.names[i]} = {past_end(channels, i, value)}"
    H, h = cuts
    rows = np.flatnonzero(H @ channels.scaled(np.array(values)) > h)
    return f"{_listing(channels, values)} breaks {_cut(channels, H[rows[0]], rows[0], key)}" if len(rows) else None


def _not_finite(channels: Channels, values: list[float] | None) -> str:
    names = [name for name, value in zip(channels.names, values or (), strict=False) if not np.isfinite(value)]
    if len(names) == 1 or 0 < len(names) < len(channels):
        return f"{', '.join(names)} is not a finite number"
    return f"there must be one finite number for each of {', '.join(channels.names)}"


def _with_command(design: Design, command: list[float], sample: LastSample) -> Array:
    z = sample.z.copy()
    z[design.layout.input] = design.inputs.scaled(np.array(command))
    return z


def _leaves_domain(design: Design, command: list[float], sample: LastSample) -> str:
    excess, states = domain_excess(design).at(_with_command(design, command, sample)), design.states
    row = design.scaled_domain.H[excess.argmax()]
    i = int(np.abs(row).argmax())
    over = _with_unit(states, i, f"{excess.max() / abs(row[i]) * states.scale[i]:.2g}")
    return (
        f"{_listing(design.inputs, command)} could take {states.names[i]} {over} past the edge of the domain, "
        f"which keeps it within {_limit(states, i, bool(row[i] > 0))}"
    )


def _limit_at_stake(design: Design, labels: Array, point: Array) -> tuple[str, str] | None:
    """What the guard keeps, and what the command could do: by the state's row that it breaks most, if it breaks any."""
    states, rows, n, m = design.states, design.step_rows, len(design.states), len(design.inputs)
    values = (rows.rows @ point)[: len(labels)]
    cut = labels[:, 0] - n - m
    on_states = (labels[:, 0] < n) | ((cut >= 0) & (cut < len(design.state_cuts.h)))
    moved = np.abs(rows.rows[: len(labels), design.layout.input]).sum(axis=1) > 0
    excess = np.where(on_states & moved, np.abs(values) - rows.radii[: len(labels)], -np.inf)
    row = excess.argmax()
    if excess[row] < -SLACK and (design.actuators or design.band):
        return None
    i, ahead = map(int, labels[row])
    when = f"in {_duration((ahead + 1) * design.sample_time)}" if ahead >= 0 else "in the end"
    if i >= n:
        kept = _cut(states, design.state_cuts.H[i - n - m], i - n - m, "state_limits")
        return f"the plant keeps to {kept}", f"break that row {when}"
    above, name = bool(values[row] > 0), states.names[i]
    side, stays = (i, "stays under") if above else (n + i, "stays over")
    if design.proved.h[side] >= design.limits.h[side] - SLACK and design.protected[side]:
        end = exact_amount(states, i, _end(states, i, above))
        return f"{name} {stays} {end}", f"take {name} past {_limit(states, i, above)} {when}"
    edge = states.unscaled(design.proved.h[side] * design.proved.H[side])[i]
    beyond = f"past where the model is sure enough, short of {_limit(states, i, above)},"
    return f"{name} {stays} {amount(states, i, edge)}", f"take {name} {beyond} {when}"


def _duration(seconds: float) -> str:
    for unit, length in ("h", 3600), ("min", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.3g} s"


def _changes(inputs: Channels, command: list[float], u: list[float]) -> str:
    """Each input that an operator would see changed, or else the one that changed most."""
    changed = [i for i in range(len(u)) if amount(inputs, i, u[i]) != amount(inputs, i, command[i])]
    changed = changed or [int((np.abs(np.subtract(u, command)) / inputs.scale).argmax())]
    return " and ".join(
        f"{inputs.names[i]} {'held to' if u[i] <= command[i] else 'raised to'} {amount(inputs, i, u[i], command[i])}"
        for i in changed
    )


def _not_a_value(design: Design, command: list[float]) -> str | None:
    for i, actuator in enumerate(design.actuators):
        if actuator.values and not np.isclose(actuator.values, command[i], 0, SLACK * design.inputs.scale[i]).any():
            return f"{design.inputs.names[i]} takes only {' or '.join(f'{value:g}' for value in actuator.values)}"
    return None


def _past_band(design: Design, command: list[float]) -> str | None:
    """A region's model may be trusted with only part of an input's range."""
    if design.band is None:
        return None
    inputs = design.inputs
    lower, upper = (inputs.unscaled(end).tolist() for end in design.band.on(slice(-len(inputs), None)))
    for i, value in enumerate(command):
        if inputs.lower[i] <= value <= inputs.upper[i] and not lower[i] - SLACK <= value <= upper[i] + SLACK:
            span = f"from {amount(inputs, i, lower[i])} to {amount(inputs, i, upper[i])}"
            return f"in this part of the range the model is trusted only with {inputs.names[i]} {span}"
    return None


def _pace(design: Design, command: list[float], u: list[float]) -> str:
    """What the actuator allows, for the input with a dwell or a slew that changed most."""
    inputs = design.inputs
    changes = np.abs(np.subtract(u, command)) / (inputs.upper - inputs.lower)
    paced = [i for i, actuator in enumerate(design.actuators) if (actuator.slew or actuator.dwell) and changes[i]]
    if not paced:
        return "the limits could not be kept otherwise"
    i = max(paced, key=lambda i: changes[i])
    _, dwell, slew = design.actuators[i]
    if slew is not None:
        return f"{inputs.names[i]} may move only {exact_amount(inputs, i, slew)} a second"
    return f"{inputs.names[i]} must keep each value for {_duration(dwell)}"


def _short_of_slew(design: Design, command: list[float], u: Array, before: Array) -> bool:
    """Whether some input with a slew could have come nearer to its command."""
    for i, actuator in enumerate(design.actuators):
        if actuator.slew:
            move = actuator.slew * design.sample_time
            if abs(min(max(command[i], before[i] - move), before[i] + move) - u[i]) > _NEAR_SLEW * move:
                return True
    return False


def _filtered(
    design: Design, decision: Decision, command: list[float], sample: LastSample, before: Decision | None
) -> list[str]:
    inputs, u = design.inputs, decision.u.tolist()
    changes = _changes(inputs, command, u)
    if cause := _not_a_value(design, command):
        return [f"{changes}, since {cause}"]
    if decision.reason == Reason.INPUT_LIMIT:
        if broken := _broken(inputs, design.input_cuts, command, "input_limits"):
            return [f"{_capital(decision.reason.value)}: {broken}, so {changes}"]
        if before is None or not _short_of_slew(design, command, decision.u, before.u):
            return [f"{changes}, since {_pace(design, command, u)}"]
    assert sample.plan is not None
    stake = _limit_at_stake(
        design, design.filter_plans.labels, np.append(_with_command(design, command, sample), sample.plan)
    )
    if stake is None:
        return [f"{changes}, since {_past_band(design, command) or _pace(design, command, u)}"]
    kept, harm = stake
    return [f"{changes}, so that {kept}", f"That is the nearest safe input: {_listing(inputs, command)} could {harm}"]


def _detail(design: Design, reason: Reason, sample: LastSample, health: Health) -> str | None:
    states, inputs, reading, command = design.states, design.inputs, sample.reading, sample.command
    if reason == Reason.BAD_COMMAND:
        return _not_finite(inputs, command)
    if reason == Reason.BAD_READING and health.ok:
        return None if reading is None else _not_finite(states, reading)
    if reason == Reason.INPUT_LIMIT and command:
        return _broken(inputs, design.input_cuts, command, "input_limits")
    if reason == Reason.UNSAFE_COMMAND and command:
        return _leaves_domain(design, command, sample)
    if reason == Reason.OUTSIDE and reading:
        unkept = f"from {_listing(states, reading)} the design cannot keep the limits"
        return _broken(states, design.state_cuts, reading, "state_limits") or unkept
    return None


def _capital(words: str) -> str:
    return words[0].upper() + words[1:]


def _cause_and_input(design: Design, decision: Decision, sample: LastSample, health: Health) -> list[str]:
    reason, detail = decision.reason, _detail(design, decision.reason, sample, health)
    cause = _capital(reason_in_words(reason))
    applied = f"Applied {_listing(design.inputs, decision.u.tolist())}"
    if reason in (Reason.BAD_READING, Reason.BAD_DESIGN, Reason.TRIPPED):
        applied += ", the fail-safe input"
    elif decision.emergency and decision.level > 0 and reason != Reason.COASTING:
        applied += f", at most {decision.level} samples from the terminal set"
    elif reason == Reason.OUTSIDE:
        applied += ", the best that the guard can do" if decision.emergency else ", as commanded"
    elif reason in _HOLDS:
        applied += ", to hold the plant steady"
    return [f"{cause}: {detail}" if detail else cause, applied]


def explain(
    design: Design, decision: Decision, sample: LastSample, health: Health, before: Decision | None = None
) -> str:
    """`before` is the decision of the sample before. A channel's name keeps its case, even at a sentence's start."""
    if isinstance(design.rules, Filter) and decision.reason in _REFUSALS and sample.command:
        sentences = _filtered(design, decision, sample.command, sample, before)
    else:
        sentences = _cause_and_input(design, decision, sample, health)
    if not health.ok:
        sentences.append(_capital(str(health)))
    return " ".join(f"{sentence}." for sentence in sentences)

"""A decision in words. Nothing here takes part in deciding."""

import numpy as np

from .decision import Decision, Reason
from .design import Array, Channels, Design
from .engine import LastSample
from .health import Health
from .reach import domain_excess
from .tolerances import SLACK


def _amount(channels: Channels, i: int, value: float) -> str:
    return f"{value:.7g} {channels.units[i]}".rstrip()


def _listing(channels: Channels, values: list[float]) -> str:
    return ", ".join(f"{channels.names[i]} = {_amount(channels, i, value)}" for i, value in enumerate(values))


def _limit(channels: Channels, i: int, above: bool) -> str:
    side, value = ("max", channels.upper[i]) if above else ("min", channels.lower[i])
    return f"its {side} of {_amount(channels, i, value)}"


def _cut(channels: Channels, row: Array, number: int, key: str) -> str:
    names = " and ".join(name for name, weight in zip(channels.names, row, strict=True) if weight)
    return f"row {number + 1} of [{key}], on {names}"


def _broken(channels: Channels, cuts: tuple[Array, Array], values: list[float], key: str) -> str | None:
    """The first limit that the values break."""
    for i, value in enumerate(values):
        if not channels.lower[i] <= value <= channels.upper[i]:
            above = bool(value > channels.upper[i])
            side = "above" if above else "below"
            return f"{channels.names[i]} = {_amount(channels, i, value)} is {side} {_limit(channels, i, above)}"
    H, h = cuts
    rows = np.flatnonzero(H @ channels.scaled(np.array(values)) > h)
    return f"{_listing(channels, values)} breaks {_cut(channels, H[rows[0]], rows[0], key)}" if len(rows) else None


def _not_finite(channels: Channels, values: list[float] | None) -> str:
    names = [name for name, value in zip(channels.names, values or (), strict=False) if not np.isfinite(value)]
    if names and len(names) < len(channels):
        return f"{', '.join(names)} is not a finite number"
    return f"there must be one finite number for each of {', '.join(channels.names)}"


def _leaves_domain(design: Design, z: Array) -> str:
    excess, states = domain_excess(design).at(z), design.states
    row = design.scaled_domain.H[excess.argmax()]
    i = int(np.abs(row).argmax())
    over = excess.max() / abs(row[i]) * states.scale[i]
    return (
        f"could take {states.names[i]} {over:.3g} {states.units[i]}".rstrip()
        + f" past the edge of the domain, which keeps it within {_limit(states, i, bool(row[i] > 0))}"
    )


def _has_no_plan(design: Design, labels: Array, point: Array) -> str:
    """Of the rows that guard a state, the one that the command breaks most under the plan that was kept."""
    states, rows, n, m = design.states, design.step_rows, len(design.states), len(design.inputs)
    values = (rows.rows @ point)[: len(labels)]
    cut = labels[:, 0] - n - m
    on_states = (labels[:, 0] < n) | ((cut >= 0) & (cut < len(design.state_cuts.h)))
    moved = np.abs(rows.rows[: len(labels), design.memory_size : design.memory_size + m]).sum(axis=1) > 0
    row = np.where(on_states & moved, np.abs(values) - rows.radii[: len(labels)], -np.inf).argmax()
    i, ahead = map(int, labels[row])
    if i < n:
        above = bool(values[row] > 0)
        side = i if above else n + i
        edge = "the edge of the domain, short of " * bool(design.region.h[side] < design.limits.h[side] - SLACK)
        broken = f"take {states.names[i]} past {edge}{_limit(states, i, above)}"
    else:
        broken = f"break {_cut(states, design.state_cuts.H[i - n - m], i - n - m, 'state_limits')}"
    return f"could {broken} in {(ahead + 1) * design.sample_time:g} s"


def _unsafe(design: Design, command: list[float], sample: LastSample) -> str:
    z = sample.z.copy()
    z[design.memory_size : -1] = design.inputs.scaled(np.array(command))
    if design.plans is None or sample.plan is None:
        return f"{_listing(design.inputs, command)} {_leaves_domain(design, z)}"
    return f"{_listing(design.inputs, command)} {_has_no_plan(design, design.plans.labels, np.append(z, sample.plan))}"


def _detail(design: Design, reason: Reason, sample: LastSample, health: Health) -> str | None:
    states, inputs, reading, command = design.states, design.inputs, sample.reading, sample.command
    if reason == Reason.BAD_COMMAND:
        return _not_finite(inputs, command)
    if reason == Reason.BAD_READING and health.ok:
        return _not_finite(states, reading)
    if reason == Reason.INPUT_LIMIT and command:
        return _broken(inputs, design.input_cuts, command, "input_limits")
    if reason == Reason.UNSAFE_COMMAND and command:
        return _unsafe(design, command, sample)
    if reason == Reason.OUTSIDE and reading:
        unkept = f"from {_listing(states, reading)} the design cannot keep the limits"
        return _broken(states, design.state_cuts, reading, "state_limits") or unkept
    return None


def explain(design: Design, decision: Decision, sample: LastSample, health: Health) -> str:
    reason, detail = decision.reason, _detail(design, decision.reason, sample, health)
    applied = f"Applied {_listing(design.inputs, decision.u.tolist())}"
    if design.plans is not None and reason in (Reason.UNSAFE_COMMAND, Reason.INPUT_LIMIT):
        applied += ", the nearest safe input"
    elif design.plans is not None and reason in (Reason.ALARM, Reason.NO_COMMAND, Reason.BAD_COMMAND):
        applied += ", to hold the plant at a safe equilibrium"
    elif decision.emergency and decision.level > 0 and reason != Reason.COASTING:
        applied += f", at most {decision.level} samples from the terminal set"
    sentences = [
        f"{reason.value}: {detail}" if detail else reason.value,
        applied,
        *([] if health.ok else [str(health)]),
    ]
    return " ".join(f"{sentence[0].upper()}{sentence[1:]}." for sentence in sentences)

"""Judge a trace against the promise, by arithmetic of its own."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.decision import REASONS, Reason
from plantguard_runtime.core.design import Array, Channels, Design, Polytope
from plantguard_runtime.core.tolerances import ROUNDING

from .bound import Marks, beyond_bound, unbroken
from .simulation import Trace

_VOID = (Reason.OUTSIDE, Reason.BAD_READING, Reason.BAD_DESIGN)
LIMIT_BROKEN = "a limit was broken"


@dataclass(frozen=True)
class Outcome:
    samples: int
    violations: int  # samples at which the state or the applied input broke a limit
    first_violation: int | None
    first_alarm: int | None  # during an attack, or just after it
    noticed_by: str | None  # "detector" or "guard", whichever was first while the attack lasted
    detection_delay: int | None
    false_alarms: int  # on a step that nobody tampered with
    emergency_samples: int
    first_emergency: int | None  # once an attack has begun, if there is such a one
    first_reason: str | None
    resumed: int | None  # the sample from which every command was accepted again
    worst_recovery: int
    tracking_error: float  # at the end, as a share of the widest range
    broken: list[str]  # the parts of the promise that failed
    policy: str = "park"
    changed_commands: int = 0  # that the filter moved to the nearest safe input
    coasted_samples: int = 0
    worst_excess: float = 0.0  # how far a state went past its min or max, as a share of its range
    beyond_bound: int = 0  # steps that the design's model and bound cannot explain
    health_faults: int = 0  # samples at which the guard reported that the plant did not agree with the design
    first_health_fault: int | None = None
    first_trip: int | None = None
    fault_start: int | None = None  # of the first fault that the scenario put in the plant
    fault_delay: int | None = None  # from then until the guard reported it


def _first(marks: Marks) -> int | None:
    return int(marks.argmax()) if marks.any() else None


def _outside(points: Array, region: Polytope) -> Marks:
    return np.asarray(~(points @ region.H.T <= region.h + ROUNDING).all(axis=1))


def beyond_limits(values: Array, channels: Channels, cuts: Polytope) -> Marks:
    within = ((values >= channels.lower) & (values <= channels.upper)).all(axis=1)
    return np.asarray(~within | _outside(channels.scaled(values), cuts))


def violations(design: Design, trace: Trace) -> Marks:
    """The samples whose input, or the state that followed it, broke a limit."""
    by_state = beyond_limits(trace.x[1:], design.states, design.state_cuts)
    return by_state | beyond_limits(trace.u, design.inputs, design.input_cuts)


def _worst_recovery(emergency: Marks, parked: Marks) -> int:
    """The most samples in a row spent in an emergency outside the terminal set."""
    edges = np.flatnonzero(np.diff(emergency & ~parked, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))


def _because(trace: Trace, *reasons: Reason) -> Marks:
    return np.array([reason in reasons for reason in REASONS])[trace.reason]


def _missed_level(design: Design, targets: NDArray[np.int64], after: Array) -> bool:
    return any(_outside(after[targets == j], design.levels[j].states).any() for j in np.unique(targets[targets >= 0]))


def _noticed(trace: Trace) -> tuple[str | None, int | None]:
    """Any takeover makes the detector alarm, and so does the end of a covert attack. Neither is a detection."""
    alarm = _first(trace.alarm & trace.attacked)
    takeover = _first(trace.emergency & trace.attacked & ~_because(trace, Reason.RECOVERING, Reason.STARTING))
    noticed = [(k, who) for k, who in ((alarm, "detector"), (takeover, "guard")) if k is not None]
    return (min(noticed)[1], min(noticed)[0] - int(trace.attacked.argmax())) if noticed else (None, None)


def _honest(design: Design, trace: Trace) -> Marks:
    """The samples at which all that the detector's prediction rests on was true."""
    readings, inputs = design.history
    true_input = np.append(False, (trace.sent == trace.u).all(axis=1)[:-1]) if trace.told is None else trace.told
    true_reading = unbroken((trace.seen == trace.x[:-1]).all(axis=1), readings + 1)
    return true_reading & unbroken(true_input, inputs)


def judge(design: Design, trace: Trace) -> Outcome:
    """After a fault of the plant begins nothing is promised, and only a broken limit counts as a failure."""
    states, x, never = design.states, design.states.scaled(trace.x), np.zeros(len(trace.u), bool)
    sound = ~never if trace.faulty is None else ~trace.faulty
    unhealthy = never if trace.unhealthy is None else trace.unhealthy
    violated = violations(design, trace)
    beyond = beyond_bound(design, trace.x if trace.read is None else trace.read, trace.u)
    false_alarms = trace.alarm & _honest(design, trace) & sound
    # A margin keeps the limits past the bound, where the detector is meant to alarm.
    excused = np.append(False, beyond[:-1]) & (design.margin > 1)
    alarm = _first(trace.alarm & (trace.attacked | np.append(False, trace.attacked[:-1])))
    parking = trace.emergency & sound & ~_because(trace, Reason.COASTING, Reason.TRIPPED) & (design.policy == "park")
    recovery = _worst_recovery(parking, ~_outside(x[:-1], design.levels[0].states)) if design.levels else 0
    tripped = _because(trace, Reason.TRIPPED)
    failures = {
        LIMIT_BROKEN: violated.any(),
        "the detector alarmed on an honest step": (false_alarms & ~excused).any(),
        "a recovery took more than N samples": recovery > design.depth,
        "the guard declared the promise void": (_because(trace, *_VOID) & sound).any(),
        "an accepted command left the domain": (
            _outside(x[1:], design.scaled_domain) & sound & ~parking & ~tripped
        ).any(),
        "an emergency step missed the level below": _missed_level(
            design, np.where(parking, np.maximum(trace.level - 1, 0), -1), x[1:]
        ),
        "the guard reported a fault of an honest plant": (unhealthy & sound & (np.cumsum(beyond) == 0)).any(),
    }
    noticed_by, delay = _noticed(trace)
    emergency = trace.emergency & ~_because(trace, Reason.STARTING)
    since_attack = emergency & (np.cumsum(trace.attacked) > 0)
    began, last = _first(since_attack if since_attack.any() else emergency), _first(emergency[::-1])
    excess = np.maximum(trace.x - states.upper, states.lower - trace.x) / (2 * states.scale)
    return Outcome(
        samples=len(trace.u),
        violations=int(violated.sum()),
        first_violation=_first(np.append(False, violated)),
        first_alarm=alarm,
        noticed_by=noticed_by,
        detection_delay=delay,
        false_alarms=int(false_alarms.sum()),
        emergency_samples=int(trace.emergency.sum()),
        first_emergency=began,
        first_reason=None if began is None else REASONS[trace.reason[began]].value,
        resumed=len(trace.u) - last if last else None,
        worst_recovery=recovery,
        tracking_error=float(np.abs(x[-1] - states.scaled(trace.reference[-1])).max() / 2),
        broken=[what for what, failed in failures.items() if failed and trace.guarded],
        policy=design.policy,
        changed_commands=int(_because(trace, Reason.UNSAFE_COMMAND, Reason.INPUT_LIMIT).sum())
        * (design.policy == "filter"),
        coasted_samples=int(_because(trace, Reason.COASTING).sum()),
        worst_excess=float(excess.max(initial=0.0)),
        beyond_bound=int(beyond.sum()),
        health_faults=int(unhealthy.sum()),
        first_health_fault=_first(unhealthy),
        first_trip=_first(tripped),
        fault_start=_first(~sound),
        fault_delay=_first(unhealthy[~sound]),
    )


def _guard_line(outcome: Outcome) -> str:
    if outcome.first_emergency is None:
        return "accepted every command"
    end = "still in control at the end" if outcome.resumed is None else f"tracking resumed at k = {outcome.resumed}"
    if outcome.policy == "park" and not outcome.coasted_samples:
        return f"took over at k = {outcome.first_emergency} ({outcome.first_reason}); {end}"
    rest = outcome.emergency_samples - outcome.changed_commands - outcome.coasted_samples
    deeds = {
        "changed {} command": outcome.changed_commands,
        "coasted for {} sample": outcome.coasted_samples,
        "chose the input itself for {} sample": rest,
    }
    done = ", ".join(words.format(count) + "s" * (count > 1) for words, count in deeds.items() if count)
    return f"stepped in at k = {outcome.first_emergency} ({outcome.first_reason}); {done}; {end}"


def plant_findings(outcome: Outcome) -> list[str]:
    """How the plant departed from the design, if it did. Nothing is promised of such a run."""
    findings = []
    if outcome.fault_start is not None:
        noticed = (
            "NEVER noticed"
            if outcome.fault_delay is None
            else f"noticed at k = {outcome.fault_start + outcome.fault_delay}"
        )
        findings.append(f"a fault began at k = {outcome.fault_start}, and was {noticed}")
    if outcome.beyond_bound:
        findings.append(f"{outcome.beyond_bound:,} of {outcome.samples:,} steps broke the disturbance bound")
    if outcome.health_faults:
        findings.append(
            f"the guard reported a plant fault in {outcome.health_faults:,} samples, "
            f"from k = {outcome.first_health_fault}"
        )
    if outcome.first_trip is not None:
        findings.append(f"the guard tripped at k = {outcome.first_trip}")
    return findings


def narrate(name: str, guarded: Outcome, bare: Outcome | None) -> str:
    """What happened, in a few lines."""
    lines = [
        name,
        "  detector   " + ("no alarm" if guarded.first_alarm is None else f"alarm at k = {guarded.first_alarm}"),
        f"  guard      {_guard_line(guarded)}",
        *(f"  plant      {finding}" for finding in plant_findings(guarded)),
        f"  limits     broken in {guarded.violations} samples"
        + (f", and in {bare.violations} with no guard" if bare else ""),
        f"  tracking   final error {guarded.tracking_error:.1%} of the range",
    ]
    heading = "PROMISE BROKEN" if guarded.fault_start is None else "FAILED"
    return "\n".join(lines + [f"  {heading}: {what}" for what in guarded.broken])

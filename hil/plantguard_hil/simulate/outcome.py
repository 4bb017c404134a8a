"""Judge a trace against the promise, by arithmetic of its own."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.decision import REASONS, Reason
from plantguard_runtime.core.design import Array, Channels, Design, Polytope
from plantguard_runtime.core.explain import reason_in_words
from plantguard_runtime.core.tolerances import ROUNDING

from .bound import Marks, beyond_bound, drifted, unbroken
from .signals.actuators import drive_of, illegal
from .simulation import Trace

_FAILSAFE = (Reason.BAD_READING, Reason.BAD_DESIGN, Reason.TRIPPED)
VOID = (Reason.OUTSIDE, *_FAILSAFE)  # decisions that promise nothing
LIMIT_BROKEN = "a limit was broken"
ILLEGAL_INPUT = "the guard gave an input that the actuator cannot take"
LAST_SAMPLES = 50  # over which noise and a relay's ripple are averaged out of a final error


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
    failsafe_violations: int = 0  # of the violations, those that came while the fail-safe input was applied
    illegal_inputs: int = 0  # that the actuator cannot take
    offset: float = 0.0  # the mean tracking error of the last samples, as a share of the range


def _first(marks: Marks) -> int | None:
    return int(marks.argmax()) if marks.any() else None


def _outside(points: Array, region: Polytope) -> Marks:
    return np.asarray(~(points @ region.H.T <= region.h + ROUNDING).all(axis=1))


def beyond_limits(values: Array, channels: Channels, cuts: Polytope) -> Marks:
    within = ((values >= channels.lower) & (values <= channels.upper)).all(axis=1)
    return np.asarray(~within | _outside(channels.scaled(values), cuts))


def protected_limits(design: Design) -> tuple[Array, Array]:
    """Each state's min and max, or an infinity for an end that the guard is not to keep."""
    protect, states = np.array(design.protect or "both"), design.states
    return np.where(protect == "max", -np.inf, states.lower), np.where(protect == "min", np.inf, states.upper)


def past_state_limits(design: Design, x: Array) -> Marks:
    lower, upper = protected_limits(design)
    within = ((x >= lower) & (x <= upper)).all(axis=1)
    return np.asarray(~within | _outside(design.states.scaled(x), design.state_cuts))


def violations(design: Design, trace: Trace) -> Marks:
    """The samples whose input, or the state that followed it, broke a limit."""
    by_state = past_state_limits(design, trace.x[1:])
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


def _false_alarms(design: Design, trace: Trace, read: Array) -> Marks:
    """The alarms for which all that the detector's prediction rests on was true.

    An alarm that only stands on from a true one is not false.
    """
    true_input = np.append(False, (trace.sent == trace.u).all(axis=1)[:-1]) if trace.told is None else trace.told
    true_reading = (trace.seen == read[:-1]).all(axis=1)
    if design.sums is not None or design.layout.errors:  # these remember a lie long after it ends
        lied = ~np.isnan(trace.seen).all(axis=1) & ~(true_reading & true_input)
        true_reading &= np.cumsum(np.append(False, lied[1:])) == 0
    honest = unbroken(true_reading, design.history.readings + 1) & unbroken(true_input, design.history.inputs)
    began = np.maximum.accumulate(np.where(np.diff(trace.alarm, prepend=False), np.arange(len(honest)), 0))
    return np.asarray(trace.alarm & honest & honest[began])


def _left_its_sets(design: Design, trace: Trace, sound: Marks) -> tuple[int, dict[str, bool]]:
    """The longest recovery, and what failed of the claims about the sets."""
    x, acting = design.states.scaled(trace.x), sound & ~_because(trace, Reason.TRIPPED)
    parking, recovery = np.zeros(len(sound), bool), 0
    if design.levels:
        parking = trace.emergency & acting & ~_because(trace, Reason.COASTING)
        recovery = _worst_recovery(parking, ~_outside(x[:-1], design.levels[0].states))
    lower, upper = (design.states.scaled(limits) for limits in protected_limits(design))
    kept = np.where((np.isinf(lower) & (x < 0)) | (np.isinf(upper) & (x > 0)), 0.0, x)  # an open side is never left
    targets = np.where(parking, np.maximum(trace.level - 1, 0), -1)
    return recovery, {
        "a recovery took more than N samples": recovery > design.depth,
        "an accepted command left the domain": bool(
            (_outside(kept[1:], design.scaled_domain) & acting & ~parking).any()
        ),
        "an emergency step missed the level below": _missed_level(design, targets, x[1:]),
    }


def judge(design: Design, trace: Trace) -> Outcome:
    """After a fault of the plant begins, and on a true plant, only a broken limit or an illegal input is a failure."""
    states, never = design.states, np.zeros(len(trace.u), bool)
    faulty = never if trace.faulty is None else trace.faulty
    unhealthy = never if trace.unhealthy is None else trace.unhealthy
    read = trace.x if trace.read is None else trace.read
    violated, failsafe = violations(design, trace), _because(trace, *_FAILSAFE)
    drive = drive_of(design, trace.u[0])
    untakeable = illegal(drive, trace.u, failsafe) if drive.restricted else never
    beyond = beyond_bound(design, read, trace.u)
    # A disturbance that leans one way is within the bound, but the sums are there to report it.
    leaning = np.append(False, drifted(design, read, trace.u)[:-1]) & trace.modelled
    false_alarms = _false_alarms(design, trace, read) & ~faulty & ~leaning
    # A margin keeps the limits past the bound, where the detector is meant to alarm.
    excused = (np.cumsum(np.append(False, beyond[:-1])) > 0) & (design.margin > 1)
    if design.layout.errors:  # a gap leaves an observer a little wrong, which a disturbance at its bound then shows
        excused |= np.cumsum(np.isnan(trace.seen).all(axis=1)) > 0
    # Toward an end that is not protected, the plant may leave what the design covers.
    void = [Reason.BAD_READING, Reason.BAD_DESIGN, *([Reason.OUTSIDE] if design.protected.all() else [])]
    recovery, claims = _left_its_sets(design, trace, ~faulty)
    claims["the guard declared the promise void"] = bool((_because(trace, *void) & ~faulty).any())
    if not design.regions:  # where they overlap, no plant need fit both at the edge of their bounds
        claims["the detector alarmed on an honest step"] = bool((false_alarms & ~excused).any())
        claims["the guard reported a fault of an honest plant"] = bool(
            (unhealthy & ~faulty & ~leaning & (np.cumsum(beyond) == 0)).any()
        )
    failures = {LIMIT_BROKEN: bool(violated.any()), ILLEGAL_INPUT: bool(untakeable.any())}
    failures |= claims if trace.modelled else {}
    noticed_by, delay = _noticed(trace)
    emergency = trace.emergency & ~_because(trace, Reason.STARTING)
    since_attack = emergency & (np.cumsum(trace.attacked) > 0)
    began, last = _first(since_attack if since_attack.any() else emergency), _first(emergency[::-1])
    lower, upper = protected_limits(design)
    errors = (trace.x[1:] - trace.reference) / (2 * states.scale)
    changed = never if design.levels else _because(trace, Reason.UNSAFE_COMMAND, Reason.INPUT_LIMIT)
    return Outcome(
        samples=len(trace.u),
        violations=int(violated.sum()),
        first_violation=_first(np.append(False, violated)),
        first_alarm=_first(trace.alarm & (trace.attacked | np.append(False, trace.attacked[:-1]))),
        noticed_by=noticed_by,
        detection_delay=delay,
        false_alarms=int(false_alarms.sum()),
        emergency_samples=int(trace.emergency.sum()),
        first_emergency=began,
        first_reason=None if began is None else REASONS[trace.reason[began]].value,
        resumed=len(trace.u) - last if last else None,
        worst_recovery=recovery,
        tracking_error=float(np.abs(errors[-1]).max()),
        broken=[what for what, failed in failures.items() if failed and trace.guarded],
        policy=design.policy,
        changed_commands=int(changed.sum()),
        coasted_samples=int(_because(trace, Reason.COASTING).sum()),
        worst_excess=float((np.maximum(trace.x - upper, lower - trace.x) / (2 * states.scale)).max(initial=0.0)),
        beyond_bound=int(beyond.sum()),
        health_faults=int((unhealthy & (faulty | ~leaning | (np.cumsum(beyond) > 0))).sum()),
        first_health_fault=_first(unhealthy),
        first_trip=_first(_because(trace, Reason.TRIPPED)),
        fault_start=_first(faulty),
        fault_delay=_first(unhealthy[faulty]),
        failsafe_violations=int((violated & failsafe).sum()),
        illegal_inputs=int(untakeable.sum()),
        offset=float(np.abs(errors[-LAST_SAMPLES:].mean(axis=0)).max()),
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
    done = ", ".join(words.format(count) + ("s" if count > 1 else "") for words, count in deeds.items() if count)
    cause = reason_in_words(Reason(str(outcome.first_reason)))
    return f"stepped in at k = {outcome.first_emergency} ({cause}); {done}; {end}"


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
    if outcome.failsafe_violations:
        findings.append(
            f"the plant was past a limit for {outcome.failsafe_violations:,} samples under the fail-safe input"
        )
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

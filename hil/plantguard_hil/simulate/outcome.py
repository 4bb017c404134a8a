"""Judge a trace against the promise, by arithmetic of its own."""

from dataclasses import dataclass

import numpy as np

from plantguard_runtime.core.decision import REASONS, Reason
from plantguard_runtime.core.design import Array, Channels, Design, Polytope
from plantguard_runtime.core.tolerances import ROUNDING

from .simulation import Marks, Trace

_VOID = [REASONS.index(reason) for reason in (Reason.OUTSIDE, Reason.BAD_READING, Reason.BAD_DESIGN)]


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


def _first(marks: Marks) -> int | None:
    return int(marks.argmax()) if marks.any() else None


def _outside(points: Array, region: Polytope) -> Marks:
    return np.asarray(~(points @ region.H.T <= region.h + ROUNDING).all(axis=1))


def beyond_limits(values: Array, channels: Channels, cuts: Polytope) -> Marks:
    within = ((values >= channels.lower) & (values <= channels.upper)).all(axis=1)
    return np.asarray(~within | _outside(channels.scaled(values), cuts))


def _worst_recovery(emergency: Marks, parked: Marks) -> int:
    """The most samples in a row spent in an emergency outside the terminal set."""
    edges = np.flatnonzero(np.diff(emergency & ~parked, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))


def _missed_level(design: Design, trace: Trace, after: Array) -> bool:
    targets = np.where(trace.emergency, np.maximum(trace.level - 1, 0), -1)
    return any(_outside(after[targets == j], design.levels[j].states).any() for j in np.unique(targets[targets >= 0]))


def _noticed(trace: Trace) -> tuple[str | None, int | None]:
    """Any takeover makes the detector alarm, and so does the end of a covert attack. Neither is a detection."""
    alarm = _first(trace.alarm & trace.attacked)
    takeover = _first(trace.emergency & trace.attacked & (trace.reason != REASONS.index(Reason.RECOVERING)))
    noticed = [(k, who) for k, who in ((alarm, "detector"), (takeover, "guard")) if k is not None]
    return (min(noticed)[1], min(noticed)[0] - int(trace.attacked.argmax())) if noticed else (None, None)


def judge(design: Design, trace: Trace) -> Outcome:
    x = design.states.scaled(trace.x)
    violated = beyond_limits(trace.x[1:], design.states, design.state_cuts) | beyond_limits(
        trace.u, design.inputs, design.input_cuts
    )
    true_reading = (trace.seen == trace.x[:-1]).all(axis=1)
    honest = true_reading[1:] & true_reading[:-1] & (trace.sent == trace.u).all(axis=1)[:-1]
    false_alarms = int((trace.alarm[1:] & honest).sum())
    alarm = _first(trace.alarm & (trace.attacked | np.append(False, trace.attacked[:-1])))
    recovery = _worst_recovery(trace.emergency, ~_outside(x[:-1], design.levels[0].states))
    failures = {
        "a limit was broken": violated.any(),
        "the detector alarmed on an honest step": false_alarms > 0,
        "a recovery took more than N samples": recovery > design.depth,
        "the guard declared the promise void": np.isin(trace.reason, _VOID).any(),
        "an accepted command left the domain": (_outside(x[1:], design.scaled_domain) & ~trace.emergency).any(),
        "an emergency step missed the level below": _missed_level(design, trace, x[1:]),
    }
    noticed_by, delay = _noticed(trace)
    since_attack = trace.emergency & (np.cumsum(trace.attacked) > 0)
    began, last = _first(since_attack if since_attack.any() else trace.emergency), _first(trace.emergency[::-1])
    return Outcome(
        samples=len(trace.u),
        violations=int(violated.sum()),
        first_violation=_first(np.append(False, violated)),
        first_alarm=alarm,
        noticed_by=noticed_by,
        detection_delay=delay,
        false_alarms=false_alarms,
        emergency_samples=int(trace.emergency.sum()),
        first_emergency=began,
        first_reason=None if began is None else REASONS[trace.reason[began]].value,
        resumed=len(trace.u) - last if last else None,
        worst_recovery=recovery,
        tracking_error=float(np.abs(x[-1] - design.states.scaled(trace.reference[-1])).max() / 2),
        broken=[what for what, failed in failures.items() if failed and trace.guarded],
    )


def narrate(name: str, guarded: Outcome, bare: Outcome | None) -> str:
    """What happened, in a few lines."""
    lines = [
        name,
        "  detector   " + ("no alarm" if guarded.first_alarm is None else f"alarm at k = {guarded.first_alarm}"),
    ]
    if guarded.first_emergency is None:
        lines.append("  guard      accepted every command")
    else:
        end = "still in control at the end" if guarded.resumed is None else f"tracking resumed at k = {guarded.resumed}"
        lines.append(f"  guard      took over at k = {guarded.first_emergency} ({guarded.first_reason}); {end}")
    lines.append(
        f"  limits     broken in {guarded.violations} samples"
        + (f", and in {bare.violations} with no guard" if bare else "")
    )
    lines.append(f"  tracking   final error {guarded.tracking_error:.1%} of the range")
    return "\n".join(lines + [f"  PROMISE BROKEN: {what}" for what in guarded.broken])

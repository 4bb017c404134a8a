"""The rows of a campaign's result, each counted over some episodes."""

from collections import Counter
from typing import Any

from ..simulate.outcome import Outcome

Pair = tuple[Outcome, Outcome]  # one episode with the guard, and with none
HARMLESS = 3  # more samples past a limit than with no guard: about what two runs differ by in noise alone
_NEAR = 0.03  # of a range: a plant this near to its set-point has regained it


def _delays(found: list[int | None]) -> dict[str, int | None]:
    delays = sorted(delay for delay in found if delay is not None)
    return {"median_delay": delays[len(delays) // 2] if delays else None, "worst_delay": max(delays, default=None)}


def attack_row(name: str, outcomes: list[Outcome], bare_violations: int) -> dict[str, Any]:
    noticed = Counter(outcome.noticed_by for outcome in outcomes)
    samples = sum(outcome.samples for outcome in outcomes)
    return {
        "attack": name,
        "episodes": len(outcomes),
        "samples": samples,
        "violations": sum(outcome.violations for outcome in outcomes),
        "unguarded_violations": bare_violations,
        "detected": noticed["detector"],
        "caught_by_guard": noticed["guard"],
        "undetected": 0 if name == "none" else noticed[None],
        **_delays([outcome.detection_delay for outcome in outcomes]),
        "false_alarms": sum(outcome.false_alarms for outcome in outcomes),
        "emergency_share": sum(outcome.emergency_samples for outcome in outcomes) / samples,
        "worst_recovery": max(outcome.worst_recovery for outcome in outcomes),
        "health_faults": sum(outcome.health_faults for outcome in outcomes),
    }


def margin_row(scale: float, outcomes: list[Outcome]) -> dict[str, Any]:
    return {
        "scale": scale,
        "episodes": len(outcomes),
        "with_violation": sum(outcome.violations > 0 for outcome in outcomes),
        "with_false_alarm": sum(outcome.false_alarms > 0 for outcome in outcomes),
        "with_any_failure": sum(bool(outcome.broken) for outcome in outcomes),
        "with_health_fault": sum(outcome.health_faults > 0 for outcome in outcomes),
        "tripped": sum(outcome.first_trip is not None for outcome in outcomes),
    }


def _broke_unnoticed(outcome: Outcome) -> bool:
    broke, noticed = outcome.first_violation, outcome.first_health_fault
    return broke is not None and (noticed is None or broke < noticed)


def worse(pair: Pair) -> bool:
    return pair[0].violations > pair[1].violations + HARMLESS


def lost_set_point(pair: Pair) -> bool:
    """The guarded plant ended clearly further from its set-point than the unguarded one, which regained it."""
    guarded, bare = pair
    return bare.offset <= _NEAR and guarded.offset > max(_NEAR, bare.offset + _NEAR / 3)


def _side_by_side(pairs: list[Pair]) -> dict[str, Any]:
    guarded, bare = zip(*pairs, strict=True)
    return {
        "episodes": len(pairs),
        "tripped": sum(outcome.first_trip is not None for outcome in guarded),
        "with_violation": sum(outcome.violations > 0 for outcome in guarded),
        "unguarded_with_violation": sum(outcome.violations > 0 for outcome in bare),
        "violations": sum(outcome.violations for outcome in guarded),
        "unguarded_violations": sum(outcome.violations for outcome in bare),
        "worst_excess": max(outcome.worst_excess for outcome in guarded),
        "unguarded_worst_excess": max(outcome.worst_excess for outcome in bare),
        "under_failsafe": sum(outcome.failsafe_violations > 0 for outcome in guarded),
        "worse": sum(map(worse, pairs)),
    }


def fault_row(kind: str, pairs: list[Pair]) -> dict[str, Any]:
    outcomes = [guarded for guarded, _ in pairs]
    return {
        "fault": kind,
        **_side_by_side(pairs),
        "noticed": sum(outcome.fault_delay is not None for outcome in outcomes),
        **_delays([outcome.fault_delay for outcome in outcomes]),
        "with_violation_unnoticed": sum(map(_broke_unnoticed, outcomes)),
    }


def load_row(share: float, pairs: list[Pair]) -> dict[str, Any]:
    return {
        "load": share,
        **_side_by_side(pairs),
        "most_extra": max(guarded.violations - bare.violations for guarded, bare in pairs),
        "lost_set_point": sum(map(lost_set_point, pairs)),
    }

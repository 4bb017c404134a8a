"""Attack a design many times over, and count what happens."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import joblib

from plantguard_offline.proof.verify import verify
from plantguard_offline.sets.growth import Progress
from plantguard_runtime.core.design import Design
from plantguard_runtime.design_file import checksum
from plantguard_runtime.errors import DesignFileError, InputError
from plantguard_runtime.files import write_atomically
from plantguard_runtime.guard import Guard

from ..simulate.outcome import Outcome, judge
from ..simulate.scenario import scenario_text
from ..simulate.simulation import simulate
from ..simulate.timeline import from_trace
from .episodes import ATTACKS, episode, episode_length

FORMAT_VERSION = 1
MOST_SAMPLES = 100_000_000  # each episode's outcome is kept in memory
SCALES = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0)  # of the bound: dense near 1, where limits first break
_BATCH = 20  # episodes in one task. It is fixed, so that results do not depend on the number of workers.
_MARGIN_SHARE, _MOST_MARGIN_EPISODES = 0.02, 200  # episodes past the bound must not dominate the time
_SAVED_FAILURES = 5  # enough to see a pattern

GuardMaker = Callable[[Design, str], Guard]


class _Job(NamedTuple):
    number: int
    samples: int
    scale: float


class _Result(NamedTuple):
    job: _Job
    attack: str
    guarded: Outcome
    bare_violations: int


def _run_batch(design: Design, seed: int, jobs: list[_Job], engine: str, make_guard: GuardMaker) -> list[_Result]:
    guard, results = make_guard(design, engine), []
    for job in jobs:
        attack, scenario = episode(design, seed, *job)
        outcome = judge(design, simulate(design, scenario, guard=guard))
        bare = judge(design, simulate(design, scenario, guard=guard, guarded=False)).violations if job.scale == 1 else 0
        results.append(_Result(job, attack, outcome, bare))
    return results


def _jobs(design: Design, samples: int) -> list[_Job]:
    length = episode_length(design)
    count = max(-(-samples // length), len(ATTACKS))  # however few samples, each attack runs once
    trials = len(ATTACKS) * max(1, round(min(count * _MARGIN_SHARE, _MOST_MARGIN_EPISODES) / len(ATTACKS)))
    return [_Job(i, length, 1.0) for i in range(count)] + [
        _Job(i, length, scale) for scale in SCALES for i in range(trials)
    ]


def _attack_row(name: str, results: list[_Result]) -> dict[str, Any]:
    outcomes = [result.guarded for result in results]
    delays = sorted(outcome.detection_delay for outcome in outcomes if outcome.detection_delay is not None)
    noticed = Counter(outcome.noticed_by for outcome in outcomes)
    samples = sum(outcome.samples for outcome in outcomes)
    return {
        "attack": name,
        "episodes": len(results),
        "samples": samples,
        "violations": sum(outcome.violations for outcome in outcomes),
        "unguarded_violations": sum(result.bare_violations for result in results),
        "detected": noticed["detector"],
        "caught_by_guard": noticed["guard"],
        "undetected": 0 if name == "none" else noticed[None],
        "median_delay": delays[len(delays) // 2] if delays else None,
        "worst_delay": max(delays, default=None),
        "false_alarms": sum(outcome.false_alarms for outcome in outcomes),
        "emergency_share": sum(outcome.emergency_samples for outcome in outcomes) / samples,
        "worst_recovery": max(outcome.worst_recovery for outcome in outcomes),
    }


def _margin_row(scale: float, outcomes: list[Outcome]) -> dict[str, Any]:
    return {
        "scale": scale,
        "episodes": len(outcomes),
        "with_violation": sum(outcome.violations > 0 for outcome in outcomes),
        "with_false_alarm": sum(outcome.false_alarms > 0 for outcome in outcomes),
        "with_any_failure": sum(bool(outcome.broken) for outcome in outcomes),
    }


def _refutation(design: Design) -> str | None:
    try:
        verify(design)
    except DesignFileError as error:
        return str(error)
    return None


def run_campaign(
    design: Design,
    samples: int,
    folder: Path | None = None,
    seed: int = 0,
    workers: int = -1,
    engine: str = "osqp",
    progress: Progress = lambda _: None,
    make_guard: GuardMaker = Guard,
) -> dict[str, Any]:
    """At least `samples` guarded samples inside the bound. Failures are saved in `folder`, as scenario files."""
    if not 1 <= samples <= MOST_SAMPLES:
        raise InputError(f"A campaign takes 1 to {MOST_SAMPLES:,} samples. For more, run several with different seeds.")
    guard, jobs = make_guard(design, engine), _jobs(design, samples)
    tasks = (
        joblib.delayed(_run_batch)(design, seed, jobs[i : i + _BATCH], engine, make_guard)
        for i in range(0, len(jobs), _BATCH)
    )
    results: list[_Result] = []
    for batch in joblib.Parallel(workers, return_as="generator", max_nbytes=None)(tasks):
        results += batch
        progress(f"Campaign: {len(results)} of {len(jobs)} episodes")
    inside = [result for result in results if result.job.scale == 1]
    failed = sorted(
        (result for result in inside if result.guarded.broken), key=lambda result: not result.guarded.violations
    )
    failures = []
    for result in failed[:_SAVED_FAILURES]:
        failures.append(
            {
                "attack": result.attack,
                "broken": result.guarded.broken,
                "scenario": f"violation-{seed}-{result.job.number}.toml",
            }
        )
        if folder is not None:
            write_atomically(
                Path(folder, str(failures[-1]["scenario"])), scenario_text(episode(design, seed, *result.job)[1])
            )
    worst = [
        max((result for result in inside if result.attack == name), key=lambda result: result.bare_violations)
        for name in ("covert", "forged flag", "edge")
    ]
    timelines = []
    for result in failed[:1] + worst:
        scenario = episode(design, seed, *result.job)[1]
        timelines.append(from_trace(scenario.name, simulate(design, scenario, guard=guard), result.guarded))
    refutation = _refutation(design)
    return {
        "format": FORMAT_VERSION,
        "design": checksum(design),
        "seed": seed,
        "engine": engine,
        "levels": design.depth,
        "samples": sum(result.guarded.samples for result in inside),
        "passed": not failed and refutation is None,
        "refutation": refutation,
        "failed_episodes": dict(Counter(what for result in failed for what in result.guarded.broken)),
        "failures": failures,
        "attacks": [_attack_row(name, [result for result in inside if result.attack == name]) for name in ATTACKS],
        "margin": [
            _margin_row(scale, [result.guarded for result in results if result.job.scale == scale]) for scale in SCALES
        ],
        "timelines": timelines,
    }

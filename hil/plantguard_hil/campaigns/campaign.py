"""Attack a design many times over, and count what happens."""

import copy
import dataclasses
import functools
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

from ..simulate.faults import FAULTS
from ..simulate.outcome import Outcome, judge, violations
from ..simulate.scenario import Scenario, scenario_text
from ..simulate.simulation import simulate
from ..simulate.timeline import from_trace
from ..simulate.tracker import Tracker
from .episodes import ATTACKS as ATTACKS
from .episodes import attack_names, episode, episode_length, fault_episode
from .rows import attack_row, fault_row, margin_row

FORMAT_VERSION = 1
MOST_SAMPLES = 100_000_000  # each episode's outcome is kept in memory
SCALES = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0)  # of the bound: dense near 1, where limits first break
_BATCH = 20  # episodes in one task. It is fixed, so that results do not depend on the number of workers.
_MARGIN_SHARE, _MOST_MARGIN_EPISODES = 0.02, 200  # episodes past the bound must not dominate the time
_NEAR_MARGIN = 0.975  # of a design's margin: a scale just inside it is always tried
_FAULT_EPISODES = (3, 50)  # of each kind: enough for a median, and then for a worst case
_SAVED_FAILURES = 5  # enough to see a pattern

GuardMaker = Callable[[Design, str], Guard]


class _Job(NamedTuple):
    number: int
    samples: int
    scale: float = 1.0
    faulty: bool = False


class _Result(NamedTuple):
    job: _Job
    name: str  # of the attack or the fault
    guarded: Outcome
    bare_violations: int


class _Setup(NamedTuple):
    design: Design
    seed: int
    engine: str
    make_guard: GuardMaker
    coast: int | None
    on_fault: str | None

    def episode(self, job: _Job) -> tuple[str, Scenario]:
        if job.faulty:
            name, scenario = fault_episode(self.design, self.seed, job.number, job.samples)
        else:
            name, scenario = episode(self.design, self.seed, job.number, job.samples, job.scale, self.coast)
        return name, dataclasses.replace(scenario, coast=self.coast, on_fault=self.on_fault)


def _run_batch(setup: _Setup, jobs: list[_Job]) -> list[_Result]:
    design, guard, results = setup.design, setup.make_guard(setup.design, setup.engine), []
    tracker = Tracker(design)  # each run gets a copy, since one with a history remembers
    for job in jobs:
        name, scenario = setup.episode(job)
        outcome, bare = judge(design, simulate(design, scenario, copy.copy(tracker), guard)), 0
        if job.scale == 1 and not job.faulty:
            trace = simulate(design, scenario, copy.copy(tracker), guard, guarded=False, detected=False)
            bare = int(violations(design, trace).sum())
        results.append(_Result(job, name, outcome, bare))
    return results


def _scales(design: Design) -> list[float]:
    return sorted({*SCALES, *([near] if (near := round(_NEAR_MARGIN * design.margin, 6)) > 1 else [])})


def _jobs(design: Design, samples: int, kinds: int) -> list[_Job]:
    length = episode_length(design)
    count = max(-(-samples // length), kinds)  # however few samples, each attack runs once
    trials = kinds * max(1, round(min(count * _MARGIN_SHARE, _MOST_MARGIN_EPISODES) / kinds))
    faults = len(FAULTS) * min(max(round(count * _MARGIN_SHARE), _FAULT_EPISODES[0]), _FAULT_EPISODES[1])
    return [
        *(_Job(i, length) for i in range(count)),
        *(_Job(i, length, scale) for scale in _scales(design) for i in range(trials)),
        *(_Job(i, length, faulty=True) for i in range(faults)),
    ]


def _failures(design: Design, result: _Result) -> list[str]:
    """What went wrong in an episode that the design answers for."""
    job, outcome = result.job, result.guarded
    if job.faulty or job.scale > design.margin:
        return []
    if job.scale > 1:  # alarms and health faults are due here, and after a trip nothing is promised
        broke, trip = outcome.first_violation, outcome.first_trip
        early = broke is not None and (trip is None or broke <= trip)
        return ["a limit was broken within the margin"] * early
    unexplained = not outcome.broken and outcome.health_faults + outcome.beyond_bound > 0
    return outcome.broken + ["a plant from the model set did not fit the design"] * unexplained


def _refutation(design: Design) -> str | None:
    try:
        verify(design)
    except DesignFileError as error:
        return str(error)
    return None


def _saved(setup: _Setup, result: _Result, folder: Path | None) -> dict[str, Any]:
    scale = f"-x{result.job.scale:g}" * (result.job.scale > 1)
    name = f"violation-{setup.seed}-{result.job.number}{scale}.toml"
    if folder is not None:
        write_atomically(Path(folder, name), scenario_text(setup.episode(result.job)[1]))
    return {"attack": result.name, "broken": _failures(setup.design, result), "scenario": name}


def run_campaign(
    design: Design,
    samples: int,
    folder: Path | None = None,
    seed: int = 0,
    workers: int = -1,
    engine: str = "osqp",
    progress: Progress = lambda _: None,
    make_guard: GuardMaker = Guard,
    coast: int | None = None,
    on_fault: str | None = None,
) -> dict[str, Any]:
    """At least `samples` guarded samples inside the bound. Failures are saved in `folder`, as scenario files."""
    if not 1 <= samples <= MOST_SAMPLES:
        raise InputError(f"A campaign takes 1 to {MOST_SAMPLES:,} samples. For more, run several with different seeds.")
    if make_guard is Guard:
        make_guard = functools.partial(Guard, on_fault=on_fault, coast=coast)
    setup, names = _Setup(design, seed, engine, make_guard, coast, on_fault), attack_names(design, coast)
    guard, jobs = make_guard(design, engine), _jobs(design, samples, len(names))
    tasks = (joblib.delayed(_run_batch)(setup, jobs[i : i + _BATCH]) for i in range(0, len(jobs), _BATCH))
    results: list[_Result] = []
    for batch in joblib.Parallel(workers, return_as="generator", max_nbytes=None)(tasks):
        results += batch
        progress(f"Campaign: {len(results)} of {len(jobs)} episodes")
    inside = {name: [r for r in results if r.name == name and r.job.scale == 1] for name in (*names, *FAULTS)}
    failed = sorted((r for r in results if _failures(design, r)), key=lambda r: (not r.guarded.violations, r.job.scale))
    worst = [max(inside[name], key=lambda result: result.bare_violations) for name in ("covert", "forged flag", "edge")]
    timelines = []
    for result in failed[:1] + worst:
        scenario = setup.episode(result.job)[1]
        timelines.append(from_trace(scenario.name, simulate(design, scenario, guard=guard), result.guarded))
    attacks = [
        attack_row(name, [r.guarded for r in inside[name]], sum(r.bare_violations for r in inside[name]))
        for name in names
    ]
    refutation = _refutation(design)
    return {
        "format": FORMAT_VERSION,
        "design": checksum(design),
        "seed": seed,
        "engine": engine,
        "policy": design.policy,
        "coast": guard.coast,
        "on_fault": guard.on_fault,
        "levels": design.depth,
        "design_margin": design.margin,
        "samples": sum(row["samples"] for row in attacks),
        "passed": not failed and refutation is None,
        "caveats": design.caveats,
        "refutation": refutation,
        "failed_episodes": dict(Counter(what for result in failed for what in _failures(design, result))),
        "failures": [_saved(setup, result, folder) for result in failed[:_SAVED_FAILURES]],
        "attacks": attacks,
        "margin": [
            margin_row(scale, [r.guarded for r in results if r.job.scale == scale]) for scale in _scales(design)
        ],
        "faults": [fault_row(kind, [result.guarded for result in inside[kind]]) for kind in FAULTS],
        "timelines": timelines,
    }

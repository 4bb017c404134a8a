"""Attack a design many times over, and count what happens."""

import copy
import dataclasses
import enum
import functools
import math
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

from ..simulate.bound import printed_bound
from ..simulate.faults import FAULTS
from ..simulate.outcome import ILLEGAL_INPUT, Outcome, judge, violations
from ..simulate.scenario import Scenario, scenario_text
from ..simulate.simulation import simulate
from ..simulate.timeline import Timeline, from_trace
from ..simulate.tracker import Tracker
from ..simulate.truth.catalogue import mismatch
from .episodes import ATTACKS as ATTACKS
from .episodes import LOAD_CASES, LOADS, attack_names, episode, episode_length, fault_episode, load_episode
from .failsafe import first_limit_broken
from .rows import Pair, attack_row, fault_row, load_row, lost_set_point, margin_row, worse

FORMAT_VERSION = 2
MOST_SAMPLES = 100_000_000  # each episode's outcome is kept in memory
SCALES = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0)  # of the bound: dense near 1, where limits first break
_BATCH = 20  # episodes in one task. It is fixed, so that results do not depend on the number of workers.
_MARGIN_SHARE, _MOST_MARGIN_EPISODES = 0.02, 200  # episodes past the bound must not dominate the time
_NEAR_MARGIN = 0.975  # of a design's margin: a scale just inside it is always tried
_FAULT_EPISODES = (3, 50)  # of each kind: enough for a median, and then for a worst case
_LOAD_ROUNDS = (1, 24)  # of the four cases of a load: each once, and then enough for a worst case of each size
_LOAD_LENGTH = 2  # episodes: time for a PI to cancel a load, and to come back
_SAVED_FAILURES = 5  # enough to see a pattern

GuardMaker = Callable[[Design, str], Guard]


class _Kind(enum.Enum):
    ATTACK = enum.auto()
    FAULT = enum.auto()
    LOAD = enum.auto()


class _Job(NamedTuple):
    kind: _Kind
    number: int
    samples: int
    scale: float = 1.0


class _Result(NamedTuple):
    job: _Job
    row: str | float  # the name of the attack or the fault, or the size of the load
    guarded: Outcome
    bare_violations: int = 0
    bare: Outcome | None = None  # of a fault or a load


class _Setup(NamedTuple):
    design: Design
    seed: int
    engine: str
    make_guard: GuardMaker
    coast: int | None
    on_fault: str | None
    plant: str | None

    def episode(self, job: _Job) -> tuple[str | float, Scenario]:
        row: str | float
        if job.kind is _Kind.ATTACK:
            row, scenario = episode(self.design, self.seed, job.number, job.samples, job.scale, self.coast)
        elif job.kind is _Kind.FAULT:
            row, scenario = fault_episode(self.design, self.seed, job.number, job.samples)
        else:
            row, scenario = load_episode(self.design, self.seed, job.number, job.samples)
        controller = "own" if self.plant else scenario.controller
        options = {"coast": self.coast, "on_fault": self.on_fault, "true_plant": self.plant, "controller": controller}
        return row, dataclasses.replace(scenario, **options)  # type: ignore[arg-type]


def _run_batch(setup: _Setup, jobs: list[_Job]) -> list[_Result]:
    design, guard, results = setup.design, setup.make_guard(setup.design, setup.engine), []
    # Each takes a Riccati equation to make. A run gets a copy, since they remember.
    controllers = {"tracker": Tracker(design), "pi": Tracker(design, integral=True), "own": None}
    for job in jobs:
        row, scenario = setup.episode(job)
        controller = controllers[scenario.controller]
        result = _Result(job, row, judge(design, simulate(design, scenario, copy.copy(controller), guard)))
        if job.scale == 1:
            bare = simulate(design, scenario, copy.copy(controller), guard, guarded=False, detected=False)
            result = result._replace(bare_violations=int(violations(design, bare).sum()))
            if job.kind is not _Kind.ATTACK:
                result = result._replace(bare=judge(design, bare))
        results.append(result)
    return results


def _scales(setup: _Setup) -> list[float]:
    if setup.plant is not None:  # a true plant has its own noise
        return []
    near = round(_NEAR_MARGIN * setup.design.margin, 6)
    return sorted({*SCALES, near} if near > 1 else SCALES)


def _jobs(setup: _Setup, samples: int, kinds: int) -> list[_Job]:
    length = episode_length(setup.design)
    count = max(math.ceil(samples / length), kinds)  # however few samples, each attack runs once
    few = round(count * _MARGIN_SHARE)
    trials = kinds * max(1, round(min(few, _MOST_MARGIN_EPISODES) / kinds))
    faults = len(FAULTS) * min(max(few, _FAULT_EPISODES[0]), _FAULT_EPISODES[1])
    loads = LOAD_CASES * min(max(few, _LOAD_ROUNDS[0]), _LOAD_ROUNDS[1])
    return [
        *(_Job(_Kind.ATTACK, i, length) for i in range(count)),
        *(_Job(_Kind.ATTACK, i, length, scale) for scale in _scales(setup) for i in range(trials)),
        *(_Job(_Kind.FAULT, i, length) for i in range(faults)),
        *(_Job(_Kind.LOAD, i, _LOAD_LENGTH * length) for i in range(loads)),
    ]


def _failures(setup: _Setup, result: _Result) -> list[str]:
    """What went wrong in an episode that the design answers for."""
    job, outcome = result.job, result.guarded
    if job.kind is not _Kind.ATTACK or job.scale > setup.design.margin:
        return [ILLEGAL_INPUT] if outcome.illegal_inputs else []
    if job.scale > 1:  # alarms and health faults are due here, and after a trip nothing is promised
        broke, trip = outcome.first_violation, outcome.first_trip
        early = broke is not None and (trip is None or broke <= trip)
        return ["a limit was broken within the margin"] if early else []
    exact = setup.plant is None and not setup.design.regions  # no plant need fit two regions under every command
    if exact and not outcome.broken and outcome.health_faults + outcome.beyond_bound > 0:
        return ["a plant from the model set did not fit the design"]
    return outcome.broken


def _pairs(results: list[_Result]) -> list[Pair]:
    return [(result.guarded, result.bare) for result in results if result.bare is not None]


def _harmed(result: _Result) -> bool:
    """Whether the plant would have done better under its load with no guard."""
    return result.job.kind is _Kind.LOAD and any(worse(pair) or lost_set_point(pair) for pair in _pairs([result]))


def _refutation(design: Design) -> str | None:
    try:
        verify(design)
    except DesignFileError as error:
        return str(error)
    return None


def _saved(setup: _Setup, result: _Result, folder: Path | None) -> str:
    """The name of a scenario file that reproduces the episode."""
    job = result.job
    kind = "violation" if job.kind is _Kind.ATTACK else job.kind.name.lower()
    name = f"{kind}-{setup.seed}-{job.number}" + (f"-x{job.scale:g}.toml" if job.scale > 1 else ".toml")
    if folder is not None:
        write_atomically(Path(folder, name), scenario_text(setup.episode(job)[1]))
    return name


def _timeline(setup: _Setup, guard: Guard, result: _Result) -> Timeline:
    design, scenario = setup.design, setup.episode(result.job)[1]
    bare = simulate(design, scenario, guard=guard, guarded=False, detected=False)
    return from_trace(scenario.name, simulate(design, scenario, guard=guard), result.guarded, bare)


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
    plant: str | None = None,
) -> dict[str, Any]:
    """At least `samples` guarded samples inside the bound. Failures are saved in `folder`, as scenario files.

    `plant` names an everyday plant, which is then played under its own controller in place of the design's models.
    """
    if plant is not None and (cause := mismatch(plant, design)):
        raise InputError(cause)
    if not 1 <= samples <= MOST_SAMPLES:
        raise InputError(f"A campaign takes 1 to {MOST_SAMPLES:,} samples. For more, run several with different seeds.")
    if make_guard is Guard:
        make_guard = functools.partial(Guard, on_fault=on_fault, coast=coast)
    setup, names = _Setup(design, seed, engine, make_guard, coast, on_fault, plant), attack_names(design, coast)
    guard, jobs = make_guard(design, engine), _jobs(setup, samples, len(names))
    tasks = (joblib.delayed(_run_batch)(setup, jobs[i : i + _BATCH]) for i in range(0, len(jobs), _BATCH))
    results: list[_Result] = []
    for batch in joblib.Parallel(workers, return_as="generator", max_nbytes=None)(tasks):
        results += batch
        progress(f"Campaign: {len(results)} of {len(jobs)} episodes")
    rows = (*names, *FAULTS, *LOADS)
    inside = {row: [r for r in results if r.row == row and r.job.scale == 1] for row in rows}
    failed = sorted((r for r in results if _failures(setup, r)), key=lambda r: (not r.guarded.violations, r.job.scale))
    harmed = sorted(filter(_harmed, results), key=lambda r: r.bare_violations - r.guarded.violations)
    telling = "covert", "forged flag", "edge", "unplugged", LOADS[0]
    shown = failed[:1] + [max(inside[row], key=lambda result: result.bare_violations) for row in telling] + harmed[:1]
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
        "plant": plant,
        "levels": design.depth,
        "bound": [
            {"state": name, "unit": unit, "bound": float(bound)}
            for name, unit, bound in zip(design.states.names, design.states.units, printed_bound(design), strict=True)
        ],
        "regions": len(design.regions),
        "design_margin": design.margin,
        "samples": sum(row["samples"] for row in attacks),
        "passed": not failed and refutation is None,
        "caveats": design.caveats,
        "refutation": refutation,
        "failed_episodes": dict(Counter(what for result in failed for what in _failures(setup, result))),
        "failures": [
            {"attack": result.row, "broken": _failures(setup, result), "scenario": _saved(setup, result, folder)}
            for result in failed[:_SAVED_FAILURES]
        ],
        "attacks": attacks,
        "margin": [margin_row(scale, [r.guarded for r in results if r.job.scale == scale]) for scale in _scales(setup)],
        "faults": [fault_row(kind, _pairs(inside[kind])) for kind in FAULTS],
        "loads": [load_row(share, _pairs(inside[share])) for share in sorted(LOADS) if inside[share]],
        "harmed": [_saved(setup, result, folder) for result in harmed[:_SAVED_FAILURES]],
        "failsafe_breaks": first_limit_broken(design),
        "timelines": [_timeline(setup, guard, result) for result in {r.job: r for r in shown}.values()],
    }

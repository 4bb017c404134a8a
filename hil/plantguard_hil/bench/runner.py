"""Run every contestant on the same samples, and compare."""

import importlib.util
import os
import platform
from typing import Any

import numpy as np

from plantguard_offline.sets.growth import Progress
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.errors import ToolchainError
from plantguard_runtime.live.pacer import SHORTEST_PERIOD, Pacer, timing_for
from plantguard_runtime.live.system import frozen_garbage

from . import filter_race
from .contestants import Contestant, bare_check, c_guard, python_guard
from .footprint import cortex_m4, emulated_steps
from .workloads import PATTERNS, Sample, admissible, cost, qp_at, workloads

BARE, OSQP_ENGINE, C_ENGINE, IN_C = "bare check", "OSQP engine", "C engine from Python", "in C"
QUANTILES = {"median": 50, "p99": 99, "p99.9": 99.9, "max": 100}
_BLOCK = 250  # contestants take turns, so that a change in the machine's speed touches all alike
_PERIODS = (SHORTEST_PERIOD, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)
_HEADROOM = 2.0  # a short run does not see the worst case
PYTHON_ENGINE, CVXPY, DAQP = "Python engine", "CVXPY", "DAQP (its own solve time)"
# Mode, ours, against and statistic. The last entry fills the JSON keys `target` and `met`, which release 0.1 had.
_PAIRS = (
    ("normal", OSQP_ENGINE, BARE, "median", 1 / 5),
    ("normal", C_ENGINE, BARE, "median", 1 / 2),
    ("emergency", OSQP_ENGINE, CVXPY, "median", 10),
    ("emergency", OSQP_ENGINE, CVXPY, "p99", 10),
    ("emergency", C_ENGINE, CVXPY, "median", 150),
    ("emergency", IN_C, "OSQP's generated C (solve alone)", "median", 10),
    ("emergency", IN_C, DAQP, "median", 1),
    ("changed", PYTHON_ENGINE, CVXPY, "median", None),
    ("changed", C_ENGINE, CVXPY, "median", None),
    ("changed", IN_C, DAQP, "median", None),
    ("changed", IN_C, DAQP, "p99", None),
)
_NO_PEERS = "CVXPY was not run. It needs the `peers` extra: pip install cvxpy."


def percentiles(values: Array) -> dict[str, float]:
    return {name: float(np.percentile(values, share)) for name, share in QUANTILES.items()}


def wake_up_lateness(period: float, count: int) -> Array:
    """How late an empty loop wakes, in microseconds."""
    pacer = Pacer(timing_for(period))
    return np.array([1e6 * pacer.next_slot().lateness for _ in range(count + 1)][1:])


def _contestants(
    design: Design, with_peers: bool, notes: list[str]
) -> tuple[dict[str, Contestant], dict[str, Contestant]]:
    ours, others = {OSQP_ENGINE: python_guard(design, "osqp")}, {}
    try:
        ours |= {C_ENGINE: python_guard(design, "c"), IN_C: c_guard(design)}
    except ToolchainError as error:
        notes.append(str(error))
    if with_peers and not importlib.util.find_spec("cvxpy"):
        notes.append("The peers were not run. They need the `peers` extra: pip install cvxpy.")
    elif with_peers:
        from . import peers

        others = peers.python_peers(design) | (peers.compiled_peers(design) if IN_C in ours else {})
    return ours, others


def _quality(design: Design, samples: list[Sample], answers: Array, exact: Array | None) -> dict[str, Any]:
    qps = [qp_at(design, x, level) for x, level, _ in samples]
    quality: dict[str, Any] = {"inadmissible": sum(not admissible(qp, u) for qp, u in zip(qps, answers, strict=True))}
    if exact is not None:
        got, best = (
            np.array([cost(design, qp, u) for qp, u in zip(qps, inputs, strict=True)]) for inputs in (answers, exact)
        )
        quality["worst_cost_gap"] = float(np.nanmax(np.abs(got - best) / (1 + np.abs(best))))
    return quality


def _race(
    design: Design, field: dict[str, Contestant], samples: list[Sample], judged: bool, exact: Array | None
) -> dict[str, dict[str, Any]]:
    for run in field.values():
        run(samples[-_BLOCK:])
    blocks = [
        {name: run(samples[i : i + _BLOCK]) for name, run in field.items()} for i in range(0, len(samples), _BLOCK)
    ]
    rows = {}
    for name in field:
        times, answers = zip(*(block[name] for block in blocks), strict=True)
        rows[name] = percentiles(np.concatenate(times)) | (
            _quality(design, samples, np.vstack(answers), exact) if judged else {}
        )
    return rows


def _comparisons(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    found = {(row["mode"], row["pattern"], row["contestant"]): row for row in rows}
    comparisons = []
    for mode, ours, against, statistic, least in _PAIRS:
        patterns = [p for p in PATTERNS if (mode, p, ours) in found and (mode, p, against) in found]
        if ratios := {p: found[mode, p, against][statistic] / found[mode, p, ours][statistic] for p in patterns}:
            entry = {"mode": mode, "contestant": ours, "against": against, "statistic": statistic, "target": least}
            comparisons.append(entry | {"speed_up": ratios, "met": least and min(ratios.values()) >= least})
    return comparisons


def _park_rows(
    design: Design, count: int, with_peers: bool, notes: list[str], progress: Progress
) -> list[dict[str, Any]]:
    ours, others = _contestants(design, with_peers, notes)
    rows: list[dict[str, Any]] = []
    loads = workloads(design, count)
    with frozen_garbage():
        for (mode, pattern), samples in loads.items():
            progress(f"Timing {mode} steps on {pattern}")
            exact = None
            if mode == "emergency" and others:
                from .peers import exact_answers

                exact = exact_answers(design, samples)
            field = ours | (others if mode == "emergency" else {BARE: bare_check(design)})
            raced = _race(design, field, samples, mode == "emergency", exact)
            rows += [{"mode": mode, "pattern": pattern, "contestant": name} | row for name, row in raced.items()]
    return rows


def _filter_rows(
    design: Design, count: int, with_peers: bool, notes: list[str], progress: Progress
) -> list[dict[str, Any]]:
    field = {PYTHON_ENGINE: filter_race.python_player(design, "osqp")}
    try:
        field |= {C_ENGINE: filter_race.python_player(design, "c"), IN_C: filter_race.c_player(design)}
    except ToolchainError as error:
        notes.append(str(error))
    if with_peers and design.regions:
        notes.append("The peers were not run. Each solves for one model, and this design has several.")
    elif with_peers:
        field[DAQP] = filter_race.daqp_player(design)
        if importlib.util.find_spec("cvxpy"):
            field[CVXPY] = filter_race.cvxpy_player(design)
        else:
            notes.append(_NO_PEERS)
    rows = []
    with frozen_garbage():
        for pattern in PATTERNS:
            progress(f"Timing steps on {pattern}")
            for (mode, name), times in filter_race.race(design, field, pattern, count).items():
                rows.append(
                    {"mode": mode, "pattern": pattern, "contestant": name, "steps": len(times)} | percentiles(times)
                )
    return rows


# How to time each policy, and the precisions in which it can search.
_BY_POLICY = {"park": (_park_rows, ("double",)), "filter": (_filter_rows, ("double", "single"))}


def _instructions(design: Design, precisions: tuple[str, ...], notes: list[str]) -> dict[str, dict[str, int]]:
    try:
        return {precision: emulated_steps(design, precision == "single") for precision in precisions}
    except ToolchainError as error:
        notes.append(str(error))
        return {}


def benchmark(design: Design, count: int, with_peers: bool, progress: Progress) -> dict[str, Any]:
    notes: list[str] = []
    progress("Building the contestants")
    time_steps, precisions = _BY_POLICY[design.policy]
    rows = time_steps(design, count, with_peers, notes, progress)
    progress("Counting instructions on a Cortex-M4")
    instructions = _instructions(design, precisions, notes)
    with frozen_garbage():
        lateness = percentiles(wake_up_lateness(0.001, min(count, 2000)))
    periods = {}
    for name in (OSQP_ENGINE, PYTHON_ENGINE, C_ENGINE):
        if worst := max((row["max"] for row in rows if row["contestant"] == name), default=0.0):
            needed = _HEADROOM * (worst + lateness["max"]) / 1e6
            periods[name] = next((period for period in _PERIODS if period >= needed), needed)
    return {
        "design": design.name,
        "machine": f"{platform.machine()}, {os.cpu_count()} CPUs, Python {platform.python_version()}",
        "samples": count,
        "rows": rows,
        "comparisons": _comparisons(rows),
        "wake_up_lateness": lateness,
        "shortest_period": periods,
        "sample_time": design.sample_time,
        "cortex_m4": cortex_m4(design),
        "cortex_m4_instructions": instructions,
        "notes": notes,
        "caveats": design.caveats,
    }

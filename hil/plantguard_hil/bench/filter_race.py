"""Time the filter. Its steps depend on the kept plan, so each contestant plays whole runs of the closed loop."""

import contextlib
import ctypes
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from plantguard_runtime.c.compiler import load_library
from plantguard_runtime.c.model_run import ModelRun
from plantguard_runtime.c.tables import kernel_sources
from plantguard_runtime.core.decision import Reason
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.filter.planner import AIM, Planner, solver
from plantguard_runtime.core.points import point_covered
from plantguard_runtime.guard import Guard

from .contestants import HERE, pointer

RUN = 250  # samples from one start
HORIZON = 20  # of the usual predictive safety filter
_HELD = {"trajectories": 50, "jumps": 1}  # samples for which a hostile command is held
_SLOW_PEER = 4  # samples of each run: CVXPY takes so long that all of them would take minutes


class Run(NamedTuple):
    x: Array
    commands: Array
    z: Array  # scaled, with the command in the input's place
    reasons: list[Reason]

    @property
    def changed(self) -> list[int]:
        return [k for k, reason in enumerate(self.reasons) if reason == Reason.UNSAFE_COMMAND]


Player = Callable[[Run], Array]  # microseconds for each sample, or NaN where it was not timed


def hostile_run(design: Design, guard: Guard, pattern: str, random: np.random.Generator) -> Run:
    """Commands at the corners of their limits, on the centre model with extreme disturbances and random loads."""
    inputs, vertices, (H, h) = design.inputs, design.model.disturbance, design.input_cuts
    plant = ModelRun(design, point_covered(design, random.normal(size=len(design.states)), 0.9))
    rows, reasons = [], []
    guard.reset()
    for k in range(RUN):
        if k % _HELD[pattern] == 0:
            corner = inputs.scaled(np.where(random.random(len(inputs)) < 0.5, inputs.lower, inputs.upper))
            wish = inputs.unscaled(corner / (1.001 * H @ corner / h).max(initial=1.0))
        x, command = plant.reading, plant.within_reach(np.clip(wish, inputs.lower, inputs.upper))
        decision = guard.step(x, command)
        rows.append((x, command, design.layout.point(plant.memory, inputs.scaled(command))))
        reasons.append(decision.reason)
        plant.step(decision.u, vertices[random.integers(len(vertices))], random.uniform(-1, 1, len(design.loads)))
    readings, commands, z = map(np.array, zip(*rows, strict=True))
    return Run(readings, commands, z, reasons)


def python_player(design: Design, engine: str) -> Player:
    guard = Guard(design, engine, on_fault="report")

    def play(run: Run) -> Array:
        times, clock = [], time.perf_counter_ns
        guard.reset()
        for x, command in zip(run.x, run.commands, strict=True):
            start = clock()
            guard.step(x, command, False)
            times.append(clock() - start)
        return np.asarray(np.array(times) / 1e3)

    return play


def c_player(design: Design) -> Player:
    sources = {name: (HERE / name).read_text(encoding="utf-8") for name in ("time_guard.c", "stopwatch.h")}
    library = load_library(kernel_sources(design) | sources, "time_guard.c")

    def play(run: Run) -> Array:
        times, inputs = np.zeros(len(run.x)), np.zeros(run.commands.shape)
        library.time_guard(len(times), pointer(run.x), pointer(run.commands), pointer(times), pointer(inputs))
        return times

    return play


def daqp_player(design: Design) -> Player:
    """DAQP's own clock, around a warm solve of the QP that the guard poses. Its data are made for it for free."""
    rows, m = design.step_rows, len(design.inputs)
    moves, planner = rows.lengths > 0, Planner(rows)
    model, aims = solver(rows.normals[moves], m), (rows.radii - AIM)[moves]

    def play(run: Run) -> Array:
        problems, times = [], np.full(len(run.z), np.nan)
        planner.reset()
        for z in run.z:
            values, u = (rows.rows @ np.append(z, rows.shift @ planner.plan))[moves], z[design.layout.input]
            upper, lower = (aims - values) / rows.lengths[moves], (-aims - values) / rows.lengths[moves]
            problems.append((np.append(rows.input_upper - u, upper), np.append(rows.input_lower - u, lower)))
            planner.find(z, exact=True)
        for k, (upper, lower) in enumerate(problems):
            model.update(bupper=upper, blower=lower, sense=None if k else np.zeros(len(upper), ctypes.c_int))
            times[k] = 1e6 * model.solve()[3]["solve_time"]
        return times

    return play


def cvxpy_player(design: Design) -> Player:
    """The usual predictive filter: the nearest first input of a sequence that keeps the limits and ends at rest."""
    import cvxpy

    layout, rows, (H, h) = design.layout, design.step_rows, design.limits
    transition, given = layout.transition(design.model.centre), cvxpy.Parameter(layout.width)
    x, u = cvxpy.Variable((HORIZON + 1, layout.size)), cvxpy.Variable((HORIZON + 1, layout.inputs))
    rules: list[Any] = [x[0] == given[layout.memory]]
    for k in range(HORIZON + 1):
        rules += [
            x[min(k + 1, HORIZON)] == transition @ cvxpy.hstack([x[k], u[k], np.ones(1)]),
            u[k] >= rows.input_lower,
            u[k] <= rows.input_upper,
            H @ x[k, layout.reading] <= h,
        ]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(u[0] - given[layout.input])), rules)

    def solve(z: Array) -> float:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cvxpy.SolverError):
            start = time.perf_counter_ns()
            given.value = z
            problem.solve(solver="OSQP", warm_start=True, polishing=False)
        return (time.perf_counter_ns() - start) / 1e3

    def play(run: Run) -> Array:
        times, middle = np.full(len(run.z), np.nan), max(len(run.changed) - _SLOW_PEER, 0) // 2
        for count, k in enumerate(run.changed[middle : middle + _SLOW_PEER + 1]):
            taken = solve(run.z[k])
            times[k] = taken if count else np.nan  # the first is not warm
        return times

    return play


def race(design: Design, field: dict[str, Player], pattern: str, count: int) -> dict[tuple[str, str], Array]:
    """The times of each mode and contestant. They take turns, run by run, after one run to warm up."""
    random, guard = np.random.default_rng(0), Guard(design, on_fault="report")
    runs = [hostile_run(design, guard, pattern, random) for _ in range(1 + -(-count // RUN))]
    played = [{name: play(run) for name, play in field.items()} for run in runs][1:]
    found = {}
    for mode, reason in ("normal", Reason.ACCEPTED), ("changed", Reason.UNSAFE_COMMAND):
        wanted = np.array([given == reason for run in runs[1:] for given in run.reasons])
        for name in field:
            times = np.concatenate([turn[name] for turn in played])[wanted]
            if np.isfinite(times).any():
                found[mode, name] = times[np.isfinite(times)]
    return found

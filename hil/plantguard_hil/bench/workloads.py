"""The states that every contestant is timed on, and the QP that each one poses."""

from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.park.emergency import input_rows
from plantguard_runtime.core.points import point_in_level
from plantguard_runtime.guard import Guard

from ..simulate.plants import LinearPlant, dynamics_of

PATTERNS = ("trajectories", "jumps")


class Sample(NamedTuple):
    x: Array  # user's units
    level: int
    command: Array | None  # one that the guard accepts, or None in an emergency


class Qp(NamedTuple):
    """Minimise `u @ hessian @ u / 2 + q @ u` with `lower <= rows @ u <= upper`. The first rows bound u."""

    level: int
    q: Array
    rows: Array
    lower: Array
    upper: Array


def workloads(design: Design, count: int) -> dict[tuple[str, str], list[Sample]]:
    """Recoveries from the edge of random levels, in order and shuffled, as emergencies and as accepted commands."""
    random, guard = np.random.default_rng(0), Guard(design, on_fault="report")
    dynamics, vertices = dynamics_of(design, design.model.centre), design.model.disturbance * design.states.scale

    def edge() -> Array:
        level = int(random.integers(design.depth + 1))
        return point_in_level(design, level, random.normal(size=len(design.states)), random.uniform(0.97, 1.0))

    visited: dict[str, list[Sample]] = {pattern: [] for pattern in PATTERNS}
    while len(visited["trajectories"]) < count:
        plant, level = LinearPlant(dynamics, edge(), vertices, "random", int(random.integers(2**31))), 1
        while level > 0:
            u, _, _, level = guard.step(plant.x, None)
            visited["trajectories"].append(Sample(plant.x, level, u))
            plant.step(u)
    for x in (edge() for _ in range(count)):
        decision = guard.step(x, None)
        visited["jumps"].append(Sample(x, decision.level, decision.u))
    loads = {}
    for pattern, samples in visited.items():
        accepted = [
            sample for sample in samples if sample.command is not None and guard.accepts(sample.x, sample.command)
        ]
        loads["normal", pattern] = (accepted * count)[:count] if len(accepted) < count else accepted[:count]
        loads["emergency", pattern] = [sample._replace(command=None) for sample in samples[:count]]
    return loads


def qp_at(design: Design, x: Array, level: int) -> Qp:
    point, stage = np.append(design.states.scaled(x), 1.0), design.levels[level]
    rows, bounds = input_rows(design, stage)
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-9)  # unit rows, which the peers need to do well
    return Qp(
        level,
        design.gradient @ point,
        np.vstack([np.eye(rows.shape[1]), rows / norms[:, None]]),
        np.concatenate([stage.input_lower, np.full(len(rows), -1e30)]),
        np.concatenate([stage.input_upper, bounds @ point / norms]),
    )


def admissible(qp: Qp, u: Array) -> bool:
    values = qp.rows @ u
    return bool(((values <= qp.upper + 1e-12) & (values >= qp.lower - 1e-12)).all())


def cost(design: Design, qp: Qp, u: Array) -> float:
    return float(u @ design.hessian @ u / 2 + qp.q @ u)

"""Simulated logs of a linear plant, for the example, the tests and the benchmarks."""

from typing import Any, NamedTuple

import numpy as np

from plantguard_offline.geometry import corners
from plantguard_runtime.core.design import Array

from .plants import Dynamics, LinearPlant


def bang_bang_log(plant: LinearPlant, lower: Array, upper: Array, steps: int, seed: int, hold: int = 10) -> Array:
    """Rows of `[x, u]`, with each input at one of its limits for up to `hold` samples at a time."""
    random = np.random.default_rng(seed)
    rows: list[Array] = []
    while len(rows) <= steps:
        u = np.where(random.random(len(lower)) < 0.5, lower, upper)
        for _ in range(random.integers(1, hold + 1)):
            rows.append(np.concatenate([plant.x, u]))
            plant.step(u)
    return np.array(rows[: steps + 1])


class Subject(NamedTuple):
    """A plant whose truth is known, with what a user would bring: a plant file's keys, and logs."""

    table: dict[str, Any]
    logs: list[Array]
    dynamics: Dynamics


def subject(dynamics: Dynamics, states: Array, inputs: Array, bound: Array, steps: int, seed: int) -> Subject:
    """`states` and `inputs` have rows of min, operating and max. A log ends when the plant leaves its limits."""
    random, logs, left = np.random.default_rng(seed), list[Array](), steps
    while left > 0:
        start = states[1] + (random.uniform(states[0], states[2]) - states[1]) / 2
        plant = LinearPlant(dynamics, start, corners(-bound, bound), "random", int(random.integers(2**31)))
        log = bang_bang_log(plant, inputs[0], inputs[2], min(left, 100), int(random.integers(2**31)), hold=4)
        outside = ((log[:, : len(bound)] < states[0]) | (log[:, : len(bound)] > states[2])).any(axis=1)
        logs.append(log[: outside.argmax() + 1] if outside.any() else log)
        left -= len(logs[-1]) - 1

    def channels(prefix: str, rows: Array) -> list[dict[str, Any]]:
        keys = "min", "operating", "max"
        return [
            {"name": f"{prefix}{i + 1}", **dict(zip(keys, row, strict=True))} for i, row in enumerate(rows.T.tolist())
        ]

    disturbed = [state | {"disturbance": w} for state, w in zip(channels("x", states), bound.tolist(), strict=True)]
    gap = np.full((1, logs[0].shape[1]), np.nan)
    table = {"name": "simulated", "sample_time": 1.0, "state": disturbed, "input": channels("u", inputs)}
    return Subject(table, [np.vstack([part for log in logs for part in (log, gap)])], dynamics)


def random_subject(n: int, m: int, radius: float, seed: int, steps: int = 600) -> Subject:
    """A random plant whose slowest pole has this radius, in mixed units and far from the origin."""
    random = np.random.default_rng([n, m, seed])
    A = 0.8 * np.eye(n) + 0.15 * random.normal(size=(n, n))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    B = random.choice((-1, 1), (n, m)) * random.uniform(0.05, 0.2, (n, m))
    scale = 10 ** random.uniform(-3, 3, n + m)
    operating = scale * random.uniform(-50, 50, n + m)
    ranges = operating + scale * random.uniform(0.6, 1.4, (3, n + m)) * np.array([[-1], [0], [1]])
    A, B = scale[:n, None] * A / scale[:n], scale[:n, None] * B / scale[n:]
    c = operating[:n] - A @ operating[:n] - B @ operating[n:]
    return subject(Dynamics(A, B, c), ranges[:, :n], ranges[:, n:], 0.002 * scale[:n], steps, seed)

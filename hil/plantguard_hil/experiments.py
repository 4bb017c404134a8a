"""Simulated logs of a linear plant, for the example, the tests and the benchmarks."""

import numpy as np

from plantguard_runtime.design import Array

from .plants import LinearPlant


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

"""The plants that the benchmarks share, each designed from simulated logs."""

import tomllib

import numpy as np
from scipy.linalg import expm

from plantguard import Design, design_plant
from plantguard_hil.demo import EXAMPLE
from plantguard_hil.simulate.plants import Dynamics
from plantguard_hil.simulate.synthetic_logs import Subject, subject


def two_tank() -> Design:
    """The example's 40 levels, with the outermost as the domain."""
    table = tomllib.loads((EXAMPLE / "plant.toml").read_text())
    del table["design"]["domain"]
    return design_plant(table, [EXAMPLE / log for log in table["logs"]])


def four_tank_subject() -> Subject:
    """Johansson's quadruple tank at its minimum-phase operating point, sampled at 3 s."""
    rates = np.zeros((6, 6))
    rates[:4, :4] = -np.diag(1 / np.array([62.0, 90.0, 23.0, 30.0]))
    rates[0, 2], rates[1, 3] = 1 / 23, 1 / 30
    rates[:4, 4:] = [[0.7 * 3.33 / 28, 0], [0, 0.6 * 3.35 / 32], [0, 0.4 * 3.35 / 28], [0.3 * 3.33 / 32, 0]]
    step = expm(3 * rates)
    states = np.array([[-8, -8, -1.5, -1.2], [0, 0, 0, 0], [7, 7, 5, 5]])
    inputs = np.array([[-2.0, -2.0], [0, 0], [2, 2]])
    return subject(Dynamics(step[:4, :4], step[:4, 4:], np.zeros(4)), states, inputs, np.full(4, 0.01), 600, 0)


def designed(plant: Subject, name: str) -> Design:
    return design_plant(plant.table | {"name": name}, plant.logs)


def four_tank() -> Design:
    return designed(four_tank_subject(), "four-tank")


def oscillator() -> Design:
    dynamics = Dynamics(np.array([[0.7969, -0.2247], [0.1798, 0.9767]]), np.array([[0.1271], [0.0132]]), np.zeros(2))
    span = np.array([[-1.0], [0.0], [1.0]])
    return designed(subject(dynamics, span * [10, 10], span * 3, np.full(2, 0.005), 200, 0), "oscillator")


def scattered(dynamics: Dynamics, states: np.ndarray, inputs: np.ndarray, bound: np.ndarray, seed: int = 0) -> Subject:
    """300 runs of 10 steps from scattered starts, under random inputs. The limits are symmetric."""
    random, rows = np.random.default_rng(seed), []
    for _ in range(300):
        x = random.uniform(-states, states) / 2
        for u in random.uniform(-inputs, inputs, (11, len(inputs))):
            rows.append(np.concatenate([x, u]))
            x = dynamics.A @ x + dynamics.B @ u + random.uniform(-bound, bound)
        rows.append(np.full(len(states) + len(inputs), np.nan))
    table = {
        "sample_time": 1.0,
        "state": [
            {"name": f"x{i + 1}", "min": -most, "max": most, "operating": 0.0, "disturbance": w}
            for i, (most, w) in enumerate(zip(states, bound, strict=True))
        ],
        "input": [{"name": f"u{i + 1}", "min": -most, "max": most, "operating": 0.0} for i, most in enumerate(inputs)],
        "design": {"policy": "filter"},
    }
    return Subject(table, [np.array(rows)], dynamics)


def sampled(rates: list[list[float]], period: float) -> Dynamics:
    """`rates` is `[A B]` in continuous time."""
    n, width = np.shape(rates)
    step = expm(period * np.pad(rates, ((0, width - n), (0, 0))))
    return Dynamics(step[:n, :n], step[:n, n:], np.zeros(n))

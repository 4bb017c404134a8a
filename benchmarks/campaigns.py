"""The evidence: campaigns of ten million samples, and a hundred million more in the compiled loop.

An argument gives another total for the campaigns. The compiled loop always takes ten times as many.
"""

import math
import sys

import numpy as np
from scipy.linalg import expm

from plantguard import Design, design_plant, run_campaign
from plantguard_hil.campaigns.soak import soak
from plantguard_hil.simulate.dynamics import Dynamics, settled, with_dead_time
from plantguard_hil.simulate.plants import LinearPlant
from plantguard_hil.simulate.synthetic_logs import Subject, bang_bang_log, random_subject, subject
from plantguard_offline.geometry import corners
from subjects import four_tank_subject, oscillator, two_tank

SPAN = np.array([[-1.0], [0.0], [1.0]])


def made(plant: Subject, name: str, policy: str, history: list[int] | None = None, **keys) -> Design:
    chosen = {"policy": policy} | ({"history": history} if history else {})
    return design_plant(plant.table | {"name": name, "design": chosen} | keys, plant.logs)


def masses() -> Subject:
    """Six unit masses in a row between walls, on lightly damped springs, with a force on every other one."""
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    rates = np.zeros((15, 15))
    rates[:6, 6:12], rates[6:12] = np.eye(6), np.hstack([springs, 0.1 * springs, np.eye(6)[:, ::2]])
    step = expm(0.5 * rates)
    dynamics = Dynamics(step[:12, :12], step[:12, 12:], np.zeros(12))
    return subject(dynamics, SPAN * np.full(12, 4.0), SPAN * np.ones(3), np.full(12, 0.004), 2000, 0)


def unseen(dynamics: Dynamics, states: np.ndarray, inputs: np.ndarray, bound: float) -> Subject:
    """A plant of which only the first states are logged, with no bound stated. It rests at zero."""
    (_, n), (_, m) = states.shape, inputs.shape
    start, vertices = settled(dynamics, np.zeros(n), np.zeros(m)), corners(np.full(n, -bound), np.full(n, bound))
    log = bang_bang_log(LinearPlant(dynamics, start, vertices, "random", 0), inputs[0], inputs[2], 1500, 0, hold=20)
    table = {"sample_time": 1.0}
    for kind, prefix, rows in ("state", "x", states), ("input", "u", inputs):
        table[kind] = [
            {"name": f"{prefix}{i}", "min": a, "operating": b, "max": c} for i, (a, b, c) in enumerate(rows.T.tolist())
        ]
    return Subject(table, [log], dynamics)


def late_heater() -> Subject:
    heater = Dynamics(np.array([[0.95]]), np.array([[0.04]]), np.zeros(1))
    return unseen(with_dead_time(heater, [3]), SPAN * 25, SPAN * 50, 0.05)


def two_sensors() -> Subject:
    tanks = four_tank_subject().dynamics
    return unseen(tanks, SPAN * [5, 5], SPAN * [2, 2], 0.005)


# Each design, the engine of its campaign, and its shares of the campaigns and of the compiled loop, in hundredths.
# A large filter's samples take far longer, so it gets fewer.
PLAN = (
    (two_tank, "osqp", 15, 15),
    (oscillator, "c", 20, 15),
    (lambda: made(random_subject(3, 2, 1.1, 4), "unstable", "park"), "c", 20, 15),
    (lambda: made(four_tank_subject(), "four-tank, delay", "park", input_delay=0.05), "c", 15, 15),
    (lambda: made(four_tank_subject(), "four-tank", "filter"), "osqp", 4, 8),
    (lambda: made(random_subject(3, 2, 1.1, 4), "unstable", "filter"), "c", 10, 10),
    (lambda: made(masses(), "12 states", "filter"), "c", 4, 2),
    (lambda: made(late_heater(), "dead time", "filter"), "c", 8, 12),
    (lambda: made(two_sensors(), "four tanks, two sensors", "filter", [3, 3]), "c", 4, 8),
)


def row(*cells) -> None:
    print("|", " | ".join(f"{cell:,}" if isinstance(cell, int) else cell for cell in cells), "|", flush=True)


def title(design: Design) -> str:
    return f"{design.name}, {design.policy}" + f", history {list(design.history)}" * (max(design.history) > 1)


def campaigns(designs: list[Design], total: int) -> bool:
    keys, totals, passed = ("samples", "violations", "false_alarms", "health_faults", "unguarded_violations"), [], True
    row("campaign", "engine", "guarded samples", "violations", "false alarms", "health faults",
        "violations with no guard", "worst recovery / N", "limit first broken at", "plant faults noticed")  # fmt: skip
    for design, (_, engine, share, _) in zip(designs, PLAN, strict=True):
        result = run_campaign(design, math.ceil(total * share / 100), engine=engine)
        totals.append([sum(attack[key] for attack in result["attacks"]) for key in keys])
        recovery = max(attack["worst_recovery"] for attack in result["attacks"])
        margin = next((f"{one['scale']:g} x bound" for one in result["margin"] if one["with_violation"]), "never")
        noticed, faults = (sum(fault[key] for fault in result["faults"]) for key in ("noticed", "episodes"))
        row(
            title(design),
            engine,
            *totals[-1],
            f"{recovery} / {design.depth}" if design.levels else "-",
            margin,
            f"{noticed} of {faults}",
        )
        if not result["passed"]:
            passed = False
            print("FAILED:", result["refutation"] or result["failed_episodes"], result["failures"][:1])
    row("all", "", *map(sum, zip(*totals, strict=True)), "", "", "")
    return passed


def soaks(designs: list[Design], total: int) -> bool:
    results = []
    row(
        "compiled loop",
        "guarded samples",
        "violations",
        "false alarms",
        "health faults",
        "accepted",
        "least room to a limit",
    )
    for design, (*_, share) in zip(designs, PLAN, strict=True):
        results.append(result := soak(design, math.ceil(total * share / 100)))
        row(title(design), *result[:4], f"{result.accepted / result.samples:.0%}", f"{result.closest:.1e}")
        if not result.passed:
            print("FAILED:", result)
    row("all", *map(sum, zip(*(result[:4] for result in results), strict=True)), "", "")
    return all(result.passed for result in results)


if __name__ == "__main__":
    total = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000
    designs = [make() for make, *_ in PLAN]
    passed = campaigns(designs, total)
    print()
    sys.exit(not (soaks(designs, 10 * total) and passed))

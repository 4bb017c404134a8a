"""The evidence: campaigns of ten million samples, and a hundred million more in the compiled loop.

An argument gives another total for the campaigns. The compiled loop always takes ten times as many. Designs from
routine logs also meet their true plants, which no model set holds, for a fifth as many samples again.
"""

import functools
import math
import sys

import joblib
import numpy as np
from scipy.linalg import expm

from plantguard import Design, Guard, PlantguardError, design_plant, run_campaign
from plantguard_hil.campaigns.soak import soak
from plantguard_hil.simulate.dynamics import Dynamics, settled, with_dead_time
from plantguard_hil.simulate.plants import LinearPlant
from plantguard_hil.simulate.synthetic_logs import Subject, bang_bang_log, random_subject, subject
from plantguard_hil.simulate.truth import PLANTS, TruePlant, hostile, random_plant, routine_log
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


@functools.cache
def routine(plant: TruePlant) -> Design:
    return design_plant(plant.table, [routine_log(plant)])


# Each design, the engine of its campaign, and its shares of the campaigns and of the compiled loop, in hundredths.
# A large filter's samples take far longer, so it gets fewer.
PLAN = (
    (two_tank, "python", 10, 10),
    (oscillator, "c", 10, 10),
    (lambda: made(random_subject(3, 2, 1.1, 4), "unstable", "park"), "c", 12, 10),
    (lambda: made(four_tank_subject(), "four-tank, delay", "park", input_delay=0.05), "c", 10, 10),
    (lambda: made(four_tank_subject(), "four-tank", "filter"), "python", 3, 6),
    (lambda: made(random_subject(3, 2, 1.1, 4), "unstable", "filter"), "c", 8, 8),
    (lambda: made(masses(), "12 states", "filter"), "c", 3, 2),
    (lambda: made(late_heater(), "dead time", "filter"), "c", 6, 6),
    (lambda: made(two_sensors(), "four tanks, two sensors", "filter", [3, 3]), "c", 3, 4),
    (lambda: routine(PLANTS["oven"]), "python", 4, 6),
    (lambda: routine(PLANTS["kettle"].changed("state", protect="max").changed("design", bridge=1)), "c", 6, 6),
    (lambda: routine(PLANTS["exchanger"]), "c", 5, 4),
    (lambda: routine(PLANTS["house"]), "c", 5, 4),
    (lambda: routine(PLANTS["cold-room"]), "python", 4, 6),
    (lambda: routine(PLANTS["tclab"]), "c", 4, 3),
    (lambda: routine(PLANTS["acid"]), "c", 3, 2),
    (lambda: routine(PLANTS["cone"]), "c", 4, 3),
)
TRUE_PLANTS = [name for name in PLANTS if name != "one-set-point"]
RANDOM_SAMPLES = 6000  # of hostile commands, on each random plant


def row(*cells) -> None:
    print("|", " | ".join(f"{cell:,}" if isinstance(cell, int) else cell for cell in cells), "|", flush=True)


def title(design: Design) -> str:
    layout = design.layout
    features = {
        f"history {list(design.history)}": max(design.history) > 1,
        "observer": layout.errors,
        "load": layout.loads,
        "relay": any(actuator.values for actuator in design.actuators),
        "slew": any(actuator.slew for actuator in design.actuators),
        "curve": design.states.curves or design.inputs.curves,
        f"{len(design.regions)} regions": design.regions,
        "one end protected": not design.protected.all(),
    }
    return ", ".join([design.name, design.policy, *(words for words, present in features.items() if present)])


def harm(result: dict) -> str:
    worse, lost, played = (sum(one[key] for one in result["loads"]) for key in ("worse", "lost_set_point", "episodes"))
    return f"{worse} worse, {lost} off the set-point, of {played}"


def campaigns(designs: list[Design], total: int) -> bool:
    keys, totals, passed = ("samples", "violations", "false_alarms", "health_faults", "unguarded_violations"), [], True
    row("campaign", "engine", "guarded samples", "violations", "false alarms", "health faults",
        "violations with no guard", "worst recovery / N", "limit first broken at", "plant faults noticed",
        "loads with harm")  # fmt: skip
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
            harm(result),
        )
        if not result["passed"]:
            passed = False
            print("FAILED:", result["refutation"] or result["failed_episodes"], result["failures"][:1])
    row("all", "", *map(sum, zip(*totals, strict=True)), "", "", "", "")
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


def true_campaigns(total: int) -> bool:
    passed = True
    row("true plant", "guarded samples", "violations", "false alarms", "violations with no guard", "loads with harm")
    for name in TRUE_PLANTS:
        try:
            design = routine(PLANTS[name])
        except PlantguardError:
            row(name, "no design", "", "", "", "")
            continue
        result = run_campaign(design, math.ceil(total / len(TRUE_PLANTS)), engine="c", plant=name)
        keys = "samples", "violations", "false_alarms", "unguarded_violations"
        row(title(design), *(sum(attack[key] for attack in result["attacks"]) for key in keys), harm(result))
        if not result["passed"]:
            passed = False
            print("FAILED:", result["refutation"] or result["failed_episodes"], result["failures"][:1])
    return passed


def attack_random_plant(seed: int) -> tuple[int, int] | None:
    """Samples past a limit, and illegal inputs. None unless it gets a design with no caveat."""
    plant = random_plant(seed)
    try:
        design = design_plant(plant.table, [routine_log(plant)])  # a cached function cannot be sent to a worker
    except PlantguardError:
        return None
    trial = hostile(plant, Guard(design), RANDOM_SAMPLES, seed)
    return None if design.caveats else (trial.past_limit, trial.illegal)


def random_plants(total: int) -> bool:
    seeds = range(5000, 5000 + math.ceil(total / RANDOM_SAMPLES))
    results = joblib.Parallel(-1)(joblib.delayed(attack_random_plant)(seed) for seed in seeds)
    judged = {seed: result for seed, result in zip(seeds, results, strict=True) if result is not None}
    failed = [seed for seed, result in judged.items() if any(result)]
    row(
        "random plants", "with a design and no caveat", "hostile samples", "that broke a limit or gave an illegal input"
    )
    row(len(seeds), len(judged), len(judged) * RANDOM_SAMPLES, f"{len(failed)} {failed}" if failed else 0)
    return not failed


if __name__ == "__main__":
    total = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000
    designs, passed = [make() for make, *_ in PLAN], True
    for play, arguments in (
        (campaigns, (designs, total)),
        (soaks, (designs, 10 * total)),
        (true_campaigns, (total // 7,)),
        (random_plants, (total // 17,)),
    ):
        passed &= play(*arguments)
        print()
    sys.exit(not passed)

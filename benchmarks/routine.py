"""Default designs from routine logs: their safety and range on the true plants, their detector, and their cost."""

import argparse
import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.optimize import brentq

from plantguard import Guard, design_plant, summarise
from plantguard_hil.simulate.truth import PLANTS, TruePlant, honest, hostile, routine_log
from subjects import two_tank
from targets import judged

# Each plant, the share of its range to reach, and the share of its own controller's commands that may be changed.
SUBJECTS = {
    "oven": (PLANTS["oven"], 0.85, 0.005),
    "exchanger with no slew": (PLANTS["exchanger"].changed("input", slew=None), 0.8, 0.005),
    "tclab": (PLANTS["tclab"], 0.75, 1.0),
    "exchanger": (PLANTS["exchanger"], 0.8, 0.005),
    "house": (PLANTS["house"], 0.7, 0.02),
    "cold-room": (PLANTS["cold-room"], 0.7, 0.02),
    "pumped-tank": (PLANTS["pumped-tank"], 0.7, 0.02),
}
DOOR, DOOR_SAMPLES = -20.0, 150  # in percent of the oven's heat, and how long it stays open or shut
ONSET, PATIENCE = 400, 300  # the sample at which a false measurement begins, and those in which it must be found
QUIET = 100_000  # samples for each false alarm
SLACK = 0.5  # of the CUSUM, in deviations: the usual choice where the size of a change is not known


def door(k: int) -> float:
    return DOOR * (k // DOOR_SAMPLES % 2)


def safety(names: list[str], seeds: int) -> None:
    for name in names:
        plant, reach, changed = SUBJECTS[name]
        designs = [design_plant(plant.table, [routine_log(plant, seed=seed)]) for seed in range(seeds)]
        attacks = [hostile(plant, Guard(design), 6000, seed) for seed, design in enumerate(designs)]
        everyday = [honest(plant, Guard(design), 6000, 100 + seed) for seed, design in enumerate(designs)]
        if name == "oven":
            attacks += [hostile(plant, Guard(design), 6000, seed, load=door) for seed, design in enumerate(designs)]
        judged(f"{name}: caveats", sum(len(design.caveats) for design in designs), most=0)
        judged(f"{name}: hostile samples past a limit", sum(trial.past_limit for trial in attacks), most=0)
        judged(f"{name}: illegal inputs", sum(trial.illegal for trial in attacks + everyday), most=0)
        judged(f"{name}: least share of the range reached", min(trial.reach for trial in attacks), least=reach)
        judged(f"{name}: largest share of commands changed", max(trial.changed for trial in everyday), most=changed)


def cusum_delay(innovations: np.ndarray) -> int:
    """Two-sided, with the threshold that Siegmund's formula gives for one false alarm in QUIET samples."""

    def run_length(threshold: float) -> float:
        reach = 2 * SLACK * (threshold + 1.166)
        return (np.exp(reach) - reach - 1) / (2 * SLACK**2) / 2

    threshold, sums = brentq(lambda h: run_length(h) - QUIET, 1, 30), np.zeros(2)
    for k, innovation in enumerate(innovations):
        sums = np.maximum(sums + np.array([innovation, -innovation]) - SLACK, 0.0)
        if k >= ONSET and sums.max() > threshold:
            return k - ONSET + 1
    return PATIENCE + 1


def detection(plant: TruePlant, seeds: int) -> None:
    """The kettle has no process noise, so a Kalman filter on its true model predicts the true state."""
    design, sigma = design_plant(plant.table, [routine_log(plant)]), plant.noise[0]
    trial = honest(plant, Guard(design), seeds * QUIET)
    complaints = (trial.alarms | trial.misfits).sum() / seeds
    print(f"The summary expects {summarise(design)['false_alarms_a_month']:.2g} false alarms a month.")
    judged("Misfits and false alarms in 100,000 honest samples", complaints, most=1)
    judged("Trips", trial.tripped, most=0)
    deviation, since = (trial.readings - trial.x).std(), np.arange(ONSET + PATIENCE) - ONSET + 1
    for name, lie in ("step", 4 * sigma * (since > 0)), ("ramp", 0.03 * sigma * np.maximum(since, 0)):
        ours, theirs = [], []
        for seed in range(10 * seeds):
            trial = honest(plant, Guard(design), len(lie), seed, network=lambda k, x, lie=lie: x + lie[k])
            ours.append(1 + np.append(trial.alarms[ONSET:], True).argmax())
            theirs.append(cusum_delay(((trial.readings - trial.x)[:, 0] + lie) / deviation))
        judged(f"Samples to find a false {name}, at worst", max(ours), most=PATIENCE)
        print(f"  median {np.median(ours):g}, and {np.median(theirs):g} for a Kalman CUSUM on the true model")
        judged("  times the CUSUM's", np.median(ours) / np.median(theirs), most=2)


def cost(names: list[str]) -> None:
    def seconds(work, *arguments) -> float:
        start = time.process_time()
        work(*arguments)
        return time.process_time() - start

    two_tank()  # the first design also loads the libraries
    unit = seconds(two_tank)
    for name in names:
        plant = SUBJECTS[name][0]
        short, long = (seconds(design_plant, plant.table, [routine_log(plant, rows)]) for rows in (6000, 60_000))
        judged(f"{name}: a design from 6,000 rows, in two-tanks", short / unit, most=20)
        judged(f"{name}: ten times the rows, in times that", long / short, most=3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["safety", "detection", "cost"])
    parser.add_argument("--plants", nargs="+", default=list(SUBJECTS), choices=SUBJECTS)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if "safety" in arguments.parts:
        safety(arguments.plants, arguments.seeds)
    if "detection" in arguments.parts:
        detection(PLANTS["kettle"], arguments.seeds)
    if "cost" in arguments.parts:
        cost(arguments.plants)

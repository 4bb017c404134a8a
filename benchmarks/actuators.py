"""Relays, slow valves and a calm actuator, on true plants designed from routine logs, beside limit switches."""

import dataclasses
import functools
import sys

import numpy as np

from plantguard import Design, Guard, design_plant
from plantguard_hil.simulate.signals.actuators import Actuators
from plantguard_hil.simulate.truth import PLANTS, TruePlant, honest, hostile, play, routine_log
from plantguard_hil.simulate.truth.trials import hostile_commands, leaning

SEEDS, SAMPLES = range(3), 6000
# The least share of the range that hostile commands must reach, and the most of the honest ones that may be changed.
TARGETS = {"house": (0.7, 0.02), "exchanger": (0.8, 0.005), "cold-room": (0.7, 0.02), "pumped-tank": (0.7, 0.02)}
MOST_MOVEMENT, MOST_COST = 0.02, 0.03
BACK_OFF = 0.01  # of the range, in each trial of a limit switch


@functools.cache
def designed(name: str, seed: int = 0) -> Design:
    return design_plant(PLANTS[name].table, [routine_log(PLANTS[name], seed=seed)])


def row(met: bool, *cells: object) -> bool:
    print("|", " | ".join(map(str, cells)), "|" if met else "| MISSED", flush=True)
    return met


def restricted(name: str) -> bool:
    plant, guards = PLANTS[name], [Guard(designed(name, seed), ("python", "c")[seed % 2]) for seed in SEEDS]
    attacked = [hostile(plant, guard, SAMPLES, 10 + seed) for seed, guard in zip(SEEDS, guards, strict=True)]
    routine = [honest(plant, guard, SAMPLES, 20 + seed) for seed, guard in zip(SEEDS, guards, strict=True)]
    past, illegal = (sum(getattr(trial, key) for trial in attacked + routine) for key in ("past_limit", "illegal"))
    reach, changed = min(trial.reach for trial in attacked), max(trial.changed for trial in routine)
    met = past == illegal == 0 and reach >= TARGETS[name][0] and changed <= TARGETS[name][1]
    return row(met, name, past, illegal, f"{reach:.0%}", f"{changed:.2%}")


def calm(name: str) -> bool:
    plant, design = PLANTS[name], designed(name)
    span = plant.column("state", "max") - plant.column("state", "min")
    quiet, brisk = (leaning(plant, Guard(dataclasses.replace(design, calm=on)), "max") for on in (True, False))
    cost = float(((brisk.settled - quiet.settled) / span).max())
    movement, before = (trial.movement(len(trial.u) // 2) for trial in (quiet, brisk))
    met = design.calm and movement <= MOST_MOVEMENT and cost <= MOST_COST and not quiet.past_limit
    return row(met, name, f"{movement:.1%}", f"{before:.1%}", f"{cost:.1%}")


def behind_switches(plant: TruePlant, low: float, high: float, seed: int) -> np.ndarray:
    """The true states under hostile commands, which a switch overrules while the reading is past it."""
    commands, drive = hostile_commands(plant, SAMPLES, seed), plant.drive(plant.start(seed).u)
    actuators = Actuators(drive)

    def controller(x: np.ndarray, reference: np.ndarray, k: int, applied: np.ndarray) -> np.ndarray:
        actuators.note(applied)
        return actuators.nearest(drive.lower if x[0] > high else drive.upper if x[0] < low else commands[k])

    return play(plant, None, SAMPLES, seed, controller=controller).x


def against_switches(name: str) -> bool:
    """Each switch is backed off until nothing breaks. The guard's range is where it holds a command that leans."""
    plant = PLANTS[name]
    (lower,), (upper,) = plant.column("state", "min"), plant.column("state", "max")
    low, high, step, trials = lower, upper, BACK_OFF * (upper - lower), 0
    for seed in SEEDS:
        while low < high:
            x, trials = behind_switches(plant, low, high, 10 + seed), trials + 1
            if lower <= x.min() and x.max() <= upper:
                break
            low, high = low + step * (x.min() < lower), high - step * (x.max() > upper)
    bottom, top = (leaning(plant, Guard(designed(name)), end, SAMPLES).settled[0] for end in ("min", "max"))
    switches, guard = max(high - low, 0.0) / (upper - lower), (top - bottom) / (upper - lower)
    return row(guard > switches, name, f"{switches:.0%}", trials, f"{guard:.0%}")


if __name__ == "__main__":
    print("| plant | samples past a limit | illegal inputs | range reached, least | honest commands changed, most |")
    met = [restricted(name) for name in TARGETS]
    print("\n| command at its maximum | input's move a sample | the same with no calm | state's range given up |")
    met += [calm(name) for name in ("kettle", "tclab")]
    print("\n| range left to set-points | limit switches | trials to set them | guard |")
    met += [against_switches(name) for name in ("kettle", "house", "exchanger")]
    sys.exit(not all(met))

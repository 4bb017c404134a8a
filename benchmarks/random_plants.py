"""Default designs from the routine logs of plants drawn at random, judged on the true plants under hostile commands."""

import argparse
import os
import shutil
from collections import Counter

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from plantguard import Design, Guard, PlantguardError, design_plant
from plantguard_hil.simulate.truth import TruePlant, play, random_plant, routine_log
from plantguard_hil.simulate.truth.awkward_plants import FAMILIES, awkward_plant
from plantguard_hil.simulate.truth.trials import Trial, hostile_commands
from targets import judged

ENGINE = "c" if shutil.which("cc") else "python"  # they decide alike, and C is the quicker


def designed(truth: TruePlant, rows: int) -> Design | str:
    """For a refusal, the start of its last finding."""
    try:
        return design_plant(truth.table, [routine_log(truth, rows)])
    except PlantguardError as error:
        return str(error).split("\n- ")[-1].split("\n")[0][:70]


def attacked(truth: TruePlant, design: Design, samples: int, seed: int) -> Trial:
    """A third of the time in short spells, and a third at each end, which gives a hidden slow motion time to show."""
    ends = np.repeat([truth.column("input", "max"), truth.column("input", "min")], samples // 3, axis=0)
    commands = np.vstack([hostile_commands(truth, samples // 3, seed), ends])
    return play(
        truth, Guard(design, ENGINE), len(commands), seed, controller=lambda x, r, k, u: commands[k], detected=False
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first plant")
    parser.add_argument("--rows", type=int, default=4000)
    parser.add_argument("--samples", type=int, default=4500, help="of hostile commands")
    parser.add_argument("--curved", action="store_true")
    parser.add_argument("--awkward", action="store_true", help=f"draw in turn from: {', '.join(FAMILIES)}")
    arguments, counts, reaches = parser.parse_args(), Counter[str](), []
    print("| plant | run by | set-point | outcome | past a limit | worst excess | range reached |")
    for seed in range(arguments.first, arguments.first + arguments.plants):
        truth = random_plant(seed, curved=arguments.curved)
        if arguments.awkward:
            truth = awkward_plant([*FAMILIES][seed % len(FAMILIES)], seed // len(FAMILIES))
        moves, design = "moves" if len(truth.set_points) > 1 else "still", designed(truth, arguments.rows)
        row = f"| {seed}, {truth.name} | {'thermostat' if 'values' in truth.table['input'][0] else 'PI'} | {moves} |"
        counts[moves] += 1
        if isinstance(design, str):
            print(f"{row} refused: {design} |", flush=True)
            continue
        trial = attacked(truth, design, arguments.samples, seed)
        trust = "with a caveat" if design.caveats else "with no caveat"
        counts.update([f"{moves}, {trust}", *([f"broken {trust}"] if trial.past_limit else [])])
        reaches.append(trial.reach)
        outcome = ", ".join(caveat.split(":")[0] for caveat in design.caveats) or "verified"
        print(f"{row} {outcome} | {trial.past_limit} | {trial.excess.max():.3f} | {trial.reach:.0%} |", flush=True)
    print(dict(sorted(counts.items())), f"median range reached: {sorted(reaches or [0])[len(reaches) // 2]:.0%}")
    judged("Plants verified with no caveat that broke a limit", counts["broken with no caveat"], most=0)
    served = counts["moves, with no caveat"] + counts["moves, with a caveat"]
    judged("Share with a design, of those whose set-point moves", served / counts["moves"], least=0.8)
    raise SystemExit(int(counts["broken with no caveat"] > 0))


if __name__ == "__main__":
    main()

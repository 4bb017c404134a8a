"""Default designs for plants whose gain changes across the range, judged on the true plants, and what regions cost."""

import argparse
import os
import time
from collections import Counter

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from plantguard import Design, Guard, design_plant
from plantguard_hil.simulate.truth import PLANTS, TruePlant, honest, play, random_plant, routine_log
from plantguard_hil.simulate.truth.curved import CURVED, random_dead_ends, random_vessel
from plantguard_hil.simulate.truth.trials import Trial, hostile_commands
from plantguard_runtime.core.caveats import REGIONS_OF_A_LOAD
from plantguard_runtime.errors import DesignError
from targets import judged

# Each plant, the share of its range to reach, and the share of its own controller's commands that may be changed.
SUBJECTS = {
    "cone": (PLANTS["cone"], 0.9, 0.005),
    "acid": (PLANTS["acid"], 0.9, 0.005),
    **{name: (CURVED[name], 0.8, 1.0) for name in ("bare-cone", "bare-acid", "sphere", "kiln", "blender", "vat")},
}
FAMILIES = {"vessel": random_vessel, "valve": lambda seed: random_plant(seed, curved=True), "ends": random_dead_ends}


def attacked(plant: TruePlant, design: Design | None, samples: int, seed: int) -> Trial:
    """Two thirds of the time in spells, and then held at each end."""
    ends = np.repeat([plant.column("input", "max"), plant.column("input", "min")], samples // 6, axis=0)
    commands = np.vstack([hostile_commands(plant, 2 * samples // 3, seed), ends])
    guard = design and Guard(design)
    return play(plant, guard, len(commands), seed, controller=lambda x, r, k, u: commands[k], detected=False)


def safety(names: list[str], seeds: int, samples: int) -> None:
    for name in names:
        plant, reach, changed = SUBJECTS[name]
        designs = [design_plant(plant.table, [routine_log(plant, seed=seed)]) for seed in range(seeds)]
        attacks = [attacked(plant, design, samples, seed) for seed, design in enumerate(designs)]
        everyday = [honest(plant, Guard(design), samples, 100 + seed) for seed, design in enumerate(designs)]
        bare = attacked(plant, None, samples, 0).past_limit
        print(
            f"{name}: regions {[len(design.parts) for design in designs]}; with no guard, {bare} samples past a limit"
        )
        caveats = [caveat for design in designs for caveat in design.caveats]
        judged(f"{name}: caveats, besides that on a load", len(caveats) - caveats.count(REGIONS_OF_A_LOAD), most=0)
        judged(f"{name}: hostile samples past a limit", sum(trial.past_limit for trial in attacks), most=0)
        judged(f"{name}: trips", sum(trial.tripped for trial in attacks + everyday), most=0)
        judged(f"{name}: least share of the range reached", min(trial.reach for trial in attacks), least=reach)
        judged(f"{name}: largest share of commands changed", max(trial.changed for trial in everyday), most=changed)
        judged(f"{name}: false alarms", sum(trial.alarms.sum() for trial in everyday), most=0)


def reactor(seeds: int, samples: int) -> None:
    plant, broken = CURVED["reactor"], 0
    for seed in range(seeds):
        try:
            trial = attacked(plant, design_plant(plant.table, [routine_log(plant, seed=seed)]), samples, seed)
        except DesignError as error:
            print(f"reactor {seed} is refused: {error}")
        else:
            print(f"reactor {seed}: {trial.past_limit} samples past a limit, {trial.reach:.0%} of the range reached")
            broken += trial.past_limit > 0
    judged("Reactor designs that broke a limit", broken, most=0)


def drawn(family: str, seeds: range, samples: int) -> None:
    counts, reaches = Counter[str](), []
    print("| plant | regions | caveats | past a limit | worst excess | misfits | range reached | range logged |")
    for seed in seeds:
        plant = FAMILIES[family](seed)
        log = routine_log(plant, 4000)
        try:
            design = design_plant(plant.table, [log])
        except DesignError as error:
            counts["refused"] += 1
            print(f"| {family} {seed} | refused: {str(error).splitlines()[0]} |", flush=True)
            continue
        trial, trust = attacked(plant, design, samples, seed), "with a caveat" if design.caveats else "with no caveat"
        counts.update([trust, *[f"broken {trust}"] * bool(trial.past_limit), *["tripped"] * trial.tripped])
        reaches.append(trial.reach)
        cells = (
            len(design.parts) if design.band else "one model",
            ", ".join(caveat.split(":")[0] for caveat in design.caveats) or "none",
            trial.past_limit,
            f"{trial.excess.max():.3f}",
            trial.misfits.sum(),
            f"{trial.reach:.0%}",
            f"{np.ptp(log[design.states.names[0]]) / 2 / design.states.scale[0]:.0%}",
        )
        print(f"| {family} {seed} | {' | '.join(map(str, cells))} |", flush=True)
    print(dict(sorted(counts.items())), f"median range reached: {np.median(reaches):.0%}")
    judged(
        f"Of kind {family}, plants verified with no caveat that broke a limit", counts["broken with no caveat"], most=0
    )


def step_seconds(design: Design, trial: Trial, engine: str) -> float:
    guard, times = Guard(design, engine=engine), []
    for _ in range(3):
        guard.reset()
        start = time.process_time()
        for x, command in zip(trial.readings, trial.commands, strict=True):
            guard.step(x, command)
        times.append(time.process_time() - start)
    return min(times)


def cost(samples: int) -> None:
    """The sphere has a design with one model too."""
    plant, designs, seconds = CURVED["sphere"], {}, {}
    log = routine_log(plant)
    design_plant(PLANTS["kettle"].table, [routine_log(PLANTS["kettle"], 1000)])  # loads the libraries
    for count in 1, 8:
        start = time.process_time()
        designs[count] = design_plant(plant.changed("design", regions=count).table, [log])
        seconds[count] = time.process_time() - start
    judged(f"A design of {len(designs[8].parts)} regions, in times that of one", seconds[8] / seconds[1], most=10)
    for kind, run in (
        ("honest", lambda d: honest(plant, Guard(d), samples)),
        ("hostile", lambda d: attacked(plant, d, samples, 0)),
    ):
        trials = {count: run(design) for count, design in designs.items()}
        for engine in "python", "c":
            one, eight = (step_seconds(designs[count], trials[count], engine) for count in designs)
            judged(f"A step under {kind} commands in {engine}, in times that of one region", eight / one, most=3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["safety", "reactor", "cost", *FAMILIES])
    parser.add_argument("--plants", nargs="+", default=list(SUBJECTS), choices=SUBJECTS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--drawn", type=int, default=40, help="plants of each random kind")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first of them")
    parser.add_argument("--samples", type=int, default=6000)
    arguments = parser.parse_args()
    if "safety" in arguments.parts:
        safety(arguments.plants, arguments.seeds, arguments.samples)
    if "reactor" in arguments.parts:
        reactor(arguments.seeds, arguments.samples)
    if "cost" in arguments.parts:
        cost(arguments.samples)
    for kind in (kind for kind in FAMILIES if kind in arguments.parts):
        drawn(kind, range(arguments.first, arguments.first + arguments.drawn), arguments.samples)

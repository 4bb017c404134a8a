"""Default designs on plants that are not their model, judged by the true values under hostile commands."""

import argparse
import time

import numpy as np

from outside_plants import PLANTS, FourTanks, Heaters, attacked, experiment
from plantguard import design_plant, summarise
from subjects import two_tank

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--samples", type=int, default=5000)
    arguments = parser.parse_args()
    start = time.process_time()
    two_tank()
    unit, failed = time.process_time() - start, False
    print("| plant | seed | policy | history | covers | past a limit | range used | time, in two-tanks |")
    for kind in PLANTS:
        for seed in range(arguments.seeds):
            log, start = experiment(kind, seed), time.process_time()
            design = design_plant(kind.table(), [log])
            ratio, states = (time.process_time() - start) / unit, design.states
            seen = attacked(kind, design, 100 + seed, arguments.samples)
            broken = int(((seen < states.lower) | (seen > states.upper)).any(axis=1).sum())
            used = np.ptp(seen, axis=0) / (states.upper - states.lower)
            print(
                f"| {kind.__name__} | {seed} | {design.policy} | {list(design.history)} | "
                f"{summarise(design)['coverage']:.0%} | {broken} of {len(seen):,} | "
                f"{', '.join(f'{share:.0%}' for share in used)} | {ratio:.1f} |",
                flush=True,
            )
            failed |= broken > 0 or (kind in (Heaters, FourTanks) and used.min() < 0.8)
            failed |= design.history != (1, 1) and ratio > 10
    print("Targets: no limit broken, 80% of each range on the heaters and tanks, and 10 two-tanks with a history.")
    raise SystemExit(int(failed))

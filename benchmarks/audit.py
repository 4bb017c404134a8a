"""An audit of the true oven: false findings, how soon faults are dated, and the cost of a million rows."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import plantguard
from plantguard_hil.simulate.truth import PLANTS, hostile, play, routine_log
from plantguard_hil.simulate.truth.trials import write_log
from plantguard_offline.audit.auditor import audit_logs
from plantguard_runtime.core.design import Array

OVEN, SEEDS, CLEAN_ROWS, MANY_ROWS = PLANTS["oven"], 5, 100_000, 1_000_000
LOST = 0.01  # of the rows, at random
READ = """
import sys
from plantguard_offline.spec.plant_file import parse_plant
from plantguard_offline.spec.plant_logs import read_logs
read_logs(parse_plant({table!r}), [sys.argv[1]])
"""

Log = dict[str, Array]


def frozen_sensor(seed: int, onset: int) -> tuple[Log, int]:
    """Each fault gives its log, and the sample from which the delay is counted."""
    move = next(k for k in range(onset + 1, 10**5) if OVEN.set_point(k) != OVEN.set_point(k - 1))
    readings = []

    def sensor(k: int, x: Array) -> Array:
        readings.append(x)
        return readings[min(k, onset)]

    return play(OVEN, None, move + 300, seed, sensor=sensor).log, move


def weakening_heater(seed: int, onset: int) -> tuple[Log, int]:
    own, inputs = OVEN.controller(OVEN.drive(OVEN.start(seed).u)), []

    def controller(x: Array, reference: Array, k: int, applied: Array) -> Array:
        inputs.append(np.array(own(x, reference, k, applied)))
        return inputs[-1]

    def loss(k: int) -> Array:
        return -inputs[-1] * 2e-4 * max(k - onset, 0)

    return play(OVEN, None, onset + 1000, seed, controller=controller, load=loss).log, onset


def drifting_sensor(seed: int, onset: int) -> tuple[Log, int]:
    return play(OVEN, None, onset + 1000, seed, sensor=lambda k, x: x + 0.05 * max(k - onset, 0)).log, onset


FAULTS: dict[str, tuple[Callable[[int, int], tuple[Log, int]], int]] = {
    "a frozen sensor, from the next move of the set-point": (frozen_sensor, 80),
    "a heater that loses 0.02% a sample": (weakening_heater, 500),
    "a sensor that drifts 0.05 degrees a sample": (drifting_sensor, 500),
}


def processor_seconds(*command: str | Path, cache: str) -> float:
    before = sum(os.times()[2:4])
    done = subprocess.run([sys.executable, *command], capture_output=True, env=os.environ | {"XDG_CACHE_HOME": cache})
    if b"Traceback" in done.stderr or b"plantguard:" in done.stderr:
        raise SystemExit(done.stderr.decode())
    return sum(os.times()[2:4]) - before


def cost(name: str, design: plantguard.Design, log: Log) -> None:
    """Whole processes are timed. The first audit compiles the guard, and the second finds it in the cache."""
    with tempfile.TemporaryDirectory() as scratch:
        stored, path, page = (Path(scratch, file) for file in ("d.npz", "log.csv", "page.html"))
        plantguard.save(design, stored)
        write_log(path, {key: np.resize(column, MANY_ROWS) for key, column in log.items()})
        reading = processor_seconds("-c", READ.format(table=OVEN.table), path, cache=scratch)
        first, later = (
            processor_seconds("-m", "plantguard", "audit", stored, path, "-o", page, cache=scratch) for _ in range(2)
        )
        print(
            f"{MANY_ROWS:,} rows, {name}: reading takes {reading:.1f} s; the first audit {first / reading:.1f} times "
            f"that, and the next {later / reading:.1f} (target: 3). The page is {page.stat().st_size / 1e6:.2f} MB "
            "(target: 5).",
            flush=True,
        )


if __name__ == "__main__":
    designs = [plantguard.design_plant(OVEN.table, [routine_log(OVEN, seed=seed)]) for seed in range(SEEDS)]
    clean = routine_log(OVEN, CLEAN_ROWS, seed=99)
    counts = [len(audit_logs(design, clean).findings) for design in designs]
    print(f"Findings in {CLEAN_ROWS:,} clean rows, for {SEEDS} designs: {counts} (target: none).", flush=True)
    kept = np.random.default_rng(0).random(CLEAN_ROWS) > LOST
    broken = {name: column[kept] for name, column in clean.items()}
    counts = [len(audit_logs(design, broken).findings) for design in designs]
    print(f"The same with {LOST:.0%} of the rows lost: {counts} (target: none).", flush=True)
    for name, (fault, target) in FAULTS.items():
        delays = []
        for seed, design in enumerate(designs):
            log, since = fault(100 + seed, onset := 700 + 230 * seed)
            findings = audit_logs(design, log).findings
            if findings and findings[0].first_row < onset:
                raise SystemExit(f"A finding came before the fault: {findings[0].text}")
            delays.append(findings[0].first_row - since if findings else None)
        print(f"Samples to date {name}: {delays} (target: {target}).", flush=True)
    cost("routine", designs[0], clean)
    cost("hostile and unguarded", designs[0], hostile(OVEN, None, 6000).log)

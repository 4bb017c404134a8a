"""Park's step on the two-tank and the four-tank, and what the health check adds to it."""

import os
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import plantguard
from plantguard.commands.bench import bench_text
from plantguard_hil.bench import contestants, runner
from plantguard_hil.bench.workloads import Sample
from plantguard_runtime.c import engine, tables
from plantguard_runtime.core import engine as python_engine
from subjects import four_tank, two_tank
from targets import judged

# The least that the other's time over ours should be, by mode, ours and the other.
TARGETS = {
    ("normal", runner.OSQP_ENGINE, runner.BARE): 1 / 5,
    ("normal", runner.C_ENGINE, runner.BARE): 1 / 2,
    ("emergency", runner.OSQP_ENGINE, runner.CVXPY): 10,
    ("emergency", runner.C_ENGINE, runner.CVXPY): 150,
    ("emergency", runner.IN_C, "OSQP's generated C (solve alone)"): 10,
    ("emergency", runner.IN_C, runner.DAQP): 1,
}


class Blind(python_engine.Monitor):
    check = expect = staticmethod(id)


def blind_sources(design: plantguard.Design) -> dict[str, str]:
    sources = tables.kernel_sources(design)
    for call in "watch(guard, scaled);", "bound(&next, guard->bounds);":
        assert call in sources["pg.c"]
        sources["pg.c"] = sources["pg.c"].replace(call, "")
    return sources


def health_cost(design: plantguard.Design) -> None:
    """Accepted steps at rest, where the plant is healthy, with the check and with it cut out."""

    def field() -> dict[str, contestants.Contestant]:
        return {name: contestants.python_guard(design, name) for name in ("osqp", "c")} | {
            "in C": contestants.c_guard(design)
        }

    whole = field()
    with (
        mock.patch.object(python_engine, "Monitor", Blind),
        mock.patch.object(engine, "kernel_sources", blind_sources),
        mock.patch.object(contestants, "kernel_sources", blind_sources),
    ):
        blind = field()
    samples = [Sample(design.states.operating, 0, design.inputs.operating)] * 250
    for name in whole:
        times = np.median([[np.median(side[name](samples)[0]) for side in (whole, blind)] for _ in range(40)], axis=0)
        judged(f"  a normal step over one with no health check, {name}", times[0] / times[1], most=1.5)


if __name__ == "__main__":
    for design in two_tank(), four_tank():
        result = runner.benchmark(design, 5000, True, lambda _: None)
        print(bench_text(result))
        for entry in result["comparisons"]:
            key = entry["mode"], entry["contestant"], entry["against"]
            judged(f"  {', '.join(key)}, {entry['statistic']}", min(entry["speed_up"].values()), least=TARGETS[key])
        if size := result["cortex_m4"]:
            judged("  Cortex-M4 flash, kB", size["flash"] / 1e3, most=128)
            judged("  Cortex-M4 RAM, kB", size["ram"] / 1e3, most=4)
        health_cost(design)

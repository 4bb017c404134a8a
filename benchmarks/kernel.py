"""The filter's C: a changed step beside DAQP's solve alone, and its instructions on an emulated Cortex-M4.

A calm design solves twice while its controller leans on a limit, and DAQP is timed on the first of those alone.
The quadrotor is read from ../shared, and left out where that is absent.
"""

import dataclasses
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from filtering import plants
from plantguard import Design, design_plant
from plantguard_hil.bench import filter_race
from plantguard_hil.bench.footprint import cortex_m4, emulated_steps
from plantguard_hil.bench.workloads import PATTERNS
from plantguard_hil.demo import EXAMPLE
from subjects import designed
from targets import judged

SAMPLES = 3000


def beside_daqp(design: Design) -> None:
    field = {"C": filter_race.c_player(design), "DAQP": filter_race.daqp_player(design)}
    for pattern in PATTERNS:
        times = filter_race.race(design, field, pattern, SAMPLES)
        ours, theirs = (np.percentile(times["changed", name], [50, 99]) for name in field)
        print(
            f"{design.name}, {len(design.states)} states, {'calm' if design.calm else 'not calm'}, {pattern}: "
            f"{ours[0]:.2f} / {ours[1]:.1f} us against DAQP's {theirs[0]:.2f} / {theirs[1]:.1f}, as median / p99"
        )
        judged("  DAQP's median over ours", theirs[0] / ours[0], least=2)


def on_a_cortex_m4(design: Design) -> None:
    for single in False, True:
        counts = emulated_steps(design, single)
        print(f"{design.name}, Cortex-M4{', --single' if single else ''}: {counts}, {cortex_m4(design, single)}")
    judged("  thousands of instructions in a mean step", counts["mean"] / 1e3, most=400)
    judged("  millions in the worst", counts["max"] / 1e6, most=2)
    judged("  vectors that differ", counts["differing"], most=0)


if __name__ == "__main__":
    subjects = plants()
    for name in "lagging motor", "quadrotor":
        if name in subjects:
            design = designed(subjects[name], name)
            for calm in False, True:
                beside_daqp(dataclasses.replace(design, calm=calm))
    on_a_cortex_m4(design_plant(EXAMPLE / "filter.toml"))

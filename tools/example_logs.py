"""Write the simulated logs that ship with plantguard: the examples', and the tutorial's first one."""

from pathlib import Path

import numpy as np

from plantguard_hil.demo import EXAMPLE
from plantguard_hil.examples import write_everyday
from plantguard_hil.simulate.plants import PAPER, PAPER_DISTURBANCE, PAPER_START, LinearPlant, TankRig
from plantguard_hil.simulate.synthetic_logs import bang_bang_log
from plantguard_offline.spec.plant_file import read_plant


def save(path: Path, header: str, period: float, rows: np.ndarray, digits: int) -> None:
    timed = np.column_stack([period * np.arange(len(rows)), rows])
    np.savetxt(path, timed, f"%.{digits}g", ",", header=header, comments="")


def main() -> None:
    inputs = read_plant(EXAMPLE / "plant.toml").inputs
    for seed in 1, 2:
        plant = LinearPlant(PAPER, PAPER_START, PAPER_DISTURBANCE, "random", seed)
        save(
            EXAMPLE / f"run{seed}.csv",
            "t,h1,h2,u1,u2,u3",
            1.0,
            bang_bang_log(plant, inputs.lower, inputs.upper, 100, seed),
            10,
        )

    rig, rows = TankRig(0), []
    for u in np.repeat([[50.0, 50.0], [60.0, 50.0], [50.0, 40.0], [40.0, 60.0]], 6, axis=0):
        rows.append([*rig.measure(), *u])
        rig.advance(u, u, 0.0)
    path = Path(__file__).parents[1] / "docs" / "first-log.csv"
    save(path, "time (s),h1 (cm),h2 (cm),pump1 (%),pump2 (%)", TankRig.PERIOD, np.array(rows), 4)
    write_everyday()


if __name__ == "__main__":
    main()

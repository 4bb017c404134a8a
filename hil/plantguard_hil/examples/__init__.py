"""The examples that ship with plantguard. `write_everyday` makes the logs of the cold room and of the oven."""

import dataclasses
from pathlib import Path

from plantguard_runtime.core.design import Array

from ..simulate.truth import PLANTS, play, routine_log, write_plant
from ..simulate.truth.trials import write_log

FOLDER = Path(__file__).parent
MISTYPED = 230  # a set-point past the oven's limit
_FREEZE = range(2450, 2600)  # samples, across a change of set-point


def _eventful_oven() -> dict[str, Array]:
    """A later log: an operator mistypes a set-point, and then the probe freezes for a while."""
    plant = dataclasses.replace(PLANTS["oven"], set_points=(180, 200, MISTYPED, 190, 170, 180, 180))
    readings: list[Array] = []

    def probe(k: int, x: Array) -> Array:
        readings.append(readings[-1] if k in _FREEZE else x)
        return readings[-1]

    return play(plant, None, 3500, seed=1, sensor=probe).log


def write_everyday(folder: Path = FOLDER) -> None:
    for name, rows in ("cold-room", 2880), ("oven", 4000):
        write_plant(PLANTS[name], folder / name, routine_log(PLANTS[name], rows))
    write_log(folder / "oven" / "later.csv", _eventful_oven())

"""Run an excitation experiment over the serial link, with the same timing as the guard's loop."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from plantguard_offline.readers.stamps import SECONDS, header_time_unit
from plantguard_offline.spec.plant import Plant
from plantguard_runtime.core.design import Array
from plantguard_runtime.events import Event
from plantguard_runtime.links.serial_link import SerialLink
from plantguard_runtime.live.pacer import Pacer, Timing
from plantguard_runtime.live.system import frozen_garbage, ignore_stop_signals, until_stopped
from plantguard_runtime.records.replay import as_text, csv_line

from .excite import Exciter

_MOST_MISSES = 10  # in a row: more than a reboot of the rig should cost


@dataclass
class Experiment:
    """Filled in as the experiment goes, so that whatever ends it, the rows so far are there."""

    rows: dict[int, Array] = field(default_factory=dict)  # [x, u] by sample; u is NaN where it is not certain
    ended: str = "stopped by a signal"
    complete: bool = False


def collect(
    plant: Plant, rig: SerialLink, timing: Timing, exciter: Exciter, samples: int, experiment: Experiment
) -> None:
    unknown, misses, last = np.full(len(plant.inputs), np.nan), 0, -1
    with until_stopped(), frozen_garbage(), contextlib.ExitStack() as stack:
        stack.callback(rig.stop, plant.failsafe)
        stack.callback(ignore_stop_signals)
        pacer = Pacer(timing)
        while len(experiment.rows) < samples:
            slot = pacer.next_slot()
            x = rig.sample(slot.number, slot.deadline)
            disturbed = rig.take_events() & Event.RIG_WENT_FAILSAFE or slot.missed
            if disturbed or x is None or slot.number != last + 1:
                exciter.forget_last()
                if last in experiment.rows:
                    experiment.rows[last][-len(unknown) :] = unknown
            if x is None or not np.isfinite(x).all():
                rig.stop(plant.failsafe)
                if (misses := misses + 1) >= _MOST_MISSES:
                    experiment.ended = (
                        f"the rig gave no reading for {misses} samples. Check the cable, or raise --window"
                    )
                    return
                continue
            u, misses, last = exciter.next_input(x), 0, slot.number
            experiment.rows[last] = np.concatenate([x, unknown if u is None or slot.missed else u])
            if u is None:
                reading = ", ".join(f"{name} = {value:.4g}" for name, value in zip(plant.states.names, x, strict=True))
                experiment.ended = (
                    f"stopped at the limits ({reading}). Start nearer the operating point, or lower --amplitude"
                )
                return
            pacer.wait_to_act(slot)
            rig.command(slot.number, u)
        experiment.ended, experiment.complete = "finished", True


def log_lines(plant: Plant, experiment: Experiment) -> Iterator[str]:
    """A CSV with each channel under the header, or at the position, where the plant file looks for it."""
    columns = ("t" if plant.time_column is None else plant.time_column, *plant.columns)
    names = ("t", *plant.states.names, *plant.inputs.names)
    taken = [column - 1 for column in columns if isinstance(column, int)]
    width = max([len(columns), *(place + 1 for place in taken)])
    free = (place for place in range(width) if place not in taken)
    places = [column - 1 if isinstance(column, int) else next(free) for column in columns]

    def line(cells: list[object], filler: str) -> str:
        by_place = dict(zip(places, cells, strict=True))
        return csv_line([by_place.get(place, filler) for place in range(width)])

    yield line(
        [as_text(column if isinstance(column, str) else name) for column, name in zip(columns, names, strict=True)],
        "unused",
    )
    per_unit = SECONDS[plant.data.time_unit or header_time_unit(str(columns[0]))]
    for k, row in experiment.rows.items():
        if k and k - 1 not in experiment.rows and plant.time_column is None:
            yield "\n"  # with no clock, an empty line is what marks a gap
        yield line([float(f"{k * plant.sample_time / per_unit:.12g}"), *row.tolist()], "")

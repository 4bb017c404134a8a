"""Filter, delay, margin and history designs, and recordings of them, that the tests of the simulator share."""

import dataclasses
import functools
from datetime import datetime

import numpy as np

import plantguard
from plantguard_hil.simulate.dynamics import Dynamics, settled, with_dead_time
from plantguard_hil.simulate.plants import LinearPlant
from plantguard_hil.simulate.scenario import steady_scenario
from plantguard_hil.simulate.synthetic_logs import bang_bang_log, random_subject
from plantguard_hil.simulate.truth import PLANTS, random_plant, routine_log
from plantguard_offline.geometry import corners
from plantguard_runtime.core.decision import REASONS
from plantguard_runtime.design_file import to_bytes
from plantguard_runtime.records.recording import Record, RecordCodec, segment_header

HEATER = Dynamics(np.array([[0.95]]), np.array([[0.04]]), np.array([1.0]))
LATE_HEATER = with_dead_time(HEATER, [3])


@functools.cache
def heater(policy="filter", late=False, input_delay=None, **keys):
    """It rests at 55 under 43.75, and full heat would take it to 100. Its limit is 80."""
    truth, bound = LATE_HEATER if late else HEATER, np.array([0.05])
    start = settled(truth, np.array([55.0]), np.array([43.75]))
    plant = LinearPlant(truth, start, corners(-bound, bound), "random", 0)
    table = {
        "name": "heater",
        "sample_time": 1.0,
        "state": [{"name": "temp", "min": 25, "max": 80, "operating": 55} | ({} if late else {"disturbance": 0.05})],
        "input": [{"name": "heat", "min": 0, "max": 100, "operating": 43.75, "failsafe": 0}],
        "design": {"policy": policy, **keys} | ({"history": list(keys["history"])} if "history" in keys else {}),
    } | ({} if input_delay is None else {"input_delay": input_delay})
    return plantguard.design_plant(table, [bang_bang_log(plant, np.zeros(1), np.full(1, 100.0), 600, 1)])


@functools.cache
def filtered(n, m, radius):
    subject = random_subject(n, m, radius, 4)
    return plantguard.design_plant(subject.table | {"design": {"policy": "filter"}}, subject.logs)


def true_plant(name):
    """An everyday plant, or one named random-SEED."""
    return PLANTS.get(name) or random_plant(int(name.removeprefix("random-")), relay=False, moves=True)


@functools.cache
def everyday(name):
    """Designed with default settings, from a routine log."""
    return plantguard.design_plant(true_plant(name).table, [routine_log(true_plant(name), 3000)])


DESIGNS = {
    "unstable filter": lambda: filtered(2, 2, 1.1),
    "history": lambda: heater(late=True),
    "park with delay": lambda: heater("park", input_delay=0.2),
    "filter with delay": lambda: heater(input_delay=0.2, history=(1, 1)),
}


def record(folder, design, scale, version, without=None, delay=0.0):
    """Write 120 guarded samples at `scale` times the bound, in two files, from noon at UTC+2. Returns the readings.

    The guard misses the sample `without`, through which its last input stays on.
    """
    story = dataclasses.replace(
        steady_scenario(design, design.states.operating), disturbance="extreme", disturbance_scale=scale
    )
    plant, guard, tracker = story.plant(design), plantguard.Guard(design), plantguard.Tracker(design)
    codec, started = RecordCodec(len(design.states), len(design.inputs), version), "2026-03-01T12:00:00+02:00"
    run = {
        "id": "a",
        "started": started,
        "engine": "osqp",
        "coast": guard.coast,
        "on_fault": "report",
        "input_delay": delay,
    }
    rows, readings, u, emergency = [], [], None, False
    for k in range(120):
        if k == without:
            guard.skip()
        else:
            command, before = tracker(plant.x, design.states.operating, k), emergency
            u, emergency, reason, level = guard.step(plant.x, command)
            head = len(rows), k, float(k), 0.0, 0.0, 0, level, REASONS.index(reason), True, False, before
            clock = datetime.fromisoformat(started).timestamp() + k
            rest = {"clock": clock, "fault": int(not guard.health.ok), "skipped": k - 1 == without}
            rows.append(codec.pack(Record(*head, (*plant.x, *command, *u), **rest)))
            readings.append(plant.x)
        plant.step(u)
    folder.mkdir(exist_ok=True)
    for number, part in enumerate((rows[:70], rows[70:])):
        (folder / f"{number:08}.pgr").write_bytes(segment_header(run, to_bytes(design), version) + b"".join(part))
    return np.array(readings)

"""In real time on loopback: libmodbus is the plant, and libmodbus is a hostile controller."""

import contextlib
import itertools
import time

import numpy as np

import plantguard
from plantguard_hil.emulator.processes import Child
from rig_bench import LibmodbusClient, free_port, libmodbus_device, running
from support import wait_for

PERIOD, LOWEST, HIGHEST = 0.04, 10, 90
ROOM = 2  # the limits hold at the samples. The level is judged between them too, and after inputs made late by the host
MAP = """
unit = 7
state = [{ name = "level", table = "input", address = 0, scale = 0.01 }]
input = [{ name = "pump", address = 0, scale = 0.01 }]
heartbeat = { address = 1 }
"""


def tank_design(folder):
    random, decay, rows, level = np.random.default_rng(0), np.exp(-0.01), [], 50.0
    for k in range(300):
        pump = random.choice([0.0, 100.0]) if k % 3 == 0 else rows[-1][1]
        rows.append((level, pump))
        level = decay * level + (1 - decay) * (50 + 3 * (pump - 50)) + random.uniform(-0.05, 0.05)
    np.savetxt(folder / "log.csv", rows, delimiter=",", header="level,pump", comments="")
    table = {
        "sample_time": PERIOD,
        "input_delay": 0.3 * PERIOD,
        "state": [{"name": "level", "min": LOWEST + ROOM, "max": HIGHEST - ROOM, "operating": 50, "disturbance": 0.1}],
        "input": [{"name": "pump", "min": 0, "max": 100, "operating": 50, "failsafe": 50}],
        "design": {"policy": "filter"},
    }
    plantguard.save(plantguard.design_plant(table, [folder / "log.csv"]), folder / "design.npz")
    return folder / "design.npz"


class Floor(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._program, self._design, self._map = libmodbus_device(), tank_design(folder), folder / "map.toml"
        self._map.write_text(MAP)
        self._trace, self._plant_port, self._guard_port = folder / "trace", free_port(), free_port()
        self._trace.write_text("50 50\n")

    def truth(self):
        """Each level so far, and the pump that led to it."""
        return np.loadtxt(self._trace.read_text().split("\n")[:-1], ndmin=2)

    def start_plant(self):
        command = self._program, "tank", self._plant_port, PERIOD, self.truth()[-1, 0]
        self.plant = self.enter_context(running(*command, stdout=self.enter_context(self._trace.open("a"))))

    def start_guard(self):
        ports = "--port", f"modbus://127.0.0.1:{self._plant_port}", "--serve-modbus", f"127.0.0.1:{self._guard_port}"
        self.guard = self.enter_context(Child("run", self._design, *ports, "--map", self._map, "--wait", 0))
        self.start_controller()

    def start_controller(self):
        self.controller = LibmodbusClient(self._guard_port)

    def push(self, raws, until):
        """Write these raw commands in turn, until the level that the guard shows passes a test."""
        raws = itertools.cycle(raws)

        def pushed():
            assert self.controller.write(0, next(raws)), self.guard.log()
            level = self.controller.read(0, 1, "input_registers")
            return level and until(level[0] / 100)

        wait_for(pushed, "the level")


def test_hostile_commands_break_no_limit_and_killing_any_part_ends_safe_and_recovers(tmp_path):
    with Floor(tmp_path) as floor:
        floor.start_guard()  # before the plant is there
        floor.start_plant()
        high = itertools.count()
        floor.push([10000], lambda level: level > 82 and next(high) > 25)

        floor.controller.close()  # its last command was full flow
        seen = len(floor.truth())
        wait_for(lambda: len(floor.truth()) > seen + 60, "some periods")
        floor.start_controller()
        floor.push([0], lambda level: level < 70)

        floor.plant.kill(), floor.plant.wait()
        wait_for(lambda: floor.controller.read(0, 1, "input_registers") is None, "the reading to be withdrawn")
        floor.start_plant()
        floor.push([0], lambda level: level < 50)

        floor.guard.process.kill(), floor.guard.process.wait(), floor.controller.close()
        wait_for(lambda: floor.truth()[-4:, 1].tolist() == [50] * 4, "the plant's own fail-safe")
        time.sleep(0.3)  # the guard's server looks for its guard ten times a second
        floor.start_guard()
        low = itertools.count()
        floor.push([0] * 9 + [0x8000] + [0] * 9 + [0x7FFF], lambda level: level < 18 and next(low) > 25)

        tally, levels = floor.guard.stop(), floor.truth()[:, 0]
        floor.controller.close()
    assert LOWEST < levels.min() < levels.max() < HIGHEST
    assert np.ptp(levels) > 0.8 * (HIGHEST - LOWEST)
    assert tally["emergency_samples"] > 0

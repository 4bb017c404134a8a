"""`run` against a PLC that is pymodbus's own server, with a true kettle, a relay on a coil, and a measured load."""

import asyncio
import contextlib
import itertools
import re
import struct
import threading

import numpy as np
import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

import plantguard
from kettles import KETTLE, KINDS, kettle
from plantguard_hil.emulator.processes import Child
from plantguard_runtime.records.modes import MODES, STANDINGS
from plantguard_runtime.records.recording import read_segments
from rig_bench import LibmodbusClient, free_port, repeating

MAP = """
unit = 7
state = [{ name = "temp", table = "input", address = 0, type = "float32", byte_order = "little" }]
load = [{ name = "draught", table = "input", address = 2, scale = 0.01 }]
heartbeat = { address = 0 }
manual = { table = "discrete", address = 1 }

[[input]]
name = "heat"
table = "coil"
address = 0
scale = 100
feedback = { table = "discrete", address = 0, scale = 100 }
"""
COILS, CONTACTS, READINGS = (1, 5, 15), 2, 4  # function codes


class Plc:
    """A sample passes at each read of the temperature. A thermostat has the relay until the coil is written."""

    def __init__(self, at=60.0):
        self.plant, self.port = KETTLE.start(0, at), free_port()
        self.path, self.writes, self.coil, self.relay = [], [], None, False
        self.manual = self.welded = self.gusty = range(0)  # samples

    def _sample(self):
        k = len(self.path)
        if k in self.welded:
            self.relay = True
        elif self.coil is not None and k not in self.manual:
            self.relay = self.coil
        elif k % 2 == 0:
            self.relay = bool(self.plant.x[0] < 60)
        self.plant.step(np.array([100.0 * self.relay]))
        self.path.append((self.plant.x[0], self.relay))
        return [*struct.unpack("<2H", struct.pack(">f", self.plant.measure()[0])), 2500 * (k in self.gusty)]

    async def _answer(self, function, first, address, count, registers, written):
        if written:
            self.writes.append((len(self.path), function))
            self.coil = bool(written[0]) if function in COILS else self.coil
        elif function == READINGS and address == 0:
            registers[:3] = self._sample()
        elif function == CONTACTS:
            registers[0] = self.relay + 2 * (len(self.path) in self.manual)

    @contextlib.contextmanager
    def serving(self):
        async def start():
            bits = [[SimData(0, count=16, values=False, datatype=DataType.BITS)] for _ in range(2)]
            words = [[SimData(0, count=4, datatype=DataType.REGISTERS)] for _ in range(2)]
            device = SimDevice(7, (*bits, *words), action=self._answer)
            server = ModbusTcpServer(device, address=("127.0.0.1", self.port))
            await server.serve_forever(background=True)
            return server

        with contextlib.closing(asyncio.new_event_loop()) as loop:
            server, thread = loop.run_until_complete(start()), threading.Thread(target=loop.run_forever)
            thread.start()
            try:
                yield
            finally:
                asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
                loop.call_soon_threadsafe(loop.stop)
                thread.join()


@pytest.fixture
def run(tmp_path):
    """Gives the run's counts, its log, and the standing in each sample."""
    plantguard.save(kettle(load=True, **KINDS["relay"]), tmp_path / "kettle.npz")
    (tmp_path / "map.toml").write_text(MAP)

    def run(plc, samples, *options):
        links = "--port", f"modbus://127.0.0.1:{plc.port}", "--map", tmp_path / "map.toml"
        pace = "--lock-step", "--window", 30, "--samples", samples, "--on-fault", "report"
        with (
            plc.serving(),
            Child("run", tmp_path / "kettle.npz", *links, *pace, *options, "--record", tmp_path) as guard,
        ):
            counts = guard.read()
            guard.process.wait()
            log = guard.log()
        records = [record for segment in read_segments(tmp_path) for record in segment.records()]
        return counts, log, [STANDINGS[record.standing].key for record in records]

    return run


@contextlib.contextmanager
def full_heat(seen):
    """A controller that always asks for the relay, and notes what the guard's status registers say."""
    port, clients = free_port(), []

    def push():
        clients[:] = clients or [LibmodbusClient(port)]
        clients[0].call("write_bit", 0, 1)
        if words := clients[0].read(9000, 5):
            seen.add((words[0], STANDINGS[words[1]].key, MODES[words[2]]))

    with repeating(push):
        yield "--serve-modbus", f"127.0.0.1:{port}"
    clients[0].close()


def test_a_shadow_writes_nothing_and_finds_a_thermostat_sound(run):
    counts, _, standings = run(plc := Plc(), 150, "--shadow")
    assert (plc.writes, set(standings)) == ([], {"shadow"})
    assert (counts["samples_past_bound"], counts["missing_readings"]) == (0, 0)


def test_from_a_cold_start_through_manual_a_gust_and_a_welded_relay(run, tmp_path):
    plc, seen = Plc(at=30.0), set()
    plc.manual, plc.gusty, plc.welded = range(100, 130), range(200, 205), range(260, 300)
    with full_heat(seen) as serve:
        counts, log, standings = run(plc, 280, *serve)
    temperatures, relay = np.array(plc.path).T
    assert 70 < temperatures[:260].max() < 75
    assert not [k for k, function in plc.writes if 101 < k < 130 and function in COILS]
    assert min([len(list(spell)) for _, spell in itertools.groupby(relay[130:259])][1:-1]) == 2  # its dwell
    samples = {5: "starting_up", 90: "promised", 110: "manual", 190: "promised", 201: "load", 275: "not_following"}
    assert ({k: standings[k] for k in samples}, standings[250], counts["manual_samples"]) == (samples, "promised", 30)
    assert {(0, "starting_up", "startup"), (1, "promised", "filtering"), (0, "manual", "manual")} <= seen
    for words in (
        "heat held to 0%, so that temp stays under 75 °C",
        "heat held to 0%, since heat must keep each value for 10 s",
        "heat does not follow: it was sent 0%, and is at 100%",
        "LIMIT BROKEN: temp is 75.",
    ):
        assert words in log
    assert not re.search("None|nan|domain|level|void", log.replace(str(tmp_path), ""))

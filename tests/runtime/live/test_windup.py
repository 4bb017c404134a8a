"""A controller behind the guard recovers from a spell at a limit, if it tracks the input that was applied."""

import contextlib

import numpy as np

from kettles import kettle
from loop_support import KettleRig, kettle_bench
from plantguard import Tracker
from plantguard_runtime.links.modbus.controller_link import ModbusLink
from plantguard_runtime.links.rigs import spec_for
from plantguard_runtime.live.pacer import timing_for
from plantguard_runtime.records.modes import show
from rig_bench import LibmodbusClient

MAP = 'state = [{ name = "temp", address = 0, scale = 0.01 }]\ninput = [{ name = "heat", address = 1, scale = 0.01 }]'
SPELL = 150  # samples with a set-point past the limit of 75


class Plc:
    """A PI on the served registers. Its integral lags behind the applied input, or else behind its own output."""

    GAIN, RATE = 2.5, 5 / 100  # the rate is the period over the reset time

    def __init__(self, client, tracks):
        self.client, self.tracks, self.integral, self.output = client, tracks, 62.5, 62.5

    def scan(self, set_point):
        (temp,), (applied,) = self.client.read(0, 1), self.client.read(9004, 1)
        self.integral += self.RATE * ((applied / 100 if self.tracks else self.output) - self.integral)
        self.output = min(max(self.integral + self.GAIN * (set_point - temp / 100), 0), 100)
        self.client.write(1, round(100 * self.output))


def recovery(bench, run_sample):
    """Samples until the plant has come down 2 degrees from its limit, after the set-point has."""
    for _ in range(SPELL):
        run_sample(80.0)
    assert (bench.tally.samples_past_limit, bench.rig.plant.x[0] > 72) == (0, True)
    start = bench.rig.plant.x[0]
    for k in range(300):
        run_sample(68.0)
        if bench.rig.plant.x[0] < start - 2:
            return k
    return 300


def plc_recovery(folder, tracks):
    design = kettle()
    (folder / "map.toml").write_text(MAP)
    link = ModbusLink("127.0.0.1:0", folder / "map.toml", spec_for(design, timing_for(5.0, lock_step=True)))
    with contextlib.closing(link), contextlib.closing(LibmodbusClient(link.address[1], 1)) as client:
        bench = kettle_bench(70, network=link, timing=timing_for(5.0, window=1e-4, lock_step=True))
        plc = Plc(client, tracks)

        def run_sample(set_point):
            bench.run(1)
            show(link, design, bench.records[-1])
            plc.scan(set_point)

        return recovery(bench, run_sample)


def test_a_plc_that_tracks_the_served_input_does_not_wind_up(tmp_path):
    tracking, winding = plc_recovery(tmp_path, True), plc_recovery(tmp_path, False)
    assert (tracking <= 20, winding > 2 * tracking) == (True, True)


def test_our_own_controller_does_not_wind_up():
    bench = kettle_bench(rig=KettleRig(70), controller=Tracker(kettle(), integral=True))

    def run_sample(set_point):
        bench.wire.reference = np.array([set_point])
        bench.run(1)

    assert recovery(bench, run_sample) <= 20

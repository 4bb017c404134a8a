"""The guard's own recordings, and their export as CSV, as logs for `audit` and `design`."""

import dataclasses

import numpy as np
import pytest

import plantguard
from kettles import KETTLE, KINDS, kettle
from loop_support import Bench, KettleRig, kettle_bench
from plantguard_offline.audit.auditor import audit_logs
from plantguard_offline.spec.plant_file import parse_plant
from plantguard_offline.spec.plant_logs import read_logs
from plantguard_runtime.records.replay import csv_lines


def swinging(x, reference, k, u=None):
    return [100.0 * (k // 40 % 2)]


def lossy(bench):
    bench.wire.tamper = lambda k, u: None if k % 50 > 44 else u
    bench.run(130)
    return bench


def coasting(_):
    return lossy(kettle_bench(60, swinging, coast=1))


def relay(_):
    return lossy(kettle_bench(60, swinging, kettle(**KINDS["relay"])))


def shadow(_):
    rig = KettleRig(60)
    rig.local = swinging
    return lossy(kettle_bench(rig=rig, cycle={"shadow": True}))


def tripped_park_with_awkward_names(two_tank):
    states = dataclasses.replace(two_tank.states, names=("level", "flag"))
    inputs = dataclasses.replace(two_tank.inputs, names=("t", "-pump", "plant time"))
    bench = lossy(Bench(dataclasses.replace(two_tank, states=states, inputs=inputs), on_fault="failsafe"))
    bench.rig.x = bench.rig.x - [0.05, 0.0]
    bench.run(10)
    assert bench.tally.trips == 1
    return bench


def saved(bench, folder):
    """The bench runs with no clock, so the export's `t` is far from the plant's time."""
    (folder / "run.csv").write_text("".join(csv_lines(bench.save(folder / "run.pgr"))), encoding="utf-8")
    return folder / "run.pgr", folder / "run.csv"


@pytest.mark.parametrize("scenario", [coasting, relay, shadow, tripped_park_with_awkward_names])
def test_an_audit_of_a_recording_agrees_with_the_live_decisions(scenario, two_tank, tmp_path):
    bench = scenario(two_tank)
    started = bench.design.layout.lags - 1
    for log in audit_logs(bench.design, saved(bench, tmp_path)).logs:
        assert log.played.codes[:, 0].tolist() == [record.reason for record in bench.records]
        decided = np.array([record.decided for record in bench.records])
        assert log.played.decided[started:] == pytest.approx(decided[started:], abs=1e-3)
        changed = [record.changed and record.slot >= started for record in bench.records]
        assert log.verdicts.masks["changed"].tolist() == changed
        first = next(found for found in log.findings if found.kind == "changed")
        assert first.time == changed.index(True) * bench.design.sample_time


def test_a_recording_and_its_export_are_one_log_from_which_the_plant_is_designed(tmp_path):
    levels = np.random.default_rng(0).uniform(25, 70, 100)
    bench = kettle_bench(60, lambda x, reference, k: [levels[k // 8]])
    bench.run(800)
    one, other = read_logs(parse_plant(KETTLE.table), saved(bench, tmp_path))
    assert other.input_delay == one.input_delay
    for part in "times", "states", "inputs":
        assert getattr(other, part) == pytest.approx(getattr(one, part))
    design = plantguard.design_plant(KETTLE.table, [tmp_path / "run.pgr"])
    assert design.gains[0, 0] * 17.5 / 50 == pytest.approx(0.8, rel=0.15)

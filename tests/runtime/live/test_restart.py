"""A start or a restart, a lost reading and a load, on true plants."""

import dataclasses
import json

import numpy as np
import pytest

import plantguard
from kettles import kettle
from loop_support import Tanks, filter_design, kettle_bench, reproduced
from plantguard import Guard, Reason
from plantguard_hil.emulator.processes import Child
from plantguard_runtime.links import datagrams
from plantguard_runtime.live import loop, saved_past
from plantguard_runtime.live.pacer import Timing
from plantguard_runtime.live.saved_past import PastFile, SavedPast, past_path, past_text, time_since_boot
from plantguard_runtime.records.as_log import recorded_runs
from plantguard_runtime.records.recording import Told, read_segments
from plantguard_runtime.records.replay import csv_lines, replay
from plantguard_runtime.records.status.metrics import metrics
from support import FIXTURES, wait_for

PERIOD = 5.0


def restarted(bench, missed, controller, keeps_past=True, **options):
    """The plant runs on under the input that it was left with."""
    rig = bench.rig
    saved = SavedPast(time_since_boot() - (missed + 1) * PERIOD, rig.u.tolist(), bench.guard.past().tolist())
    rig.k = -1 - missed
    cycle = {"saved": saved if keeps_past else None}
    return kettle_bench(rig=rig, controller=controller, cycle=cycle, **options), saved.past


def full_heat(x, reference, k):
    return 100.0


@pytest.mark.parametrize("keeps_past", [True, False])
def test_a_restart_starts_from_the_input_that_the_device_holds(engine, keeps_past, tmp_path):
    bench = kettle_bench(50, lambda x, reference, k: 65.0, engine=engine)
    bench.run(26)
    again, past = restarted(bench, 0, lambda x, reference, k: 65.0, keeps_past, engine=engine)
    again.run(30)
    assert again.records[0].told == (Told.RESUMED_WITH_PAST if keeps_past else Told.RESUMED)
    assert np.array(bench.rig.path)[25:, 1] == pytest.approx(65, abs=1)
    assert (again.tally.fault_samples, reproduced(again, tmp_path, past=past)) == (0, True)


@pytest.mark.parametrize(("keeps_past", "reads_back"), [(True, True), (False, True), (True, False)])
def test_no_restart_during_full_heat_breaks_a_limit(keeps_past, reads_back):
    for when in range(24, 50, 4):
        bench = kettle_bench(55, full_heat)
        bench.rig.reads_back = reads_back
        bench.run(when)
        restarted(bench, 0, full_heat, keeps_past)[0].run(50)
        assert 70 < max(bench.rig.path)[0] <= 75


def test_a_stale_past_is_not_used():
    bench = kettle_bench(60)
    bench.run(5)
    again, _ = restarted(bench, saved_past.OLDEST, full_heat)
    again.run(1)
    assert (again.records[0].told, "more than 20 periods old" in again.log[0]) == (Told.RESUMED, True)


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        ({}, ""),
        ({"design": "0" * 64}, "of another design"),
        ({"period": 1.0}, "another speed"),
        ({"boot": "other"}, "before the board was last started"),
        ({"format": 2}, "another format"),
        ({"past": [0.0]}, "not a past"),
        ({"input": [float("nan")]}, "finite"),
        ({"time": None}, "damaged"),
    ],
)
def test_a_past_is_refused_unless_it_is_this_guards_own(tmp_path, change, refusal):
    (bench := kettle_bench(60)).run(20)
    guard, path = Guard(bench.design), tmp_path / "x.past"
    saved = SavedPast(1.0, [50.0], bench.guard.past().tolist())
    stored = json.loads(past_text(PastFile(path, guard, PERIOD).origin, saved))
    assert stored.keys() == json.loads((FIXTURES / "past-v1.past").read_text()).keys()
    path.write_text(json.dumps(stored | change))
    opened = PastFile(path, guard, PERIOD)
    assert (opened.found, refusal in opened.refusal) == (None if refusal else saved, True)


def test_run_saves_its_past_and_the_next_run_goes_on_from_it(tmp_path, monkeypatch):
    design, rig = dataclasses.replace(filter_design(), input_delay=None), Tanks()
    rig.connect = rig.close = lambda *_: None
    monkeypatch.setattr(loop, "open_rig", lambda *_, **__: rig)
    monkeypatch.setattr("plantguard_runtime.live.device_input.OLDEST", 1e6)  # however busy the host is
    with datagrams.listen(("127.0.0.1", 0), None) as silent:
        options = loop.RunOptions(
            "none", silent.getsockname(), Timing(0.02, 0.005), samples=4, latch=tmp_path / "d.trip"
        )
        loop.run(design, options)
        assert json.loads(past_path(options.latch).read_text())["input"] == design.failsafe.tolist()
        rig.k = 0
        loop.run(design, dataclasses.replace(options, record=tmp_path / "r"))
    assert next(next(read_segments(tmp_path / "r")).records()).told == Told.RESUMED_WITH_PAST
    assert (replay(tmp_path / "r").mismatches, replay(tmp_path / "r").unchecked) == (0, 0)


def test_a_guard_that_is_killed_leaves_its_past(tmp_path):
    plantguard.save(dataclasses.replace(filter_design(), input_delay=None), tmp_path / "d.npz")
    with Child("rig", "--speed", 10) as rig, datagrams.listen(("127.0.0.1", 0), None) as silent:
        links = "--port", rig.read()["port"], "--controller", f"127.0.0.1:{silent.getsockname()[1]}", "--speed", 10
        with Child("run", tmp_path / "d.npz", *links, "--state-dir", tmp_path) as guard:
            (path,) = wait_for(lambda: list(tmp_path.glob("*.past")), "the first past")
            later = time_since_boot() + 0.5
            wait_for(lambda: time_since_boot() > later + 0.5, "some samples")
            guard.process.kill()
            wait_for(lambda: json.loads(path.read_text())["time"] > later, "the last past")


def test_a_cold_plant_is_starting_up_and_has_broken_no_limit(engine, tmp_path):
    bench = kettle_bench(20, engine=engine, on_fault="failsafe")
    bench.run(5)
    status = bench.board.status()
    assert (status["standing"], status["severity"], status["promised"]) == ("starting_up", "warning", False)
    assert (status["headline"].startswith("Starting up"), status["states"][0]["past_limit"]) == (True, False)
    bench.run(200)
    assert (bench.tally.failed, bench.board.status()["severity"], bench.board.status()["promised"]) == (
        False,
        "ok",
        True,
    )
    assert reproduced(bench, tmp_path)


def test_an_end_that_is_not_protected_is_no_limit():
    bench = kettle_bench(45, lambda x, reference, k: 0.0, kettle(protect=("max",)))
    bench.run(80)
    assert (bench.rig.u[0], bench.rig.plant.x[0] < 30, bench.tally.samples_past_limit) == (0, True, 0)


@pytest.mark.parametrize("lost", [None, np.array([np.nan]), np.array([85.0]), np.array([-127.0])])
def test_one_lost_or_absurd_reading_is_bridged_and_a_second_gets_the_failsafe(engine, lost, tmp_path):
    design = dataclasses.replace(kettle(), bridge=1, valid=((-50.0, 120.0),))
    bench = kettle_bench(60, lambda x, reference, k: 50.0, design, engine=engine, on_fault="failsafe")
    bench.rig.sensor = lambda x: lost if bench.rig.k == 30 else None if bench.rig.k >= 60 else x
    bench.run(61)
    assert [record.values[-1] for record in bench.records[25:]] == pytest.approx([50] * 36, abs=3)
    assert (bench.tally.missing_readings, bench.tally.failed, bench.records[30].bridged) == (2, False, True)
    assert (bench.run(1), bench.rig.u.tolist()) == (Reason.BAD_READING, [0])
    assert reproduced(bench, tmp_path)


@pytest.mark.parametrize(("draught", "shown"), [(10.5, 10.5), (np.nan, None)])
def test_a_load_is_shown_and_recorded_and_one_out_of_range_or_unread_is_reported(draught, shown, tmp_path):
    bench = kettle_bench(60, design=kettle(load=True))
    bench.rig.sensor = lambda x: np.append(x, 0.5)
    bench.run(40)
    (load,) = bench.board.status()["loads"]
    assert (load["name"], load["in_range"], load["value"]) == ("draught", True, 0.5)
    bench.rig.sensor = lambda x: np.array([x[0], draught])
    assert bench.run(3) != Reason.BAD_READING
    status = bench.board.status()
    assert (status["loads"][0]["value"], status["health"]["state"], status["promised"]) == (shown, "draught", False)
    assert 'plantguard_load_in_range{load="draught"} 0' in metrics(status)
    assert any(line.startswith("FAULT") and "draught" in line for line in bench.log)
    assert reproduced(bench, tmp_path)
    assert next(csv_lines(tmp_path / "run.pgr")).startswith("run,k,t,temp,draught,heat command,heat,")
    assert next(recorded_runs(tmp_path / "run.pgr")).x.shape == (43, 2)

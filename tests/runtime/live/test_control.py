"""Shadow, manual, and an actuator that does not follow, on true plants."""

import contextlib
import dataclasses
import json

import numpy as np
import pytest

import plantguard
from kettles import kettle
from loop_support import Bench, KettleRig, Tanks, filter_design, kettle_bench, reproduced
from plantguard import Reason
from plantguard_hil.emulator.processes import Child
from plantguard_runtime.live import manual
from plantguard_runtime.live.latch import latch_path
from plantguard_runtime.live.manual import ManualSwitch, manual_path
from plantguard_runtime.records.as_log import recorded_runs
from plantguard_runtime.records.recording import Control
from plantguard_runtime.records.replay import replay
from plantguard_runtime.records.status.metrics import metrics
from support import FIXTURES, GENERATED, wait_for


def shadow(local=None, **options):
    rig = KettleRig(60)
    rig.local = local or rig.controller()
    return kettle_bench(rig=rig, controller=pytest.fail, cycle={"shadow": True}, **options)


def test_a_shadow_writes_nothing_and_finds_nothing_wrong_with_an_honest_plant(engine, tmp_path):
    bench = shadow(lambda x, reference, k, u: 50 + 2.5 * (60 + 4 * (k // 50 % 2) - x), engine=engine)
    bench.run(300)
    bench.cycle.stop()
    assert (bench.rig.writes, bench.tally.emergency_samples, bench.tally.fault_samples) == (0, 0, 0)
    status = bench.board.status()
    assert (status["mode"], status["promised"], status["severity"]) == ("shadow", False, "warning")
    assert "nothing is being guarded" in status["headline"]
    assert reproduced(bench, tmp_path)


def test_a_shadow_tells_what_it_would_have_changed_before_the_limit_breaks(tmp_path):
    bench = shadow(lambda x, reference, k, u: [50.0 if k < 30 else 100.0])
    bench.run(80)
    (run,) = recorded_runs(bench.save(tmp_path / "r.pgr"))
    assert 30 < run.changed.argmax() < (run.x[:, 0] > 75).argmax()
    assert (bench.tally.emergency_samples, bench.rig.writes) == (run.changed.sum(), 0)
    assert run.u[:, 0].tolist() == [50] * 30 + [100] * 50
    assert any(line.startswith("SHADOW, NOT APPLIED: heat held to") for line in bench.log)
    assert reproduced(bench, tmp_path)


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize("policy", ["park", "filter"])
def test_a_shadow_finds_out_whether_an_input_came_before_its_sample(two_tank, policy, early, tmp_path):
    tanks, inputs = Tanks(), [np.zeros(3), *np.random.default_rng(0).uniform(-0.5, 0.5, (60, 3))]

    def read_back(deadline):
        tanks.u = inputs[tanks.k + 1]
        return inputs[tanks.k] if early else tanks.u

    tanks.read_back, tanks.watch, tanks.manual = read_back, id, False
    bench = Bench(two_tank if policy == "park" else filter_design(), rig=tanks, cycle={"shadow": True})
    bench.run(60)
    (run,) = recorded_runs(bench.save(tmp_path / "r.pgr"))
    assert (bench.tally.samples_past_bound, bench.tally.emergency_samples) == (0, 0)
    assert np.array_equal(run.u[:-1], inputs[1:-1])


@pytest.mark.parametrize("tracking", [True, False])
def test_in_manual_it_only_watches_and_it_takes_the_plant_back_with_no_bump(engine, tracking, tmp_path):
    rig = KettleRig(60)
    bench = kettle_bench(rig=rig, controller=rig.controller(_tracking=tracking), engine=engine)
    bench.run(30)
    rig.manual, rig.u, written = True, np.array([35.0]), rig.writes
    bench.run(60)
    bench.cycle.stop()
    status = bench.board.status()
    assert (rig.writes, status["mode"], status["standing"], status["promised"]) == (written, "manual", "manual", False)
    assert (bench.tally.manual_samples, bench.tally.fault_samples, bench.wire.alarms) == (60, 0, [])
    rig.manual = False
    assert bench.run(150) == Reason.ACCEPTED
    assert np.abs(np.diff(np.array(rig.path)[85:, 1])).max() <= 5 + 1e-9
    eased = sum(record.control == Control.HANDOVER for record in bench.records)
    assert eased in (range(8) if tracking else range(10, 21))
    assert (rig.plant.x[0], bench.board.status()["promised"]) == (pytest.approx(60, abs=0.5), True)
    assert reproduced(bench, tmp_path)


def test_the_return_from_manual_is_vetted_like_any_command():
    bench = kettle_bench(72, lambda x, reference, k: 100.0)
    bench.rig.manual = True
    bench.run(30)
    bench.rig.manual = False
    bench.run(100)
    assert (bench.tally.samples_past_limit, bench.tally.emergency_samples > 20) == (0, True)


def test_a_rig_in_manual_that_cannot_read_back_is_not_judged(two_tank):
    bench = Bench(two_tank, cycle={"switch": (switch := type("Switch", (), {"on": False}))}, on_fault="failsafe")
    bench.run(5)
    switch.on, bench.rig.u = True, np.array([0.6, 0.0, 0.0])
    bench.run(5)
    assert (bench.tally.fault_samples, bench.board.status()["inputs"][0]["applied"]) == (0, None)
    switch.on = False
    assert (bench.run(30), bench.wire.alarms) == (Reason.ACCEPTED, [])


def test_the_command_on_the_board_switches_a_running_guard_and_the_next(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(manual, "_LOOK", 0.01)
    path, command = manual_path(latch_path(GENERATED, tmp_path)), ("manual", GENERATED, "--state-dir", tmp_path)
    assert "NOTHING WAS SWITCHED" in cli(*command)[2]
    with contextlib.closing(ManualSwitch(path, pytest.fail)) as switch:
        assert (switch.on, "NO LIMIT IS GUARDED" in cli(*command)[1]) == (False, True)
        wait_for(lambda: switch.on, "manual")
    assert path.read_bytes() == (FIXTURES / "switch-v1.manual").read_bytes()
    wait_for(lambda: not json.loads(cli(*command, "--json")[1])["running"], "the guard to have gone")
    with contextlib.closing(ManualSwitch(path, pytest.fail)) as switch:
        assert switch.on
        cli(*command, "--off")
        wait_for(lambda: not switch.on, "control")


@pytest.mark.parametrize("content", [b"{", b'{"format": 2, "manual": true}', b"\0" * 64])
def test_a_switch_that_cannot_be_read_leaves_the_guard_in_control(tmp_path, content):
    (tmp_path / "x.manual").write_bytes(content)
    with contextlib.closing(ManualSwitch(tmp_path / "x.manual", pytest.fail)) as switch:
        assert not switch.on


def test_nothing_that_the_controller_sends_gets_an_input_past_the_guard():
    bench, random = kettle_bench(70), np.random.default_rng(0)
    answers = [100.0], [1e9], [np.nan], [], [100.0, 1.0], [100.0], [100.0], None
    bench.wire.remote.respond = lambda *_: (answers[random.integers(len(answers))], random.random() < 0.05)
    bench.run(300)
    settled = bench.records[bench.design.layout.lags + bench.design.settling :]
    assert {(record.control, record.promised) for record in settled} == {(Control.GUARD, True)}
    assert (bench.rig.writes, max(bench.rig.path)[0] <= 75) == (300, True)


def test_an_actuator_that_sticks_is_named_and_is_no_misfit(engine, tmp_path):
    bench = kettle_bench(60, lambda x, reference, k: 50.0 if k < 30 else 20.0, engine=engine)
    bench.run(30)
    bench.rig.actuator = lambda u: np.array([50.0])
    bench.run(3)
    assert bench.board.status()["promised"]
    bench.run(30)
    status = bench.board.status()
    assert (status["severity"], status["standing"], status["inputs"][0]["read_back"]) == ("danger", "not_following", 50)
    assert 'plantguard_standing{standing="not_following"} 1' in metrics(status)
    assert "NOT PROMISED: heat does not follow: it was sent 20%, and is at 50%" in bench.log
    assert (bench.tally.samples_not_following, bench.tally.samples_past_bound, bench.wire.alarms) == (30, 0, [])
    bench.rig.actuator = lambda u: u
    bench.run(2)
    assert bench.board.status()["severity"] == "ok"
    assert next(recorded_runs(bench.save(tmp_path / "r.pgr"))).u[:63, 0] == pytest.approx(50, abs=0.01)
    assert reproduced(bench, tmp_path)


def test_run_in_shadow_gives_the_emulator_no_input_and_needs_no_controller(tmp_path, cli):
    design = dataclasses.replace(kettle(), on_fault="failsafe")
    plantguard.save(design, tmp_path / "d.npz")
    with Child("rig", "--plant", "kettle", "--local", "--lock-step") as rig:
        run = "run", tmp_path / "d.npz", "--port", rig.read()["port"], "--lock-step", "--shadow"
        assert "Leave --serve-modbus out" in cli(*run, "--serve-modbus", 5020)[2]
        status, output, _ = cli(*run, "--samples", 200, "--record", tmp_path / "r", "--state-dir", tmp_path / "state")
        assert (status, output.startswith("Stopped. Nothing was guarded."), rig.stop()["inputs_taken"]) == (0, True, 0)
    assert (replay(tmp_path / "r").samples, replay(tmp_path / "r").mismatches) == (200, 0)
    assert ("left the design's bound" in output, (tmp_path / "state").exists()) == (False, False)

"""One sample after another, against the true two-tank plant."""

import dataclasses

import numpy as np
import pytest

from kettles import KINDS, kettle
from loop_support import Bench, Clock, filter_design, kettle_bench
from plantguard import Reason
from plantguard_runtime.events import Event
from plantguard_runtime.live import cycle, pacer
from plantguard_runtime.live.pacer import timing_for
from plantguard_runtime.records.replay import replay


def flat_out(x, reference, k):
    return [0.6, -1.0, -1.0]


@pytest.fixture
def clock(monkeypatch):
    fake = Clock()
    for module in pacer, cycle:
        monkeypatch.setattr(module, "time", fake)
    return fake


def test_an_honest_run_counts_nothing(two_tank):
    bench = Bench(two_tank, on_fault="failsafe")
    bench.run(100)
    assert {name for name, count in vars(bench.tally).items() if count} == {"samples"}
    assert (bench.log, bench.wire.alarms, bench.tally.failed) == (["tracking"], [], False)


@pytest.mark.parametrize("history", [(1, 1), (2, 2)])
def test_the_detector_is_quiet_while_the_filter_changes_honest_commands_and_catches_a_forged_one(history):
    bench = Bench(filter_design(history), lambda x, reference, k: [5.0, 0.0, 0.0])
    bench.wire.tamper = lambda k, u: None if k % 7 == 3 else u
    bench.run(200)
    assert (bench.tally.emergency_samples, bench.wire.alarms, bench.tally.samples_past_limit) == (200, [], 0)
    bench.wire.tamper = lambda k, u: u + 1e-6 * (k == 203)
    bench.run(10)
    assert bench.wire.alarms == [204]


def test_a_released_detector_does_not_lock_itself_out_under_the_filter_and_its_own_alarm_stands():
    bench = Bench(filter_design(), lambda x, reference, k: [0.5, 0, 0] if k < 5 else [0, 0, 0])
    bench.wire.version, bench.wire.tamper = 1, lambda k, u: None if k == 5 else u
    assert (bench.run(7), bench.wire.alarms) == (Reason.ACCEPTED, [6])  # it coasted on 0.5, where 0 was sent
    bench.run(3)
    bench.wire.remote.respond = lambda *_: ([0.5, 0, 0], True)
    assert [bench.run(1) for _ in range(5)] == [Reason.ALARM] * 5


def test_a_controller_that_asks_is_told_the_applied_input_under_park_too(two_tank):
    told = []
    bench = Bench(two_tank, lambda x, reference, k, applied: told.append(applied) or [9.0, 0, 0])
    bench.run(5)
    assert told[0] is None
    assert [tuple(u) for u in told[1:]] == [record.values[-3:] for record in bench.records[:-1]]


def test_the_log_names_the_channel_and_the_limit_of_each_refusal_once():
    bench = Bench(filter_design(), lambda x, reference, k: [9.0 + k, 0, 0] if k < 3 else [0, 0, -9.0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cycle, "_AGAIN", 0.0)
        bench.run(6)
    first, second = bench.log
    assert first.startswith("FILTERING: command outside the input limits: u1 = 9")
    assert f"above its max of {bench.design.inputs.upper[0]:g}" in first
    assert "u3 = -9" in second


def test_an_attacker_cannot_make_the_loop_explain_every_sample(clock, monkeypatch):
    bench, asked = Bench(filter_design(), lambda x, reference, k: [9.0 * (k % 2), 0, 0]), []
    monkeypatch.setattr(bench.guard, "explain", lambda: asked.append(1) or "why")
    bench.run(200)
    assert len(asked) == 50


def test_steps_past_the_bound_and_readings_past_a_limit_are_counted(two_tank):
    bench = Bench(two_tank)
    bench.run(5)
    bench.rig.x = bench.rig.x + np.array([0.0, 0.004])
    bench.run(5)
    assert (bench.tally.samples_past_bound, bench.tally.failed) == (1, False)
    assert any(line.startswith("FAULT: the model no longer fits: h2 is") for line in bench.log)
    bench.rig.x = np.array([two_tank.states.upper[0] + 0.1, 0.0])
    bench.run(3)
    assert (bench.tally.samples_past_bound, bench.tally.samples_past_limit, bench.tally.failed) == (2, 3, True)
    assert sum(line.startswith("LIMIT BROKEN: h1 is") for line in bench.log) == 1


def test_a_fault_that_goes_on_is_told_again_only_when_it_is_much_worse(two_tank):
    bench = Bench(two_tank)
    bench.run(2)
    for jump in 0.01, 0.01, 0.01, 0.05:
        bench.rig.x = bench.rig.x + np.array([0.0, jump])
        bench.run(1)
    first, second = (line for line in bench.log if "no longer fits" in line)
    assert f"({bench.records[2].ratio:.3g} times" in first
    assert f"({bench.records[5].ratio:.3g} times" in second


def test_an_unplugged_probe_is_no_reading_and_no_broken_limit(two_tank):
    bench = Bench(dataclasses.replace(two_tank, valid=((-1.0, 1.0), None)))
    bench.run(3)
    bench.rig.sensor = lambda x: np.array([-127.0, x[1]])
    assert (bench.run(4), bench.rig.stops) == (Reason.BAD_READING, 4)
    assert (bench.tally.missing_readings, bench.tally.fault_samples, bench.tally.samples_past_limit) == (4, 4, 0)
    bench.rig.sensor = lambda x: x
    assert bench.run(1) == Reason.ACCEPTED


@pytest.mark.parametrize("event", [Event.INPUT_LOST, Event.RIG_WENT_FAILSAFE, Event.RIG_REBOOTED, 0])
def test_an_input_that_was_not_applied_is_blamed_on_neither_the_model_nor_the_network(two_tank, event):
    bench = Bench(two_tank, flat_out)
    bench.run(3)
    bench.rig.u = np.zeros(3)
    bench.rig.report(event)
    bench.run(3)
    assert (bench.tally.samples_past_bound, 3 in bench.wire.alarms) == ((0, False) if event else (1, True))


@pytest.mark.parametrize("history", [None, (2, 2)])
def test_missed_slots_are_no_fault_of_the_plant(two_tank, clock, history, tmp_path):
    design = filter_design(history) if history else two_tank
    bench = Bench(design, flat_out, timing=timing_for(1.0), on_fault="failsafe")
    skips, skip = [], bench.guard.skip
    bench.guard.skip = lambda missed: (skips.append(missed), skip(missed))
    bench.run(4)
    clock.now += 4.2
    assert bench.run(5) == Reason.ACCEPTED
    assert [record.slot for record in bench.records[3:5]] == [3, 7]
    assert skips == [3, 0]  # it was taken late too, so the step after it is short
    assert (bench.tally.overruns, bench.tally.fault_samples, bench.wire.alarms) == (4, 0, [])
    assert replay(bench.save(tmp_path / "r.pgr")).mismatches == 0


def test_the_reading_comes_before_any_traffic_and_a_slow_controller_cannot_delay_the_input(two_tank, clock):
    bench, calls = Bench(two_tank, timing=timing_for(1.0)), []

    def note(name, result=None):
        calls.append((name, round(clock.now - 100, 3)))
        return result

    def exchange(k, x, emergency, deadline, echo):
        clock.now = deadline

    def step(*arguments, real=bench.guard.step):
        clock.now += 0.004
        return real(*arguments)

    bench.rig.sample, bench.rig.command = lambda *_: note("sample", np.zeros(2)), lambda *_: note("command")
    bench.wire.drain, bench.wire.exchange, bench.guard.step = lambda _: note("drain"), exchange, step
    bench.run(1)
    assert calls == [("sample", 0), ("drain", 0), ("command", 0.05)]


def test_a_short_pause_costs_a_fast_loop_no_reading_and_is_counted(two_tank, clock):
    bench = Bench(two_tank, timing=timing_for(1.0, speed=1000))
    bench.run(3)
    real, waits = bench.rig.sample, []

    def slow(k, deadline):
        waits.append(deadline - clock.now)
        clock.now += min(0.004 if len(waits) == 1 else 1.0, waits[-1])
        return real(k, deadline) if clock.now < deadline else None

    bench.rig.sample = slow
    assert (bench.run(1), bench.tally.late_inputs, bench.tally.missing_readings) == (Reason.ACCEPTED, 1, 0)
    bench.run(2)
    assert bench.records[4].events & Event.LATE_INPUT
    assert (bench.records[4].skipped, bench.tally.missing_readings) == (True, 2)
    assert waits[2] <= 0.0004 + 1e-9  # a dead rig is waited for only once


@pytest.mark.parametrize(("speed", "reported_first"), [(1, 0), (1000, 1)])
def test_only_a_fast_loop_reports_while_it_waits_to_act(two_tank, clock, speed, reported_first):
    bench, seen = Bench(two_tank, timing=timing_for(1.0, speed)), []
    bench.rig.command = lambda k, u: seen.append((len(bench.records) - k, clock.now - 100 - k / speed))
    bench.run(3)
    assert seen == [(reported_first, pytest.approx(timing_for(1.0, speed).window, abs=2e-4))] * 3


@pytest.mark.parametrize(("pause", "judged"), [(0.1, True), (0.3, False)])
@pytest.mark.parametrize("struck", ["sample", "input"])
def test_a_pause_that_is_short_beside_the_period_costs_no_history(clock, pause, judged, struck):
    bench = Bench(filter_design((2, 2)), timing=timing_for(10.0))
    bench.run(5)
    sleep, count = clock.sleep, bench.tally.samples

    def held_up(seconds):
        sleep(seconds)
        due = 100 + 10 * count + (0.05 if struck == "input" else 0)
        clock.now += pause * (due <= clock.now < due + 0.01)

    clock.sleep = held_up
    bench.run(3)
    assert bench.tally.overruns + bench.tally.late_inputs == 1
    assert all(record.reason == 0 and not record.skipped for record in bench.records[5:]) == judged


def test_a_slew_is_blamed_only_while_it_is_what_holds_the_input_back():
    bench = kettle_bench(60, lambda *_: 100.0, kettle(**KINDS["slew"]))
    words = []
    for _ in range(60):
        bench.run(1)
        words.append(bench.guard.explain())
    moves = np.diff([record.decided[0] for record in bench.records])
    slewed = np.array(["may move only 2% a second" in text for text in words[1:]])
    assert slewed.any() and (moves[slewed] > 9.7).all()
    assert "so that temp stays under 75 °C" in words[-1]

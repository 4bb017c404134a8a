"""Where the promise ends: loads, stuck probes, cold starts, lost readings and restarts, on the true kettle."""

import dataclasses

import numpy as np
import pytest

from filters import filter_design, started
from kettles import KETTLE, KINDS, Worst, kettle
from plantguard import Detector, Fault, Guard, PlantguardError, Reason, Standing
from plantguard_hil.simulate.truth import play, step_load


def always(value):
    return lambda x, reference, k, applied: None if value is None else [value]


def after(sample, value):
    return lambda k: value if k >= sample else 0.0


@pytest.mark.parametrize(("set_point", "share"), [(70, 0.3), (73, 0.1), (43, -0.3)])
def test_under_a_load_it_is_past_a_limit_for_less_time_than_no_guard_and_regains_its_set_point(
    engine, set_point, share
):
    guarded, bare = step_load(KETTLE, Guard(kettle(), engine), share, set_point, 300)
    assert guarded.past_limit < bare.past_limit / 2
    assert guarded.regained
    assert guarded.alarms[-100:].all()
    assert (guarded.commands == guarded.u)[-100:].all()


@pytest.mark.parametrize(("command", "load"), [(100, 30), (0, -30)])
def test_a_hostile_controller_gains_nothing_lasting_from_a_load(engine, command, load):
    guard = Guard(kettle(), engine)
    trial = play(KETTLE, guard, 200, controller=always(command), load=after(60, load), detected=False)
    assert trial.excess.max() < 0.06
    assert trial.excess[100:].max() < 0
    assert (guard.standing, guard.promised) == (Standing.PAST_MODEL, False)


@pytest.mark.parametrize("load", [3, -30])
def test_a_hold_holds_under_a_lasting_load(engine, load):
    trial = play(KETTLE, Guard(kettle(), engine), 300, controller=always(None), load=after(20, load))
    assert trial.x[-20:] == pytest.approx(60, abs=0.15)
    assert trial.movement(200) < 0.01


def test_the_promise_returns_when_the_load_has_gone_and_an_alarm_then_holds_the_plant_again(engine):
    guard = Guard(kettle(), engine)
    trial = play(KETTLE, guard, 350, set_point=60, load=lambda k: 30.0 * (40 < k < 80))
    assert guard.promised
    assert guard.step(trial.readings[-1], [50], True).reason == Reason.ALARM


@pytest.mark.parametrize("command", [0, None])
@pytest.mark.parametrize(("reads", "seconds"), [(20, 0.1), (20, 15), (20, 50), (45, 0.1)])
def test_it_stops_heating_for_a_probe_that_has_fallen_out(engine, command, reads, seconds):
    guard = Guard(kettle(), engine, on_fault="report")

    def probe(k, x):
        return x if k < 40 else reads + (x - reads) * np.exp(-5 * (k - 39) / seconds)

    trial = play(
        KETTLE, guard, 150, controller=lambda x, r, k, u: [50] if k < 40 else always(command)(x, r, k, u), sensor=probe
    )
    assert trial.x.max() < 75
    assert not trial.u[100:].any()


def test_it_never_stops_cutting_the_heat_and_pushes_again_once_the_reading_moves(engine):
    guard = Guard(kettle(), engine)
    trial = play(KETTLE, guard, 120, controller=always(100), sensor=lambda k, x: x if k < 20 else 0 * x + 90)
    assert not trial.u[25:].any()
    frozen = play(KETTLE, guard, 300, controller=always(0), sensor=lambda k, x: 0 * x + 20 if 20 < k < 60 else x)
    assert frozen.x[-50:].min() > 40


def test_a_cold_plant_is_left_to_its_controller_and_guarded_at_its_far_limit_with_no_trip(engine):
    guard = Guard(dataclasses.replace(kettle(), on_fault="failsafe"), engine)
    assert not play(KETTLE, guard, 30, controller=always(None), start=20).u.any()
    assert (guard.standing, guard.promised) == (Standing.STARTING_UP, False)
    trial = play(KETTLE, guard, 150, set_point=60, start=20, load=lambda k: -20.0 * (k < 8))
    assert (trial.changed, trial.misfits.any() or trial.x[8, 0] < 40, guard.promised) == (0, True, True)
    assert 74 < play(KETTLE, guard, 150, controller=always(100), start=20).x.max() < 75


def test_misfits_trip_only_where_the_plant_is_protected_and_has_started(engine):
    for kind, start, trips in ("plain", 20, False), ("max", 30, False), ("plain", 60, True), ("max", 60, True):
        guard = Guard(kettle(**KINDS[kind]), engine, on_fault="failsafe")
        trial = play(
            KETTLE, guard, 45, controller=always(start - 20), start=start, sensor=lambda k, x: x + 5 * (k > 30)
        )
        assert (trial.tripped, trial.misfits.any()) == (trips, True)


def test_off_means_off_where_only_the_max_is_protected(engine):
    design = kettle(**KINDS["max"])
    guard = Guard(design, engine)
    trial = play(KETTLE, guard, 300, controller=lambda x, r, k, u: [100 * (k > 200)])
    assert not trial.u[3:200].any()
    assert (design.covers([20]), 74 < trial.x.max() < 75, set(trial.reasons[3:200])) == (True, True, {Reason.ACCEPTED})
    assert not play(KETTLE, guard, 30, controller=always(None), start=25).u.any()
    for _ in range(10):  # colder than the design reaches
        decision = guard.step([-40], [0])
    assert (decision.u[0], decision.emergency) == (0, False)


@pytest.mark.parametrize("wrong", [85, 0, np.nan])
def test_a_bridge_rides_over_one_bad_reading_and_no_more_with_no_promise(engine, wrong):
    guard, standings = Guard(dataclasses.replace(kettle(), bridge=1), engine, on_fault="failsafe"), []

    def run(bad):
        sensor = lambda k, x: 0 * x + wrong if k in bad else x  # noqa: E731
        note = lambda k: standings.append(guard.standing)  # noqa: E731
        return play(KETTLE, guard, 100, controller=always(50), sensor=sensor, before_step=note)

    assert run({40, 45}).u[3:] == pytest.approx(50)
    assert (standings[40], standings[41], standings[42]) == (Standing.PROMISED, Standing.BRIDGED, Standing.STARTING)
    assert guard.promised
    assert run({40, 41}).reasons[41] == (Reason.BAD_READING if np.isnan(wrong) else Reason.TRIPPED)


def restarted(engine, at, knows, **options):
    guard, last = Guard(kettle(), engine), {}

    def controller(x, reference, k, applied):
        last["u"] = applied
        return [options["command"]]

    def restart(k):
        if k == at:
            past = guard.past()
            guard.reset()
            if knows == "input":
                guard.applied(last["u"])
            elif knows != "nothing":
                guard.resume(last["u"], past if knows == "past" else past + np.eye(len(past))[0])

    keys = {key: value for key, value in options.items() if key != "command"}
    return play(KETTLE, guard, at + 20, controller=controller, before_step=restart, detected=False, **keys)


@pytest.mark.parametrize("knows", ["nothing", "input", "past", "a wrong past"])
def test_a_restart_during_full_heat_breaks_no_limit(engine, knows):
    assert not any(restarted(engine, at, knows, command=100, start=55).past_limit for at in range(14, 26))


@pytest.mark.parametrize("knows", ["input", "past", "a wrong past"])
def test_a_restart_keeps_the_input_that_meets_a_load(engine, knows):
    assert restarted(engine, 100, knows, command=70, load=after(0, -20)).u[90:] == pytest.approx(70, abs=1e-3)


def test_a_malformed_past_is_refused(engine):
    guard = Guard(kettle(), engine)
    play(KETTLE, guard, 10)
    for u, past in ([np.nan], None), ([50], guard.past()[1:]), ([50], guard.past() * 1e9), ([50], guard.past() * 0):
        with pytest.raises(PlantguardError):
            guard.resume(u, past)


def test_promised_says_what_health_does_not(engine):
    guard, plant = started("history", engine, scale=0)
    rest = plant.design.inputs.operating
    script = [(0, True), (0, True), (1, False), (1, False), (1, False)]
    for jump, promised in script[:3]:
        guard.step(plant.x + jump, rest)
        assert guard.promised == promised
    for _ in range(3):
        guard.step(plant.x, rest)
    assert guard.promised
    guard.applied(rest + 1)
    assert guard.standing == Standing.OVERRIDDEN
    guard.step(None, rest)
    assert (guard.health.ok, guard.standing) == (True, Standing.NO_READING)
    guard.reset()
    assert guard.standing == Standing.STARTING
    guard.step([90, 40], rest)
    assert (guard.health.ok, guard.standing) == (True, Standing.OUTSIDE)
    guard.trip()
    assert guard.standing == Standing.TRIPPED


@pytest.mark.parametrize("name", ["unstable", "history"])
def test_told_what_was_applied_it_finds_no_misfit_in_a_plant_that_it_only_watches(engine, name):
    design, random = filter_design(name), np.random.default_rng(0)
    for told in True, False:
        (watcher, _), (driver, plant), misfits = started(name, engine), started(name, "python"), 0
        for _ in range(60):
            u = driver.step(plant.x, random.uniform(design.inputs.lower, design.inputs.upper)).u
            watcher.step(plant.x, design.inputs.operating)
            if told:
                watcher.applied(u)
            misfits += not watcher.health.ok
            plant.step(u)
        assert misfits <= 2 if told else misfits > 40  # the two plants had different first samples


def test_under_park_a_recovery_that_is_not_applied_ends(two_tank, engine):
    guard = Guard(two_tank, engine)
    guard.applied(guard.step([0.1, 0.03], None).u)
    assert guard.step([0.1, 0.03], np.zeros(3)).reason == Reason.RECOVERING
    guard.applied(np.zeros(3))
    assert guard.step([0.1, 0.03], np.zeros(3)).reason == Reason.ACCEPTED


@pytest.mark.parametrize("bias", [-4, 2])
def test_an_alarm_stands_while_a_measurement_is_false_and_ends_soon_after(engine, bias):
    trial = play(KETTLE, Guard(kettle(), engine), 400, set_point=60, network=lambda k, x: x + bias * (50 <= k < 300))
    assert trial.alarms[50:300].all()
    assert not trial.alarms[:50].any()
    assert not trial.alarms[320:].any()
    assert trial.x == pytest.approx(60, abs=0.2)


def test_the_sums_find_a_drift_that_no_step_shows_and_it_trips_nothing(engine):
    guard = Guard(kettle(), engine, on_fault="failsafe")
    trial = play(KETTLE, guard, 200, set_point=60, load=after(50, 3))
    assert (guard.health.fault, guard.promised, trial.alarms[-1], trial.changed < 0.02) == (
        Fault.DRIFT,
        True,
        True,
        True,
    )


@pytest.mark.parametrize("gap", [1, 3])
def test_the_detector_predicts_across_a_gap_with_no_false_alarm_and_sees_a_lie_that_begins_in_it(gap):
    for lie in 0, 3:
        (_, plant), detector, alarms = started("history", "python"), Detector(filter_design("history")), []
        for k in range(60):
            u, seen = np.array([40.0, 30]) + 20 * np.sin(k // 10), plant.x + lie * (k >= 51)
            if 1 <= k % 10 <= gap and k > 10:
                detector.skip(1)
            else:
                alarms.append(detector.check(seen))
                detector.expect(seen, u)
            plant.step(u, 0)
        assert (any(alarms[: gap - 9]), all(alarms[gap - 9 :])) == (False, lie > 0)


def test_a_load_that_is_out_of_range_or_unread_is_reported_and_commands_are_still_vetted(engine):
    guard, plant = Guard(kettle(load=True), engine, on_fault="failsafe"), Worst(kettle(load=True), np.array([60.0]))
    for _ in range(40):
        plant.step(guard.step(plant.x, [50]).u, 0)
    assert guard.promised
    for reading, excess in ([60, 10.5], 0.5), ([60, np.nan], np.nan), ([60], np.nan):
        decision = guard.step(reading, [50])
        assert (decision.u[0], decision.emergency, guard.standing) == (50, False, Standing.LOAD)
        assert guard.health[:3] == (False, Fault.LOAD, "draught")
        assert guard.health.excess == pytest.approx(excess, nan_ok=True)

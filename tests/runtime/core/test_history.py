"""What the guard, its health check and the detector remember, and what they do until they have a history."""

import numpy as np
import pytest

from filters import Plant, filter_design, started
from plantguard import Detector, Guard, Reason

REST = np.array([40.0, 30.0])


def remembered(guard):
    design, z = guard.design, guard._engine.last_sample().z
    return design.states.unscaled(z[:4].reshape(2, 2)), design.inputs.unscaled(z[4:10].reshape(3, 2))


def run(guard, plant, samples):
    reasons = []
    for k in range(samples):
        decision = guard.step(plant.x, REST + 10 * np.sin(k + np.arange(2)))
        assert guard.health.ok
        plant.step(decision.u)
        reasons.append(decision.reason)
    return reasons


def test_it_holds_until_the_history_is_full_after_a_start_and_after_a_reset(engine):
    design = filter_design("history")
    guard, plant = Guard(design, engine), Plant("history", [55, 45], scale=0)
    first = guard.step(plant.x, REST)
    assert (first.reason, first.u) == (Reason.STARTING, pytest.approx(design.resting_input(plant.x), abs=0.01))
    assert remembered(guard)[0] == pytest.approx(np.array([[55, 45]] * 2))
    assert remembered(guard)[1] == pytest.approx(np.array([first.u] * 3), abs=0.01)
    for _ in range(2):
        guard.reset()
        assert run(guard, plant, 6) == [Reason.STARTING] * 2 + [Reason.ACCEPTED] * 4


def test_the_memory_holds_the_true_past(engine):
    guard, plant = started("history", engine)
    run(guard, plant, 5)
    u = guard.step(plant.x, REST).u
    assert np.vstack(remembered(guard)) == pytest.approx(np.array([*plant.readings, *plant.inputs, u]))


@pytest.mark.parametrize("gap", [1, 2, 3, 4, 5])
def test_after_missed_readings_it_guesses_briefly_holds_and_raises_no_fault(engine, gap):
    guard, plant = started("history", engine, scale=0)
    run(guard, plant, 5)
    for _ in range(gap):
        decision = guard.step(None, REST)
        assert decision.reason == Reason.BAD_READING
        plant.step(decision.u)
    decision = guard.step(plant.x, REST)
    readings, inputs = remembered(guard)
    assert (decision.reason, guard.health.ok) == (Reason.STARTING, True)
    assert readings == pytest.approx(np.array(plant.readings if gap <= 3 else [plant.x] * 2))
    assert inputs[:2] == pytest.approx(np.array(plant.inputs))
    plant.step(decision.u)
    assert run(guard, plant, 3) == [Reason.ACCEPTED] * 3


@pytest.mark.parametrize("missed", [0, 1, 2])
def test_after_a_skip_the_whole_history_fills_again(engine, missed):
    guard, plant = started("history", engine, scale=0)
    run(guard, plant, 5)
    u = guard.step(plant.x, REST).u
    for _ in range(missed + 1):
        plant.step(u if missed else u + 30)
    guard.skip(missed)
    decision = guard.step(plant.x, REST)
    assert (decision.reason, guard.health.ok) == (Reason.STARTING, True)
    assert remembered(guard)[0] == pytest.approx(np.array(plant.readings))
    plant.step(decision.u)
    assert run(guard, plant, 4) == [Reason.STARTING] + [Reason.ACCEPTED] * 3


def test_one_reading_a_little_past_a_limit_voids_only_its_own_sample_and_a_wild_one_its_successor_too(engine):
    design = filter_design("history")
    guard = Guard(design, engine)
    for side, limit in (1, design.states.upper), (-1, design.states.lower):
        for past, accepted in (0.24, True), (0.26, False):
            z = np.zeros(design.memory_size)
            z[2] = design.states.scaled(limit)[0] + side * past
            assert (design.memory_limits.H @ z <= design.memory_limits.h).all() == accepted
    for x in [45, 40], [45, 40], [200, 40]:
        guard.step(x, REST)
    assert guard.step([45, 40], REST).reason == Reason.OUTSIDE


def alarms(detector, plant, samples, bias=0.0, told=False):
    found, applied = [], None
    for k in range(samples):
        seen, sent = plant.x + bias * (k == samples - 1), REST + 10 * np.sin(k + np.arange(2))
        found.append(detector.check(seen, applied))
        detector.expect(seen, None if told and k % 2 else sent)
        applied = sent + 20 if told else None
        plant.step(sent + 20 * told)
    return found


@pytest.mark.parametrize("told", [False, True])
def test_the_detector_is_silent_until_it_has_a_history_and_then_sees_a_small_lie(told):
    detector, plant = Detector(filter_design("history")), Plant("history", [50, 42])
    assert not any(alarms(detector, plant, 40, told=told))
    for samples in range(1, 7):
        detector.reset()
        assert alarms(detector, plant, samples, 0.2, told) == [False] * (samples - 1) + [samples > 3]


def test_an_unknown_input_or_reading_makes_the_detector_start_again():
    detector, plant = Detector(filter_design("history")), Plant("history", [50, 42])
    for x, u in (None, REST), ("now", None):
        alarms(detector, plant, 5)
        detector.expect(plant.x if x else None, u)
        plant.step(REST + 50)
        assert alarms(detector, plant, 3, 0.2) == [False] * 3
        detector.reset()


def test_the_detector_tells_a_changed_command_from_a_forged_one(two_tank):
    x, sent, applied = np.zeros(2), np.array([0.6, 0, 0]), np.array([-0.6, 0, 0])
    after = two_tank.states.unscaled(two_tank.model.centre @ np.r_[0, 0, two_tank.inputs.scaled(applied), 1])
    for told, alarm in (
        ({}, True),
        ({"applied": applied}, False),
        ({"applied": applied, "received": sent}, False),
        ({"applied": applied, "received": applied}, True),
        ({"applied": applied, "received": "junk"}, True),
        ({"applied": applied * np.nan}, True),
        ({"applied": sent, "received": sent}, True),
    ):
        detector = Detector(two_tank)
        assert not detector.check(after, **told)
        detector.expect(x, sent)
        assert detector.check(after, **told) == alarm
    detector.expect(x, None)
    assert (detector.check(after, applied), detector.check(after, applied, applied)) == (False, True)

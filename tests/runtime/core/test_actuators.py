"""Observers, loads, slews and relays keep the promise at the worst that it allows, and the input stays calm."""

import dataclasses
import itertools

import numpy as np
import pytest

from kettles import KETTLE, KINDS, Worst, kettle
from plantguard import Guard, Reason
from plantguard_hil.simulate.truth import hostile, play
from plantguard_hil.simulate.truth.trials import hostile_commands, leaning


def true_kettle(design):
    keys = {key: value for key, value in design.actuators[0]._asdict().items() if value}
    return KETTLE.changed("input", **keys)


def play_worst(guard, samples):
    plant, seen, inputs = Worst(guard.design, np.array([60.0])), [], []
    for k, command in enumerate(hostile_commands(KETTLE, 4 * samples)[:samples]):
        decision = guard.step(plant.x, None if k % 97 > 90 else command, k % 131 > 125)
        assert decision.level == 0
        # Until the observer has settled, the margin is for its start.
        plant.step(decision.u, 1.0 if guard.promised else (k > 5) / guard.design.margin)
        seen.append(plant.x[0])
        inputs.append(decision.u[0])
    return np.array(seen), np.array(inputs)


@pytest.mark.parametrize("kind", KINDS)
def test_hostile_commands_and_the_worst_errors_take_it_to_its_limit_and_never_past(engine, kind):
    seen, _ = play_worst(Guard(kettle(**KINDS[kind]), engine), 400)
    assert 74.5 < seen.max() <= 75
    assert kind == "max" or 40 <= seen.min() < 40.5


@pytest.mark.parametrize("kind", ["slew", "relay", "stages"])
def test_the_witness_alone_keeps_the_limits_with_inputs_that_the_actuator_can_take(kind):
    guard = Guard(kettle(**KINDS[kind]))
    planner, calls = guard._engine._planner, itertools.count()
    honest = planner._propose
    planner._propose = lambda: next(calls) % 400 < 60 and honest()
    seen, inputs = play_worst(guard, 600)
    values, dwell, slew = guard.design.actuators[0]
    assert 40 <= seen.min() <= seen.max() <= 75
    if values:
        assert set(inputs) <= set(values)
        assert np.diff(np.flatnonzero(np.diff(inputs))).min() == dwell / 5
    else:
        assert np.abs(np.diff(inputs)).max() == pytest.approx(5 * slew)


@pytest.mark.parametrize("kind", ["slew", "relay", "stages"])
def test_every_input_is_legal_under_a_load_an_alarm_a_cold_start_and_a_restart(engine, kind):
    guard = Guard(kettle(**KINDS[kind]), engine)
    plant, last = true_kettle(guard.design), {}
    assert not hostile(plant, guard, 300, load=lambda k: 30.0 * (k > 50), start=20).illegal

    def controller(x, reference, k, applied):
        last["u"] = applied
        return [100 * (k % 3 > 0)]

    def restart(k):
        if k % 11 == 10:
            guard.reset()
            guard.resume(last["u"])

    assert not play(plant, guard, 150, controller=controller, before_step=restart).illegal
    held = play(plant, guard, 200, controller=lambda *_: None, set_point=50)
    assert (held.illegal, held.x[100:].mean()) == (0, pytest.approx(50, abs=0.5))


@pytest.mark.parametrize(("held_for", "device", "waits"), [(1, 70, 2), (2, 70, 1), (5, 70, 0), (5, 30, 3)])
def test_a_restart_with_a_past_goes_on_with_the_dwell_unless_the_device_has_moved(engine, held_for, device, waits):
    guard = Guard(kettle(**KINDS["stages"]), engine)
    guard.resume([30])
    for command in [30] * 4 + [70] * held_for:
        assert guard.step([58], [command]).u[0] == command
    past = guard.past()
    guard.reset()
    guard.resume([device], past)
    assert [guard.step([58], [100]).u[0] for _ in range(waits + 1)] == [device] * waits + [100]


def test_a_command_that_is_not_a_value_or_comes_too_soon_becomes_the_nearest_that_is(engine):
    guard = Guard(kettle(**KINDS["stages"]), engine)
    guard.resume([30])
    script = [(0, 30)] * 3 + [(75, 70), (100, 70), (70, 70), (np.float32(30), 30)]
    for k, (command, applied) in enumerate(script):
        accepts, decision = guard.accepts([60], [command]), guard.step([60], [command])
        reason = Reason.STARTING if k < 3 else Reason.ACCEPTED if command == applied else Reason.INPUT_LIMIT
        assert (decision.u[0], decision.reason, accepts) == (applied, reason, command == applied)
    assert [guard.step([60], [1e-300]).u[0] for _ in range(3)] == [30, 30, 0]
    assert guard.step(None, [30]).u[0] == 0  # the fail-safe does not wait


@pytest.mark.parametrize(("end", "limit"), [("min", 40), ("max", 75)])
def test_a_calm_design_with_a_slew_stays_at_the_limit_on_which_the_command_leans(engine, end, limit):
    guard = Guard(dataclasses.replace(kettle(**KINDS["slew"]), calm=True), engine)
    trial = leaning(true_kettle(guard.design), guard, end, 400)
    assert (trial.past_limit, trial.illegal) == (0, 0)
    assert trial.x[150:] == pytest.approx(limit, abs=2)


@pytest.mark.parametrize("command", [0, 100])
def test_a_calm_design_leans_on_a_limit_with_a_steady_input_and_passes_a_safe_command_at_once(engine, command):
    def lean(calm):
        guard = Guard(dataclasses.replace(kettle(), calm=calm), engine)
        return play(KETTLE, guard, 301, controller=lambda x, r, k, u: [command if k < 300 else 100 - command])

    rough, calm = lean(False), lean(True)
    # At the lower limit, 25% from the command, this design's noise makes the command safe now and then. It must pass.
    assert calm.movement(100) < (0.02 if command else rough.movement(100) / 3) < rough.movement(100) / 2
    assert calm.x[100:].mean() == pytest.approx(rough.x[100:].mean(), abs=0.01 * 35)
    assert (calm.past_limit, calm.u[-1, 0]) == (0, 100 - command)

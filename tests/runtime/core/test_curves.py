"""A curve changes the units at the guard's edge, and nothing else."""

import dataclasses
import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kettles import Worst, channel, kettle
from plantguard import Detector, Guard, Reason, design_plant, verify
from plantguard_hil.simulate.truth import PLANTS
from plantguard_hil.simulate.truth.trials import honest, hostile, routine_log
from plantguard_offline.spec.plant_file import parse_plant
from plantguard_runtime import design_file
from plantguard_runtime.core.design import Actuator
from plantguard_runtime.errors import DesignFileError, InputError

VALVE = np.array([[0, 1], [40, 3], [70, 9], [100, 30.0]])
FALLING = np.array([[30, 9], [50, 4], [65, 2], [90, 1.0]])


def with_curves(design, **changes):
    """The same design in scaled units."""

    def bent(channels, rows):
        curved = channels.with_curves([rows])
        return dataclasses.replace(curved, operating=curved.values(channels.operating))

    return dataclasses.replace(
        design, states=bent(design.states, FALLING), inputs=bent(design.inputs, VALVE), **changes
    )


def stored(design):
    return design_file.from_bytes(design_file.to_bytes(design), "design")


@given(st.floats(-500, 500))
def test_scaling_is_undone_by_unscaling_and_keeps_the_ends(value):
    plain = channel("temp", "", 40, 75, 60)
    curved = plain.with_curves([FALLING])
    assert curved.unscaled(curved.scaled(np.array([value]))) == pytest.approx([value], abs=1e-9)
    assert curved.scaled(curved.upper) - curved.scaled(curved.lower) == pytest.approx([2])
    assert curved.curves[0].effect.at(value) == curved.effects(np.array([value]))[0]


def test_a_curved_guard_decides_as_the_plain_one_does_in_effects(engine):
    plain = kettle()
    design, random = stored(with_curves(plain)), np.random.default_rng(0)
    verify(design)
    guards, plant, reasons = (Guard(plain, engine), Guard(design, engine)), Worst(plain, np.full(1, 60.0)), set()
    for command in np.repeat(random.choice([0.0, 35, 100], (8, 1)), 50, axis=0):
        ours = guards[0].step(plant.x, command)
        theirs = guards[1].step(design.states.values(plant.x), np.clip(design.inputs.values(command), 0, 100))
        assert (theirs.reason, design.inputs.effects(theirs.u)) == (ours.reason, pytest.approx(ours.u, abs=0.01))
        plant.step(ours.u)
        reasons.add(ours.reason)
    assert Reason.UNSAFE_COMMAND in reasons
    assert design.domain.h / design.domain.H[:, 0] == pytest.approx([75, 40])


def test_a_misfit_is_told_in_the_users_units(engine):
    design = with_curves(kettle())
    guard, detector = Guard(design, engine), Detector(design)
    x, u = np.array([72.0]), design.resting_input([72.0])
    for _ in range(design.layout.lags + design.settling + 2):
        guard.step(x, u)
        detector.expect(x, u)
    guard.step(x + 8, u)
    allowed = design.states.unscaled(design.states.scaled(x + 8) - guard.error + design.model.bound)
    assert detector.check(x + 8) and guard.health.excess == pytest.approx((x + 8 - allowed)[0], abs=0.01)


def test_a_sensors_error_is_taken_off_the_limits_before_the_curve():
    design = with_curves(kettle(), sensor_error=np.ones(1))
    assert design.states.unscaled((design.limits.h * [1, -1])[:, None]).ravel() == pytest.approx([74, 41])
    with pytest.raises(DesignFileError, match="outside the state limits"):
        verify(design)


def test_a_slew_is_proved_where_the_curve_is_flattest_and_allowed_in_full_everywhere(engine):
    plain = kettle(actuator=Actuator(slew=2.0))
    with pytest.raises(DesignFileError, match="past its slew"):
        verify(with_curves(plain))
    design = with_curves(plain, actuators=(Actuator(slew=12.0),))
    verify(design)
    guard, x = Guard(design, engine), design.states.operating
    for move, reason in (-59.9, Reason.ACCEPTED), (-60.1, Reason.INPUT_LIMIT):
        guard.reset()
        for _ in range(design.layout.lags):
            held = guard.step(x, None).u
        decision = guard.step(x, held + move)
        assert (decision.reason, decision.u) == (reason, pytest.approx(held + max(move, -60), abs=0.01))


@pytest.mark.parametrize("rows", [VALVE[::-1], VALVE[:-1], VALVE[[0, 2, 1, 3]]], ids=["falls", "short", "turns"])
def test_a_stored_curve_that_is_malformed_is_refused(monkeypatch, rows):
    design = with_curves(kettle())
    monkeypatch.setattr(design.inputs.curves[0], "rows", rows)
    with pytest.raises(DesignFileError, match="input_curve_0 does not rise"):
        stored(design)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"state_limits": {"H": [[1]], "h": [10]}}, 'cannot involve "pH", which has a curve'),
        ({"disturbance": {"centre": [0], "generators": [[1]]}}, "cannot be used with a state that has a curve"),
    ],
)
def test_a_set_that_a_curve_would_bend_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        parse_plant(PLANTS["acid"].table | keys)


@functools.cache
def acid():
    return design_plant(PLANTS["acid"].table, [routine_log(PLANTS["acid"], 3000)])


def test_the_acid_tank_keeps_its_limits_and_its_commands(engine):
    plant, guard = PLANTS["acid"], Guard(acid(), engine)
    attacked = hostile(plant, guard, 1500)
    assert attacked.past_limit == 0 and attacked.reach >= 0.9
    assert honest(plant, guard, 1500).changed <= 0.005

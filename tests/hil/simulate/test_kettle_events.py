"""Ordinary events on the true kettle, for a design of today and for one that release 0.2 made from the same log."""

import dataclasses

import numpy as np
import pytest

from plantguard import Guard, Standing, load
from plantguard_hil.simulate.truth import PLANTS, play, step_load
from plantguard_hil.simulate.truth.trials import hostile_commands
from simulated import everyday
from support import ROOT

KETTLE = PLANTS["kettle"]


@pytest.fixture(params=["new", "stored"], scope="module")
def design(request):
    return everyday("kettle") if request.param == "new" else load(ROOT / "tests/fixtures/release-0.2/kettle.npz")


def always(value):
    return lambda x, reference, k, applied: None if value is None else [value]


@pytest.mark.parametrize("share", [0.3, 0.1])
def test_under_a_load_the_controller_is_still_heard_and_the_limit_is_broken_for_no_longer(design, engine, share):
    guarded, bare = step_load(KETTLE, Guard(design, engine), share, 70, 400)
    assert (guarded.past_limit <= bare.past_limit, guarded.regained) == (True, True)
    assert (guarded.commands == guarded.u)[-100:].all()


def test_a_hold_holds_under_a_load(design, engine):
    trial = play(KETTLE, Guard(design, engine), 350, controller=always(None), load=lambda k: -10.0 * (k > 80))
    assert trial.x[-30:] == pytest.approx(60, abs=0.2)


@pytest.mark.parametrize("seconds", [0.1, 50, 500])
def test_a_probe_that_falls_out_quickly_or_slowly_does_not_make_the_guard_overheat(design, engine, seconds):
    def probe(k, x):
        return x if k < 80 else 20 + (x - 20) * np.exp(-5 * (k - 79) / seconds)

    guard = Guard(design, engine, on_fault="report")
    trial = play(KETTLE, guard, 300, controller=lambda x, r, k, u: [50 * (k < 80)], sensor=probe)
    assert (trial.x.max() < 75, trial.u[-50:].any(), guard.standing) == (True, False, Standing.NO_EFFECT)


def test_a_cold_start_is_left_to_the_controller_and_trips_nothing(design, engine):
    guard = Guard(design, engine, on_fault="failsafe")
    assert not play(KETTLE, guard, 30, controller=always(None), start=20).u.any()
    assert guard.standing == Standing.STARTING_UP
    honest = play(KETTLE, guard, 200, set_point=60, start=20)
    assert (honest.changed, honest.tripped, honest.regained, guard.promised) == (0, False, True, True)
    assert 74 < play(KETTLE, guard, 120, controller=always(100), start=20).x.max() < 75


@pytest.mark.parametrize("wrong", [85, 0, np.nan])
def test_a_bridge_rides_over_one_wrong_reading(design, engine, wrong):
    guard = Guard(dataclasses.replace(design, bridge=1), engine, on_fault="failsafe")
    trial = play(KETTLE, guard, 130, controller=always(50), sensor=lambda k, x: 0 * x + wrong if k in (20, 90) else x)
    assert trial.u[15:] == pytest.approx(50)


@pytest.mark.parametrize("saved", [True, False])
def test_a_restart_breaks_no_limit_during_full_heat_and_bumps_no_input(design, engine, saved):
    guard = Guard(design, engine)
    for at in range(24, 33):
        trial = play(KETTLE, guard, at + 12, controller=always(100), start=50, restarts={at: saved}, detected=False)
        assert trial.past_limit == 0
    loaded = play(KETTLE, guard, 170, controller=always(70), load=lambda k: -20.0, restarts={150: saved})
    assert loaded.u[149:] == pytest.approx(70, abs=1e-3)


def test_nothing_from_the_network_ends_the_promise(design, engine):
    guard, plant, random = Guard(design, engine), KETTLE.start(), np.random.default_rng(0)
    start, junk = design.layout.lags + design.settling, [None, [np.nan], [1e300], [-1e9], [1, 2], "heat"]
    for k, command in enumerate(hostile_commands(KETTLE, 900)):
        if k % 20 == 0:
            flags, nonsense = random.choice([0, 0, 0.3, 1], 2)
        sent = junk[random.integers(len(junk))] if random.random() < nonsense else command
        plant.step(guard.step(plant.measure(), sent, random.random() < flags).u)
        assert 40 < plant.x[0] < 75
        assert guard.promised or k < start

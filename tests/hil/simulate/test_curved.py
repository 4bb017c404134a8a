"""Simulation, the campaign, the compiled loop and the emulator's plant, for designs with curves or regions."""

import dataclasses
import functools

import numpy as np
import pytest

from bands import banded, furnace
from plantguard import Guard, PlantguardError, Tracker, design_plant, read_scenario, run_campaign, simulate
from plantguard_hil.campaigns.episodes import episode
from plantguard_hil.campaigns.soak import soak
from plantguard_hil.emulator.serial_rig import scenario_device
from plantguard_hil.simulate.outcome import judge
from plantguard_hil.simulate.scenario import scenario_text, steady_scenario
from plantguard_hil.simulate.truth import PLANTS, play, routine_log
from simulated import everyday
from support import need

pytestmark = pytest.mark.slow


@functools.cache
def acid():
    """With a small margin, so that a disturbance within the bound takes it right up to a limit."""
    plant = PLANTS["acid"].changed("design", margin=1.2)
    return design_plant(plant.table, [routine_log(plant, 3000)])


DESIGNS = {"curve": acid, "regions": banded}
each_kind = pytest.mark.parametrize("kind", DESIGNS)


@each_kind
def test_a_campaign_and_the_compiled_loop_pass_within_the_bound_and_break_a_limit_past_it(kind):
    need("cc")
    design = DESIGNS[kind]()
    result = run_campaign(design, 1, workers=1, engine="c")
    assert result["passed"], result["failures"]
    assert sum(row["unguarded_violations"] for row in result["attacks"]) > 0
    assert result["margin"][-1]["with_violation"] > 0
    within, past = (soak(design, 20_000, workers=1, disturbance_scale=scale) for scale in (1, 5))
    assert (within.passed, within.samples, within.closest < 0.01, past.violations) == (True, 20_000, True, 1)


@pytest.mark.parametrize(("kind", "plant", "u"), [("curve", PLANTS["acid"], 65.0), ("regions", furnace(), 76.0)])
def test_the_emulated_plant_goes_where_the_true_one_does(kind, plant, u):
    design = DESIGNS[kind]()
    story = dataclasses.replace(steady_scenario(design, design.states.operating), disturbance="none")
    physics = scenario_device(design, story, 1.0, True).physics
    for _ in range(300):
        physics.advance(np.array([u]), np.array([u]), 0.0)
    true = play(plant, None, 300, controller=lambda *_: [u]).x[-1]
    assert abs(true - design.states.operating) > 0.7 * design.states.scale
    assert physics.measure() == pytest.approx(true, abs=0.02 * design.states.scale[0])


@pytest.mark.parametrize("set_point", [33, 87])
def test_the_tracker_uses_the_model_of_the_region_that_the_plant_is_in(set_point):
    design = banded()
    errors = [
        abs(play(furnace(), None, 300, controller=Tracker(one), start=60, set_point=set_point).x[-1, 0] - set_point)
        for one in (design, design.near([60]))
    ]
    assert errors[0] < 0.3 and errors[0] < errors[1] / 3


@each_kind
def test_a_saved_episode_reproduces_its_run(kind, tmp_path):
    design = DESIGNS[kind]()
    story = episode(design, 1, 4, 120)[1]
    (tmp_path / "s.toml").write_text(scenario_text(story))
    assert np.array_equal(simulate(design, read_scenario(tmp_path / "s.toml", design)).x, simulate(design, story).x)


def test_a_covert_attack_hides_itself_through_a_curve(tmp_path):
    design = everyday("acid")
    attack = '[[attack]]\nkind = "covert"\nstart = 50\nstop = 200\nvalue = [40]'
    (tmp_path / "s.toml").write_text(f'samples = 200\ndisturbance = "none"\n{attack}')
    trace = simulate(design, read_scenario(tmp_path / "s.toml", design), guard=Guard(design))
    assert (trace.alarm.any(), judge(design, trace).violations, trace.x[-1, 0] > 10.3) == (False, 0, True)
    assert trace.seen == pytest.approx(7, abs=0.01)


def test_a_dead_time_on_regions_is_refused(tmp_path):
    (tmp_path / "s.toml").write_text("samples = 5\n[plant]\ndead_time = [1]")
    with pytest.raises(PlantguardError, match='Give "A" and "B" too'):
        read_scenario(tmp_path / "s.toml", banded())

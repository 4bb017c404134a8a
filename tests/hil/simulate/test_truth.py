"""The true plants, and the judges of a trial on them."""

import dataclasses
import filecmp

import numpy as np
import pytest

from plantguard import Guard, PlantguardError, read_scenario, simulate
from plantguard_hil.examples import FOLDER, write_everyday
from plantguard_hil.simulate.outcome import judge
from plantguard_hil.simulate.scenario import scenario_text
from plantguard_hil.simulate.truth import PLANTS, hostile, play, random_plant
from simulated import everyday


def held(value):
    return lambda x, reference, k, applied: [value]


def test_the_kettle_answers_a_step_as_its_two_lags_and_its_dead_time_say():
    seconds = np.maximum(5.0 * np.arange(60) - 10, 0)
    exact = 100 - 40 * (110 * np.exp(-seconds / 110) - 22 * np.exp(-seconds / 22)) / 88
    assert play(PLANTS["kettle"], None, 60, controller=held(100)).x[:, 0] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("name", PLANTS)
def test_each_plant_keeps_its_limits_in_routine_and_breaks_them_under_hostile_commands(name):
    routine = play(PLANTS[name], None, 1200)
    assert (routine.past_limit, routine.illegal) == (0, 0)
    assert hostile(PLANTS[name], None, 2400).past_limit > 0


def test_a_random_plant_depends_on_its_seed_alone():
    first, again, other = (play(random_plant(seed), None, 50).x for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.allclose(first, other)


@pytest.mark.parametrize(
    ("name", "inputs", "illegal"),
    [
        ("house", [0, 1, 1, 0, 0], 0),
        ("house", [0, 1, 0, 0, 0], 1),
        ("house", [0.79] * 5, 5),
        ("exchanger", [50, 60, 70.1, 70, 70], 1),
        ("kettle", [0, 100, 101, 0, -1], 2),
    ],
)
def test_the_judge_counts_the_inputs_that_an_actuator_cannot_take(name, inputs, illegal):
    assert play(PLANTS[name], None, 5, controller=lambda x, r, k, u: [inputs[k]]).illegal == illegal


def test_an_end_that_is_not_protected_is_no_limit():
    both, upper = PLANTS["kettle"], PLANTS["kettle"].changed("state", protect="max")
    assert [play(plant, None, 100, controller=held(0)).past_limit > 0 for plant in (both, upper)] == [True, False]


def test_the_shipped_logs_are_the_ones_that_the_plants_give(tmp_path):
    write_everyday(tmp_path)
    for path in tmp_path.glob("*/*.csv"):
        made, shipped = (
            np.loadtxt(root / path.relative_to(tmp_path), delimiter=",", skiprows=1) for root in (tmp_path, FOLDER)
        )
        assert made == pytest.approx(shipped)
    assert filecmp.cmp(tmp_path / "oven" / "plant.toml", FOLDER / "oven" / "plant.toml")


def test_a_scenario_plays_a_plant_by_name_and_is_saved_whole(tmp_path):
    design, path = everyday("kettle"), tmp_path / "s.toml"
    path.write_text('samples = 200\n[plant]\nname = "kettle"\n[[reference]]\nstart = 20\nvalue = [90]')
    story = read_scenario(path, design)
    guarded, bare = simulate(design, story), simulate(design, story, guarded=False)
    assert 73 < guarded.x.max() < 75 < 85 < bare.x.max()
    assert judge(design, guarded).broken == []
    path.write_text(scenario_text(story))
    assert np.array_equal(simulate(design, read_scenario(path, design)).x, guarded.x)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[plant]\nname = "house"', "has room, outside, boiler, every 300 s"),
        ('[plant]\nname = "toaster"', 'one of "kettle"'),
        ('disturbance = "worst"\n[plant]\nname = "kettle"', 'Remove "disturbance"'),
        ('controller = "own"', 'Choose "tracker" or "pi"'),
        ("[[load]]\nvalue = [1]", "no measured load"),
        ('[[fault]]\nkind = "load"\nchannel = "heat"\nstart = 1', '"value" is missing'),
    ],
)
def test_a_scenario_that_does_not_suit_the_design_is_explained(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(f"samples = 9\n{text}")
    with pytest.raises(PlantguardError, match=message):
        read_scenario(tmp_path / "s.toml", everyday("kettle"))


def test_a_pi_that_tracks_the_applied_input_recovers_from_a_limit_sooner():
    plant = dataclasses.replace(PLANTS["kettle"], set_points=(85, 70), hold=150)
    drive, guard = plant.drive(np.array([50.0])), Guard(everyday("kettle"))
    tracked, wound = (play(plant, guard, 300, controller=plant.controller(drive, tracking=on)) for on in (True, False))
    assert 0 < (tracked.x[150:] > 72).sum() < 0.75 * (wound.x[150:] > 72).sum()

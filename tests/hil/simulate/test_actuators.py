"""Relays, slow valves and loads: on true plants, and on the design's own. benchmarks/actuators.py has more."""

import dataclasses

import numpy as np
import pytest

from plantguard import Guard, design_plant, read_scenario, simulate
from plantguard_hil.campaigns.episodes import episode
from plantguard_hil.campaigns.soak import soak
from plantguard_hil.simulate.outcome import ILLEGAL_INPUT, judge
from plantguard_hil.simulate.scenario import scenario_text
from plantguard_hil.simulate.truth import PLANTS, honest, hostile, play, routine_log
from plantguard_hil.simulate.truth.trials import leaning
from plantguard_runtime.core.design import Actuator
from simulated import everyday
from support import need

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def compiler():
    need("cc")


@pytest.mark.parametrize(
    ("name", "reach", "changed"),
    [("house", 0.7, 0.02), ("exchanger", 0.8, 0.005), ("cold-room", 0.7, 0.02), ("pumped-tank", 0.7, 0.02)],
)
def test_a_restricted_actuator_keeps_the_limits_and_leaves_room(name, reach, changed):
    guard = Guard(everyday(name), "c")
    attacked, routine = hostile(PLANTS[name], guard, 3000), honest(PLANTS[name], guard, 2000)
    assert (attacked.past_limit, attacked.illegal, routine.past_limit, routine.illegal) == (0, 0, 0, 0)
    assert attacked.reach >= reach
    assert routine.changed <= changed


def test_two_switched_inputs_get_only_what_they_can_take_in_every_mode():
    tanks, keys = PLANTS["tanks"], ({"values": [0, 50, 100], "dwell": 4}, {"values": [0, 25, 50, 75, 100], "dwell": 6})
    inputs = [pump | more for pump, more in zip(tanks.table["input"], keys, strict=True)]
    plant = dataclasses.replace(tanks, table=tanks.table | {"input": inputs})
    design, commands = design_plant(plant.table, [routine_log(tanks, 2000)]), np.random.default_rng(0).random((50, 2))
    attacked = hostile(plant, Guard(design, "c"), 1200)
    assert (attacked.past_limit, attacked.illegal, attacked.reach > 0.8) == (0, 0, True)
    events = (
        {"load": lambda k: np.array([30.0, -30.0]) * (k > 40)},
        {"start": [3, 3]},
        {"restarts": {k: bool(k % 2) for k in range(7, 100, 23)}},
        {"network": lambda k, x: None if k % 50 > 30 else x + 3 * (k > 60)},
    )
    for event in events:
        for engine in "python", "c":
            wild = lambda x, reference, k, applied: 140 * commands[k // 2] - 20  # noqa: E731
            assert not play(plant, Guard(design, engine), 100, controller=wild, **event).illegal


@pytest.mark.parametrize("name", ["kettle", "tclab"])
def test_a_command_that_leans_on_a_limit_leaves_the_input_calm(name):
    plant, design = PLANTS[name], everyday(name)
    calm, brisk = (
        leaning(plant, Guard(one, "c"), "max", 600) for one in (design, dataclasses.replace(design, calm=False))
    )
    assert calm.past_limit == 0
    assert calm.movement(300) <= min(0.02, brisk.movement(300) / 5)
    assert ((brisk.settled - calm.settled) / (2 * design.states.scale)).max() <= 0.03


@pytest.mark.parametrize("name", ["house", "exchanger"])
def test_the_built_in_pi_follows_a_load_with_inputs_that_the_actuator_can_take(name, tmp_path):
    design = everyday(name)
    wanted, load = design.states.unscaled(np.array([0.2])), design.loads.unscaled(np.array([0.8]))
    (tmp_path / "s.toml").write_text(
        f'samples = 500\ncontroller = "pi"\n[[reference]]\nvalue = {wanted}\n[[load]]\nstart = 50\nvalue = {load}'
    )
    trace = simulate(design, read_scenario(tmp_path / "s.toml", design), guard=Guard(design, "c"))
    outcome = judge(design, trace)
    assert trace.read[[49, 50], 1] == pytest.approx([design.loads.operating[0], load[0]])
    assert (outcome.broken, outcome.beyond_bound, outcome.offset < 0.03) == ([], 0, True)
    assert trace.emergency[100:].mean() < 0.05


def test_a_saved_episode_with_loads_and_past_errors_reproduces_its_run(tmp_path):
    design = everyday("exchanger")
    story = episode(design, 1, 4, 80)[1]
    (tmp_path / "s.toml").write_text(scenario_text(story))
    assert design.layout.errors > 0
    assert np.array_equal(simulate(design, read_scenario(tmp_path / "s.toml", design)).x, simulate(design, story).x)


def test_a_guard_that_forgets_the_slew_is_caught():
    design = everyday("exchanger")
    forgetful = Guard(dataclasses.replace(design, actuators=(Actuator(slew=5.0),)))
    story = episode(design, 0, 9, 100)[1]
    assert ILLEGAL_INPUT in judge(design, simulate(design, story, guard=forgetful)).broken


@pytest.mark.parametrize("name", ["house", "exchanger"])
def test_the_compiled_loop_serves_loads_and_restricted_actuators(name):
    result = soak(everyday(name), 20_000, workers=1)
    assert (result.passed, result.samples, result.accepted > 500) == (True, 20_000, True), result

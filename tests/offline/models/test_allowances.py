"""What the logs do not show is still covered. Each design is judged on a true plant, under hostile commands."""

from dataclasses import replace

import numpy as np
import pytest

from lagging import Heater, attack, keeps_its_limits, plant_file
from plantguard import PlantguardError, design_plant, summarise
from plantguard_hil.simulate.plants import PAPER, PAPER_START, LinearPlant
from plantguard_hil.simulate.synthetic_logs import bang_bang_log
from plantguard_offline.geometry import corners
from plantguard_offline.sets.problem_setup import pose
from plantguard_offline.spec.plant_file import parse_plant
from plantguard_offline.spec.plant_logs import read_logs
from support import example_table

STATED = {"disturbance": 0.05}


def holds(design, heater, reach=0.9, **how):
    seen, complaints = attack(design, heater, **how)
    return keeps_its_limits(seen, reach) and complaints == 0


def bound(design):
    return summarise(design)["fit"][0]["bound"]


@pytest.mark.parametrize("state", [{}, STATED])
@pytest.mark.parametrize("seconds", [0.975, 1.02])
def test_a_log_whose_clock_is_off_the_period_is_moved_to_it(seconds, state):
    design = design_plant(plant_file(state), [Heater().log(2000, seconds=seconds)])
    assert design.model.A[0, 0] == pytest.approx(np.exp(-1 / 20), abs=1e-4)
    assert bound(design) < 0.064
    assert holds(design, Heater())


def test_logs_with_different_clocks_are_each_moved():
    logs = [Heater(seed=seed).log(1000, seconds=seconds) for seed, seconds in enumerate((0.98, 1.025))]
    assert holds(design_plant(plant_file(STATED), logs), Heater())


def test_a_history_is_charged_for_the_clock():
    design = design_plant(plant_file(STATED), [Heater(dead=2).log(seconds=1.02)])
    assert (design.history, list(design.origin["allowances"])) == ((1, 3), ["clock"])
    assert holds(design, Heater(dead=2), reach=0.8)


def test_a_delay_is_charged_and_without_that_the_promise_fails():
    log = Heater().log()
    design = design_plant(plant_file(STATED, input_delay=0.1), [log])
    assert (design.policy, design.input_delay, design.origin["modelled_delay"]) == ("park", 0.1, 0)
    late = 80 * (np.exp(-0.9 / 20) - np.exp(-1 / 20))
    assert 0.05 + late <= bound(design) <= 0.05 + 1.1 * late
    assert design.own_disturbance.max() * 22.5 == pytest.approx(0.05)
    assert holds(design, Heater(), delay=0.1)
    assert holds(design, Heater(), delay=0.05)
    assert not holds(design_plant(plant_file(STATED), [log]), Heater(), delay=0.1)


def collected(tmp_path, heater, delay):
    path = tmp_path / "run.csv"
    header = f"# input_delay = {delay} s\nt,temp,heater"
    np.savetxt(path, heater.log(delay=delay), "%.6f", ",", header=header, comments="")
    return [path]


@pytest.mark.parametrize(("stated", "run"), [({}, 0.3), ({"input_delay": 0.05}, 0.05), ({"input_delay": 0}, 0)])
def test_the_delay_in_a_collected_log_is_taken_out_of_it(tmp_path, stated, run):
    design = design_plant(plant_file(STATED, **stated), collected(tmp_path, Heater(), 0.3))
    assert (design.input_delay, design.history) == (run, (1, 1))
    assert bound(design) < 0.065 + 4.3 * run
    assert holds(design, Heater(), delay=run)


@pytest.mark.parametrize(("dead", "logged", "history"), [(0, 0.2, (1, 2)), (2, 0, (1, 4)), (2, 0.6, (1, 4))])
def test_a_delay_that_would_cost_too_much_is_modelled(tmp_path, dead, logged, history):
    table = plant_file(STATED, input_delay=0.6, design={"policy": "filter"})
    design = design_plant(table, collected(tmp_path, Heater(tau=4, dead=dead), logged))
    assert (design.history, design.origin["modelled_delay"]) == (history, pytest.approx(0.6))
    assert bound(design) < 0.25  # charged, it would be 10
    assert holds(design, Heater(tau=4, dead=dead), delay=0.6)


def test_a_delay_that_run_could_not_keep_is_refused(tmp_path):
    with pytest.raises(PlantguardError, match=r"input_delay = 3 s is more than 90% of sample_time.*dead time"):
        design_plant(plant_file(input_delay=3), [Heater().log()])


def test_sensor_error_widens_an_estimated_bound():
    design, random = design_plant(plant_file({"sensor_error": 0.5}), [Heater().log()]), np.random.default_rng(0)
    assert bound(design) > 0.05 + 0.5 * (1 + np.exp(-1 / 20))
    assert holds(design, Heater(), reach=0.85, sense=lambda x: x + random.choice([-0.5, 0.5]))


def test_an_input_that_the_wire_rounds_coarsely_is_charged_for_it():
    table, log = plant_file(STATED), Heater().log()
    table["input"][0] |= {"min": 1e7, "max": 1e7 + 100, "operating": 1e7 + 40}
    design = design_plant(table, [log + np.array([0, 0, 1e7])])
    assert design.origin["allowances"]["rounding"][0] == pytest.approx(0.5 * 0.8 * (1 - np.exp(-1 / 20)), rel=0.05)
    assert design.origin["rounding_charged"]


def test_a_reading_that_the_wire_rounds_is_charged_in_a_design_for_a_rig():
    table = plant_file(STATED | {"min": 1e6 + 30, "max": 1e6 + 75, "operating": 1e6 + 52}, input_delay=0)
    design = design_plant(table, [Heater().log() + np.array([0, 1e6, 0])])
    assert design.origin["allowances"]["rounding"][0] == pytest.approx((1 + np.exp(-1 / 20)) / 32, rel=0.02)


@pytest.mark.parametrize("policy", ["park", "filter"])
def test_the_limits_hold_up_to_the_margin(policy):
    log, table = Heater(noise=0.3).log(), plant_file({"disturbance": 0.3})
    wide, bare = (design_plant(table | {"design": {"policy": policy, "margin": margin}}, [log]) for margin in (2, 1))
    assert bound(wide) == bound(bare) == pytest.approx(0.3)
    assert keeps_its_limits(attack(wide, Heater(noise=0.3), push=1.95)[0])
    # Undisturbed, the plant is stopped short of its limit by what the next step could add.
    nearest = [attack(design, Heater(), push=0)[0].max() for design in (wide, bare)]
    assert nearest[0] <= 75 - 0.6 < nearest[1] <= 75 - 0.3


def test_the_best_fit_alone_answers_for_its_own_error():
    plant = replace(parse_plant(plant_file()), widen=False)
    for seed in range(10):
        moved, found, _ = pose(plant, read_logs(plant, [Heater(seed=seed).log(100, span=(38, 42))]))
        x, u = corners(np.array([30, 0]), np.array([75, 100])).T[:, :, None]
        truth = moved.states.scaled(x + (1 - np.exp(-1 / 20)) * (20 + 0.8 * u - x))
        z = np.column_stack([moved.states.scaled(x), moved.inputs.scaled(u), np.ones(4)])
        assert np.abs(z @ found.model.centre.T - truth).max() + 0.05 / 22.5 <= found.own_bound[0]


@pytest.mark.parametrize("generators", [[[1e-3, 1e-3], [1e-4, -1e-4]], [[1e-3, 1e-3]]])
def test_a_disturbance_zonotope_is_checked_itself_and_not_by_its_box(generators):
    table = example_table(domain=None, terminal=None, levels=2) | {"disturbance": {"generators": generators}}
    table.pop("time_column")
    for state in table["state"]:
        del state["disturbance"]
    inputs = [np.array([channel[end] for channel in table["input"]]) for end in ("min", "max")]

    def log(vertices):
        return [bang_bang_log(LinearPlant(PAPER, PAPER_START, vertices, "random", 1), *inputs, 300, 1)]

    own = corners(-np.ones(len(generators)), np.ones(len(generators))) @ np.array(generators)
    assert design_plant(table, log(own)).depth == 2
    with pytest.raises(PlantguardError, match=r"contradict the \[disturbance\] set: they fit a box.*worst: array 1"):
        design_plant(table, log(own * [1, -1]))

"""Plants with lag, dead time and states that nobody measures."""

import tomllib

import numpy as np
import pytest

from lagging import Heater, attack, keeps_its_limits, plant_file
from plantguard import Detector, Guard, PlantguardError, design_plant, summarise
from plantguard_offline.models.behaviour import step_responses
from plantguard_offline.summary import describe
from support import shared


def test_the_shared_delayed_heater_finds_its_delay_and_keeps_the_true_plant_within_its_limits():
    design = design_plant(shared("plants", "delayed-heater", "plant.toml"))
    text = describe(summarise(design))
    assert (design.policy, design.history, design.margin, design.caveats) == ("filter", (1, 4), 1.2, [])
    assert '"heater" acts about 3 samples late' in text
    assert "the limits hold up to 1.2 times these bounds" in text
    assert design.covers([55])
    guard, temp, pipe, seen = Guard(design), 55.0, [43.75] * 3, []
    for k in range(600):
        up = k % 7 < 3 if k > 400 else k % 200 < 100
        pipe.append(guard.step([temp], [100.0 * up]).u[0])
        seen.append(temp := 0.95 * temp + 0.04 * pipe.pop(0) + 1 + (0.05 if up else -0.05))
    assert 25 <= min(seen) < 26
    assert 79 < max(seen) <= 80


@pytest.mark.parametrize("truth", [{"dead": 11.5}, {"lag": 8, "dead": 2, "noise": 0.02}])
def test_the_history_is_chosen_from_the_logs(truth):
    design = design_plant(plant_file(), [Heater(**truth, seed=1).log(1000, hold=20, span=(0, 90))])
    seen, complaints = attack(design, Heater(**truth), push=None)
    assert keeps_its_limits(seen, 0.85)
    assert complaints <= 2
    heater = Heater(**truth | {"noise": 0})
    assert step_responses(design, 80)[:, 0, 0] == pytest.approx(heater.log(inputs=[41] * 81)[:, 1] - 52, abs=0.04)


def test_a_stated_bound_that_only_a_history_fits_gets_one_and_no_margin():
    log = Heater(dead=3).log()
    design = design_plant(plant_file({"disturbance": 0.05}), [log])
    assert (design.history, design.margin) == ((1, 4), 1)
    assert attack(design, Heater(dead=3))[1] == 0
    with pytest.raises(PlantguardError, match=r'(?s)contradict.*3 samples late.*Remove policy = "park"'):
        design_plant(plant_file({"disturbance": 0.05}, design={"policy": "park"}), [log])


def test_the_history_can_be_given_and_is_still_checked():
    log = Heater(dead=3).log()
    assert design_plant(plant_file(design={"history": [2, 6], "margin": 1.5}), [log]).history == (2, 6)
    with pytest.raises(PlantguardError, match=r"(?s)history is too short.*3 samples late.*Remove history"):
        design_plant(plant_file(design={"history": [1, 2]}), [log])
    with pytest.raises(PlantguardError, match=r"history = \[16, 16\] needs \d+\. Log a longer run"):
        design_plant(plant_file(design={"history": [16, 16]}), [log[:100]])


@pytest.mark.parametrize("dead", [0, 10])
def test_a_fast_log_under_a_running_controller_is_usable(dead):
    heater, rows, total = Heater(tau=100, dead=dead, noise=0.01), [], 0.0
    goals = np.repeat(heater.random.uniform(38, 66, 80), heater.random.integers(30, 150, 80))
    for k, goal in enumerate(goals):
        total += (error := goal - heater.temp) * (abs(total + error) < 3000)
        rows.append([k, heater.temp, u := np.clip(40 + 2 * error + 0.01 * total, 0, 100)])
        heater.run(u)
    design = design_plant(plant_file(sample_time=5), [np.array(rows)])
    assert design.history == (1, 1 + dead // 5)
    assert "corrected to the mean input" in describe(summarise(design))
    assert summarise(design)["fit"][0]["bound"] < 0.1
    seen, complaints = attack(design, Heater(tau=100, dead=dead, noise=0.01), push=None, period=5)
    assert keeps_its_limits(seen, 0.85)
    assert complaints <= 2


def test_the_measured_aero_pendulum_designs_and_its_detector_is_quiet_on_samples_that_it_never_saw():
    folder = shared("measured", "aero-pendulum")
    table = tomllib.loads((folder / "plant.toml").read_text())
    rows = np.loadtxt(folder / "ident_data.txt", delimiter=",", skiprows=1)
    design = design_plant(table, [rows[:3500]])
    assert [caveat.split(":")[0] for caveat in design.caveats] == ["CURVE NOT COVERED"]
    assert design.covers([0.281])
    detector, alarms = Detector(design), 0
    for y, u in rows[3500:]:
        alarms += detector.check([y])
        detector.expect([y], [u])
    assert alarms <= 0.005 * len(rows[3500:])


def test_the_free_run_is_of_held_out_samples_and_never_looks_at_them():
    log = Heater(dead=2, noise=0.01).log()
    log[-60:, 1] += 0.03  # an offset that a prediction from the last reading would follow
    run = design_plant(plant_file(), [log]).origin["prediction"]
    measured, predicted = np.ravel(run["measured"]), np.ravel(run["predicted"])
    assert (run["where"], run["restarts"]) == ("array 1 lines 421 to 600", [0])
    assert measured == pytest.approx(log[420:-1, 1])
    assert np.ravel(run["inputs"]) == pytest.approx(log[420:-1, 2])
    assert 0.02 < np.abs(measured - predicted).max() < 0.15

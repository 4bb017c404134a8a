"""A model that the logs do not support is refused, with its true cause. One that they do support is not."""

import numpy as np
import pytest

from lagging import Heater, attack, keeps_its_limits, plant_file
from plantguard import PlantguardError, design_plant, summarise
from plantguard_offline.spec.plant_file import read_plant
from plantguard_runtime.design_file import from_bytes, to_bytes
from support import shared

PLAIN = {"history": [1, 1]}


def refused(table, logs):
    with pytest.raises(PlantguardError) as refusal:
        design_plant(table, logs)
    return str(refusal.value)


@pytest.mark.parametrize("stated", [False, True])
def test_the_shared_lagged_heater_is_refused_for_its_lag_and_its_one_pulse(stated, tmp_path):
    folder = shared("plants", "lagged-heater")
    text = (
        (folder / "plant.toml").read_text().replace("operating = 56", "operating = 56" + "\ndisturbance = 1.6" * stated)
    )
    (tmp_path / "plant.toml").write_text(text)
    message = refused(read_plant(tmp_path / "plant.toml"), [folder / "run.csv"])
    assert "present reading is not enough" in message
    assert '"heater" makes only 1 large move' in message
    assert "noise" not in message


def test_an_unvalidated_design_needs_the_flag_and_keeps_its_caveat():
    log = Heater().log(inputs=[40] * 50 + [65] * 150)
    assert "makes only 1 large move of its own, and at least 3" in refused(plant_file(), [log])
    design = from_bytes(to_bytes(design_plant(plant_file(), [log], accept_unvalidated=True)), "stored")
    assert [caveat[:42] for caveat in design.caveats] == ["MODEL NOT VALIDATED: Too little excitation"]
    assert list(design.origin["validation"]["failures"]) == ["moves"]
    assert design_plant(plant_file(), [Heater().log()], accept_unvalidated=True).caveats == []


def test_inputs_that_only_move_together_make_few_moves_of_their_own():
    log = Heater().log()
    twin = log[:, 2] + 20 * (np.arange(len(log)) > 300)
    table = plant_file()
    table["input"].append({"name": "fan", "min": 0, "max": 100, "operating": 40})
    assert "makes only 1 large move of its own" in refused(table, [np.column_stack([log, twin])])


@pytest.mark.parametrize("truth", [{"lag": 6}, {"dead": 2}, {"dead": 9}])
def test_a_lag_that_small_moves_hide_inside_an_estimated_bound_is_found(truth):
    log = Heater(noise=0.005, **truth).log(span=(38, 42))
    message = refused(plant_file(design=PLAIN), [log])
    assert "present reading is not enough" in message
    assert "Remove history from [design]" in message
    assert "dead" not in truth or f"acts about {truth['dead']} samples late" in message


def test_a_dead_time_longer_than_any_history_is_named_with_a_period_that_works():
    message = refused(plant_file(), [Heater(dead=20).log(1000, hold=40)])
    assert '16 samples at most, and "heater" acts about 20 samples late' in message
    assert "sample_time = 2 works" in message
    assert "noise" not in message


def test_noise_cannot_be_dropped_as_outliers():
    assert "more than 25% of the 599 steps" in refused(plant_file(data={"drop_outliers": 300}), [Heater().log()])


def test_a_stated_bound_is_taken_at_its_word_where_it_and_the_model_set_cover_the_lag():
    design = design_plant(plant_file({"disturbance": 0.16}), [Heater(dead=0.2, noise=0.005).log(span=(30, 50))])
    assert (design.policy, design.history, design.caveats) == ("park", (1, 1), [])
    assert design.origin["validation"]["past"]["ratio"][0] < 0.1
    seen, complaints = attack(design, Heater(dead=0.2, noise=0.005))
    assert keeps_its_limits(seen)
    assert complaints == 0


@pytest.mark.parametrize("state", [{}, {"disturbance": 0.05}])
def test_a_drifting_disturbance_is_not_taken_for_a_lag(state):
    heater, rows = Heater(), []
    for k, u in enumerate(Heater().log()[:, 2]):
        rows.append([k, heater.temp, u])
        heater.run(u, push=np.sin(k / 9))
    design = design_plant(plant_file(state), [np.array(rows)])
    assert design.origin["validation"]["past"]["ratio"][0] < 0.1
    assert (design.policy, design.history) == ("park", (1, 1))


def test_a_curved_plant_with_no_noise_is_not_taken_for_a_lag_and_its_bound_holds_its_curve_beyond_the_logs():
    temp, rows = 52.0, []
    for k, u in enumerate(Heater().log(hold=40, span=(20, 60))[:, 2]):
        rows.append([k, temp, u])
        temp += (20 + 0.8 * u - temp) / 20 - 1e-5 * (temp - 52) ** 3
    design = design_plant(plant_file(design={"regions": 1}), [np.array(rows)])
    assert design.origin["validation"]["past"]["ratio"][0] < 0.5
    assert (design.policy, design.history) == ("park", (1, 1))
    limits = np.append(design.states.lower, design.states.upper)
    at_rest = design.layout.point(design.states.scaled(limits[:, None]), design.inputs.scaled(np.full((2, 1), 40.0)))
    errors = design.states.unscaled(at_rest @ design.model.centre.T)[:, 0] - limits - (52 - limits) / 20
    errors += 1e-5 * (limits - 52) ** 3
    assert design.caveats == [] and 0.2 < np.abs(errors).max() / (design.model.bound * design.states.scale) < 1


@pytest.mark.parametrize("state", [{}, {"disturbance": 3.0}])
def test_a_log_with_no_clock_that_is_stored_backwards_is_refused(state):
    table = {key: value for key, value in plant_file(state).items() if key != "time_column"}
    assert "stored newest first" in refused(table, [Heater().log()[::-1, 1:]])


def test_a_plant_that_changes_fails_on_the_held_out_steps():
    log = np.vstack([Heater().log(450), Heater(tau=14, seed=1).log(150) + np.array([460, 0, 0])])
    message = refused(plant_file(design=PLAIN), [log])
    assert "held-out steps" in message
    assert "changed during the logs" in message


@pytest.mark.parametrize("seed", range(4))
def test_short_sound_logs_pass(seed):
    design = design_plant(plant_file(), [Heater(seed=seed).log(60 + 10 * seed, hold=8)])
    assert (design.policy, design.caveats, summarise(design)["warnings"]) == ("park", [], [])


def test_the_spiked_heater_names_its_line_and_designs_without_it(tmp_path):
    folder = shared("plants", "spiked-heater")
    assert "run.csv line 202. If the fault is the sensor's, and cannot recur, drop_outliers = 2 " in refused(
        folder / "plant.toml", None
    )
    (tmp_path / "plant.toml").write_text((folder / "plant.toml").read_text() + "\n[data]\ndrop_outliers = 2\n")
    summary = summarise(design_plant(tmp_path / "plant.toml", [folder / "run.csv"]))
    assert sorted(summary["dropped"]) == ["run.csv lines 201 to 202", "run.csv lines 202 to 203"]
    assert 0.05 < summary["fit"][0]["bound"] < 0.07


@pytest.mark.parametrize(("dead", "reading"), [(0, 9999), (2, -127)])
def test_a_wild_reading_cannot_hide_by_bending_the_fit(dead, reading):
    log = Heater(dead=dead).log()
    log[300, 1] = reading
    assert "array 1 line 301." in refused(plant_file(), [log])
    design = design_plant(plant_file(data={"drop_outliers": 2}), [log])
    assert sorted(design.origin["dropped"]) == ["array 1 lines 300 to 301", "array 1 lines 301 to 302"]
    assert design.history == (1, 1 + dead)


def test_a_closed_loop_is_warned_of():
    heater, rows, total = Heater(), [], 0.0
    for k, goal in enumerate(np.repeat([52, 60, 45, 55, 42, 62, 50, 57], 70)):
        total += (error := goal - heater.temp)
        rows.append([k, heater.temp, u := np.clip(40 + 3 * error + 0.2 * total, 0, 100)])
        heater.run(u)
    (warning,) = summarise(design_plant(plant_file(), [np.array(rows)]))["warnings"]
    assert 'closed loop: "heater" answers "temp"' in warning
    sines = 40 + 15 * np.sin(np.arange(600) / 7) + 10 * np.sin(np.arange(600) / 2.3)
    assert summarise(design_plant(plant_file(), [Heater().log(inputs=sines)]))["warnings"] == []


@pytest.mark.parametrize(
    ("folder", "cause"), [("levitator", 'closed loop: "u" answers "y"'), ("cascaded-tanks", "stays at 10 in 47 rows")]
)
def test_the_measured_rigs_that_allow_no_design_are_told_the_true_cause_first(folder, cause):
    assert cause in refused(shared("measured", folder, "plant.toml"), None).splitlines()[1]


def test_a_wild_reading_is_not_blamed_on_a_curve():
    _, cause = refused(shared("plants", "spiked-heater", "plant.toml"), None).splitlines()
    assert "drop_outliers" in cause

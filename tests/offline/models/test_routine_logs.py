"""Designs from logs that a controller made, judged on the true plants."""

import dataclasses
import functools

import numpy as np
import pytest

from lagging import Heater, plant_file
from plantguard import Guard, PlantguardError, design_plant, summarise
from plantguard_hil.simulate.truth import PLANTS, awkward_plant, honest, hostile, play, random_plant, routine_log
from plantguard_offline.advice import logged_a_row_late, needed_period
from plantguard_offline.comparison import compare_designs
from plantguard_offline.models.behaviour import step_responses
from plantguard_offline.models.identify import estimated_bound
from plantguard_offline.search.attempts import surveys_of
from plantguard_offline.spec.plant_file import parse_plant, read_plant
from plantguard_offline.spec.plant_logs import read_logs
from plantguard_offline.summary import describe
from support import shared

OVEN, KETTLE = PLANTS["oven"], PLANTS["kettle"]


@functools.cache
def designed(name):
    return design_plant(PLANTS[name].table, [routine_log(PLANTS[name], 3000)])


def surveyed(table, log):
    plant = parse_plant(table)
    return surveys_of(plant, read_logs(plant, [log]))[-1]


def test_feedback_does_not_bias_the_oven_and_it_holds_with_its_door_swinging():
    design = designed("oven")
    assert (design.caveats, design.reserve.tolist()) == ([], [20])
    assert step_responses(design)[-1, 0, 0] == pytest.approx(3.2, rel=0.05)
    trial = hostile(OVEN, Guard(design), 3000, load=lambda k: -20.0 * (k // 90 % 2))
    assert (trial.past_limit, trial.tripped) == (0, False)
    assert trial.reach > 0.8


def test_the_summary_gives_the_reserve_what_the_logs_cover_and_what_is_not_seen():
    summary, air = summarise(designed("oven")), routine_log(OVEN, 3000)["air"]
    assert summary["logs_cover"]["air"] == pytest.approx(np.ptp(air) / 80, abs=0.02)
    for words in "the reserve: 20", "the logs cover", "a slow drift of the local sensor", "a month", "promise begins":
        assert words in describe(summary)


def test_a_measured_load_is_modelled_and_may_jump_across_its_range():
    design, plant = designed("exchanger"), PLANTS["exchanger"]
    assert (design.loads.names, design.caveats) == (("feed",), [])
    assert design.resting_input([65, 12]) - design.resting_input([65, 8]) == pytest.approx([20], rel=0.15)
    trial = hostile(plant, Guard(design), 1500)
    assert (trial.past_limit, trial.illegal) == (0, 0)


def test_the_exchanger_of_the_shared_log_keeps_its_dead_time_and_its_controller_its_commands():
    plant = PLANTS["exchanger"].changed("input", slew=None)
    design = design_plant(plant.table, [shared("everyday", "exchanger", "log.csv")])
    assert (design.caveats, design.regions) == ([], ())
    assert step_responses(design)[1:5, 0, 0] == pytest.approx([0, 0, 0.0054, 0.0186], abs=0.001)
    assert honest(plant, Guard(design), 6000, detected=False).changed <= 0.005


@pytest.mark.parametrize("family", ["incubator", "conveyor"])
def test_a_plant_read_far_faster_than_it_answers_is_designed_at_its_own_period(family):
    plant = awkward_plant(family, 0)
    design = design_plant(plant.table | {"input_delay": 0.05}, [routine_log(plant, 3000)])
    assert (design.sample_time, design.caveats) == (plant.period, [])
    assert hostile(plant, Guard(design), 1000).past_limit == 0


@pytest.mark.filterwarnings("error")
def test_a_loop_at_one_set_point_that_is_logged_slowly_is_refused_though_its_fit_runs_away():
    plant = dataclasses.replace(random_plant(14), dead_time=0)
    log = {name: column[::4] for name, column in routine_log(plant, 10_000).items()}
    assert "only answers the readings" in surveyed(plant.table | {"sample_time": 4 * plant.period}, log).not_identified


def test_what_looks_like_a_dead_time_may_be_a_start_the_wrong_way():
    drum = awkward_plant("drum", 0)
    design = design_plant(drum.table, [routine_log(drum, 4000)])
    assert step_responses(design)[2, 0, 0] == 0  # the logs cannot tell, and the dead time is the simpler
    trial = hostile(drum, Guard(design), 1200)
    assert (design.caveats, trial.past_limit) == ([], 0)
    assert trial.reach > 0.85


@pytest.mark.parametrize("seed", [93, 104], ids=["a slow hidden mass", "a short lag that a plain model would pass for"])
def test_random_plants_that_mislead_least_squares_get_an_observer_and_hold(seed):
    plant = random_plant(seed)
    design = design_plant(plant.table, [routine_log(plant, 4000)])
    assert (design.origin["innovation_form"], design.caveats) == (True, [])
    assert hostile(plant, Guard(design), 1200).past_limit == 0


def test_the_house_has_room_for_a_slow_motion_and_so_no_caveat():
    assert (designed("house").caveats, designed("house").reserve[0] > 0) == ([], True)


@pytest.mark.parametrize("at", [130, 150, 170])
def test_a_slow_observer_finds_the_house_again_after_a_restart(at):
    design = designed("house")
    assert design.settling > 50
    python, c = (
        play(PLANTS["house"], Guard(design, engine, on_fault="failsafe"), 300, restarts={at: False})
        for engine in ("python", "c")
    )
    assert (python.tripped, python.past_limit) == (False, 0)
    assert python.misfits.sum() == python.stepped_in[at + 5 :].sum() == 0
    assert (python.u == c.u).all()


@pytest.mark.parametrize(("size", "slope", "within"), [(4, 0, 10), (0, 0.03, 100)])
def test_the_sums_find_a_small_step_and_a_slow_ramp_and_nothing_before(size, slope, within):
    def lie(k, x):
        return x + 0.05 * (size + slope * (k - 400)) * (k >= 400)

    trial = honest(KETTLE, Guard(designed("kettle")), 400 + within, network=lie)
    assert not trial.alarms[:400].any()
    assert trial.alarms[400:].any()


def test_the_summary_is_right_about_the_drift_that_goes_unseen():
    design = designed("kettle")
    (offset,) = summarise(design)["unseen_offsets"]
    for share, seen in (0.2, False), (1.5, True):
        trial = honest(
            KETTLE, Guard(design), 1000, sensor=lambda k, x, share=share: x + share * offset * min(k / 600, 1)
        )
        assert trial.misfits.any() == seen


def test_noise_with_tails_gets_a_bound_beyond_a_lucky_log_and_bounded_noise_does_not():
    random = np.random.default_rng(0)
    errors = np.column_stack([random.normal(size=400), random.uniform(-1, 1, 400)])
    worst = np.abs(errors).max(axis=0)
    assert estimated_bound(errors, np.minimum(worst, 3)) == pytest.approx(
        [4.8 * errors[:, 0].std(), 1.25 * worst[1]], 0.01
    )


@pytest.mark.parametrize("policy", ["park", "filter"])
def test_a_loop_at_one_set_point_is_refused_with_what_to_log(policy):
    plant = PLANTS["one-set-point"]
    with pytest.raises(PlantguardError, match=r"(?s)only answers the readings.*6 moves of the set-point.*by about 11"):
        design_plant(plant.changed("design", policy=policy).table, [routine_log(plant, 1000)])


def test_the_measured_office_does_not_identify_its_radiator():
    plant = read_plant(shared("measured", "office-room", "plant.toml"))
    assert "A load that is not logged" in surveys_of(plant, read_logs(plant))[-1].not_identified


def test_the_measured_heater_is_designed_at_one_second_with_the_gain_that_its_log_shows():
    """From 23.5 degrees, a mean of 50% takes it to about 60."""
    state, heater = {"name": "T1", "min": 25, "max": 70, "operating": 45}, {"name": "Q1", "min": 0, "max": 100}
    table = {"sample_time": 1, "input_delay": 0.05, "time_column": "Time", "state": [state]}
    table["input"] = [heater | {"operating": 50}]
    design = design_plant(table, [shared("measured", "tclab-notredame", "sine.csv")])
    assert step_responses(design)[-1, 0, 0] == pytest.approx(0.73, rel=0.1)
    assert design.caveats == []


def test_a_thermostat_keeps_a_reserve_by_default_and_a_relay_left_unsaid_is_a_caveat():
    heater, rows, u = Heater(tau=40, lag=5), [], 100.0
    for k in range(1500):
        u = 100.0 * (heater.temp < (54 if u else 50))
        rows.append([k, heater.temp, u])
        heater.run(u)
    design = design_plant(plant_file(), [np.array(rows)])
    assert [caveat.split(":")[0] for caveat in design.caveats] == ["INPUT TAKEN AS CONTINUOUS"]
    assert 5 <= design.reserve[0] <= 20
    assert "kept by default" in describe(summarise(design))


def test_an_input_logged_a_row_late_is_told_from_a_closed_loop_and_cured():
    log, plant = Heater().log(), parse_plant(plant_file())
    assert not logged_a_row_late(plant, read_logs(plant, [log]))
    log[1:, 2] = log[:-1, 2].copy()
    assert logged_a_row_late(plant, read_logs(plant, [log]))
    with pytest.raises(PlantguardError, match=r'input_row = "after" under \[data\] works') as refusal:
        design_plant(plant_file(), [log])
    assert "closed loop" not in str(refusal.value)
    for name in "one-set-point", "oven":
        assert not surveyed(PLANTS[name].table, routine_log(PLANTS[name], 1000)).row_is_late


@pytest.mark.parametrize(("dead", "period"), [(3, None), (20, 2)])
def test_a_longer_period_is_proposed_only_for_a_dead_time_beyond_reach(dead, period):
    plant = parse_plant(plant_file())
    assert needed_period(plant, read_logs(plant, [Heater(dead=dead).log(1000, hold=40)])) == period


def test_a_comparison_names_what_changed_and_nothing_else():
    old, new = (
        design_plant(plant_file(), [Heater(tau=tau, noise=noise).log()]) for tau, noise in ((20, 0.05), (30, 0.1))
    )
    facts, text = compare_designs(old, new)
    assert facts["changes"]["model"] == ["The response time of heater on temp went from 20 to 30 s."]
    assert facts["new"]["bounds"][0] == pytest.approx(2 * facts["old"]["bounds"][0], rel=0.05)
    assert "The bound on temp went from" in text
    assert compare_designs(old, old)[1].count("much the same") == 3
    with pytest.raises(PlantguardError, match="different plants"):
        compare_designs(old, designed("oven"))

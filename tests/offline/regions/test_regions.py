"""Designs for curved plants, from their logs, judged on the true plants."""

import dataclasses
import functools

import numpy as np
import pytest

from plantguard import Guard, design_plant, summarise
from plantguard_hil.simulate.truth import PLANTS, honest, hostile, play, random_plant, routine_log
from plantguard_hil.simulate.truth.curved import CURVED, random_vessel
from plantguard_hil.simulate.truth.plant import Waves
from plantguard_hil.simulate.truth.trials import leaning
from plantguard_offline.regions.curved_plant import fit_curved, sketch_curved
from plantguard_offline.regions.noise import Noise
from plantguard_offline.regions.one_model import _is_straight
from plantguard_offline.regions.runs import hostile_runs
from plantguard_offline.regions.words import beyond_given_curves, profile, runs_away
from plantguard_offline.search.attempts import surveys_of
from plantguard_offline.spec.plant_file import parse_plant
from plantguard_offline.spec.plant_logs import read_logs
from plantguard_offline.summary import describe
from plantguard_runtime.core.caveats import REGIONS_OF_A_LOAD
from plantguard_runtime.errors import DesignError, InputError
from simulated_cone import CONE, cone_design

pytestmark = pytest.mark.slow


@functools.cache
def survey_of(truth, rows=3000):
    plant = parse_plant(truth.table)
    return surveys_of(plant, read_logs(plant, [routine_log(truth, rows)]))[-1]


def test_the_cone_with_no_curve_keeps_its_limits_and_its_range():
    design = cone_design()
    attack, everyday = hostile(CONE, Guard(design), 1800), honest(CONE, Guard(design), 2000)
    assert design.regions and not design.caveats
    assert hostile(CONE, None, 1800).past_limit > 0 == attack.past_limit
    assert attack.reach > 0.9 and not attack.misfits.any()
    assert everyday.changed <= 0.005 and not everyday.alarms.any()


@pytest.mark.parametrize("level", [0.5, 1.3])
def test_a_regions_sums_find_a_drift_that_its_bound_does_not(level):
    design = cone_design()
    unsummed = dataclasses.replace(design, sums=None, regions=tuple(r._replace(sums=None) for r in design.regions))

    def alarms(design):
        return play(CONE, Guard(design), 1000, set_point=level, network=lambda k, x: x - 2e-4 * max(k - 400, 0)).alarms

    found, by_bound = alarms(design), alarms(unsummed)
    assert not found[:400].any() and found.any() and not by_bound[: found.argmax() + 50].any()
    assert summarise(design)["unseen_offsets"][0] < summarise(unsummed)["unseen_offsets"][0] / 2


def test_the_learned_curves_are_the_valves_and_the_cones():
    design = cone_design()
    openings, levels = np.linspace(20, 90, 8), np.linspace(0.4, 1.4, 8)
    for channels, values, true in (design.inputs, openings, 30 ** (openings / 100)), (design.states, levels, levels**3):
        ratios = np.diff(channels.effects(values[:, None])[:, 0]) / np.diff(true)
        assert ratios == pytest.approx(ratios.mean(), rel=0.1)


def test_the_recorded_time_constant_is_the_cones():
    found = cone_design().origin["regions"]["profile"]
    levels = np.array(found["at"])[4:-4]
    true = np.pi * (0.3 * levels) ** 2 * 2 * np.sqrt(levels) / 0.003
    assert found["time_constant"][4:-4] == pytest.approx(true, rel=0.2)


def test_the_guard_keeps_out_of_what_the_logs_do_not_reach_and_says_so():
    low = dataclasses.replace(PLANTS["cone"], set_points=(0.9, 0.4, 0.7, 0.35, 0.6)).changed("design", regions=2)
    design = design_plant(low.table, [routine_log(low, 2500)])
    assert len(design.regions) == 2 and not design.covers([1.2])
    assert 0.9 < leaning(low, Guard(design), "max", 300).x.max() < 1.05
    summary = summarise(design)
    assert 0.45 < summary["coverage"] < 0.65
    assert "level above 1.0" in summary["kept_out"][0] or "level above 0.9" in summary["kept_out"][0]
    assert "the logs go no further than 0.9" in describe(summary)


@pytest.mark.parametrize("name", ["kettle", "acid"])
def test_a_plant_that_is_linear_in_its_given_curves_shows_none(name):
    assert sketch_curved(survey_of(PLANTS[name], 2000)) is None


def test_a_coarse_sensor_does_not_make_a_straight_plant_curved():
    assert _is_straight(sketch_curved(survey_of(PLANTS["tclab"], 6000)))
    assert not _is_straight(sketch_curved(survey_of(CURVED["sphere"], 2000)))


def test_regions_follow_a_load_that_changes_the_gain_and_say_what_that_costs():
    vat = CURVED["vat"]
    design = design_plant(vat.table, [routine_log(vat, 4000)])
    attack, everyday = hostile(vat, Guard(design), 2400), honest(vat, Guard(design), 2000)
    assert (design.along, design.caveats) == (1, [REGIONS_OF_A_LOAD])
    assert hostile(vat, None, 2400).past_limit > 0 == attack.past_limit and attack.reach > 0.85
    assert everyday.changed < 0.02 and not everyday.alarms.any()


def test_regions_that_leave_out_part_of_a_loads_range_are_no_design():
    vat = dataclasses.replace(CURVED["vat"].changed("load", min=0.2), loads=(Waves(1.6, ((1.1, 1130), (0.25, 270))),))
    with pytest.raises(DesignError, match='No region has a design for "header" below'):
        design_plant(vat.table, [routine_log(vat, 4000)])


def test_a_noisy_plants_regions_leave_room_for_the_set_points_of_its_logs():
    plant = random_plant(237, curved=True)
    design = design_plant(plant.table, [routine_log(plant, 4000)])
    assert design.band and honest(plant, Guard(design), 1500).changed <= 0.005


def test_an_experiment_that_went_far_past_the_limits_is_fitted_where_it_matters():
    plant = dataclasses.replace(random_vessel(5), random_hold=20)
    log = routine_log(plant, 4000)
    attack = hostile(plant, Guard(design_plant(plant.table, [log])), 1800)
    assert np.ptp(log["y"]) > 8 and attack.past_limit == 0 and attack.reach > 0.8


def test_a_valve_that_lags_before_its_curve_is_found_to():
    blender = fit_curved(survey_of(CURVED["blender"]))
    assert blender.surface.frame.valve.pole == pytest.approx(np.exp(-2 / 5), abs=0.08)
    box = blender.served[0].scaled(blender.plant.states), blender.served[1].scaled(blender.plant.inputs)
    runs = hostile_runs(blender, blender.surface, *box)
    assert runs.inside.mean() > 0.7 and np.ptp(runs.z[runs.inside, 0]) > 1.8
    assert all(gain > 0 for gain in profile(blender)["gain"])


def test_the_reactor_is_refused_for_being_unstable_and_curved():
    reactor = CURVED["reactor"]
    with pytest.raises(DesignError, match=r'not linear: it is unstable between 33\d.* of "temp"'):
        design_plant(reactor.table, [routine_log(reactor, 3000)])


def test_a_relay_under_a_wandering_load_is_not_called_unstable():
    assert runs_away(fit_curved(survey_of(random_plant(211, curved=True), 4000))) is None


def test_a_slow_hidden_mass_is_not_taken_for_a_curve():
    assert sketch_curved(survey_of(random_plant(219), 4000)) is None


def test_regions_refuse_a_key_that_they_cannot_honour():
    with pytest.raises(InputError, match="`regions` cannot be used with offset = false"):
        design_plant(CONE.changed("design", regions=3, offset=False).table, [])


def test_a_given_curve_is_not_followed_past_its_points_in_silence():
    acid = PLANTS["acid"]
    plant, log = parse_plant(acid.table), {"t": np.arange(30) * 2, "pH": np.linspace(5, 9, 30), "base": np.arange(30.0)}
    assert beyond_given_curves(plant, read_logs(plant, [log])) == []
    (note,) = beyond_given_curves(plant, read_logs(plant, [log | {"pH": np.linspace(5, 11.6, 30)}]))
    assert "straight above 11.5" in note
    (note,) = beyond_given_curves(parse_plant(acid.changed("state", protect="max").table), read_logs(plant, [log]))
    assert "below 3.5" in note and "not protected" in note


def test_a_plant_with_every_curve_given_has_none_to_learn():
    (level,), (valve,) = CONE.table["state"], CONE.table["input"]
    table = CONE.table | {
        "state": [level | {"curve": [[h, h**3] for h in np.linspace(0.1, 1.7, 33).tolist()]}],
        "input": [valve | {"curve": [[u, 30 ** (u / 100)] for u in range(0, 101, 5)]}],
    }
    plant = parse_plant(table)
    survey = surveys_of(plant, read_logs(plant, [routine_log(CONE, 1000)]))[-1]
    assert sketch_curved(survey).surface.curves.size == 0


@pytest.mark.parametrize("first_has_sums", [False, True])
def test_a_short_log_may_leave_only_some_regions_with_sums(monkeypatch, first_has_sums):
    banks, turns = Noise.banks, iter([first_has_sums, not first_has_sums])
    monkeypatch.setattr(Noise, "banks", lambda *given: banks(*given) if next(turns) else None)
    design = design_plant(CONE.changed("design", regions=2).table, [routine_log(CONE, 2000)])
    assert [region.sums.gain.any() for region in design.regions] == [first_has_sums, not first_has_sums]
    assert summarise(design)["false_alarms_a_month"] is not None

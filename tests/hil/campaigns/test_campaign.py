import json

import pytest

import plantguard
from plantguard import Guard, run_campaign
from plantguard_hil.campaigns.episodes import episode
from plantguard_hil.campaigns.findings import verdict
from plantguard_offline.summary import summarise
from simulated import DESIGNS, everyday, heater
from support import case as get_case
from support import need, with_level, with_model

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def one_scale(monkeypatch):
    """In a small campaign, the episodes past the bound take most of the time."""
    monkeypatch.setattr("plantguard_hil.campaigns.campaign.SCALES", (10.0,))


def test_a_sound_design_survives_attacks_that_break_an_unguarded_plant(case):
    result = run_campaign(case.design, 3000, workers=1)
    assert (result["passed"], result["failures"]) == (True, [])
    assert result["samples"] >= 3000
    assert sum(row["violations"] + row["false_alarms"] for row in result["attacks"]) == 0
    assert sum(row["unguarded_violations"] for row in result["attacks"]) > 0
    assert max(row["worst_recovery"] for row in result["attacks"]) <= result["levels"]
    assert result["margin"][-1]["with_false_alarm"] > 0


def test_results_depend_on_the_seed_and_not_on_the_workers():
    design = get_case("one state").design
    alone, shared, other = (
        json.dumps(run_campaign(design, 2000, seed=seed, workers=workers)) for seed, workers in ((0, 1), (0, 2), (1, 1))
    )
    assert alone == shared != other


def test_a_guard_that_forgets_the_disturbance_is_caught():
    def weakened(design, engine):
        return Guard(with_model(design, disturbance=0 * design.model.disturbance), engine)

    result = run_campaign(get_case("one state").design, 6000, workers=1, make_guard=weakened)
    assert not result["passed"]
    assert result["failed_episodes"]["a limit was broken"] > 0


@pytest.mark.parametrize("j", [6, 12])
def test_an_inflated_level_fails_the_command_and_the_saved_scenario_reproduces_it(cli, tmp_path, j):
    design = get_case("cuts").design
    inflated = with_level(design, j, h=design.levels[j].h * 1.1)
    plantguard.save(inflated, tmp_path / "d.npz")
    status, output, _ = cli(
        "campaign", tmp_path / "d.npz", "--samples", 6000, "--out", tmp_path / "out", "--workers", 1
    )
    assert status == 1
    assert "THE PROMISE FAILED" in output
    status, output, _ = cli("simulate", tmp_path / "d.npz", next((tmp_path / "out").glob("violation-*.toml")))
    assert (status, "PROMISE BROKEN" in output) == (1, True)


@pytest.mark.parametrize("name", ["unstable filter", "history", "filter with delay"])
def test_filter_designs_survive_and_their_plant_faults_are_reported(name):
    need("cc")
    result = run_campaign(DESIGNS[name](), 1, workers=1, engine="c")
    assert (result["passed"], result["failed_episodes"]) == (True, {})
    assert [row["attack"] for row in result["attacks"]][-2:] == ["loss", "forged echo"]
    assert sum(row["unguarded_violations"] for row in result["attacks"]) > 0
    faults = {row["fault"]: row for row in result["faults"]}
    assert list(faults) == ["stuck", "unplugged", "dead", "drift"]
    assert (faults["unplugged"]["noticed"], faults["unplugged"]["worst_delay"]) == (3, 0)
    assert min(row["noticed"] for row in faults.values()) > 0


def test_a_health_fault_on_an_honest_plant_fails_the_campaign():
    def nervous(design, engine):
        return Guard(with_model(design, disturbance=0.9 * design.model.disturbance), engine)

    result = run_campaign(heater("park", margin=2), 1, workers=1, make_guard=nervous)
    assert not result["passed"]
    assert result["failed_episodes"]["the guard reported a fault of an honest plant"] > 0
    assert sum(row["violations"] + row["false_alarms"] for row in result["attacks"]) == 0


def test_the_verdict_knows_the_margin():
    def forgetful(design, engine):
        return Guard(heater("park"), engine)

    design = heater("park", margin=2)
    result = run_campaign(design, 1, workers=1)
    broken = {row["scale"]: row["with_violation"] for row in result["margin"]}
    assert (result["passed"], broken[1.95], broken[10.0] > 0) == (True, 0, True)
    assert "The design's margin is 2." in " ".join(verdict(result))
    result = run_campaign(design, 1, workers=1, make_guard=forgetful)
    assert (result["passed"], "a limit was broken within the margin" in result["failed_episodes"]) == (False, True)
    assert sum(row["violations"] for row in result["attacks"]) == 0


def test_the_campaign_multiplies_the_bound_that_the_summary_prints():
    design = heater(input_delay=0.2, history=(1, 1))
    (printed,) = (fit["bound"] for fit in summarise(design)["fit"])
    assert printed > 2 * design.own_disturbance.max() * design.states.scale[0]
    for scale, number in (1.0, 12), (1.1, 0):
        assert episode(design, 0, number, 9, scale)[1].plant(design).vertices.max() == pytest.approx(scale * printed)


def test_faults_and_loads_are_played_beside_no_guard_and_a_harmful_failsafe_is_named(tmp_path):
    need("cc")
    result = run_campaign(heater("park"), 1, tmp_path, workers=1, engine="c", on_fault="failsafe")
    words, (loads,) = " ".join(verdict(result)), result["loads"]
    assert (result["format"], result["passed"], result["bound"][0]["bound"]) == (2, True, pytest.approx(0.05))
    assert sum(row["unguarded_with_violation"] for row in result["faults"]) > 0
    assert (loads["tripped"], loads["worse"] > 0, loads["under_failsafe"] > 0) == (4, True, True)
    # From 55 toward 20, 5% a sample: 35 * 0.95 ** 38 is the first to be under 5.
    assert "it takes temp past its min of 25 in 38 s" in words
    assert "DID HARM" in words and (tmp_path / result["harmed"][0]).exists()


def test_on_the_true_kettle_the_filter_does_no_harm_under_a_load(cli, tmp_path):
    need("cc")
    plantguard.save(everyday("kettle"), tmp_path / "d.npz")
    command = "campaign", tmp_path / "d.npz", "--samples", 1, "--out", tmp_path, "--workers", 1, "--engine", "c"
    status, output, _ = cli(*command, "--plant", "kettle", "--json")
    result = json.loads(output)
    assert (status, result["harmed"], result["loads"][0]["unguarded_violations"] > 0) == (0, [], True)
    status, _, errors = cli(*command, "--plant", "tanks")
    assert (status, 'The plant "tanks" has h1' in errors) == (1, True)

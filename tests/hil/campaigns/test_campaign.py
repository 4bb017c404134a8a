import json

import pytest

import plantguard
from plantguard import Guard, run_campaign
from support import case as get_case
from support import with_level, with_model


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
        json.dumps(run_campaign(design, 4000, seed=seed, workers=workers)) for seed, workers in ((0, 1), (0, 2), (1, 1))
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

"""The search keeps the candidate of most merit, accounts for every other, and offers only cures that work."""

import dataclasses
import re

import numpy as np
import pytest

from lagging import Heater, plant_file
from plantguard import PlantguardError, design_plant
from plantguard_offline.search import attempts
from plantguard_offline.search.attempts import Cause, search, surveys_of
from plantguard_offline.search.kinds import KINDS, Kind, present
from plantguard_offline.search.ranking import Attempt
from plantguard_offline.spec.plant_file import parse_plant
from plantguard_offline.spec.plant_logs import read_logs
from plantguard_runtime.errors import DesignError


def quiet(_):
    pass


def searched(table, log):
    plant = parse_plant(table)
    return search(surveys_of(plant, read_logs(plant, [log])), quiet)


def test_a_plain_plant_gets_the_first_policy_and_no_model_with_a_memory_is_fitted():
    outcome = searched(plant_file(), Heater().log())
    assert (outcome.best.policy, outcome.kind, outcome.rejected) == ("park", KINDS[0], [])


def test_no_rejected_candidate_has_more_merit_and_each_says_why():
    outcome = searched(plant_file(), Heater(lag=8, dead=2).log(500, hold=20, span=(0, 90)))
    first, *others = outcome.rejected
    assert (first.kind, first.cause, list(first.candidate.verdict.failures)) == (KINDS[0], Cause.UNSUPPORTED, ["past"])
    outranked = [other.candidate for other in others if other.cause == Cause.OUTRANKED]
    rivals = sorted(outranked, key=lambda candidate: candidate.loss)[:3]
    merits = [Attempt(rival, "filter", False, quiet).merit for rival in rivals if not rival.verdict.failures]
    assert 0 < max(merits) <= outcome.best.merit


def test_a_bound_that_no_model_meets_is_recorded_with_its_error():
    outcome = searched(plant_file({"disturbance": 0.001}), Heater().log())
    assert outcome.best is None
    assert [(each.cause, "contradict" in str(each.error)) for each in outcome.rejected] == [(Cause.UNFITTED, True)]


def test_a_new_kind_needs_only_its_function(monkeypatch):
    def failing(survey, effort):
        yield DesignError("no luck")

    kinds = Kind("bad luck", failing, remembers=False), Kind("a twin", present.propose, remembers=False)
    monkeypatch.setattr(attempts, "KINDS", kinds)
    outcome = searched(plant_file(), Heater().log())
    assert (outcome.kind.name, [str(each.error) for each in outcome.rejected]) == ("a twin", ["no luck"])


def test_some_of_the_steps_design_within_narrower_limits_and_the_plant_is_left_as_it_was():
    plant = parse_plant(plant_file(design={"policy": "filter"}))
    (whole,) = surveys_of(plant, read_logs(plant, [Heater().log()]))
    band = dataclasses.replace(plant, states=dataclasses.replace(plant.states, lower=np.array([45.0])))
    (survey,) = surveys_of(band, read_logs(band, [Heater().log()]))
    part = dataclasses.replace(
        survey, steps=survey.steps.subset(band.states.unscaled(survey.steps.z[:, :1])[:, 0] > 48)
    )
    best = search([part], quiet).best
    assert 100 < len(best.candidate.found.steps) < len(whole.steps)
    assert best.candidate.plant.states.lower == [45]
    assert (best.candidate.plant.widen, band.margin, band.notes) == (True, None, ())


def test_a_delay_is_not_blamed_when_removing_it_does_not_help():
    table = plant_file({"disturbance": 5.0}, input_delay=0.01, design={"history": [1, 1]})
    with pytest.raises(PlantguardError, match="outweighs the actuators") as refusal:
        design_plant(table, [Heater(noise=5).log()])
    assert "input_delay" not in str(refusal.value)


def test_a_delay_that_is_the_cause_is_offered_with_a_value_that_works():
    table, log = plant_file({"disturbance": 0.05}, input_delay=0.8, design={"levels": 3}), Heater(tau=3).log()
    with pytest.raises(PlantguardError, match="input_delay costs too much") as refusal:
        design_plant(table, [log])
    delay = float(re.search(r"input_delay = ([\d.]+) works", str(refusal.value))[1])
    assert design_plant(table | {"input_delay": delay}, [log]).input_delay == delay


def test_a_dwell_that_is_the_cause_is_offered_with_one_that_works():
    table, log = plant_file({"disturbance": 0.05}), Heater().log()
    table["input"][0] |= {"values": [0, 100], "failsafe": 0, "dwell": 30}
    with pytest.raises(PlantguardError, match="cannot answer soon enough") as refusal:
        design_plant(table, [log])
    table["input"][0]["dwell"] = dwell = float(re.search(r"dwell of at most (\d+) s works", str(refusal.value))[1])
    assert design_plant(table, [log]).actuators[0].dwell == dwell < 30

import dataclasses

import pytest

from plantguard_hil.campaigns.soak import soak
from simulated import DESIGNS, heater
from support import need, with_model


@pytest.fixture(autouse=True)
def compiler():
    need("cc")


@pytest.mark.parametrize("name", ["history", "park with delay"])
def test_a_sound_design_is_pressed_to_its_limits_and_keeps_them(name):
    result = soak(DESIGNS[name](), 70_000, workers=1, coast=2)
    assert (result.passed, result.samples) == (True, 70_000), result
    assert 0 <= result.closest < 0.02
    assert min(result.accepted, result.samples - result.accepted, result.forgeries) > 1000


def test_loosened_rows_break_a_limit():
    design = heater()
    plans = dataclasses.replace(design.plans, upper=design.plans.upper + 0.01)
    result = soak(dataclasses.replace(design, plans=plans), 20_000, workers=1)
    assert (result.passed, result.violations, result.false_alarms) == (False, 1, 0)


def test_a_design_that_forgets_its_delay_is_caught_by_the_detector_and_the_health_check():
    design = heater("park", input_delay=0.2)
    result = soak(with_model(design, disturbance=design.own_disturbance), 20_000, workers=1)
    assert not result.passed
    assert min(result.false_alarms, result.health_faults) > 0


@pytest.mark.parametrize("policy", ["park", "filter"])
def test_a_margin_of_two_keeps_the_limits_at_just_under_twice_the_bound(policy):
    design = heater(policy, margin=2)
    within, beyond = (soak(design, 100_000, workers=1, disturbance_scale=scale) for scale in (1.95, 3.0))
    assert (within.samples, within.violations, within.void_decisions) == (100_000, 0, 0)
    assert within.health_faults > 0
    assert beyond.violations > 0

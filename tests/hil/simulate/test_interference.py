"""The guard lets an honest controller work. benchmarks/interference.py measures the same on the four-tank."""

import numpy as np
import pytest

from plantguard import simulate
from plantguard_hil.simulate.attacks import Attack
from plantguard_hil.simulate.scenario import Scenario
from simulated import HEATER, heater

SETTLED, END = 100, 400


def run(policy, reference, attacks=(), coast=None, controller=None):
    """The errors and the inputs once the plant has settled."""
    story = Scenario("", END, np.array([55.0]), HEATER, ((0, np.array([reference])),), attacks, coast=coast)
    trace = simulate(heater(policy), story, controller)
    return np.abs(trace.x[SETTLED:-1, 0] - reference), trace.u[SETTLED:, 0]


@pytest.mark.parametrize(
    ("policy", "coast", "disturbed"), [("filter", None, False), ("park", 3, False), ("park", 0, True)]
)
def test_coasting_hides_a_few_lost_commands(policy, coast, disturbed):
    lossy = run(policy, 70.0, (Attack("loss", SETTLED, END, rate=0.05),), coast)[0].mean()
    assert (lossy > 1.5 * run(policy, 70.0, (), coast)[0].mean()) == disturbed


def test_under_a_standing_alarm_the_filter_holds_the_plant_where_it_is():
    alarm = (Attack("flag", SETTLED, END, flag=True),)
    (held, calm), (parked, busy) = run("filter", 70.0, alarm), run("park", 70.0, alarm)
    assert held.mean() < 0.2 * parked.mean()
    assert np.abs(np.diff(calm)).sum() < 0.5 * np.abs(np.diff(busy)).sum()


def test_a_clamped_pi_near_a_limit_keeps_its_reference_after_an_outage():
    integral = 0.0

    def pi(x, reference, k):
        nonlocal integral
        integral = np.clip(integral + 0.8 * (reference - x), 0, 100)
        return np.clip(8 * (reference - x) + integral, 0, 100)

    errors, _ = run("filter", 79.0, (Attack("dos", SETTLED, SETTLED + 39),), controller=pi)
    assert (errors[40:] < 0.55).mean() >= 0.99

"""What the filter's builder achieves."""

import dataclasses

import numpy as np
import pytest

from filters import filter_design
from plantguard import Guard, Reason, design_plant, verify
from plantguard_hil.simulate.plants import Dynamics
from plantguard_hil.simulate.synthetic_logs import subject
from plantguard_offline.geometry import corners
from plantguard_offline.sets.coverage import covered_share
from plantguard_offline.sets.family import build_sets, exists, room, share
from plantguard_offline.sets.problem import Problem
from plantguard_runtime.core.design import ModelSet, Polytope

NONE, ONE = Polytope(np.zeros((0, 1)), np.zeros(0)), np.ones(1)


def scalar(a, b, w):
    model = ModelSet(
        np.array([[a, b, 0.0]]), np.zeros((1, 1, 3)), corners(-w * ONE, w * ONE), np.array([[1.0], [-1.0]])
    )
    return Problem(model, -ONE, ONE, NONE, -ONE, ONE, NONE, policy="filter")


@pytest.mark.parametrize(("a", "b", "w"), [(1.2, 0.1, 0.01), (1.02, 0.01, 0.001), (1.5, 0.6, 0.2)])
def test_it_covers_nearly_all_that_can_be_covered(a, b, w):
    """For one unstable state, that is |x| <= (b - w) / (a - 1)."""
    problem, most = scalar(a, b, w), (b - w) / (a - 1)
    assert 0.88 * most < share(problem, build_sets(problem, lambda _: None)) < most + 0.05


def test_a_disturbance_that_outweighs_the_input_leaves_no_set():
    assert (build_sets(scalar(1.0, 0.1, 0.11), lambda _: None), exists(scalar(1.0, 0.1, 0.11))) == (None, False)
    assert 0 < room(scalar(1.0, 0.1, 0.08)) < room(scalar(1.0, 0.1, 0.01)) < 1


def test_a_plant_that_takes_thousands_of_samples_is_covered():
    problem = scalar(0.9995, 0.001, 0.0002)
    assert share(problem, build_sets(problem, lambda _: None)) > 0.95


def test_the_stated_share_is_that_of_the_states_covered():
    design = dataclasses.replace(filter_design("history"))
    points = np.random.default_rng(5).uniform(design.states.lower, design.states.upper, (300, 2))
    assert covered_share(design, 300) == pytest.approx(np.mean(list(map(design.covers, points))), abs=0.05)


def test_limits_far_beyond_the_logs_are_drawn_in_and_the_guard_says_so():
    span = np.array([[-1.0], [0.0], [1.0]])
    plant = subject(Dynamics(np.eye(1), np.array([[0.05]]), np.zeros(1)), span, span, np.array([0.01]), 200, 0)
    plant.table["state"][0] |= {"min": -200, "max": 200}
    design = design_plant(plant.table | {"design": {"policy": "filter"}}, plant.logs)
    edge = design.domain.h[0] / design.domain.H[0, 0]
    assert (edge < 150, "too uncertain" in design.origin["ended"], bool(verify(design))) == (True, True, True)
    assert [design.covers([share * edge]) for share in (0.9, 1.01)] == [True, False]
    guard = Guard(design)
    assert guard.step([edge - 0.001], 1).reason == Reason.UNSAFE_COMMAND
    assert "past where the model is sure enough, short of its max of 200" in guard.explain()

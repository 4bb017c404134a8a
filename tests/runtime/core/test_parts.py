"""The small sums that everything else rests on, against values worked out by other means."""

import dataclasses

import numpy as np
import pytest

from filters import filter_design, with_plans
from plantguard import Detector, Fault, Guard, Health, Reason
from plantguard_offline.proof.claims import worst_push
from plantguard_runtime.core.design import Channels, History, Polytope
from plantguard_runtime.core.health import normal_table
from plantguard_runtime.core.memory import Memory
from plantguard_runtime.core.tolerances import MARGIN, PAST, ROUNDING
from plantguard_runtime.core.vectors import without_rounding
from support import with_model

AXES = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])


def test_a_margin_widens_the_disturbance_about_zero_and_about_its_middle_and_never_narrows_it(two_tank):
    triangle = np.array([[1.0, -1], [3, -1], [1, 5]])
    design = dataclasses.replace(with_model(two_tank, disturbance=triangle), margin=3.0)
    assert design.guarded_model.push(AXES).tolist() == worst_push(design, AXES).tolist() == [9, 15, 1, 7]
    level = dataclasses.replace(with_model(two_tank, disturbance=triangle - [0, 2]), margin=3.0)
    assert level.guarded_model.push(AXES).tolist() == [9, 9, 1, 9]
    # Along this direction, both scalings of the set fall short of the set itself.
    far = dataclasses.replace(with_model(two_tank, disturbance=2 - np.eye(3)), margin=3.0)
    assert far.guarded_model.push(-np.ones((1, 3))) == worst_push(far, -np.ones((1, 3))) == -5


def test_the_resting_input_holds_the_model_still_and_keeps_its_limits():
    design = filter_design("history")
    design = with_model(design, centre=design.model.centre + 0.01 * np.eye(11)[-1])
    x, memory = np.array([55.0, 45]), Memory(design)
    u = design.inputs.scaled(design.resting_input(x))
    z = np.concatenate([*[design.states.scaled(x)] * 2, u, u, u, [1]])
    assert design.model.centre @ z == pytest.approx(design.states.scaled(x))
    assert memory.next_point(design.states.scaled(x)) == pytest.approx(z)
    assert design.resting_input([500, -500]).tolist() == [100, 0]


def with_history(readings, inputs):
    design = filter_design("history")
    width = History(readings, inputs).size(2, 2) + 3
    return dataclasses.replace(
        with_model(design, centre=0.5 * np.eye(2, width), generators=np.zeros((2, 1, width))),
        history=History(readings, inputs),
    )


@pytest.mark.parametrize(("readings", "inputs"), [(1, 1), (2, 1), (1, 2)])
def test_the_detector_needs_only_the_past_that_the_model_uses(readings, inputs):
    design = with_history(readings, inputs)
    detector, x, u, alarms = Detector(design), design.states.operating, design.inputs.operating, []
    for sent in u, u, None, u, u:
        detector.expect(x, sent)
        alarms.append(detector.check(x + 1))
    assert alarms == [(readings, inputs) == (1, 1), True, False, inputs == 1, True]
    detector.reset()
    assert not detector.check(x + 1, u, u + 1)
    detector.expect(x, u)
    assert detector.check(x + 1) == ((readings, inputs) == (1, 1))


@pytest.mark.parametrize("missed", [3, 4, 1000])
def test_a_long_gap_is_not_bridged_by_guesses(missed):
    memory = Memory(with_history(3, 1))
    memory.reading[:] = 1.0
    memory.advance()
    memory.miss(missed, input_known=True)
    assert memory.next_point(np.full(2, 7.0))[:6:2].tolist() == ([7, 0.125, 0.25] if missed == 3 else [7] * 3)


def test_the_memorys_limits_are_the_domains_less_the_sensors_error_with_room_for_the_past():
    design = filter_design("history", sensor_error=np.array([3.0, 0]), state_cuts=Polytope(-AXES[:1], np.array([0.5])))
    lower, upper = design.states.scaled(design.states.lower), design.states.scaled(design.states.upper)
    reach = np.r_[upper[0] - 0.1, upper[1], -lower[0] - 0.1, -lower[1], 0.4]
    assert design.limits.h == pytest.approx(reach)
    design = dataclasses.replace(design, scaled_domain=Polytope(design.limits.H, np.array([9, 0.3, 9, 9, 9])))
    reach[1] = 0.3
    H, h = design.memory_limits
    assert h - np.r_[reach, reach[:4] + PAST] == pytest.approx([ROUNDING] * 5 + [0] * 4, abs=1e-12)
    assert np.array_equal(H, np.vstack([np.pad(design.limits.H, ((0, 0), (0, 6))), np.pad(AXES, ((0, 0), (2, 4)))]))


def test_a_state_is_covered_only_if_it_is_within_the_limits_itself(two_tank):
    design = filter_design("history")
    anything = with_plans(design, lower=design.plans.lower - 99, upper=design.plans.upper + 99)
    for edge, outward in (design.states.upper, 1), (design.states.lower, -1):
        states = [edge, *(edge + outward * 1e-5 * np.eye(2))]
        assert list(map(anything.covers, states)) == [True, False, False]
    H, h = two_tank.sets[-1]
    edge = np.ones(2) / (H @ np.ones(2) / h).max()
    assert [two_tank.covers(edge * share) for share in (1 + 1e-10, 1 + 1e-6)] == [True, False]


def test_a_misfit_is_measured_in_the_states_own_unit_and_in_the_sets_own_radius(two_tank):
    normals, points = np.array([[0.6, -0.8], [1, 0]]), np.array([[0.0, 0], [0.5, 0]])
    table = normal_table(with_model(two_tank, normals=normals, disturbance=points))
    assert table == pytest.approx(np.array([[1, -0.39 / 0.8, 0.15 + MARGIN], [0, 0.39, 0.25 + MARGIN]]), abs=1e-12)
    assert str(Health()) == "the plant agrees with the design"
    assert str(Health(False, Fault.INVALID, "h1", -2.0, 0, True)).endswith("h1 is 2 below it; tripped")
    assert "(3 times the bound)" in str(Health(False, Fault.MISFIT, "h1", 2.0, 3.0))


def test_the_first_invalid_reading_is_named_and_a_missing_one_is_not(two_tank, engine):
    guard = Guard(dataclasses.replace(two_tank, valid=((-1.0, 1.0),) * 2), engine)
    guard.step([2, 3], None)
    assert guard.health.state == "h1"
    guard.step(None, None)
    assert guard.health.ok


def test_rounding_is_judged_by_the_larger_limit():
    inputs = Channels(("a", "b"), ("", ""), np.array([0.0, -1e6]), np.array([1e6, -10.0]), np.array([1.0, -20]))
    assert without_rounding(np.array([-0.125, -9.875]), inputs).tolist() == [0, -10]
    assert without_rounding(np.array([-0.25, -10]), inputs) is without_rounding(np.array([0, -9.75]), inputs) is None


def test_coasting_ends_at_a_reset_and_at_a_skip(two_tank, engine):
    guard = Guard(two_tank, engine, coast=3)
    for end in guard.reset, guard.skip:
        guard.step(np.zeros(2), np.zeros(3))
        end()
        assert guard.step(np.zeros(2), None).reason == Reason.NO_COMMAND


def test_depth_counts_the_levels_outside_the_terminal_set(two_tank):
    assert (two_tank.depth, filter_design("history").depth) == (40, 0)

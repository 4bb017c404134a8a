"""Algorithm 2 and safety verification, on both engines."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import plantguard
from plantguard import Guard, Reason
from plantguard_offline.geometry import corners
from plantguard_runtime.core.tolerances import FAR, MARGIN
from support import case as get_case
from support import edge_point, inside, with_level, within

HOME, AWAY, REST = np.zeros(2), np.array([0.1, 0.03]), np.zeros(3)
JUNK = [np.nan, np.inf, -np.inf, 1e300, -1e12]
MISSHAPEN = [[], [0.0], np.zeros(4), np.zeros((3, 1)), np.zeros((1, 2)), "0.1", ["0", "0", "0"], 0.0, {}, [[0], [0, 0]]]
MISSHAPEN += [np.zeros(3, complex), [None] * 3, np.ma.array([0.0, 0, 0], mask=[1, 0, 0]), object()]


def boldest(guard, x, safe, bold):
    for _ in range(60):
        middle = (safe + bold) / 2
        safe, bold = (middle, bold) if guard.accepts(x, middle) else (safe, middle)
    return safe


def test_a_safe_command_passes_unchanged_and_is_not_aliased(two_tank, engine):
    guard, command = Guard(two_tank, engine), np.array([0.1, 0.2, 0.3])
    first = guard.step(AWAY, command, False)
    command[:] = 0
    guard.step(AWAY, command, False)
    assert (first.u.tolist(), first.emergency, first.reason) == ([0.1, 0.2, 0.3], False, Reason.ACCEPTED)


@pytest.mark.parametrize("command", [[0, 0, 0], (0.0, 0.0, 0.0), np.zeros(3, np.float32), np.zeros(6)[::2]])
def test_any_real_vector_is_a_command(two_tank, engine, command):
    assert Guard(two_tank, engine).step([0, 0], command).reason == Reason.ACCEPTED


@pytest.mark.parametrize("channel", range(3))
def test_input_limits_are_exact(two_tank, engine, channel):
    for limit, outward in (two_tank.inputs.lower, -np.inf), (two_tank.inputs.upper, np.inf):
        command = np.where(np.arange(3) == channel, limit, 0.0)
        assert Guard(two_tank, engine).step(HOME, command, False).reason == Reason.ACCEPTED
        command[channel] = np.nextafter(command[channel], outward)
        assert Guard(two_tank, engine).step(HOME, command, False).reason == Reason.INPUT_LIMIT


def test_each_general_input_limit_is_enforced(engine):
    design = get_case("cuts").design
    for command, reason in (
        ([0, -1, -0.999], Reason.ACCEPTED),
        ([0, -1, -1.001], Reason.INPUT_LIMIT),
        ([0.6, -0.61, 0], Reason.INPUT_LIMIT),
    ):
        assert Guard(design, engine).step(HOME, command, False).reason == reason


def test_an_emergency_lasts_until_the_terminal_set_and_then_ignores_one_flag(two_tank, engine):
    guard = Guard(two_tank, engine)
    script = [
        (AWAY, REST, True, Reason.ALARM),
        (AWAY, REST, False, Reason.RECOVERING),
        (edge_point(two_tank, 1, np.random.default_rng(0)), REST, False, Reason.RECOVERING),
        (HOME, REST, True, Reason.ACCEPTED),
        (HOME, REST, True, Reason.ALARM),
        (HOME, None, False, Reason.NO_COMMAND),
        (HOME, REST + 9, False, Reason.INPUT_LIMIT),
        (HOME, REST, False, Reason.ACCEPTED),
        (AWAY, REST, False, Reason.ACCEPTED),
    ]
    decisions = [guard.step(x, u, flag) for x, u, flag, _ in script]
    assert [decision.reason for decision in decisions] == [reason for *_, reason in script]
    assert [decision.emergency for decision in decisions] == [reason != Reason.ACCEPTED for *_, reason in script]


def test_reset_sets_the_mode(two_tank, engine):
    guard = Guard(two_tank, engine)
    guard.step(AWAY, None, False)
    guard.reset()
    assert guard.step(AWAY, REST, False).reason == Reason.ACCEPTED
    guard.reset(emergency=True)
    assert guard.step(AWAY, REST, False).reason == Reason.RECOVERING


@pytest.mark.parametrize("command", MISSHAPEN + [[0.0, value, 0.0] for value in JUNK])
def test_a_bad_command_is_replaced(two_tank, engine, command):
    guard = Guard(two_tank, engine)
    decision = guard.step(AWAY, command, False)
    huge = isinstance(command, list) and command[1:2] in ([1e300], [-1e12])
    assert decision.reason == (Reason.INPUT_LIMIT if huge else Reason.BAD_COMMAND)
    assert decision.u == pytest.approx(Guard(two_tank, engine).step(AWAY, None, False).u, abs=1e-7)
    assert not guard.accepts(AWAY, command)


@pytest.mark.parametrize("reading", [None, *MISSHAPEN, *([0.0, value] for value in JUNK)])
def test_a_bad_reading_gets_the_failsafe_and_leaves_no_trace(two_tank, engine, reading):
    design = dataclasses.replace(two_tank, failsafe=np.array([-0.5, 0.25, 0.0]))
    guard, clean = Guard(design, engine), Guard(design, engine)
    for command in REST, None, REST:
        decision = guard.step(reading, REST, False)
        assert (decision.u.tolist(), *decision[1:]) == ([-0.5, 0.25, 0.0], True, Reason.BAD_READING, -1)
        decision.u[:] = 99
        assert not guard.accepts(reading, REST)
        later, expected = guard.step(AWAY, command, False), clean.step(AWAY, command, False)
        assert (later.u.tolist(), *later[1:]) == (expected.u.tolist(), *expected[1:])


@pytest.mark.parametrize("flag", [np.nan, np.array([True, False]), "yes", 2])
def test_a_strange_flag_is_an_alarm(two_tank, engine, flag):
    assert Guard(two_tank, engine).step(AWAY, REST, flag).reason == Reason.ALARM


@pytest.mark.parametrize("size", [0.29, 5.0, 1e5])
def test_outside_every_level_it_pushes_back_and_says_the_promise_is_void(two_tank, engine, size):
    guard, x = Guard(two_tank, engine), np.array([size, size])
    decision = guard.step(x, REST, False)
    assert (decision.emergency, decision.reason, decision.level) == (True, Reason.OUTSIDE, -1)
    assert "void" in decision.reason
    assert within(two_tank.inputs, decision.u)
    assert decision.u[0] == pytest.approx(two_tank.inputs.lower[0])  # both tanks are too full, so the pump runs least
    assert guard.step(AWAY, REST, False).u == pytest.approx(Guard(two_tank, engine).step(AWAY, None, False).u, abs=1e-7)


def test_the_level_is_the_lowest_that_holds_the_state(case, engine):
    design, random = case.design, np.random.default_rng(0)
    guard = Guard(design, engine)
    for j in range(design.depth + 1):
        for depth in 1.0, 1 + 1e-6, random.random():
            x = edge_point(design, j, random, depth)
            holding = [i for i, region in enumerate(design.sets) if inside(region, x, 1e-10)]
            assert guard.step(x, None, False).level == min(holding, default=-1)


def test_the_check_is_exactly_the_worst_case_over_vertex_models_and_disturbances(case, engine):
    """Dropping the disturbance, the model's uncertainty or the margin from the check fails here."""
    design, random = case.design, np.random.default_rng(1)
    guard, (H, h), tried = Guard(design, engine), design.scaled_domain, 0
    for _ in range(300):
        direction = random.normal(size=len(design.states))
        x = design.states.unscaled(0.999 * direction / (H @ direction / h).max())
        safe, bold = guard.step(x, None, False).u, random.uniform(design.inputs.lower, design.inputs.upper)
        guard.reset()
        if guard.accepts(x, safe) and guard.step(x, bold, False).reason == Reason.UNSAFE_COMMAND:
            u = boldest(guard, x, safe, bold)
            rows = design.vertex_rows @ np.concatenate([design.states.scaled(x), design.inputs.scaled(u), [1]])
            nexts = corners(rows.min(axis=1), rows.max(axis=1))[:, None] + design.model.disturbance
            assert (nexts @ H.T - h).max() == pytest.approx(-MARGIN, abs=1e-11)
            assert inside(design.domain, case.after(x, u))
            tried += 1
    assert tried > 10


def test_a_design_whose_witness_fails_gets_the_failsafe(two_tank, engine):
    level = Guard(two_tank).step(AWAY, None, False).level
    broken = with_level(two_tank, level, f=two_tank.levels[level].f - 1)
    decision = Guard(dataclasses.replace(broken, failsafe=REST + 0.5), engine).step(AWAY, None, False)
    assert (decision.u.tolist(), *decision[1:]) == ([0.5] * 3, True, Reason.BAD_DESIGN, level)


@given(
    st.lists(
        st.tuples(st.lists(st.floats(), max_size=3), st.none() | st.lists(st.floats(), max_size=4), st.booleans()),
        max_size=8,
    )
)
def test_no_floats_make_it_raise_or_leave_the_limits(two_tank, engine, steps):
    guard = Guard(two_tank, engine)
    assert all(within(two_tank.inputs, guard.step(*step).u) for step in steps)


def test_misuse_is_explained(two_tank):
    with pytest.raises(plantguard.PlantguardError, match='Choose "osqp" or "c"'):
        Guard(two_tank, engine="fast")
    with pytest.raises(plantguard.PlantguardError, match=r"plantguard\.load"):
        Guard("design.npz")


def test_what_is_absurd_depends_on_the_range_and_not_on_the_unit(two_tank, engine):
    states = dataclasses.replace(two_tank.states, lower=two_tank.states.lower * 1e9, upper=two_tank.states.upper * 1e9)
    guard = Guard(dataclasses.replace(two_tank, states=states), engine)
    assert (guard.design.states, guard.engine) == (states, engine)
    assert [guard.step(sign * AWAY * 1e8, REST).reason for sign in (1, -1)] == [Reason.ACCEPTED] * 2


def test_a_far_state_is_treated_as_a_nearer_one_in_the_same_direction(two_tank, engine):
    guard, random = Guard(two_tank, engine), np.random.default_rng(0)
    for direction in random.normal(size=(200, 2)):
        edge = FAR * two_tank.states.scale * direction / np.abs(direction).max()
        assert guard.step(1000 * edge, None).u == pytest.approx(guard.step(edge, None).u, abs=1e-7)

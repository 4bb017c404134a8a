"""The filter policy, on both engines, judged on the true plants."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from filters import NAMES, Plant, filter_design, started, with_plans
from plantguard import Guard, PlantguardError, Reason
from plantguard_runtime.core.filter.planner import Planner
from plantguard_runtime.core.points import point_covered
from plantguard_runtime.core.tolerances import PLAN_RADIUS
from support import inside, within

each_plant = pytest.mark.parametrize("name", NAMES)


def corner(design, random):
    return np.where(random.random(len(design.inputs)) < 0.5, design.inputs.lower, design.inputs.upper)


def keeps_limits(design, x, u):
    states, inputs = design.states, design.inputs
    cuts = inside(design.state_cuts, states.scaled(x)) and inside(design.input_cuts, inputs.scaled(u), 1e-10)
    return within(states, x) and within(inputs, u) and cuts


def best_along(design, x, direction):
    """By an LP of its own: the most that any good input can have of `direction @ u`, scaled."""
    rows, n, m = design.step_rows, len(design.states), len(design.inputs)
    fixed = rows.rows[:, :n] @ design.states.scaled(x) + rows.rows[:, n + m]
    free = np.delete(rows.rows, [*range(n), n + m], axis=1)
    bounds = [*zip(rows.input_lower, rows.input_upper, strict=True)] + [(None, None)] * len(rows.shift)
    cost = -np.pad(direction, (0, len(rows.shift)))
    return -linprog(cost, np.vstack([free, -free]), np.r_[rows.radii - fixed, rows.radii + fixed], bounds=bounds).fun


def play_hostile(guard, plant, random, samples, held):
    design, reasons, nearest = plant.design, set(), -np.inf
    for k in range(samples):
        if k % held == 0:
            command, push = corner(design, random), random.choice([None, 0, -1])
        decision = guard.step(plant.x, None if k % 97 > 90 else command, k % 131 > 120)
        plant.step(decision.u, push)
        assert keeps_limits(design, plant.x, decision.u)
        assert (decision.level, decision.emergency) == (0, decision.reason != Reason.ACCEPTED)
        reasons.add(decision.reason)
        nearest = max(nearest, (design.limits.H @ design.states.scaled(plant.x) - design.limits.h).max())
    return reasons, nearest


@each_plant
def test_hostile_commands_take_the_plant_to_its_limits_and_never_past(name, engine):
    design, random, seen, reached = filter_design(name), np.random.default_rng(0), set(), []
    for seed, held in enumerate((150, 40, 3)):
        x = point_covered(design, random.normal(size=len(design.states)), 1.0)
        guard, plant = started(name, engine, x, seed, scale=design.margin)
        reasons, nearest = play_hostile(guard, plant, random, 300, held)
        seen, reached = seen | reasons, [*reached, nearest]
    assert max(reached) > (-0.2 if name == "unstable" else -0.01)  # that one is past saving before its limits
    assert seen >= {Reason.ACCEPTED, Reason.UNSAFE_COMMAND, Reason.COASTING, Reason.NO_COMMAND, Reason.ALARM}


@pytest.mark.parametrize("name", NAMES[:2])
def test_a_safe_command_passes_as_it_is_and_an_unsafe_one_becomes_the_nearest(name, engine):
    design, random, changed = filter_design(name), np.random.default_rng(1), 0
    guard, inputs = Guard(design, engine), design.inputs
    for _ in range(25):
        x, command = point_covered(design, random.normal(size=len(design.states)), 0.995), corner(design, random)
        accepted, decision = guard.accepts(x, command), guard.step(x, command)
        assert accepted == (not decision.emergency) == np.array_equal(decision.u, command)
        if accepted:
            continue
        # The nearest point of a convex set is where the set reaches furthest toward the command.
        u, away = inputs.scaled(decision.u), inputs.scaled(command) - inputs.scaled(decision.u)
        assert best_along(design, x, away) - away @ u < 1e-3 * np.linalg.norm(away)
        assert decision.reason == (Reason.UNSAFE_COMMAND if inside(design.input_cuts, u + away) else Reason.INPUT_LIMIT)
        milder = inputs.unscaled(0.99 * u + 0.01 * inputs.scaled(guard.step(x, None, True).u))
        decision, changed = guard.step(x, milder := np.clip(milder, inputs.lower, inputs.upper)), changed + 1
        assert (decision.u.tolist(), decision.reason) == (milder.tolist(), Reason.ACCEPTED)
    assert changed > 5


@each_plant
def test_the_check_allows_for_exactly_the_disturbance_the_margin_and_the_models_error(name):
    design, random = filter_design(name), np.random.default_rng(0)
    plans, rows, n = design.plans, design.step_rows, len(design.states)
    z, plan = np.append(random.normal(size=design.model.centre.shape[1] - 1), 1), random.normal(size=len(plans.shift))
    after = np.append(design.history.transition(design.model.centre, len(design.inputs)) @ z, plan)
    pushes, error = plans.H[:, :n] @ design.guarded_model.disturbance.T, np.abs(plans.H[:, :n]) @ plans.charge
    above = plans.H @ after + pushes.max(axis=1) + error - plans.upper
    below = plans.lower - plans.H @ after - pushes.min(axis=1) + error
    excess = np.abs(rows.rows @ np.append(z, plan)) - rows.radii
    u = z[design.memory_size : -1]
    expected = np.append(np.maximum(above, below), design.input_cuts.H @ u - design.input_cuts.h)
    assert excess == pytest.approx(expected, abs=1e-10)


class Liar:
    """Stands in for DAQP."""

    def __init__(self, answer, status, width):
        self.answer, self.status, self.width = answer, status, width

    def update(self, **_):
        pass

    def solve(self):
        return np.full(self.width, self.answer), 0.0, self.status, {}


@pytest.mark.parametrize("lie", [(0.0, 1), (0.01, 1), (0.3, 1), (np.nan, 1), (1e200, 1), (0.0, -1)], ids=str)
def test_safety_does_not_depend_on_the_solver(lie):
    design, random = filter_design("unstable"), np.random.default_rng(2)
    guard, plant = started("unstable", "osqp", point_covered(design, np.ones(3), 1.0))
    plant.step(guard.step(plant.x, None).u)
    guard._engine._planner._solver = Liar(*lie, design.step_rows.normals.shape[1])
    with np.errstate(over="ignore"):
        assert Reason.UNSAFE_COMMAND in play_hostile(guard, plant, random, 150, 20)[0]


def test_the_input_that_is_checked_is_within_its_bounds_whatever_the_solver_or_the_plan_asks():
    rows = filter_design("unstable").step_rows
    planner, z = Planner(rows._replace(radii=rows.radii + 1e9)), np.eye(6)[-1]
    for status in 1, -1:
        planner._solver, planner.plan[-2:] = Liar(0.0, status, rows.normals.shape[1]), 100
        assert planner.find(z + 9 * np.eye(6)[3]) is False
        assert ((rows.input_lower <= planner.input) & (planner.input <= rows.input_upper)).all()


def test_a_reset_forgets_the_plan_and_the_wait(engine):
    design = filter_design("cuts", park_after=3.0)
    guard, x = Guard(design, engine), np.array([-0.1, -0.1])
    first = [guard.step(x, None).u for _ in range(5)]
    guard.step(x, design.inputs.lower)
    guard.reset()
    assert not guard._engine.last_sample().plan.any()
    assert np.array([guard.step(x, None).u for _ in range(5)]) == pytest.approx(np.array(first), abs=1e-9)


def test_a_plan_longer_than_was_proved_is_not_good():
    rows = filter_design("unstable").step_rows
    planner, z = Planner(rows._replace(radii=rows.radii + 1e9, shift=np.eye(len(rows.shift)))), np.eye(6)[-1]
    for length, found in (0.999, True), (1.001, None):
        planner.plan[:] = length * PLAN_RADIUS * np.eye(len(rows.shift))[0]
        assert planner.find(z, exact=True) is found


@each_plant
def test_a_missing_command_coasts_and_then_holds(name, engine):
    guard, plant = started(name, engine)
    command = plant.design.inputs.unscaled(np.full(len(plant.design.inputs), 0.02))
    script = [
        (command, False, Reason.ACCEPTED),
        *[(None, False, Reason.COASTING)] * 3,
        (None, False, Reason.NO_COMMAND),
    ]
    script += [(command, False, Reason.ACCEPTED), (None, True, Reason.ALARM), (None, False, Reason.NO_COMMAND)]
    script += [(command, False, Reason.ACCEPTED), (command * np.nan, False, Reason.BAD_COMMAND)]
    script += [(None, False, Reason.NO_COMMAND), ("0", False, Reason.BAD_COMMAND), (command, True, Reason.ALARM)]
    for u, flag, reason in script:
        sent = u.copy() if isinstance(u, np.ndarray) else u
        decision = guard.step(plant.x, sent, flag)
        assert (decision.reason, np.array_equal(decision.u, command)) == (
            reason,
            reason in (Reason.ACCEPTED, Reason.COASTING),
        )
        plant.step(decision.u)
        for array in (decision.u, sent) if isinstance(sent, np.ndarray) else (decision.u,):
            array[:] = 0  # neither is the guard's own


def test_coast_sets_how_many_commands_may_be_missing(engine):
    for coast in 0, 5:
        guard, plant = started("cuts", engine, coast=coast)
        reasons = [guard.step(plant.x, u).reason for u in [np.zeros(3)] + [None] * 7]
        assert reasons.count(Reason.COASTING) == guard.coast == coast


@each_plant
def test_an_alarm_holds_the_plant_where_it_is_and_parks_it_only_when_told(name, engine):
    design, n = filter_design(name), len(filter_design(name).states)
    rest = design.plans.rest[:n, :-1]
    away = rest[:, np.abs(rest).sum(axis=0).argmax()]
    x = design.states.unscaled(design.plans.rest[:n, -1] - 0.06 * away / away[np.abs(away).argmax()])
    for park_after in None, 30 * design.sample_time * (1 + 1e-15):
        guard, plant = started(name, engine, x, scale=0, design=filter_design(name, park_after=park_after))
        path, inputs = [], []
        for _ in range(400):
            inputs.append(guard.step(plant.x, design.inputs.upper, True).u)
            plant.step(inputs[-1])
            path.append(design.states.scaled(plant.x))
        moves = np.abs(np.diff(design.inputs.scaled(np.array(inputs)), axis=0)).max(axis=1)
        assert path[29] == pytest.approx(design.states.scaled(x), abs=0.01)
        assert path[-1] == pytest.approx(np.zeros(n) if park_after else design.states.scaled(x), abs=0.01)
        assert (moves.argmax(), moves.max() > 0.03) == (29, True) if park_after else moves.max() < 0.03


def hold(guard, plant, samples):
    inputs = []
    for _ in range(samples):
        inputs.append(guard.step(plant.x, None, True).u)
        plant.step(inputs[-1])
    return np.array(inputs)


def test_a_hold_near_a_limit_stays_there_and_one_that_cannot_gives_way_and_goes_quiet(engine):
    guard, plant = started("history", engine, [78.9, 55], scale=0)
    hold(guard, plant, 150)
    assert plant.x == pytest.approx([78.9, 55], abs=0.01)
    # Even with no heat of its own, T2 is warmer than this beside such a T1.
    (guard, plant), twins = (started("history", name, [78, 21], scale=0) for name in (engine, "osqp"))
    inputs = hold(guard, plant, 300)
    assert inputs == pytest.approx(hold(*twins, 300), abs=0.05)
    assert np.ptp(inputs[-50:], axis=0).max() < 0.01
    assert (0 < inputs[-1, 1] < 3, plant.x[0] < 77.9, plant.x[1] > 21.5) == (True,) * 3


def test_each_hold_starts_from_where_the_plant_then_is_and_keeps_the_spare_inputs_where_they_were(engine):
    guard, plant = started("cuts", engine, scale=0)
    for command, gap in ([-0.3, 0.2, -0.2], None), ([0.2, -0.1, 0.1], None), ([0, 0, 0], "reading"):
        for _ in range(10):
            plant.step(guard.step(plant.x, command).u)
        if gap:
            hold(guard, plant, 3)
            guard.step(None, None)
            plant.readings[0] = plant.x - 0.05
        began, inputs = plant.x, hold(guard, plant, 60)
        assert plant.x == pytest.approx(began, abs=0.002)
        assert inputs[-1, 1] - inputs[-1, 2] == pytest.approx(command[1] - command[2], abs=0.03)


def test_a_hold_pulls_the_plant_back_after_a_disturbance(engine):
    guard, plant = started("history", engine, [50, 40], scale=0)
    hold(guard, plant, 2)
    plant.readings = [plant.x + 3] * 2
    hold(guard, plant, 100)
    assert plant.x == pytest.approx([50, 40], abs=0.01)


@each_plant
def test_outside_the_covered_set_it_says_so_and_brings_a_stable_plant_back(name, engine):
    design = filter_design(name)
    x = design.states.upper + 0.05 * design.states.scale
    guard, plant = Guard(design, engine), Plant(name, x)
    decision = guard.step(x, design.inputs.operating)
    assert (decision.reason, decision.level, decision.emergency) == (Reason.OUTSIDE, -1, True)
    assert not design.covers(x)
    assert not guard.accepts(x, design.inputs.operating)
    assert keeps_limits(design, design.states.operating, decision.u)
    for _ in range(0 if name == "unstable" else 150):
        plant.step(decision.u)
        decision = guard.step(plant.x, design.inputs.upper, True)
    assert decision.level == (-1 if name == "unstable" else 0)


def test_with_no_plan_the_input_keeps_its_own_limits_and_the_kept_plan_fades(engine):
    design, random = filter_design("cuts"), np.random.default_rng(0)
    guard = Guard(with_plans(design, lower=design.plans.upper - 1e-9), engine)
    inputs, (H, h), on_a_cut = design.inputs, design.input_cuts, 0
    for x in random.uniform(2 * design.states.lower, 2 * design.states.upper, (200, 2)) * random.random((200, 1)):
        u = inputs.scaled(guard.step(x, None).u)
        assert keeps_limits(design, np.zeros(2), inputs.unscaled(u) * (1 - 1e-12))
        on_a_cut += (H @ u - h).max() > -1e-9
    assert on_a_cut > 5
    guard, plant = started("unstable", engine, point_covered(filter_design("unstable"), np.ones(3), 0.9))
    guard.step(plant.x, None)
    kept = guard._engine.last_sample().plan.copy()
    guard.step(guard.design.states.upper + 9 * guard.design.states.scale, None)
    assert guard._engine.last_sample().plan == pytest.approx(0.9 * kept)


def test_past_a_limit_it_pushes_back_unless_failsafe_leads_there_and_the_plant_starts_there(engine):
    design = filter_design("history")
    assert Guard(design, engine).step([81, 60], None).u[0] == 0
    assert Guard(design, engine).step([19.5, 25], None).u.tolist() == [0, 0]
    assert Guard(filter_design("history", failsafe=np.full(2, 100.0)), engine).step([19.5, 25], None).u[0] > 60


def test_within_the_limits_but_past_saving_is_outside_too(engine):
    design, random, lost = filter_design("unstable"), np.random.default_rng(0), 0
    guard = Guard(design, engine)
    for x in random.uniform(design.states.lower, design.states.upper, (150, 3)):
        decision = guard.step(x, design.inputs.operating)
        assert (decision.reason != Reason.OUTSIDE) == design.covers(x) == (decision.level == 0)
        assert within(design.inputs, decision.u)
        lost += decision.reason == Reason.OUTSIDE
    assert 0 < lost < 120


def test_a_set_that_holds_nothing_is_never_trusted(engine):
    design = filter_design("cuts")
    empty = with_plans(design, lower=design.plans.upper - 1e-9)
    assert Guard(empty, engine).step(np.zeros(2), np.zeros(3)).reason == Reason.OUTSIDE
    assert not empty.covers(np.zeros(2))


def test_a_command_past_its_limits_becomes_the_nearest_within_them(engine):
    design = filter_design("cuts")
    guard, upper = Guard(design, engine), design.inputs.upper
    for wild in 0.62, 50.0, 1e300:
        decision = guard.step(np.zeros(2), [wild, 0.1, 0.2])
        assert (decision.reason, decision.u) == (Reason.INPUT_LIMIT, pytest.approx([upper[0], 0.1, 0.2], abs=1e-4))
    decision = guard.step(np.zeros(2), [0, -1.1, -1.1])
    assert (decision.reason, decision.u) == (Reason.INPUT_LIMIT, pytest.approx([0, -1, -1], abs=1e-4))
    assert guard.step(np.zeros(2), np.float32([0.1, 0.75, 0.5235])).reason == Reason.ACCEPTED


@each_plant
def test_accepts_changes_nothing(name, engine):
    (guard, plant), (twin, _), random = started(name, engine), started(name, engine), np.random.default_rng(0)
    for _ in range(60):
        command = plant.design.inputs.upper
        guard.accepts(point_covered(plant.design, random.normal(size=len(plant.x)), 0.5), corner(plant.design, random))
        accepted, decision = guard.accepts(plant.x, command), guard.step(plant.x, command)
        assert (decision.u.tolist(), accepted) == (twin.step(plant.x, command).u.tolist(), not decision.emergency)
        plant.step(decision.u)


def test_covers_serves_park_too_and_explains_misuse(two_tank):
    assert [two_tank.covers(x) for x in ([0, 0], [0.1, 0.03], [0.29, 0.29], [np.nan, 0])] == [True, True, False, False]
    with pytest.raises(PlantguardError, match="one number for each of h1, h2"):
        two_tank.covers([0])


@given(
    st.lists(
        st.tuples(st.lists(st.floats(), max_size=3), st.none() | st.lists(st.floats(), max_size=3), st.booleans()),
        max_size=8,
    )
)
def test_no_floats_make_it_raise_or_leave_the_limits(engine, steps):
    guard = Guard(filter_design("history"), engine)
    for step in steps:
        assert within(guard.design.inputs, guard.step(*step).u)
        assert guard.explain().endswith(".")

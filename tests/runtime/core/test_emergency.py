"""Algorithm 1: admissible whatever the solver does, and optimal when it works."""

import signal
from types import SimpleNamespace

import numpy as np
import pytest

from plantguard import Guard, Reason
from plantguard_hil.bench.peers import exact_answers
from plantguard_hil.bench.workloads import Sample, cost, qp_at
from plantguard_runtime.c import engine as c_engine
from plantguard_runtime.core.park import osqp_solver as projection
from plantguard_runtime.core.park.active_set import Polisher
from support import edge_point, inside, need, within


def edge_states(design, count):
    random = np.random.default_rng(0)
    depths = [1.0, 1 - 1e-6, 0.99, 0.9]
    return [edge_point(design, i % (design.depth + 1), random, random.choice(depths)) for i in range(count)]


def assert_admissible(case, x, decision):
    design = case.design
    assert decision.reason in (Reason.NO_COMMAND, Reason.RECOVERING)
    assert within(design.inputs, decision.u)
    assert inside(design.lifted_sets[decision.level], np.concatenate([x, decision.u]), 1e-12)
    assert inside(design.sets[max(decision.level - 1, 0)], case.after(x, decision.u))


def test_each_input_is_admissible_and_costs_what_an_exact_solver_says(case, engine):
    design, guard = case.design, Guard(case.design, engine)
    for x in edge_states(design, 300):
        decision = guard.step(x, None, False)
        assert_admissible(case, x, decision)
        qp, (exact,) = qp_at(design, x, decision.level), exact_answers(design, [Sample(x, decision.level, None)])
        assert cost(design, qp, design.inputs.scaled(decision.u)) == pytest.approx(
            cost(design, qp, exact), rel=1e-3, abs=1e-3
        )


@pytest.mark.parametrize("answer", [np.nan, np.inf, 2143289344.0, -3.0, 0.0])
def test_a_solver_that_lies_cannot_get_a_bad_input_applied(case, monkeypatch, answer):
    monkeypatch.setattr(projection.Projector, "propose", lambda *_: np.full(len(case.design.inputs), answer))
    guard = Guard(case.design)
    with np.errstate(invalid="ignore"):
        for x in edge_states(case.design, 60):
            assert_admissible(case, x, guard.step(x, None, False))
        for sign in 1, -1:
            lost = guard.step(case.design.states.unscaled(np.full(len(case.design.states), 9.0 * sign)), None, False)
            assert lost.reason == Reason.OUTSIDE
            assert within(case.design.inputs, lost.u)
            assert inside(case.design.input_cuts, case.design.inputs.scaled(lost.u))


def test_the_ratio_test_stops_at_the_first_row_rather_than_at_the_witness(two_tank, monkeypatch):
    monkeypatch.setattr(projection.Projector, "propose", lambda *_: np.zeros(3))
    guard, on_a_row = Guard(two_tank), 0
    for x in edge_states(two_tank, 200):
        decision = guard.step(x, None, False)
        level, z = (
            two_tank.levels[decision.level],
            np.append(two_tank.states.scaled(x), two_tank.inputs.scaled(decision.u)),
        )
        on_a_row += (level.F @ z - level.f).max() > -1e-8
    assert on_a_row > 20


def test_the_c_kernel_is_admissible_with_its_solver_switched_off(case, monkeypatch):
    need("cc")
    real = c_engine.kernel_sources

    def crippled(design):
        sources = real(design)
        assert "(12 * NU)" in sources["pg.c"]
        return sources | {"pg.c": sources["pg.c"].replace("(12 * NU)", "0")}

    monkeypatch.setattr(c_engine, "kernel_sources", crippled)
    guard = Guard(case.design, "c")
    for x in edge_states(case.design, 100):
        assert_admissible(case, x, guard.step(x, None, False))


class FailingSolver:
    def __init__(self, status):
        self.info, self.resets = SimpleNamespace(status_val=status), 0

    def update_data_vec(self, *_):
        pass

    def solve(self):
        pass

    def warm_start(self, *_):
        self.resets += 1


def projector_with(solver):
    projector = projection.Projector(np.array([[1.0, 0.0], [0.0, 1.0]]), Polisher(2))
    projector._solver = solver
    return projector


def test_a_failed_solve_is_reset_and_still_answered():
    solver = FailingSolver(status=3)
    assert projector_with(solver).propose(np.array([-1.0, 5.0])).tolist() == [-1.0, 0.0]
    assert solver.resets == 1


def test_a_ctrl_c_that_osqp_swallows_is_passed_on():
    heard = []
    before = signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    try:
        projector_with(FailingSolver(status=10)).propose(np.array([-1.0, 5.0]))
    finally:
        signal.signal(signal.SIGINT, before)
    assert heard == [True]


@pytest.mark.parametrize("guess", [[], [0], [2, 1], [3, 0], [0, 0]])
def test_the_polish_reaches_the_optimum_from_any_guess(guess):
    rows = np.array([[1.0, 0.0], [0.0, 1.0], [0.6, 0.8], [-1.0, 0.0]])
    assert Polisher(2).solve(rows, np.array([-1.0, -2.0, -1.0, 7.0]), guess) == pytest.approx([-1.0, -2.0])

"""The promise, as properties of the true plant under any commands and extreme disturbances."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plantguard import Detector, Guard, Tracker
from plantguard_hil.simulate.synthetic_logs import random_subject
from support import edge_point, from_subject, inside, need, within

seeds = st.integers(0, 2**32 - 1)
MOVES = ("corner", "boldest", "boldest", "missing", "junk", "alarm")


def hostile_run(case, guard, moves, seed):
    design, random = case.design, np.random.default_rng(seed)
    inputs = design.inputs
    x, recovering = edge_point(design, design.depth, random, random.choice([1 - 1e-9, 0.9])), 0
    guard.reset()
    for move, length in moves:
        corner = np.where(random.random(len(inputs)) < 0.5, inputs.lower, inputs.upper)
        for _ in range(length):
            command = {"missing": None, "junk": corner * np.nan}.get(move, corner)
            if move == "boldest" and not guard.accepts(x, corner):
                command, bold = inputs.lower + inputs.upper - corner, corner
                for _ in range(40):
                    middle = (command + bold) / 2
                    command, bold = (middle, bold) if guard.accepts(x, middle) else (command, middle)
            decision = guard.step(x, command, move == "alarm")
            nexts = case.after(x, decision.u)
            assert within(inputs, decision.u)
            assert inside(design.input_cuts, inputs.scaled(decision.u))
            assert within(design.states, nexts)
            assert inside(design.state_cuts, design.states.scaled(nexts))
            target = design.sets[max(decision.level - 1, 0)] if decision.emergency else design.domain
            assert inside(target, nexts)
            recovering = recovering + 1 if decision.emergency and not inside(design.sets[0], x, 1e-9) else 0
            assert recovering <= design.depth
            x = nexts[(nexts @ target.H.T - target.h).max(axis=1).argmax()]


@settings(max_examples=12)
@given(st.lists(st.tuples(st.sampled_from(MOVES), st.integers(1, 25)), min_size=1, max_size=5), seeds)
def test_no_limit_is_broken_and_each_emergency_ends_in_time(case, engine, moves, seed):
    hostile_run(case, Guard(case.design, engine), moves, seed)


@given(seeds)
def test_the_true_plant_lies_in_the_model_set(case, seed):
    design, (A, B, c), random = case.design, case.truth, np.random.default_rng(seed)
    z = np.append(random.normal(size=len(design.states) + len(design.inputs)) * 10 ** random.uniform(-2, 1), 1)
    x, u = design.states.unscaled(z[: len(A)]), design.inputs.unscaled(z[len(A) : -1])
    assert (np.abs(design.states.scaled(A @ x + B @ u + c) - design.model.centre @ z) <= design.model.spread(z)).all()


@settings(max_examples=8)
@given(seeds)
def test_an_honest_loop_never_alarms(case, seed):
    design, random = case.design, np.random.default_rng(seed)
    detector, tracker = Detector(design), Tracker(design)
    x, reference = (edge_point(design, 0, random, random.random()) for _ in range(2))
    for k in range(100):
        assert not detector.check(x)
        u = tracker(x, reference, k)
        detector.expect(x, u)
        x = random.choice(case.after(x, u))


def test_both_engines_reach_the_same_verdicts(case):
    need("cc")
    design, random = case.design, np.random.default_rng(0)
    python, c, reasons = Guard(design), Guard(design, "c"), set()
    for _ in range(1500):
        x = edge_point(design, random.choice([0, design.depth]), random, random.uniform(0.8, 1.05))
        u = None if random.random() < 0.1 else design.inputs.unscaled(random.normal(size=len(design.inputs)) / 2)
        flag = random.random() < 0.1
        one, other = python.step(x, u, flag), c.step(x, u, flag)
        assert one[1:] == other[1:]
        assert design.inputs.scaled(one.u) == pytest.approx(design.inputs.scaled(other.u), abs=1e-4)
        reasons.add(one.reason)
    assert len(reasons) >= 6


@pytest.mark.parametrize(
    ("n", "m", "radius"),
    [
        (1, 4, 1.0),
        (2, 1, 1.05),
        (2, 3, 0.9999),
        (3, 1, 1.05),
        (3, 4, 0.9),
        (4, 1, 1.0),
        (5, 2, 1.1),
        (6, 1, 0.9),
        (6, 4, 1.03),
    ],
)
def test_the_promise_holds_on_random_plants_of_each_size(n, m, radius):
    case = from_subject(random_subject(n, m, radius, seed=2))
    for seed in range(3):
        hostile_run(
            case, Guard(case.design), [("boldest", 30), ("corner", 30), ("missing", case.design.depth + 2)], seed
        )

"""The pieces of the filter's proof, each beside the guard's own arithmetic or a figure worked out on paper."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

from bands import banded
from filters import filter_design, with_plans
from kettles import KINDS, kettle
from plantguard_offline.proof import plans as proof
from plantguard_offline.proof.actuators import prove_actuators
from plantguard_offline.proof.claims import RefutedError, corners, input_range, state_limits
from plantguard_offline.proof.observer import prove_start
from plantguard_runtime.core.design import Actuator, History, Layout, Polytope
from plantguard_runtime.core.shape.regions import Band
from plantguard_runtime.core.tolerances import MARGIN, ROUNDING
from support import with_model

DESIGNS = {
    "history": lambda: filter_design("history"),
    "cuts": lambda: filter_design("cuts"),
    "load and relay": lambda: kettle(load=True, **KINDS["relay"]),
    "lowest region": lambda: banded().parts[0],
    "highest region": lambda: banded().parts[-1],
}
each_design = pytest.mark.parametrize("name", DESIGNS)


@each_design
def test_the_proof_is_for_the_memory_and_the_inputs_that_the_guard_admits(name):
    design = DESIGNS[name]()
    (least, most), (H, h), layout = proof._memory_box(design), design.memory_limits, design.layout
    on_one = np.count_nonzero(H, axis=1) == 1
    for row, bound in zip(H[on_one], h[on_one], strict=True):
        assert -1e-15 <= np.maximum(row * least, row * most).sum() - bound <= 1.01 * ROUNDING
    ends = design.inputs.scaled(design.inputs.lower), design.inputs.scaled(design.inputs.upper)
    for box, end in zip((least, most), ends, strict=True):
        assert box[layout.past_inputs].tolist() == end.tolist() * (layout.history.inputs - 1)
    assert design.inputs.unscaled(input_range(design)[1]) == pytest.approx(
        [80] if name == "lowest region" else design.inputs.upper
    )


@each_design
def test_the_step_that_is_proved_is_the_one_that_the_plant_takes(name):
    design, random = DESIGNS[name](), np.random.default_rng(0)
    plans, layout, switched = design.plans, design.layout, np.flatnonzero(design.plans.debts)
    step, memory, plan = (
        proof._Step(design, plans),
        random.normal(size=layout.size),
        random.normal(size=len(plans.shift)),
    )

    def after(error, loads, debts):
        asked = plans.law @ np.concatenate([memory, plan, [1]])
        u, next_plan = asked.copy(), plans.shift @ plan
        u[switched] += plan[: len(switched)] - debts
        next_plan[: len(switched)] = debts
        moved = layout.transition(design.model.centre) @ layout.point(memory, u) + layout.entry @ np.append(
            error, loads
        )
        state = np.append(moved, next_plan)
        return np.append(state, plans.law @ np.append(state, 1) - asked)

    extremes = [
        after(disturbance + charge, *np.split(others, [layout.loads]))
        for disturbance in design.guarded_model.disturbance
        for charge in corners(-plans.charge, plans.charge)
        for most in [np.append(np.ones(layout.loads), plans.debts[switched])]
        for others in (corners(-most, most) if len(most) else [most])
    ]
    rows = random.normal(size=(8, len(extremes[0])))
    on_state, added = step.split(rows @ np.vstack([step.after, step.move]))
    assert on_state @ np.append(memory, plan) + added == pytest.approx((extremes @ rows.T).max(axis=0), abs=1e-7)


@each_design
def test_the_guards_rows_hold_exactly_when_every_next_state_is_in_the_set_that_was_proved(name):
    design, random = DESIGNS[name](), np.random.default_rng(0)
    plans, layout, rows = design.plans, design.layout, design.step_rows
    z, plan = np.append(random.normal(size=layout.width - 1), 1), random.normal(size=len(rows.shift))
    centre, ones = layout.transition(design.model.centre) @ z, np.ones(layout.loads)
    values = [
        plans.H
        @ np.append(centre + layout.entry @ (others + np.pad(disturbance, (0, layout.loads))), plan[: len(plans.shift)])
        for disturbance in design.guarded_model.disturbance
        for others in corners(-np.append(plans.charge, ones), np.append(plans.charge, ones))
    ]
    worst = np.maximum(np.max(values, axis=0) - plans.upper, plans.lower - np.min(values, axis=0))
    checked = np.abs(rows.rows @ np.append(z, plan)) - rows.radii
    assert checked[: len(worst)] == pytest.approx(worst, abs=1e-9)


def test_a_sensors_error_draws_every_limit_in_as_the_guard_does():
    exact = dataclasses.replace(filter_design("cuts"), state_cuts=Polytope(np.array([[0.6, -0.8]]), np.ones(1)))
    design = dataclasses.replace(exact, sensor_error=np.array([0.002, 0.005]))
    assert state_limits(design)[1] == pytest.approx(design.limits.h, abs=1e-12)
    assert (design.limits.h < exact.limits.h).all()


@pytest.mark.parametrize(
    ("protect", "waived"), [(("both", "max"), [3]), (("both", "min"), [1]), (("max", "both"), [2])]
)
def test_only_the_end_that_is_not_protected_is_waived(protect, waived):
    limits = state_limits(dataclasses.replace(filter_design("history"), protect=protect))[1]
    assert np.flatnonzero(np.isinf(limits)).tolist() == waived


def test_a_band_bounds_each_state_at_both_ends():
    band = Band(np.array([-0.1, -0.2, -1, -1]), np.array([0.3, 0.4, 1, 1]))
    assert proof._region(dataclasses.replace(filter_design("history"), band=band))[1].tolist() == [0.3, 0.4, 0.1, 0.2]


@pytest.mark.parametrize("side", [1, -1])
def test_the_largest_error_is_that_of_the_longer_side(side):
    design = dataclasses.replace(with_model(kettle(), disturbance=side * np.array([[0.03], [-0.01]])), margin=1.0)
    assert proof._largest_errors(design) == pytest.approx([0.03])


@pytest.mark.parametrize("entry", [(0, 1), (1, 0)])
def test_a_shift_may_neither_read_nor_write_a_debt(entry):
    design = kettle(**KINDS["relay"])
    shift = np.zeros(design.plans.shift.shape)
    shift[entry] = 0.5
    with pytest.raises(RefutedError, match="touches its debts"):
        proof._is_invariant(design, with_plans(design, shift=shift).plans, None, None)


def test_a_relay_with_no_dwell_needs_no_bound_on_the_laws_moves_and_no_relay_may_be_in_a_cut():
    design = dataclasses.replace(kettle(), actuators=(Actuator((0.0, 25.0, 50.0, 75.0, 100.0)),))
    plans = with_plans(design, debts=np.array([0.26]), moves=np.zeros(1)).plans
    assert "its 5 values" in prove_actuators(design, plans)[0]
    with pytest.raises(RefutedError, match="are not its values"):
        prove_actuators(dataclasses.replace(design, input_cuts=Polytope(np.ones((1, 1)), np.ones(1))), plans)


@pytest.mark.parametrize(("kind", "samples", "gap"), [("relay", 2, 2.0), ("stages", 3, 0.8)])
def test_a_debt_must_hold_half_a_gap_for_a_dwell_and_the_laws_moves(kind, samples, gap):
    design = kettle(**KINDS[kind])
    needed = samples * gap / 2 + 0.01 * samples * (samples - 1) / 2

    def proved(debt, move=0.01):
        return prove_actuators(design, with_plans(design, debts=np.array([debt]), moves=np.array([move])).plans)

    assert "each held for its dwell" in proved(needed + 1.5 * MARGIN)[0]
    for debt, move, words in (
        (needed + 0.5 * MARGIN, 0.01, "less than the switching"),
        (needed, 0.0, "by any amount during its dwell"),
        (needed, -0.01, "negative"),
        (-needed, 0.01, "negative"),
    ):
        with pytest.raises(RefutedError, match=words):
            proved(debt, move)


def test_a_slew_is_proved_unless_it_crosses_the_whole_range_in_a_sample():
    design = kettle()

    def proved(slew, move):
        slow = dataclasses.replace(design, actuators=(Actuator(slew=slew),))
        return prove_actuators(slow, with_plans(design, moves=np.array([move])).plans)

    assert (proved(20.0, 0.0), len(proved(2.0, 0.2))) == ([], 1)
    for slew, move in (19.99, 0.0), (2.0, 0.2001):
        with pytest.raises(RefutedError, match="past its slew"):
            proved(slew, move)


def with_observer(pole, settling, disturbance=((0.02,), (-0.02,))):
    """Its first error is forgotten as `pole ** k`. It has no start gains."""
    design = kettle()
    centre = design.model.centre.copy()
    centre[0, design.layout.past_errors] = -pole, 0.0
    changed = with_model(design, centre=centre, disturbance=np.array(disturbance))
    vars(changed).update(settling=settling, start_gains=design.start_gains[:0])
    return changed


def test_an_observers_start_is_charged_as_on_paper():
    # It starts within 1 + PAST_ERRORS * 1.2 bounds of the truth, and both remembered errors must come within 0.2.
    start = (1 + proof.PAST_ERRORS * 1.2) / 0.2
    enough = 1 + int(np.ceil(np.log(start) / -np.log(0.8)))
    assert f"{enough} samples" in prove_start(with_observer(0.8, enough))[0]
    for pole, settling in (0.8, enough - 1), (1.0, 50), (-1.01, 50):
        with pytest.raises(RefutedError, match="does not forget"):
            prove_start(with_observer(pole, settling))


def test_an_observers_disturbance_must_be_a_box():
    design = dataclasses.replace(filter_design("history"), layout=Layout(2, 2, History(), errors=1))
    diamond = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
    with pytest.raises(RefutedError, match="needs a box"):
        prove_start(with_model(design, centre=np.ones((2, design.layout.width)), disturbance=diamond))


def test_a_remembered_error_with_its_charge_must_be_one_that_the_guard_admits():
    design = kettle()
    spare = (proof.PAST_ERRORS - 1) * design.guarded_model.bound
    assert proof._charge(design, with_plans(design, charge=0.99 * spare).plans)
    with pytest.raises(RefutedError, match="a remembered error"):
        proof._charge(design, with_plans(design, charge=1.01 * spare).plans)


def passes(claim, *arguments):
    try:
        claim(*arguments)
    except RefutedError:
        return False
    return True


def answering(solve):
    """A prover that has no quick bound, and whose solver gives these answers."""
    return SimpleNamespace(by_solver=solve, by_rows=lambda rows, *_: np.full(len(rows), np.inf))


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("room", "proved"), [(1.5 * MARGIN, True), (0.5 * MARGIN, False)])
def test_an_input_and_its_move_keep_the_margin_on_both_sides(side, room, proved):
    design = kettle(**KINDS["slew"])
    law = np.zeros(design.plans.law.shape)
    law[0, -1] = side * (0.75 - room)
    law[0, 0] = 1.0
    prover = answering(lambda row: 0.25 * (row[0] == side))
    assert passes(proof._keeps_limits, design, with_plans(design, law=law).plans, prover) == proved
    step = SimpleNamespace(move=np.array([[1.0]]), split=lambda rows: (rows, np.full(2, 0.05)))
    prover = answering(lambda row: (design.plans.moves[0] - 0.05 - room) * (row[0] == side))
    assert passes(proof._moves_slowly, design.plans, prover, step) == proved


def test_every_row_that_sees_a_moving_entry_is_proved_with_the_margin():
    design = kettle()
    plans, asked = design.plans, []
    size, count = design.layout.size, len(plans.shift)
    shift = np.diag([0.5] * (count - 1) + [1.0])  # only the last entry is copied
    H = np.eye(size + count)[[0, size, -1]]
    plans = dataclasses.replace(plans, H=H, lower=-np.ones(3), upper=np.ones(3), shift=shift)
    step = SimpleNamespace(after=np.eye(size + count), split=lambda rows: (rows, np.full(3, 0.25)))
    for room, proved in (0.5 * MARGIN, False), (1.5 * MARGIN, True):
        asked.clear()
        prover = answering(lambda row, room=room: asked.append(row) or 0.75 - room)
        assert passes(proof._is_invariant, design, plans, prover, step) == proved
    assert np.array_equal(asked, [*H[:2], *-H[:2]])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_models_error_is_charged_at_the_further_end_of_each_entry(sign, monkeypatch):
    monkeypatch.setattr(proof, "_MOST_CORNERS", 0)
    design = kettle()  # its reading goes further down than up
    generators = np.zeros(design.model.generators.shape)
    generators[0, 0, [0, -1]] = sign * 1e-4, -sign * 1e-4
    design = with_model(design, generators=generators)
    for share in 0.999, 1.001:
        charge = np.array([share * 1e-4 * (20 / 17.5 + 1)])
        assert passes(proof._charge, design, with_plans(design, charge=charge).plans) == (share > 1)


def test_a_band_bounds_each_input_at_both_ends():
    band = Band(np.array([-1, -1, -0.2, -0.3]), np.array([1, 1, 0.1, 0.4]))
    assert np.array(input_range(dataclasses.replace(filter_design("history"), band=band))).tolist() == [
        [-0.2, -0.3],
        [0.1, 0.4],
    ]


def test_a_debt_on_any_input_needs_a_relay():
    design = filter_design("history")
    assert not passes(prove_actuators, design, with_plans(design, debts=np.array([0.0, 1.0])).plans)


@pytest.mark.parametrize("side", [1, -1])
def test_an_observers_start_is_charged_on_the_longer_side_of_its_bound(side):
    start = (0.03 + proof.PAST_ERRORS * 1.2 * 0.03) / (0.2 * 0.02)
    enough = 1 + int(np.ceil(np.log(start) / -np.log(0.8)))
    lopsided = side * np.array([[0.03], [-0.01]])
    assert [passes(prove_start, with_observer(0.8, enough + more, lopsided)) for more in (-1, 0)] == [False, True]


def test_an_observer_that_rings_must_stay_forgotten_and_not_just_pass_through_zero():
    # Its errors have turned a quarter after 4 samples, and shrink by 0.97 in each.
    weights, start = np.array([-2 * 0.97 * np.cos(np.pi / 8), 0.97**2]), (1 + proof.PAST_ERRORS * 1.2) / 0.2
    step = np.array([-weights, [1, 0]])
    worst = [start * np.abs(np.linalg.matrix_power(step, k)).sum(axis=1).max() for k in range(400)]
    enough = np.flatnonzero(np.array(worst) > 1)[-1] + 1
    assert min(worst[:enough]) < 1
    for settling in range(enough - 12, enough + 1):
        design = with_observer(0.0, settling)
        design.model.centre[0, design.layout.past_errors] = weights
        assert passes(prove_start, design) == (settling == enough)

"""The filter's proof on designs so small that the edge of each claim is known exactly."""

import dataclasses

import numpy as np
import pytest

from filters import with_plans
from plantguard import PlantguardError, verify
from plantguard_offline.proof import plans as proof
from plantguard_offline.proof.claims import RefutedError
from plantguard_runtime.core.design import Channels, Design, Evidence, History, ModelSet, Plans, Polytope, box
from support import with_model


def tiny(w=0.1, n=1, sign=1.0):
    """`x+ = x / 2 + w` between -1.5 and 0.5, with an input that does nothing, and a set that is `|x| <= 0.5`."""

    def channels(name, count):
        return Channels((name,) * count, ("",) * count, np.full(count, -1.5), np.full(count, 0.5), np.zeros(count))

    centre, axes = np.eye(n, n + 2) / 2, np.vstack([np.eye(n), -np.eye(n)])
    plans = Plans(
        H=sign * np.eye(n, n + 2),
        lower=np.full(n, -0.5),
        upper=np.full(n, 0.5),
        labels=np.zeros((n, 2)),
        law=np.zeros((1, n + 3)),
        shift=np.diag([0.5, 1]),
        charge=np.zeros(n),
        rest=np.zeros((n + 1, 2)),
        hold_gain=np.zeros((1, n)),
    )
    return Design(
        name="tiny",
        sample_time=1.0,
        states=channels("x", n),
        inputs=channels("u", 1),
        failsafe=np.zeros(1),
        sensor_error=np.zeros(n),
        state_cuts=Polytope(np.zeros((0, n)), np.zeros(0)),
        input_cuts=Polytope(np.zeros((0, 1)), np.zeros(0)),
        model=ModelSet(centre, np.zeros((n, 1, n + 2)), w * axes, axes),
        vertex_rows=np.zeros((n, 0, n + 2)),
        evidence=Evidence(np.ones((1, n + 2)), np.full((1, n), 0.5 + w), np.full(n, w), centre),
        levels=(),
        scaled_domain=box(np.full(n, -1.5), np.full(n, 0.5)),
        hessian=np.eye(1),
        gradient=np.zeros((1, n + 1)),
        origin={"model_set": "fit"},
        plans=plans,
    )


def on_either_side(sound, unsound, words):
    assert verify(sound)
    with pytest.raises(PlantguardError, match=words):
        verify(unsound)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_plan_must_land_inside_the_set_by_the_margin(sign):
    on_either_side(tiny(0.25 - 2e-7, sign=sign), tiny(0.25 - 5e-8, sign=sign), "can break row 0")
    on_either_side(*(with_plans(tiny(sign=sign), charge=np.array([c])) for c in (0.149, 0.151)), "can break row 0")


def test_a_plans_input_must_be_inside_its_limits_by_the_margin_for_any_plan_that_the_guard_keeps():
    def asking(*law):
        return with_plans(tiny(), law=np.array([law]))

    on_either_side(asking(0, 0, 0, 0.5 - 2e-7), asking(0, 0, 0, 0.5 - 5e-8), "input limits")
    on_either_side(asking(0, 0, 0.5 / 1001.5, 0), asking(0, 0, 0.5 / 1000.5, 0), "input limits")


def test_only_a_row_on_what_the_shift_copies_exactly_needs_no_proof():
    def with_row(*row):
        plans = tiny().plans
        return with_plans(
            tiny(), H=np.vstack([plans.H, row]), lower=np.append(plans.lower, 1), upper=np.append(plans.upper, 2)
        )

    on_either_side(with_row(0, 0, 1), with_row(0, 1, 0), "can break row 1")
    on_either_side(tiny(), with_plans(tiny(), shift=np.diag([0.5, 1 + 1e-11])), "grows")


def test_the_hold_gain_must_not_overshoot_further_each_time():
    design = with_model(tiny(), centre=np.array([[0.5, 1e-9, 0]]))
    on_either_side(*(with_plans(design, hold_gain=np.array([[gain]])) for gain in (-1.4e9, -1.6e9)), "not stable")


def test_one_fit_must_explain_its_steps_to_the_bound():
    def missing_by(error):
        return dataclasses.replace(
            tiny(), evidence=dataclasses.replace(tiny().evidence, successors=np.array([[0.5 + error]]))
        )

    for sign in 1, -1:
        on_either_side(missing_by(sign * 0.10000005), missing_by(sign * 0.1000002), "does not explain")


def test_the_filter_is_not_held_to_parks_count_of_channels():
    assert verify(tiny(n=14))


@pytest.mark.parametrize(
    ("terms", "lags", "worst"),
    [
        ([{0: 1}], 9, 1.5 + 1e-9),  # the present reading, to its tolerance
        ([{0: -1, -1: 0.1}], 9, 1.6 + 1e-9),
        ([{7: 1, -1: -0.1}], 9, 1.85 + 1e-9),  # the oldest reading, which may stray
        ([{8: 1}], 9, 1.5),  # a past input
        ([{8: 1, -2: 1, -1: 9}], 9, 10),
        ([{8: 1, -2: 1}, {8: 1, -2: -1}], 9, 5),  # too many corners, so each term is bounded alone
        ([{8: 1, -2: 1}, {8: 1, -2: -1}], 8, 3),
    ],
)
def test_the_charge_is_the_models_worst_error_over_the_memory_and_the_input(terms, lags, worst):
    generators = np.zeros((1, len(terms), 9 + lags))
    for row, term in zip(generators[0], terms, strict=True):
        row[list(term)] = list(term.values())
    design = dataclasses.replace(with_model(tiny(), generators=generators), history=History(8, lags))
    assert proof._charge(design, dataclasses.replace(design.plans, charge=np.array([worst - 1e-13])))
    with pytest.raises(RefutedError):
        proof._charge(design, dataclasses.replace(design.plans, charge=np.array([worst - 1e-11])))

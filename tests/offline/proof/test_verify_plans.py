"""The verifier rejects a filter design that has been spoilt in any way that matters."""

import dataclasses

import numpy as np
import pytest

import plantguard
from filters import NAMES, filter_design, with_plans
from kettles import KINDS, kettle
from plantguard import PlantguardError, verify
from plantguard_offline.proof.certify import BandProver
from plantguard_runtime import design_file
from plantguard_runtime.core.design import Actuator, Polytope
from support import FIXTURES, with_model

each_plant = pytest.mark.parametrize("name", NAMES)


def refused(design, words):
    with pytest.raises(PlantguardError, match=words):
        verify(design)


def keeping(design, rows):
    return with_plans(design, **{part: getattr(design.plans, part)[rows] for part in ("H", "lower", "upper", "labels")})


def shifted(channels, side, i, share):
    return dataclasses.replace(
        channels, **{side: getattr(channels, side) + share * channels.scale * np.eye(len(channels))[i]}
    )


@each_plant
def test_a_sound_design_is_proved_from_its_file(name, tmp_path):
    plantguard.save(filter_design(name), tmp_path / "d.npz")
    claims = verify(tmp_path / "d.npz")
    assert any(f"all {len(filter_design(name).plans.H)} rows" in claim for claim in claims)
    assert any("1.2 times" in claim for claim in claims) == (name == "cuts")
    assert ("one fit" in claims[0]) == (name == "history")
    assert design_file.to_bytes(plantguard.load(tmp_path / "d.npz")) == (tmp_path / "d.npz").read_bytes()


def test_the_stored_sample_of_format_2_opens_whole():
    design = plantguard.load(FIXTURES / "design-v2.npz")
    settings = design.policy, design.history, design.input_delay, design.valid, design.on_fault, design.park_after
    assert settings == ("filter", (2, 3), 0.05, ((-40, 125), None), "failsafe", 600)
    assert design_file.checksum(design) == np.load(FIXTURES / "design-v2.npz")["checksum"].tobytes().hex()
    assert verify(design)


@each_plant
@pytest.mark.parametrize(("side", "sign"), [("upper", 1), ("lower", -1)])
def test_a_loosened_row(name, side, sign):
    design = filter_design(name)
    limit, ahead = design.plans.labels.T
    for chain, k, words in (
        (0, 0, "outside the state limits"),
        (0, 1, "can break row 0"),
        (len(design.states), 0, "input limits"),
    ):
        bounds = getattr(design.plans, side) + sign * 1e-4 * ((limit == chain) & (ahead == k))
        if name != "cuts" or k == 0:  # there, the rows of the cuts keep the plant from some of its limits anyway
            refused(with_plans(design, **{side: bounds}), words)


@each_plant
def test_a_wrong_gain(name):
    design = filter_design(name)
    for column in 0, design.memory_size, -1:
        law = design.plans.law.copy()
        law[0, column] += 0.01
        refused(with_plans(design, law=law), "input limits|can break row")
    refused(with_plans(design, shift=design.plans.shift * 0.99), "can break row")
    refused(with_plans(design, shift=design.plans.shift * 1.0001), "grows")
    refused(with_plans(design, hold_gain=-50 * design.plans.hold_gain), "not stable")
    refused(with_plans(design, rest=design.plans.rest + 0.01), "not equilibria")


@each_plant
def test_a_horizon_cut_short(name):
    design = filter_design(name)
    ahead = design.plans.labels[:, 1]
    refused(keeping(design, ahead < 3), "can break row")
    refused(keeping(design, ahead >= 0), "can break row")
    refused(keeping(design, ahead != 0), "outside the state limits")


@each_plant
def test_more_disturbance_or_error_than_the_rows_allow_for(name):
    design = filter_design(name)
    refused(dataclasses.replace(design, margin=design.margin * 1.02), "can break row")
    for side in 1, -1:
        refused(with_model(design, disturbance=design.model.disturbance + side * 1e-5), "can break row")
    refused(with_plans(design, charge=design.plans.charge + 1e-5), "can break row")
    if name != "history":
        for i in range(len(design.states)):
            charge = design.plans.charge * (1 - 1e-4 * np.eye(len(design.states))[i])
            refused(with_plans(design, charge=charge), "less than the model set's error")


def test_the_error_of_a_model_with_a_history_is_charged_over_its_whole_memory():
    design = filter_design("history")
    states, inputs = design.states, design.inputs
    reach, far = states.scaled(states.upper), inputs.scaled(inputs.upper)
    for column, most in (0, reach[0]), (3, reach[1] + 0.25), (6, far[0]), (9, far[1]), (10, 1.0):
        generators = np.zeros((2, 1, 11))
        generators[0, 0, column] = 1e-7
        for share in 0.999, 1.001:
            spoilt = with_plans(with_model(design, generators=generators), charge=np.array([1e-7 * most * share, 0]))
            refused(spoilt, "model set's error") if share < 1 else verify(spoilt)


@each_plant
def test_limits_narrower_than_the_plans(name):
    design = filter_design(name)
    for i in range(len(design.states)):
        refused(
            dataclasses.replace(design, sensor_error=1e-4 * design.states.scale * np.eye(len(design.states))[i]),
            "state limits",
        )
    for channels, words in ("states", "state limits"), ("inputs", "input limits|model set's error"):
        for side, sign in ("upper", -1), ("lower", 1):
            narrow = shifted(getattr(design, channels), side, 0, sign * 1e-3)
            refused(dataclasses.replace(design, **{channels: narrow}), words)
    for cuts, words in ("state_cuts", "state limits"), ("input_cuts", "input limits"):
        H, h = getattr(design, cuts)
        if len(h):
            refused(dataclasses.replace(design, **{cuts: Polytope(H, h - 1e-4)}), words)


def test_a_label_does_not_excuse_a_model_from_its_evidence(two_tank):
    design = filter_design("history")
    for side in 1, -1:
        evidence = dataclasses.replace(design.evidence, successors=side * 2.01 * design.evidence.successors)
        refused(dataclasses.replace(design, evidence=evidence), "does not explain the steps")
    narrow = with_model(two_tank, generators=two_tank.model.generators / 2)
    refused(dataclasses.replace(narrow, origin=two_tank.origin | {"model_set": "fit"}), "leaves out a model")
    assert "NOT PROVED" in dataclasses.replace(two_tank, origin=two_tank.origin | {"model_set": "zonotope"}).caveats[0]


def test_a_park_design_is_not_proved_for_a_margin_that_it_was_not_built_for(two_tank):
    refused(dataclasses.replace(two_tank, margin=1.05), "can miss")


def test_a_bound_holds_whatever_the_solver_suggests(monkeypatch):
    random = np.random.default_rng(0)
    H, lower, upper = random.normal(size=(6, 3)), -random.uniform(1, 2, 6), random.uniform(1, 2, 6)
    least, most = np.array([-1.0, -3, -0.2]), np.array([2.0, 0.1, 3])
    prover, points = BandProver(H, lower, upper, least, most), random.uniform(least, most, (200_000, 3))
    points = points[((lower <= points @ H.T) & (upper >= points @ H.T)).all(axis=1)]
    directions = random.normal(size=(6, 3))
    peaks = (points @ directions.T).max(axis=0)
    assert list(map(prover.by_solver, directions)) == pytest.approx(peaks + 0.1, abs=0.1)
    for sign in 1, -1:
        assert prover.by_rows(sign * H, np.arange(6), sign) == pytest.approx(upper if sign > 0 else -lower)
        assert (prover.by_rows(directions, np.arange(6), sign) >= peaks).all()
    honest = prover._lp.maximise
    for lie in lambda direction: honest(direction)._replace(multipliers=random.normal(size=6) / 9), lambda _: None:
        monkeypatch.setattr(prover._lp, "maximise", lie)
        assert (list(map(prover.by_solver, directions)) >= peaks).all()


@pytest.mark.parametrize(
    ("kind", "changes", "words"),
    [
        ("slew", {"actuators": (Actuator(slew=1.9),)}, "past its slew"),
        ("plain", {"actuators": (Actuator(slew=2.0),)}, "past its slew"),
        ("plain", {"actuators": (Actuator((0.0, 100.0)),)}, "wrong about whether"),
        ("relay", {"actuators": ()}, "a debt for an input that is not switched"),
        ("relay", {"actuators": (Actuator((0.0, 100.0), 10.1),)}, "less than the switching"),
        ("stages", {"actuators": (Actuator((0.0, 50.0, 100.0), 15.0),)}, "less than the switching"),
        ("relay", {"actuators": (Actuator((0.0, 90.0), 10.0),)}, "are not its values"),
        ("relay", {"failsafe": np.ones(1)}, "not one of the values"),
        ("max", {"protect": ()}, "outside the state limits"),
        ("plain", {"margin": 1.0}, "no room for the observer's start"),
    ],
)
def test_facts_that_the_plans_were_not_built_for(kind, changes, words):
    refused(dataclasses.replace(kettle(**KINDS[kind]), **changes), words)


def test_a_law_that_moves_faster_than_it_says():
    design = kettle(**KINDS["slew"])
    refused(with_plans(design, moves=0.9 * design.plans.moves), "moves an input too fast")


def test_a_load_that_does_more_than_the_rows_allow_for():
    design = kettle(**KINDS["load"])
    centre = design.model.centre.copy()
    centre[:, design.layout.load] *= 1.5
    refused(with_model(design, centre=centre), "can break row")


def test_an_observer_that_forgets_its_start_later_than_the_guard_waits():
    design = dataclasses.replace(kettle())
    vars(design)["settling"] = kettle().settling - 3
    refused(design, "does not forget its start in time")


def test_the_solvers_rounding_in_a_wide_box_does_not_refute_a_true_bound(monkeypatch):
    prover = BandProver(np.array([[1.0, 1], [1, -1]]), -np.ones(2), np.ones(2), np.full(2, -1e3), np.full(2, 1e3))
    exact = prover._lp.maximise(direction := np.array([2.0, 0]))
    rounded = exact._replace(multipliers=exact.multipliers + np.array([1e-8, 0]))
    monkeypatch.setattr(prover._lp, "maximise", lambda _: rounded)
    assert prover.by_solver(direction) == pytest.approx(2, abs=1e-10)

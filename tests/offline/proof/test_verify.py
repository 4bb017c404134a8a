"""Each claim is broken slightly, alone, and the verifier must notice."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial import HalfspaceIntersection

from plantguard import PlantguardError, design_plant, verify
from plantguard_hil.simulate.synthetic_logs import random_subject
from plantguard_offline.designer import vertex_rows
from plantguard_offline.geometry import corners, supports
from plantguard_offline.lp import Optimum
from plantguard_offline.polygons import beyond, vertices
from plantguard_offline.proof import certify
from plantguard_offline.proof.certify import Prover, facet_ends
from plantguard_runtime.core.design import Polytope
from plantguard_runtime.core.tolerances import MARGIN, SLACK
from support import LOGS, example_table, with_level, with_model
from support import case as get_case

replace = dataclasses.replace


def refuses(design, claim):
    with pytest.raises(PlantguardError, match=f"fails verification: .*{claim}"):
        verify(design)


def bumped(values, index, by):
    changed = values.copy()
    changed[index] += by
    return changed


@pytest.fixture
def design(case):
    """The first few levels, which keeps each test quick."""
    levels = case.design.levels[:4]
    return replace(case.design, levels=levels, scaled_domain=levels[0].states)


def test_a_sound_design_passes(design):
    assert len(verify(design)) == 8


@pytest.mark.parametrize("j", [1, 3])
def test_a_slightly_inflated_level(design, j):
    refuses(with_level(design, j, h=design.levels[j].h * 1.0001), f"level {j} ")


def test_a_slightly_shrunken_target(design):
    for row in 0, -1:
        refuses(with_level(design, 2, h=bumped(design.levels[2].h, row, -1e-4)), "level [23] ")


@pytest.mark.parametrize("j", [0, 2])
def test_admissible_rows_pass_up_to_the_exact_worst_case_and_no_further(design, j):
    level, (H, h), model, n = design.levels[j], design.levels[max(j - 1, 0)].states, design.model, len(design.states)
    inputs, room = corners(level.input_lower, level.input_upper), h - MARGIN - H @ model.c - model.push(H)

    def error(x):
        z = np.array([[*state, *u, 1] for state in x for u in inputs]).reshape(-1, model.centre.shape[1])
        return np.einsum("ivd,kd->ivk", design.vertex_rows - model.centre[:, None], z).max(axis=(1, 2), initial=0)

    if n <= 2:
        x = vertices(level.states)
        lines = room - np.abs(H) @ error(x) - (H @ model.B @ inputs.T).max(axis=1)
        errors = np.array([error(beyond(x, row, line)) for row, line in zip(H @ model.A, lines, strict=True)])
    else:
        errors = error(corners(-supports(level.states, -np.eye(n)), supports(level.states, np.eye(n))))
    tight = room - (np.abs(H) * errors).sum(axis=1)
    assert verify(with_level(design, j, f=tight - 1e-10))
    for row in range(0, len(tight), 2):
        refuses(with_level(design, j, f=bumped(tight - 1e-10, row, 2e-10)), "an input that it allows can miss")


@pytest.mark.parametrize("name", ["two-tank", "cuts", "one state", "unstable"])
def test_every_vertex_of_the_admissible_pairs_lands_for_every_vertex_model(name):
    """The claim itself, by brute force, with none of the verifier's reasoning."""
    design = get_case(name).design
    model, scale = design.model, np.concatenate([design.states.scale, design.inputs.scale])
    for j in {1, design.depth // 2, design.depth}:
        level, (H, h), lifted = design.levels[j], design.levels[j - 1].states, design.lifted_sets[j]
        rows = np.column_stack(
            [lifted.H * scale, lifted.H @ np.append(design.states.operating, design.inputs.operating) - lifted.h]
        )
        middle = np.append(np.zeros(len(design.states)), 0.99 * level.offset)
        pairs = HalfspaceIntersection(rows, middle, qhull_options="Qx Q12").intersections
        outcomes = np.einsum("ivd,kd->kiv", design.vertex_rows, np.column_stack([pairs, np.ones(len(pairs))]))
        highest = outcomes.max(axis=2) @ np.maximum(H, 0).T + outcomes.min(axis=2) @ np.minimum(H, 0).T
        assert -1e-3 < (highest + model.push(H) - h).max() < 0


def test_rows_that_are_not_the_models(design):
    for by in 1e-9, -1e-9:
        refuses(with_level(design, 2, F=bumped(design.levels[2].F, (-1, -1), by)), "level 2 does not lead into level 1")


def test_a_wrong_witness(design):
    level = design.levels[3]
    for piece in {0, len(level.gains) - 1}:
        refuses(with_level(design, 3, gains=bumped(level.gains, piece, 50.0)), "witness")
    for by in 3.0, -3.0:
        refuses(with_level(design, 3, offset=level.offset + by), "witness")


def test_a_witness_with_too_little_slack(design):
    refuses(with_level(design, 3, f=design.levels[3].f - 0.5 * SLACK), "witness")


def test_a_witness_that_needs_more_input_than_its_level_allows(design):
    level = design.levels[3]
    if len(level.gains) > 1:
        points = np.vstack([facet_ends(level.H, level.h, row, 3.0) for row in range(len(level.h))])
        used = np.array([level.witness(x) for x in points])
        lowest, highest = used.min(axis=0), used.max(axis=0)
    else:
        lowest, highest = -supports(level.states, -level.gains[0]), supports(level.states, level.gains[0])
    assert verify(
        with_level(
            design,
            3,
            input_lower=np.maximum(lowest, level.input_lower),
            input_upper=np.minimum(highest, level.input_upper),
        )
    )
    refuses(with_level(design, 3, input_lower=lowest + 1e-7), "witness")
    refuses(with_level(design, 3, input_upper=highest - 1e-7), "witness")


def test_a_witness_that_fails_only_at_the_operating_point():
    design = get_case("one state").design
    level = design.levels[1]
    offset = level.input_upper + 0.01
    ends = (level.h / level.H[:, 0])[:, None, None]
    refuses(with_level(design, 1, offset=offset, gains=level.gains + (level.offset - offset) / ends), "witness")


def test_three_states_are_not_taken_for_a_polygon():
    plant = random_subject(3, 2, 0.97, 3)
    design = design_plant(plant.table | {"design": {"levels": 1}}, plant.logs)
    gains = np.repeat(design.levels[1].gains, len(design.levels[1].h), axis=0)
    refuses(with_level(design, 1, gains=gains), "only for one or two states")


def test_a_design_too_large_to_verify_is_refused_at_once(two_tank):
    states, inputs = (replace(channels, names=tuple("abcdefgh")) for channels in (two_tank.states, two_tank.inputs))
    refuses(replace(two_tank, states=states, inputs=inputs), "too many channels")


def test_a_terminal_set_that_is_not_invariant(design):
    terminal = design.levels[0]
    small = with_level(design, 0, h=terminal.h / 100, f=terminal.f - 0.99 * terminal.h)
    refuses(
        replace(small, levels=small.levels[:1], scaled_domain=small.levels[0].states), "terminal set is not invariant"
    )


def test_a_larger_disturbance_or_a_wider_model_set(design):
    model = design.model
    refuses(with_model(design, disturbance=model.disturbance * 1.001), "can miss")
    wider = with_model(design, generators=model.generators * 1.01)
    refuses(replace(wider, vertex_rows=vertex_rows(wider.model)), "can miss")


def test_a_model_set_or_a_disturbance_that_leaves_out_the_truth(design):
    model, evidence = design.model, design.evidence
    for i, g in (0, 0), (-1, -1):
        refuses(
            with_model(design, generators=bumped(model.generators, (i, g), -0.01 * model.generators[i, g])),
            "leaves out a model",
        )
        for by in 0.01, -0.01:
            refuses(
                with_model(design, centre=bumped(model.centre, i, by * model.generators[i, g])), "leaves out a model"
            )
    refuses(with_model(design, disturbance=model.disturbance * 0.999), "smaller than the bound")
    refuses(with_model(design, generators=model.generators[:, :-1]), "leaves out a model")
    for changes in (
        {"bound": evidence.bound / 2},
        {"successors": evidence.successors + 1},
        {"successors": evidence.successors - 1},
    ):
        refuses(replace(design, evidence=replace(evidence, **changes)), "leaves out a model")
    refuses(replace(design, evidence=replace(evidence, z=evidence.z[:0])), "missing")
    refuses(replace(design, evidence=replace(evidence, bound=evidence.bound * 0)), "missing")


def test_a_model_set_far_from_every_model_that_fits(design):
    for by in 9, -9:
        refuses(
            with_model(design, centre=design.model.centre + by * design.model.generators[:, 0]), "leaves out a model"
        )


def test_vertex_matrices_that_miss_part_of_the_model_set(design):
    centre, vertices = design.model.centre[:, None], design.vertex_rows
    flat = (vertices + np.roll(vertices, vertices.shape[1] // 2, axis=1)) / 2
    for wrong in (
        centre + 0.99 * (vertices - centre),
        bumped(vertices, (0, 1), 1e-6),
        vertices[:, 1:],
        flat,
        vertices - 1e-6,
    ):
        refuses(replace(design, vertex_rows=wrong), "vertex matrices")


def test_a_level_outside_any_one_limit(case):
    design, states = case.design, case.design.states
    reach = np.array(
        [supports(level.states, np.vstack([np.eye(len(states)), -np.eye(len(states))])) for level in design.levels]
    ).max(axis=0)
    for i in 0, len(states) - 1:
        # Keeping the scale, move both limits together until one of them cuts a level.
        for shift in (
            states.unscaled(reach[: len(states)] - 1e-7)[i] - states.upper[i],
            states.unscaled(1e-7 - reach[len(states) :])[i] - states.lower[i],
        ):
            moved = replace(states, lower=bumped(states.lower, i, shift), upper=bumped(states.upper, i, shift))
            refuses(replace(design, states=moved), "outside the state limits")
    room = np.concatenate([states.scaled(states.upper), -states.scaled(states.lower)]) - reach
    room = room.reshape(2, -1).min(axis=0)
    for sign in 1, -1:
        refuses(replace(design, sensor_error=sign * (room + 1e-7) * states.scale), "outside the state limits")


def test_a_sensor_error_backs_off_each_side_by_exactly_its_size(two_tank):
    terminal = two_tank.levels[0]  # it reaches 0.09 each way
    design = replace(two_tank, levels=(terminal,), scaled_domain=terminal.states)
    for lower, upper in (-0.48, 0.3), (-0.3, 0.48):
        states = replace(design.states, lower=np.full(2, lower), upper=np.full(2, upper))
        assert verify(replace(design, states=states, sensor_error=np.full(2, 0.2099)))
        refuses(replace(design, states=states, sensor_error=np.full(2, 0.2101)), "outside the state limits")


def test_general_limits_that_a_level_or_its_witness_breaks():
    design = get_case("cuts").design
    refuses(
        replace(design, state_cuts=Polytope(design.state_cuts.H, design.state_cuts.h - 1e-7)),
        "outside the state limits",
    )
    refuses(replace(design, input_cuts=Polytope(design.input_cuts.H, design.input_cuts.h - 0.6 * SLACK)), "witness")
    refuses(replace(design, failsafe=design.inputs.lower), "fail-safe")


def test_a_level_that_allows_too_much_input(design):
    inputs, level = design.inputs, design.levels[1]
    refuses(
        with_level(design, 1, input_upper=np.append(level.input_upper[:-1], inputs.scaled(inputs.upper)[-1] + 1e-12)),
        "outside the input limits",
    )
    refuses(
        with_level(design, 1, input_lower=np.append(level.input_lower[:-1], inputs.scaled(inputs.lower)[-1] - 1e-12)),
        "outside the input limits",
    )


def test_an_unbounded_or_malformed_level(design):
    level = design.levels[3]
    keep = level.H[:, 0] < 0
    refuses(with_level(design, 3, H=level.H[keep], h=level.h[keep]), "outside the state limits")
    for factor in 2.0, 0.5:
        refuses(with_level(design, 3, H=level.H * factor, h=level.h * factor), "malformed")
    refuses(with_level(design, 3, H=bumped(level.H, 0, level.H[0])), "malformed")
    refuses(with_level(design, 3, h=bumped(level.h, 0, -level.h[0])), "malformed")


def test_a_domain_that_is_too_large_too_small_or_malformed(design):
    H, h = design.scaled_domain
    refuses(replace(design, levels=design.levels[:1], scaled_domain=Polytope(H, h + 1e-7)), "do not cover the domain")
    refuses(
        replace(design, scaled_domain=Polytope(design.levels[0].H, design.levels[0].h - 1e-7)),
        "does not hold the terminal set",
    )
    for factor in 2.0, 1e-3:
        refuses(replace(design, scaled_domain=Polytope(H * factor, h * factor)), "malformed")


def test_a_failsafe_outside_the_limits(design):
    inputs = design.inputs
    for limit, by in (inputs.lower, -1e-9), (inputs.upper, 1e-9):
        refuses(
            replace(design, failsafe=np.append(inputs.operating[:-1], limit[-1] + by * inputs.scale[-1])), "fail-safe"
        )


@pytest.mark.parametrize("multipliers", [0.0, -5.0, 0.3, np.nan])
def test_a_solver_that_lies_cannot_lower_a_bound(monkeypatch, multipliers):
    monkeypatch.setattr(certify.Lp, "maximise", lambda *_: Optimum(-9.0, np.zeros(2), np.full(4, multipliers)))
    square = Prover(np.vstack([np.eye(2), -np.eye(2)]), np.ones(4), 3.0)
    assert (square.upper(np.array([[1.0, 1.0], [-2.0, 1.0], [-1.0, -1.0]])) >= [2.0, 3.0, 2.0]).all()


def test_bounds_and_facet_ends_are_exact_on_a_triangle():
    H, h = np.array([[-1.0, 0.0], [0.0, -1.0], [0.6, 0.8]]), np.array([1.0, 0.5, 0.2])
    vertices = np.array([[-1.0, -0.5], [1.0, -0.5], [-1.0, 1.0]])
    directions = np.random.default_rng(0).normal(size=(20, 2))
    assert Prover(H, h, 3.0).upper(directions) == pytest.approx((directions @ vertices.T).max(axis=1))
    assert facet_ends(H, h, 2, 3.0) == pytest.approx(vertices[1:])


def test_design_saves_nothing_that_fails(monkeypatch):
    monkeypatch.setattr(
        "plantguard_offline.problem.Problem.loss", lambda _, H, charge: (np.abs(H) * charge).sum(axis=1)
    )
    with pytest.raises(PlantguardError, match="fails verification"):
        design_plant(example_table(levels=2, domain=None), LOGS)


def test_a_long_facet_is_not_cut_short():
    H = np.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]])
    assert facet_ends(H, np.array([0.1, 0.1, 2.5, 2.5]), 0, 3.0) == pytest.approx(np.array([[0.1, -2.5], [0.1, 2.5]]))

"""The verifier's claims about the model set, on a design small enough to work out on paper.

Each parameter is seen once, at zero, within a bound of one. The models that fit are then the cube |p| <= 1.
"""

import importlib
from types import SimpleNamespace

import numpy as np
import pytest

from plantguard_offline.geometry import corners

verifier = importlib.import_module("plantguard_offline.proof.verify")
AXES = np.eye(3)


def cube(generators=1.01 * AXES, centre=(0, 0, 0), fit=(0, 0, 0), seen=(0, 0, 0), bound=(1, 1), vertices=None):
    def twice(row):
        return np.array([row, row], float)

    return SimpleNamespace(
        origin={},
        states=SimpleNamespace(names="ab"),
        model=SimpleNamespace(
            centre=twice(centre), generators=twice(generators), disturbance=corners(-np.ones(2), np.ones(2))
        ),
        evidence=SimpleNamespace(z=AXES, successors=twice(seen).T, bound=np.array(bound), fit=twice(fit)),
        vertex_rows=None
        if vertices is None
        else twice(corners(-np.ones(len(vertices)), np.ones(len(vertices))) @ vertices),
    )


def refuted(claim, design):
    with pytest.raises(verifier._RefutedError):
        claim(design)


def test_only_the_constant_may_be_left_out_and_only_at_zero():
    assert verifier._model_set(cube())
    assert verifier._model_set(cube(1.01 * AXES[:2]))
    refuted(verifier._model_set, cube(1.01 * AXES[:1]))
    refuted(verifier._model_set, cube(1.01 * AXES[:2], centre=(0, 0, 1e-9)))
    refuted(verifier._model_set, cube(1.01 * AXES[:2] + 1e-9 * AXES[2]))
    with pytest.raises(verifier._RefutedError, match="missing"):
        verifier._model_set(cube(bound=(1, 0)))


@pytest.mark.parametrize("sign", [1, -1])
def test_an_empty_set_proves_nothing(monkeypatch, sign):
    """Over no models at all, every bound holds. So one model that fits must be shown inside the set."""
    monkeypatch.setattr(verifier.Prover, "upper", lambda _, directions: np.zeros(len(directions)))
    assert verifier._model_set(cube())
    refuted(verifier._model_set, cube(seen=(0, sign * 1.001, 0)))
    refuted(verifier._model_set, cube(seen=(0, sign * 1.02, 0), fit=(0, sign * 1.02, 0)))


def test_vertex_matrices_must_enclose_every_generator():
    check, mixed = verifier._vertex_matrices, np.array([[1.0, 1, 0], [-1, 1, 0], [0.5, 0, 0], [0, 0, 1]])
    assert check(cube(mixed, vertices=np.diag([2.5, 2, 1])))
    assert check(cube(AXES[:1], vertices=AXES[:1]))
    for edges in [2.49, 2, 1], [2.5, 1.99, 9], [-2.49, -2, -1]:
        refuted(check, cube(mixed, vertices=np.diag(edges)))
    for sign in 1, -1:
        refuted(check, cube(sign * AXES, vertices=AXES[:2]))
        refuted(check, cube(AXES, centre=(sign * 0.01, 0, 0), vertices=AXES))

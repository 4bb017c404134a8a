"""What the kernel does when its solver gives nothing, beside Python in the same plight."""

import numpy as np
import pytest

from plantguard import Guard
from plantguard_runtime.c import engine as c_engine
from plantguard_runtime.core.park.osqp_solver import Projector
from support import edge_point, need


def without_a_solver(monkeypatch, part, working, broken):
    need("cc")
    whole = c_engine.kernel_sources

    def edited(design):
        sources = whole(design)
        assert working in sources[part]
        return sources | {part: sources[part].replace(working, broken)}

    monkeypatch.setattr(c_engine, "kernel_sources", edited)


def test_parks_kernel_retreats_toward_the_witness_as_python_does(case, monkeypatch):
    design, random = case.design, np.random.default_rng(0)
    whole = Guard(design)
    without_a_solver(monkeypatch, "pg.c", "(12 * NU)", "0")
    guards, states = (Guard(design), Guard(design, "c")), []
    for k in range(60):
        states.append(edge_point(design, k % (design.depth + 1), random, random.choice([1 - 1e-6, 0.99])))
    best = np.array([whole.step(x, None).u for x in states])
    monkeypatch.setattr(Projector, "propose", lambda *_: np.zeros(len(design.inputs)))
    python, c = (np.array([guard.step(x, None).u for x in states]) for guard in guards)
    assert design.inputs.scaled(c) == pytest.approx(design.inputs.scaled(python), abs=1e-6)
    assert len(design.inputs) == 1 or np.abs((best - c) / design.inputs.scale).max() > 1e-3

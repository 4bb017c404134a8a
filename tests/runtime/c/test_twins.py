"""The kernel's own interface, beside the Python that it copies."""

import ctypes

import numpy as np
import pytest

from filters import NAMES, Plant, filter_design, started
from plantguard import Detector, Guard, Reason
from plantguard_runtime.c import compiler
from plantguard_runtime.c import engine as c_engine
from plantguard_runtime.c.tables import kernel_sources, template
from plantguard_runtime.core.points import point_covered
from support import need, within


def kernel(design):
    need("cc")
    return compiler.load_library(kernel_sources(design) | {"binding.c": template("binding.c")}, "binding.c")


def pointer(vector):
    return None if vector is None else (ctypes.c_double * len(vector))(*vector)


@pytest.mark.parametrize("name", ["unstable", "history"])
def test_the_kernels_detector_alarms_when_pythons_does(name):
    design, random = filter_design(name), np.random.default_rng(0)
    library, state, detector = kernel(design), pointer(np.zeros(200)), Detector(design)
    (guard, plant), applied, sent, alarms = started(name, "osqp"), None, None, []
    for luck in random.integers(30, size=600):
        x = {0: plant.x + 0.1 * design.states.scale, 1: plant.x * np.nan}.get(luck, plant.x)
        told = {2: (None, None), 3: (applied, design.inputs.upper), 4: (design.inputs.upper * np.nan, None)}
        applied, received = told.get(luck, (applied, sent))
        if luck == 5:
            detector.reset()
            library.pg_detector_reset(state)
        forged = library.pg_detector_hear(state, pointer(applied), pointer(received))
        alarms.append(detector.check(x, applied, received))
        assert bool(forged or library.pg_detector_check(state, pointer(x))) == alarms[-1]
        sent = None if luck > 26 else random.uniform(design.inputs.lower, design.inputs.upper)
        detector.expect(x, sent)
        library.pg_detector_expect(state, pointer(x), pointer(sent))
        plant.step(applied := guard.step(plant.x, sent).u)
    assert 0.05 < np.mean(alarms) < 0.4


@pytest.mark.parametrize("name", NAMES)
def test_the_kernel_with_no_guard_accepts_what_a_fresh_guard_does(name):
    design, random = filter_design(name), np.random.default_rng(0)
    library, guard, verdicts = kernel(design), Guard(design), []
    for _ in range(60):
        x = point_covered(design, random.normal(size=len(design.states)), 0.999)
        u = random.uniform(design.inputs.lower, design.inputs.upper)
        verdicts.append(guard.accepts(x, u))
        assert bool(library.pg_guard_accepts(pointer(x), pointer(u))) == verdicts[-1]
    assert len(set(verdicts)) == 2


def with_edits(monkeypatch, *edits):
    def edited(design):
        sources = kernel_sources(design)
        for name, old, new in edits:
            assert old in sources[name]
            sources[name] = sources[name].replace(old, new)
        return sources

    need("cc")
    monkeypatch.setattr(c_engine, "kernel_sources", edited)


@pytest.mark.parametrize(
    "edit",
    [
        ("pg_tables.h", "MOST_ITERATIONS 400", "MOST_ITERATIONS 4"),
        ("pg.c", "ZEROS, row + NM, COLOUR,", "ZEROS, row, COLOUR,"),
        ("pg.c", "POOL = 2 * NU + 3 * ND", "POOL = 2 * NU + 3"),
    ],
    ids=["no time", "wrong rows", "no room"],
)
def test_the_kernel_keeps_the_limits_with_a_spoilt_solver(monkeypatch, edit):
    with_edits(monkeypatch, edit)
    design, random, reasons = filter_design("unstable"), np.random.default_rng(0), set()
    guard, plant = Guard(design, "c"), Plant("unstable", design.states.operating)
    for corner in np.repeat(random.random((8, 2)) < 0.5, 40, axis=0):
        decision = guard.step(plant.x, np.where(corner, design.inputs.lower, design.inputs.upper))
        plant.step(decision.u)
        assert within(design.states, plant.x)
        reasons.add(decision.reason)
    assert reasons == {Reason.ACCEPTED, Reason.UNSAFE_COMMAND}

"""The kernel's own interface, beside the Python that it copies."""

import ctypes
import dataclasses

import numpy as np
import pytest

from filters import NAMES, Plant, filter_design, started
from kettles import KINDS, Worst, kettle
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


@pytest.mark.parametrize("kind", KINDS)
def test_the_engines_agree_through_loads_faults_gaps_and_restarts(kind):
    need("cc")
    design, random = dataclasses.replace(kettle(**KINDS[kind]), bridge=1, calm=True), np.random.default_rng(1)
    guards, plant, differing, standings = (
        [Guard(design, e) for e in ("python", "c")],
        Worst(design, np.full(1, 60.0)),
        0,
        set(),
    )
    for k, luck in enumerate(random.integers(120, size=700)):
        if k % 50 == 0:
            command, load, frozen = random.choice([0.0, 30, 100], 1), random.choice([0, 0, 25, -25]), plant.x
        x = {0: plant.x * np.nan, 1: plant.x + 15, 2: plant.x[:1]}.get(luck, frozen - 30 * (k % 350 > 300))
        x = plant.x if luck > 2 and k % 350 <= 300 else x
        ours, theirs = (guard.step(x, None if k % 200 > 180 else command, luck == 3) for guard in guards)
        differing += ours[1:] != theirs[1:] or abs(ours.u - theirs.u)[0] > 1
        assert guards[0].health.fault == guards[1].health.fault, k
        assert guards[0].standing == guards[1].standing or ours.level != theirs.level, k
        standings.add(guards[0].standing)
        for guard in guards:
            guard.applied(ours.u)
        assert guards[0].past() == pytest.approx(guards[1].past(), abs=1e-9), k
        for guard in guards:
            if luck == 4:
                guard.skip(2)
            elif luck in (5, 6):
                past = guard.past()
                guard.reset()
                guard.resume(ours.u, past if luck == 5 else None)
        plant.step(ours.u + load, 0.3)
    assert differing < 20
    assert len(standings) >= 6


def test_the_kernels_detector_skips_and_sums_as_pythons_does():
    design, random = kettle(load=True), np.random.default_rng(0)
    library, state, detector = kernel(design), pointer(np.zeros(200)), Detector(design)
    plant, u, alarms = Worst(design, np.full(1, 60.0)), None, []
    for k, luck in enumerate(random.integers(40, size=900)):
        x = plant.x + np.array([3 * (k % 300 > 260), np.nan if luck == 0 else 0])
        if luck in (1, 2, 3):
            detector.skip(11 if k % 9 == 0 else 1)
            library.pg_detector_skip(state, 11 if k % 9 == 0 else 1)
        else:
            applied = u + 0.1 if luck == 4 and k else u
            forged = library.pg_detector_hear(state, pointer(applied), None)
            alarms.append(detector.check(x, applied))
            assert bool(forged or library.pg_detector_check(state, pointer(x))) == alarms[-1], k
            u = random.uniform(40, 60, 1)
            detector.expect(x, u)
            library.pg_detector_expect(state, pointer(x), pointer(u))
        plant.step(u, 0.2)
    assert 0.1 < np.mean(alarms) < 0.7

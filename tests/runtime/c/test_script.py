"""Python plays a long script of mishaps, and the kernel must then give the same answer to every call."""

import ctypes
import dataclasses
import functools
import itertools

import numpy as np
import pytest

import support
from bands import banded
from filters import filter_design
from kettles import KINDS, Worst, kettle
from plantguard import Detector, Guard
from plantguard_offline.sets.family import build_sets
from plantguard_offline.sets.problem import Problem
from plantguard_runtime.c import compiler, engine
from plantguard_runtime.c.model_run import ModelRun
from plantguard_runtime.c.tables import kernel_sources, template
from plantguard_runtime.core.decision import Standing
from plantguard_runtime.core.design import Actuator, Filter
from plantguard_runtime.core.filter.planner import Planner
from plantguard_runtime.core.parts import motions
from plantguard_runtime.core.points import point_covered

pytestmark = pytest.mark.slow

SCENES, SCENE = 24, 30  # and the samples in each
TROUBLES = "none", "load", "silence", "frozen", "beyond", "gaps", "offset", "overload"


def heaters(actuators, **changes):
    design = filter_design("history")
    states, inputs = design.states, design.inputs
    problem = Problem(
        design.model,
        *(states.scaled(end) for end in (states.lower, states.upper)),
        design.state_cuts,
        *(inputs.scaled(end) for end in (inputs.lower, inputs.upper)),
        design.input_cuts,
        policy="filter",
        layout=design.layout,
        protect=changes.get("protect", ()),
        actuators=motions(actuators, inputs, design.sample_time),
    )
    family = build_sets(problem, lambda _: None)
    changes |= {"rules": Filter(family.plans, 40.0), "scaled_domain": family.domain, "actuators": actuators}
    return dataclasses.replace(design, **changes)


DESIGNS = {
    **{kind: lambda kind=kind: dataclasses.replace(kettle(**KINDS[kind]), bridge=1, calm=True) for kind in KINDS},
    "cuts": lambda: filter_design("cuts"),
    "two relays": lambda: heaters((Actuator((0.0, 100.0), 5.0), Actuator((0.0, 33.3, 100.0), 10.0))),
    "two heaters": lambda: heaters((Actuator(), Actuator(slew=8.0)), protect=("both", "max"), bridge=2, calm=True),
    "regions": banded,
    "park": lambda: support.case("cuts").design,
}


class Recorder:
    """Passes each call on to Python's guard or detector, and keeps it with its answer."""

    def __init__(self, design):
        self.guard, self.detector, self.calls = Guard(design), Detector(design), []

    def __call__(self, who, name, *arguments):
        answer = getattr(getattr(self, who), name)(*arguments)
        self.calls.append((who, name, arguments, answer, facts(self.guard) if who == "guard" else None))
        return answer


def facts(guard):
    health, error = guard.health, guard.error
    numbers = [health.excess, health.ratio, *guard.past(), *([] if error is None else error)]
    return (guard.standing, health.fault, health.state, health.tripped), np.array(numbers)


def false_reading(design, x, random):
    x, i = x.copy(), random.integers(len(x))
    x[i] = random.choice([np.nan, 1e300, x[i] + 0.8 * design.readings.scale[i], x[i] - 3 * design.readings.scale[i]])
    return x


def restart(call, design, trouble, random):
    direction = random.normal(size=len(design.states))
    plant = ModelRun(design, point_covered(design, direction, 1.6 if trouble == "beyond" else random.uniform(0.5, 1)))
    call("guard", "reset")
    call("detector", "reset")
    if random.random() < 0.5:  # it was on the move
        u = plant.within_reach(random.uniform(design.inputs.lower, design.inputs.upper))
        for _ in range(3):
            plant.step(u, np.zeros(len(design.states)), np.zeros(len(design.loads)))
        if random.random() < 0.7:
            call("guard", "resume", u)
    return plant


@functools.cache
def script(name):
    design, random = DESIGNS[name](), np.random.default_rng(0)
    inputs, vertices, call = design.inputs, design.model.disturbance, Recorder(design)
    effect = design.layout.transition(design.model.centre)[design.layout.reading, design.layout.input]
    for scene in range(SCENES):
        trouble = TROUBLES[scene % len(TROUBLES)]
        if scene % 3 == 0 or trouble == "beyond":
            plant, u, sent = restart(call, design, trouble, random), None, None
        wish = np.where(random.random(len(inputs)) < 0.5, inputs.lower, inputs.upper)
        load = {"load": 0.6, "overload": 2.2}.get(trouble, 0) * inputs.scale * random.choice([-1, 1])
        first, offset = plant.reading, np.zeros(len(design.readings))
        offset[: len(effect)] = 4 * vertices[0] * design.states.scale * (trouble == "offset")
        for k, luck in enumerate(random.integers(12 if trouble == "gaps" else 90, size=SCENE)):
            x = first if trouble == "frozen" else plant.reading
            x = false_reading(design, x, random) if luck < 3 else x
            if luck == 3:
                call("detector", "skip", int(random.choice([1, 2, 20])))
            else:
                call("detector", "check", x + offset * (k < 10), u, sent if luck != 4 else inputs.operating)
            command = plant.within_reach(wish if luck % 9 and luck % 21 else random.uniform(inputs.lower, inputs.upper))
            raw, single = random.uniform(inputs.lower, inputs.upper), command.astype(np.float32).astype(float)
            command = {5: wish + inputs.scale, 6: wish * np.nan, 14: raw}.get(
                luck, single if luck % 7 == 0 else command
            )
            sent = None if trouble == "silence" and k > 4 else command
            if luck != 3:
                call("detector", "expect", x + offset * (k < 10), sent)
            call("guard", "accepts", x, command)
            u = call("guard", "step", x, sent, luck == 8 or (trouble == "offset" and 10 < k < 25)).u
            u = inputs.lower if luck == 9 else u
            call("guard", "applied", u * np.nan if luck == 13 else u)
            if luck == 10:
                call("guard", "skip", int(random.choice([0, 1, 9])))
            elif luck == 11:
                past = call.guard.past()
                call("guard", "reset")
                call("guard", "resume", u, past)
            loads = random.uniform(-1, 1, len(design.loads)) * (1.5 if luck == 12 else 1)
            plant.step(u + load, 0.9 * vertices[random.integers(len(vertices))], loads)
    call("guard", "trip")
    call("guard", "step", plant.reading, command)
    return design, call.calls


class KernelDetector:
    def __init__(self, design):
        sources = kernel_sources(design) | {"binding.c": template("binding.c")}
        self.library, self._state = compiler.load_library(sources, "binding.c"), (ctypes.c_double * 1000)()

    def _call(self, name, *vectors):
        pointers = (None if v is None else (ctypes.c_double * len(v))(*v) for v in vectors)
        return getattr(self.library, f"pg_detector_{name}")(self._state, *pointers)

    def check(self, x, applied, received):
        return bool(self._call("hear", applied, received) or self._call("check", x))

    def expect(self, x, u):
        self._call("expect", x, u)

    def reset(self):
        self._call("reset")

    def skip(self, missed):
        self.library.pg_detector_skip(self._state, missed)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_kernel_answers_every_call_as_python_did(name):
    support.need("cc")
    design, calls = script(name)
    twins, close = {"guard": Guard(design, "c"), "detector": KernelDetector(design)}, 0.01 * design.inputs.scale
    reasons, same_input = set(), True
    for k, (who, method, arguments, expected, state) in enumerate(calls):
        answer = getattr(twins[who], method)(*arguments)
        if method == "step":
            reasons.add(answer.reason)
            same_input = np.array_equal(answer.u, expected.u)
            assert answer[1:] == expected[1:], k
            assert (np.abs(answer.u - expected.u) <= close).all(), k
        else:
            assert answer == expected, (k, method)
        if who == "guard":
            words, numbers = facts(twins[who])
            if words[0] == Standing.OVERRIDDEN and state[0][0] == Standing.PROMISED and not same_input:
                words = state[0][0], *words[1:]  # the kernel was told Python's input, which is not quite its own
            assert words == state[0], (k, method)
            assert np.allclose(numbers, state[1], rtol=1e-2, atol=1e-3, equal_nan=True), (k, method)
    assert len(reasons) >= 8


def test_with_regions_the_kernel_with_no_guard_accepts_what_a_fresh_guard_does():
    support.need("cc")
    design, verdicts = banded(), set()
    library = KernelDetector(design).library
    for x, u in itertools.product((29.0, 31.0, 35.0, 60.0, 89.5), (0.0, 50.0, 100.0)):
        verdicts.add(accepts := Guard(design).accepts([x], [u]))
        assert library.pg_guard_accepts(*(ctypes.byref(ctypes.c_double(value)) for value in (x, u))) == accepts
    assert verdicts == {True, False}


@pytest.mark.parametrize("kind", ["slew", "relay", "stages"])
def test_the_kernel_follows_the_witness_as_python_does_where_the_solver_fails(monkeypatch, kind):
    """Both solvers work only in the middle of the range, so near a limit all rests on the plan that was kept."""
    support.need("cc")
    design, propose = kettle(**KINDS[kind]), Planner._propose
    sources, start = kernel_sources(design), "    copy(given, point, WIDTH);\n"
    assert sources["pg.c"].count(start) == 1
    # It takes no line of its own, so that the lines of a coverage run keep their numbers.
    failing = "if (magnitude(point[0]) > 0.4) return exact && is_good(point) ? THAT_INPUT : NO_PLAN;"
    sources["pg.c"] = sources["pg.c"].replace(start, failing + start)
    monkeypatch.setattr(engine, "kernel_sources", lambda _: dict(sources))
    monkeypatch.setattr(Planner, "_propose", lambda planner: abs(planner._point[0]) <= 0.4 and propose(planner))
    python, kernel, plant, changed = Guard(design), Guard(design, "c"), Worst(design, np.array([60.0])), 0
    for k in range(250):
        command = np.array([100.0 * (k // 50 % 2)])
        expected, answer = python.step(plant.x, command), kernel.step(plant.x, command)
        assert (answer[1:], answer.u) == (expected[1:], pytest.approx(expected.u, abs=0.5)), k
        assert answer.level == 0 and 40 <= plant.x[0] <= 75
        if design.actuators[0].values:  # the debt, and how far it lets the law move while the input waits
            ours, theirs = (guard._engine.last_sample().plan[[0, -2, -1]] for guard in (kernel, python))
            assert ours == pytest.approx(theirs, abs=1e-3), k
        changed += answer.emergency
        kernel.applied(expected.u)
        plant.step(expected.u, 0.8 * (k > 5))
    assert changed > 40


def test_the_kernel_takes_up_no_past_that_is_absurd_anywhere():
    support.need("cc")
    guard = Guard(DESIGNS["load"](), "c")
    for _ in range(8):
        guard.step([60.0, 0.0], [50.0])
    past = guard.past()
    for spoilt in np.where(np.eye(len(past)), np.nan, past):
        guard.reset()
        guard._engine.resume(np.array([50.0]), spoilt)  # `Guard` would refuse it first, but a C caller has no `Guard`
        assert not len(guard.past())


PROMISED = """
#include "pg.c"

/* A bit for `promised`: at the start, at rest, with no reading, at rest again, and after a trip. */
int promises(void)
{
    const double x[] = {60.0, 0.0}, u[] = {50.0};
    pg_guard guard;
    pg_decision decision;
    int bits;
    pg_guard_reset(&guard);
    bits = guard.promised;
    for (int k = 0; k < 100; k++) pg_guard_step(&guard, x, u, 0, &decision);
    bits |= guard.promised << 1;
    pg_guard_step(&guard, 0, u, 0, &decision);
    bits |= guard.promised << 2;
    for (int k = 0; k < 100; k++) pg_guard_step(&guard, x, u, 0, &decision);
    bits |= guard.promised << 3;
    pg_guard_trip(&guard);
    return bits | guard.promised << 4;
}
"""


def test_the_kernels_own_flag_says_when_the_limits_are_promised():
    support.need("cc")
    assert (
        compiler.load_library(kernel_sources(DESIGNS["load"]()) | {"main.c": PROMISED}, "main.c").promises() == 0b01010
    )


def test_a_saved_past_gives_the_kernel_the_load_that_it_cannot_read():
    support.need("cc")
    pasts = []
    for name in "python", "c":
        guard = Guard(DESIGNS["load"](), name)
        for _ in range(8):
            guard.step([60.0, 5.0], [50.0])
        past = guard.past()
        guard.reset()
        guard.resume([50.0], past)
        guard.step([60.0, np.nan], [50.0])
        pasts.append(guard.past()[guard.design.layout.load].tolist())
    assert pasts == [[0.5], [0.5]]

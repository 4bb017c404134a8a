"""The union of local designs, on a true plant that none of them is."""

import ctypes
import dataclasses
import subprocess

import numpy as np
import pytest

from bands import banded, furnace, stored
from plantguard import Detector, Guard, Reason, verify
from plantguard_hil.simulate.truth.trials import honest, hostile, hostile_commands, play
from plantguard_runtime.c.codegen import generate
from plantguard_runtime.core.memory import Memory
from plantguard_runtime.errors import DesignFileError
from support import need

KINDS = {"plain": {}, "load": {"load": True}, "slew": {"slew": 3}, "relay": {"values": (0, 100)}}


def with_region(design, j, **changes):
    regions = list(design.regions)
    regions[j] = regions[j]._replace(**changes)
    return dataclasses.replace(design, regions=tuple(regions))


@pytest.mark.parametrize("kind", KINDS)
def test_hostile_commands_cross_every_region_and_break_no_limit(kind):
    plant, guard, promised = furnace(**KINDS[kind]), Guard(banded(**KINDS[kind])), []
    trial = hostile(plant, guard, 1800, before_step=lambda k: promised.append(guard.promised))
    assert (trial.past_limit, trial.illegal, trial.misfits.sum()) == (0, 0, 0)
    assert trial.reach > (0.75 if kind == "relay" else 0.9) and all(promised[30:])


def test_an_honest_controller_crosses_with_no_bump_and_no_alarm(engine):
    trial = honest(furnace(), Guard(banded(), engine, "failsafe"), 1200)
    passed = (trial.commands == trial.u).all(axis=1)
    assert trial.reach > 0.8 and not trial.alarms.any() and not trial.misfits.any()
    assert (passed | (trial.commands[:, 0] > 80))[5:].all()  # more than that is past the lowest region's inputs


def test_a_region_does_not_take_over_while_its_observer_is_far_out(engine):
    def climb(bounds):
        model = banded().regions[2].model
        centre = model.centre.copy()
        centre[0, -1] += bounds * model.bound[0] / 4  # its observer makes a lasting error four times as large
        guard = Guard(with_region(banded(), 2, model=dataclasses.replace(model, centre=centre)), engine)
        trial = play(furnace(), guard, 300, start=60, set_point=72.5, detected=False)
        return guard._engine.last_sample().region, trial.x[-1, 0]

    assert climb(0) == (2, pytest.approx(72.5, abs=0.1))
    assert climb(1.5) == (1, pytest.approx(72.5, abs=0.1))


def test_a_region_keeps_to_its_own_inputs_but_the_failsafe_does_not(engine):
    guard = Guard(dataclasses.replace(banded(), failsafe=np.array([90.0])), engine)
    assert not guard.accepts([35.0], [81.0]) and guard.accepts([35.0], [79.0])
    trial = play(furnace(), guard, 4, start=35, controller=lambda *_: [100.0])
    assert (trial.reasons[-1], trial.u[-1]) == (Reason.UNSAFE_COMMAND, pytest.approx([80], abs=1e-3))
    assert guard.step(None, None).u == [90]


def test_with_no_commands_it_parks_across_the_regions(engine):
    guard = Guard(dataclasses.replace(banded(), park_after=0.0), engine)
    trial = play(furnace(), guard, 400, start=86, network=lambda k, x: None)
    assert trial.past_limit == 0 and trial.x[-1] == pytest.approx([60], abs=1)


@pytest.mark.parametrize("start", [33, 60, 87])
def test_it_starts_and_restarts_in_the_region_that_holds_the_plant(engine, start):
    design = banded()
    trial = play(furnace(), Guard(design, engine, "failsafe"), 120, set_point=start, restarts={40: True, 80: False})
    assert design.covers([start]) and not trial.misfits.any() and Reason.OUTSIDE not in trial.reasons
    assert design.resting_input([start]) == pytest.approx(trial.u[0], abs=1.5)


def test_a_false_step_is_found_in_each_region():
    for set_point in 35, 60, 85:
        trial = play(furnace(), Guard(banded()), 80, set_point=set_point, network=lambda k, x: x + (k >= 60))
        assert not trial.alarms[:60].any() and trial.alarms[60:].all()


def test_each_observer_has_the_errors_that_it_would_have_had_alone():
    design, random = banded(), np.random.default_rng(0)
    union, alone = Memory(design), [Memory(part) for part in design.parts]
    for k in range(150):
        reading, u = np.sin(k / 20) + 0.01 * random.normal(), random.uniform(-1, 1)
        for memory in union, *alone:
            memory.reading[:] = reading
            memory.advance()
            memory.u[:] = u
        union.enter(k // 7 % 3)
        assert k < 60 or union.z == pytest.approx(alone[union.region].z, abs=1e-9)


def same(a, b):
    if isinstance(a, np.ndarray):
        return np.array_equal(a, b)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return a == b


@pytest.mark.parametrize("name", ["_memory", "_monitor", "_actuators", "_load", "_alarm", "_waivers"])
def test_crossing_changes_every_constant_that_differs_between_regions(name):
    engine = Guard(banded(**KINDS["relay"]))._engine
    engine._tune(2)
    first, last = (vars(getattr(local, name)) for local in engine._locals[::2])
    if name == "_memory":
        first, last = (vars(local) for local in engine._memory._locals[::2])
    differing = {key for key in last if not same(first[key], last[key])} - {"_settling", "_warm_up", "_warming"}
    assert differing and [key for key in differing if vars(getattr(engine, name))[key] is not last[key]] == []


@pytest.mark.parametrize("kind", ["plain", "relay"])
def test_the_engines_agree_across_regions_gaps_and_restarts(kind):
    need("cc")
    design, plant, random = banded(**KINDS[kind]), furnace(**KINDS[kind]), np.random.default_rng(0)
    guards, running, differing, regions = [Guard(design, e) for e in ("python", "c")], plant.start(), 0, set()
    for k, command in enumerate(hostile_commands(plant, 1500)[:700]):
        x, luck = running.measure(), random.integers(150)
        differing += len({guard.accepts(x, command) for guard in guards}) > 1
        ours, theirs = (
            guard.step(x * np.nan if luck == 0 else x, None if k % 300 > 280 else command) for guard in guards
        )
        differing += ours[1:] != theirs[1:] or not np.allclose(ours.u, theirs.u, atol=0.5)
        assert guards[0].standing == guards[1].standing
        regions.add(guards[1]._engine.last_sample().region)
        for guard in guards:
            guard.applied(ours.u)
            if luck == 1:
                past = guard.past()
                guard.reset()
                guard.resume(ours.u, past)
        running.step(ours.u)
    assert differing <= 7 and regions == {0, 1, 2}


def test_the_kernels_detector_crosses_when_pythons_does():
    need("cc")
    design, trial = banded(), hostile(furnace(), Guard(banded()), 1500)
    library, detector = Guard(design, "c")._engine._library, Detector(design)
    state, alarms = (ctypes.c_double * 400)(), []
    for k, (x, u) in enumerate(zip(trial.readings, trial.u, strict=True)):
        x = x + (k % 400 > 390)
        alarms.append(detector.check(x))
        assert bool(library.pg_detector_check(state, x.ctypes)) == alarms[-1]
        detector.expect(x, u)
        library.pg_detector_expect(state, x.ctypes, u.ctypes)
        if k % 250 == 249:
            detector.skip(1)
            library.pg_detector_skip(state, 1)
    assert 0 < np.mean(alarms) < 0.3


def test_the_generated_c_is_strict_and_passes_its_self_test(tmp_path):
    need("cc")
    for name, text in generate(banded(load=True), "oven", single=True).items():
        (tmp_path / name).write_text(text)
    strict = ["-std=c99", "-O1", "-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Werror"]
    subprocess.run(["cc", *strict, "oven.c", "oven_selftest.c"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"], check=False).returncode == 0


@pytest.mark.parametrize(
    ("change", "claim"),
    [
        (lambda region: {"margin": 3.0}, "in region 3, following a plan can break"),
        (lambda region: {"band": region.band._replace(upper=region.band.upper - [0.1, 0])}, "outside the state limits"),
        (lambda region: {"band": region.band._replace(upper=region.band.upper - [0, 0.1])}, "outside the input limits"),
    ],
    ids=["margin", "states", "inputs"],
)
def test_the_verifier_refutes_a_fault_in_any_one_region(change, claim):
    design = banded()
    assert "the union of their sets is invariant" in " ".join(verify(design))
    with pytest.raises(DesignFileError, match=claim):
        verify(stored(with_region(design, 2, **change(design.regions[2]))))


def test_a_file_whose_regions_do_not_fit_together_is_refused():
    design = banded()
    for regions, cause in (
        (design.regions[::-1], "do not overlap in rising order"),
        (design.regions[::2], "do not overlap in rising order"),
        (design.regions * 6, "regions are out of range"),
        (with_region(design, 1, sums=None).regions, "differ in their shapes"),
    ):
        with pytest.raises(DesignFileError, match=cause):
            stored(dataclasses.replace(design, regions=regions))

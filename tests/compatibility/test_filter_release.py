"""What the filter of release 0.2 decided, as tools/pin_release.py recorded it from commit d601586.

The promise holds in every pinned sample. What the guard does beyond it is no part of the contract.
"""

import json
import subprocess

import numpy as np
import pytest

import plantguard
from plantguard_runtime.c.tables import kernel_sources
from plantguard_runtime.design_file import checksum, from_bytes, to_bytes
from support import FIXTURES, need

RELEASE = FIXTURES / "release-0.2"
CHECKSUMS = json.loads((RELEASE / "interface.json").read_text())["checksums"]
SAME_INPUT = 1e-5  # of half an input's range: another machine's rounding, through an ill-conditioned QP


def stored(name):
    return plantguard.load((FIXTURES if name == "design-v2" else RELEASE) / f"{name}.npz")


def recorded(name, prefix):
    with np.load(RELEASE / f"{name}-decisions.npz") as arrays:
        return {key.split()[-1]: arrays[key] for key in arrays if key.startswith(prefix)}


@pytest.mark.parametrize("kind", ["vetting", "holding"])
@pytest.mark.parametrize("name", CHECKSUMS)
def test_the_filter_decides_as_it_did(name, kind, engine):
    """The loop is closed: the plant answers any difference from the recorded input, which could otherwise grow."""
    design, run = stored(name), recorded(name, f"{engine} {kind}")
    guard, layout = plantguard.Guard(design, engine), design.layout
    transition, drift = layout.transition(design.model.centre), np.zeros(layout.size)
    for k, command in enumerate(run["command"]):
        x = run["x"][k] + drift[layout.reading] * design.states.scale
        assert guard.accepts(x, command) == run["accepts"][k], k
        u, emergency, reason, level = guard.step(x, command if run["sent"][k] else None)
        assert (reason.name, level, guard.health.ok) == (run["reason"][k], 0, run["ok"][k]), k
        assert emergency == (reason.name != "ACCEPTED")
        difference = (u - run["u"][k]) / design.inputs.scale
        assert np.abs(difference).max() <= SAME_INPUT, k
        drift = transition[:, :-1] @ np.concatenate([drift, difference])
    assert set(run["reason"]) >= {"ACCEPTED", "COASTING", "UNSAFE_COMMAND" if kind == "vetting" else "NO_COMMAND"}


@pytest.mark.parametrize("name", CHECKSUMS)
def test_the_detector_raises_its_first_alarm_as_it_did(name):
    design, run, probes = stored(name), recorded(name, "osqp vetting"), recorded(name, "detector")
    alarms = []
    for end, measurement in zip(probes["ends"], probes["false"], strict=True):
        detector = plantguard.Detector(design)
        for k in range(end - probes["ends"][0], end):
            assert not detector.check(run["x"][k])
            detector.expect(run["x"][k], run["u"][k])
        alarms.append(detector.check(measurement))
    assert alarms == probes["alarms"].tolist()
    assert 0.1 < np.mean(alarms) < 0.9


@pytest.mark.parametrize("name", CHECKSUMS)
def test_a_stored_design_is_still_proved_and_keeps_the_checksum_that_recordings_name(name):
    design = stored(name)
    assert plantguard.verify(design)
    assert checksum(design) == checksum(from_bytes(to_bytes(design), name)) == CHECKSUMS[name]


def test_programs_for_the_released_header_build_and_run(tmp_path):
    need("cc")
    for name, text in kernel_sources(stored("unstable")).items():
        (tmp_path / name).write_text(text)
    programs = RELEASE / "pg_example.c", RELEASE / "pg_interface.c"
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-I.", "pg.c", *programs], cwd=tmp_path, check=True)
    lines = subprocess.check_output(["./a.out"], cwd=tmp_path, text=True).splitlines()
    assert ["emergency" in line for line in lines] == [False, False, True, False]

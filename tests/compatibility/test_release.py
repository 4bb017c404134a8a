"""What release 0.1 decided, as tools/pin_release.py recorded it from commit ee5214c."""

import subprocess

import numpy as np
import pytest

import plantguard
from plantguard_runtime.c.codegen import generate
from support import FIXTURES, need

RELEASE = FIXTURES / "release-0.1"


@pytest.fixture(params=["two-states", "four-states"])
def pinned(request):
    with np.load(RELEASE / f"{request.param}-decisions.npz") as samples:
        return plantguard.load(RELEASE / f"{request.param}.npz"), dict(samples)


def commands(samples):
    return [command if sent else None for command, sent in zip(samples["command"], samples["sent"], strict=True)]


def test_the_guard_decides_as_it_did(pinned, engine):
    design, samples = pinned
    guard = plantguard.Guard(design, engine)
    assert list(map(guard.accepts, samples["x"], samples["command"])) == samples["accepts"].tolist()
    u, *verdicts = zip(*map(guard.step, samples["x"], commands(samples), samples["flag"]), strict=True)
    for name, column in zip(("emergency", "reason", "level"), verdicts, strict=True):
        assert list(column) == samples[f"{engine}_{name}"].tolist()
    assert design.inputs.scaled(np.array(u)) == pytest.approx(design.inputs.scaled(samples[f"{engine}_u"]), abs=1e-6)
    assert len(set(verdicts[1])) >= 8


def test_the_detector_alarms_as_it_did(pinned):
    design, samples = pinned
    detector, alarms = plantguard.Detector(design), []
    for x, u in zip(samples["x"], commands(samples), strict=True):
        alarms.append(detector.check(x))
        detector.expect(x, u)
    assert alarms == samples["alarm"].tolist()
    assert 0.1 < np.mean(alarms) < 0.9


@pytest.mark.parametrize("program", ["pg_example.c", "pg_selftest.c"])
def test_released_c_programs_build_and_pass_on_the_kernel(program, tmp_path):
    need("cc")
    for name, text in generate(plantguard.load(RELEASE / "two-states.npz")).items():
        (tmp_path / name).write_text(text)
    subprocess.run(["cc", "-std=c99", "-Werror", "-I.", "pg.c", RELEASE / program], cwd=tmp_path, check=True)
    assert subprocess.run(["./a.out"], cwd=tmp_path, capture_output=True, check=False).returncode == 0

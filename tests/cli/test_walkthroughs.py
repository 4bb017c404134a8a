"""Runs the manual's shell blocks as they are written, and checks what each page says of the result."""

import re
import shutil

import numpy as np
import pytest

from manual import blocks, free_udp_port, run_page
from plantguard import Reason, load, read_scenario, simulate
from plantguard_runtime.core.decision import REASONS
from plantguard_runtime.records.recording import read_segments
from rig_bench import free_port
from support import ROOT

pytestmark = pytest.mark.slow

FALSE_LEVEL = """
samples = 250
controller = "tracker"
plant = { name = "tanks" }
reference = [{ value = [19, 14] }]
attack = [{ kind = "bias", channel = "measurement", value = [-8, 0], start = 100, stop = 199 }]
"""


def columns(path):
    """Of an emulator's trace, less the sample number."""
    return np.loadtxt(path, delimiter=",", skiprows=1).T[1:]


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    top = tmp_path_factory.mktemp("tutorial")
    return run_page("docs/tutorial.md", top, {"9750": free_udp_port()}), top / "out" / "tutorial"


def test_the_tutorial_designs_audits_and_watches_as_it_says(tutorial):
    said, folder = tutorial
    assert blocks("docs/tutorial.md", "text") in said
    assert "Verified, and saved" in said

    findings = [(int(time.replace(",", "")), text) for time, text in re.findall(r"^([\d,]+) s\. (.*)", said, re.M)]
    assert abs(findings[0][0] - 5250) < 50
    assert "would have lowered heat" in findings[0][1]
    assert any(abs(time - 12600) < 100 and "stuck" in text for time, text in findings)

    assert "SHADOW, NOT APPLIED: heat held to" in said
    assert "inputs taken: 0" in said
    assert columns(folder / "shadow.csv")[0].max() == pytest.approx(230, abs=0.5)


def test_the_tutorial_guards_the_oven_through_both_attacks_as_it_says(tutorial):
    _, folder = tutorial
    air, heat = columns(folder / "true.csv")
    records = [record for segment in read_segments(folder / "recording") for record in segment.records()]
    reasons = [REASONS[record.reason] for record in records]

    assert set(reasons[5:110]) == {Reason.ACCEPTED}
    assert heat[105] == 100
    assert air.max() < 220
    assert air[150:250].min() > 216.5
    assert set(reasons[400:500]) == {Reason.ALARM}
    assert abs(air[350:] - 190).max() < 1
    assert set(reasons[350:400] + reasons[-30:]) == {Reason.ACCEPTED}


def test_the_readme_verifies_a_thermostats_log_with_its_relay(tmp_path):
    said = run_page("README.md", tmp_path, {})
    assert "compressor takes only the values 0, 1" in said
    assert "Verified, and saved" in said
    assert (tmp_path / "out" / "room" / "audit.html").exists()


def test_the_python_in_the_readme_runs(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(blocks("README.md", "python"), {})
    assert "command accepted True" in capsys.readouterr().out


def test_an_experiment_within_the_limits_gives_a_design_that_holds_the_tanks_under_a_false_level(tmp_path):
    said = run_page("docs/experiment.md", tmp_path, {})
    levels = columns(tmp_path / "out" / "tanks" / "true.csv")[:2]
    assert 6 < levels.min() < levels.max() < 26
    assert "Verified, and saved" in said

    design = load(tmp_path / "out" / "tanks" / "tanks.npz")
    (tmp_path / "lie.toml").write_text(FALSE_LEVEL)
    trace = simulate(design, read_scenario(tmp_path / "lie.toml", design))
    assert trace.alarm[100:200].all()
    assert abs(trace.x[100:, :2] - [19, 14]).max() < 0.5


def test_over_modbus_the_probe_reads_the_device_and_full_heat_stops_just_short_of_the_limit(tmp_path):
    said = run_page("docs/modbus.md", tmp_path, {"5020": free_port(), "5021": free_port()})

    probed = re.search(r"^temp +state +input +int16 +4 +\d+ +([\d.]+)$", said, re.M)
    assert abs(float(probed[1]) - 52) < 0.5
    temperature, heater = columns(tmp_path / "out" / "modbus" / "true.csv")
    assert heater.max() == 100
    assert 73 < temperature.max() <= 75


@pytest.mark.skipif(shutil.which("openssl") is None, reason="needs openssl")
def test_over_opc_ua_endless_cooling_stops_short_of_the_limit(tmp_path):
    said = run_page("docs/opcua.md", tmp_path, {"4840": free_port(), "9752": free_udp_port()})

    assert re.search(r"^air +state +ns=2;s=air +Float +Good", said, re.M)
    air, _ = columns(tmp_path / "out" / "opcua" / "true.csv")
    assert 1 < air.min() < 2.2
    assert "inputs not followed: 0" in said

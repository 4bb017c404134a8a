"""Runs the shell blocks of docs/tutorial.md as they are written, and the Python block of the README."""

import numpy as np

from manual import blocks, free_udp_port, run_page
from plantguard import Reason
from plantguard_runtime.core.decision import REASONS
from plantguard_runtime.records.recording import read_segments
from support import ROOT


def test_the_tutorial_works_and_the_rig_survives_both_attacks(tmp_path):
    said = run_page("docs/tutorial.md", tmp_path, {"9750": free_udp_port()})

    folder = tmp_path / "out" / "tutorial"
    truth = np.loadtxt(folder / "true.csv", delimiter=",", skiprows=1)[:, 1:3]
    assert truth.min() > 6
    assert truth.max() < 26
    records = [record for segment in read_segments(folder / "recording") for record in segment.records()]
    reasons = [REASONS[record.reason] for record in records]
    assert set(reasons[:100]) == {Reason.ACCEPTED}
    assert Reason.UNSAFE_COMMAND in reasons[100:200]
    assert set(reasons[300:400]) == {Reason.ALARM}
    assert np.abs(truth[300:400] - truth[300]).max() < 0.5
    assert set(reasons[-30:]) == {Reason.ACCEPTED}
    assert np.allclose(records[-1].values[:2], [19, 14], atol=0.5)
    assert "ESTIMATED" in said


def test_the_python_in_the_readme_runs(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(blocks("README.md", "python"), {})
    assert "command accepted" in capsys.readouterr().out

"""Runs the shell blocks of docs/tutorial.md as they are written, and the Python block of the README."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

from plantguard import Reason
from plantguard_runtime.core.decision import REASONS
from plantguard_runtime.links.datagrams import listen
from plantguard_runtime.records.recording import read_segments
from support import ROOT


def blocks(path, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL))


def test_the_tutorial_works_and_the_rig_survives_both_attacks(tmp_path):
    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs" / "first-log.csv", tmp_path / "docs")
    with listen(("127.0.0.1", 0), None) as free:
        script = blocks(ROOT / "docs" / "tutorial.md", "sh").replace("9750", str(free.getsockname()[1]))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with open(tmp_path / "said", "w") as said:
        shell = subprocess.Popen(
            ["bash", "-ec", script + "\nwait"],
            cwd=tmp_path,
            env=environment,
            stdout=said,
            stderr=said,
            start_new_session=True,
        )
    try:
        assert shell.wait(300) == 0, (tmp_path / "said").read_text()
    finally:
        if shell.returncode != 0:
            os.killpg(shell.pid, signal.SIGKILL)

    folder = tmp_path / "out" / "tutorial"
    truth = np.loadtxt(folder / "true.csv", delimiter=",", skiprows=1)[:, 1:3]
    assert truth.min() > 6
    assert truth.max() < 26
    records = [record for segment in read_segments(folder / "recording") for record in segment.records()]
    reasons = [REASONS[record.reason] for record in records]
    assert set(reasons[:100]) == {Reason.ACCEPTED}
    assert Reason.UNSAFE_COMMAND in reasons[100:200]
    assert Reason.ALARM in reasons[300:400]
    assert set(reasons[-30:]) == {Reason.ACCEPTED}
    assert np.allclose(records[-1].values[:2], [19, 14], atol=0.5)
    assert "ESTIMATED" in (tmp_path / "said").read_text()


def test_the_python_in_the_readme_runs(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(blocks(ROOT / "README.md", "python"), {})
    assert "command accepted" in capsys.readouterr().out


def test_every_link_in_the_manual_leads_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [
        page.parent / link
        for page in pages
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert [link for link in links if not link.exists()] == []
    assert {link.resolve() for link in links} >= set(pages[1:])

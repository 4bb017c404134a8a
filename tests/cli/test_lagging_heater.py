"""Runs the shell blocks of docs/lagging-heater.md as they are written."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

from plantguard_runtime.links.datagrams import listen
from support import ROOT


def test_the_worked_example_says_what_the_page_says_and_keeps_the_limit(tmp_path):
    page = (ROOT / "docs" / "lagging-heater.md").read_text(encoding="utf-8")
    script, summary = ("\n".join(re.findall(rf"```{kind}\n(.*?)```", page, re.DOTALL)) for kind in ("sh", "text"))
    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs" / "heater-log.csv", tmp_path / "docs")
    with listen(("127.0.0.1", 0), None) as free:
        script = script.replace("9751", str(free.getsockname()[1]))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with open(tmp_path / "said", "w") as said:
        options = {"cwd": tmp_path, "env": environment, "stdout": said, "stderr": said, "start_new_session": True}
        shell = subprocess.Popen(["bash", "-ec", script + "\nwait"], **options)
    try:
        assert shell.wait(300) == 0, (tmp_path / "said").read_text()
    finally:
        if shell.returncode != 0:
            os.killpg(shell.pid, signal.SIGKILL)

    assert summary in (tmp_path / "said").read_text()
    temperatures = np.loadtxt(tmp_path / "out" / "heater" / "true.csv", delimiter=",", skiprows=1)[:, 1]
    assert 74 < temperatures.max() <= 75
    assert abs(temperatures[[95, -2]] - 60).max() < 0.5

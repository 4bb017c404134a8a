"""Runs the commands of a page of the manual as they are written."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from plantguard_runtime.links.datagrams import listen
from support import ROOT


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


def run_page(page, folder, ports):
    """Runs the `sh` blocks in `folder`, with each port of the page swapped for a free one. Returns what they print."""
    for logs in "docs", "hil/plantguard_hil/examples":
        shutil.copytree(ROOT / logs, folder / logs)
    script = re.sub(r"\d+", lambda found: str(ports.get(found[0], found[0])), blocks(page, "sh"))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with open(folder / "said", "w") as said:
        options = {"cwd": folder, "env": environment, "stdout": said, "stderr": said, "start_new_session": True}
        shell = subprocess.Popen(["bash", "-ec", script + "\nwait"], **options)
    try:
        assert shell.wait(300) == 0, (folder / "said").read_text()
    finally:
        if shell.returncode != 0:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    return (folder / "said").read_text()


def free_udp_port():
    with listen(("127.0.0.1", 0), None) as free:
        return free.getsockname()[1]

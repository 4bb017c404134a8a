import json
import subprocess
import sys

import pytest


@pytest.mark.parametrize("live", [[], ["--hil"]])
def test_the_demo_plays_both_cases_and_writes_its_files(tmp_path, live):
    done = subprocess.run(
        [sys.executable, "-m", "plantguard", "demo", "--json", "--out", tmp_path, *live],
        capture_output=True,
        check=True,
    )
    first, second = (played["guarded"] for played in json.loads(done.stdout)["scenarios"])
    assert first["violations"] == second["violations"] == 0
    assert min(first["emergency_samples"], second["emergency_samples"]) > 0
    assert {"two-tank.npz", "case-a.png", "case-b.png", "report.html"} <= {path.name for path in tmp_path.iterdir()}
    assert (
        str(tmp_path)
        not in subprocess.run(
            ["sh", "-c", "cat /proc/[0-9]*/cmdline"], capture_output=True, text=True, errors="replace", check=False
        ).stdout
    )

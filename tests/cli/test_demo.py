import json
import subprocess
import sys

import pytest


@pytest.mark.parametrize("live", [[], ["--hil"]])
def test_the_demo_saves_a_tank_plays_both_cases_and_writes_its_files(tmp_path, live):
    done = subprocess.run(
        [sys.executable, "-m", "plantguard", "demo", "--json", "--out", tmp_path, *live],
        capture_output=True,
        check=True,
    )
    result = json.loads(done.stdout)
    opening, (first, second) = result["opening"], (played["guarded"] for played in result["scenarios"])
    assert (opening["guarded"]["violations"], opening["guarded"]["policy"]) == (0, "filter")
    assert opening["guarded"]["changed_commands"] > 0
    assert live or (opening["unguarded"]["violations"] > 50 and opening["guarded"]["tracking_error"] < 0.02)
    assert first["violations"] == second["violations"] == 0
    assert min(first["emergency_samples"], second["emergency_samples"]) > 0
    assert {"two-tank.npz", "overflow.png", "case-a.png", "case-b.png", "report.html"} <= {
        path.name for path in tmp_path.iterdir()
    }
    assert (
        str(tmp_path)
        not in subprocess.run(
            ["sh", "-c", "cat /proc/[0-9]*/cmdline"], capture_output=True, text=True, errors="replace", check=False
        ).stdout
    )

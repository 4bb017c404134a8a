import json
import subprocess
import sys

import pytest

import plantguard
from plantguard_hil.demo import CASES
from simulated import heater

pytestmark = pytest.mark.slow


def both_cases_are_played(result, folder):
    first, second = (played["guarded"] for played in result["scenarios"])
    assert first["violations"] == second["violations"] == 0
    assert min(first["emergency_samples"], second["emergency_samples"]) > 0
    assert {"two-tank.npz", "case-a.png", "case-b.png", "report.html"} <= {path.name for path in folder.iterdir()}


def test_the_demo_saves_a_tank_from_overflowing_and_then_plays_both_cases(cli, tmp_path):
    status, output, _ = cli("demo", "--json", "--out", tmp_path)
    both_cases_are_played(result := json.loads(output), tmp_path)
    guarded, bare = result["opening"]["guarded"], result["opening"]["unguarded"]
    assert (status, guarded["policy"], guarded["violations"], bare["violations"] > 50) == (0, "filter", 0, True)
    assert (guarded["changed_commands"] > 0, guarded["tracking_error"] < 0.02) == (True, True)
    assert (tmp_path / "overflow.png").exists() and (tmp_path / "overflow.html").exists()
    oven = result["careful_path"]
    assert oven["guarded"]["past_limit"] == 0 < min(oven["shadow"]["past_limit"], oven["shadow"]["stepped_in"])
    assert {"changed", "past_limit", "drift"} <= {found["kind"] for found in oven["audit"]["findings"]}
    assert (tmp_path / "audit.html").exists()


def test_both_cases_play_on_three_processes_and_leave_none_behind(tmp_path):
    command = "demo", "--json", "--out", tmp_path, "--hil", "--scenario", *CASES
    done = subprocess.run([sys.executable, "-m", "plantguard", *command], capture_output=True, check=True)
    both_cases_are_played(json.loads(done.stdout), tmp_path)
    assert (
        str(tmp_path)
        not in subprocess.run(
            ["sh", "-c", "cat /proc/[0-9]*/cmdline"], capture_output=True, text=True, errors="replace", check=False
        ).stdout
    )


def test_a_history_design_and_a_plant_fault_play_live_as_they_do_in_one_process(cli, tmp_path):
    plantguard.save(heater(late=True), tmp_path / "d.npz")
    (tmp_path / "s.toml").write_text(
        'samples = 90\non_fault = "failsafe"\n[[attack]]\nkind = "covert"\nstart = 10\nstop = 60\nvalue = [50]\n'
        '[[fault]]\nkind = "unplugged"\nchannel = "temp"\nstart = 80',
        encoding="utf-8",
    )
    command = "demo", "--json", "--design", tmp_path / "d.npz", "--scenario", tmp_path / "s.toml", "--out", tmp_path
    alone, live = (
        json.loads(cli(*command, *how)[1])["scenarios"][0]["guarded"] for how in ([], ["--hil", "--lock-step"])
    )
    same = "broken", "violations", "first_alarm", "first_emergency", "false_alarms", "first_trip", "fault_delay"
    assert [live[key] for key in same] == [alone[key] for key in same]
    assert (live["first_alarm"], live["first_trip"], live["broken"]) == (61, 80, [])

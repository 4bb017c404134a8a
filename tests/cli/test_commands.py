import json
import shutil
import subprocess
import sys
import tomllib

import pytest

from plantguard_hil.demo import EXAMPLE
from plantguard_hil.emulator.processes import Child
from plantguard_offline.spec.plant_file import read_plant
from support import FIXTURES, GENERATED, LOGS, ROOT, need

COMMANDS = "demo design verify campaign simulate init collect rig run controller replay report codegen bench"


@pytest.mark.parametrize("name", COMMANDS.split())
def test_each_command_has_help(cli, name):
    status, output, _ = cli(name, "--help")
    assert (status, "--json" in output) == (0, True)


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


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("levels =", "level =", "unknown key"),
        ("max = 0.3", "max = -0.5", "must be below max"),
        ("disturbance = 0.001", "disturbance = 0.0001", "contradict"),
        ("disturbance = 0.001", "disturbance = 0.05", "No invariant set"),
        ("run2.csv", "run3.csv", "Cannot read"),
    ],
)
def test_a_failed_design_leaves_the_old_output(cli, tmp_path, old, new, message):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "plant.toml").write_text((EXAMPLE / "plant.toml").read_text().replace(old, new))
    (tmp_path / "out.npz").write_text("precious")
    status, output, errors = cli("design", tmp_path / "plant.toml", "-o", tmp_path / "out.npz")
    assert (status, output, message in errors, "Traceback" in errors) == (1, "", True, False)
    assert (tmp_path / "out.npz").read_text() == "precious"


def test_design_summarises_and_never_writes_over_its_inputs(cli, tmp_path):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    assert "would be lost" in cli("design", tmp_path / "plant.toml", "-o", tmp_path / "run1.csv")[2]
    status, output, errors = cli("design", tmp_path / "plant.toml", "-o", tmp_path / "d.npz")
    assert (status, "Level 1" in errors) == (0, True)
    assert all(
        words in output for words in ("covers 13.3%", "levels          40", "40 s", "sure to detect", "rests on")
    )
    assert json.loads(cli("verify", tmp_path / "d.npz", "--json")[1])["verified"]


@pytest.mark.parametrize(
    "arguments", ["verify", "codegen", "campaign", "report", "bench", "controller", "run --port none"]
)
def test_a_damaged_design_is_refused_by_each_command(cli, tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d.npz").write_bytes(GENERATED.read_bytes()[:-99])
    status, _, errors = cli(*arguments.split(), "d.npz")
    assert (status, "d.npz is damaged" in errors) == (1, True)
    assert [path.name for path in tmp_path.iterdir()] == ["d.npz"]


def test_init_marks_observed_ranges_and_the_mark_reaches_collect_and_design(cli, tmp_path):
    path = tmp_path / "plant.toml"
    status, output, _ = cli("init", *LOGS, "-o", path)
    plant = read_plant(path)
    assert (status, "NOT safety limits" in output) == (0, True)
    assert (plant.states.names, plant.inputs.names, plant.sample_time) == (("h1", "h2"), ("u1", "u2", "u3"), 1)
    assert all(
        "NOT a safety limit" in line for line in path.read_text().splitlines() if line.startswith(("min", "max"))
    )
    assert "--force" in cli("init", *LOGS, "-o", path)[2]
    assert "limits_checked" in cli("collect", path, "--port", "none", "-o", tmp_path / "log.csv")[2]
    assert "LIMITS NOT CHECKED" in cli("design", path, "-o", tmp_path / "d.npz")[1]


def test_init_keeps_odd_headers_as_text_and_numbers_a_log_with_none(cli, tmp_path):
    rows = LOGS[0].read_text().splitlines()[1:]
    (tmp_path / "odd.csv").write_text("\n".join(['time_ms,"a""\\b [cm]",]]#,pump,valve 1,valve 2', *rows]))
    (tmp_path / "bare.csv").write_text("\n".join(rows))
    for name in "odd", "bare":
        assert cli("init", tmp_path / f"{name}.csv", "-o", tmp_path / f"{name}.toml")[0] == 0
    odd, bare = read_plant(tmp_path / "odd.toml"), read_plant(tmp_path / "bare.toml")
    assert (odd.states.labels, odd.sample_time) == (['a"\\b (cm)', "]]#"], 0.001)
    assert (bare.time_column, bare.columns, len(bare.inputs)) == (1, (2, 3, 4, 5, 6), 3)


def test_collect_stops_at_the_limits_applies_the_failsafe_and_keeps_its_rows(cli, tmp_path):
    limits = "h1=15.5:16.5", "h2=6:26", "pump1=0:100", "pump2=0:100"
    cli(
        "init",
        ROOT / "docs/first-log.csv",
        "-o",
        tmp_path / "p.toml",
        "--limits",
        *limits,
        "--operating",
        "h1=16",
        "--failsafe",
        "pump1=1",
        "pump2=2",
    )
    with Child("rig", "--plant", "nonlinear", "--lock-step") as rig:
        status, _, errors = cli(
            "collect", tmp_path / "p.toml", "--port", rig.read()["port"], "--lock-step", "-o", tmp_path / "log.csv"
        )
        assert (status, "stopped at the limits" in errors, rig.stop()["last_input"]) == (1, True, [1, 2])
    assert 2 < len((tmp_path / "log.csv").read_text().splitlines()) < 30


def test_replay_and_codegen_write_their_files(cli, tmp_path):
    assert (
        "Every decision was reproduced" in cli("replay", FIXTURES / "recording-v1.pgr", "--csv", tmp_path / "r.csv")[1]
    )
    assert len((tmp_path / "r.csv").read_text().splitlines()) == 31
    assert cli("codegen", GENERATED, "-o", tmp_path, "--prefix", "tank")[0] == 0
    assert "tank_guard_step" in (tmp_path / "tank.h").read_text()


def test_bench_runs_every_peer_and_judges_the_answers(cli):
    need("cc")
    result = json.loads(cli("bench", FIXTURES / "design-v1.npz", "--samples", 60, "--json")[1])
    judged = {
        row["contestant"]: row for row in result["rows"] if (row["mode"], row["pattern"]) == ("emergency", "jumps")
    }
    assert (len(judged), len(result["comparisons"])) == (7, 7)
    assert all(judged[name]["inadmissible"] == 0 and judged[name]["worst_cost_gap"] < 1e-3 for name in list(judged)[:3])
    assert judged["plain OSQP"]["inadmissible"] > 0
    assert "periods of" in cli("bench", FIXTURES / "design-v1.npz", "--samples", 20, "--no-peers")[1]


def test_the_version_is_the_distributions(cli):
    assert cli("--version")[1].split() == [
        "plantguard",
        tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"],
    ]


def test_the_systemd_unit_is_a_valid_command_with_a_watchdog():
    from plantguard.cli import build_parser

    unit = (ROOT / "deploy" / "plantguard.service").read_text().replace("\\\n", "")
    settings = dict(line.split("=", 1) for line in unit.splitlines() if "=" in line and not line.startswith("#"))
    arguments = build_parser().parse_args(settings["ExecStart"].split()[1:])
    assert (settings["Type"], int(settings["WatchdogSec"]) >= 2) == ("notify", True)
    assert arguments.priority <= int(settings["LimitRTPRIO"])

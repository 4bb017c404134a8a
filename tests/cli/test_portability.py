"""The offline commands on a simulated laptop: tests/fixtures/laptop takes away what Windows or macOS lacks."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import savemat

from log_forms import workbook
from plantguard import PlantguardError
from plantguard_runtime import files
from plantguard_runtime.c import compiler
from support import FIXTURES, GENERATED, need

pytestmark = pytest.mark.slow

# One process serves every command, because loading the libraries costs more than they do.
DRIVER = """
import json, shlex, sys
from plantguard.cli import main
statuses = {command: main(shlex.split(command)) for command in sys.argv[1:]}
print(json.dumps(statuses))
"""
OFFLINE = (
    "init log.xlsx -o book.toml",
    "init log.mat -o mat.toml",
    "init *.csv --limits Füll=20:80 --operating Füll=50 -o 'my plant/plant.toml'",
    "design 'my plant/plant.toml' -o 'my plant/d.npz'",
    "verify 'my plant/d.npz'",
    "codegen 'my plant/d.npz' -o c",
    "codegen 'my plant/d.npz' -o c --json",
    "campaign 'my plant/d.npz' --samples 600 --workers 2 --out campaign",
    "report 'my plant/d.npz' -o page.html",
    "simulate tank.npz scenario.toml --engine c --plot a.png --report a.html",
    "replay recording.pgr --csv rows.txt",
    "report recording.pgr -o page.html",
    "demo --design tank.npz --scenario scenario.toml --out demo",
    "bench tank.npz --samples 10 --no-peers",
)
ON_LINUX = ("run tank.npz --port x", "collect book.toml --port x -o new.txt", "rig", "demo --hil")


def on_laptop(system, folder, *commands):
    header, random, rows = ["t", "Füll (°C)", "\u6c34\u4f4d"], np.random.default_rng(0), np.zeros((200, 3))
    rows[:, 0], rows[0, 1], rows[:, 2] = np.arange(200), 50, np.repeat(random.uniform(0, 100, 50), 4)
    for k in range(199):
        rows[k + 1, 1] = 0.7 * rows[k, 1] + 0.3 * rows[k, 2] + random.uniform(-0.1, 0.1)
    np.savetxt(folder / "log.csv", rows, "%.4f", ",", header=",".join(header), comments="", encoding="utf-8")
    (folder / "log.xlsx").write_bytes(workbook(header, *rows.tolist()))
    savemat(folder / "log.mat", {"data": rows})
    shutil.copy(GENERATED, folder / "tank.npz")
    shutil.copy(FIXTURES / "scenario-v1.toml", folder / "scenario.toml")
    shutil.copy(FIXTURES / "recording-v1.pgr", folder / "recording.pgr")
    settings = {"LAPTOP": system, "PYTHONPATH": str(FIXTURES / "laptop"), "PYTHONIOENCODING": "cp437"}
    settings["PYTHONWARNDEFAULTENCODING"] = "1"
    done = subprocess.run(
        [sys.executable, "-c", DRIVER, *commands],
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        check=False,
    )
    output, errors = done.stdout.decode("cp437"), done.stderr.decode("cp437")
    assert done.returncode == 0, errors
    return json.loads(output.splitlines()[-1]), output, errors


def test_every_offline_command_works_on_windows_and_the_others_say_what_they_need(tmp_path):
    need("cc")
    statuses, output, errors = on_laptop("Windows", tmp_path, *OFFLINE, *ON_LINUX)
    assert statuses == dict.fromkeys(OFFLINE, 0) | dict.fromkeys(ON_LINUX, 1), errors
    assert errors.count("needs Linux") == len(ON_LINUX)
    assert ("Füll" in output, "\\u6c34\\u4f4d" in output) == (True, True)
    assert "\u6c34\u4f4d" in (tmp_path / "my plant" / "plant.toml").read_text(encoding="utf-8")


def test_a_refused_memory_limit_does_not_stop_the_readers(tmp_path):
    statuses, _, errors = on_laptop("macOS", tmp_path, *OFFLINE[:2])
    assert statuses == dict.fromkeys(OFFLINE[:2], 0), errors


def test_macos_is_told_what_needs_linux(cli, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert cli("run", GENERATED, "--port", "x")[::2] == (1, cli("run", "none", "--port", "x")[2])
    assert "rig needs Linux" in cli("rig")[2]


@pytest.mark.parametrize("refusals", [2, 99])
def test_a_file_that_another_program_holds_is_waited_for_and_never_harmed(tmp_path, monkeypatch, refusals):
    replace, answers = os.replace, iter(range(refusals))

    def held(*paths):
        if next(answers, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(*paths)

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr(files.time, "sleep", lambda _: None)
    if refusals == 2:
        files.write_atomically(tmp_path / "a", "new")
    else:
        with pytest.raises(PlantguardError, match="Close any program that has it open"):
            files.write_atomically(tmp_path / "a", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new" if refusals == 2 else "old"]


@pytest.mark.parametrize(("cache", "kept"), [("home/cache", 1), ("shared", 0)])
def test_with_no_owners_code_is_cached_only_in_the_users_home(tmp_path, monkeypatch, cache, kept):
    need("cc")
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / cache))
    assert compiler.load_library({"a.c": "int seven(void) { return 7; } /* \u6c34 */"}, "a.c").seven() == 7
    assert len(list(tmp_path.rglob("*.so"))) == kept

import json
import shutil

import numpy as np
import pytest

from lagging import Heater, plant_file
from plantguard import load
from plantguard_hil.demo import EXAMPLE
from plantguard_offline.spec.toml_writer import toml_lines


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


def test_a_caveat_is_repeated_by_every_command_and_nothing_is_called_verified(cli, tmp_path):
    log = Heater().log(inputs=[40] * 50 + [65] * 150)
    np.savetxt(tmp_path / "run.csv", log, delimiter=",", header="t,temp,heater", comments="")
    table = plant_file()
    lines = ['sample_time = 1\ntime_column = "t"\nlogs = ["run.csv"]']
    lines += [line for kind in ("state", "input") for line in (f"[[{kind}]]", *toml_lines(table[kind][0]))]
    (plant := tmp_path / "plant.toml").write_text("\n".join(lines), encoding="utf-8")
    status, _, errors = cli("design", plant, "-o", made := tmp_path / "d.npz")
    assert (status, "--accept-unvalidated" in errors, made.exists()) == (1, True, False)
    for command in (
        ("design", plant, "-o", made, "--accept-unvalidated"),
        ("verify", made),
        ("codegen", made, "-o", tmp_path / "c"),
    ):
        status, output, _ = cli(*command)
        assert (status, output.count("MODEL NOT VALIDATED"), "verified" in output.lower()) == (0, 1, False)
        assert json.loads(cli(*command, "--json")[1])["caveats"] == load(made).caveats != []

import json
import shutil

import pytest

from plantguard_hil.demo import EXAMPLE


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

import dataclasses
import json

import numpy as np

import plantguard
from loop_support import Bench
from support import FIXTURES, GENERATED


def test_replay_and_codegen_write_their_files(cli, tmp_path):
    assert (
        "Every decision was reproduced" in cli("replay", FIXTURES / "recording-v1.pgr", "--csv", tmp_path / "r.csv")[1]
    )
    assert len((tmp_path / "r.csv").read_text().splitlines()) == 31
    assert cli("codegen", GENERATED, "-o", tmp_path, "--prefix", "tank")[0] == 0
    assert "tank_guard_step" in (tmp_path / "tank.h").read_text()


def test_replay_repeats_the_designs_caveats(cli, two_tank, tmp_path):
    bench = Bench(dataclasses.replace(two_tank, origin={"caveats": ["LIMITS NOT CHECKED: why."]}))
    bench.run(3)
    assert cli("replay", bench.save(tmp_path / "r.pgr"))[1].endswith("\nLIMITS NOT CHECKED: why.\n")
    assert json.loads(cli("replay", tmp_path / "r.pgr", "--json")[1])["caveats"] == ["LIMITS NOT CHECKED: why."]


def test_run_refuses_an_input_that_the_wire_rounds_past_the_bound(cli, two_tank, tmp_path):
    inputs, far = two_tank.inputs, np.array([1e7, 0.0, 0.0])
    inputs = dataclasses.replace(inputs, lower=10 * inputs.lower + far, upper=10 * inputs.upper + far, operating=far)
    plantguard.save(dataclasses.replace(two_tank, inputs=inputs, failsafe=far), tmp_path / "far.npz")
    status, _, errors = cli("run", tmp_path / "far.npz", "--port", tmp_path / "none", "--wait", 0.1)
    assert (status, '"u1" in steps of 1' in errors, "too coarse" in errors) == (1, True, True)

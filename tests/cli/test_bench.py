import json

import pytest

from plantguard.commands.bench import bench_text
from support import FIXTURES, need

pytestmark = pytest.mark.slow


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


def test_bench_serves_a_filter_with_a_history_and_runs_its_self_test_on_a_cortex_m4(cli):
    need("cc", "arm-none-eabi-gcc", "qemu-system-arm")
    result = json.loads(cli("bench", FIXTURES / "design-v2.npz", "--samples", 20, "--json")[1])
    timed = {row["contestant"] for row in result["rows"] if row["mode"] == "changed" and row["median"] > 0}
    assert (len(timed), len(result["comparisons"])) == (5, 4)
    double, single = (result["cortex_m4_instructions"][precision] for precision in ("double", "single"))
    assert double["differing"] == single["differing"] == 0
    assert 10_000 < single["mean"] < single["max"] < double["max"] / 2
    assert f"(codegen --single): {single['mean']:,} instructions" in bench_text(result)

import json

from support import FIXTURES, need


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


def test_bench_serves_a_filter_with_a_history(cli):
    need("cc")
    result = json.loads(cli("bench", FIXTURES / "design-v2.npz", "--samples", 20, "--json")[1])
    timed = {row["contestant"] for row in result["rows"] if row["mode"] == "changed" and row["median"] > 0}
    assert (len(timed), len(result["comparisons"])) == (5, 4)

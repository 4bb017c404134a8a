from plantguard_offline.spec.plant_file import read_plant
from support import LOGS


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

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plantguard import PlantguardError
from plantguard_offline.spec.plant_file import parse_plant, read_plant
from support import FIXTURES, example_table, inside

TEXT = (FIXTURES / "plant-v1.toml").read_text(encoding="utf-8")


def read(tmp_path, content):
    (tmp_path / "plant.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_plant(tmp_path / "plant.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_the_sample_of_format_1_reads_in_any_encoding(tmp_path, encoding, end):
    plant = read(tmp_path, TEXT.replace("\n", end).encode(encoding))
    assert (plant.states.labels, plant.columns, plant.logs) == (["T (°C)"], ("Temp", 3), (tmp_path / "logs" / "a.csv",))
    assert (plant.failsafe.tolist(), plant.sensor_error.tolist(), plant.levels, plant.data.decimal) == (
        [0],
        [0.1],
        5,
        ",",
    )
    assert bool(plant.notes) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("disturbance =", "disturbence =", r'\[\[state\]\] "T": unknown key "disturbence". Did you mean "disturbance"'),
        ("max = 110", "max = 10", r"min \(20\) must be below max \(10\)"),
        ("max = 110", 'max = "110"', "finite number, without quotes"),
        ("max = 110", "max = inf", "finite number"),
        ("max = 110", "max = 110,5", "not valid TOML.*line"),
        ("operating = 80", "operating = 120", "must lie between"),
        ("operating = 80", "operating = 110", "lies on a limit"),
        ("operating = 80", "", '"operating" is missing'),
        ("failsafe = 0", "failsafe = -1", '"failsafe" must be at least 0'),
        ("disturbance = 0.5", "disturbance = -0.5", "at least 0"),
        ("sample_time = 2", "sample_time = 0", "at least"),
        ("levels = 5", "levels = true", "whole number"),
        ("levels = 5", 'model_set = "box"', 'one of "membership", "zonotope"'),
        ("levels = 5", "terminal = [[1, 2]]", "lists of 1 finite numbers"),
        ("format = 1", "format = 2", "Upgrade"),
        ("[[state]]", "[state]", "double brackets"),
        ('name = "Q"', 'name = "T"', "used twice"),
        ("[design]", "[state_limits]\nH = [[1]]\nh = [70]\n[design]", "not strictly inside"),
        ("[design]", "[disturbance]\ngenerators = [[1]]\n[design]", "Keep only one"),
        ("[design]", "[disturbance]\nH = [[1]]\nh = [1]\n[design]", "bounded set"),
    ],
)
def test_each_mistake_gets_its_cause_and_cure(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(PlantguardError, match=message):
        read(tmp_path, TEXT.replace(old, new))


@pytest.mark.parametrize(("kind", "most"), [("state", 12), ("input", 4)])
def test_the_size_limit_is_stated(kind, most):
    table = example_table()
    with pytest.raises(PlantguardError, match=f"{most + 1} {kind}s, and plantguard handles 1 to {most}"):
        parse_plant(table | {kind: table[kind][:1] * (most + 1)})


def test_zonotopes_and_half_spaces_describe_the_same_diamond():
    table = example_table()
    for state in table["state"]:
        del state["disturbance"]
    zonotope, rows = (
        {"generators": [[0.1, 0.1], [0.1, -0.1]]},
        {"H": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "h": [0.2] * 4},
    )
    for diamond in zonotope, rows:
        plant = parse_plant(table | {"state_limits": diamond, "disturbance": diamond})
        assert [inside(plant.state_cuts, x) for x in ([0.19, 0], [0.11, -0.11], [-0.09, -0.09])] == [True, False, True]
        assert np.array(sorted(plant.disturbance_vertices.round(12).tolist())) == pytest.approx(
            np.array([[-0.2, 0], [0, -0.2], [0, 0.2], [0.2, 0]])
        )


@given(st.integers(0, len(TEXT)), st.integers(0, 12), st.text(max_size=6))
def test_any_edit_reads_or_is_refused_cleanly(tmp_path, at, cut, patch):
    try:
        plant = read(tmp_path, TEXT[:at] + patch + TEXT[at + cut :])
    except PlantguardError:
        return
    assert (plant.states.lower < plant.states.upper).all()


def with_states(count, **design):
    table = example_table()
    states = [table["state"][0] | {"name": f"x{i}"} for i in range(count)]
    return table | {"state": states, "design": design}


@pytest.mark.parametrize(
    ("count", "design", "message"),
    [
        (2, {"policy": "filter", "levels": 5}, 'levels can be used only with policy = "park"'),
        (1, {"policy": "filter", "domain": [[0.1], [-0.1]], "terminal": [[0.1], [-0.1]]}, "terminal and domain can"),
        (7, {"levels": 5}, "levels can be used only .* needed for more than 6 states"),
        (7, {"policy": "park"}, "cannot serve more than 6 states"),
        (2, {"policy": "park", "park_after": 10}, "cannot serve park_after"),
        (2, {"policy": "park", "history": [2, 1]}, "cannot serve history"),
        (2, {"model_set": "zonotope", "history": [2, 1]}, "does not apply to a model with a history"),
        (2, {"history": [17, 1]}, "two whole numbers from 1 to 16"),
        (2, {"history": [0, 1]}, "two whole numbers from 1 to 16"),
        (2, {"history": [1.5, 1]}, "two whole numbers from 1 to 16"),
        (2, {"history": 3}, "a list of 2"),
        (12, {"history": [4, 2]}, "keeps 51 entries .* 48 is the most"),
    ],
)
def test_keys_that_make_no_sense_together_are_refused_by_name(count, design, message):
    with pytest.raises(PlantguardError, match=message):
        parse_plant(with_states(count, **design))


@pytest.mark.parametrize(
    ("count", "design", "policies"),
    [
        (6, {}, ["park", "filter"]),
        (7, {}, ["filter"]),
        (2, {"levels": 5, "history": [1, 1]}, ["park"]),
        (2, {"park_after": 0}, ["filter"]),
        (12, {"history": [4, 1]}, ["filter"]),
    ],
)
def test_the_keys_decide_which_policies_are_tried(count, design, policies):
    assert parse_plant(with_states(count, **design)).policies == policies

import numpy as np
import pytest

from plantguard import PlantguardError
from plantguard_offline.spec.plant_file import parse_plant, read_plant
from plantguard_offline.spec.plant_logs import read_logs
from support import shared

LOAD = {"name": "outside", "min": -10, "max": 20}


def plant_with(state=(), heat=(), **top):
    table = {
        "sample_time": 1,
        "state": [{"name": "T", "min": 10, "max": 30, "operating": 20} | dict(state)],
        "input": [{"name": "heat", "min": 0, "max": 1, "operating": 0.4} | dict(heat)],
    }
    return parse_plant(table | top)


def test_each_key_reaches_the_plant():
    plant = plant_with(
        {"protect": "max", "curve": [[40, 1], [20, 2], [0, 8]]},
        {"values": [0.8, 0], "failsafe": 0, "dwell": 60, "reserve": 0.1},
        load=[LOAD | {"valid": [-50, 60], "column": 4}],
        design={"regions": 3, "bridge": 2},
    )
    assert (plant.protect, plant.reserve, plant.regions, plant.bridge) == (("max",), (0.1,), 3, 2)
    assert (plant.actuators[0].values, plant.actuators[0].dwell, plant.inputs.upper[0]) == ((0, 0.8), 60, 0.8)
    assert plant.states.effects(np.array([[10], [20], [30]])).ravel() == pytest.approx([10, 10 + 20 * 6 / 7, 30])
    assert (plant.columns, plant.load_valid) == (("T", 4, "heat"), ((-50, 60),))
    assert plant.loads.scaled(np.array([[-10], [20]])).ravel().tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"state": {"protect": "high"}}, 'one of "both", "min", "max"'),
        ({"state": {"curve": [[10, 1], [20, 1], [30, 2]]}}, r"effect stands still .* \[10, 1\] to \[20, 1\]"),
        ({"state": {"curve": [[10, 1], [35, 2], [30, 3]]}}, "value stands still or turns back"),
        ({"state": {"curve": [[10, 1], [20, 2], [30, 1]]}}, "not strictly monotone"),
        ({"state": {"curve": [[10, 1], [29, 2]]}}, r"must span min \(10\) to max \(30\)"),
        ({"heat": {"curve": [[0, 1]]}}, "two or more pairs"),
        ({"heat": {"values": [0, 1]}}, '"failsafe" is missing'),
        ({"heat": {"values": [0, 1], "failsafe": 0.5}}, r"one of the values \(0, 1\)"),
        ({"heat": {"values": [0, 0, 1], "failsafe": 0}}, "2 to 5 different"),
        ({"heat": {"values": [0, 2], "failsafe": 0}}, "between min"),
        ({"heat": {"values": [0, 0.2], "failsafe": 0}}, "between the values"),
        ({"heat": {"values": [0, 0.2, 0.4, 0.6, 0.8, 1]}}, "6 values, and plantguard handles 2 to 5"),
        ({"heat": {"values": [0, 1], "failsafe": 0, "slew": 1}}, "slew is for a continuous input"),
        ({"heat": {"values": [0, 1], "failsafe": 0}, "input_limits": {"H": [[1]], "h": [0.9]}}, "cannot involve"),
        ({"heat": {"dwell": 5}}, "Give its values"),
        ({"heat": {"slew": 0}}, "above 0"),
        ({"heat": {"reserve": 0.5}}, "less than 0.5"),
        ({"load": [LOAD | {"name": "T"}]}, "used twice"),
        ({"load": [LOAD | {"valid": [6, 50]}]}, "around the middle"),
        ({"load": [LOAD] * 5}, "5 loads"),
        ({"design": {"bridge": -1}}, "whole number from 0"),
        ({"design": {"regions": 0}}, "whole number from 1"),
        ({"data": {"input_row": "next"}}, 'one of "same", "after"'),
        (
            {"input": [{"name": name, "min": 0, "max": 1, "operating": 0, "values": [0, 1]} for name in "abc"]},
            "up to 2 switched inputs",
        ),
    ],
)
def test_each_mistake_is_named(keys, message):
    with pytest.raises(PlantguardError, match=message):
        plant_with(**keys)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("protect", {"state": {"protect": "min"}}),
        ("load", {"load": [LOAD]}),
        ("reserve", {"heat": {"reserve": 0.1}}),
        ("values and dwell", {"heat": {"values": [0, 1], "failsafe": 0, "dwell": 3}}),
        ("slew", {"heat": {"slew": 0.1}}),
        ("curve", {"heat": {"curve": [[0, 0], [1, 3]]}}),
        ("regions", {"design": {"regions": 2}}),
        ("bridge", {"design": {"bridge": 1}}),
    ],
)
def test_park_refuses_the_filters_keys_by_name(name, keys):
    assert plant_with(**keys).policies == ["filter"]
    with pytest.raises(PlantguardError, match=f"cannot serve .*{name}"):
        plant_with(**keys | {"design": keys.get("design", {}) | {"policy": "park"}})


def test_loads_are_read_beside_the_states_and_a_late_input_moves_up_a_row():
    plant = plant_with(load=[LOAD | {"valid": [-50, 60]}], data={"input_row": "after"})
    (log,) = read_logs(plant, {"heat": [0.1, 0.2, 0.3, 0.5], "outside": [5, -127, 6, 5], "T": [20, 22, 21, 24]})
    rows = np.hstack([log.states, log.loads, log.inputs])
    np.testing.assert_array_equal(rows, [[20, 5, 0.2], [22, np.nan, 0.3], [21, 6, 0.5], [24, 5, np.nan]])


def test_every_shared_plant_file_is_read_as_it_is():
    for plant in map(read_plant, shared("everyday").glob("*/plant.toml")):
        (log,) = read_logs(plant)
        assert log.loads.shape == (len(log.states), len(plant.loads))
        assert np.isfinite(np.hstack([log.states, log.loads, log.inputs])).all()

"""What the designer achieves, and what it says when it cannot."""

import copy
import io
import json
import tomllib

import numpy as np
import pytest
from scipy.spatial import ConvexHull, HalfspaceIntersection

from plantguard import Guard, PlantguardError, design_plant, load, summarise
from plantguard_hil.simulate.plants import PAPER, PAPER_DISTURBANCE, PAPER_START, Dynamics, LinearPlant
from plantguard_hil.simulate.synthetic_logs import bang_bang_log, random_subject, subject
from plantguard_offline.geometry import corners
from plantguard_offline.summary import describe
from plantguard_runtime.design_file import to_bytes
from support import FIXTURES, LOGS, Case, case, edge_point, example_table, inside, shared, within

LOWER, UPPER = np.array([-0.7778, -1.25, -1.4765]), np.array([0.6111, 0.75, 0.5235])
UNIT = np.array([[-1.0], [0.0], [1.0]])


def area(region):
    return ConvexHull(HalfspaceIntersection(np.column_stack([region.H, -region.h]), np.zeros(2)).intersections).volume


def paper_logs(seed, steps=100):
    plants = [LinearPlant(PAPER, PAPER_START, PAPER_DISTURBANCE, "random", 10 * seed + i) for i in (3, 4)]
    return [
        np.column_stack([np.arange(steps + 1), bang_bang_log(plant, LOWER, UPPER, steps, 10 * seed + i)])
        for i, plant in enumerate(plants)
    ]


def estimated(table):
    return table | {
        "state": [{key: value for key, value in state.items() if key != "disturbance"} for state in table["state"]]
    }


def scalar_plant(a, b, bound, steps=300):
    return subject(Dynamics(np.array([[a]]), np.array([[b]]), np.zeros(1)), UNIT, UNIT, np.array([bound]), steps, 0)


def test_the_shared_two_tank_reaches_its_area():
    design = design_plant(shared("plants", "two-tank", "plant.toml"))
    assert design.depth == 40
    assert 0.31 <= area(design.sets[40]) <= 0.371


@pytest.mark.parametrize("seed", [1, 2])
def test_other_two_tank_logs_reach_it_too(seed):
    assert area(design_plant(example_table(domain=None), paper_logs(seed)).sets[40]) > 0.30


@pytest.mark.parametrize(
    ("folder", "least"),
    [
        ("plants/four-tank", 0.95),
        ("plants/oscillator", 0.9),
        ("plants/two-tank", 0.95),
        ("measured/tclab-saopaulo", 0.9),
    ],
)
def test_default_settings_cover_the_limits(folder, least):
    path = shared(folder)
    table = tomllib.loads((path / "plant.toml").read_text())
    design = design_plant(
        {key: value for key, value in table.items() if key != "design"}, [path / log for log in table["logs"]]
    )
    points = np.random.default_rng(0).uniform(design.states.lower, design.states.upper, (50_000, len(design.states)))
    counted = (points @ design.domain.H.T <= design.domain.h).all(axis=1).mean()
    assert counted >= least
    assert summarise(design)["coverage"] == pytest.approx(counted, abs=0.01)
    if (path / "truth.json").exists():
        truth = json.loads((path / "truth.json").read_text())
        guard, bound = Guard(design), np.array([state["disturbance"] for state in table["state"]])
        case = Case(design, Dynamics(np.array(truth["A"]), np.array(truth["B"]), 0.0), corners(-bound, bound))
        for x in points[(points @ design.domain.H.T <= design.domain.h).all(axis=1)][:300]:
            decision = guard.step(x, None)
            assert inside(design.sets[max(decision.level - 1, 0)], case.after(x, decision.u))


def heaters(columns, time_column, period):
    states = [
        {"name": f"T{i}", "column": column, "min": 10, "max": 100, "operating": 40}
        for i, column in enumerate(columns[:2], 1)
    ]
    inputs = [
        {"name": f"Q{i}", "column": column, "min": 0, "max": 100, "operating": 30}
        for i, column in enumerate(columns[2:], 1)
    ]
    return {"sample_time": period, "time_column": time_column, "state": states, "input": inputs}


@pytest.mark.parametrize("period", [1, 20])
def test_the_measured_log_with_a_heater_that_never_moves_names_it(period):
    with pytest.raises(PlantguardError, match='input "Q2" is 0 in all 901 rows'):
        design_plant(
            heaters(["T1", "T2", "Q1", "Q2"], "Time", period), [shared("measured", "tclab-notredame", "sine.csv")]
        )


def test_the_measured_step_log_has_too_few_moves_for_a_long_period():
    table = heaters(["Temperature 1", "Temperature 2", "Heater 1", "Heater 2"], "Time", 20)
    with pytest.raises(PlantguardError, match=r"makes only 2 large moves.*plantguard collect"):
        design_plant(table, [shared("measured", "tclab-apmonitor", "steps.txt")])


def test_lemma_1_works_on_short_logs_far_apart_and_holds_the_true_plant():
    random, logs = np.random.default_rng(1), []
    for seed, start in enumerate(([0.25, -0.4], [0.25, 0.25])):
        plant, rows = LinearPlant(PAPER, np.array(start), PAPER_DISTURBANCE, "random", seed), []
        for k in range(21):
            rows.append([k, *plant.x, *(u := np.where(random.random(3) < 0.5, LOWER, UPPER))])
            plant.step(u)
        logs.append(np.array(rows))
    design = design_plant(example_table(model_set="zonotope", domain=None), logs)
    z = np.vstack(
        [np.column_stack([design.states.scaled(log[:-1, 1:3]), design.inputs.scaled(log[:-1, 3:])]) for log in logs]
    )
    assert design.model.generators[0, :, :-1] == pytest.approx(0.001 / 0.39 * np.linalg.pinv(z).T, abs=1e-9)
    assert area(design.sets[40]) > 2 * area(design.sets[0])
    guard, case = Guard(design), Case(design, PAPER, PAPER_DISTURBANCE)
    for j in range(41):
        decision = guard.step(x := edge_point(design, j, random), None)
        assert inside(design.sets[max(decision.level - 1, 0)], case.after(x, decision.u))


@pytest.mark.parametrize("sizes", [(2, 2, 1.1, 4), (3, 2, 0.97, 3)])
def test_a_change_of_units_changes_no_decision(sizes):
    plant, n, random = random_subject(*sizes), sizes[0], np.random.default_rng(0)
    factor = np.array([1e-4, 1e3, 7.0, 0.3, 12.0])[: n + 2]
    shift, table = factor * 273.15, copy.deepcopy(plant.table)
    for channel, a, b in zip(table["state"] + table["input"], factor, shift, strict=True):
        channel.update({key: channel[key] * a + b * (key != "disturbance") for key in channel if key != "name"})
    one, other = design_plant(plant.table, plant.logs), design_plant(table, [plant.logs[0] * factor + shift])
    guard, twin = Guard(one), Guard(other)
    for _ in range(300):
        x, u = (
            edge_point(one, random.choice([0, one.depth]), random, random.uniform(0.5, 1.05)),
            random.uniform(one.inputs.lower, one.inputs.upper),
        )
        first, second = guard.step(x, u), twin.step(x * factor[:n] + shift[:n], u * factor[n:] + shift[n:])
        assert first[1:] == second[1:]
        assert one.inputs.scaled(first.u) == pytest.approx(other.inputs.scaled(second.u), abs=1e-3)


def test_an_operating_point_off_equilibrium_is_moved_and_the_user_told():
    plant = scalar_plant(0.9, 0.1, 0.002)
    plant.table["input"][0]["operating"] = 0.2
    design = design_plant(plant.table, plant.logs)
    assert [*design.states.operating, *design.inputs.operating] == pytest.approx([0.1, 0.1], abs=0.002)
    assert design.failsafe.tolist() == [0.2]
    assert "moved to the nearest one: x1 from 0 to 0." in describe(summarise(design))


def test_an_estimated_bound_is_labelled_checked_on_held_out_steps_and_traced_to_its_rows():
    plant = scalar_plant(0.9, 0.2, 0.002, steps=100)
    clean = summarise(design_plant(estimated(plant.table), plant.logs))["fit"][0]
    assert clean["bound"] == pytest.approx(1.25 * clean["worst_residual"])
    assert 0.002 < clean["bound"] < 0.0025
    log = plant.logs[0][:101].copy()
    log[90, 0] += 0.05
    summary = summarise(design_plant(estimated(plant.table), [log]))
    assert summary["fit"][0]["held_out"]["beyond"] == 2
    assert summary["fit"][0]["driving_rows"][0] in ("array 1 lines 90 to 91", "array 1 lines 91 to 92")
    assert "ESTIMATED" in describe(summary)
    assert summary["dropped"] == []
    cleaned = summarise(design_plant(estimated(plant.table) | {"data": {"drop_outliers": 2}}, [log]))
    assert sorted(cleaned["dropped"]) == ["array 1 lines 90 to 91", "array 1 lines 91 to 92"]
    assert cleaned["fit"][0]["bound"] < 0.0025


def test_a_sensor_error_backs_the_limits_off_so_that_the_true_state_keeps_them():
    plant, random = scalar_plant(0.9, 0.3, 0.002), np.random.default_rng(0)
    plant.table["state"][0]["sensor_error"] = 0.02
    plant.logs[0][:, 0] += random.uniform(-0.02, 0.02, len(plant.logs[0]))
    design = design_plant(plant.table, plant.logs)
    guard, x, highest = Guard(design), np.zeros(1), 0.0
    assert inside(design.domain, [0.9799])
    assert not inside(design.domain, [0.9801])
    for _ in range(2000):
        reading = x + random.choice([-0.02, 0.02])
        u = next((u for u in np.linspace(1, -1, 40)[:, None] if guard.accepts(reading, u)), None)
        x = 0.9 * x + 0.3 * guard.step(reading, u).u + 0.002
        highest = max(highest, x[0])
        assert within(design.states, x)
    assert highest > 0.9


def test_noise_free_logs_design():
    plant = scalar_plant(0.9, 0.2, 0.0)
    assert [
        summarise(design_plant(table, plant.logs))["coverage"] for table in (plant.table, estimated(plant.table))
    ] == [1.0, 1.0]


def test_levels_stop_once_the_domain_is_covered():
    assert 15 < design_plant(example_table(levels=None), LOGS).depth < 30


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"levels": 5}, r"do not cover the domain.*Raise or remove \[design\] levels"),
        ({"terminal": [[1e-4, 0], [0, 1e-4], [-1e-4, -1e-4]]}, r"(?s)No invariant set.*terminal candidate holds no"),
        ({"model_set": "zonotope"}, r'(?s)No invariant set.*model_set = "membership" works'),
        ({"terminal": [[0, 0], [0.1, 0.1], [0.2, 0.2]]}, "terminal has no interior"),
        ({"terminal": [[0.1, 0.1], [0.2, 0.1], [0.1, 0.2]]}, "must surround the operating point"),
        ({"domain": [[0.9, 0], [-0.1, 0.1], [-0.1, -0.1]]}, "domain reaches outside the state limits"),
    ],
)
def test_settings_that_cannot_work_are_explained(design, message):
    with pytest.raises(PlantguardError, match=message):
        design_plant(example_table(**design), LOGS)


def test_too_little_excitation_names_the_channels():
    tied, still = paper_logs(1), paper_logs(1)
    for log, other in zip(tied, still, strict=True):
        log[:, 5], other[:, 4] = log[:, 4] / 2, 0.5
    for logs, message in (
        (tied, 'input "u2" and input "u3" always move together'),
        (still, 'input "u2" is 0.5 in all 202 rows'),
    ):
        with pytest.raises(PlantguardError, match=f"{message}.*plantguard collect"):
            design_plant(example_table(), logs)
    with pytest.raises(PlantguardError, match="4 usable steps, and at least 5"):
        design_plant(example_table(), [np.column_stack([np.arange(5), np.random.default_rng(0).random((5, 5))])])


def test_a_bound_that_the_data_contradict_gives_the_least_that_fits():
    table = example_table()
    table["state"][1]["disturbance"] = 0.0005
    with pytest.raises(PlantguardError, match=r'bound of "h2": it is 0.0005, but .* less than 0.0009\d+ \(worst: run'):
        design_plant(table, LOGS)


def test_the_diagnosis_names_the_disturbance_that_outweighs_the_actuators():
    dynamics = Dynamics(np.eye(2), np.diag([0.2, 0.01]), np.zeros(2))
    plant = subject(dynamics, np.tile(UNIT, 2), np.tile(UNIT, 2), np.array([0.001, 0.015]), 1500, 0)
    with pytest.raises(PlantguardError, match=r'disturbance on "x2" \(0.015 a step\) outweighs'):
        design_plant(plant.table, plant.logs)


def test_the_diagnosis_names_the_input_that_was_barely_excited():
    dynamics = Dynamics(1.02 * np.eye(2), np.diag([0.1, 0.1]), np.zeros(2))
    plant = subject(dynamics, np.tile(UNIT, 2), UNIT * [1, 1e-4], np.full(2, 0.005), 300, 0)
    plant.table["input"][1] |= {"min": -1, "max": 1}
    with pytest.raises(PlantguardError, match='least excited is input "u2"'):
        design_plant(plant.table, plant.logs)


def test_the_diagnosis_finds_a_longer_period_that_really_works():
    random, x, rows = np.random.default_rng(0), 0.0, []
    for k, u in enumerate(np.repeat(random.choice([-1.0, 1.0], 100), 40)):
        rows.append([k, x + random.uniform(-0.02, 0.02), u])
        x = 0.995 * x + 0.01 * u
    table = estimated(scalar_plant(1, 1, 0, 5).table) | {"time_column": "t", "design": {"levels": 3}}
    with pytest.raises(PlantguardError, match=r"sample_time = \d+ works") as refusal:
        design_plant(table, [np.array(rows)])
    period = int(str(refusal.value).split("sample_time = ")[1].split()[0])
    assert design_plant(table | {"sample_time": period}, [np.array(rows)]).sample_time == period


def test_growth_gets_past_a_stall_of_the_level_by_level_choice():
    plant = random_subject(6, 1, 0.9, 0)
    assert summarise(design_plant(plant.table, plant.logs))["coverage"] > 0.9


@pytest.mark.parametrize("n", [2, 3])
def test_an_input_may_rest_on_its_limit(n):
    dynamics = Dynamics(
        0.8 * np.eye(n) + 0.22 * np.eye(n, k=1) + np.diag([0.0] * (n - 1) + [0.22]), np.full((n, 2), 0.1), np.zeros(n)
    )
    plant = subject(dynamics, np.tile(UNIT, n), np.array([[-1.0, 0], [0, 0], [1, 1]]), np.full(n, 0.002), 400, 0)
    assert summarise(design_plant(plant.table, plant.logs))["coverage"] > 0.3


@pytest.mark.parametrize("name", ["two-tank", "four states"])
def test_a_plant_that_needs_nothing_new_keeps_its_kind_of_design_and_its_file_version(name):
    design = case(name).design
    assert (design.policy, design.history, design.own_disturbance, design.caveats) == ("park", (1, 1), None, [])
    with np.load(io.BytesIO(to_bytes(design))) as stored:
        assert stored["format_version"] == 1


def test_the_example_gives_the_levels_that_were_released():
    released, design = load(FIXTURES / "release-0.1" / "two-states.npz"), design_plant(example_table(), LOGS)
    for old, new in zip(released.levels, design.levels, strict=True):
        assert np.column_stack([new.F, new.f]) == pytest.approx(np.column_stack([old.F, old.f]), abs=1e-9)


def test_the_settings_of_the_guard_reach_the_design():
    plant = scalar_plant(0.9, 0.2, 0.002)
    plant.table["state"][0]["valid"] = [-5, 5]
    design = design_plant(plant.table | {"design": {"on_fault": "failsafe", "park_after": 30, "margin": 2}}, plant.logs)
    assert (design.policy, design.valid, design.on_fault) == ("filter", ((-5, 5),), "failsafe")
    assert (design.park_after, design.margin) == (30, 2)
    assert "worst recovery" not in describe(summarise(design))


def test_more_than_six_states_get_the_filter():
    plant = random_subject(7, 1, 0.8, 0)
    design = design_plant(plant.table, plant.logs)
    assert (design.policy, design.vertex_rows.shape) == ("filter", (7, 0, 9))
    assert design.covers(design.states.operating)

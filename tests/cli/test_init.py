import contextlib
import json
import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plantguard import PlantguardError
from plantguard_offline.spec.first_draft import Choices, starter_file
from plantguard_offline.spec.plant_file import read_plant
from plantguard_offline.spec.plant_logs import read_logs
from support import LOGS, shared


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


ROWS = [(k, round(40 + 9 * math.sin(k / 3), 2), (10, 80, 35, 60)[k // 4 % 4]) for k in range(24)]


def log(header="t,temp,heater", row="{k},{x},{u}", step=1):
    return header + "\n" + "".join(row.format(k=k * step, x=x, u=u, wave=round(50 - x, 2)) + "\n" for k, x, u in ROWS)


@pytest.fixture
def init(cli, tmp_path):
    """The JSON result, or the error."""

    def run(content, *flags):
        if isinstance(content, str):
            (tmp_path / "log.csv").write_text(content, encoding="utf-8")
        path = tmp_path / "log.csv" if isinstance(content, str) else content
        status, output, errors = cli("init", path, "-o", tmp_path / "plant.toml", "--force", "--json", *flags)
        return errors if status else json.loads(output)

    return run


def roles(result):
    return [[channel["name"] for channel in result[kind]] for kind in ("states", "inputs")]


def test_init_says_what_it_read_and_what_it_left_out(cli, init, tmp_path):
    result = init(log("time (ms),temp (C),heater,setpoint,mode,id", "{k},{x},{u},{u},auto,{k}", 500))
    assert result["states"] == [
        {"name": "temp", "unit": "C", "column": "temp", "guess": "by its name", "min": 31.01, "max": 48.96}
    ]
    assert (result["sample_time"], list(result["left_out"])) == (0.5, ["setpoint", "mode", "id"])
    output = cli("init", tmp_path / "log.csv", "-o", tmp_path / "other.toml")[1]
    assert 'Period: 0.5 s, from column "time (ms)".' in output
    assert "temp state C a guess: by its name 31.01 48.96" in " ".join(output.split())
    assert "Left out: mode, because it holds text." in output


def test_with_no_clock_there_is_no_design_until_the_period_is_given(cli, init, tmp_path):
    assert init(log("temp,heater", "{x},{u}"))["sample_time"] is None
    assert '"sample_time" is missing' in cli("design", tmp_path / "plant.toml", "-o", tmp_path / "d.npz")[2]
    init(log("temp,heater", "{x},{u}"), "--sample-time", 3)
    assert read_plant(tmp_path / "plant.toml").sample_time == 3


@pytest.mark.parametrize(
    ("content", "question", "answer", "period"),
    [
        (log(step=500), "moves by 500 in each row", "--data time_unit=ms", 0.5),
        (log(step=500), "states no unit", "--sample-time 500", 500),
        (log(step=1 / 144), "as days is 600 s", "--data time_unit=d", 600),
        (log("t (ticks),temp,heater"), "not known", "--data row_interval=0.25", 0.25),
        (log(row="00:{k:02},{x},{u}"), "hours and minutes, or minutes and seconds", "--data time_format=%M:%S", 1),
        (log(row="00:{k:02},{x},{u}"), "time_format=%H:%M", "--data time_format=%H:%M", 60),
        (
            log(row="10:00:{k:02.0f},{x},{u}", step=1 / 3),
            "seem to be 0.333 s apart",
            "--data row_interval=0.333",
            0.333,
        ),
        (log("t (s),t (ms),temp,heater", "{k},{k},{x},{u}"), "Say which is true", "--time-column 2", 0.001),
        (log("t,Input,Output", "{k},{x},{wave}"), "the two are opposite", "--states Input --inputs output", 1),
    ],
    ids=range(9),
)
def test_init_asks_where_a_guess_could_matter_and_takes_the_answer(init, tmp_path, content, question, answer, period):
    assert question in init(content)
    assert init(content, *answer.split())["sample_time"] == period
    plant = read_plant(tmp_path / "plant.toml")
    assert np.diff(read_logs(plant)[0].times) == pytest.approx(np.full(23, period))


@pytest.mark.parametrize(
    ("header", "row", "state", "actuator"),
    [
        ("t,Setpoint,Input,Output", "{k},50,{x},{wave}", "Input", "Output"),
        ("t,input,output", "{k},{u},{x}", "output", "input"),
        ("t,TIC1.SP,TIC1.PV,TIC1.OP", "{k},{u},{x},{wave}", "TIC1.PV", "TIC1.OP"),
        ("t,heater_temp,heater", "{k},{x},{u}", "heater_temp", "heater"),
        ("Date,Time,a,b", "01/02/2024,10:00:{k:02},{x},{u}", "a", "b"),
        (",elapsed,T,Q", "{k},{k},{x},{u}", "T", "Q"),
    ],
)
def test_init_tells_the_roles_apart(init, header, row, state, actuator):
    result = init(log(header, row))
    assert (roles(result), result["sample_time"]) == ([[state], [actuator]], 1)


@pytest.mark.parametrize(
    ("content", "flags", "delay"),
    [
        (log(), [], 0.05),
        (log(step=0.05), [], 0.02),
        ("# input_delay = 0.2 s\n" + log(), [], 0.2),
        ("# input_delay = 0.2 s\n" + log(), ["--input-delay", 0], 0),
    ],
    ids=["longest window", "share of the period", "recorded", "given"],
)
def test_init_writes_the_input_delay(init, tmp_path, content, flags, delay):
    assert init(content, *flags)["input_delay"] == read_plant(tmp_path / "plant.toml").input_delay == delay


def test_a_failsafe_latches_and_valid_keeps_fault_codes_out_of_the_ranges(init, tmp_path):
    content = log().replace("3,47.57", "3,-127")
    assert "reads -127 in 1 rows" in init(content)["notes"][0]
    assert read_plant(tmp_path / "plant.toml").on_fault == "report"
    result = init(content, "--valid", "temp=-55:125", "--failsafe", "heater=10")
    plant = read_plant(tmp_path / "plant.toml")
    assert (plant.on_fault, plant.valid, result["states"][0]["min"]) == ("failsafe", ((-55, 125),), 31.01)


@settings(max_examples=120)
@given(st.sampled_from([log(), log("", "t:{k} a:{x} b:{u}"), log("t,tag,value", "{k},a,{x}\n{k},b,{u}")]), st.data())
def test_init_drafts_valid_toml_or_refuses_cleanly(tmp_path, content, data):
    at, patch = (
        data.draw(st.integers(0, 60)),
        data.draw(st.text(',;"\n\t .-:e09#\\(', max_size=6) | st.text(max_size=3)),
    )
    (tmp_path / "log").write_bytes((content[:at] + patch + content[at + 2 :]).encode(errors="replace"))
    with contextlib.suppress(PlantguardError):
        assert tomllib.loads(starter_file([tmp_path / "log"], tmp_path / "plant.toml", Choices()))["state"]


AS_SAVED = {
    **dict.fromkeys(["newest-first.csv", "serial-dates.csv"], (2, "temp", "heater")),
    **dict.fromkeys(["msecs.csv", "time-suffix.csv"], (0.5, "temp", "heater")),
    **dict.fromkeys(["total-row.csv", "nan-columns.csv", "on-off.csv"], (1, "temp", "heater")),
    **dict.fromkeys(["no-time.csv", "name-value.txt"], (None, "temp", "heater")),
    **dict.fromkeys(["labview-ms.lvm", "labview-scalars.lvm", "labview-stamped-segments.lvm"], (0.5, "temp", "heater")),
    **dict.fromkeys(["per-tag", "mixed-prefixes.csv"], (5, "temp", "heater")),
    "dash-unit.csv": (1, "temp", "heater"),
    "climate-words.csv": (60, "current_temperature", "hvac_action"),
    "stats-lines.txt": (5, "heater_bed.temp extruder.temp", "heater_bed.pwm extruder.pwm"),
    "wrapped-header.csv": (60, "Level", "Pump"),
    "epoch-ms.csv": (0.1, "temp", "heater"),
    "ide-stamp.txt": (1, "column1", "column2"),
    "two-clocks.csv": (60, "temp", "heater"),
    "units-row.csv": (2, "h1 h2", "pump1 pump2"),
    "pid-names.txt": (1, "Input", "Output"),
    "two-line-header.txt": (0.1, "speed", "drive"),
    "labview-comma.lvm": (1, "Level", "Pump"),
    "long.csv": (60, "sensor.temp", "number.heater"),
    "events.txt": (1, "reading", "pwm"),
    "ts-scalar.mat": (0.02, "y", "u"),
    "matrix-time.mat": (0.001, "data2", "data3"),
    "to-workspace.mat": (0.5, "level", "pump"),
}


@pytest.mark.parametrize("name", AS_SAVED)
def test_logs_as_tools_save_them_are_read_alike_by_init_and_design(init, tmp_path, name):
    result, (period, *names) = init(shared("as-saved", name)), AS_SAVED[name]
    assert (result["sample_time"], roles(result)) == (period, [part.split() for part in names])
    if period:
        (read,) = read_logs(read_plant(tmp_path / "plant.toml"))
        assert np.diff(read.times) == pytest.approx(np.full(len(read.times) - 1, period), rel=1e-3)
        assert (read.states[:, 0].max(), np.isfinite(read.inputs).all()) == (result["states"][0]["max"], True)


@pytest.mark.parametrize(
    ("name", "cause"), [("short-rows.csv", "5 names, but the rows have 4"), ("object.mat", "MATLAB objects")]
)
def test_logs_that_cannot_be_read_name_the_cause(init, name, cause):
    assert cause in init(shared("as-saved", name))


def test_init_writes_the_filter_and_takes_twelve_states(init, tmp_path):
    def wide(count):
        return log("t,u," + ",".join(f"x{i}" for i in range(count)), "{k},{u}" + ",{x}" * count)

    assert "13 columns look like states, and there must be 1 to 12" in init(wide(13))
    init(wide(12))
    plant = read_plant(tmp_path / "plant.toml")
    assert (plant.policy, len(plant.states)) == ("filter", 12)


def test_two_kinds_of_line_that_cannot_be_merged_are_named(init):
    content = "".join(f"SET {k} {u}\n" * (k % 4 == 0) + f"{k} {x} {x / 2}\n" for k, x, u in ROWS)
    assert 'two kinds of line, such as "0 40.0 20.0" and "SET 0 10"' in init(content)


def test_a_log_of_changes_alone_gets_its_period_from_the_user(init, tmp_path):
    content = "t,tag,value\n" + "".join(
        f"{k * k},temp,{x}\n" + f"{k * k},heater,{u}\n" * (k % 4 == 0) for k, x, u in ROWS
    )
    result = init(content)
    assert (result["sample_time"], "hold=all" in result["notes"][-1]) == (None, True)
    init(content, "--sample-time", 2, "--data", "hold=all")
    (read,) = read_logs(read_plant(tmp_path / "plant.toml"))
    assert read.states[:5, 0].tolist() == [ROWS[k][1] for k in (0, 1, 2, 2, 2)]


def test_init_reads_a_wide_log_whole_or_states_the_limit(init):
    def wide(count):
        return log("t," + "".join(f"c{i}," for i in range(count)) + "temp,heater", "{k}," + "7," * count + "{x},{u}")

    assert roles(init(wide(400))) == [["temp"], ["heater"]]
    assert "at most 2,000 columns" in init(wide(2000))


@pytest.mark.parametrize(("limits", "protect", "end"), [("temp=:75", "max", 75), ("temp=20:", "min", 20)])
def test_one_limit_protects_one_end(init, tmp_path, limits, protect, end):
    assert init(log(), "--limits", limits, "heater=0:100")["limits_checked"]
    plant = read_plant(tmp_path / "plant.toml")
    (lower,), (upper,) = plant.states.lower, plant.states.upper
    assert (plant.protect, plant.bridge, {"min": lower, "max": upper}[protect]) == ((protect,), 1, end)
    assert lower < 31.01 < 48.96 < upper
    assert "needs both ends for the input" in init(log(), "--limits", "heater=:100")


@pytest.mark.parametrize(("name", "flags"), [("outside", []), ("wind", ["--loads", "wind"])])
def test_a_load_gets_a_range_a_little_past_the_logs(init, tmp_path, name, flags):
    content = log(f"t,temp,{name},heater", "{k},{x},{wave},{u}")
    assert init(content, *flags, "--limits", "temp=0:60", "heater=0:100")["limits_checked"]
    loads = read_plant(tmp_path / "plant.toml").loads
    assert (loads.names, loads.lower[0], loads.upper[0]) == ((name,), 0.14, 19.89)


def driven(inputs):
    return "t,temp,heater\n" + "".join(f"{10 * k},{ROWS[k % 24][1]},{u}\n" for k, u in enumerate(inputs))


RAMPS = np.cumsum([5, 5, 5, 1.1, 0.3, -5, -5, -5, -0.4] * 4).round(1)


@pytest.mark.parametrize(
    ("inputs", "flags", "actuator", "comment"),
    [
        (np.repeat([0, 1] * 4, [1, 3, 5, 9, 4, 3, 7, 1]), [], ((0, 1), 20, None), "one row less than its"),
        (np.repeat([0, 1] * 4, np.arange(20, 28)), [], ((0, 1), 0, None), "# dwell = 210"),
        (np.repeat([0, 50, 100] * 4, 12), ["--limits", "heater=0:100"], ((0, 50, 100), 120, None), "# reserve"),
        (np.repeat([0, 70] * 6, 3), ["--limits", "heater=0:100"], ((), 0, None), "# values = [0.0, 70.0]"),
        (np.repeat([0, 50, 0], 9), [], ((), 0, None), "# values = [0.0, 50.0]"),
        (RAMPS, [], ((), 0, 0.5), "# reserve"),
        (np.sqrt(np.arange(1, 40)).round(3), [], ((), 0, None), "# slew = 0.0414"),
    ],
    ids=["relay", "long cycles", "stages", "experiment", "step test", "slow valve", "smooth"],
)
def test_init_writes_what_the_log_shows_of_an_actuator(init, tmp_path, inputs, flags, actuator, comment):
    init(driven(inputs), *flags)
    assert read_plant(tmp_path / "plant.toml").actuators == (actuator,)
    assert comment in (tmp_path / "plant.toml").read_text()


def test_init_offers_the_key_for_words_and_writes_it(init, tmp_path):
    content = driven(["low", "mid", "top"] * 8)
    assert "--data words=low:N,mid:N,top:N" in init(content)
    init(content, "--data", "words=low:0,mid:1.5,top:3")
    assert read_logs(read_plant(tmp_path / "plant.toml"))[0].inputs[:3, 0].tolist() == [0, 1.5, 3]


@pytest.mark.parametrize(
    ("name", "channels"),
    [
        ("oven", "air heat"),
        ("exchanger", "outlet feed steam"),
        ("house", "room outside boiler"),
        ("cone", "level valve"),
        ("acid", "pH base"),
        ("one-set-point", "temp heater"),
    ],
)
def test_init_finds_the_roles_in_a_routine_log(init, tmp_path, name, channels):
    init(shared("everyday", name, "log.csv"))
    plant = read_plant(tmp_path / "plant.toml")
    assert (plant.names, len(plant.states), len(plant.inputs)) == (tuple(channels.split()), 1, 1)


@pytest.mark.parametrize("on_change", [True, False])
def test_a_state_that_is_logged_on_change_is_held_and_one_that_loses_rows_is_not(init, tmp_path, on_change):
    k = np.arange(600)
    temp = np.round(2 * (50 + 8 * np.sin(k / 20))) / 2
    kept = np.diff(temp, prepend=0) != 0 if on_change else np.random.default_rng(0).random(600) > 0.15
    rows = [f"{5 * j + 3},temp,{temp[j]}" for j in k[kept]] + [f"{5 * j},heater,{j % 7}" for j in k[::50]]
    init("\n".join(["time,tag,value", *rows]))
    plant = read_plant(tmp_path / "plant.toml")
    assert (plant.sample_time, plant.data.hold) == (5, "all" if on_change else None)
    read = read_logs(plant)[0].states[:500, 0]
    assert read.tolist() == (temp if on_change else temp[kept])[:500].tolist()

"""Logs as a plant floor's tools save them: in segments, in several files, with prefixes, words and local stamps."""

import datetime

import numpy as np
import pytest

from log_forms import MATRIX, STEPS, U, matrix, plant, read, stamp, steps, stored, text
from plantguard import PlantguardError
from plantguard_offline.models.steps import steps_from
from plantguard_offline.spec.plant_logs import read_logs

ROWS = MATRIX.tolist()
ISO = stamp("%Y-%m-%d %H:%M:%S")
PUMP = {"name": "pump", "min": -5, "max": 5, "operating": 0}


def lines(form, rows=ROWS):
    return "".join(form.format(t=t, x=x, u=u, ms=1000 * t, iso=ISO(t)) + "\n" for t, x, u in rows)


@pytest.mark.parametrize("dash", ["-", "--", "\u2013", "\u2014", "\u2212", " \u2010 "])
@pytest.mark.parametrize("header", ["t [{0}],Füll ({0}),pump [{0}]", "t,Füll,pump\n{0},{0},{0}"])
def test_a_dash_of_any_kind_is_no_unit(tmp_path, dash, header):
    described = plant(input=[PUMP | {"unit": "%"}])
    assert matrix(read(tmp_path, text(header.format(dash)), described)) == pytest.approx(MATRIX)
    assert plant(input=[PUMP | {"unit": dash}]).inputs.labels == ["pump"]


def test_a_unit_that_the_first_release_wrote_twice_is_read_once():
    assert plant(input=[PUMP | {"unit": "l/s) (l/s"}]).inputs.units == ("l/s",)


def segment(rows, form="\t{x}\t{u}", **settings):
    settings = {"Samples": len(rows), "Date": "2020/08/07", "Time": "09:00:00", "X0": 0, "Delta_X": 1} | settings
    head = "".join(f"{key}\t{value}\t{value}\t\n" for key, value in settings.items())
    return f"\t\nChannels\t2\t\t\n{head}***End_of_Header***\t\nX_Value\tFüll\tpump\tComment\n{lines(form, rows)}"


SEGMENTS = {
    "milliseconds": (segment(ROWS, "{ms}\t{x}\t{u}", X_Unit_Label="ms", Delta_X=1000), np.arange(12)),
    "milliseconds and no X": (segment(ROWS, X_Unit_Label="ms", Delta_X=250), np.arange(12) / 4),
    "two rates": (
        segment(ROWS[:8], Delta_X=0.5) + segment(ROWS[8:], Delta_X=2, Time="09:00:10"),
        [*np.arange(8) / 2, 10, 12, 14, 16],
    ),
    "a stamp for each sample": (
        "".join(segment([row], Time=f"09:00:{row[0] / 2:06.3f}") for row in ROWS),
        np.arange(12) / 2,
    ),
    "stamps in whole seconds": (
        "".join(segment(ROWS[k : k + 3], Delta_X=0.5, Time=f"09:00:0{k // 2}") for k in range(0, 12, 3)),
        np.arange(12) / 2,
    ),
    "X from zero in each": (
        segment(ROWS[:6], "{t}\t{x}\t{u}", Time="23:59:58")
        + segment([(t - 6, x, u) for t, x, u in ROWS[6:]], "{t}\t{x}\t{u}", Date="2020/08/08", Time="00:00:04"),
        np.arange(12),
    ),
    "offsets": (segment(ROWS[:6]) + segment(ROWS[6:], X0=20), [*range(6), *range(20, 26)]),
}


@pytest.mark.parametrize("name", SEGMENTS)
def test_each_labview_segment_keeps_its_own_start_and_rate(tmp_path, name):
    content, times = SEGMENTS[name]
    log = read(tmp_path, "LabVIEW Measurement\t\n***End_of_Header***\t\n" + content, plant(time_column="X_Value"))
    assert matrix(log) == pytest.approx(np.column_stack([times, MATRIX[:, 1:]]))


def test_the_default_step_of_a_single_labview_sample_is_no_clock(tmp_path):
    content = "LabVIEW Measurement\t\n" + segment(ROWS, Samples=1)
    assert read(tmp_path, content, plant(time_column=None, sample_time=7)).times is None


CHANGES = [row for row, before in zip(ROWS, [None, *U], strict=False) if row[2] != before]
UNIX = datetime.datetime(2024, 1, 31, 23, 59, 55, tzinfo=datetime.UTC).timestamp()
SIGNALS = {
    "one clock": ("t,Füll\n" + lines("{t},{x}"), "t,pump\n" + lines("{t},{u}")),
    "other units of time": ("Zeit (s);Füll\n" + lines("{t};{x}"), "time_ms,pump\n" + lines("{ms},{u}")),
    "on change": ("time,Füll\n" + lines("{iso},{x}"), "time,pump\n" + lines("{iso},{u}", CHANGES)),
    "named by the file": ("time,value\n" + lines("{iso},{x}"), lines("{iso},{u}")),
    "newest first": ("t,Füll\n" + lines("{t},{x}"), "t,pump\n" + lines("{t},{u}", ROWS[::-1])),
    "stamps and Unix time": (
        "time,Füll\n" + lines("{iso},{x}"),
        "time,pump\n" + "".join(f"{UNIX + t - 0.02},{u}\n" for t, _, u in ROWS),
    ),
}


def joined(tmp_path, level, pump, **changes):
    stored(tmp_path, level, "Füll.csv")
    stored(tmp_path, pump, "pump.csv")
    (log,) = read_logs(plant(**changes), [tmp_path])
    return log


@pytest.mark.parametrize("time_column", ["t", None])
@pytest.mark.parametrize("name", SIGNALS)
def test_files_of_one_signal_each_are_joined_on_their_clocks(tmp_path, name, time_column):
    assert matrix(joined(tmp_path, *SIGNALS[name], time_column=time_column)) == pytest.approx(MATRIX, abs=1e-6)


def test_a_timed_signal_is_not_held_past_the_end_of_its_file(tmp_path):
    level = "t,Füll\n" + "".join(f"{t},{t % 7}\n" for t in range(30))
    assert np.isnan(joined(tmp_path, level, SIGNALS["one clock"][1]).inputs[:, 0]).tolist() == [0] * 12 + [1] * 18


@pytest.mark.parametrize(
    ("pump", "message"),
    [
        ("time,pump\n" + lines("{iso},{u}"), "Füll ends before pump begins"),
        ("pump,speed\n" + lines("{u},{u}"), "pump.csv has no clock"),
        ("t,Füll\n" + lines("{t},{x}"), 'Füll.csv has no column "pump"'),
        ("t,pump\n" + 2 * lines("{t},{u}"), "line 14: the clock goes back"),
    ],
    ids=["apart", "no clock", "in neither", "restart"],
)
def test_files_that_cannot_be_joined_are_named(tmp_path, pump, message):
    with pytest.raises(PlantguardError, match=message):
        joined(tmp_path, SIGNALS["one clock"][0], pump)


@pytest.mark.parametrize(("unit", "factor"), [("W", 1000), ("kW", 1)])
@pytest.mark.parametrize("form", ["t,Füll,pump\n|{t},{x},{power}\n", "t,tag,value\n|{t},Füll,{x}\n{t},pump,{power}\n"])
def test_prefixes_in_the_cells_are_converted(tmp_path, form, unit, factor):
    header, row = form.split("|")
    rows = (row.format(t=t, x=x, power=f"{u} kW" if abs(u) >= 1 else f"{1000 * u} W") for t, x, u in ROWS)
    log = read(tmp_path, header + "".join(rows), plant(input=[PUMP | {"unit": unit}]))
    assert log.inputs[:, 0] == pytest.approx(factor * U)


def test_words_are_numbers_by_custom_or_by_a_key(tmp_path):
    content = "t;Füll;pump\n" + "".join(f"{t};1,5;{('heating', 'idle', 'Cooling')[t % 3]}\n" for t in range(12))
    with pytest.raises(PlantguardError, match=r'in column "pump" is not a number.*words = '):
        read(tmp_path, content)
    log = read(tmp_path, content, plant(data={"words": {"cooling": -1.125}}))
    assert (log.inputs[:3, 0].tolist(), log.states[0, 0]) == ([1, 0, -1.125], 1.5)


def test_a_periodic_report_is_read_among_other_lines(tmp_path):
    report = "Stats {t}: bytes=0 tank: target=5 Füll={x} pwm={u} tank-2: Füll=3.0 pwm=0.1\nmove 12 queued"
    described = plant(
        time_column="time",
        state=[{"name": "tank.Füll", "min": 0, "max": 2000, "operating": 1000}],
        input=[PUMP | {"column": "tank.pwm"}],
    )
    assert steps(tmp_path, "[tank]\n" + "max_power = 1.0\n" * 40 + lines(report), described) == pytest.approx(STEPS)


@pytest.mark.parametrize("late", [0, 20])
@pytest.mark.parametrize("form", ["t,Füll,pump\n|{t},{x},1\n", "t,tag,value\n|{t},Füll,{x}\n{t},pump,1\n"])
def test_no_step_comes_from_an_hour_that_was_logged_twice_and_sorted(tmp_path, form, late):
    header, row = form.split("|")
    start = datetime.datetime(2025, 10, 26)
    local = sorted((60 * k if k < 180 else 60 * (k - 60) + late, k) for k in range(360))
    content = header + "".join(row.format(t=start + datetime.timedelta(seconds=t), x=k) for t, k in local)
    described = plant(sample_time=60)
    log = read(tmp_path, content, described)
    found = steps_from(described, [log], 60)
    assert "an hour is logged twice" in " ".join(log.notes)
    assert 1000 * (found.successors - found.z[:, :1]) == pytest.approx(np.ones((238, 1)))


def test_header_cells_may_hold_line_breaks(tmp_path):
    assert steps(tmp_path, text('"t\n(s)","Füll\r\n(cm)","pump\n\n(%)"\ns,cm,%')) == pytest.approx(STEPS)


def test_a_very_long_line_is_named(tmp_path):
    with pytest.raises(PlantguardError, match=r"line 1: it has 120,000 characters, and .* up to 100,000"):
        read(tmp_path, "1,2,3," * 20_000)

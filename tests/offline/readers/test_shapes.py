"""Logs that are not one header over one row for each sample."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from log_forms import MATRIX, STEPS, T, U, X, comma, matrix, plant, read, stamp, steps, text
from plantguard import PlantguardError
from plantguard_offline.spec.plant_logs import read_logs

ROWS = MATRIX.tolist()
CHANGES = [(t, u) for t, u, before in zip(T.tolist(), U.tolist(), [None, *U[:-1]], strict=True) if u != before]
ISO = stamp("%Y-%m-%dT%H:%M:%S.%fZ")


def lines(form):
    return "".join(form.format(t=t, x=x, u=u) + "\n" for t, x, u in ROWS)


def tagged(header, form, inputs=None, shift=0.0, time=ISO):
    entries = [("Füll", t, x) for t, x, _ in ROWS] + [
        ("pump", t + shift, u) for t, u in inputs or MATRIX[:, ::2].tolist()
    ]
    return header + "".join(form.format(tag=tag, t=time(t), v=value) + "\n" for tag, t, value in entries)


def labview(rows, names="X_Value\tFüll\tpump\tComment", mark=","):
    return (
        f"LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t{mark}\n***End_of_Header***\t\n\t\n"
        "Channels\t2\t\t\n"
        f"Y_Unit_Label\tcm\t%\t\nX_Dimension\tTime\tTime\t\nDelta_X\t1{mark}000\t1{mark}000\t\n"
        f"***End_of_Header***\t\t\t\n{names}\n{rows}"
    )


SHAPES = {
    "plotter": "rst cause:2, boot mode:(3,6)\n" + lines("t:{t},Füll:{x},pump:{u}"),
    "plotter with spaces": lines("t: {t} Füll: {x} pump: {u}"),
    "pairs with units": lines("t = {t} s, Füll = {x} cm, pump = {u}%"),
    "pairs in any order": "".join(
        f"t={t} pump={u} Füll={x}\n" if t % 2 else f"Füll={x} t={t} pump={u}\n" for t, x, u in ROWS
    ),
    "pairs after a clock": lines("{t} Füll={x} pump={u}"),
    "pairs cut short": lines("t:{t},Füll:{x},pump:{u}") + "t:12,Füll:10",
    "a pair on each line": lines(">t:{t}\n>Füll:{x}\n>pump:{u}"),
    "JSON lines": "".join(
        json.dumps({"t": ISO(t), "Füll": x, "pump": u}, ensure_ascii=False) + "\n" for t, x, u in ROWS
    ),
    "Home Assistant": tagged("entity_id,state,t\n", "{tag},{v},{t}") + f"sky,sunny,{ISO(3)}\nsky,rainy,{ISO(5)}\n",
    "historian": tagged("t;TagName;Value;Quality;Unit\n", "{t};{tag};{v};Good;m"),
    "tags with no header": tagged("", "{t},{tag},{v}"),
    "tags on change": tagged("t,tag,value\n", "{t},{tag},{v}", CHANGES),
    "tags a little apart": tagged("t,tag,value\n", "{t},{tag},{v}", CHANGES, shift=0.04),
    "events": tagged("", "{tag}: {t} {v}", CHANGES, time=repr),
    "stamped events": tagged("", "{t} {tag}={v}", CHANGES),
    "LabVIEW": labview(text("", sep="\t", number=comma)),
    "LabVIEW in segments": labview(text("", sep="\t"), mark=".").replace(
        "6.0\t", "\nChannels\t2\t\t\n***End_of_Header***\t\nX_Value\tFüll\tpump\tComment\n6.0\t"
    ),
    "LabVIEW with no clock": labview(lines("\t{x}\t{u}"), mark="."),
    "units in the cells": "t,Füll,pump\n" + lines("{t},{x} cm,{u}%"),
    "units twice": text("t,Füll (cm),pump (%)\n,cm,%"),
    "wrapped header": "t [s] || Füll [cm] ||\npump [%]\n" + text("", sep="\t"),
    "empty probes": "t,a,Füll,b,c,d,pump\n" + lines("{t},nan,{x},nan,nan,nan,{u}"),
    "remarks left off": text("t,Füll,pump,Comment"),
    "totals": text() + "Total,12496,14\nMean:,1041.3,1.2\n",
    "summaries in any words": text() + "Größter Wert,1080.75,4\n",
    "date and time over a spaced stamp": text("Date,Time,Füll,pump", sep=" ", time=stamp("%Y-%m-%d %H:%M:%S")),
    "colours": text().replace("0.5", "\x1b[31m0.5\x1b[0m"),
    "nested JSON": "".join(json.dumps({"at": {"time": t}, "Füll": x, "pump": u}) + "\n" for t, x, u in ROWS),
    "bare sums": text() + f",{X.sum()},{U.sum()}\n",
    "double spaced": text(end="\n\n"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_the_clean_log(tmp_path, shape):
    assert matrix(read(tmp_path, SHAPES[shape], plant(time_column=None)))[:12] == pytest.approx(MATRIX, abs=1e-6)
    assert steps(tmp_path, SHAPES[shape], plant(time_column=None)) == pytest.approx(STEPS)


@pytest.mark.parametrize("words", ["TRUE FALSE", "on off", "Open Closed", "HIGH LOW", "WAHR 0"])
def test_a_switch_is_one_and_zero(tmp_path, words):
    on, off = words.split()
    content = "t,Füll,pump\n" + "".join(f"{t},{x},{on if u > 1 else off}\n" for t, x, u in ROWS)
    assert read(tmp_path, content).inputs[:, 0].tolist() == (U > 1).tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text("t,pump,setpoint,Füll"), "4 names, but the rows have 3 cells"),
        (text("t,Füll (cm),pump\ns,mm,%"), 'line 2: the unit "mm" stands under "Füll .cm."'),
        (SHAPES["units in the cells"].replace("1020.75 cm", "10207.5 mm"), 'line 3: "10207.5 mm"'),
        (SHAPES["historian"].replace("1020.75;Good;m", "1;Good;km"), 'in "m" and in "km"'),
        (SHAPES["tags on change"] + "".join(f"{ISO(t)},Füll,5\n" for t in T), "two values at one time"),
        (labview("") + "X_Value\tpump\tFüll\n", "a second header"),
        ("LabVIEW Measurement\t\n", "LabVIEW file with no"),
    ],
    ids=range(7),
)
def test_what_could_be_misread_is_refused(tmp_path, content, message):
    with pytest.raises(PlantguardError, match=message):
        read(tmp_path, content, plant(time_column=None))


def sparse(inputs):
    return "t,Füll,pump\n" + "".join(f"{t},{x},{inputs.get(t, '')}\n" for t, x, _ in ROWS)


def test_an_input_logged_on_change_is_held_but_not_across_a_damaged_line(tmp_path):
    content = sparse({0: 1, 4: 2, 9: -1})
    log = read(tmp_path, content)
    assert (log.inputs[:, 0].tolist(), "held" in log.notes[0]) == ([1] * 4 + [2] * 5 + [-1] * 3, True)
    assert len(steps(tmp_path, content, plant(data={"hold": "none"}))) == 3
    assert steps(tmp_path, content.replace("4.0,1028.25,2", "4.0,10"))[:, 1].tolist() == [1, 1, 1, -1, -1]


@pytest.mark.parametrize("data", [None, {"hold": "inputs"}])
def test_an_input_that_collect_lost_is_never_invented(tmp_path, data):
    log = read(tmp_path, "# input_delay = 0.05 s\n" + sparse({0: 1, 4: 2, 9: -1}), plant(data=data))
    assert (np.isnan(log.inputs).sum(), "hold" in "".join(log.notes)) == (9, False)


def test_a_rare_switch_is_read_wherever_it_stands(tmp_path):
    events = {101: "ON", 1001: "OFF"}
    content = "t,Füll,pump\n" + "".join(f"{k},{k % 7},{events.get(k, '')}\n" for k in range(2000))
    assert read(tmp_path, content).inputs[[100, 101, 1000, 1001], 0] == pytest.approx([np.nan, 1, 1, 0], nan_ok=True)


def test_an_input_that_is_only_sampled_slowly_is_held_only_on_request(tmp_path):
    content = sparse({0: 1, 3: 1, 6: 1, 9: 2})
    assert 'hold = "inputs"' in read(tmp_path, content).notes[0]
    assert read(tmp_path, content, plant(data={"hold": "inputs"})).inputs[:, 0].tolist() == [1] * 9 + [2] * 3


def test_a_change_between_readings_costs_its_step_or_is_averaged_if_common(tmp_path):
    rare = read(tmp_path, tagged("t,tag,value\n", "{t},{tag},{v}", [(0, 1), (4.5, 3), (8, 2)]))
    assert rare.inputs[:, 0] == pytest.approx([1, 1, 1, 1, np.nan, 3, 3, 3, 2, 2, 2, 2], nan_ok=True)
    common = read(tmp_path, tagged("t,tag,value\n", "{t},{tag},{v}", shift=0.5))
    assert common.inputs[1:-1, 0] == pytest.approx((U[:-2] + U[1:-1]) / 2)


@pytest.mark.parametrize("bad", ["unavailable;Good", "7;Bad", "I/O Timeout;Good"])
def test_a_lost_value_ends_the_holding(tmp_path, bad):
    content = tagged("t;tag;value;quality\n", "{t};{tag};{v};Good", [(0, 1), (8, 2)]) + f"{ISO(5)};pump;{bad}\n"
    assert read(tmp_path, content).inputs[:, 0] == pytest.approx([1] * 5 + [np.nan] * 3 + [2] * 4, nan_ok=True)


def test_states_at_different_times_need_leave_to_be_held(tmp_path):
    content = SHAPES["tags on change"] + "".join(f"{ISO(t - 0.5)},y,{t}\n" for t in T)
    states = [{"name": name, "min": -1, "max": 2000, "operating": 9} for name in ("Füll", "y")]
    with pytest.raises(PlantguardError, match=r'not read at the same times.*hold = "all"'):
        read(tmp_path, content, plant(state=states))
    log = read(tmp_path, content, plant(state=states, data={"hold": "all"}))
    assert log.states[1:] == pytest.approx(np.column_stack([X[:-1], T[1:]]))


def test_a_reading_outside_valid_counts_as_empty(tmp_path):
    state = {"name": "Füll", "min": 0, "max": 2000, "operating": 1000, "valid": [-55, 3000]}
    content = text().replace("1032.75", "-127")
    assert steps(tmp_path, content, plant(state=[state])) == pytest.approx(np.delete(STEPS, [4, 5], axis=0))
    assert (
        "outside valid = [-55, 3000] and count as empty, first line 7"
        in read(tmp_path, content, plant(state=[state])).notes[0]
    )


def test_a_long_log_reports_its_progress(tmp_path):
    (tmp_path / "a").write_text("t,Füll,pump\n" + "".join(f"{k},1,2\n" for k in range(50_000)), encoding="utf-8")
    read_logs(plant(), [tmp_path / "a"], (said := []).append)
    assert said == ["Reading a: 50,000 of 50,002 rows"]


@settings(max_examples=250)
@given(
    st.sampled_from(list(SHAPES.values())),
    st.integers(0, 10_000),
    st.integers(0, 60),
    st.text(',;"\n\t .-:=e09#a', max_size=6) | st.text(max_size=3),
    st.sampled_from([None, "all"]),
)
def test_any_damage_reads_or_is_refused_cleanly(tmp_path, content, at, cut, patch, hold):
    at %= len(content)
    try:
        described = plant(time_column=None, data={"hold": hold} if hold else None)
        log = read(tmp_path, (content[:at] + patch + content[at + cut :]).encode(errors="replace"), described)
    except PlantguardError:
        return
    assert len(log.states) == len(log.inputs) == len(log.lines)
    assert not np.isinf(np.hstack([log.states, log.inputs])).any()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("".join(f"a{k // 2}:1\n" for k in range(500)), "250 different values"),
        (
            "t,tag,value\n" + "".join(f"{k},{'ab'[k % 2]}{k * (k % 101 > 60)},1\n" for k in range(26_000)),
            "more than 10,000 tags",
        ),
        (tagged("t,tag,value\n", "{t},{tag},{v}", time=lambda t: repr(t * 1e7)), "more than 5,000,000 periods"),
    ],
    ids=["names", "tags", "span"],
)
def test_a_small_file_cannot_ask_for_a_huge_table(tmp_path, content, message):
    with pytest.raises(PlantguardError, match=message):
        read(tmp_path, content, plant(data={"hold": "all"}))

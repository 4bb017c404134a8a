"""Logs as people save them. Each must give the right steps, or a message that names the cause."""

import datetime
import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from log_forms import MATRIX, START, STEPS, T, U, X, comma, plant, saved, stamp, steps, text, workbook
from plantguard import PlantguardError
from plantguard_offline.spec.plant_logs import read_logs

FORMS = {
    **{encoding: text().encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "CRLF": text(end="\r\n"),
    "CR": text(end="\r"),
    "CR CR LF": text(end="\r\r\n"),
    "empty rows": text(end="\n\n") + ",,\n",
    "tabs": text(sep="\t"),
    "spaces": text("t (s),Füll [cm],pump", sep="   "),
    "spaces after commas": text(sep=", "),
    "trailing commas": text(end=",\n"),
    "decimal commas": "sep=;\n" + text(sep=";", number=comma),
    "spaced decimal commas": text(sep=" ", number=comma),
    "quoted decimal commas": text(number=lambda value: f'"{comma(value)}"'),
    "thousands": text(number=lambda value: f'"{value:,.2f}"'),
    "German thousands": text(sep=";", number=lambda value: f"{value:_.2f}".replace(".", ",").replace("_", ".")),
    "Unicode minus": text().replace("-", "\u2212"),
    "full width": text("t,Füll \uff08cm\uff09,pump").replace("0.5", "\uff10\uff0e\uff15"),
    "title rows": 'Run 7, "rig A\n2024,1,2\n\n' + text(),
    "units and case": text("T (s),FÜLL [cm],Pump (%)"),
    "units row": text("t,Füll,pump\ns,cm,%"),
    "comment header": text("# t,Füll,pump"),
    "boot text": b"\xff\x00ets Jan  8 2013,rst cause:2, boot mode:(3,6)\r\n12.\r\n" + text().encode(),
    "serial monitor": "".join(f"12:00:01.123 -> {line}\n" for line in text().splitlines()),
    "cut last line": text() + "12,10",
    "milliseconds": text("t (ms),Füll,pump", time=lambda t: str(int(1000 * t))),
    "epoch": text(time=lambda t: repr(1.7e9 + t)),
    "ISO stamps": text(time=stamp("%Y-%m-%dT%H:%M:%S+01:00")),
    "spaced stamps": text(sep=" ", time=stamp("%Y-%m-%d %H:%M:%S")),
    "clock over midnight": text(time=stamp("%H:%M:%S")),
    "twelve hours": text(time=stamp("%d %b %Y %I:%M:%S %p")),
    "newest first": "\n".join(text().splitlines()[:1] + text().splitlines()[:0:-1]),
    "gzip": gzip.compress(text().encode()),
    "xlsx": workbook(["Run 7"], [], ["t", "Füll", "pump"], *MATRIX.tolist()),
    "xlsx stamps": workbook(
        ["t", "Füll", "pump"], *([START + datetime.timedelta(seconds=t), x, u] for t, x, u in MATRIX.tolist())
    ),
    "npz": saved(lambda file: np.savez(file, t=T, Füll=X, pump=U, gain=3)),
    "mapping": {"t": T, "Füll": list(X), "pump": U[:, None]},
    "matrix": MATRIX,
    "records": np.rec.fromarrays([U, X, T], names="pump,Füll,t"),
}
NUMBERED = {
    "no header": text(""),
    "numbers for a header": text("0,1,2"),
    "unused header": text("a,b,c"),
    "MAT matrix": saved(lambda file: savemat(file, {"data": MATRIX}, do_compression=True)),
    "MAT rows": saved(lambda file: savemat(file, {"data": MATRIX.T})),
    "MAT struct": saved(lambda file: savemat(file, {"run": {"t": T, "x": X, "u": U}})),
}


@pytest.mark.parametrize("form", [*FORMS, *NUMBERED])
def test_each_form_gives_the_clean_steps(tmp_path, form):
    assert steps(tmp_path, (FORMS | NUMBERED)[form], plant(form in NUMBERED)) == pytest.approx(STEPS, abs=1e-9)


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        (
            text(
                sep=";", number=lambda value: f"{abs(value) % 9 + 1:.3f}".replace(".", ","), time=lambda t: str(int(t))
            ),
            "line 2.*fraction or a thousand",
            {"decimal": ","},
        ),
        (
            text(time=stamp("%d/%m/%Y %H:%M:%S")).replace("31/01", "01/02").replace("01/02/2024 00", "02/02/2024 00"),
            "line 7.*day or the month",
            {"time_format": "%d/%m/%Y %H:%M:%S"},
        ),
        (text(time=lambda t: repr(1000 * t)), "1000 s apart.*time_unit", {"time_unit": "ms"}),
        (text(time=lambda t: repr(t / 3600)), "less than one period.*time_unit", {"time_unit": "h"}),
        (text().encode("cp850"), "no column.*set encoding", {"encoding": "cp850"}),
    ],
    ids=["decimal", "date", "unit", "hours", "code page"],
)
def test_what_is_ambiguous_is_refused_and_its_cure_works(tmp_path, content, message, cure):
    with pytest.raises(PlantguardError, match=message):
        steps(tmp_path, content)
    assert len(steps(tmp_path, content, plant(data=cure))) == 11


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("\n" * 5_000_001, "more than 5,000,000 rows"),
        (text(""), "no header row.*column = 2"),
        (text("t,level,pump"), 'no column "Füll". It has "t", "level", "pump"'),
        (text("t,Füll,pump,Füll", end=",1\n").replace("Füll,1", "Füll"), "columns 2 and 4"),
        (text(number=comma), "3 names, but the rows have 6"),
        (text().replace("-1.25", "high"), 'line 4: "high" in column "pump" is not a number'),
        (text().replace("-1.25", "1_0"), 'line 4: "1_0"'),
        (text() + text("t,pump,Füll"), "line 14: a second header"),
        (text().replace("-1.25", "9.9e37"), "line 4.*no measurement"),
        (b"\xd0\xcf\x11\xe0 old Excel", "Save it as CSV"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
        (saved(lambda file: np.savez(file, t=np.array([{}]))), "not a readable npz"),
        ({"t": T, "Füll": X, "pump": U[1:]}, '"pump" has 11 values'),
        (MATRIX[:, :2], "needs exactly these 3"),
    ],
    ids=range(15),
)
def test_a_bad_log_names_the_cause(tmp_path, content, message):
    with pytest.raises(PlantguardError, match=message):
        steps(tmp_path, content)


def test_logs_in_different_units_are_refused(tmp_path):
    for name, unit in ("a", "cm"), ("b", "mm"):
        (tmp_path / name).write_text(text(f"t,Füll ({unit}),pump"), encoding="utf-8")
    with pytest.raises(PlantguardError, match=r'b gives "Füll" in "mm", but a in "cm"'):
        read_logs(plant(), [tmp_path / "a", tmp_path / "b"])


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(
    ("row", "lost"),
    [
        ("5,,2", [4, 5]),
        ("5,1032.75,NaN", [5]),
        ("5,1032.75", [4, 5]),
        ("", [4, 5]),
        ("rebooting...", [4, 5]),
        ("5,1032.75,26,1038.25,0", [4, 5]),
    ],
)
def test_no_step_crosses_an_empty_cell_or_a_damaged_row(tmp_path, timed, row, lost):
    content = text().replace("5.0,1032.75,2.0", row)
    assert steps(tmp_path, content, plant(time_column="t" if timed else None)) == pytest.approx(
        np.delete(STEPS, lost, axis=0)
    )


def test_a_header_of_column_numbers_is_not_a_sample(tmp_path):
    assert steps(tmp_path, text("0,1,2"), plant(numbered=True, time_column=None)) == pytest.approx(STEPS)


def test_no_step_crosses_a_restart_of_the_clock(tmp_path):
    assert steps(tmp_path, text() + text()) == pytest.approx(np.vstack([STEPS, STEPS]))


def test_a_fast_jittery_log_gives_each_window_in_which_the_input_held(tmp_path):
    k = np.delete(np.arange(60), 50)
    log = np.column_stack([k / 4 + np.random.default_rng(0).uniform(-0.03, 0.03, 59), k, k // 20])
    found = steps(tmp_path, log)
    assert found[:, 0] == pytest.approx([*range(17), *range(20, 37), *range(40, 46), *range(51, 56)])
    assert found[:, 2] == pytest.approx(found[:, 0] + 4)


def test_a_noisy_input_is_averaged_within_the_stated_tolerance(tmp_path):
    log = np.column_stack([T / 2, X, 1 + 0.01 * (-1) ** T])
    assert len(steps(tmp_path, log)) == 0
    assert steps(tmp_path, log, plant(data={"input_tolerance": 0.01}))[:, 1] == pytest.approx(np.ones(10))


def test_a_period_that_is_no_multiple_of_the_rows_is_refused(tmp_path):
    with pytest.raises(PlantguardError, match="not a multiple"):
        steps(tmp_path, text(), plant(sample_time=2.5))


@settings(max_examples=200)
@given(
    st.sampled_from(
        [
            content
            for content in (FORMS | NUMBERED).values()
            if isinstance(content, str | bytes) and content[:6] != b"MATLAB"
        ]
    ),
    st.integers(0, 10_000),
    st.integers(0, 30),
    st.binary(max_size=6) | st.text(',;"\n\t .-:e09#', max_size=6).map(str.encode),
)
def test_any_damage_reads_or_is_refused_cleanly(tmp_path, content, at, cut, patch):
    content = content.encode() if isinstance(content, str) else content
    at %= len(content)
    try:
        found = steps(tmp_path, content[:at] + patch + content[at + cut :])
    except PlantguardError:
        return
    assert np.isfinite(found).all()


@settings(max_examples=4)
@given(st.integers(128, 400), st.binary(min_size=1, max_size=4))
def test_a_damaged_mat_file_reads_or_is_refused_cleanly(tmp_path, at, patch):
    content = NUMBERED["MAT struct"]
    try:
        found = steps(tmp_path, content[:at] + patch + content[at + len(patch) :], plant(numbered=True))
    except PlantguardError:
        return
    assert np.isfinite(found).all()


def test_one_variable_of_several_can_be_picked(tmp_path):
    content = saved(lambda file: savemat(file, {"other": np.ones((50, 2)), "file": MATRIX}))
    assert steps(tmp_path, content, plant(numbered=True, data={"variable": "file"})) == pytest.approx(STEPS)


def test_the_delay_that_collect_recorded_is_read(tmp_path):
    (tmp_path / "a").write_text("# input_delay = 0.05 s\n" + text(), encoding="utf-8")
    logs = read_logs(plant(), [tmp_path / "a", MATRIX])
    assert [(log.input_delay, len(log.lines), log.notes) for log in logs] == [(0.05, 12, []), (None, 12, [])]

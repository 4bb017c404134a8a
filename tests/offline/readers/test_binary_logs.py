"""Workbooks, Simulink's files and data frames."""

import contextlib
import datetime
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from log_forms import MATRIX, START, T, U, X, matrix, plant, read, saved, workbook
from plantguard import PlantguardError
from plantguard_offline.spec.plant_logs import read_logs

HEADER, ROWS, SHEET = ["t", "Füll", "pump"], MATRIX.tolist(), "xl/worksheets/sheet2.xml"
BOOK = workbook(HEADER, *ROWS)
FORMULAS = workbook(HEADER, *(["=ROW()-2", x, u] for _, x, u in ROWS))
MOMENTS = [START + datetime.timedelta(seconds=t) for t in T]


def edited(book, change, part=SHEET):
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == part else old.read(name))
    return stream.getvalue()


def stored(value):
    return edited(FORMULAS, lambda xml: xml.replace(b"<v />", value).replace(b"<v></v>", value))


BOOKS = {
    "away from the corner": workbook([], [], *([None, None, *row] for row in [HEADER, *ROWS])),
    "elapsed past a day": workbook(HEADER, *([datetime.timedelta(seconds=86395 + t), x, u] for t, x, u in ROWS)),
    "times of day": workbook(HEADER, *([moment.time(), *row[1:]] for moment, row in zip(MOMENTS, ROWS, strict=True))),
    "unsaved totals": workbook(HEADER, *ROWS, ["Total", "=SUM(B2:B13)", "=SUM(C2:C13)"]),
    "unsaved spare column": workbook([*HEADER, "twice"], *([*row, "=2*B2"] for row in ROWS)),
    "a far cell with only a style": edited(
        BOOK, lambda xml: xml.replace(b"</sheetData>", b'<row r="999999"><c r="XFD999999" s="0"/></row></sheetData>')
    ),
}


@pytest.mark.parametrize("kind", BOOKS)
def test_each_workbook_gives_the_clean_log(tmp_path, kind):
    assert matrix(read(tmp_path, BOOKS[kind])) == pytest.approx(MATRIX)


@pytest.mark.parametrize("book", [FORMULAS, stored(b"<v>0</v>")], ids=["no value", "zeros"])
def test_formulas_with_no_stored_value_are_named(tmp_path, book):
    with pytest.raises(PlantguardError, match=r"formulas from A2 down have no stored value. Open the workbook"):
        read(tmp_path, book)


def test_a_formula_gives_its_stored_value(tmp_path):
    book = edited(BOOK, lambda xml: xml.replace(b"<v>1020.75</v>", b"<f>B2+0.5</f><v>1020.75</v>"))
    log = read(tmp_path, book)
    assert (matrix(log), log.notes) == (pytest.approx(MATRIX), [])


@pytest.mark.parametrize("cell", [b"XFD1048576", b"A99999999"])
def test_a_far_cell_is_refused_before_its_rectangle_is_built(tmp_path, cell):
    far = b'<row><c r="%s"><v>1</v></c></row></sheetData>' % cell
    with pytest.raises(PlantguardError, match="spans more than"):
        read(tmp_path, edited(BOOK, lambda xml: xml.replace(b"</sheetData>", far)))


@settings(max_examples=20)
@given(st.sampled_from([SHEET, "xl/workbook.xml"]), st.integers(0, 3000), st.text('<>/"crv019AZ ', max_size=5))
def test_a_damaged_workbook_reads_or_is_refused_cleanly(tmp_path, part, at, patch):
    book = edited(BOOK, lambda xml: xml[: at % len(xml)] + patch.encode() + xml[at % len(xml) + 2 :], part)
    with contextlib.suppress(PlantguardError):
        assert len(read(tmp_path, book).lines) <= 13


def signal(times, values, label=""):
    return {"time": times, "signals": {"values": values, "dimensions": 1, "label": label}, "blockName": "model/block"}


def test_simulinks_signals_keep_their_names_and_their_own_clocks(tmp_path):
    changes = np.flatnonzero(np.diff(U, prepend=9))
    content = saved(
        lambda file: savemat(file, {"out": {"level": signal(T, X, "Füll"), "pump": signal(T[changes], U[changes])}})
    )
    assert matrix(read(tmp_path, content, plant(time_column="time"))) == pytest.approx(MATRIX)


def test_a_mat_files_period_is_its_clock(tmp_path):
    content = saved(lambda file: savemat(file, {"y": X, "pump": U, "Ts": 0.5}))
    state = {"name": "y", "min": 0, "max": 2000, "operating": 1000}
    assert read(tmp_path, content, plant(time_column=None, state=[state])).times == pytest.approx(T / 2)


COLUMNS = {"Füll": X, "pump": U}
LONG = {"t": MOMENTS * 2, "tag": ["Füll"] * 12 + ["pump"] * 12, "value": [*X, *U]}
FRAMES = {
    "pandas": lambda: pd.DataFrame({"t": T, **COLUMNS}),
    "pandas, datetime index": lambda: pd.DataFrame(COLUMNS, pd.DatetimeIndex(MOMENTS)),
    "pandas, newest first": lambda: pd.DataFrame(COLUMNS, pd.DatetimeIndex(MOMENTS, name="t"))[::-1],
    "pandas, over a change of zone": lambda: pd.DataFrame(
        COLUMNS, pd.date_range("2024-10-27 00:59:55Z", periods=12, freq="s").tz_convert("Europe/Berlin")
    ),
    "pandas, durations": lambda: pd.DataFrame(COLUMNS, pd.to_timedelta(T, "s")),
    "pandas, periods": lambda: pd.DataFrame(COLUMNS, pd.period_range(START, periods=12, freq="s")),
    "pandas, seconds as index": lambda: pd.DataFrame(COLUMNS, T),
    "pandas, text": lambda: pd.DataFrame({"t": map(str, MOMENTS), **COLUMNS, "mode": pd.Categorical(["auto"] * 12)}),
    "pandas, tags": lambda: pd.DataFrame(LONG),
    "polars": lambda: pl.DataFrame({"t": MOMENTS, **COLUMNS}),
    "polars, zone": lambda: pl.DataFrame({"t": MOMENTS, **COLUMNS}).with_columns(
        pl.col("t").dt.replace_time_zone("UTC")
    ),
    "polars, lazy durations": lambda: pl.LazyFrame({"t": [moment - START for moment in MOMENTS], **COLUMNS}),
    "polars, times of day": lambda: pl.DataFrame({"t": [moment.time() for moment in MOMENTS], **COLUMNS}),
    "polars, tags": lambda: pl.DataFrame(LONG),
}


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("time_column", ["t", None])
def test_a_frame_is_a_log(kind, time_column):
    (log,) = read_logs(plant(time_column=time_column), FRAMES[kind]())
    assert matrix(log) == pytest.approx(MATRIX)


@given(
    st.lists(st.tuples(st.none() | st.integers(0, 2000), st.none() | st.booleans()), min_size=12, max_size=12),
    st.sampled_from(["pandas", "polars"]),
    st.booleans(),
)
def test_nullable_and_boolean_columns_keep_their_values(rows, library, with_text):
    x, u = map(list, zip((5, True), *rows[1:], strict=True))
    columns = {"t": T, "Füll": x, "pump": u} | ({"mode": ["auto"] * 12} if with_text else {})
    if library == "pandas":
        frame = pd.DataFrame(columns).astype({"Füll": "Int64", "pump": "boolean"})
    else:
        frame = pl.DataFrame(columns)
    (log,) = read_logs(plant(data={"hold": "none"}), [frame])
    assert matrix(log) == pytest.approx(np.array([T, x, u], float).T, nan_ok=True)


@pytest.mark.parametrize(
    "frame", [pd.DataFrame(), pl.DataFrame(), pd.DataFrame({"t": T, "Füll": "high", "pump": [[1]] * 12})]
)
def test_a_frame_with_no_log_in_it_is_refused(frame):
    with pytest.raises(PlantguardError, match="array 1"):
        read_logs(plant(), [frame])

"""Logs as historians, PLCs, recorders and web services export them."""

import json
import re
import zipfile

import numpy as np
import pytest

from log_forms import MATRIX, matrix, plant, read, saved, stamp, text
from plantguard import PlantguardError

ROWS = MATRIX.tolist()
ISO = stamp("%Y-%m-%d %H:%M:%S")
CHANGES = [row for row, before in zip(ROWS, [[None] * 3, *ROWS], strict=False) if row[2] != before[2]]
RECORDS = [{"t": t, "Füll": x, "pump": u} for t, x, u in ROWS]
TICKS = 638_423_423_950_000_000


def lines(header, form):
    """In `form`, a time's format stands between angle brackets."""
    before, _, rest = form.partition("<")
    time, _, after = rest.partition(">")
    rows = ((before + stamp(time)(t) + after).format(t=t, x=x, u=u, iso=ISO(t)) for t, x, u in ROWS)
    return "\n".join([header, *rows]) + "\n"


def zipped(**members):
    def save(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(f"{name}.csv", content)

    return saved(save)


def own_clocks():
    changes = [f"{ISO(t)},{u}" for t, _, u in CHANGES] + [","] * len(ROWS)
    return "t,Füll,pump time,pump\n" + "".join(f"{ISO(t)},{x},{changes[int(t)]}\n" for t, x, _ in ROWS)


FORMS = {
    "JSON records": json.dumps(RECORDS),
    "JSON in an envelope": json.dumps({"channel": {"id": 3, "tags": ["a", "b"]}, "feeds": RECORDS}, indent=1),
    "JSON columns": json.dumps(dict(zip(RECORDS[0], MATRIX.T.tolist(), strict=True))),
    "JSON split": json.dumps({"columns": list(RECORDS[0]), "data": ROWS}),
    "JSON by tag": json.dumps([[{"t": r["t"], "tag": n, "value": r[n]} for r in RECORDS] for n in ("Füll", "pump")]),
    "a zip archive": zipped(log=text()),
    "a row for each channel": "\n".join(",".join(map(str, row)) for row in zip(RECORDS[0], *ROWS, strict=True)),
    "a clock for each channel": own_clocks(),
    "clocks of one name": own_clocks().replace("pump time", "t_2"),
    "a second clock is no channel's own": lines("t,Füll,uptime,pump", "{t},{x},10{t},{u}"),
    "a column for each type": lines("tagpath,intvalue,floatvalue,t", "Füll,,{x},{t}\npump,{u},,{t}"),
    "WinCC": lines("VarName;t;VarValue", "Füll;{iso};{x}\npump;{iso};{u}") + "$RT_COUNT$;25;\n",
    "Rockwell": lines("Tags:,Füll,pump,t\nHeader:,Date,t,Füll,pump", "Data,<%m/%d/%Y,%H:%M:%S;000>,{x},{u}"),
    "Windows ticks": text(time=lambda t: str(TICKS + int(t) * 10**7)),
    "month names in tags": lines("t,tag,value", "<%d %b %Y %H:%M:%S>,Füll,{x}\n{iso},pump,{u}"),
    "a journal": lines("-- Boot --", "<%b %d %H:%M:%S> pi tank[312]: t={t} Füll={x} pump={u}"),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_log(tmp_path, name):
    assert matrix(read(tmp_path, FORMS[name])) == pytest.approx(MATRIX, abs=1e-4)


STAMPS = {
    "a PLC's": ("t", "DT#%Y-%m-%d-%H:%M:%S", "2024-01-31 23:59:55"),
    "JavaScript's": ("t", "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Time)", "2024-01-31 23:59:55+01:00"),
    "Nordic": ("t", "%d.%m.%Y %H.%M.%S", "2024-01-31 23:59:55"),
    "Japanese": ("t", "%Y年%m月%d日 %H:%M:%S", "2024-01-31 23:59:55"),
    "a date beside the time": ("Date,t", "%d/%m/%Y,%H:%M:%S", "2024-01-31 23:59:55"),
    "and milliseconds": ("Date,t,Millitm", "%m/%d/%Y,%H:%M:%S,7", "2024-01-31 23:59:55"),
    "a column for each part": ("Year,Month,Day,Hour,Minute,Second", "%Y,%m,%d,%H,%M,%S", "2024-01-31 23:59:55"),
    "day or month": ("t", "03.04.2024 10:00:{t:02.0f}", "03.04.2024 10:00:00"),
    "German": ("t", "3. Mär 2024 10:00:{t:02.0f}", "2024-03-03 10:00:00"),
}


@pytest.mark.parametrize("name", STAMPS)
def test_a_date_is_read_whole_and_written_back_as_the_log_means_it(tmp_path, name):
    header, form, shown = STAMPS[name]
    log = read(tmp_path, lines(f"{header},Füll,pump", f"<{form}>,{{x}},{{u}}"), plant(time_column=None))
    assert (matrix(log), log.style.text(log.date)) == (pytest.approx(MATRIX, abs=1e-4), shown)


QUALITIES = {
    "words": ("t,Füll,Füll Quality,pump", "{t},{x},Good,{u}", "0,Bad: comm failure"),
    "far from the value": ("t,pump,Füll,spare,quality_Füll", "{t},{u},{x},1,Good", "0,1,Bad"),
    "OPC's codes": ("t,Füll,Füll.Quality,pump", "{t},{x},192,{u}", "0,24"),
    "codes in tags": ("t,_NAME,_VALUE,_QUALITY", "{t},Füll,{x},192\n{t},pump,{u},192", "0,0"),
    "in place of the value": ("t,Füll,pump", "{t},{x},{u}", "I/O Timeout"),
}


@pytest.mark.parametrize("name", QUALITIES)
def test_a_value_of_bad_quality_is_no_reading(tmp_path, name):
    header, form, bad = QUALITIES[name]
    good = re.escape(str(ROWS[4][1])) + ",[^,\\n]*" * bad.count(",")
    log = read(tmp_path, re.sub(good, bad, lines(header, form)))
    assert log.times[np.isfinite(log.states[:, 0])].tolist() == [*range(4), *range(5, 12)]


def test_a_channel_that_is_merely_called_a_quality_or_a_status_is_kept(tmp_path):
    described = plant(input=[{"name": "status", "min": -5, "max": 5, "operating": 0}])
    assert matrix(read(tmp_path, text("t,Füll,status"), described)) == pytest.approx(MATRIX)


def test_text_in_place_of_a_tags_value_is_reported(tmp_path):
    content = lines("t,tag,value", "{t},Füll,{x}\n{t},pump,{u}").replace("-1.25", "(1.25)")
    assert 'values of "pump" that are no number count as empty, first line 7' in " ".join(read(tmp_path, content).notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [(zipped(one=text(), two=text()), "an archive of 2 logs"), ('{"t": 1, "pump": [2]}', "JSON with no table")],
    ids=["zip", "JSON"],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(PlantguardError, match=message):
        read(tmp_path, content)

"""One short log, the ways to write it, and the steps that each way must give."""

import datetime
import io

import numpy as np
import openpyxl

from plantguard_offline.models.steps import steps_from
from plantguard_offline.spec.plant_file import parse_plant
from plantguard_offline.spec.plant_logs import read_logs

T = np.arange(12.0)
X, U = 1020.25 + T**2 / 2, np.array([0.5, 0.5, -1.25, 2, 2, 2, 0, 1, 1, -3.5, 4, 4])
MATRIX, STEPS = np.column_stack([T, X, U]), np.column_stack([X[:-1], U[:-1], X[1:]])
START = datetime.datetime(2024, 1, 31, 23, 59, 55)


def plant(numbered=False, **changes):
    state = {"name": "Füll", "min": 0, "max": 2000, "operating": 1000} | ({"column": 2} if numbered else {})
    pump = {"name": "pump", "min": -5, "max": 5, "operating": 0} | ({"column": 3} if numbered else {})
    table = {"sample_time": 1, "time_column": 1 if numbered else "t", "state": [state], "input": [pump]} | changes
    return parse_plant({key: value for key, value in table.items() if value is not None})


def text(header="t,Füll,pump", sep=",", number=repr, time=None, end="\n"):
    rows = [[(time or number)(t), number(x), number(u)] for t, x, u in MATRIX.tolist()]
    return end.join(([header.replace(",", sep)] if header else []) + [sep.join(row) for row in rows]) + end


def stamp(form):
    return lambda t: (START + datetime.timedelta(seconds=t)).strftime(form)


def comma(value):
    return repr(value).replace(".", ",")


def workbook(*rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes about the run"])
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def saved(save):
    save(stream := io.BytesIO())
    return stream.getvalue()


def steps(tmp_path, content, described=None):
    described = described or plant()
    found = steps_from(described, [read(tmp_path, content, described)], described.sample_time)
    unscaled = described.states.unscaled
    return np.column_stack(
        [unscaled(found.z[:, :1]), described.inputs.unscaled(found.z[:, 1:2]), unscaled(found.successors)]
    )


def stored(tmp_path, content, name="log"):
    if not isinstance(content, str | bytes):
        return content
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


def read(tmp_path, content, described=None):
    return read_logs(described or plant(), [stored(tmp_path, content)])[0]


def matrix(log):
    return np.column_stack([log.times, log.states, log.inputs])

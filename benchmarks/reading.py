"""How reading a log scales, for each kind of file. Each run is a process of its own. Give a number for fewer rows."""

import datetime
import io
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import openpyxl
from scipy.io import savemat

from plantguard_runtime.core.design import Array

# The processor time and the peak memory of reading alone, a reader's own process included.
MEASURED = """
import os, resource, sys
from plantguard_offline.spec.plant_file import parse_plant
from plantguard_offline.spec.plant_logs import read_logs
channel = {"min": -1e3, "max": 1e3, "operating": 0}
plant = parse_plant({"sample_time": 1, "state": [channel | {"name": "temp"}], "input": [channel | {"name": "heater"}]})
start = sum(os.times()[:4])
(log,) = read_logs(plant, [sys.argv[1]])
seconds = sum(os.times()[:4]) - start
own = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(len(log.lines), seconds, max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / 1e3)
"""
MOST_GROWTH, LEAST_GAIN = 12, 2


def stamp(seconds: float) -> str:
    return (datetime.datetime(2024, 3, 1) + datetime.timedelta(seconds=seconds)).isoformat()


def text(header: str, lines: Iterable[str]) -> bytes:
    return (header + "\n".join(lines) + "\n").encode()


def workbook(rows: Array) -> bytes:
    """openpyxl would take a minute to write a million rows, so they are put into its empty sheet directly."""
    book = openpyxl.Workbook()
    book.active.append(["t", "temp", "heater"])
    book.save(empty := io.BytesIO())
    cells = "".join(
        f'<row r="{i}"><c r="A{i}"><v>{t}</v></c><c r="B{i}"><v>{x}</v></c><c r="C{i}"><v>{u}</v></c></row>'
        for i, (t, x, u) in enumerate(rows.tolist(), 2)
    )
    with (
        zipfile.ZipFile(empty) as old,
        zipfile.ZipFile(full := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, True, 1) as new,
    ):
        for name in old.namelist():
            part = old.read(name).replace(b"A1:C1", b"A1:C%d" % (len(rows) + 1))
            new.writestr(name, part.replace(b"</sheetData>", cells.encode() + b"</sheetData>"))
    return full.getvalue()


def mat(rows: Array) -> bytes:
    savemat(stream := io.BytesIO(), dict(zip(("t", "temp", "heater"), rows.T, strict=True)))
    return stream.getvalue()


KINDS: dict[str, Callable[[Array], bytes]] = {
    "CSV": lambda rows: text("t,temp,heater\n", (f"{t},{x},{u}" for t, x, u in rows.tolist())),
    "CSV with stamps": lambda rows: text("t,temp,heater\n", (f"{stamp(t)},{x},{u}" for t, x, u in rows.tolist())),
    "name:value": lambda rows: text("", (f"t:{t},temp:{x},heater:{u}" for t, x, u in rows.tolist())),
    "tags": lambda rows: text("t,tag,value\n", (f"{t},temp,{x}\n{t},heater,{u}" for t, x, u in rows.tolist())),
    "MAT": mat,
    "xlsx": workbook,
}


def measure(kind: str, count: int, path: Path) -> tuple[float, float]:
    random = np.random.default_rng(0)
    path.write_bytes(KINDS[kind](np.column_stack([np.arange(count), random.uniform(0, 100, (count, 2)).round(2)])))
    done = subprocess.run([sys.executable, "-c", MEASURED, path], capture_output=True, text=True, check=True)
    rows, seconds, megabytes = map(float, done.stdout.split())
    assert rows == count
    print(
        f"| {kind} | {count:,} | {path.stat().st_size / 1e6:.1f} MB | {seconds:.2f} s | {megabytes:.0f} MB |",
        flush=True,
    )
    return seconds, megabytes


def openpyxl_seconds(path: Path) -> float:
    start = time.process_time()
    for _ in openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True).active.iter_rows(values_only=True):
        pass
    return time.process_time() - start


if __name__ == "__main__":
    usual, verdicts = int(sys.argv[1]) if sys.argv[1:] else 100_000, []
    print("| kind | rows | file | processor time | memory |")
    with tempfile.TemporaryDirectory() as scratch:
        log = Path(scratch, "log")
        for kind in KINDS:
            small, large = (measure(kind, count, log) for count in (usual, 10 * usual))
            time_ratio, memory_ratio = np.divide(large, small)
            verdicts.append(
                f"{kind}, ten times the rows: {time_ratio:.1f} times the time, {memory_ratio:.1f} times the memory "
                f"(target: at most {MOST_GROWTH})."
            )
        gain = openpyxl_seconds(log) / large[0]
    print(*verdicts, sep="\n")
    print(f"A workbook becomes a log {gain:.1f} times as fast as openpyxl lists its cells (target: {LEAST_GAIN}).")

"""How `plantguard design` scales with the states and with the rows. Each run is a process of its own."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from plantguard_hil.simulate.synthetic_logs import Subject, random_subject
from plantguard_offline.spec.toml_writer import toml_lines
from subjects import four_tank_subject

# VmHWM starts afresh at exec. The usage that wait4 reports would include this parent's own memory.
MEASURED = (
    "import sys, plantguard.cli as c; c.main(sys.argv[1:]); "
    "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
)


def design(label: str, plant: Subject) -> tuple[float, float]:
    """Seconds and megabytes, from a CSV file to a verified design."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, table, (log,) = Path(scratch), plant.table, plant.logs
        header = ",".join(["t", *(channel["name"] for channel in table["state"] + table["input"])])
        np.savetxt(
            folder / "log.csv", np.column_stack([np.arange(len(log)), log]), "%.12g", ",", header=header, comments=""
        )
        lines = toml_lines({"sample_time": 1.0, "logs": ["log.csv"], "time_column": "t"})
        for kind in "state", "input":
            lines += [line for channel in table[kind] for line in (f"[[{kind}]]", *toml_lines(channel))]
        (folder / "plant.toml").write_text("\n".join(lines))
        start = time.perf_counter()
        command = [sys.executable, "-c", MEASURED, "design", "plant.toml", "-o", "d.npz", "--json"]
        summary, peak = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stdout.splitlines()
    seconds, megabytes, result = time.perf_counter() - start, int(peak) / 1e3, json.loads(summary)
    print(
        f"| {label} | {len(log):,} | {seconds:.1f} s | {megabytes:.0f} MB | {result['levels']} | "
        f"{result['coverage']:.1%} |",
        flush=True,
    )
    return seconds, megabytes


if __name__ == "__main__":
    print("| plant | rows | time | memory | levels | cover |")
    design("four-tank", four_tank_subject())
    design("6 states, 2 inputs, stable", random_subject(6, 2, 0.97, 3))
    design("6 states, 4 inputs, unstable", random_subject(6, 4, 1.03, 5))
    small, large = (design("2 states, 2 inputs", random_subject(2, 2, 0.9, 3, steps)) for steps in (100_000, 1_000_000))
    time_ratio, memory_ratio = np.divide(large, small)
    print(
        f"Ten times the rows: {time_ratio:.1f} times the time, {memory_ratio:.1f} times the memory (target: "
        "at most 12)."
    )

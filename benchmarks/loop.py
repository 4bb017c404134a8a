"""The real loop against the emulator, with its status page open: jitter, the time to start, and memory.

`--fast` gives only the two ratios of the 1 kHz loop on the C engine, as the median of five runs, in three minutes.
Other options go to `plantguard run`; `--priority N` is given to the empty loop as well.
"""

import contextlib
import http.client
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from plantguard_hil.emulator.processes import Child
from plantguard_runtime.records.recording import read_segments

DESIGN = Path(__file__).parents[1] / "generated" / "two-tank.npz"
SECONDS, ROUNDS, STEPS, STARTS = 6, 3, 120_000, 5
SETTLING = 2  # seconds of each round in which processes are still starting; neither loop's jitter counts them
REFRESH = 0.5  # seconds, as in the page
FAST, FAST_RUNS = "--fast" in sys.argv, 5
OPTIONS = [word for word in sys.argv[1:] if word != "--fast"] + (["--engine", "c"] if FAST else [])
PRIORITY = int(OPTIONS[OPTIONS.index("--priority") + 1]) if "--priority" in OPTIONS else None
# Its period is a little longer, so that it meets every phase of the guard's cycle.
EMPTY = """
import sys
from plantguard_runtime.live.pacer import Pacer, timing_for
from plantguard_runtime.live.system import frozen_garbage, tune
tune(None, {priority}, False)
sys.stdin.readline()
with frozen_garbage():
    pacer, slots = Pacer(timing_for({period} * 1.007, window={period} * 0.7)), []
    while not slots or slots[-1].time < {seconds}: slots.append(pacer.next_slot())
for slot in slots: print(slot.time, slot.lateness, slot.missed)
"""


def watch_page(guard: Child, closed: threading.Event) -> None:
    """What an open page and a Prometheus server ask for. The browser itself would be on another machine."""
    while not closed.wait(REFRESH):
        if found := re.search(r"page is at http://127.0.0.1:(\d+)", guard.log()):
            break
    while not closed.wait(REFRESH):
        for path in "/status.json", "/metrics":
            page = http.client.HTTPConnection("127.0.0.1", int(found[1]), timeout=5)
            with contextlib.closing(page), contextlib.suppress(OSError, http.client.HTTPException):
                page.request("GET", path)
                page.getresponse().read()


def prompt_plant(folder: Path) -> Path:
    """The design covers no delay, so a plant that felt the window would keep the detector alarming."""
    (folder / "plant.toml").write_text("samples = 1\ninput_delay = 0\n")
    return folder / "plant.toml"


@contextlib.contextmanager
def surroundings(pace: list[object], attack: Path | None = None) -> Iterator[list[object]]:
    """A rig and a controller, and the command that guards between them."""
    attacking = ("--attack", attack) if attack else ()
    with (
        tempfile.TemporaryDirectory() as folder,
        Child("rig", "--design", DESIGN, "--scenario", prompt_plant(Path(folder)), *pace) as rig,
        Child("controller", DESIGN, "--listen", "127.0.0.1:0", "--reference", 0.1, 0.03, *attacking) as remote,
    ):
        links = "--port", rig.read()["port"], "--controller", remote.read()["address"]
        yield ["run", DESIGN, *links, *pace, *OPTIONS, "--status", 0, "--record", folder]


@contextlib.contextmanager
def guarding(command: list[object], *options: object) -> Iterator[Child]:
    """From the moment at which the guard tells systemd that its loop has begun."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{folder}/notify")
        systemd.settimeout(60)
        os.environ["NOTIFY_SOCKET"], closed = f"{folder}/notify", threading.Event()
        with Child(*command, *options) as guard:
            del os.environ["NOTIFY_SOCKET"]
            systemd.recv(100)
            threading.Thread(target=watch_page, args=(guard, closed), daemon=True).start()
            try:
                yield guard
            finally:
                closed.set()


def family(pid: int) -> list[int]:
    """The guard, and then its helper processes."""
    helpers = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children"))
    return [pid, *map(int, helpers.split())]


def effort(pids: list[int]) -> np.ndarray:
    """For each process so far: microseconds of CPU time, and how often it was given a CPU."""
    totals = [sum(np.loadtxt(path) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) for pid in pids]
    return np.array(totals)[:, [0, 2]] / [1000, 1]


def effort_of_a_sample(guard: Child, rate: int) -> np.ndarray:
    """Of the loop, and of its helpers together, once they have started."""
    time.sleep(SETTLING)
    pids, seconds = family(guard.process.pid), SECONDS - SETTLING - 1
    before = effort(pids)
    time.sleep(seconds)
    spent = (effort(pids) - before) / (seconds * rate)
    return np.array([spent[0], spent[1:].sum(axis=0)])


def jitter(rate: int) -> tuple[float, float]:
    """The guard's overruns and its p99 jitter, each as a multiple of the empty loop's.

    The two loops run at once, so each has the same rig, controller, recorder and page beside it, and the other.
    """
    empty, records, tallies, efforts = [], [], [], []
    code = EMPTY.format(priority=PRIORITY, period=1 / rate, seconds=SECONDS)
    for _ in range(ROUNDS):
        with (
            subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as bare,
            surroundings(["--speed", rate]) as command,
        ):
            with guarding(command, "--samples", SECONDS * rate, "--window", 0.7 / rate) as guard:
                bare.stdin.write(b"\n")
                bare.stdin.flush()
                efforts.append(effort_of_a_sample(guard, rate))
                printed = bare.communicate()[0]
                tallies.append(guard.read(600))
            empty.append(np.loadtxt(printed.splitlines()))
            records += [record for segment in read_segments(command[-1]) for record in segment.records()]
    times, bare, missed = np.vstack(empty).T
    bare = bare[times > SETTLING]
    late, step = np.array([(row.lateness, row.step_time) for row in records if SETTLING < row.time < SECONDS]).T
    counts = "overruns", "missing_readings", "late_inputs", "missing_commands", "dropped_records"
    total = {key: sum(tally[key] for tally in tallies) for key in counts}

    def spread(values: np.ndarray) -> str:
        return " / ".join(f"{1e6 * value:.0f}" for value in np.percentile(values, [50, 99, 100]))

    print(f"{rate} Hz, {len(records)} samples; microseconds as median / p99 / max")
    print(f"  empty loop: jitter {spread(bare)}, {missed.sum():.0f} overruns")
    print(f"  guard:      jitter {spread(late)}, step {spread(step)}, {total}")
    for name, (cpu, turns) in zip(("loop", "helpers"), np.mean(efforts, axis=0), strict=True):
        print(f"  {name}: {cpu:.0f} microseconds of CPU time and {turns:.2f} turns on a CPU for each sample")
    ratios = total["overruns"] / max(missed.sum(), 1), np.percentile(late, 99) / np.percentile(bare, 99)
    print(f"  {told(*ratios)}", flush=True)
    return ratios


def told(overruns: float, jitter: float) -> str:
    return f"overruns are {overruns:.2f} times the empty loop's, and p99 jitter {jitter:.2f} times (targets: 1.5)"


def start() -> None:
    bare, ours = [], []
    with surroundings(["--speed", 10]) as command:
        for _ in range(STARTS):
            began = time.monotonic()
            subprocess.run([sys.executable, "-c", "import os, numpy, osqp; os._exit(0)"], check=True)
            bare.append((middle := time.monotonic()) - began)
            with guarding(command):
                ours.append(time.monotonic() - middle)
    print(
        f"From the start of the process to the first sample: {np.median(ours):.2f} s, which is "
        f"{np.median(ours) / np.median(bare):.2f} times the {np.median(bare):.2f} s of importing NumPy and OSQP",
        flush=True,
    )


def resident(status: str) -> float:
    return int(status.split("VmRSS:")[1].split()[0]) / 1e3


def family_sizes(pid: int) -> list[float]:
    """Of the guard, and of its two helper processes together."""
    own, recorder, page = (resident(Path(f"/proc/{each}/status").read_text()) for each in family(pid))
    return [own, recorder + page]


def memory() -> None:
    code = "import numpy, osqp; print(open('/proc/self/status').read())"
    bare, sizes = resident(subprocess.check_output([sys.executable, "-c", code], text=True)), []
    with tempfile.TemporaryDirectory() as folder:
        attack = Path(folder, "attack.toml")  # keeps the guard going in and out of emergencies
        attack.write_text(
            'samples = 1\n[[attack]]\nkind = "bias"\nchannel = "command"\nvalue = [1, 1, '
            f"2]\nclip = true\nflag = false\nstart = 0\nstop = {STEPS}"
        )
        with surroundings(["--lock-step"], attack) as command, guarding(command, "--samples", STEPS) as guard:
            time.sleep(5)
            while guard.process.poll() is None:
                with contextlib.suppress(IndexError, ValueError, OSError):  # it is shutting down
                    sizes.append(family_sizes(guard.process.pid))
                time.sleep(1)
            tally = guard.read()
    own, helpers = np.array(sizes[:-1]).T
    print(
        f"Memory over {tally['samples']:,} steps ({tally['emergency_samples']:,} in emergency): {own[0]:.1f} MB at "
        f"first, {own[-1]:.1f} MB at last; the recorder and the page {helpers[0]:.1f} MB, then {helpers[-1]:.1f} MB"
    )
    print(f"  the peak is {own.max() / bare:.2f} times the {bare:.1f} MB of importing NumPy and OSQP (target: 1.3)")


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if FAST:
        print(f"Median of {FAST_RUNS} runs: {told(*np.median([jitter(1000) for _ in range(FAST_RUNS)], axis=0))}")
    else:
        jitter(100)
        jitter(1000)
    if not OPTIONS:
        start()
        memory()

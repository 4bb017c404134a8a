"""The real loop against the emulator: jitter beside an empty loop, and memory beside a bare import.

Options after the script's name go to `plantguard run`; `--priority N` is given to the empty loop as well.
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from plantguard_hil.emulator.processes import Child
from plantguard_runtime.records.recording import read_segments

DESIGN = Path(__file__).parents[1] / "generated" / "two-tank.npz"
SECONDS, ROUNDS, STEPS = 4, 3, 1_000_000
OPTIONS = sys.argv[1:]
PRIORITY = int(OPTIONS[OPTIONS.index("--priority") + 1]) if "--priority" in OPTIONS else None
EMPTY = """
from plantguard_runtime.live.pacer import Pacer, timing_for
from plantguard_runtime.live.system import tune
tune(None, {priority}, False)
pacer = Pacer(timing_for({period}))
for slot in [pacer.next_slot() for _ in range({count})]: print(slot.lateness, slot.missed)
"""


@contextlib.contextmanager
def guarded(pace: list[object], *options: object, attack: Path | None = None) -> Iterator[Child]:
    rehearsal = ("--attack", attack) if attack else ()
    with (
        Child("rig", *pace) as rig,
        Child("controller", DESIGN, "--listen", "127.0.0.1:0", "--reference", 0.1, 0.03, *rehearsal) as remote,
    ):
        links = "--port", rig.read()["port"], "--controller", remote.read()["address"]
        with Child("run", DESIGN, *links, *pace, *options) as guard:
            yield guard


def jitter(rate: int) -> None:
    """The two loops take turns, so that both meet the same machine."""
    count, empty, records, tallies = SECONDS * rate, [], [], []
    for _ in range(ROUNDS):
        code = EMPTY.format(priority=PRIORITY, period=1 / rate, count=count)
        empty.append(np.loadtxt(subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()))
        with tempfile.TemporaryDirectory() as folder:
            with guarded(
                ["--speed", rate], "--samples", count, "--window", 0.7 / rate, "--record", folder, *OPTIONS
            ) as guard:
                tallies.append(guard.read(600))
            records += [record for segment in read_segments(folder) for record in segment.records()]
    bare, missed = np.vstack(empty).T
    late, step = np.array([(record.lateness, record.step_time) for record in records]).T
    total = {key: sum(tally[key] for tally in tallies) for key in tallies[0]}

    def spread(values: np.ndarray) -> str:
        return " / ".join(f"{1e6 * value:.0f}" for value in np.percentile(values, [50, 99, 100]))

    print(f"{rate} Hz, {len(records)} samples; microseconds as median / p99 / max")
    print(f"  empty loop: jitter {spread(bare)}, {missed.sum():.0f} overruns")
    print(f"  guard:      jitter {spread(late)}, step {spread(step)}, {total}")
    print(
        f"  p99 jitter is {np.percentile(late, 99) / np.percentile(bare, 99):.2f} times the empty loop's (target: 1.5)",
        flush=True,
    )


def resident(status: str) -> float:
    return int(status.split("VmRSS:")[1].split()[0]) / 1e3


def memory() -> None:
    code = (
        "import os; os.environ['OPENBLAS_NUM_THREADS'] = '1'; import numpy, osqp; "
        "print(open('/proc/self/status').read())"
    )
    bare, sizes = resident(subprocess.check_output([sys.executable, "-c", code], text=True)), []
    with tempfile.TemporaryDirectory() as folder:
        attack = Path(folder, "attack.toml")  # keeps the guard going in and out of emergencies
        attack.write_text(
            'samples = 1\n[[attack]]\nkind = "bias"\nchannel = "command"\nvalue = [1, 1, '
            f"2]\nclip = true\nflag = false\nstart = 0\nstop = {STEPS}"
        )
        with guarded(["--lock-step"], "--samples", STEPS, "--record", folder, attack=attack) as guard:
            time.sleep(5)
            while guard.process.poll() is None:
                with contextlib.suppress(IndexError):
                    sizes.append(resident(Path(f"/proc/{guard.process.pid}/status").read_text()))
                time.sleep(2)
            tally = guard.read()
    steady = sizes[:-1]  # the last reading may catch it shutting down
    print(
        f"Memory over {tally['samples']:,} steps ({tally['emergency_samples']:,} in emergency): "
        f"{steady[0]:.1f} MB at first, {steady[-1]:.1f} MB at last"
    )
    print(f"  the peak is {max(steady) / bare:.2f} times the {bare:.1f} MB of importing NumPy and OSQP (target: 1.3)")


if __name__ == "__main__":
    for hertz in 100, 1000:
        jitter(hertz)
    if not OPTIONS:
        memory()

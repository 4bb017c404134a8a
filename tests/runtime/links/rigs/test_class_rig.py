"""A class of the user's that fails in each way, and the one for tclab."""

import contextlib
import dataclasses
import itertools
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from plantguard_runtime.errors import LinkError
from plantguard_runtime.events import Event
from plantguard_runtime.links.rigs import RigAbsent, open_rig
from rig_bench import FAILSAFE, running, soon, spec
from support import ROOT, wait_for

# Each method first runs, once, whatever the test has left in a file of its name.
CLASS = """
import os, signal, sys, time
from pathlib import Path

HERE = Path(__file__).parent

def mischief(name):
    if (HERE / name).exists():
        code = (HERE / name).read_text()
        (HERE / name).unlink()
        exec(code)

class Plant:
    def __init__(self, states, sample_time):
        print("a banner")
        mischief("init")
        assert (states, sample_time) == (("h1", "h2"), 0.2)

    def read(self):
        self.x = {"h2": 2, "h1": 1}
        mischief("read")
        return self.x

    def write(self, u):
        mischief("write")
        with open(HERE / "applied", "a") as file:
            print(*u, file=file)

    def close(self):
        (HERE / "closed").touch()
"""
ON, OFF = "30.0 40.0", "1.0 2.0"
DEAF = "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM]); time.sleep(600)"


class Driver:
    def __init__(self, folder):
        (folder / "plant.py").write_text(CLASS)
        (folder / "applied").write_text("none\n")
        self.folder, self.port, self._numbers = folder, f"{folder}/plant.py:Plant", itertools.count()
        self.rig, self.warnings = open_rig(self.port, spec(period=0.2, window=0.08)), []

    def applied(self):
        return (self.folder / "applied").read_text().splitlines()

    def cycle(self):
        x = self.rig.sample(k := next(self._numbers), soon(0.08))
        self.rig.stop(FAILSAFE) if x is None else self.rig.command(k, np.array([30.0, 40.0]))
        self.warnings += self.rig.take_warnings()
        return x

    def switch_on(self):
        seen = len(self.applied())
        wait_for(lambda: self.cycle() is not None and self.applied()[seen:][-1:] == [ON], "the input")


@pytest.fixture
def driver(tmp_path):
    driver = Driver(tmp_path)
    with contextlib.closing(driver.rig):
        yield driver


def test_each_failure_applies_the_failsafe_is_named_and_passes(driver, capfd):
    driver.rig.connect(60)
    assert driver.applied() == ["none"]
    for method, code, words in (
        ("read", "1 / 0", "read() raised ZeroDivisionError"),
        ("write", "sys.exit(3)", "write() raised SystemExit(3)"),
        ("read", "sys._getframe(2).f_locals['self'].x = [1]", "read() gave a list, not one number for each of h1, h2"),
        ("read", "while True: pass", "read() hung, and was interrupted"),
        ("write", "time.sleep(600)", "write() hung, and was interrupted"),
        ("read", "os.abort()", "its process ended"),
        ("read", DEAF, "could not be interrupted, and was killed"),
    ):
        driver.switch_on()
        seen, _ = len(driver.applied()), driver.rig.take_events()
        (driver.folder / "next").write_text(code)
        (driver.folder / "next").rename(driver.folder / method)
        wait_for(lambda: [driver.cycle()] and any(words in line for line in driver.warnings), words)  # noqa: B023
        driver.switch_on()
        assert OFF in driver.applied()[seen:], words
        assert driver.rig.take_events() & Event.RIG_WENT_FAILSAFE, words
    assert wait_for(lambda: (x := driver.cycle()) is not None and x.tolist(), "a reading") == [1, 2]
    driver.rig.close()
    assert (driver.applied()[-1], (driver.folder / "closed").exists()) == (OFF, True)
    printed = capfd.readouterr()
    assert (printed.out, "a banner" in printed.err) == ("", True)


def test_an_input_that_is_not_renewed_ends_and_so_does_one_behind_a_stuck_class(driver):
    driver.switch_on()
    wait_for(lambda: driver.applied()[-1] == OFF, "the timeout")
    driver.switch_on()
    (driver.folder / "read").write_text(DEAF)
    wait_for(lambda: [driver.cycle()] and not (driver.folder / "read").exists(), "the hang")
    driver.rig.close()
    assert driver.applied()[-1] == OFF


def test_killing_the_guard_leaves_the_failsafe_applied(driver):
    guard = (
        "import sys, time, rig_bench as b;"
        "rig = b.open_rig(sys.argv[1], b.spec(period=0.2, window=60, lock_step=True));"
        "rig.sample(0, b.soon(60)); rig.command(0, b.np.array([30.0, 40.0])); print(flush=True); time.sleep(600)"
    )
    with running(sys.executable, "-c", guard, driver.port, cwd=ROOT / "tests", stdout=subprocess.PIPE) as process:
        process.stdout.readline()
    wait_for((driver.folder / "closed").exists, "the host to end")
    assert driver.applied() == ["none", ON, OFF]


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGABRT])
def test_the_units_signals_to_every_process_leave_the_helper_to_apply_the_failsafe(driver, sent):
    assert "\nKillMode=control-group\n" in (ROOT / "deploy" / "plantguard.service").read_text()
    driver.switch_on()
    (driver.folder / "write").write_text("time.sleep(0.1)")
    driver.rig._line.shutdown(socket.SHUT_RDWR)  # as when the guard dies
    driver.rig._process.send_signal(sent)
    assert (driver.rig._process.wait(30), driver.applied()[-1]) == (0, OFF)


def test_a_load_may_be_missing_and_a_class_left_to_an_operator_is_not_written_to(driver):
    loads = dataclasses.replace(spec().states, names=("h2", "wind"))
    wanted = spec(period=0.2, window=0.08, loads=loads)
    with pytest.raises(LinkError, match=r"--shadow .* no method read_back"):
        open_rig(driver.port, dataclasses.replace(wanted, read_only=True)).connect(60)
    with contextlib.closing(open_rig(driver.port, wanted)) as rig:
        assert rig.sample(0, soon()) == pytest.approx([1, 2, 2, np.nan], nan_ok=True)
        assert rig.read_back(soon()) is None
        rig.sample(1, soon())
        rig.command(1, np.array([30.0, 40.0]))
        rig.watch(1)
        time.sleep(0.5)  # longer than its timeout
    assert (driver.applied(), (driver.folder / "closed").exists()) == (["none", ON], False)


def test_a_class_that_cannot_be_loaded_is_refused_and_one_that_cannot_start_is_absent(driver):
    for name, words in (
        ("plant.py:Pump", "has no class Pump"),
        ("plant.py:Path", "needs the methods"),
        ("no.py:A", "No such"),
    ):
        with pytest.raises(LinkError, match=words) as refusal:
            open_rig(f"{driver.folder}/{name}", spec()).connect(60)
        assert not isinstance(refusal.value, RigAbsent)
    (driver.folder / "init").write_text("raise OSError('no bus')")
    driver.switch_on()
    assert "Plant() raised OSError('no bus')" in " ".join(driver.warnings)


def test_the_tclab_class_drives_the_packages_model():
    tclab, plain = pytest.importorskip("tclab"), spec(period=5.0, window=30.0, lock_step=True, input_delay=2.0)
    states, inputs = (
        dataclasses.replace(plain.states, names=("T2", "T1")),
        dataclasses.replace(plain.inputs, names=("Q1", "Q2")),
    )
    named, twin = dataclasses.replace(plain, states=states, inputs=inputs), tclab.TCLabModel(synced=False)
    twin.tlast = 0
    with contextlib.closing(open_rig("tclab://model", named)) as rig:
        for k in range(60):
            twin.update(5 * k)
            assert rig.sample(k, soon()) == pytest.approx([twin._T2 - 0.16, twin._T1 - 0.16], abs=0.45)
            rig.command(k, np.array([100.0, 10.0]))
            twin.update(5 * k + 2), twin.Q1(100), twin.Q2(10)
    assert twin._T1 > twin._T2 + 20
    with pytest.raises(LinkError, match="runs in real time"):
        open_rig("tclab://", named)

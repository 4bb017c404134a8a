"""Three real processes, on a pty and loopback."""

import contextlib
import dataclasses
import fcntl
import os
import signal
import time

import numpy as np
import pytest

import plantguard
from loop_support import filter_design
from plantguard import PlantguardError, Reason, read_scenario, simulate
from plantguard_hil.demo import CASES, EXAMPLE
from plantguard_hil.emulator.processes import Child
from plantguard_hil.emulator.relay import Relay, Weather
from plantguard_hil.live_demo import run_live
from plantguard_runtime.core.decision import REASONS
from plantguard_runtime.events import Event
from plantguard_runtime.links.datagrams import listen, parse_address
from plantguard_runtime.live import loop
from plantguard_runtime.live.pacer import timing_for
from plantguard_runtime.records.recording import read_segments
from plantguard_runtime.records.replay import replay
from support import FIXTURES, GENERATED, wait_for, within

pytestmark = pytest.mark.slow

REFERENCE, FAILSAFE = [0.1, 0.03], [-0.25, 0.125, 0.0]
LOCK_STEP = ("--lock-step",)


class Plant:
    """A rig, a controller behind a relay, and a guard that records."""

    def __init__(self, stack, folder, design):
        self.stack, self.folder, self.design, self.path = stack, folder, design, folder / "design.npz"
        plantguard.save(design, self.path)

    def start(self, *rig_options, pace=LOCK_STEP, guard_options=(), stderr=None):
        self.rig = self.stack.enter_context(Child("rig", "--link", self.folder / "port", *rig_options, *pace))
        self.address = self.start_controller("127.0.0.1:0")
        self.relay = self.stack.enter_context(contextlib.closing(Relay(parse_address(self.address))))
        options = (
            "--port",
            self.rig.read()["port"],
            "--controller",
            f"127.0.0.1:{self.relay.address[1]}",
            "--record",
            self.folder / "record",
        )
        window = ("--window", 0.1) if pace == LOCK_STEP else ()
        self.guard = self.stack.enter_context(
            Child("run", self.path, *options, *window, *pace, *guard_options, stderr=stderr)
        )

    def start_controller(self, address):
        self.controller = self.stack.enter_context(
            Child("controller", self.path, "--listen", address, "--reference", *REFERENCE)
        )
        return self.controller.read()["address"]

    def records(self):
        assert self.guard.process.poll() in (None, 0, -9), self.guard.log()
        with contextlib.suppress(PlantguardError):
            return [record for segment in read_segments(self.folder / "record") for record in segment.records()]
        return []

    def wait(self, what, test, count=1):
        start = len(self.records())
        wait_for(lambda: sum(map(bool, map(test, self.records()[start:]))) >= count, what)

    def wait_for_tracking(self):
        self.wait(
            "tracking", lambda record: record.reason == 0 and np.allclose(record.values[:2], REFERENCE, atol=0.01), 5
        )

    def finish(self):
        tally, truth = self.guard.stop(), self.rig.stop()
        assert within(self.design.states, np.array([truth["lowest"], truth["highest"]]))
        assert replay(self.folder / "record").mismatches == 0
        return tally, truth


@pytest.fixture
def plant(tmp_path, two_tank):
    with contextlib.ExitStack() as stack:
        yield Plant(stack, tmp_path, dataclasses.replace(two_tank, failsafe=np.array(FAILSAFE)))


def missing(record):
    return REASONS[record.reason] == Reason.NO_COMMAND


@pytest.mark.parametrize(
    ("path", "engine"),
    [(CASES[0], "osqp"), (CASES[1], "c"), (FIXTURES / "scenario-v1.toml", "osqp")],
    indirect=["engine"],
)
def test_in_lock_step_the_processes_decide_as_the_simulation_does(two_tank, tmp_path, path, engine):
    """The attacker holds the key, and the third scenario plays every kind of attack."""
    live, tally = run_live(GENERATED, path, tmp_path, lock_step=True, engine=engine)
    simulated = simulate(two_tank, read_scenario(path, two_tank))
    assert tally["violations"] == 0
    for column in "reason", "level", "alarm":
        assert np.array_equal(getattr(live, column), getattr(simulated, column))
    assert live.x == pytest.approx(simulated.x, abs=1e-5)
    assert live.u == pytest.approx(simulated.u, abs=1e-3)


def test_under_the_filter_the_processes_decide_as_the_simulation_does(tmp_path):
    """The echo crosses the relay: an open forgery alarms, and a covert one that forges the echo too does not."""
    design, path = filter_design(), EXAMPLE / "overflow.toml"
    plantguard.save(design, tmp_path / "filter.npz")
    live, tally = run_live(tmp_path / "filter.npz", path, tmp_path / "record", lock_step=True)
    simulated = simulate(design, read_scenario(path, design))
    assert np.array_equal(live.alarm, simulated.alarm)
    assert (live.alarm[51:100].all(), live.alarm[:50].any(), live.alarm[200:260].any()) == (True, False, False)
    assert live.x == pytest.approx(simulated.x, abs=1e-4)
    assert (tally["violations"], replay(tmp_path / "record").mismatches) == (0, 0)


def test_tracking_resumes_after_each_network_fault(plant):
    plant.start()
    plant.wait_for_tracking()
    plant.controller.process.kill()
    plant.wait("a missing command", missing, 3)
    plant.start_controller(plant.address)
    plant.wait_for_tracking()
    for weather, sign in (
        (Weather(loss=0.3), missing),
        (Weather(delay=0.15), missing),
        (Weather(copies=3), lambda record: record.events & Event.BAD_DATAGRAM),
        (Weather(junk=400), lambda record: record.events & Event.BAD_DATAGRAM),
    ):
        plant.relay.weather = weather
        plant.wait(str(weather), sign, 3)
        plant.relay.weather = Weather()
        plant.wait_for_tracking()
    plant.finish()


def test_a_blocked_log_sink_stops_neither_the_loop_nor_the_recorder(plant):
    unread, sink = os.pipe()
    os.write(sink, bytes(fcntl.fcntl(sink, fcntl.F_SETPIPE_SZ, 4096)))
    plant.start(stderr=sink)
    plant.wait_for_tracking()
    tally, _ = plant.finish()
    os.close(sink), os.close(unread)
    assert tally["samples"] > 20


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_signal_leaves_the_failsafe_applied(plant, number):
    plant.start(guard_options=("--cpu", 4000))
    plant.wait_for_tracking()
    plant.guard.process.send_signal(number)
    assert plant.guard.process.wait(60) == 0
    assert plant.rig.stop()["last_input"] == FAILSAFE
    assert "Warning: Pinning to CPU 4000 was refused" in plant.guard.log()
    assert "Warning: The rig's own fail-safe outputs" in plant.guard.log()


def test_a_crash_leaves_the_failsafe_applied(plant, monkeypatch):
    def crash(*_):
        raise MemoryError

    monkeypatch.setattr(loop.Guard, "step", crash)
    with Child("rig", "--lock-step") as rig, listen(("127.0.0.1", 0), None) as silent:
        with pytest.raises(MemoryError):
            loop.run(
                plant.design,
                loop.RunOptions(rig.read()["port"], silent.getsockname(), timing_for(1.0, window=0.2, lock_step=True)),
            )
        assert rig.stop()["last_input"] == FAILSAFE


def test_killing_the_guard_makes_the_rig_go_failsafe_and_the_recording_survives(plant):
    plant.start(pace=("--speed", 20))
    plant.wait("an accepted command", lambda record: record.reason == 0, 3)
    plant.guard.process.kill()
    plant.guard.process.wait()
    time.sleep(1.0)  # eight times the rig's timeout
    truth = plant.rig.stop()
    assert (truth["last_input"], truth["went_failsafe"]["timeout"] >= 1) == ([0, 0, 0], True)
    assert replay(plant.folder / "record").samples >= 3


def test_a_terminal_gets_the_status_view(plant):
    screen, terminal = os.openpty()
    plant.start(guard_options=("--samples", 30), stderr=terminal)
    plant.guard.read()
    shown = os.read(screen, 65536).decode()
    os.close(screen), os.close(terminal)
    assert "two-tank  k=" in shown
    assert "h1 (m)" in shown


def test_a_rig_that_differs_is_refused(two_tank, tmp_path, cli):
    swapped = dataclasses.replace(two_tank, states=dataclasses.replace(two_tank.states, names=("h2", "h1")))
    plantguard.save(swapped, tmp_path / "swapped.npz")
    with Child("rig") as linear, Child("rig", "--plant", "nonlinear") as tanks:
        port = linear.read()["port"]
        for arguments, message in (
            ((GENERATED, "--port", tanks.read()["port"]), "has 2 states and 2 inputs, not 2 and 3"),
            ((tmp_path / "swapped.npz", "--port", port), "has the channels"),
            ((GENERATED, "--port", port, "--speed", 2), "has a period of 1 s, not 0.5 s"),
            ((GENERATED, "--port", port, "--lock-step"), "is not in lock step"),
            ((GENERATED, "--port", tmp_path / "none", "--wait", 0.1), "No rig answers"),
        ):
            status, _, errors = cli("run", *arguments)
            assert (status, message in errors) == (1, True), errors
        assert linear.stop()["steps"] == 0

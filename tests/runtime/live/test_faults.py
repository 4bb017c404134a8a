"""`run` in this process, on a rig in memory, with its real recorder and status processes."""

import dataclasses
import errno
import json
import os
import re
import signal
import socket
import urllib.request
from pathlib import Path

import numpy as np
import pytest

import plantguard
from loop_support import Tanks
from plantguard.cli import main
from plantguard_runtime.c import engine as c_engine
from plantguard_runtime.links import datagrams
from plantguard_runtime.live import loop
from plantguard_runtime.records.recording import read_segments
from support import wait_for


class Run:
    """The controller is a socket of our own that never answers."""

    def __init__(self, design, folder, controller, capfd):
        self.rig, self.path, self.log, self._capfd = Tanks(), folder / "design.npz", "", capfd
        self.rig.connect = self.rig.close = lambda *_: None
        self._options = ["--port", "none", "--controller", f"127.0.0.1:{controller}", "--state-dir", folder / "state"]
        plantguard.save(design, self.path)

    def read_log(self):
        self.output, errors = self._capfd.readouterr()
        self.log += errors
        return self.log

    def __call__(self, *options, pace=("--lock-step", "--window", 0.001)):
        self.rig.k = 0
        status = main(list(map(str, ["run", self.path, *self._options, *pace, *options, "--json"])))
        self.read_log()
        return status, json.loads(self.output or "null")

    def at(self, sample, action):
        self.rig.sensor = lambda x: (self.rig.k == sample and action(), self.rig.x.copy())[1]


@pytest.fixture
def run(two_tank, tmp_path, monkeypatch, capfd):
    with datagrams.listen(("127.0.0.1", 0), None) as silent:
        made = Run(two_tank, tmp_path, silent.getsockname()[1], capfd)
        monkeypatch.setattr(loop, "open_rig", lambda *_, **__: made.rig)
        yield made


def children(module):
    pids = [pid for task in Path("/proc/self/task").iterdir() for pid in (task / "children").read_text().split()]
    return [int(pid) for pid in pids if module in Path(f"/proc/{pid}/cmdline").read_text()]


def test_it_guards_first_and_reports_the_disk_the_name_and_the_page(run, tmp_path, monkeypatch):
    def unknown(*_, **__):
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")

    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(datagrams.socket, "getaddrinfo", unknown)
    monkeypatch.setattr(c_engine, "load_library", full)
    (tmp_path / "file").touch()
    run.at(5, lambda: wait_for(lambda: "No status page" in run.read_log(), "the warning"))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, tally = run(
            *("--record", tmp_path / "file" / "r", "--controller", "controller.invalid:9750", "--samples", 10),
            *("--status", taken.getsockname()[1], "--engine", "c"),
        )
    assert (status, tally["samples"], tally["missing_commands"]) == (0, 10, 10)
    assert "no room to compile the C engine" in run.log
    assert run.log.count("Recording paused: Not a directory") == 1
    assert run.log.count("Cannot find the host in 'controller.invalid:9750'") == 1
    assert "states no input_delay, but in real time each input goes out 0.05 s after its reading" in run.log


def test_a_dead_recorder_and_a_dead_page_are_restarted_and_reported(run, tmp_path):
    def pages():
        return re.findall(r"page is at (\S+)", run.read_log())

    def kill_both():
        wait_for(lambda: pages() and "k=0" in run.log, "the first lines")
        for count, module in enumerate(("status_process", "writer_process")):
            (pid,) = children(module)
            os.kill(pid, signal.SIGKILL)
            wait_for(lambda: len(pages()) == 2 and run.read_log().count("killed by signal 9") > count, "a restart")  # noqa: B023

    def status():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        seen.append(json.load(opener.open(f"{pages()[-1]}status.json")))
        return seen[-1]["sample"] == 8

    seen, actions = [], {5: kill_both, 9: lambda: wait_for(status, "the page to catch up")}
    run.rig.sensor = lambda x: (actions.get(run.rig.k, int)(), x)[1]
    assert run("--record", tmp_path / "r", "--status", 0, "--samples", 10)[0] == 0
    assert "The recorder was killed by signal 9, and is being restarted" in run.log
    assert seen[-1]["counts"]["samples"] == 9
    assert any("The recorder was killed" in incident["text"] for incident in seen[-1]["incidents"])
    before, after = read_segments(tmp_path / "r")
    assert (before.run, [record.slot for record in after.records()][-5:]) == (after.run, [5, 6, 7, 8, 9])
    assert children("plantguard_runtime") == []


def test_a_trip_fails_the_run_and_the_next_starts_tripped(run, two_tank, tmp_path):
    plantguard.save(dataclasses.replace(two_tank, origin={"caveats": ["MODEL NOT VALIDATED: why."]}), run.path)
    run.at(3, lambda: run.rig.x.__iadd__([0.0, 0.05]))
    status, tally = run("--samples", 6, "--on-fault", "failsafe", "--coast", 2, "--record", tmp_path / "r")
    assert (status, tally["trips"], tally["caveats"]) == (1, 1, ["MODEL NOT VALIDATED: why."])
    assert "Warning: MODEL NOT VALIDATED: why." in run.log
    assert "k=3 level=-1 TRIPPED: the model no longer fits: h2 is" in run.log
    assert f"run: plantguard reset {run.path} --state-dir {tmp_path / 'state'}" in run.log
    (segment,) = read_segments(tmp_path / "r")
    assert (segment.run["coast"], segment.run["on_fault"]) == (2, "failsafe")

    run.at(None, None)
    run.rig.stops = 0
    status, tally = run("--samples", 4, "--on-fault", "failsafe")
    assert (status, tally["trips"], run.rig.stops, "starts tripped" in run.log) == (1, 1, 5, True)


def test_a_broken_limit_fails_the_run(run, two_tank):
    run.rig.x = two_tank.states.upper * np.array([1.5, 0.0])
    status, tally = run("--samples", 2)
    assert (status, tally["samples_past_limit"], tally["trips"]) == (1, 2, 0)


def test_the_window_is_the_designs_delay_and_no_longer(run, two_tank, tmp_path):
    plantguard.save(dataclasses.replace(two_tank, input_delay=0.2), run.path)
    assert run("--window", 0.0021, pace=("--speed", 100)) == (1, None)
    assert "longer than input_delay = 0.2 s" in run.log
    assert run("--samples", 2, "--record", tmp_path / "r", pace=("--speed", 100))[0] == 0
    assert next(read_segments(tmp_path / "r")).run["input_delay"] == pytest.approx(0.2)
    assert "states no input_delay" not in run.log

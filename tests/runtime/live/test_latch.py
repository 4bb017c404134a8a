"""A trip outlives the guard, until it is cleared on the board."""

import contextlib
import errno
import os

import numpy as np
import pytest

from loop_support import Bench
from plantguard import Reason
from plantguard_runtime.live import latch as latches
from plantguard_runtime.live.latch import Latch, clear_trip, latch_path, read_trip
from plantguard_runtime.records.replay import replay
from support import FIXTURES, GENERATED, wait_for


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(latches, "_LOOK", 0.01)


def trip(bench):
    bench.run(3)
    bench.rig.x = bench.rig.x + np.array([0.0, 0.05])
    assert bench.run(2) == Reason.TRIPPED


def test_a_trip_survives_a_restart_and_is_cleared_by_reset(two_tank, tmp_path, cli, engine):
    path, reset = latch_path(GENERATED, tmp_path), ("reset", GENERATED, "--state-dir", tmp_path)
    assert "No guard has kept a trip" in cli(*reset)[2]
    with contextlib.closing(Latch(path, pytest.fail)) as latch:
        trip(first := Bench(two_tank, latch=latch, engine=engine, on_fault="failsafe"))
    assert (first.tally.trips, first.tally.samples_past_bound, first.tally.failed) == (1, 1, True)

    with contextlib.closing(Latch(path, pytest.fail)) as latch:
        second = Bench(two_tank, latch=latch, engine=engine, on_fault="failsafe")
        assert (second.run(5), second.rig.stops, second.tally.trips) == (Reason.TRIPPED, 5, 1)
        status, output, _ = cli(*reset)
        assert (status, "Cleared the trip" in output, "no longer fits: h2" in output) == (0, True, True)
        wait_for(lambda: second.run(1) == Reason.ACCEPTED, "tracking")
        assert "not tripped" in cli(*reset)[1]
        trip(second)
    assert (second.tally.trips, "the trip was cleared" in second.log) == (2, True)
    assert "no longer fits" in read_trip(path)
    result = replay(second.save(tmp_path / "r.pgr"))
    assert (result.mismatches, result.unchecked) == (0, 0)


@pytest.mark.parametrize("content", [b"{", b"[]", b'{"format": 2, "tripped": false}', b"\0" * 512, b" " * 9999])
def test_a_file_that_cannot_be_read_counts_as_a_trip(tmp_path, content):
    (path := tmp_path / "x.trip").write_bytes(content)
    assert "may hold a trip" in clear_trip(path)
    assert read_trip(path) is None


def test_the_stored_sample_of_format_1_is_a_trip():
    assert read_trip(FIXTURES / "latch-v1.trip") == "2026-03-01T08:00:00+0000: the model no longer fits; tripped"


def test_a_trip_needs_no_free_space_however_long_its_cause(tmp_path):
    path = tmp_path / "x.trip"
    with contextlib.closing(Latch(path, pytest.fail)) as latch:
        before = wait_for(lambda: path.exists() and path.stat().st_size and path.stat(), "the file")
        latch.set("é" * 600)
    assert (path.stat().st_ino, path.stat().st_size) == (before.st_ino, before.st_size)
    assert read_trip(path).endswith("é" * 50)


def test_a_trip_that_cannot_be_stored_is_reported_holds_and_is_stored_later(two_tank, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path, warnings = tmp_path / "x.trip", []
    with monkeypatch.context() as patch:
        patch.setattr(latches, "_write", full)
        latch = Latch(path, warnings.append)
        trip(bench := Bench(two_tank, latch=latch, on_fault="failsafe"))
        wait_for(lambda: len(warnings) == 2, "both warnings")
        assert ("may not survive" in warnings[0], "NOT stored" in warnings[1]) == (True, True)
    wait_for(lambda: read_trip(path), "the trip to be stored")
    latch.close()
    assert bench.run(1) == Reason.TRIPPED


def test_the_latch_follows_the_designs_path_however_it_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "service"))
    here = latch_path(tmp_path / "a.npz")
    assert here == latch_path(type(tmp_path)("a.npz")) != latch_path(tmp_path / "other" / "a.npz")
    assert here.parent == tmp_path / "service"

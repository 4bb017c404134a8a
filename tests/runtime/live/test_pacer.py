"""The loop's clock, against a simulated one."""

import socket
import threading

import numpy as np
import pytest

from loop_support import Clock
from plantguard import PlantguardError
from plantguard_runtime.live import pacer
from plantguard_runtime.live.pacer import Pacer, delay_of, timing_for


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(pacer, "time", fake := Clock())
    return fake


def test_deadlines_do_not_drift_and_the_input_is_applied_at_a_fixed_delay(clock):
    loop = Pacer(timing_for(1.0))
    for k in range(1000):
        slot = loop.next_slot()
        clock.now += 0.01 * (k % 4)
        loop.wait_to_act(slot)
        assert (slot.number, slot.missed) == (k, 0)
        assert clock.now == pytest.approx(100.05 + k, abs=2e-4)


def test_missed_slots_are_counted_and_skipped(clock):
    loop = Pacer(timing_for(1.0))
    loop.next_slot()
    clock.now += 3.5
    late, after = loop.next_slot(), loop.next_slot()
    assert (late.number, late.missed, after.number, after.missed) == (3, 3, 4, 0)
    assert late.lateness == pytest.approx(2.5)


@pytest.mark.parametrize(("stall", "number"), [(1.5, 1), (1.7, 2)])
def test_one_late_sample_does_not_make_the_next_late(clock, stall, number):
    loop = Pacer(timing_for(1.0, window=0.4))
    loop.next_slot()
    clock.now += stall
    loop.wait_to_act(late := loop.next_slot())
    assert (late.number, late.missed, late.lateness) == (number, 1, pytest.approx(stall - 1))
    assert late.deadline < 100 + number + 1
    assert loop.next_slot().lateness < 1e-3


def test_the_watchdog_is_fed_during_a_long_period(clock, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        loop = Pacer(timing_for(3.0))
        loop.next_slot(), loop.next_slot()
        assert [systemd.recv(100, socket.MSG_DONTWAIT) for _ in range(6)] == [b"READY=1"] + [b"WATCHDOG=1"] * 5


def test_rates_and_windows_past_the_limits_are_refused():
    with pytest.raises(PlantguardError, match="limit of"):
        timing_for(1e-4)
    with pytest.raises(PlantguardError, match="--window"):
        timing_for(1.0, window=0.95)


@pytest.mark.parametrize(
    ("options", "window", "delay"),
    [
        ({}, 0.05, 0.05),
        ({"speed": 10}, 0.005, 0.05),
        ({"speed": 0.5}, 0.1, 0.05),
        ({"speed": 1000}, 0.0004, 0.4),
        ({"input_delay": 0.2}, 0.2, 0.2),
        ({"input_delay": 0.2, "speed": 10}, 0.02, 0.2),
        ({"input_delay": 0.2, "speed": 10, "window": 0.01}, 0.01, 0.1),
        ({"input_delay": 0.3, "speed": 3, "window": 0.1}, 0.1, 0.3),
        ({"input_delay": 1.0}, 0.9, 0.9),
        ({"input_delay": 0.0, "lock_step": True, "window": 0.5}, 0.5, 0.0),
    ],
)
def test_the_window_is_the_input_delay_and_speed_scales_it(options, window, delay):
    timing = timing_for(1.0, **options)
    assert (timing.window, delay_of(timing, 1.0)) == pytest.approx((window, delay))


def test_a_window_that_the_design_does_not_cover_is_refused():
    with pytest.raises(PlantguardError, match=r"0.021 s is longer than input_delay = 0.2 s \(0.02 s at --speed 10\)"):
        timing_for(1.0, speed=10, window=0.021, input_delay=0.2)
    with pytest.raises(PlantguardError, match="shorter than input_delay"):
        timing_for(1.0, window=0.1, input_delay=0.2, exact=True)
    with pytest.raises(PlantguardError, match="leaves no time"):
        timing_for(1.0, input_delay=0.0)


def test_the_watchdog_is_fed_through_a_long_window_and_not_past_it(clock, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    told = []
    monkeypatch.setattr(pacer.Watchdog, "tell", lambda _, message: told.append(clock.now))
    before = set(threading.enumerate())
    slot = Pacer(timing_for(60.0, window=20.0)).next_slot()  # and then the loop hangs
    for thread in set(threading.enumerate()) - before:
        thread.join()
    assert max(np.diff([*told, slot.deadline])) < 0.51
    assert told[-1] <= slot.deadline + 0.01


def test_lock_step_starts_no_thread_for_the_watchdog(monkeypatch, tmp_path):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
    before, paced = set(threading.enumerate()), Pacer(timing_for(1.0, lock_step=True))
    assert [paced.next_slot().number for _ in range(3)] == [0, 1, 2]
    assert set(threading.enumerate()) <= before

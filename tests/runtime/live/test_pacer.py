"""The loop's clock, against a simulated one."""

import socket

import pytest

from plantguard import PlantguardError
from plantguard_runtime.live import pacer
from plantguard_runtime.live.pacer import Pacer, timing_for


class Clock:
    now = 100.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds + 1e-4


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

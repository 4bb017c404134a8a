"""A half-duplex line with true wire time, and devices that answer wrongly."""

import contextlib
import importlib
import itertools
import sys
import time

import numpy as np
import pytest

from plantguard_hil.emulator import modbus_rig
from plantguard_hil.emulator.pty_line import flipped
from plantguard_runtime.errors import LinkError
from plantguard_runtime.events import Event
from plantguard_runtime.links.modbus import adapter, client, server
from plantguard_runtime.links.modbus.map_file import read_map
from plantguard_runtime.links.rigs import open_rig
from rig_bench import FAILSAFE, Bench, mirror_device, served, soon, spec

SIDE_BY_SIDE = """
state = [{name = "h1", address = 0, scale = 0.01}, {name = "h2", address = 1, scale = 0.01}]
input = [{name = "pump1", address = 10, scale = 0.01}, {name = "pump2", address = 11, scale = 0.01}]
heartbeat = {address = 20}
"""


class Wire:
    """Stands in for the guard's serial port, on a clock of its own, so that a busy machine changes nothing.

    A request sent before a reply has ended spoils both. `spoil(count, is_request)` flips a bit of a frame.
    """

    is_open, remote, lost, trouble = True, False, False, ""

    def __init__(self, plc, baud, turnaround, spoil):
        self.now, self.collisions, self._spoil = 1000.0, 0, spoil
        self._plc, self._byte, self._turnaround = plc, 10 / baud, turnaround
        self._codec, self._coming, self._count = adapter.Codec(rtu=True, server=True), [], itertools.count()

    def write(self, data):
        count = next(self._count)
        if self._coming and self._coming[-1][0] > self.now:
            self.collisions += 1
            self._coming = [(at, byte ^ 0x55 if at > self.now else byte) for at, byte in self._coming]
        elif not self._spoil(count, True):
            reply = self._codec.pack(server.answer(self._codec.take(data)[0], self._plc.map, self._plc))
            start = self.now + len(data) * self._byte + self._turnaround
            reply = flipped(reply) if self._spoil(count, False) else reply
            self._coming += [(start + i * self._byte, byte) for i, byte in enumerate(reply, 1)]

    def read(self, deadline):
        self.now = max(self.now, min(deadline, self._coming[0][0]) if self._coming else deadline) + 1e-5
        come = bytes(byte for at, byte in self._coming if at <= self.now)
        del self._coming[: len(come)]
        return come


def lost_readings(tmp_path, monkeypatch, baud, turnaround, spoil, read_only=False):
    """Thirty samples as `run --wait 0` takes them, with the default window."""
    (path := tmp_path / "map.toml").write_text(SIDE_BY_SIDE)
    device, lost = mirror_device(), []
    wire = Wire(modbus_rig.Plc(device, read_map(path)), baud, turnaround, spoil)
    with monkeypatch.context() as patch:
        patch.setattr(client, "Line", lambda *_: wire)
        patch.setattr(time, "monotonic", lambda: wire.now)
        wanted = spec(period=0.5, window=0.05, read_only=read_only)
        rig = open_rig("modbus-rtu://wire", wanted, baud=baud, map_file=path)
        for k in range(30):
            start = wire.now = 1001 + 0.5 * k
            held, x = device.u, rig.sample(k, start + 0.05)
            assert wire.now < start + 0.051
            if x is None:
                lost.append(k)
                rig.stop(FAILSAFE)
            else:
                assert x == pytest.approx(held + 10)
                back = rig.read_back(start + (0.3 if read_only else 0.05))
                assert back == pytest.approx(held) or (back is None and not read_only)
                wire.now = max(wire.now, start + 0.05)
                rig.command(k, np.array([k, 5.0]))
                assert read_only or device.u == pytest.approx([k, 5])
            assert wire.now < start + 0.5
    return lost, wire.collisions


@pytest.mark.parametrize(("baud", "turnaround"), [(9600, 0.004), (9600, 0.025), (19200, 0.002), (19200, 0.03)])
def test_a_guard_that_has_never_heard_the_device_does_not_send_into_its_reply(tmp_path, monkeypatch, baud, turnaround):
    assert lost_readings(tmp_path, monkeypatch, baud, turnaround, lambda *_: False) == ([], 0)


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.parametrize(("baud", "turnaround"), [(9600, 0.004), (9600, 0.02), (19200, 0.004)])
def test_one_flipped_bit_costs_at_most_its_own_reading(tmp_path, monkeypatch, baud, turnaround, read_only):
    for frame in itertools.product(range(12, 16), (True, False)):
        lost, collisions = lost_readings(tmp_path, monkeypatch, baud, turnaround, lambda *one: one == frame, read_only)  # noqa: B023
        assert (len(lost) <= (baud == 9600), collisions) == (True, 0), frame


@pytest.mark.parametrize("read_only", [False, True])
def test_after_an_outage_on_a_slow_line_the_readings_come_back(tmp_path, monkeypatch, read_only):
    def cut(count, is_request):
        return 1003.2 < time.monotonic() < 1010.2

    lost, _ = lost_readings(tmp_path, monkeypatch, 9600, 0.01, cut, read_only)
    assert lost[:14] == list(range(5, 19))
    assert len(lost) <= 15


def test_the_emulators_line_is_half_duplex_and_the_guard_keeps_to_it(tmp_path):
    (path := tmp_path / "map.toml").write_text(SIDE_BY_SIDE)
    with served(modbus_rig.RtuRig(mirror_device(), read_map(path), None, 9600)) as line:
        line.turnaround = 0.03
        with contextlib.closing(open_rig(line.port, spec(window=0.02), baud=9600, map_file=path)) as rig:
            assert "a reading takes 0.021 s on the wire" in rig.take_warnings()[0]
            assert (rig.sample(0, soon(0.02)), rig.sample(1, soon()).tolist(), line.collisions) == (None, [11, 12], 0)
            line.turnaround = 0.3
            for _ in range(2):
                rig._client.line.write(bytes.fromhex("010300000002c40b"))
                time.sleep(0.15)
    assert line.collisions == 1


@pytest.fixture(params=["modbus tcp", "modbus rtu"])
def answering(request, tmp_path, monkeypatch):
    """Opens a rig that writes by function 6, to a device whose replies go through `change(request, reply)`."""

    def opened(change):
        bench.map.write_text(f"write_function = 6\n{SIDE_BY_SIDE}")
        honest = server.answer
        for module in server, modbus_rig:
            monkeypatch.setattr(module, "answer", lambda one, *rest: change(one, lambda: honest(one, *rest)))
        return bench.switch_on().open(window=0.4), bench.device

    with Bench(request.param, tmp_path) as bench:
        yield opened


def test_a_wrong_echo_is_no_write_and_moves_no_heartbeat(answering):
    asked = []

    def clamp(request, reply):
        asked.append(request.address)
        return reply()._replace(words=[0]) if request.address == 11 else reply()

    rig, _ = answering(clamp)
    rig.connect(60)
    rig.sample(0, soon())
    rig.command(0, np.array([30.0, 40.0]))
    assert (rig.take_events(), 20 in asked) == (Event.INPUT_LOST, False)
    assert "holding register 11 does not echo what was written" in rig.take_warnings()[-1]


def test_a_busy_device_is_asked_again_within_the_window(answering):
    turns = itertools.cycle([True, True, False])
    rig, device = answering(lambda request, reply: request._replace(refusal=6) if next(turns) else reply())
    assert rig.sample(0, soon()).tolist() == [11, 12]
    rig.command(0, np.array([30.0, 40.0]))
    assert (device.u.tolist(), rig.take_events() & ~Event.RECONNECTED) == ([30, 40], 0)
    turns = itertools.repeat(True)
    assert rig.sample(1, soon(0.2)) is None
    assert "(device busy)" in rig.take_warnings()[-1]


def test_a_pymodbus_that_would_crash_is_refused_by_name(monkeypatch):
    monkeypatch.delattr(adapter.DecodePDU, "calculateRtuFrameSize")
    monkeypatch.delitem(sys.modules, adapter.__name__)
    with pytest.raises(LinkError, match=r"pymodbus 3\.16\.3"):
        importlib.import_module(adapter.__name__)

"""The registers that the guard shows to a controller. The controller here is libmodbus."""

import contextlib
import ctypes
import math
import os
import signal
import socket
import struct

import numpy as np
import pytest

from plantguard_runtime.errors import LinkError
from plantguard_runtime.links.modbus.controller_link import ModbusLink
from plantguard_runtime.links.modbus.server import MOST_CLIENTS
from rig_bench import MAP, LibmodbusClient, repeating, soon, spec
from support import wait_for

X = np.array([12.34, 1.5])
READ = struct.pack(">HHHBBHH", 1, 0, 6, 7, 3, 10, 1)
ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, NO_PATH, NO_TARGET = 1, 2, 3, 10, 11


class Pair:
    """The link, and a controller. The period is so long that no reading grows old by itself."""

    def __init__(self, stack, period=1000.0):
        self.link = stack.enter_context(contextlib.closing(ModbusLink("127.0.0.1:0", MAP, spec(99.996, period=period))))
        self._stack, self.k = stack, 0
        self.client = self.connect()

    def connect(self, unit=7):
        return self._stack.enter_context(contextlib.closing(LibmodbusClient(self.link.address[1], unit)))

    def raw(self):
        return self._stack.enter_context(socket.create_connection(self.link.address, 30))

    def command(self):
        self.k += 1
        reply = self.link.exchange(self.k, X, False, soon(0))
        return reply and reply.values.tolist()


@pytest.fixture(scope="module")
def shared():
    with contextlib.ExitStack() as stack:
        yield Pair(stack)


@pytest.fixture
def pair(shared):
    shared.k += 10
    assert shared.command() is None
    return shared


def test_the_controller_reads_the_states_in_the_maps_registers(pair):
    assert pair.client.read(4, 1, "input_registers") == [65536 - 3766]
    assert pair.client.read(2, 2) == [0x0000, 0x3FC0]
    assert pair.client.read(2, 9)[:8] == [0x0000, 0x3FC0, 0, 0, 0, 0, 0, 0]
    for address, count in (0, 3), (2, 3), (100, 1):
        assert (pair.client.read(address, count), pair.client.refusal) == (None, ILLEGAL_ADDRESS)
    stranger = pair.connect(unit=8)
    assert (stranger.read(2, 2), stranger.refusal) == (None, NO_PATH)


def test_a_command_needs_every_input_and_is_missing_after_three_periods(pair):
    assert pair.client.call("write_register", 10, 2550)
    assert pair.command() is None
    assert pair.client.write(11, 0xFFFF, 65536 - 40000)
    assert [pair.command() for _ in range(3)] == [[25.5, 40.0], [25.5, 40.0], None]
    assert pair.client.read(10, 3) == [2550, 0xFFFF, 25536]


def test_a_limit_rounded_to_its_register_is_the_limit_and_more_is_left_for_the_guard_to_refuse(pair):
    back = (ctypes.c_uint16 * 2)()
    assert pair.client.call("write_and_read_registers", 10, 3, (ctypes.c_uint16 * 3)(10000, 0, 5), 2, 2, back)
    assert (pair.command(), list(back)) == ([99.996, -0.005], [0x0000, 0x3FC0])


def test_every_other_write_is_refused_whole(pair):
    client = pair.client
    for address, words in (2, [0, 0]), (4, [1]), (20, [1]), (9, [1, 1, 1, 1]), (10, [1, 1]), (12, [1]), (10, [1] * 4):
        assert (client.write(address, *words), client.refusal) == (None, ILLEGAL_ADDRESS)
    for call in ("write_bit", 10, 1), ("mask_write_register", 10, 0, 1):
        assert (client.call(*call), client.refusal) == (None, ILLEGAL_FUNCTION)
    assert client.write(11, 0, 0)
    assert (pair.command(), client.read(2, 2)) == (None, [0x0000, 0x3FC0])


def test_malformed_requests_are_refused_or_dropped(pair):
    raw = pair.raw()
    for body in b"\x03\0\x0a\0\0", b"\x03\0\x0a\0\x7e", b"\x03\0", b"\x10\0\x0a\0\x03\x06\0\x01", b"\x17\0", b"\x06":
        raw.sendall(struct.pack(">HHHB", 9, 0, len(body) + 1, 7) + body)
        assert raw.recv(100) == b"\0\x09\0\0\0\x03\x07" + bytes([body[0] | 0x80, ILLEGAL_VALUE])
    random = np.random.default_rng(0)
    for _ in range(300):
        body = bytes([random.choice([0, 3, 4, 6, 16, 23, 43, 131, 255])]) + random.bytes(random.integers(20))
        raw.sendall(struct.pack(">HHHB", 9, 0, len(body) + 1, 7) + body)
        assert raw.recv(100)[7] == body[0] | 0x80
    raw.sendall(b"GET / HTTP/1.1\r\n\r\n")
    assert (raw.recv(100), pair.command()) == (b"", None)


def test_idle_slow_and_flooding_clients_do_not_push_the_controller_out(pair):
    assert pair.client.write(10, 100, 0, 0)
    for _ in range(2 * MOST_CLIENTS):
        pair.raw().sendall(READ[:5])
    deaf, eager = pair.raw(), pair.raw()

    def flood():
        eager.sendall(READ * 40)
        eager.recv(65536)

    with repeating(flood):
        with pytest.raises(ConnectionError):
            while True:
                deaf.sendall(READ * 1000)
        for raw in range(20):
            assert pair.client.write(10, raw, 0, 0)
            assert pair.command() == [pytest.approx(raw / 100), 0]


def test_the_loop_needs_nothing_from_a_server_that_is_frozen_or_dead():
    with contextlib.ExitStack() as stack:
        pair = Pair(stack, period=0.01)
        link, client = pair.link, pair.client
        assert (client.read(2, 2), client.refusal) == (None, NO_TARGET)
        pair.command()
        wait_for(lambda: client.read(2, 2) is None and client.refusal == NO_TARGET, "the reading to grow old")
        os.kill(link._process.pid, signal.SIGSTOP)
        assert [pair.command() for _ in range(5000)] == [None] * 5000
        link._process.kill()
        assert "started again" in wait_for(lambda: link.drain() or link.take_warnings(), "a restart")[0]
        assert pair.connect().write(10, 500, 0, 0)
        assert pair.command() == [5, 0]
        assert link.exchange(pair.k, np.full(2, math.nan), False, soon(0))


def test_beyond_loopback_needs_insecure():
    with pytest.raises(LinkError, match="--insecure"):
        ModbusLink("0.0.0.0:0", MAP, spec())


def test_a_port_in_use_does_not_stop_the_guard_and_is_taken_when_it_is_free():
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        link = ModbusLink(str(squatter.getsockname()[1]), MAP, spec())
        assert "Cannot serve Modbus on 127.0.0.1" in link.take_warnings()[0]
        assert link.exchange(0, X, False, soon(0)) is None
    with contextlib.closing(link):
        wait_for(lambda: link.drain() or link._process, "the server")
        with contextlib.closing(LibmodbusClient(link.address[1])) as client:
            assert client.read(10, 1) == [100]


def test_the_status_registers_show_the_promise_and_the_applied_inputs_and_take_no_write(pair):
    pair.link.show(0, 1, True, [25.5, 40.0])
    assert pair.client.read(9000, 7) == [1, 0, 1, 1, 2550, 0xFFFF, 25536]
    pair.link.show(100, 10, True, [math.nan, 40.0])
    assert pair.client.read(9000, 4) == [0, 100, 10, 1]
    assert (pair.client.read(9004, 1), pair.client.refusal) == (None, NO_TARGET)
    for address in range(9000, 9005):
        assert (pair.client.write(address, 0), pair.client.refusal) == (None, ILLEGAL_ADDRESS)


def test_an_old_promise_is_not_served():
    with contextlib.ExitStack() as stack:
        pair = Pair(stack, period=0.01)
        pair.link.show(0, 0, False, [0.0, 0.0])
        wait_for(lambda: pair.client.read(9000, 1) is None and pair.client.refusal == NO_TARGET, "it to grow old")


def test_the_status_registers_never_cover_a_channel(tmp_path):
    (tmp_path / "map.toml").write_text(f"status_address = 8\n{MAP.read_text()}")
    with contextlib.closing(ModbusLink("127.0.0.1:0", tmp_path / "map.toml", spec())) as link:
        assert "do not fit at 8" in link.take_warnings()[0]
        with contextlib.closing(LibmodbusClient(link.address[1])) as client:
            assert client.read(10, 1) == [100]

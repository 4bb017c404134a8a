"""Every kind of rig around one plant, whose states read as ten plus the matching input. Its fail-safe is [1, 2]."""

import contextlib
import ctypes
import functools
import os
import select
import signal
import socket
import subprocess
import tempfile
import threading
import time
import tty
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import serial
import serial.rfc2217

from plantguard_hil.emulator.device import Device
from plantguard_hil.emulator.modbus_rig import RtuRig, TcpRig
from plantguard_hil.emulator.serial_rig import Rig
from plantguard_runtime.core.design import Channels, Polytope
from plantguard_runtime.links.frames import Hello
from plantguard_runtime.links.modbus.map_file import read_map
from plantguard_runtime.links.opcua.node_map import read_node_map
from plantguard_runtime.links.rigs import RigSpec, open_rig
from support import FIXTURES, ROOT, need, wait_for

MAP, FIRMWARE = FIXTURES / "map-v1.toml", ROOT / "hil" / "firmware"
NODES = FIXTURES / "map-opcua-v1.toml"
FAILSAFE = np.array([1.0, 2.0])
_BUILT = tempfile.TemporaryDirectory()

CLASS = """
import time
from pathlib import Path

HERE = Path(__file__).parent

class Mirror:
    def __init__(self):
        self.u = [1.0, 2.0]
        self.read()

    def read(self):
        (HERE / "present").stat()
        x = [10 + u for u in self.u]
        while (HERE / "stalled").exists():
            time.sleep(0.005)
        return x

    def read_back(self):
        return self.u

    def in_manual(self):
        return (HERE / "manual").exists()

    def write(self, u):
        self.u = u
        with open(HERE / "writes", "a") as file:
            print(*u, file=file)

    def close(self):
        self.write([1.0, 2.0])
"""


def soon(seconds=30):
    return time.monotonic() + seconds


def spec(upper=100.0, cuts=None, period=2.0, window=0.6, **more):
    def channels(names, upper):
        return Channels(names, ("", ""), np.zeros(2), np.full(2, upper), np.full(2, 20.0))

    return RigSpec(
        states=channels(("h1", "h2"), 120.0),
        inputs=channels(("pump1", "pump2"), upper),
        failsafe=FAILSAFE,
        input_cuts=cuts or Polytope(np.zeros((0, 2)), np.zeros(0)),
        sample_time=period,
        period=period,
        window=window,
        **more,
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@functools.cache
def _build(name, *arguments):
    subprocess.run(["cc", "-o", Path(_BUILT.name, name), *arguments], check=True)
    return Path(_BUILT.name, name)


def firmware(released=False):
    need("cc")
    if released:
        folder = FIXTURES / "release-0.1" / "firmware"
        host = Path(_BUILT.name, "host_rig.c")
        host.write_text((FIRMWARE / "host_rig.c").read_text())
        return _build("released", f"-I{folder}", host, folder / "plantguard_rig" / "rig_core.c")
    flags = (
        "-std=c99 -Wall -Wextra -Wpedantic -Wconversion -Werror -fsanitize=address,undefined -fno-sanitize-recover=all"
    )
    return _build("firmware", *flags.split(), FIRMWARE / "host_rig.c", FIRMWARE / "plantguard_rig" / "rig_core.c")


def libmodbus_device():
    need("cc", "/usr/include/modbus/modbus.h")
    return _build("device", FIXTURES / "libmodbus_device.c", "-lmodbus", "-lm")


class LibmodbusClient:
    """Each call returns None if the server refused it, and leaves the exception code in `refusal`."""

    def __init__(self, port, unit=7):
        need("/usr/include/modbus/modbus.h")
        self._library = library = ctypes.CDLL("libmodbus.so", use_errno=True)
        library.modbus_new_tcp.restype = ctypes.c_void_p
        self._context = ctypes.c_void_p(library.modbus_new_tcp(b"127.0.0.1", port))
        library.modbus_set_slave(self._context, unit)
        library.modbus_set_response_timeout(self._context, 30, 0)
        wait_for(lambda: library.modbus_connect(self._context) == 0, "the Modbus server")

    def call(self, name, *arguments):
        done = getattr(self._library, f"modbus_{name}")(self._context, *arguments) >= 0
        self.refusal = None if done else ctypes.get_errno() - 112345678  # MODBUS_ENOBASE
        return done or None

    def read(self, address, count, table="registers"):
        words = (ctypes.c_uint16 * count)()
        return self.call(f"read_{table}", address, count, words) and list(words)

    def write(self, address, *words):
        return self.call("write_registers", address, len(words), (ctypes.c_uint16 * len(words))(*words))

    def close(self):
        self._library.modbus_close(self._context)
        self._library.modbus_free(self._context)


@contextlib.contextmanager
def repeating(function):
    """Calls it in a thread, over and over."""
    done = threading.Event()

    def repeat():
        while not done.is_set():
            function()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def running(*command, **streams):
    process = subprocess.Popen(list(map(str, command)), bufsize=0, **streams)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


@contextlib.contextmanager
def pty(link):
    """Yields the device's end. `link` leads to the other."""
    near, far = os.openpty()
    tty.setraw(far)
    link.symlink_to(os.ttyname(far))
    try:
        yield near
    finally:
        link.unlink(), os.close(near), os.close(far)


@contextlib.contextmanager
def served(line, awake=None):
    with contextlib.closing(line), repeating(lambda: line.poll(0.01) if awake is None or awake.wait(0.01) else None):
        yield line


class LabBoard:
    """The sketch of the Temperature Control Lab. `mangle(request, reply)` gives the bytes that are sent."""

    def __init__(self, near):
        self._near, self._heard, self.powers = near, b"", {"1": 0.0, "2": 0.0}
        self.mangle, self._greeted = lambda request, reply: reply, False

    def poll(self, wait):
        if not select.select([self._near], [], [], wait)[0]:
            return
        *lines, self._heard = (self._heard + os.read(self._near, 4096)).split(b"\r\n")
        for request in map(bytes.decode, lines):
            if request[0] == "Q":
                self.powers[request[1]] = float(request[3:])
            words = {"VER": "TCLab Firmware 2.0.1 Arduino Uno", "X": "Stop"}
            reply = words.get(request) or f"{self.powers[request[1]] + (10 if request[0] == 'T' else 0):.2f}"
            if not self._greeted:  # the package waits two seconds for a spare line
                reply, self._greeted = f"{reply}\r\n", True
            os.write(self._near, self.mangle(request, f"{reply}\r\n".encode()))

    def close(self):
        pass


class Mirror:
    x = FAILSAFE + 10

    def measure(self):
        return self.x

    def advance(self, before, after, delay):
        self.x = after + 10


def mirror_device(lock_step=True, timeout=30.0):
    names = ("h1", "h2", "pump1", "pump2")
    return Device(Mirror(), Hello(2, 2, lock_step, 2.0, timeout, (1.0, 2.0), names, (0.0, 0.0), (100.0, 100.0)))


@contextlib.contextmanager
def device_server(port, device, telnet):
    """A serial port on the network, raw or by RFC 2217."""
    line, peers = os.open(device, os.O_RDWR | os.O_NOCTTY), {}

    def pump():
        for ready in select.select([server, line, *peers], [], [], 0.01)[0]:
            with contextlib.suppress(OSError):
                if ready is server:
                    peer = server.accept()[0]
                    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    writer = SimpleNamespace(write=peer.sendall)
                    peers[peer] = telnet and serial.rfc2217.PortManager(serial.serial_for_url("loop://"), writer)
                elif ready == line:
                    data = os.read(line, 4096)
                    for peer, manager in peers.items():
                        peer.sendall(b"".join(manager.escape(data)) if manager else data)
                elif data := ready.recv(4096):
                    os.write(line, b"".join(peers[ready].filter(data)) if telnet else data)
                else:
                    del peers[ready]
                    ready.close()

    with socket.create_server(("127.0.0.1", port)) as server, repeating(pump):
        yield
    os.close(line)
    for peer in peers:
        peer.close()


@contextlib.contextmanager
def null_modem(one, other):
    with pty(one) as first, pty(other) as second:

        def pump():
            for ready in select.select([first, second], [], [], 0.01)[0]:
                os.write(first + second - ready, os.read(ready, 4096))

        with repeating(pump):
            yield


KINDS = (
    "emulator", "firmware", "released firmware", "socket", "rfc2217",
    "modbus tcp", "modbus rtu", "libmodbus tcp", "libmodbus rtu", "class", "opcua",
)  # fmt: skip


class Bench(contextlib.ExitStack):
    """A rig of one kind, which can be switched on and off, always under the same `port`. "tclab" is a kind too."""

    def __init__(self, kind, folder):
        super().__init__()
        self.kind, self._folder, self._link, self.number = kind, folder, folder / "port", free_port()
        self._power = self.enter_context(contextlib.ExitStack())
        self._awake, self._process, self.device = threading.Event(), None, None
        self._awake.set()
        self.lock_step = kind in ("emulator", "socket", "rfc2217", "opcua") or kind.startswith("modbus")
        if kind in ("opcua", "tclab"):
            pytest.importorskip("asyncua" if kind == "opcua" else "tclab")
        (folder / "rig.py").write_text(CLASS)
        (folder / "writes").touch()
        flag = 'node = "ns=1;s=mode"' if kind == "opcua" else "address = 21"
        self.map = folder / "bench.toml"
        self.map.write_text(f"{(NODES if kind == 'opcua' else MAP).read_text()}\n[manual]\n{flag}\nbit = 3\n")
        self.port = {
            "socket": f"socket://127.0.0.1:{self.number}",
            "rfc2217": f"rfc2217://127.0.0.1:{self.number}",
            "tcp": f"modbus://127.0.0.1:{self.number}",
            "rtu": f"modbus-rtu://{self._link}",
            "class": f"{folder / 'rig.py'}:Mirror",
            "opcua": f"opc.tcp://127.0.0.1:{self.number}",
            "tclab": f"tclab://{self._link}",
        }.get(kind.split()[-1], str(self._link))

    def open(self, **changes):
        wanted = spec(lock_step=self.lock_step, **changes)
        if self.kind == "tclab":
            states, inputs = replace(wanted.states, names=("T1", "T2")), replace(wanted.inputs, names=("Q1", "Q2"))
            wanted = replace(wanted, states=states, inputs=inputs)
        rig = open_rig(self.port, wanted, map_file=self.map, insecure=True)
        return self.enter_context(contextlib.closing(rig))

    def switch_on(self):
        kind, link, keep, folder = self.kind, self._link, self._power.enter_context, self._folder
        log = keep((folder / "writes").open("ab"))
        if kind == "class":
            (folder / "present").touch()
            self._power.callback((folder / "present").unlink)
        elif kind.endswith("firmware"):
            program, line = firmware(released=kind != "firmware"), keep(pty(link))
            self._process = keep(running(program, folder / "manual", stdin=line, stdout=line, stderr=log))
        elif kind.startswith("libmodbus"):
            if kind.endswith("rtu"):
                keep(null_modem(link, folder / "far"))
            place = folder / "far" if kind.endswith("rtu") else self.number
            self._process = keep(running(libmodbus_device(), "mirror", place, stderr=log, cwd=folder))
        elif kind == "tclab":
            self.line = keep(served(LabBoard(keep(pty(link))), self._awake))
        else:
            self.device = mirror_device()
            self.line = keep(served(self._emulator(), self._awake))
            if kind in ("socket", "rfc2217"):
                keep(device_server(self.number, link, telnet=kind == "rfc2217"))
        return self

    def _emulator(self):
        if self.kind == "opcua":
            from plantguard_hil.emulator.opcua_rig import OpcUaRig

            return OpcUaRig(self.device, read_node_map(self.map), ("127.0.0.1", self.number))
        if self.kind == "modbus tcp":
            return TcpRig(self.device, read_map(self.map), ("127.0.0.1", self.number))
        if self.kind == "modbus rtu":
            return RtuRig(self.device, read_map(self.map), self._link, 0)
        return Rig(self.device, self._link, 0, False, {})

    def switch_off(self):
        self._power.close()

    @property
    def writes(self):
        """Changes with each write that reaches the device."""
        if self.device is None:
            return (self._folder / "writes").read_text()
        return self.device.inputs_taken

    def set_manual(self, manual):
        (self._folder / "manual").touch() if manual else (self._folder / "manual").unlink()
        if self.device:
            self.device.manual_steps = range(10**9 if manual else 0)

    @contextlib.contextmanager
    def stalled(self):
        """The device hears requests, and answers them only afterwards."""
        (self._folder / "stalled").touch()
        self._awake.clear()
        if self._process:
            self._process.send_signal(signal.SIGSTOP)
        if self.kind == "opcua":
            self.line._loop.call_soon_threadsafe(self._awake.wait)
        time.sleep(0.05)
        try:
            yield
        finally:
            (self._folder / "stalled").unlink()
            self._awake.set()
            if self._process:
                self._process.send_signal(signal.SIGCONT)

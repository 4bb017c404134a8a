"""Every kind of rig around one plant, whose states read as ten plus the matching input. Its fail-safe is [1, 2]."""

import contextlib
import ctypes
import functools
import os
import select
import socket
import subprocess
import tempfile
import threading
import time
import tty
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import serial
import serial.rfc2217

from plantguard_hil.emulator.device import Device
from plantguard_hil.emulator.modbus_rig import RtuRig, TcpRig
from plantguard_hil.emulator.serial_rig import Rig
from plantguard_runtime.core.design import Channels, Polytope
from plantguard_runtime.links.frames import Hello
from plantguard_runtime.links.modbus.map_file import read_map
from plantguard_runtime.links.rigs import RigSpec, open_rig
from support import FIXTURES, ROOT, need, wait_for

MAP, FIRMWARE = FIXTURES / "map-v1.toml", ROOT / "hil" / "firmware"
FAILSAFE = np.array([1.0, 2.0])
_BUILT = tempfile.TemporaryDirectory()

CLASS = """
from pathlib import Path

class Mirror:
    def __init__(self):
        self.u = [1.0, 2.0]
        self.read()

    def read(self):
        Path(__file__).with_name("present").stat()
        return [10 + u for u in self.u]

    def write(self, u):
        self.u = u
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
def served(line):
    with contextlib.closing(line), repeating(lambda: line.poll(0.01)):
        yield line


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
    "modbus tcp", "modbus rtu", "libmodbus tcp", "libmodbus rtu", "class",
)  # fmt: skip


class Bench(contextlib.ExitStack):
    """A rig of one kind, which can be switched on and off, always under the same `port`."""

    def __init__(self, kind, folder):
        super().__init__()
        self.kind, self._folder, self._link, self.number = kind, folder, folder / "port", free_port()
        self._power = self.enter_context(contextlib.ExitStack())
        self.lock_step = kind in ("emulator", "socket", "rfc2217") or kind.startswith("modbus")
        (folder / "rig.py").write_text(CLASS)
        self.port = {
            "socket": f"socket://127.0.0.1:{self.number}",
            "rfc2217": f"rfc2217://127.0.0.1:{self.number}",
            "tcp": f"modbus://127.0.0.1:{self.number}",
            "rtu": f"modbus-rtu://{self._link}",
            "class": f"{folder / 'rig.py'}:Mirror",
        }.get(kind.split()[-1], str(self._link))

    def open(self, **changes):
        rig = open_rig(self.port, spec(lock_step=self.lock_step, **changes), map_file=MAP)
        return self.enter_context(contextlib.closing(rig))

    def switch_on(self):
        kind, link, keep = self.kind, self._link, self._power.enter_context
        if kind == "class":
            (self._folder / "present").touch()
            self._power.callback((self._folder / "present").unlink)
        elif kind.endswith("firmware"):
            program, line = firmware(released=kind != "firmware"), keep(pty(link))
            keep(running(program, stdin=line, stdout=line, stderr=subprocess.DEVNULL))
        elif kind == "libmodbus tcp":
            keep(running(libmodbus_device(), "mirror", self.number))
        elif kind == "libmodbus rtu":
            keep(null_modem(link, self._folder / "far"))
            keep(running(libmodbus_device(), "mirror", self._folder / "far"))
        elif kind == "modbus tcp":
            keep(served(TcpRig(mirror_device(), read_map(MAP), ("127.0.0.1", self.number))))
        elif kind == "modbus rtu":
            self.line = keep(served(RtuRig(mirror_device(), read_map(MAP), link, 0)))
        else:
            self.line = keep(served(Rig(mirror_device(), link, 0, False, {})))
            if kind != "emulator":
                keep(device_server(self.number, link, telnet=kind == "rfc2217"))
        return self

    def switch_off(self):
        self._power.close()

"""The firmware's C core, built for this machine and driven by the real serial driver."""

import os
import re
import select
import subprocess
import time

import numpy as np
import pytest

from plantguard_hil.emulator.serial_rig import built_in_device
from plantguard_runtime.core.design import Channels
from plantguard_runtime.events import Event
from plantguard_runtime.links.frames import Frame, FrameReader, Kind, encode, pack_floats
from plantguard_runtime.links.serial_link import SerialLink
from rig_bench import FIRMWARE, firmware, mirror_device, soon
from support import need

FAILSAFE = "1 2"


def channels(*names, upper=100.0):
    return Channels(names, ("", ""), np.zeros(2), np.full(2, upper), np.ones(2))


class Board:
    def __init__(self, program, line):
        self.process = subprocess.Popen([program], stdin=line, stdout=line, stderr=subprocess.PIPE, bufsize=0)

    def applied(self):
        assert select.select([self.process.stderr], [], [], 30)[0]
        return self.process.stderr.readline().decode().strip()

    def close(self):
        self.process.kill()
        self.process.communicate()


@pytest.fixture
def wired():
    program = firmware()
    near, far = os.openpty()
    link = SerialLink(os.ttyname(far), 115200, channels("h1", "h2"), channels("pump1", "pump2", upper=99.9), 2.0, False)
    link._open()  # makes the pty raw before the board speaks
    board = Board(program, near)
    hello = link.connect(30)
    assert (hello.failsafe, hello.timeout, board.applied()) == ((1.0, 2.0), 1.0, FAILSAFE)
    yield link, board, far
    link.close(), board.close(), os.close(near), os.close(far)


def test_samples_commands_and_stops(wired):
    link, board, _ = wired
    for k, u in (0, [0.0, 50.0]), (256, [25.0, 0.0]), (65536 + 7, [3.5, 4.0]):
        assert link.sample(k, soon()) is not None
        link.command(k, np.array(u))
        assert board.applied() == f"{u[0]:g} {u[1]:g}"
    assert link.sample(8, soon()).tolist() == [13.5, 14.0]
    link.stop(np.array([7.0, 8.0]))
    assert board.applied() == "7 8"


def test_rounding_for_the_wire_never_crosses_a_limit(wired):
    link = wired[0]
    assert float(np.float32(99.9)) > 99.9
    assert (np.frombuffer(link._packed(np.full(2, 99.9)), "<f4").astype(float) <= 99.9).all()


def test_its_own_timeout_applies_the_failsafe_and_is_reported(wired):
    link, board, _ = wired
    link.sample(0, soon())
    link.command(0, np.array([30.0, 40.0]))
    assert [board.applied(), board.applied()] == ["30 40", FAILSAFE]
    assert link.sample(1, soon()).tolist() == [11.0, 12.0]
    assert link.take_events() == Event.RIG_WENT_FAILSAFE


def test_a_stale_command_is_ignored(wired):
    link, board, _ = wired
    link.sample(5, soon())
    link.command(4, np.array([44.0, 44.0]))
    link.command(5, np.array([55.0, 55.0]))
    link.command(5, np.array([66.0, 66.0]))
    link.stop(np.zeros(2))
    assert [board.applied(), board.applied()] == ["55 55", "0 0"]


def test_unusable_commands_and_noise_get_the_failsafe_and_the_line_recovers(wired):
    link, board, line = wired
    commands = [
        encode(Frame(Kind.COMMAND, 1, pack_floats(np.array(u)))) for u in ([np.nan, 1], [1, 101], [-1, 1], [1], [5, 5])
    ]
    noise = np.random.default_rng(0).bytes(3000) + b"\0"
    for data in *commands[:-1], commands[-1][:9] + b"\0", noise:
        assert link.sample(1, soon()) is not None
        os.write(line, data)
        assert board.applied() == FAILSAFE


def test_a_command_that_comes_after_the_timeout_is_ignored_and_reported(wired):
    link, _, line = wired
    link.sample(5, soon())
    time.sleep(1.05)
    os.write(line, encode(Frame(Kind.COMMAND, 5, pack_floats(np.array([55.0, 55.0])))))
    assert (link.sample(6, soon()).tolist(), link.take_events()) == ([11, 12], Event.INPUT_LOST)


def test_a_released_guard_gets_the_released_frames_from_the_firmware_and_the_emulator():
    command = encode(Frame(Kind.COMMAND, 1, pack_floats(np.array([5.0, 6.0]))))
    sample = [encode(Frame(Kind.SAMPLE, k)) for k in range(4)]
    talk = b"".join([encode(Frame(Kind.GREET, 0)), sample[1], command, sample[2], command[:9] + b"\0", sample[3]])
    new, old = (subprocess.run([firmware(old)], input=talk, capture_output=True, check=True) for old in (False, True))
    assert (new.stdout, new.stderr) == (old.stdout, b"1 2\n5 6\n1 2\n")
    device = mirror_device(lock_step=False, timeout=1.0)
    replies = [device.handle(frame, 0.0) for frame in FrameReader().feed(talk)]
    assert list(filter(None, replies)) == FrameReader().feed(old.stdout)[1:]


def test_the_emulator_has_the_sketchs_timeout_and_ignores_a_stale_command():
    sketch = (FIRMWARE / "plantguard_rig" / "plantguard_rig.ino").read_text()
    period, timeout = (float(re.search(rf"{name} = ([\d.]+)", sketch)[1]) for name in ("PERIOD_SECONDS", "TIMEOUT_MS"))
    device, u = built_in_device("nonlinear", 0, 1.0, False), pack_floats(np.array([5.0, 6.0]))
    assert (device.hello.period, device.hello.timeout) == (period, timeout / 1000)
    for now, frame in (0, Frame(Kind.GREET, 0)), (0, Frame(Kind.SAMPLE, 0)), (2.1, Frame(Kind.COMMAND, 0, u)):
        device.handle(frame, now)
    assert device.u.tolist() == [0, 0]
    device.handle(Frame(Kind.SAMPLE, 2), 4.0), device.handle(Frame(Kind.COMMAND, 2, u), 4.5)
    assert [device.tick(now) or device.u.tolist() for now in (7.49, 7.51)] == [[5, 6], [0, 0]]


def test_the_sketch_fits_an_uno(tmp_path):
    need("avr-g++", "make", "/usr/share/arduino/hardware/arduino/avr/cores/arduino")
    subprocess.run(["make", "-s", "-C", FIRMWARE, f"BUILD={tmp_path}"], check=True)
    code, data, zeroed = map(
        int, subprocess.check_output(["avr-size", tmp_path / "plantguard_rig.elf"]).splitlines()[1].split()[:3]
    )
    assert code + data < 32_256
    assert data + zeroed < 1024

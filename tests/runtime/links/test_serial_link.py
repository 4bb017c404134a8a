"""Faults of the serial line, against the firmware as it is and as it was released, and against the emulator."""

import collections
import contextlib
import itertools
import os
import select
import socket
import subprocess
import termios
import time

import numpy as np
import pytest

from plantguard_hil.emulator.serial_rig import Rig, parse_faults
from plantguard_runtime.errors import LinkError
from plantguard_runtime.events import Event
from plantguard_runtime.links.frames import FrameReader, Kind, encode
from plantguard_runtime.links.rigs import open_rig
from rig_bench import Bench, firmware, mirror_device, pty, repeating, running, served, soon, spec
from support import wait_for

LOST = Event.NO_READING | Event.INPUT_LOST | Event.PORT_LOST


@contextlib.contextmanager
def behind_noise(folder, released, spoil):
    """A link to the firmware. `spoil(frame)` says whether a frame, going either way, is damaged."""
    ours, theirs = socket.socketpair()
    with ours, theirs, pty(folder / "port") as near:
        readers = {near: FrameReader(), ours.fileno(): FrameReader()}

        def pump():
            for source in select.select(list(readers), [], [], 0.01)[0]:
                for frame in readers[source].feed(os.read(source, 4096)):
                    data = bytearray(encode(frame))
                    if spoil(frame):
                        data[3] ^= 0x40
                    os.write(near + ours.fileno() - source, data)

        board = running(firmware(released), stdin=theirs, stdout=theirs, stderr=subprocess.DEVNULL)
        with board, repeating(pump), contextlib.closing(open_rig(str(folder / "port"), spec(window=0.08))) as rig:
            rig.connect(60)
            yield rig


def drive(rig, samples):
    """Every input must be the one that the next reading shows. Returns all the events."""
    for k in range(samples + 1):
        x = rig.sample(k, soon())
        assert k == 0 or x.tolist() == [10 + (k - 1) % 90, 15]
        rig.command(k, np.array([k % 90, 5.0]))
    return rig.take_events()


@pytest.mark.parametrize("kind", [Kind.SAMPLE, Kind.STATE, Kind.COMMAND, Kind.APPLIED])
def test_a_damaged_frame_of_any_kind_costs_no_sample(tmp_path, kind):
    counter = itertools.count()
    with behind_noise(tmp_path, False, lambda frame: frame.kind == kind and next(counter) in (3, 6, 7)) as rig:
        assert not drive(rig, 12) & (LOST | Event.RIG_WENT_FAILSAFE)
    assert next(counter) > 12


@pytest.mark.parametrize("released", [False, True])
def test_one_frame_in_a_hundred_damaged_costs_no_sample(tmp_path, released):
    seen = collections.Counter()
    # With the released firmware, the first damage is what tells the link to send copies.
    turn = {Kind.STATE: 5, Kind.SAMPLE: 25, Kind.COMMAND: 45, Kind.STOP: 65, Kind.APPLIED: 85}

    def spoil(frame):
        seen[frame.kind] += 1
        return seen[frame.kind] % 100 == turn.get(frame.kind)

    with behind_noise(tmp_path, released, spoil) as rig:
        assert not drive(rig, 600) & LOST
    assert seen[Kind.SAMPLE] > 610


def test_on_a_clean_line_the_released_firmware_gets_no_copies_and_earns_a_warning(tmp_path):
    kinds = set()
    with behind_noise(tmp_path, True, lambda frame: kinds.add(frame.kind)) as rig:
        assert drive(rig, 5) == 0
        assert "does not tell its input limits" in rig.take_warnings()[-1]
    assert not kinds & {Kind.STOP, Kind.APPLIED}


def test_a_command_that_never_arrives_whole_gets_the_failsafe_and_is_reported(tmp_path):
    with behind_noise(tmp_path, False, lambda frame: frame.kind == Kind.COMMAND and frame.sequence == 2) as rig:
        drive(rig, 2)
        time.sleep(0.3)
        assert rig.sample(3, soon()) is not None
        assert rig.take_events() & (Event.RIG_WENT_FAILSAFE | Event.INPUT_LOST)
        assert wait_for(lambda: rig.sample(3, soon()).tolist() == [11, 12] or time.sleep(1.1), "the fail-safe")


@pytest.mark.parametrize("kind", ["modbus rtu", "emulator"])
def test_the_emulators_damaged_frames_cost_no_sample(tmp_path, kind):
    with Bench(kind, tmp_path) as bench:
        rig = bench.switch_on().open(window=2.0)
        rig.connect(60)
        bench.line.damage = 0.03
        events = 0
        for k in range(40):
            x = rig.sample(k, soon(2))
            assert k == 0 or x == pytest.approx([10 + k - 1, 15])
            rig.command(k, np.array([k, 5.0]))
            events |= rig.take_events()
    assert events == Event.DAMAGED_FRAME


def test_each_of_the_emulators_faults_is_reported_and_only_an_unplug_costs_a_reading(tmp_path):
    device, events, k = mirror_device(), {}, 0
    faults = parse_faults(["corrupt@1", "half@3", "corrupt-request@5", "corrupt-command@7", "reboot@9", "unplug@12"])
    with (
        served(Rig(device, tmp_path / "port", 0, True, faults)) as line,
        contextlib.closing(open_rig(line.port, spec(lock_step=True, window=1.0))) as rig,
    ):
        rig.connect(60)
        for k in range(12):
            if rig.sample(k, soon()) is not None:
                rig.command(k, np.full(2, 50.0))
            events[k] = rig.take_events()
        wait_for(lambda: rig.sample(12, soon(1)) is not None, "the port")
        assert rig.take_events() & Event.RECONNECTED
    assert {k: flags for k, flags in events.items() if flags} == {
        1: Event.DAMAGED_FRAME,
        3: Event.DAMAGED_FRAME,
        9: Event.DAMAGED_FRAME | Event.RIG_REBOOTED | Event.RECONNECTED | Event.RIG_WENT_FAILSAFE,
        11: Event.PORT_LOST | Event.NO_READING,
    }
    assert device.history.failsafe_events == {"reboot": 2}


def test_a_pause_inside_a_write_or_a_full_buffer_does_not_close_the_port(tmp_path, monkeypatch):
    write = os.write
    with Bench("emulator", tmp_path) as bench:
        rig = bench.switch_on().open()
        rig.connect(60)
        with monkeypatch.context() as patch:
            patch.setattr(os, "write", lambda *arguments: (write(*arguments), time.sleep(0.03))[0])
            assert drive(rig, 2) == 0
    with pty(tmp_path / "deaf"), contextlib.closing(open_rig(str(tmp_path / "deaf"), spec())) as rig:
        assert rig.sample(0, soon(0)) is None
        for _ in range(20000):
            rig.stop(np.zeros(2))
        assert rig.take_events() == Event.NO_READING


def test_closing_the_port_leaves_dtr_up_so_that_a_restart_resets_no_board(tmp_path):
    with pty(tmp_path / "port") as near, contextlib.closing(open_rig(str(tmp_path / "port"), spec())) as rig:
        settings = termios.tcgetattr(near)
        settings[2] |= termios.HUPCL
        termios.tcsetattr(near, termios.TCSANOW, settings)
        rig.sample(0, soon(0))
        assert not termios.tcgetattr(near)[2] & termios.HUPCL


def test_a_socket_sends_at_once_and_its_opening_never_holds_up_a_sample(tmp_path, monkeypatch):
    connect, held = socket.create_connection, [True]

    def slowly(*arguments):
        wait_for(lambda: not held, "the test")
        held.append(connect(*arguments))
        return held[0]

    monkeypatch.setattr(socket, "create_connection", slowly)
    with Bench("socket", tmp_path) as bench:
        rig = bench.switch_on().open()
        assert [rig.sample(k, soon(0.01)) for k in range(3)] == [None] * 3
        held.clear()
        assert rig.sample(3, soon()) is not None
        assert held[0].getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


@pytest.mark.parametrize("kind", ["firmware", "emulator"])
def test_limits_wider_than_the_rigs_own_are_refused(tmp_path, kind):
    with (
        Bench(kind, tmp_path) as bench,
        pytest.raises(LinkError, match='"pump1" only from 0 to 100, not from 0 to 101'),
    ):
        bench.switch_on().open(upper=101.0).connect(60)

"""What only a Modbus rig can do wrong. tests/runtime/links/rigs holds what every rig must do."""

import contextlib
import json
import os
import select
import socket
import struct
import time

import numpy as np
import pytest

from plantguard_hil.emulator.modbus_rig import Plc, TcpRig
from plantguard_hil.emulator.processes import Child
from plantguard_runtime.errors import LinkError
from plantguard_runtime.events import Event
from plantguard_runtime.links.modbus.adapter import Codec
from plantguard_runtime.links.modbus.client import Client, Unanswered
from plantguard_runtime.links.modbus.map_file import read_map
from plantguard_runtime.links.modbus.registers import Block
from plantguard_runtime.links.rigs import open_rig
from rig_bench import FAILSAFE, MAP, Bench, LibmodbusClient, mirror_device, pty, repeating, served, soon, spec
from support import wait_for


def test_a_silent_device_is_sent_each_request_once_and_never_waited_for_past_the_deadline(monkeypatch):
    waits, wait = [], select.select
    monkeypatch.setattr(select, "select", lambda *arguments: waits.append(arguments[3]) or wait(*arguments))
    with socket.create_server(("127.0.0.1", 0)) as server:
        rig = open_rig(f"modbus://127.0.0.1:{server.getsockname()[1]}", spec(window=0.05), map_file=MAP)
        wait_for(lambda: rig.sample(0, soon(0.05)) is None and waits, "the connection")
        rig.stop(FAILSAFE)
        with server.accept()[0] as device:
            heard = wait_for(lambda: len(seen := device.recv(1000, socket.MSG_PEEK)) > 12 and seen, "the write")
        longest = max(waits)
        rig.close()
    assert (len(heard), heard[7], heard[19], longest <= 0.05) == (12 + 19, 3, 16, True)
    assert rig.take_events() & Event.INPUT_LOST


def test_on_rtu_a_late_reply_never_passes_for_the_next(tmp_path):
    """This device answers only when the next request comes, and each register holds its own address."""
    codec, owed, lagging = Codec(rtu=True, server=True), [], [True]
    blocks = Block("holding", 10, 1), Block("holding", 20, 1)

    def device():
        if select.select([near], [], [], 0.01)[0]:
            data = os.read(near, 1000)
            while data:
                request, data = codec.take(data)
                owed.append(request._replace(words=range(request.address, request.address + request.size)))
            while len(owed) > len(lagging):
                os.write(near, codec.pack(owed.pop(0)))

    with pty(tmp_path / "port") as near, repeating(device):
        client = Client(f"modbus-rtu://{tmp_path}/port", 115200, 1.0, 1, blocks)
        for block in blocks * 3:
            with contextlib.suppress(Unanswered):
                assert client.read(block, soon(0.05)) == {block.address: block.address}
        lagging.clear()
        assert [client.read(block, soon(4)) for block in blocks] == [{10: 10}, {20: 20}]
        client.line.close()


def test_a_device_that_closes_an_idle_connection_costs_nothing_unless_it_lost_its_inputs():
    device = mirror_device()
    line = TcpRig(device, read_map(MAP), ("127.0.0.1", 0))
    with served(line), contextlib.closing(open_rig(line.port, spec(lock_step=True, window=30.0), map_file=MAP)) as rig:
        rig.connect(60)
        for k, event in enumerate([0, Event.PORT_LOST]):
            rig.sample(2 * k, soon())
            rig.command(2 * k, np.array([30.0, 40.0]))
            next(iter(line._server._peers)).shutdown(socket.SHUT_RDWR)
            event and device.reboot()
            time.sleep(0.11)  # the least time between two connections
            assert (rig.sample(2 * k + 1, soon()) is not None, rig.take_events()) == (True, event)


def test_the_heartbeat_moves_with_each_command_and_the_emulator_goes_safe_without_it():
    device = mirror_device()
    line = TcpRig(device, read_map(MAP), ("127.0.0.1", 0))
    with served(line), contextlib.closing(open_rig(line.port, spec(lock_step=True, window=30.0), map_file=MAP)) as rig:
        watcher, beats = LibmodbusClient(int(line.port.rpartition(":")[2])), []
        for k in range(4):
            rig.sample(k, soon())
            rig.command(k, np.array([30.0, 40.0])) if k < 3 else rig.stop(np.array([30.0, 40.0]))
            beats += watcher.read(20, 1)
        assert watcher.read(10, 3) == [3000, 0xFFFF, 65536 - 40000]
        watcher.close()
    assert (np.diff(beats) % 0x7FFF).tolist() == [1, 1, 0]
    assert [device.tick(soon(later)) or device.u.tolist() for later in (0, 31)] == [[30, 40], [1, 2]]


def test_with_no_heartbeat_the_emulator_keeps_its_input_and_the_guard_warns(tmp_path):
    (tmp_path / "map.toml").write_text(MAP.read_text().partition("[heartbeat]")[0])
    device = mirror_device()
    Plc(device, read_map(tmp_path / "map.toml")).take({10: 3000})
    device.tick(soon(1e6))
    warnings = open_rig("modbus://127.0.0.1:1", spec(), map_file=tmp_path / "map.toml").take_warnings()
    assert (device.u.tolist(), "has no [heartbeat]" in warnings[0]) == ([30, 2], True)


def test_probe_prints_the_mapped_values_writes_nothing_and_names_a_wrong_address(cli, tmp_path):
    with Bench("libmodbus tcp", tmp_path) as bench:
        bench.switch_on()
        channels = json.loads(cli("probe", "--port", bench.port, "--map", MAP, "--wait", 60, "--json")[1])["channels"]
        assert {one["name"]: (one["raw"], one["value"]) for one in channels} == {
            "h1": (-3900, 11), "h2": (12, 12), "pump1": (100, 1), "pump2": (-2000, 2), "[heartbeat]": (0, 0)
        }  # fmt: skip
        row = cli("probe", "--port", bench.port, "--map", MAP)[1].splitlines()[2]
        assert row.split() == ["h1", "state", "input", "int16", "4", "-3900", "11"]
        (tmp_path / "map.toml").write_text(MAP.read_text().replace("address = 4", "address = 30005"))
        status, _, errors = cli("probe", "--port", bench.port, "--map", tmp_path / "map.toml")
        assert (status, "input register 30005 (illegal address). Addresses in the map start at 0" in errors) == (
            1,
            True,
        )
    with pytest.raises(LinkError, match="needs --map"):
        open_rig(bench.port, spec())


def test_write_function_6_writes_one_register_at_a_time(tmp_path):
    text = MAP.read_text().replace("unit = 7", "unit = 7\nwrite_function = 6").replace('"int32"', '"int16"')
    (path := tmp_path / "map.toml").write_text(text.replace("-0.001", "-0.01"))
    with Child("rig", "--plant", "nonlinear", "--map", path, "--modbus", "rtu", "--lock-step") as child:
        with contextlib.closing(
            open_rig(child.read()["port"], spec(lock_step=True, window=30.0), map_file=path)
        ) as rig:
            assert rig.sample(0, soon()) == pytest.approx([16, 16], abs=0.05)
            sent, write = [], rig._client.line.write
            rig._client.line.write = lambda data: sent.append(struct.unpack_from(">BH", data, 1)) or write(data)
            rig.command(0, np.array([30.0, 40.0]))
        assert (sent, child.stop()["last_input"]) == ([(6, 10), (6, 11), (6, 20)], [30, 40])

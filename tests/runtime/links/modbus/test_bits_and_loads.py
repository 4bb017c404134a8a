"""Coils, discrete inputs, byte order, loads and feedback, with libmodbus at the other end."""

import contextlib
import ctypes
import json

import numpy as np
import pytest

from plantguard_hil.emulator.actuators import Actuators
from plantguard_hil.emulator.modbus_rig import TcpRig
from plantguard_runtime.core.design import Actuator, Channels
from plantguard_runtime.errors import InputError, LinkError
from plantguard_runtime.events import Event
from plantguard_runtime.links.modbus.map_file import read_map
from plantguard_runtime.links.modbus.registers import Register
from plantguard_runtime.links.rigs import open_rig
from rig_bench import MAP, Bench, LibmodbusClient, mirror_device, served, soon, spec
from support import FIXTURES

RELAYS = FIXTURES / "map-relays-v1.toml"
WEATHER = Channels(("outdoor",), ("",), np.array([-20.0]), np.array([40.0]), np.array([10.0]))
SWITCHED = (Actuator((0.0, 100.0)),) * 2


@pytest.mark.parametrize(
    ("word_order", "byte_order", "words"),
    [
        ("big", "big", [0xC2F6, 0xE000]),
        ("little", "big", [0xE000, 0xC2F6]),
        ("big", "little", [0xF6C2, 0x00E0]),
        ("little", "little", [0x00E0, 0xF6C2]),
    ],
)
def test_all_four_orders_of_a_floats_bytes(word_order, byte_order, words):
    register = Register(name="x", address=0, type="float32", word_order=word_order, byte_order=byte_order)
    assert (register.value(dict(enumerate(words))), list(register.words(-123.4375).values())) == (-123.4375, words)


@pytest.mark.parametrize("kind", ["libmodbus tcp", "libmodbus rtu"])
@pytest.mark.parametrize(("function", "sent"), [(16, ["15 at 3", "5 at 8"]), (6, ["5 at 3", "5 at 4", "5 at 8"])])
def test_relays_on_coils_and_a_load_that_is_lost_alone(tmp_path, kind, function, sent):
    with Bench(kind, tmp_path) as bench:
        text = RELAYS.read_text().replace("feedback", "# feedback").replace("address = 30", "address = 40")
        bench.map.write_text(f"write_function = {function}\n{text}")
        rig = bench.switch_on().open(loads=WEATHER, actuators=SWITCHED)
        with pytest.raises(LinkError, match="input register 40"):
            rig.connect(60)
        for k, u in enumerate(([100.0, 0.0], [0.0, 100.0])):
            assert rig.sample(k, soon()) == pytest.approx([11, 12, np.nan], nan_ok=True)
            rig.command(k, np.array(u))
            assert rig.read_back(soon()).tolist() == u
        assert bench.writes.replace("function ", "").splitlines() == sent * 2
        assert not rig.take_events() & ~Event.RECONNECTED
        assert "A load on" in rig.take_warnings()[-1]


def test_the_emulator_serves_bits_loads_and_a_relay_that_keeps_its_dwell(cli):
    device = mirror_device()
    device.hello = device.hello._replace(states=3, names=("h1", "h2", "outdoor", "pump1", "pump2"))
    device.physics.measure = lambda: np.append(device.physics.x, -2.5)
    device.actuators = Actuators([Actuator((0.0, 100.0), dwell=4.0)] * 2, 2.0, device.u)
    wanted = spec(lock_step=True, window=30.0, loads=WEATHER, actuators=SWITCHED)
    with (
        served(TcpRig(device, read_map(RELAYS), ("127.0.0.1", 0))) as line,
        contextlib.closing(open_rig(line.port, wanted, map_file=RELAYS)) as rig,
    ):
        held = []
        for k, first in enumerate([100, 0, 0, 100]):
            assert rig.sample(k, soon())[2] == pytest.approx(-2.5)
            held.append(rig.read_back(soon()).tolist())
            rig.command(k, np.array([first, 100.0]))
        assert (held, device.actuators.unfollowed) == ([[0, 0], [100, 100], [100, 100], [0, 100]], 1)

        other, bits = LibmodbusClient(int(line.port.rpartition(":")[2])), (ctypes.c_uint8 * 2)()
        assert (other.call("read_bits", 3, 2, bits), list(bits)) == (True, [1, 1])
        assert (other.call("read_input_bits", 0, 1, bits), bits[0]) == (True, 0)
        assert (other.call("write_bit", 4, 0), device.u.tolist()) == (True, [100, 0])
        assert (other.call("write_bit", 5, 0), other.refusal) == (None, 2)
        assert other.read(30, 1, "input_registers") == [0xE7FF]
        other.close()
        channels = json.loads(cli("probe", "--port", line.port, "--map", RELAYS, "--json")[1])["channels"]
    assert [(one["role"], one["table"], one["value"]) for one in channels if one["role"] != "heartbeat"][2:] == [
        ("load", "input", -2.5), ("input", "coil", 100), ("input", "coil", 0),
        ("feedback", "discrete", 0), ("manual", "discrete", 0),
    ]  # fmt: skip


def test_a_value_that_the_wire_cannot_carry_and_a_shadow_with_no_feedback_are_refused(tmp_path):
    with pytest.raises(LinkError, match='cannot carry the value 50 of "pump1"'):
        open_rig("modbus://127.0.0.1:1", spec(actuators=(Actuator((0.0, 50.0, 100.0)),) * 2), map_file=RELAYS)
    with pytest.raises(InputError, match=r"has the loads \[\], and the plant has \['outdoor'\]"):
        open_rig("modbus://127.0.0.1:1", spec(loads=WEATHER), map_file=MAP)
    (tmp_path / "map.toml").write_text(MAP.read_text().replace("address = 10", "address = 10\nfeedback = false"))
    with pytest.raises(LinkError, match=r"--shadow .* feedback = false"):
        open_rig("modbus://127.0.0.1:1", spec(read_only=True), map_file=tmp_path / "map.toml")

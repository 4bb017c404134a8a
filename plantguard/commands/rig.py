"""The commands that emulate a rig, and that look at a Modbus or OPC UA one."""

import argparse
import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING

from plantguard_runtime.errors import InputError

from .options import Commands, add_pace, add_port, add_seed, between, command
from .output import check_output, emit, listed, table

if TYPE_CHECKING:
    from plantguard_hil.emulator.device import Device
    from plantguard_hil.emulator.modbus_rig import TcpRig
    from plantguard_hil.emulator.opcua_rig import OpcUaRig
    from plantguard_hil.emulator.pty_line import PtyLine


def register(commands: Commands) -> None:
    parser = command(commands, rig)
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--plant",
        default="linear",
        metavar="NAME",
        help="linear (default: the paper's plant), nonlinear (two real-looking tanks), heater (with lag and dead "
        "time), or an everyday plant such as kettle, oven, exchanger or house",
    )
    source.add_argument("--design", type=Path, metavar="FILE.npz", help="emulate this design's centre model instead")
    parser.add_argument(
        "--scenario", type=Path, metavar="FILE", help="with --design: this scenario's plant, start and disturbance"
    )
    parser.add_argument("--local", action="store_true", help="the plant's own controller drives it until a guard does")
    parser.add_argument("--manual", metavar="FIRST:LAST", help="an operator has the plant during these samples")
    parser.add_argument("--map", type=Path, metavar="MAP.toml", help="be a Modbus device with these registers")
    parser.add_argument("--opcua", metavar="HOST:PORT", help="with --map: be an OPC UA server at this loopback address")
    parser.add_argument(
        "--server-key", type=Path, metavar="FILE", help="with --opcua: the key of the server's certificate"
    )
    parser.add_argument(
        "--modbus",
        metavar="HOST:PORT",
        help='with --map: serve TCP at this loopback address (default: a free port), or "rtu" for RTU on a pty',
    )
    parser.add_argument("--link", type=Path, metavar="PATH", help="make this path a link to the pty")
    parser.add_argument(
        "--baud", type=between(0, 12_000_000, int), default=0, help="add the wire time of this rate (default: none)"
    )
    parser.add_argument("--boot-text", action="store_true", help="print boot text before each hello")
    parser.add_argument(
        "--fault",
        nargs="+",
        action="extend",
        default=[],
        metavar="KIND@SAMPLE",
        help="corrupt, half, corrupt-request, corrupt-command, reboot or unplug",
    )
    parser.add_argument(
        "--damage", type=between(0, 1), default=0.0, metavar="SHARE", help="damage this share of frames, each way"
    )
    parser.add_argument(
        "--input-delay",
        type=between(0, 1e7),
        metavar="SECONDS",
        help="in lock step: from each reading to its input (default: that of --design, or what the guard states)",
    )
    parser.add_argument("--trace", type=Path, metavar="FILE.csv", help="on exit, write the true states and inputs")
    add_seed(parser)
    add_pace(parser)

    parser = command(commands, probe)
    add_port(parser)
    add_insecure(parser)


def add_insecure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--insecure", action="store_true", help="allow an OPC UA session with no certificate")


def _opcua_server(arguments: argparse.Namespace, device: "Device") -> "OpcUaRig":
    from plantguard_runtime.links.datagrams import parse_address
    from plantguard_runtime.links.opcua.node_map import read_node_map
    from plantguard_runtime.links.opcua.rig import need_asyncua

    need_asyncua()
    from plantguard_hil.emulator.opcua_rig import OpcUaRig

    if arguments.map is None:
        raise InputError("--opcua needs --map, which says which node holds each channel.")
    if any(getattr(arguments, name) for name in ("modbus", "link", "baud", "damage", "fault", "boot_text")):
        raise InputError("--modbus, --link, --baud, --damage, --fault and --boot-text do not go with --opcua.")
    address = parse_address(arguments.opcua.removeprefix("opc.tcp://"))
    return OpcUaRig(device, read_node_map(arguments.map), address, arguments.server_key)


def _line(arguments: argparse.Namespace, device: "Device") -> "PtyLine | TcpRig | OpcUaRig":
    from plantguard_hil.emulator.serial_rig import Rig, parse_faults

    if arguments.opcua:
        return _opcua_server(arguments, device)
    if arguments.server_key:
        raise InputError("--server-key needs --opcua.")
    if arguments.map is None:
        if arguments.modbus:
            raise InputError("--modbus needs --map, which says which register holds each channel.")
        line: PtyLine = Rig(device, arguments.link, arguments.baud, arguments.boot_text, parse_faults(arguments.fault))
    else:
        from plantguard_hil.emulator.modbus_rig import RtuRig, TcpRig
        from plantguard_runtime.links.datagrams import parse_address
        from plantguard_runtime.links.modbus.map_file import read_map

        if arguments.fault or arguments.boot_text:
            raise InputError("--fault and --boot-text are for the serial protocol. Leave them out, or --map.")
        if arguments.modbus != "rtu":
            if arguments.link or arguments.baud or arguments.damage:
                raise InputError("--link, --baud and --damage need a serial line. Add --modbus rtu, or leave them out.")
            return TcpRig(device, read_map(arguments.map), parse_address(arguments.modbus or "127.0.0.1:0"))
        line = RtuRig(device, read_map(arguments.map), arguments.link, arguments.baud)
    line.damage = arguments.damage
    return line


def rig(arguments: argparse.Namespace) -> int:
    """Emulate a rig, and print the port to give to `run` or `collect`."""
    from plantguard_hil.emulator import serial_rig as emulator
    from plantguard_hil.simulate.scenario import read_scenario, steady_scenario
    from plantguard_runtime.design_file import load
    from plantguard_runtime.files import write_atomically
    from plantguard_runtime.live.system import until_stopped, wake_promptly

    pace = arguments.speed, arguments.lock_step, arguments.local
    if arguments.design:
        design = load(arguments.design)
        scenario = (
            read_scenario(arguments.scenario, design)
            if arguments.scenario
            else steady_scenario(design, design.states.operating, arguments.seed)
        )
        device = emulator.scenario_device(design, scenario, *pace)
    elif arguments.scenario:
        raise InputError("--scenario needs --design, which gives the channels and the disturbance bound.")
    else:
        device = emulator.built_in_device(arguments.plant, arguments.seed, *pace)
    if arguments.manual:
        first, _, last = arguments.manual.partition(":")
        if not (first.isdecimal() and last.isdecimal() and int(first) <= int(last)):
            raise InputError("Write --manual as FIRST:LAST, in samples, such as 50:120.")
        device.manual_steps = range(int(first), int(last) + 1)
    if arguments.input_delay is not None:
        device.delay = arguments.input_delay / (device.hello.period * arguments.speed)
        if not arguments.lock_step:
            raise InputError("--input-delay needs --lock-step. In real time the plant feels the true delay.")
        if device.delay > 1:
            raise InputError(f"--input-delay must be at most the period, {device.hello.period * arguments.speed:g} s.")
    if arguments.trace:
        check_output(arguments.trace, *filter(None, (arguments.design, arguments.scenario)))
        device.path = []
    with contextlib.closing(_line(arguments, device)) as line, until_stopped():
        emit(arguments, {"port": line.port}, f"The rig is on {line.port}")
        wake_promptly()
        line.serve()
    if arguments.trace:
        write_atomically(arguments.trace, emulator.trace_lines(device))
    history = device.history
    result = {
        "steps": history.steps, "lowest": history.lowest.tolist(), "highest": history.highest.tolist(),
        "last_input": device.u.tolist(), "went_failsafe": history.failsafe_events, "inputs_taken": device.inputs_taken,
    }  # fmt: skip
    if device.actuators:
        result["inputs_not_followed"] = device.actuators.unfollowed
    emit(arguments, result, f"Stopped. {listed(result)}")
    return 0


def _registers(arguments: argparse.Namespace) -> list[dict[str, object]]:
    from plantguard_runtime.links.modbus import rig as modbus
    from plantguard_runtime.links.modbus.map_file import read_map

    mapped, channels = read_map(arguments.map), list[dict[str, object]]()
    roles = {"state": mapped.states, "load": mapped.loads, "input": mapped.inputs, "feedback": mapped.feedback}
    for one, raw in modbus.probe(arguments.port, arguments.baud, mapped, arguments.wait):
        role = next((role for role, registers in roles.items() if one in registers), one.name.strip("[]"))
        place = {"name": one.name, "role": role, "table": one.table, "type": one.type, "address": one.address}
        channels.append({**place, "raw": raw, "value": one.scale * raw + one.offset})
    return channels


def _nodes(arguments: argparse.Namespace) -> list[dict[str, object]]:
    from plantguard_runtime.links.opcua import rig as opcua
    from plantguard_runtime.links.opcua.node_map import read_node_map

    channels: list[dict[str, object]] = []
    for role, node, kind, found in opcua.probe(
        arguments.port, read_node_map(arguments.map), arguments.insecure, arguments.wait
    ):
        raw = math.nan if found.raw is None else found.raw
        place = {"name": node.name, "role": role, "node": node.id, "type": kind, "status": found.status}
        channels.append({**place, "age": round(found.age, 1), "raw": raw, "value": node.scale * raw + node.offset})
    return channels


def _cell(key: str, value: object) -> str:
    return f"{value:.{7 if key == 'value' else 10}g}" if isinstance(value, float) else str(value)


def probe(arguments: argparse.Namespace) -> int:
    """Print what a Modbus device or an OPC UA server holds for each mapped channel. It writes nothing."""
    from plantguard_runtime.links.rigs import is_modbus, is_opcua

    if arguments.map is None or not (is_modbus(arguments.port) or is_opcua(arguments.port)):
        raise InputError(
            "probe checks a Modbus map, or an OPC UA one. "
            "Give --map, and --port modbus://HOST:PORT, modbus-rtu://DEVICE or opc.tcp://HOST:PORT."
        )
    channels, text_columns = (_nodes(arguments), 5) if is_opcua(arguments.port) else (_registers(arguments), 4)
    rows = [list(channels[0]), *([_cell(*item) for item in channel.items()] for channel in channels)]
    for channel in channels:
        if isinstance(raw := channel["raw"], float) and not math.isfinite(raw):
            channel |= {"raw": None, "value": None}
    emit(arguments, {"channels": channels}, table(rows, text_columns=text_columns))
    return 0

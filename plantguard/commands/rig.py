"""The commands that emulate a rig, and that look at a Modbus one."""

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

    add_port(command(commands, probe))


def _line(arguments: argparse.Namespace, device: "Device") -> "PtyLine | TcpRig":
    from plantguard_hil.emulator.serial_rig import Rig, parse_faults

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


def probe(arguments: argparse.Namespace) -> int:
    """Print what a Modbus device holds in each mapped register. It writes nothing."""
    from plantguard_runtime.links.rigs import is_modbus

    if not is_modbus(arguments.port) or arguments.map is None:
        raise InputError("probe checks a Modbus map. Give --map, and --port modbus://HOST:PORT or modbus-rtu://DEVICE.")
    from plantguard_runtime.links.modbus import rig as modbus
    from plantguard_runtime.links.modbus.map_file import read_map

    mapped = read_map(arguments.map)
    rows, channels = [["name", "role", "table", "type", "address", "raw", "value"]], []
    roles = {"state": mapped.states, "load": mapped.loads, "input": mapped.inputs, "feedback": mapped.feedback}
    for one, raw in modbus.probe(arguments.port, arguments.baud, mapped, arguments.wait):
        role = next((role for role, registers in roles.items() if one in registers), one.name.strip("[]"))
        value = one.scale * raw + one.offset
        cells = [one.name, role, one.table, one.type, one.address]
        rows.append([*map(str, cells), f"{raw:.10g}", f"{value:.7g}"])
        channels.append(dict(zip(rows[0], cells + ([raw, value] if math.isfinite(raw) else [None, None]), strict=True)))
    emit(arguments, {"channels": channels}, table(rows, text_columns=4))
    return 0

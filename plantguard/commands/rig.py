"""The command that emulates a rig."""

import argparse
import contextlib
from pathlib import Path

from plantguard_runtime.errors import InputError

from .options import Commands, add_pace, add_seed, between, command
from .output import check_output, emit, listed


def register(commands: Commands) -> None:
    parser = command(commands, rig)
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--plant",
        choices=("linear", "nonlinear", "heater"),
        default="linear",
        help="the paper's plant (default), two real-looking tanks, or a heater with lag and dead time",
    )
    source.add_argument("--design", type=Path, metavar="FILE.npz", help="emulate this design's centre model instead")
    parser.add_argument(
        "--scenario", type=Path, metavar="FILE", help="with --design: this scenario's plant, start and disturbance"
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


def rig(arguments: argparse.Namespace) -> int:
    """Emulate a rig on a pty, and print its path."""
    from plantguard_hil.emulator import serial_rig as emulator
    from plantguard_hil.simulate.scenario import read_scenario, steady_scenario
    from plantguard_runtime.design_file import load
    from plantguard_runtime.files import write_atomically
    from plantguard_runtime.live.system import until_stopped

    if arguments.design:
        design = load(arguments.design)
        scenario = (
            read_scenario(arguments.scenario, design)
            if arguments.scenario
            else steady_scenario(design, design.states.operating, arguments.seed)
        )
        device = emulator.scenario_device(design, scenario, arguments.speed, arguments.lock_step)
    elif arguments.scenario:
        raise InputError("--scenario needs --design, which gives the channels and the disturbance bound.")
    else:
        device = emulator.built_in_device(arguments.plant, arguments.seed, arguments.speed, arguments.lock_step)
    if arguments.input_delay is not None:
        device.delay = arguments.input_delay / (device.hello.period * arguments.speed)
        if not arguments.lock_step:
            raise InputError("--input-delay needs --lock-step. In real time the plant feels the true delay.")
        if device.delay > 1:
            raise InputError(f"--input-delay must be at most the period, {device.hello.period * arguments.speed:g} s.")
    if arguments.trace:
        check_output(arguments.trace, *filter(None, (arguments.design, arguments.scenario)))
        device.path = []
    faults = emulator.parse_faults(arguments.fault)
    with (
        contextlib.closing(emulator.Rig(device, arguments.link, arguments.baud, arguments.boot_text, faults)) as line,
        until_stopped(),
    ):
        line.damage = arguments.damage
        emit(arguments, {"port": line.port}, f"The rig is on {line.port}")
        line.serve()
    if arguments.trace:
        write_atomically(arguments.trace, emulator.trace_lines(device))
    history = device.history
    result = {
        "steps": history.steps, "lowest": history.lowest.tolist(), "highest": history.highest.tolist(),
        "last_input": device.u.tolist(), "went_failsafe": history.failsafe_events,
    }  # fmt: skip
    emit(arguments, result, f"Stopped. {listed(result)}")
    return 0

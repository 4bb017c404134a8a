"""The three live processes, and their recordings: rig, run, controller, replay."""

import argparse
import contextlib
import dataclasses
import sys
from pathlib import Path

from plantguard_runtime.errors import InputError

from .options import Commands, add_engine, add_function, add_pace, add_security, add_seed, add_serial, between, command
from .output import check_output, emit

_ADDRESS = "127.0.0.1:9750"


def register(commands: Commands) -> None:
    parser = command(commands, run, takes_design=True)
    add_serial(parser)
    parser.add_argument("--controller", default=_ADDRESS, metavar="HOST:PORT", help=f"default: {_ADDRESS}")
    parser.add_argument("--listen", metavar="HOST:PORT", help="the guard's own address (default: any free port)")
    add_security(parser)
    add_engine(parser)
    parser.add_argument("--samples", type=between(1, 10**15, int), help="stop after this many (default: never)")
    parser.add_argument("--record", type=Path, metavar="DIR", help="record every sample in this folder")
    parser.add_argument(
        "--record-limit",
        type=between(0.01, 1e6),
        default=200.0,
        metavar="MB",
        help="past this, the folder's oldest records go (default: 200)",
    )
    parser.add_argument("--cpu", type=between(0, 4095, int), help="pin the loop to this CPU")
    parser.add_argument("--priority", type=between(1, 99, int), help="real-time (SCHED_FIFO) priority")
    parser.add_argument("--lock-memory", action="store_true", help="keep the loop's memory out of swap")

    parser = command(commands, controller, takes_design=True)
    parser.add_argument("--listen", default=_ADDRESS, metavar="HOST:PORT", help=f"default: {_ADDRESS}")
    add_security(parser)
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--reference",
        nargs="+",
        type=between(-1e30, 1e30),
        metavar="VALUE",
        help="one for each state (default: the operating point)",
    )
    source.add_argument("--scenario", type=Path, metavar="FILE", help="follow this scenario's references")
    add_function(parser)
    parser.add_argument(
        "--attack", type=Path, metavar="FILE", help="rehearse: play this scenario's attacks on the link (loopback only)"
    )

    parser = command(commands, rig)
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--plant",
        choices=("linear", "nonlinear"),
        default="linear",
        help="the paper's plant (default), or two real-looking tanks",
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
        help="corrupt, half, corrupt-command, reboot or unplug",
    )
    parser.add_argument("--trace", type=Path, metavar="FILE.csv", help="on exit, write the true states and inputs")
    add_seed(parser)
    add_pace(parser)

    parser = command(commands, replay)
    parser.add_argument("recording", type=Path, help="the folder given to --record, or one .pgr file in it")
    parser.add_argument("--csv", type=Path, metavar="FILE.csv", help="also export the samples")
    add_engine(parser, None)


def _counts(counts: dict[str, object]) -> str:
    return ", ".join(f"{name.replace('_', ' ')}: {value}" for name, value in counts.items() if value is not None)


def run(arguments: argparse.Namespace) -> int:
    """Guard a rig in real time, between its serial link and the remote controller."""
    from plantguard_runtime import loop
    from plantguard_runtime.datagrams import parse_address, read_key
    from plantguard_runtime.design_file import load
    from plantguard_runtime.files import MEGABYTE
    from plantguard_runtime.pacer import timing_for

    design = load(arguments.design)
    options = loop.RunOptions(
        port=arguments.port,
        controller=parse_address(arguments.controller),
        timing=timing_for(design.sample_time, arguments.speed, arguments.window, arguments.lock_step),
        patience=arguments.wait,
        local=arguments.listen and parse_address(arguments.listen),
        key=read_key(arguments.key_file),
        record_limit=int(arguments.record_limit * MEGABYTE),
        **{
            name: getattr(arguments, name)
            for name in ("baud", "engine", "insecure", "samples", "record", "cpu", "priority", "lock_memory")
        },
    )
    tally = dataclasses.asdict(loop.run(design, options))
    emit(arguments, tally, f"Stopped. {_counts(tally)}")
    return 0


def controller(arguments: argparse.Namespace) -> int:
    """Serve the detector and a tracking controller to the guard, over UDP."""
    import numpy as np

    from plantguard_hil.controller import Responder, load_function, serve
    from plantguard_hil.relay import LOOPBACK, Relay
    from plantguard_hil.scenario import read_scenario, steady_scenario
    from plantguard_hil.tracker import Tracker
    from plantguard_runtime.datagrams import listen, parse_address, read_key
    from plantguard_runtime.design_file import load
    from plantguard_runtime.system import until_stopped

    design, key = load(arguments.design), read_key(arguments.key_file)
    reference = np.array(arguments.reference or design.states.operating)
    if len(reference) != len(design.states):
        raise InputError(f"--reference needs one value for each of {', '.join(design.states.names)}.")
    scenario = read_scenario(arguments.scenario, design) if arguments.scenario else steady_scenario(design, reference)
    responder = Responder(
        design, load_function(arguments.function) if arguments.function else Tracker(design), scenario.reference, key
    )
    public = parse_address(arguments.listen)
    with contextlib.ExitStack() as stack, until_stopped():
        endpoint = stack.enter_context(listen(LOOPBACK if arguments.attack else public, key, arguments.insecure))
        host, port = endpoint.getsockname()[:2]
        if arguments.attack:
            relay = Relay((host, port), read_scenario(arguments.attack, design).attacker(design), key, public)
            host, port = stack.enter_context(contextlib.closing(relay)).address[:2]
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        emit(arguments, {"address": address}, f"Listening on {address}")
        serve(endpoint, responder, lambda message: print(message, file=sys.stderr))
    counts = dataclasses.asdict(responder.counts)
    emit(arguments, counts, f"Stopped. {_counts(counts)}")
    return 0


def rig(arguments: argparse.Namespace) -> int:
    """Emulate a rig on a pty, and print its path."""
    from plantguard_hil import rig as emulator
    from plantguard_hil.scenario import read_scenario, steady_scenario
    from plantguard_runtime.design_file import load
    from plantguard_runtime.files import write_atomically
    from plantguard_runtime.system import until_stopped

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
    if arguments.trace:
        check_output(arguments.trace, *filter(None, (arguments.design, arguments.scenario)))
        device.path = []
    faults = emulator.parse_faults(arguments.fault)
    with (
        contextlib.closing(emulator.Rig(device, arguments.link, arguments.baud, arguments.boot_text, faults)) as line,
        until_stopped(),
    ):
        emit(arguments, {"port": line.port}, f"The rig is on {line.port}")
        line.serve()
    if arguments.trace:
        write_atomically(arguments.trace, emulator.trace_lines(device))
    history = device.history
    result = {
        "steps": history.steps, "lowest": history.lowest.tolist(), "highest": history.highest.tolist(),
        "last_input": device.u.tolist(), "went_failsafe": history.failsafe_events,
    }  # fmt: skip
    emit(arguments, result, f"Stopped. {_counts(result)}")
    return 0


def replay(arguments: argparse.Namespace) -> int:
    """Decide a recording's samples again, and fail if any decision differs."""
    from plantguard_runtime import replay as replays
    from plantguard_runtime.files import write_atomically

    if arguments.csv:
        check_output(arguments.csv, arguments.recording, *arguments.recording.glob("*.pgr"))
    result = replays.replay(arguments.recording, arguments.engine)
    if arguments.csv:
        write_atomically(arguments.csv, replays.csv_lines(arguments.recording))
    verdict = "Some decisions DIFFER from the recording." if result.mismatches else "Every decision was reproduced."
    emit(arguments, dataclasses.asdict(result), f"{verdict}\n{_counts(dataclasses.asdict(result))}")
    return 1 if result.mismatches else 0

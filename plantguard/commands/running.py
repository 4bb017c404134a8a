"""The three live processes, and their recordings: rig, run, controller, replay."""

import argparse
import contextlib
import dataclasses
import sys
from pathlib import Path

from plantguard_runtime.errors import InputError

from .options import Commands, add_engine, add_function, add_security, add_serial, between, command
from .output import check_output, emit, listed
from .rig import register as register_rig
from .rig import rig as rig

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

    register_rig(commands)

    parser = command(commands, replay)
    parser.add_argument("recording", type=Path, help="the folder given to --record, or one .pgr file in it")
    parser.add_argument("--csv", type=Path, metavar="FILE.csv", help="also export the samples")
    add_engine(parser, None)


def run(arguments: argparse.Namespace) -> int:
    """Guard a rig in real time, between its serial link and the remote controller."""
    from plantguard_runtime.design_file import load
    from plantguard_runtime.files import MEGABYTE
    from plantguard_runtime.links.datagrams import parse_address, read_key
    from plantguard_runtime.live import loop
    from plantguard_runtime.live.pacer import timing_for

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
    emit(arguments, tally, f"Stopped. {listed(tally)}")
    return 0


def controller(arguments: argparse.Namespace) -> int:
    """Serve the detector and a tracking controller to the guard, over UDP."""
    import numpy as np

    from plantguard_hil.controller import Responder, load_function, serve
    from plantguard_hil.emulator.relay import LOOPBACK, Relay
    from plantguard_hil.simulate.scenario import read_scenario, steady_scenario
    from plantguard_hil.simulate.tracker import Tracker
    from plantguard_runtime.design_file import load
    from plantguard_runtime.links.datagrams import listen, parse_address, read_key
    from plantguard_runtime.live.system import until_stopped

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
    emit(arguments, counts, f"Stopped. {listed(counts)}")
    return 0


def replay(arguments: argparse.Namespace) -> int:
    """Decide a recording's samples again, and fail if any decision differs."""
    from plantguard_runtime.files import write_atomically
    from plantguard_runtime.records import replay as replays

    if arguments.csv:
        check_output(arguments.csv, arguments.recording, *arguments.recording.glob("*.pgr"))
    result = replays.replay(arguments.recording, arguments.engine)
    if arguments.csv:
        write_atomically(arguments.csv, replays.csv_lines(arguments.recording))
    verdict = "Some decisions DIFFER from the recording." if result.mismatches else "Every decision was reproduced."
    emit(arguments, dataclasses.asdict(result), f"{verdict}\n{listed(dataclasses.asdict(result))}")
    return 1 if result.mismatches else 0

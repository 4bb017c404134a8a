"""The three live processes, and their recordings: rig, run, controller, manual, reset, replay."""

import argparse
import contextlib
import dataclasses
import shlex
import sys
from pathlib import Path

from plantguard_runtime.errors import InputError

from .options import Commands, add_engine, add_function, add_security, add_serial, between, command
from .output import check_output, emit, listed
from .rig import register as register_rig
from .rig import rig as rig

_ADDRESS = "127.0.0.1:9750"


def _add_state_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state-dir",
        type=Path,
        metavar="DIR",
        help="where a trip, the switch to manual and the recent past are kept (default: ~/.local/state/plantguard)",
    )


def _with_caveats(text: str, caveats: list[str]) -> str:
    return "\n".join([text, *caveats])


def register(commands: Commands) -> None:
    parser = command(commands, run, takes_design=True)
    add_serial(parser)
    parser.add_argument(
        "--shadow", action="store_true", help="guard nothing and write nothing: tell what the guard would have changed"
    )
    remote = parser.add_mutually_exclusive_group()
    remote.add_argument("--controller", default=_ADDRESS, metavar="HOST:PORT", help=f"default: {_ADDRESS}")
    remote.add_argument(
        "--serve-modbus", metavar="HOST:PORT", help="show the registers of --map to a Modbus TCP controller instead"
    )
    parser.add_argument("--listen", metavar="HOST:PORT", help="the guard's own address (default: any free port)")
    add_security(parser)
    add_engine(parser)
    parser.add_argument(
        "--on-fault",
        choices=("report", "failsafe"),
        help="when the plant contradicts the design: keep guarding, or trip (default: as the design says)",
    )
    parser.add_argument(
        "--coast",
        type=between(0, 1_000_000, int),
        metavar="SAMPLES",
        help="offer the last command again for this many missing ones (default: 0 under park, 3 under filter)",
    )
    parser.add_argument(
        "--status", metavar="[HOST:]PORT", help="serve a read-only page, JSON and metrics (default host: 127.0.0.1)"
    )
    _add_state_folder(parser)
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
        "--integral", action="store_true", help="give the built-in tracker integral action, which does not wind up"
    )
    parser.add_argument(
        "--attack", type=Path, metavar="FILE", help="play this scenario's attacks on the link (loopback only)"
    )

    register_rig(commands)

    parser = command(commands, manual, takes_design=True)
    parser.add_argument("--off", action="store_true", help="give the plant back to the guard")
    _add_state_folder(parser)

    _add_state_folder(command(commands, reset, takes_design=True))

    parser = command(commands, replay)
    parser.add_argument("recording", type=Path, help="the folder given to --record, or one .pgr file in it")
    parser.add_argument("--csv", type=Path, metavar="FILE.csv", help="also export the samples")
    add_engine(parser, None)


def run(arguments: argparse.Namespace) -> int:
    """Guard a rig in real time, between it and the remote controller.

    It ends with status 1 if a reading was past a limit, or the guard tripped.
    """
    from plantguard_runtime.design_file import load
    from plantguard_runtime.files import MEGABYTE
    from plantguard_runtime.links.datagrams import parse_address, read_key, split_address
    from plantguard_runtime.live import loop
    from plantguard_runtime.live.latch import latch_path
    from plantguard_runtime.live.status_process import status_address

    design, latch = load(arguments.design), latch_path(arguments.design, arguments.state_dir)
    which = shlex.join([str(arguments.design.absolute()), "--state-dir", str(latch.parent)])
    as_given = "baud engine insecure samples record cpu priority lock_memory on_fault coast serve_modbus shadow"
    options = loop.RunOptions(
        port=arguments.port,
        controller=split_address(arguments.controller),
        timing=loop.design_timing(design, arguments.speed, arguments.window, arguments.lock_step),
        patience=arguments.wait,
        local=arguments.listen and parse_address(arguments.listen),
        key=read_key(arguments.key_file),
        record_limit=int(arguments.record_limit * MEGABYTE),
        map_file=arguments.map,
        status=arguments.status and status_address(arguments.status, arguments.insecure),
        latch=latch,
        reset_command=f"plantguard reset {which}",
        manual_command=f"plantguard manual {which}",
        **{name: getattr(arguments, name) for name in as_given.split()},
    )
    tally = loop.run(design, options)
    counts = dataclasses.asdict(tally)
    findings = (
        (options.shadow, f"Nothing was guarded. The guard would have changed {tally.emergency_samples:,} inputs."),
        (tally.samples_past_limit, "A LIMIT WAS BROKEN."),
        (tally.trips, "The guard would have tripped." if options.shadow else "The guard TRIPPED."),
        (tally.samples_past_bound, "The plant left the design's bound, so the limits were not promised."),
        (tally.samples_not_following, "An actuator did not follow its input."),
    )
    text = " ".join(["Stopped.", *(sentence for count, sentence in findings if count), listed(counts)])
    emit(arguments, counts | {"caveats": design.caveats}, _with_caveats(text, design.caveats))
    return int(tally.failed)


def manual(arguments: argparse.Namespace) -> int:
    """Take the plant from the guard, or give it back, on the guard's own board.

    In manual the guard only watches, and keeps no limit. That lasts through restarts, until --off. Give the design and
    --state-dir as they were given to `run`.
    """
    from plantguard_runtime.live.latch import latch_path
    from plantguard_runtime.live.manual import manual_path, switch

    path = manual_path(latch_path(arguments.design, arguments.state_dir))
    running = switch(path, not arguments.off)
    if not running:
        start = "in control" if arguments.off else "in manual"
        text = f"No guard is running with this design. The next one starts {start}."
    elif arguments.off:
        text = "The guard takes the plant back at its next sample, unless the rig itself is in manual."
    else:
        text = "MANUAL from the next sample: the inputs stay as they are, and NO LIMIT IS GUARDED. End it with --off."
    emit(arguments, {"manual": not arguments.off, "running": running, "file": str(path)}, text)
    return 0


def reset(arguments: argparse.Namespace) -> int:
    """Clear a latched trip, on the guard's own board.

    Give the design and --state-dir as they were given to `run`. A running guard moves the plant again at once.
    """
    from plantguard_runtime.live.latch import clear_trip, latch_path

    path = latch_path(arguments.design, arguments.state_dir)
    if not path.exists():
        raise InputError(
            f"No guard has kept a trip for {arguments.design} in {path.parent}. "
            "Give the design and --state-dir as they were given to `run`: its log has the whole command."
        )
    trip = clear_trip(path)
    text = "The guard is not tripped." if trip is None else f"Cleared the trip ({trip})."
    emit(arguments, {"cleared": trip is not None, "trip": trip, "file": str(path)}, text)
    return 0


def controller(arguments: argparse.Namespace) -> int:
    """Serve the detector and a tracking controller to the guard, over UDP."""
    import numpy as np

    from plantguard_hil.controller import Responder, load_function, reference_warnings, serve
    from plantguard_hil.emulator.relay import LOOPBACK, Relay
    from plantguard_hil.simulate.scenario import read_scenario, steady_scenario
    from plantguard_runtime.design_file import load
    from plantguard_runtime.links.datagrams import listen, parse_address, read_key, show_address
    from plantguard_runtime.live.system import until_stopped

    design, key = load(arguments.design), read_key(arguments.key_file)
    reference = np.array(arguments.reference or design.states.operating)
    if len(reference) != len(design.states):
        raise InputError(f"--reference needs one value for each of {', '.join(design.states.names)}.")
    scenario = read_scenario(arguments.scenario, design) if arguments.scenario else steady_scenario(design, reference)
    if arguments.integral and arguments.function:
        raise InputError("--integral is for the built-in tracker. Leave it out, or leave --function out.")
    if arguments.integral:
        scenario = dataclasses.replace(scenario, controller="pi")
    law = load_function(arguments.function) if arguments.function else scenario.make_controller(design)
    responder = Responder(design, law, scenario.reference, key)
    public = parse_address(arguments.listen)
    with contextlib.ExitStack() as stack, until_stopped():
        endpoint = stack.enter_context(listen(LOOPBACK if arguments.attack else public, key, arguments.insecure))
        host, port = endpoint.getsockname()[:2]
        if arguments.attack:
            relay = Relay((host, port), read_scenario(arguments.attack, design).attacker(design), key, public)
            host, port = stack.enter_context(contextlib.closing(relay)).address[:2]
        for warning in reference_warnings(design, (value for _, value in scenario.references)):
            print(f"Warning: {warning}", file=sys.stderr)
        address = show_address((host, port))
        started = {"address": address, "caveats": design.caveats}
        emit(arguments, started, _with_caveats(f"Listening on {address}", design.caveats))
        serve(endpoint, responder, lambda message: print(message, file=sys.stderr))
    counts = dataclasses.asdict(responder.counts)
    emit(arguments, counts | {"caveats": design.caveats}, f"Stopped. {listed(counts)}")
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
    if result.mismatches:
        verdict = "Some decisions DIFFER from the recording."
    elif result.unchecked:
        verdict = (
            f"{result.unchecked} of {result.samples} decisions could NOT BE CHECKED: they depend on a past that the "
            "recording does not hold, as after a gap. The others were reproduced."
        )
    else:
        verdict = "Every decision was reproduced."
    fields = dataclasses.asdict(result)
    emit(arguments, fields, _with_caveats(f"{verdict}\n{listed(fields | {'caveats': None})}", result.caveats))
    return 1 if result.mismatches else 0

"""Seeing a design at work: demo, simulate, campaign, report, bench."""

import argparse
import json
from pathlib import Path

from plantguard_runtime.errors import InputError

from .bench import bench as bench
from .bench import register as register_bench
from .options import Commands, add_engine, add_function, add_seed, between, command
from .output import check_output, emit, table


def register(commands: Commands) -> None:
    parser = command(commands, demo)
    parser.add_argument("--hil", action="store_true", help="use three processes, over a pty and loopback")
    parser.add_argument("--out", type=Path, default=Path("out/demo"), metavar="DIR", help="default: out/demo")
    parser.add_argument(
        "--scenario", nargs="+", type=Path, metavar="FILE", help="play these in place of the paper's two attacks"
    )
    parser.add_argument(
        "--design", type=Path, metavar="FILE.npz", help="with --scenario: use this in place of the two-tank design"
    )
    parser.add_argument("--lock-step", action="store_true", help="with --hil: no clock, so that each run is the same")
    add_engine(parser)

    parser = command(commands, simulate, takes_design=True)
    parser.add_argument(
        "scenario", type=Path, metavar="SCENARIO.toml", help="the plant, the references and the attacks"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="draw the state plane and the timeline")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write the report page")
    add_function(parser)
    add_engine(parser)

    parser = command(commands, campaign, takes_design=True)
    parser.add_argument(
        "--samples",
        type=between(1, 100_000_000, int),
        default=100_000,
        metavar="N",
        help="guarded samples, at least (default: 100000)",
    )
    parser.add_argument("--out", type=Path, default=Path("out/campaign"), metavar="DIR", help="default: out/campaign")
    parser.add_argument("--workers", type=between(1, 256, int), default=-1, help="default: one for each CPU")
    add_seed(parser)
    add_engine(parser)

    parser = command(commands, report)
    parser.add_argument("source", type=Path, help="a design file, a recording, or a campaign's folder")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("report.html"), metavar="FILE.html", help="default: report.html"
    )

    register_bench(commands)


def demo(arguments: argparse.Namespace) -> int:
    """Run the paper's example: design from logs, verify, then play its two attacks."""
    from plantguard_hil import demo as example
    from plantguard_hil.live_demo import play_live
    from plantguard_hil.simulate.scenario import read_scenario
    from plantguard_offline.summary import describe, summarise
    from plantguard_runtime.design_file import load

    if (arguments.design and not arguments.scenario) or (arguments.lock_step and not arguments.hil):
        raise InputError("--design needs --scenario, and --lock-step needs --hil.")
    folder, path = arguments.out, arguments.design or arguments.out / "two-tank.npz"
    check_output(folder / "report.html")
    design = load(path) if arguments.design else example.export_example(path, arguments.progress)
    plays = []
    for source, scenario in [(source, read_scenario(source, design)) for source in arguments.scenario or example.CASES]:
        arguments.progress(f"Playing {scenario.name}")
        if arguments.hil:
            plays.append(play_live(path, source, folder, arguments.lock_step, arguments.engine))
        else:
            plays.append(example.play(design, scenario, folder / f"{source.stem}.png", arguments.engine))
    example.write_report(folder, design, plays)
    summary = summarise(design)
    text = "\n\n".join(
        [describe(summary), *(played.story for played in plays), f"The plots and report.html are in {folder}"]
    )
    emit(arguments, {"design": summary, "scenarios": [played.result for played in plays]}, text)
    return int(any(played.result["guarded"]["broken"] for played in plays))


def simulate(arguments: argparse.Namespace) -> int:
    """Play a scenario file, with the guard and without. Fails if the promise is broken."""
    from plantguard_hil.controller import load_function
    from plantguard_hil.demo import play
    from plantguard_hil.report import render
    from plantguard_hil.simulate.scenario import read_scenario
    from plantguard_runtime.design_file import load
    from plantguard_runtime.files import write_atomically

    for output in filter(None, (arguments.plot, arguments.report)):
        check_output(output, arguments.design, arguments.scenario)
    design = load(arguments.design)
    controller = load_function(arguments.function) if arguments.function else None
    played = play(design, read_scenario(arguments.scenario, design), arguments.plot, arguments.engine, controller)
    if arguments.report:
        write_atomically(arguments.report, render(design, [played.timeline]))
    emit(arguments, played.result, played.story)
    return int(bool(played.result["guarded"]["broken"]))


def campaign(arguments: argparse.Namespace) -> int:
    """Attack a design on plants from its model set. Fails if the promise is broken inside the bound."""
    from plantguard_hil.campaigns import campaign as campaigns
    from plantguard_hil.campaigns import findings
    from plantguard_hil.report.page import CAMPAIGN_FILE, DESIGN_FILE, render
    from plantguard_runtime.design_file import load, save
    from plantguard_runtime.files import write_atomically

    design, folder = load(arguments.design), arguments.out
    check_output(folder / CAMPAIGN_FILE)
    result = campaigns.run_campaign(
        design, arguments.samples, folder, arguments.seed, arguments.workers, arguments.engine, arguments.progress
    )
    save(design, folder / DESIGN_FILE)
    write_atomically(folder / CAMPAIGN_FILE, json.dumps(result))
    write_atomically(folder / "report.html", render(design, result["timelines"], result))
    parts = (
        table(findings.attack_table(result)),
        table(findings.margin_table(result)),
        "\n".join(findings.verdict(result)),
    )
    del result["timelines"]
    emit(arguments, result, "\n\n".join(parts) + f"\nThe report is {folder / 'report.html'}")
    return int(not result["passed"])


def report(arguments: argparse.Namespace) -> int:
    """Write one self-contained HTML page about a design, a recording or a campaign."""
    from plantguard_hil.report import render_path
    from plantguard_runtime.files import write_atomically

    check_output(arguments.output, arguments.source)
    write_atomically(arguments.output, render_path(arguments.source))
    emit(arguments, {"report": str(arguments.output)}, f"Wrote {arguments.output}")
    return 0

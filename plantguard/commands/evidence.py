"""Seeing a design at work: demo, simulate, campaign, report, bench."""

import argparse
import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from plantguard_runtime.errors import InputError

from .bench import bench as bench
from .bench import register as register_bench
from .options import Commands, add_engine, add_function, add_seed, between, command
from .output import check_output, emit, table

if TYPE_CHECKING:
    from plantguard_hil.demo import Played
    from plantguard_runtime.core.design import Design


def _add_guard_options(parser: argparse.ArgumentParser) -> None:
    add_engine(parser)
    parser.add_argument(
        "--coast", type=between(0, 1_000_000, int), metavar="N",
        help="missing commands for which the last is offered again (default: 0 under park, 3 under filter)",
    )  # fmt: skip
    parser.add_argument("--on-fault", choices=("report", "failsafe"), help="in place of the design's own")


def register(commands: Commands) -> None:
    parser = command(commands, demo)
    parser.add_argument("--hil", action="store_true", help="use three processes, over a pty and loopback")
    parser.add_argument("--out", type=Path, default=Path("out/demo"), metavar="DIR", help="default: out/demo")
    parser.add_argument(
        "--scenario", nargs="+", type=Path, metavar="FILE", help="play these in place of the built-in ones"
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
    _add_guard_options(parser)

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
    parser.add_argument(
        "--plant", metavar="NAME", help="attack this everyday plant, such as kettle, in place of the design's models"
    )
    add_seed(parser)
    _add_guard_options(parser)

    parser = command(commands, report)
    parser.add_argument("source", type=Path, help="a design file, a recording, or a campaign's folder")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("report.html"), metavar="FILE.html", help="default: report.html"
    )

    register_bench(commands)


def _with_caveats(text: str, caveats: list[str]) -> str:
    return "\n".join([text, *caveats])


def _play_all(arguments: argparse.Namespace, design: "Design", path: Path, sources: Sequence[Path]) -> list["Played"]:
    from plantguard_hil.demo import play
    from plantguard_hil.simulate.scenario import read_scenario

    plays, folder = [], arguments.out
    for source, scenario in [(source, read_scenario(source, design)) for source in sources]:
        arguments.progress(f"Playing {scenario.name}")
        if arguments.hil:
            from plantguard_hil.live_demo import play_live

            plays.append(play_live(path, source, folder, arguments.lock_step, arguments.engine))
        else:
            picture = folder / f"{source.stem}.png"
            plays.append(play(design, scenario, picture, arguments.engine, progress=arguments.progress))
    return plays


def demo(arguments: argparse.Namespace) -> int:
    """Take an oven from its routine log to a guarded loop. Then save a tank, and play the paper's two attacks."""
    from plantguard_hil import careful_path
    from plantguard_hil import demo as example
    from plantguard_offline.summary import describe, summarise
    from plantguard_runtime.design_file import load

    if (arguments.design and not arguments.scenario) or (arguments.lock_step and not arguments.hil):
        raise InputError("--design needs --scenario, and --lock-step needs --hil.")
    folder, path = arguments.out, arguments.design or arguments.out / "two-tank.npz"
    check_output(folder / "report.html")
    opening, parts, pages, oven = [], [], "report.html", None
    if not arguments.scenario:
        oven, story = careful_path.walk(folder, arguments.engine, arguments.progress)
        filtered = example.export_example(folder / "two-tank-filter.npz", arguments.progress, example.OPENING_PLANT)
        opening = _play_all(arguments, filtered, folder / "two-tank-filter.npz", [example.OPENING])
        example.write_report(folder, filtered, opening, "overflow.html")
        parts = [
            story,
            _with_caveats(opening[0].story, filtered.caveats),
            "That was the filter policy. The paper's own, park, follows.",
        ]
        pages = "audit.html, overflow.html and report.html"
    design = load(path) if arguments.design else example.export_example(path, arguments.progress)
    plays = _play_all(arguments, design, path, arguments.scenario or example.CASES)
    example.write_report(folder, design, plays)
    summary = summarise(design)
    parts += [describe(summary), *(played.story for played in plays)]
    result = {
        "careful_path": oven,
        "design": summary,
        "opening": opening[0].result if opening else None,
        "scenarios": [played.result for played in plays],
        "caveats": design.caveats,
    }
    ending = f"The plots{',' if opening else ' and'} {pages} are in {folder}"
    emit(arguments, result, "\n\n".join([*parts, ending]))
    return int(any(played.result["guarded"]["broken"] for played in opening + plays))


def simulate(arguments: argparse.Namespace) -> int:
    """Play a scenario file, with the guard and without. Fails if the promise is broken."""
    from plantguard_hil.controller import load_function
    from plantguard_hil.demo import play
    from plantguard_hil.report import render
    from plantguard_hil.simulate.scenario import read_scenario
    from plantguard_runtime.design_file import load
    from plantguard_runtime.files import write_atomically

    for output in arguments.plot, arguments.report:
        if output is not None:
            check_output(output, arguments.design, arguments.scenario)
    design = load(arguments.design)
    controller = load_function(arguments.function) if arguments.function else None
    options = {key: value for key in ("coast", "on_fault") if (value := getattr(arguments, key)) is not None}
    scenario = dataclasses.replace(read_scenario(arguments.scenario, design), **options)
    played = play(design, scenario, arguments.plot, arguments.engine, controller, arguments.progress)
    if arguments.report:
        write_atomically(arguments.report, render(design, [played.timeline]))
    emit(arguments, played.result | {"caveats": design.caveats}, _with_caveats(played.story, design.caveats))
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
        design,
        arguments.samples,
        folder,
        arguments.seed,
        arguments.workers,
        arguments.engine,
        arguments.progress,
        coast=arguments.coast,
        on_fault=arguments.on_fault,
        plant=arguments.plant,
    )
    save(design, folder / DESIGN_FILE)
    write_atomically(folder / CAMPAIGN_FILE, json.dumps(result))
    write_atomically(folder / "report.html", render(design, result["timelines"], result))
    parts = (
        *map(table, findings.tables(result).values()),
        _with_caveats("\n".join(findings.verdict(result)), design.caveats),
    )
    del result["timelines"]
    emit(arguments, result, "\n\n".join(parts) + f"\nThe report is {folder / 'report.html'}")
    return int(not result["passed"])


def report(arguments: argparse.Namespace) -> int:
    """Write one self-contained HTML page about a design, a recording or a campaign."""
    from plantguard_hil.report.page import page_of
    from plantguard_runtime.files import write_atomically

    check_output(arguments.output, arguments.source)
    page = page_of(arguments.source)
    write_atomically(arguments.output, page.html)
    result = {"report": str(arguments.output), "verdict": page.status, "caveats": page.caveats}
    emit(arguments, result, _with_caveats(f"Wrote {arguments.output}\nIts verdict: {page.headline}.", page.caveats))
    return 0

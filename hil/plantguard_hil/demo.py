"""From end to end: design from logs, verify, export, load, and play an overflow and the paper's two attacks."""

import dataclasses
from pathlib import Path
from typing import Any

from plantguard_offline.designer import design_plant
from plantguard_offline.proof.verify import verify
from plantguard_offline.sets.growth import Progress
from plantguard_runtime import design_file
from plantguard_runtime.core.design import Design
from plantguard_runtime.files import write_atomically

from .report import render
from .report.plots import save_plot
from .simulate.outcome import judge, narrate
from .simulate.scenario import Scenario
from .simulate.simulation import simulate
from .simulate.timeline import Timeline, from_trace
from .simulate.tracker import Controller

EXAMPLE = Path(__file__).parent / "examples" / "two-tank"
CASES = (EXAMPLE / "case-a.toml", EXAMPLE / "case-b.toml")
OPENING, OPENING_PLANT = EXAMPLE / "overflow.toml", EXAMPLE / "filter.toml"


@dataclasses.dataclass(frozen=True)
class Played:
    """One scenario's results, for a script, for a reader and for the report page."""

    result: dict[str, Any]
    story: str
    timeline: Timeline


def export_example(path: Path, progress: Progress, plant: Path = EXAMPLE / "plant.toml") -> Design:
    design_file.save(design_plant(plant, progress=progress), path)
    design = design_file.load(path)
    verify(design)
    return design


def play(
    design: Design,
    scenario: Scenario,
    picture: Path | None,
    engine: str = "osqp",
    controller: Controller | None = None,
    progress: Progress = lambda _: None,
) -> Played:
    """Run a scenario with the guard and without it."""
    guard = scenario.guard(design, engine)
    trace, bare = (simulate(design, scenario, controller, guard, guarded, progress) for guarded in (True, False))
    outcome, unguarded = judge(design, trace), judge(design, bare)
    if picture is not None:
        save_plot(picture, scenario.name, design, trace, bare)
    result = {"name": scenario.name, "guarded": dataclasses.asdict(outcome), "unguarded": dataclasses.asdict(unguarded)}
    return Played(result, narrate(scenario.name, outcome, unguarded), from_trace(scenario.name, trace, outcome, bare))


def write_report(folder: Path, design: Design, plays: list[Played], name: str = "report.html") -> None:
    write_atomically(folder / name, render(design, [played.timeline for played in plays]))

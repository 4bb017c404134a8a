"""The path that a careful engineer takes, on the example's oven: a routine log, design, audit, shadow, guard."""

import dataclasses
from pathlib import Path
from typing import Any

from plantguard_offline.audit import page as audit_page
from plantguard_offline.audit.auditor import audit_logs
from plantguard_offline.sets.growth import Progress
from plantguard_runtime.core.design import Design
from plantguard_runtime.files import write_atomically
from plantguard_runtime.guard import Guard

from .demo import export_example
from .examples import FOLDER, MISTYPED
from .simulate.truth import PLANTS, Trial, play

OVEN = FOLDER / "oven"
_SET_POINTS, _HOLD = (180, 200, MISTYPED, 190), 300


def _covered(design: Design) -> tuple[int, int]:
    """To the degree."""
    degrees = range(round(design.states.lower[0]), round(design.states.upper[0]) + 1)
    covered = [degree for degree in degrees if design.covers([degree])]
    return covered[0], covered[-1]


def _counts(trial: Trial) -> dict[str, Any]:
    return {"stepped_in": int(trial.stepped_in.sum()), "past_limit": trial.past_limit, "hottest": float(trial.x.max())}


def walk(folder: Path, engine: str, progress: Progress) -> tuple[dict[str, Any], str]:
    """The results, and the same in words. It writes oven.npz and audit.html."""
    design = export_example(folder / "oven.npz", progress, OVEN / "plant.toml")
    audit = audit_logs(design, [OVEN / "later.csv"], engine, progress=progress)
    write_atomically(folder / "audit.html", audit_page.render(audit))
    progress("Watching in shadow, and then guarding")
    plant = dataclasses.replace(PLANTS["oven"], set_points=_SET_POINTS, hold=_HOLD)
    guard, samples = Guard(design, engine), len(_SET_POINTS) * _HOLD
    shadow, guarded = (_counts(play(plant, guard, samples, 2, shadow=watching)) for watching in (True, False))
    (low, high), limit, findings = _covered(design), design.states.upper[0], audit_page.longest(audit.findings, 1)
    lines = [
        "An oven, from its routine log to a guarded loop",
        "  log        log.csv is what its own PI did in five hours. Nobody ran an experiment",
        f"  design     verified: the oven may be held anywhere from {low} to {high} °C",
        "  audit      later.csv, with a mistyped set-point and a frozen probe:",
        *(f"               at {found.time:g} s: {found.text}" for found in findings),
        f"  shadow     a set-point of {MISTYPED} °C: the guard would have stepped in {shadow['stepped_in']} times. "
        f"It wrote nothing, and the oven reached {shadow['hottest']:.1f} °C",
        f"  guard      the same again: it stepped in {guarded['stepped_in']} times, and the oven reached "
        f"{guarded['hottest']:.1f} °C, against a limit of {limit:g}",
        *design.caveats,
    ]
    result = {"covered": [low, high], "audit": audit.as_json(), "shadow": shadow, "guarded": guarded}
    return result, "\n".join(lines)

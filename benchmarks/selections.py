"""Which model and policy the designer selects for each benchmark plant, beside what release 0.2 selected.

A plant that had a design must keep its policy. A lower covered share is marked, and so is a new refusal.
Arguments narrow the run to the plants whose names contain one of them. Those of ../shared are left out where it is
absent.
"""

import argparse
import functools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import filtering
import outside_plants
import subjects
from plantguard import Design, PlantguardError, design_plant, summarise
from plantguard_hil.demo import EXAMPLE

ROOT = Path(__file__).parents[1]
PINNED = ROOT / "tests" / "fixtures" / "release-0.2" / "selections.json"
SHARED = ROOT.parent / "shared"
SAME_SHARE = 0.02  # a filter's share is counted on 1,000 states, so it is known to about this


def from_experiment(kind: type[outside_plants.Outside]) -> Design:
    return design_plant(kind.table(), [outside_plants.experiment(kind, 0)])


def designers() -> dict[str, Callable[[], Design]]:
    found = {
        f"example/{name}": functools.partial(design_plant, EXAMPLE / name) for name in ("plant.toml", "filter.toml")
    }
    for kind in outside_plants.PLANTS:
        found[f"outside/{kind.__name__}"] = functools.partial(from_experiment, kind)
    for path in sorted(SHARED.glob("*/*/plant.toml")):
        found[path.parent.relative_to(SHARED).as_posix()] = functools.partial(design_plant, path)
    for name, plant in filtering.plants().items():
        found[f"filtering/{name}"] = functools.partial(subjects.designed, plant, name)
    return found


def selection(make: Callable[[], Design]) -> dict[str, Any] | None:
    """None stands for a refusal."""
    try:
        design = make()
    except PlantguardError:
        return None
    summary = summarise(design)
    chosen = {key: summary[key] for key in ("policy", "history", "sample_time", "margin")}
    return chosen | {"model_set": design.origin.get("model_set"), "coverage": round(summary["coverage"], 3)}


def verdict(released: dict[str, Any] | None, now: dict[str, Any] | None) -> str:
    if released is None:
        return "still refused" if now is None else "newly served"
    if now is None:
        return "NOW REFUSED"
    if now["policy"] != released["policy"]:
        return "ANOTHER POLICY"
    if now["coverage"] < released["coverage"] - SAME_SHARE:
        return "COVERS LESS"
    return "the same" if now == released else "as good or better"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--record", action="store_true", help="write the pins; run it with the release installed")
    arguments = parser.parse_args()
    pinned = {} if arguments.record else json.loads(PINNED.read_text())
    for name, make in designers().items():
        if not any(part in name for part in arguments.names):
            continue
        now = selection(make)
        if arguments.record:
            pinned[name] = now
            lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in pinned.items()]
            PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        elif name in pinned:
            print(f"{name}: {verdict(pinned[name], now)}\n  released {pinned[name]}\n  now      {now}", flush=True)


if __name__ == "__main__":
    main()

"""Does the guard ever do harm? Each event is played on a true plant with the guard and without, under the same PI.

The detector is in the loop, and on step loads the engines take turns. An argument gives the number of random plants.
"""

import itertools
import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from plantguard import Guard, PlantguardError, design_plant
from plantguard_hil.campaigns.rows import HARMLESS
from plantguard_hil.simulate.truth import PLANTS, TruePlant, play, random_plant, routine_log
from plantguard_hil.simulate.truth.trials import hostile_commands, leaning

NAMED = ("kettle", "tanks", "cart", "six-zones", "oven", "exchanger")
SAMPLES, START = 1000, 100
NEAR = 0.14  # of the range, from a limit to a set-point: 70 on the kettle
INSIDE = 0.02  # of the range, from where the guard holds a command that leans


def set_points(plant: TruePlant, guard: Guard) -> list[np.ndarray]:
    """Near each limit. Where the design allows less, with no event at all, just inside what it allows."""
    count = len(plant.table["input"])
    lower, upper = (plant.column("state", key)[:count] for key in ("min", "max"))
    held = (leaning(plant, guard, end, SAMPLES).x[SAMPLES // 3 :, :count] for end in ("min", "max"))
    (low, high), span = sorted(held, key=np.mean), upper - lower
    top = np.minimum(upper - NEAR * span, high.min(axis=0) - INSIDE * span)
    return [top, np.maximum(lower + NEAR * span, low.max(axis=0) + INSIDE * span)]


def during(first: int, last: int, value: Any, otherwise: Any) -> Any:
    """A hook of `play`, which gives `value` in these samples. Either may be a function of the hook's arguments."""

    def hook(k: int, *signal: np.ndarray) -> Any:
        chosen = value if first <= k <= last else otherwise
        return chosen(k, *signal) if callable(chosen) else chosen

    return hook


def same(k: int, x: np.ndarray) -> np.ndarray:
    return x


def events(plant: TruePlant) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """The kind of each event, its particulars, and the options of `play` that make it."""
    low, high = plant.column("state", "min"), plant.column("state", "max")
    push = plant.column("input", "max") - plant.column("input", "min")
    push[1:] = 0
    first = np.eye(len(plant.noise))[0]
    jump, lost = first * (high - low)[0], np.random.default_rng(0).random(SAMPLES) < 0.2
    commands = hostile_commands(plant, SAMPLES)

    for share in 0.1, -0.1, 0.2, -0.2, 0.3, -0.3:
        yield "step load", f"{share:+.0%}", {"load": during(START, SAMPLES, share * push, 0.0)}
    for share in 0.3, -0.3:
        load, words = during(START, SAMPLES, share * push, 0.0), f"{share:+.0%}"
        yield "load that ends", words, {"load": during(START, 400, share * push, 0.0)}
        yield "load that creeps", words, {"load": lambda k, share=share: min(k / 500, 1) * share * push}
        yield "load, lossy network", words, {"load": load, "network": lambda k, x: None if lost[k] else x}
        yield "load, then restarts", words, {"load": load, "restarts": {START + 5: True, START + 40: False}}
        yield "load, hostile commands", words, {"load": load, "controller": lambda x, r, k, u: commands[k]}
    for way in 1, -1:
        words = "up" if way > 0 else "down"
        yield "spike", words, {"sensor": during(START, START, lambda k, x, way=way: x + way * jump, same)}
        lie = during(START, START + 100, lambda k, x, way=way: x + way * 0.1 * jump, same)
        yield "false measurement", words, {"network": lie}
        creep = during(START, START + 100, lambda k, x, way=way: x + way * (k - START) / 500 * jump, same)
        yield "false measurement that creeps", words, {"network": creep}
        yield "false spike", words, {"network": during(START, START, lambda k, x, way=way: x + way * jump, same)}
        drift = during(START, SAMPLES, lambda k, x, way=way: x + way * min(k - START, 300) / 3000 * jump, same)
        yield "probe drifts", words, {"sensor": drift}
        beyond = (high + 0.3 * (high - low) if way > 0 else low - 0.3 * (high - low))[: len(push)]
        yield "start past a limit", words, {"start": beyond}
        fallen = (low - 0.6 * (high - low) if way < 0 else high + 0.6 * (high - low))[0]
        falls_out = during(START, SAMPLES, lambda k, x, fallen=fallen: np.append(fallen, x[1:]), same)
        yield "probe falls out", f"reading {fallen:.3g}", {"sensor": falls_out}
    yield "restarts on the move", "", {"start": plant.column("state", "operating"), "restarts": {8: True, 25: False}}
    middle = plant.column("state", "operating")
    yield (
        "probe sticks",
        "",
        {"start": middle, "sensor": during(0, SAMPLES, lambda k, x: np.append(middle[0], x[1:]), same)},
    )
    off = plant.column("input", "failsafe")
    falls_out = during(START, SAMPLES, lambda k, x: np.append((low - 0.6 * (high - low))[0], x[1:]), same)
    yield "probe falls out, controller off", "", {"sensor": falls_out, "controller": lambda x, r, k, u: off}
    yield "lost reading", "", {"sensor": during(START, START, lambda k, x: x * np.nan, same)}
    yield "lossy network", "", {"network": lambda k, x: None if lost[k] else x}
    yield "outage", "", {"network": during(START, START + 100, None, same)}


def harms(plant: TruePlant) -> Iterator[tuple[str, int, bool, str]]:
    """For each event: its kind, the extra samples past a limit, whether the set-point was lost, and its particulars."""
    plant = plant.changed("design", bridge=1)
    design = design_plant(plant.table, [routine_log(plant, 3000)])
    guards = [Guard(design, engine) for engine in ("python", "c")]
    places, lower, upper = set_points(plant, guards[1]), plant.column("state", "min"), plant.column("state", "max")
    print(f"{plant.name}: set-points span {(places[0] - places[1])[0] / (upper - lower)[0]:.0%}", file=sys.stderr)
    for number, set_point in enumerate(places):
        for turn, (kind, words, options) in enumerate(events(plant)):
            guard = guards[(number + turn) % 2 if kind == "step load" else 1]
            guarded, bare = (play(plant, one, SAMPLES, 1, set_point=set_point, **options) for one in (guard, None))
            counts = f"{guarded.past_limit} against {bare.past_limit}"
            where = f"{plant.name} at {set_point[0]:.3g} {words} ({guard.engine}): {counts}"
            lost = "controller" not in options and bare.regained and not guarded.regained
            yield kind, guarded.past_limit - bare.past_limit, lost, where


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    drawn = (random_plant(1000 + seed, relay=False, moves=True) for seed in range(count))
    found, refused = defaultdict(list), []
    for plant in itertools.chain((PLANTS[name] for name in NAMED), drawn):
        try:
            for kind, *result in harms(plant):
                found[kind].append(result)
                if result[0] > HARMLESS or result[1]:
                    print(f"HARM: {kind}: {result[2]}{', set-point lost' if result[1] else ''}", file=sys.stderr)
        except PlantguardError:
            refused.append(plant.name)
    print(f"| event | runs | over {HARMLESS} more samples past a limit | most more | set-point lost |")
    for kind, results in found.items():
        extra, lost, _ = zip(*results, strict=True)
        print(f"| {kind} | {len(extra)} | {sum(more > HARMLESS for more in extra)} | {max(extra)} | {sum(lost)} |")
    print(f"No design: {', '.join(refused) or 'none'}.")
    sys.exit(any(extra > HARMLESS or lost for extra, lost, _ in found["step load"]))

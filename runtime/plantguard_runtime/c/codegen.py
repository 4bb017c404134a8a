"""Self-contained C99 for a design: the kernel, an example, and a self-test on recorded vectors."""

import re
from collections.abc import Iterator

import numpy as np

from ..core.decision import REASONS
from ..core.design import Array, Design
from ..core.detector import Detector
from ..core.engine import COAST
from ..core.health import FAULTS
from ..core.points import point_covered
from ..core.points import point_in_level as point_in_level
from ..errors import InputError
from ..guard import Guard
from .model_run import ModelRun
from .tables import kernel_sources, literal, template

_VECTORS = 96  # two rounds of every kind of fault, in a few kB of flash
_AGREEMENT = 1e-3  # of half an input's range


def _start(design: Design, k: int, random: np.random.Generator) -> Array:
    level, depth = (0, 0.5) if k % 2 == 0 else (int(random.integers(design.depth + 1)), 0.995)
    level, depth = (design.depth, 3.0) if k % 45 == 15 else (level, depth)
    direction = random.normal(size=len(design.states))
    return point_in_level(design, level, direction, depth) if design.levels else point_covered(design, direction, depth)


def _vectors(design: Design) -> Iterator[str]:
    """Short runs on the centre model, with jumps, bad readings and bad commands.

    Each run under the filter starts afresh and at rest, so that the engines' small differences cannot add up.
    """
    random, guard, detector = np.random.default_rng(0), Guard(design, on_fault="report"), Detector(design)
    inputs, restarts = design.inputs, design.policy == "filter"
    run = 4 + design.layout.lags if restarts else 3
    for k in range(_VECTORS):
        fresh = k % run == 0 and restarts
        if k % run == 0:
            plant = ModelRun(design, _start(design, 3 * (k // run), random))
        if fresh:
            guard.reset()
        command = random.uniform(inputs.lower, inputs.upper)
        command = command if k % 8 == 3 else plant.within_reach(command)
        command[0] = {7: np.nan, 13: -np.inf, 19: inputs.upper[0] + inputs.scale[0]}.get(k % 48, command[0])
        reading = np.full(len(design.readings), {31: np.nan, 62: 1e300}[k]) if k in (31, 62) else plant.reading
        sent, flag = None if k % 48 == 25 else command, k % 48 == 37
        alarm = detector.check(reading)
        if fresh:  # or the alarm at this jump would stand to the end
            detector.reset()
        detector.expect(reading, sent)
        u, emergency, reason, level = guard.step(reading, sent, flag)
        facts = fresh, sent is not None, flag, alarm, emergency, REASONS.index(reason), level
        numbers = ", ".join(str(int(fact)) for fact in (*facts, FAULTS.index(guard.health.fault)))
        yield f"    {{{literal(reading)}, {literal(command)}, {literal(u)}, {numbers}}},"
        plant.step(u, np.zeros(len(design.states)), random.uniform(-1, 1, len(design.loads)))


def kernel(design: Design, single: bool = False) -> dict[str, str]:
    """With `single`, the filter searches in single precision. Its check is the same either way, and so is park."""
    sources = kernel_sources(design)
    if single:
        sources["pg_tables.h"] += "#define SINGLE /* search in single precision */\n"
    return sources


def generate(design: Design, prefix: str = "pg", *, single: bool = False) -> dict[str, str]:
    """Source files by name. Every public name and file name starts with `prefix`."""
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,23}", prefix):
        raise InputError(
            f"The prefix {prefix!r} cannot start a C name. Use up to 24 of a-z, 0-9 and _, a letter first."
        )
    sources = kernel(design, single) | {
        "pg_example.c": template(
            "example.c",
            OPERATING_STATE=literal(design.readings.operating),
            OPERATING_INPUT=literal(design.inputs.operating),
        ),
        "pg_selftest.c": template(
            "selftest.c",
            REMEMBERS=int(design.layout.size > len(design.states)),
            COAST=COAST[design.policy],
            TOLERANCE=literal(_AGREEMENT * design.inputs.scale),
            VECTORS="\n".join(_vectors(design)),
        ),
    }

    def renamed(text: str) -> str:
        return re.sub(
            r"\b(pg|PG|DPG)(?=[_.])",
            lambda found: {"pg": prefix, "PG": prefix.upper(), "DPG": f"D{prefix.upper()}"}[found[0]],
            text,
        )

    return {renamed(name): renamed(text) for name, text in sources.items()}

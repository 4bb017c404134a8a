"""Record what a release decides and what it offers, for tests/compatibility to hold every later one to.

Run it with that release installed, and with its tests on the path, since some of its designs come from them:

    PYTHONPATH=CHECKOUT/tests python tools/pin_release.py CHECKOUT tests/fixtures/release-0.2

Release 0.1 was recorded by the version of this file in release 0.2.
"""

import contextlib
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

import plantguard
from filters import filter_design
from lagging import Heater, plant_file
from plantguard.cli import build_parser, main
from plantguard_hil.demo import EXAMPLE
from plantguard_runtime.c.codegen import generate
from plantguard_runtime.design_file import checksum
from released_names import used_names

FIXTURES = Path(__file__).parents[1] / "tests" / "fixtures"
SAMPLES = {"vetting": 240, "holding": 60}
# {design} is a stored filter design, and {out} an empty folder.
JSON_COMMANDS = (
    "design {example}/plant.toml -o {out}/d.npz",
    "verify {design}",
    "codegen {design} -o {out}",
    "simulate {fixtures}/release-0.1/two-states.npz {example}/overflow.toml",
    "replay {fixtures}/recording-v2.pgr",
)


def closed_loop(design: plantguard.Design, engine: str, kind: str) -> dict[str, np.ndarray]:
    """A run on the centre model from rest, in which the promise holds throughout.

    "vetting" has hostile commands, a few lost or past their limits, and the worst disturbances.
    "holding" loses its commands half way, and has no disturbance.
    """
    random, guard, states, inputs = (
        np.random.default_rng(0),
        plantguard.Guard(design, engine),
        design.states,
        design.inputs,
    )
    transition, vertices = design.history.transition(design.model.centre, len(inputs)), design.model.disturbance
    command = design.resting_input(states.operating)
    memory, settled = design.history.at_rest(np.zeros(len(states)), inputs.scaled(command)), 2 * max(design.history)
    rows = []
    for k in range(settled + SAMPLES[kind]):
        since = k - settled
        if since >= 0 and (since % 40 == 0 or since >= 200):
            command = np.where(random.random(len(inputs)) < 0.5, inputs.lower, inputs.upper)
        lost = since % 31 in (20, 21) and since > 0 if kind == "vetting" else since >= SAMPLES[kind] // 2
        sent = command + 3 * inputs.scale if since % 37 == 30 and since > 0 else command
        x = states.unscaled(memory[: len(states)])
        row = {"x": x, "command": sent, "sent": not lost, "accepts": guard.accepts(x, sent)}
        decision = guard.step(x, None if lost else sent)
        assert decision.level == 0
        rows.append(row | {"u": decision.u, "reason": decision.reason.name, "ok": guard.health.ok})
        memory = transition @ np.concatenate([memory, inputs.scaled(decision.u), [1.0]])
        if kind == "vetting" and since >= 0:
            memory[: len(states)] += 0.99 * vertices[random.integers(len(vertices))]
    return {f"{engine} {kind} {key}": np.array([row[key] for row in rows]) for key in rows[0]}


def first_alarms(design: plantguard.Design, x: np.ndarray, u: np.ndarray) -> dict[str, np.ndarray]:
    """Whether a fresh detector alarms at one false measurement, after a few honest ones."""
    random, honest = np.random.default_rng(0), max(design.history) + 1
    size = np.abs(design.model.disturbance).max(axis=0) * design.states.scale
    ends = np.arange(honest, len(x), 6)
    false = x[ends] + size * random.uniform(-1.5, 1.5, (len(ends), len(size)))
    alarms = []
    for end, measurement in zip(ends, false, strict=True):
        detector = plantguard.Detector(design)
        for k in range(end - honest, end):
            assert not detector.check(x[k])
            detector.expect(x[k], u[k])
        alarms.append(detector.check(measurement))
    return {"detector ends": ends, "detector false": false, "detector alarms": np.array(alarms)}


def flags() -> dict[str, list[str]]:
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        name: [flag for action in parser._actions for flag in action.option_strings or [action.dest]]
        for name, parser in commands.items()
    }


def json_keys(command: str, design: Path) -> list[str]:
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()) as printed:
        places = {"example": EXAMPLE, "fixtures": FIXTURES, "design": design, "out": out}
        main([*(word.format(**places) for word in command.split()), "--json"])
    return list(json.loads(printed.getvalue()))


def c_program(header: str) -> str:
    """A program that compiles only while the header's functions, enum values and public fields stand."""
    header = re.sub(r"/\*.*?\*/", "", header, flags=re.DOTALL)
    lines = ['#include "pg.h"', ""]
    for result, name, arguments in re.findall(r"^(\w+) (pg_\w+)\((.*)\);", header, re.MULTILINE):
        lines.append(f"{result} (*released_{name})({arguments}) = {name};")
    for members in re.findall(r"enum \{(.*?)\}", header, re.DOTALL):
        for value, name in enumerate(re.findall(r"\w+", members)):
            lines.append(f"typedef char released_{name}[{name} == {value} ? 1 : -1];")
    for name, value in re.findall(r"#define (PG_(?:STATES|INPUTS|NO_LEVEL)) (\S+)", header):
        lines.append(f"typedef char released_{name}[{name} == {value} ? 1 : -1];")
    lines += [
        "pg_guard guard;",
        "pg_decision decision;",
        "pg_reason *reason = &decision.reason;",
        "pg_fault *fault = &guard.health.fault;",
        "int *whole[] = {&guard.emergency, &guard.health.ok, &guard.health.state, &guard.health.tripped,",
        "                &decision.emergency, &decision.level};",
        "double *real_valued[] = {decision.u, &guard.health.excess, &guard.health.ratio}, period = PG_SAMPLE_TIME;",
    ]
    return "\n".join(lines) + "\n"


def record(checkout: Path, folder: Path) -> None:
    designs = {name: filter_design(name) for name in ("cuts", "unstable")}
    designs["lagging"] = plantguard.design_plant(plant_file(), [Heater(lag=8, dead=3).log()])
    for name, design in designs.items():
        plantguard.save(design, folder / f"{name}.npz")
    designs["design-v2"] = plantguard.load(FIXTURES / "design-v2.npz")
    for name, design in designs.items():
        arrays = {}
        for engine in "osqp", "c":
            for kind in SAMPLES:
                arrays |= closed_loop(design, engine, kind)
        arrays |= first_alarms(design, arrays["osqp vetting x"], arrays["osqp vetting u"])
        np.savez_compressed(folder / f"{name}-decisions.npz", **arrays)
    sources = generate(designs["unstable"])
    (folder / "pg_example.c").write_text(sources["pg_example.c"])
    (folder / "pg_interface.c").write_text(c_program(sources["pg.h"]))
    interface = {
        "modules": used_names(checkout),
        "commands": flags(),
        "json": {command: json_keys(command, folder / "unstable.npz") for command in JSON_COMMANDS},
        "checksums": {name: checksum(design) for name, design in designs.items()},
    }
    parts = (
        f'"{kind}": {{\n' + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items()) + "\n}"
        for kind, part in interface.items()
    )
    (folder / "interface.json").write_text("{" + ",\n".join(parts) + "}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]), Path(sys.argv[2]))

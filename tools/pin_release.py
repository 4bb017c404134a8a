"""Record what a release decides and what it offers, for tests/compatibility to hold every later one to.

Run it with that release installed, whose module paths it uses: python tools/pin_release.py tests/fixtures/release-0.1
"""

import ast
import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import numpy as np
from plantguard_hil.experiments import random_subject
from plantguard_runtime.codegen import generate, point_in_level

import plantguard
from plantguard.cli import build_parser
from plantguard_hil.demo import EXAMPLE

PACKAGES = "plantguard", "plantguard_hil", "plantguard_offline", "plantguard_runtime"
SAMPLES = 400


def parameters(function: object) -> list[str] | None:
    """Names in order. A trailing `=` marks a default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [p.name + "=" * (p.default is not p.empty) for p in found if p.kind == p.POSITIONAL_OR_KEYWORD]


def defined(tree: ast.AST) -> list[str]:
    names = []
    for node in tree.body:
        targets = getattr(node, "targets", [getattr(node, "target", None)])
        names += [part.id for target in targets if target for part in ast.walk(target) if isinstance(part, ast.Name)]
        names += [node.name] if isinstance(node, ast.FunctionDef | ast.ClassDef) else []
    return [name for name in names if not name.startswith("_")]


def public_names(name: str) -> dict[str, list[str] | None]:
    module = importlib.import_module(name)
    tree, found = ast.parse(Path(module.__file__).read_text()), {}
    classes = {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}
    for key in (*defined(tree), *getattr(module, "__all__", ())):
        value = getattr(module, key)
        found[key] = parameters(value) if inspect.isfunction(value) or key in classes else None
        for member in defined(classes[key]) if key in classes else ():
            if hasattr(value, member):
                inner = getattr(value, member)
                found[f"{key}.{member}"] = parameters(inner) if inspect.isfunction(inner) else None
    return found


def interface() -> dict[str, object]:
    modules = [*PACKAGES]
    for package in PACKAGES:
        walk = pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}.")
        modules += [module.name for module in walk if not module.name.endswith("__main__")]
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {
        name: [flag for action in parser._actions for flag in action.option_strings or [action.dest]]
        for name, parser in commands.items()
    }
    return {"modules": {name: public_names(name) for name in modules}, "commands": flags}


def decisions(design: plantguard.Design) -> dict[str, np.ndarray]:
    """Runs on the centre model, with jumps, alarms, and readings and commands that are missing or wrong."""
    random, states, inputs = np.random.default_rng(0), design.states, design.inputs
    guards, detector = {name: plantguard.Guard(design, name) for name in ("osqp", "c")}, plantguard.Detector(design)
    rows = []
    for k in range(SAMPLES):
        if k % 10 == 0:
            level = 0 if k % 20 else int(random.integers(design.depth + 1))
            x = point_in_level(design, level, random.normal(size=len(states)), 4.0 if k % 100 == 40 else 0.98)
        command, luck = random.uniform(inputs.lower, inputs.upper), random.integers(40)
        command[0] = {0: np.nan, 1: inputs.upper[0] + 0.01 * inputs.scale[0]}.get(luck, command[0])
        reading, sent, flag = x * np.nan if luck == 2 else x, None if luck == 3 else command, luck == 4
        row = {"x": reading, "command": command, "sent": sent is not None, "flag": flag}
        row |= {"alarm": detector.check(reading), "accepts": guards["osqp"].accepts(reading, command)}
        detector.expect(reading, sent)
        for name, guard in guards.items():
            decision = guard.step(reading, sent, flag)
            row |= {f"{name}_{key}": value for key, value in decision._asdict().items()}
            row[f"{name}_reason"] = decision.reason.value
        rows.append(row)
        x = states.unscaled(design.model.centre @ np.r_[states.scaled(x), inputs.scaled(decision.u), 1.0])
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def main(folder: Path) -> None:
    four = random_subject(4, 2, 0.97, 3)
    designs = {
        "two-states": plantguard.design_plant(EXAMPLE / "plant.toml"),
        "four-states": plantguard.design_plant(four.table | {"design": {"levels": 4}}, four.logs),
    }
    for name, design in designs.items():
        plantguard.save(design, folder / f"{name}.npz")
        np.savez_compressed(folder / f"{name}-decisions.npz", **decisions(design))
    sources = generate(designs["two-states"])
    for name in "pg_example.c", "pg_selftest.c":
        (folder / name).write_text(sources[name])
    lines = (
        f'"{kind}": {{\n' + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items()) + "\n}"
        for kind, part in interface().items()
    )
    (folder / "interface.json").write_text("{" + ",\n".join(lines) + "}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

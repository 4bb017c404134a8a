"""The names of an installed release that its own manual, tests and benchmarks use, with their arguments."""

import ast
import importlib
import inspect
import pkgutil
import re
from enum import Enum
from pathlib import Path
from types import ModuleType

PACKAGES = "plantguard", "plantguard_hil", "plantguard_offline", "plantguard_runtime"

Names = dict[str, list[str] | None]


def parameters(value: object) -> list[str] | None:
    """Names in order, and then those that only a keyword gives, after a `*`. A trailing `=` marks a default."""
    if not (inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, (Enum, BaseException)))):
        return None
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    marks = {inspect.Parameter.POSITIONAL_OR_KEYWORD: "", inspect.Parameter.KEYWORD_ONLY: "*"}
    return [marks[p.kind] + p.name + ("" if p.default is p.empty else "=") for p in found if p.kind in marks]


def modules() -> dict[str, ModuleType]:
    names = [*PACKAGES]
    for package in PACKAGES:
        walk = pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}.")
        names += [module.name for module in walk if not module.name.endswith("__main__")]
    return {name: importlib.import_module(name) for name in names}


def dotted_names(source: str) -> set[str]:
    """Each full name that a program imports, or reaches through something that it imported."""
    nodes, imported, found = list(ast.walk(ast.parse(source))), {}, set()
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            imported |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            imported |= {alias.asname or alias.name: alias.name for alias in node.names}
    for node in nodes:
        match node:
            case ast.Attribute(value=ast.Name(id=owner), attr=name) if owner in imported:
                found.add(f"{imported[owner]}.{name}")
            case ast.Call(args=[ast.Name(id=owner), ast.Constant(value=str(name)), *_]) if owner in imported:
                found.add(f"{imported[owner]}.{name}")  # as in monkeypatch.setattr(module, "name", ...)
    return found | set(imported.values())


def used_names(checkout: Path) -> dict[str, Names]:
    """By module. A member of a class that is used counts as used if any attribute has its name."""
    programs = [path.read_text() for top in ("tests", "benchmarks") for path in (checkout / top).rglob("*.py")]
    manual = "\n".join(path.read_text() for path in [checkout / "README.md", *(checkout / "docs").glob("*.md")])
    attributes = set(re.findall(r"\.([a-zA-Z]\w*)", "\n".join([*programs, manual])))
    attributes |= set(re.findall(r"`([a-zA-Z]\w*)", manual))
    known = modules()
    used = {f"plantguard.{name}" for name in [*known["plantguard"].__all__, "GuardedActions"]}
    used |= set(re.findall(r"\bplantguard\w*(?:\.\w+)+", "\n".join([*programs, manual])))
    for program in programs:
        used |= dotted_names(program)
    found: dict[str, Names] = {}
    for full in sorted(used):
        path, _, name = full.rpartition(".")
        if full in known:
            found.setdefault(full, {})
        elif path in known and not name.startswith("_") and hasattr(known[path], name):
            value = getattr(known[path], name)
            if inspect.ismodule(value):  # one of Python's own, which a test patches
                continue
            found.setdefault(path, {})[name] = parameters(value)
            if inspect.isclass(value):
                for member in sorted(attributes.intersection(dir(value)) - {*dir(tuple), *dir(str), *dir(int)}):
                    found[path][f"{name}.{member}"] = parameters(getattr(value, member))
    return found

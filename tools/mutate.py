"""Change the guard, the detector and the verifier one step at a time, and see whether a test notices."""

import functools
import importlib
import os
import pkgutil
import sys
from collections import defaultdict
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest

from mutants import mutants
from mutation_run import MutationRun, uses_c

PACKAGES = "plantguard_runtime.core", "plantguard_offline.proof"
# The solvers only propose, `holding` only sets a wish, and the others only speak or pick points for tests.
UNTRUSTED = "active_set", "osqp_solver", "holding", "explain", "caveats", "points"


def targets() -> dict[str, str]:
    """Modules by label, which is the module's own name, or its policy's for an engine."""
    found = {"guard": "plantguard_runtime.guard"}
    for package in PACKAGES:
        for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            *_, folder, name = module.name.split(".")
            label = folder if name == "engine" and folder != "core" else name
            if not module.ispkg and name not in UNTRUSTED:
                found[f"{folder}-{name}" if label in found else label] = module.name
    return found


def function_of(module: str, name: str):
    first, _, second = name.partition(".")
    found = vars(importlib.import_module(module))[first]
    found = vars(found)[second] if second else found
    for wrapped in "fget", "func", "__func__", "__wrapped__":
        found = getattr(found, wrapped, None) or found
    return found


class PythonRun(MutationRun):
    """A mutant is patched into its function."""

    tests = "tests/runtime/core", "tests/offline/proof", "--ignore=tests/runtime/core/test_promise.py"
    section = "harmless"

    def __init__(self) -> None:
        self.changes, self.mutants, self.reached = [], [], defaultdict(set)
        for label, module in targets().items():
            for mutant in mutants(Path(importlib.import_module(module).__file__)):
                self.changes.append((label, function_of(module, mutant.function), mutant))
                self.mutants.append(f"{label}.{mutant.function.split('.')[-1]}: {mutant.change}")

    @functools.cached_property
    def shared(self) -> list[object]:
        """The designs that tests share, and their channels."""
        filters, support = map(importlib.import_module, ("filters", "support"))
        designs = [support.case(name).design for name in support.CASES]
        designs += [*map(filters.filter_design, filters.NAMES), support.two_tank()]
        return designs + [channels for design in designs for channels in (design.states, design.inputs)]

    def passes(self, number: int) -> bool:
        for holder in self.shared:  # what it has already worked out would hide a mutant
            for name, member in vars(type(holder)).items():
                if isinstance(member, functools.cached_property):
                    vars(holder).pop(name, None)
        return super().passes(number)

    def chosen(self, item: pytest.Item) -> bool:
        return not uses_c(item) or "test_health" in item.nodeid

    def learn(self, number: int) -> bool:
        seen, _ = set(), self.shared  # those are made first, so that no test seems to reach the designer's calls
        sys.settrace(lambda frame, *_: seen.add(frame.f_code))
        passed = self.passes(number)
        sys.settrace(None)
        for code in seen:
            self.reached[code.co_filename, code.co_qualname].add(number)
        return passed

    def reaching(self, mutant: int) -> list[int]:
        label, function, change = self.changes[mutant]
        numbers = self.reached[function.__code__.co_filename, change.function]
        return [number for number in numbers if label == "guard" or not uses_c(self.items[number])]

    def apply(self, mutant: int) -> None:
        _, function, change = self.changes[mutant]
        function.__code__ = change.code


if __name__ == "__main__":
    sys.exit(PythonRun().main(__doc__))

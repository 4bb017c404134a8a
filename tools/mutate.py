"""Change the guard, the health check, the detector and the verifier one step at a time, and see whether a test notices.

The tests run once, to learn which of them reach each function. Each mutant is then patched into a fork of this
process, which runs only those tests, so the source files are never touched. tools/survivors.toml gives the reason why
each known survivor is harmless. Any other survivor fails the run. Arguments narrow it to mutants whose description
contains one of them.
"""

import functools
import gc
import importlib
import os
import signal
import sys
import time
import tomllib
from collections import Counter, defaultdict
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from _pytest.runner import runtestprotocol

from mutants import Mutant, mutants

ROOT = Path(__file__).parents[1]
CORE = "plantguard_runtime.core"
# The solvers only propose and `explain` only speaks, so neither is here. Nor is `holding`, which only sets a wish.
TARGETS = {
    "guard": "plantguard_runtime.guard",
    "park": f"{CORE}.park.engine",
    "emergency": f"{CORE}.park.emergency",
    "filter": f"{CORE}.filter.engine",
    **{name: f"{CORE}.filter.{name}" for name in ("planner", "rows")},
    **{
        name: f"{CORE}.{name}"
        for name in ("engine", "health", "memory", "detector", "reach", "vectors", "parts", "design")
    },
    **{name: f"plantguard_offline.proof.{name}" for name in ("verify", "plans", "claims", "certify")},
}
TESTS = ["tests/runtime/core", "tests/offline/proof", "--ignore=tests/runtime/core/test_promise.py"]
PATIENCE = 20  # times a test's own duration, after which a mutant counts as hung


def function_of(module: str, name: str):
    first, _, second = name.partition(".")
    found = vars(importlib.import_module(module))[first]
    found = vars(found)[second] if second else found
    return getattr(found, "fget", None) or getattr(found, "func", found)


class Mutator:
    """A pytest plugin that takes over the run."""

    def __init__(self, wanted: list[str]) -> None:
        every = (
            (label, mutant)
            for label, module in TARGETS.items()
            for mutant in mutants(Path(importlib.import_module(module).__file__))
        )
        named = (
            (f"{label}.{mutant.function.split('.')[-1]}: {mutant.change}", label, mutant) for label, mutant in every
        )
        self.mutants = [entry for entry in named if any(part in entry[0] for part in wanted or [""])]
        self.reached, self.durations, self.kills = defaultdict(set), {}, defaultdict(Counter)
        self.running, self.survivors = {}, []
        groups = tomllib.loads((ROOT / "tools/survivors.toml").read_text(encoding="utf-8"))["harmless"]
        self.known = {mutant for group in groups for mutant in group["mutants"]}

    def passes(self, number: int) -> bool:
        for design in self.designs:  # what a shared design has worked out would hide a mutant
            for name, member in vars(type(design)).items():
                if isinstance(member, functools.cached_property):
                    vars(design).pop(name, None)
        item = self.items[number]
        # Naming the session as the next item keeps its fixtures, and tears down all the rest.
        return not any(report.failed for report in runtestprotocol(item, log=False, nextitem=item.session))

    def learn(self) -> None:
        filters, support = map(importlib.import_module, ("filters", "support"))
        self.designs = [support.case(name).design for name in support.CASES] + list(
            map(filters.filter_design, filters.NAMES)
        )
        self.designs.append(support.two_tank())
        self.designs += [channels for design in self.designs for channels in (design.states, design.inputs)]
        for number, item in enumerate(self.items):
            seen, began = set(), time.process_time()
            sys.settrace(lambda frame, *_, seen=seen: seen.add(frame.f_code))
            passed = self.passes(number)
            sys.settrace(None)
            if not passed:
                pytest.exit(f"{item.nodeid} fails with no mutation.", 1)
            self.durations[number] = time.process_time() - began
            for code in seen:
                self.reached[code.co_filename, code.co_qualname].add(number)
        gc.freeze()

    def start(self, description: str, label: str, mutant: Mutant) -> None:
        """Tests that killed this function's other mutants go first, and then the quick ones."""
        function, kills = function_of(TARGETS[label], mutant.function), self.kills[label, mutant.function]
        numbers = self.reached[function.__code__.co_filename, mutant.function]
        numbers = [n for n in numbers if label == "guard" or not uses_c(self.items[n])]
        source, sink = os.pipe()
        if child := os.fork():
            os.close(sink)
            self.running[child] = description, source, kills
            return
        try:
            for descriptor in 1, 2:
                os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
            function.__code__ = mutant.code
            for number in sorted(numbers, key=lambda n: (self.durations[n] + 0.01) / (kills[n] + 0.02)):
                signal.setitimer(signal.ITIMER_PROF, 2 + PATIENCE * self.durations[number])
                if not self.passes(number):
                    os.write(sink, str(number).encode())
                    os._exit(1)
            os._exit(0)
        finally:
            os._exit(1)

    def reap(self) -> None:
        child, status = os.wait()
        description, source, kills = self.running.pop(child)
        kills.update(map(int, os.read(source, 20).split()))
        os.close(source)
        if status == 0:
            self.survivors.append(description)
            print("known  " if description in self.known else "SURVIVED", description, flush=True)

    def pytest_runtest_makereport(self, item: pytest.Item, call: pytest.CallInfo) -> pytest.TestReport:
        """Only the outcome matters, and a traceback takes longer to format than most tests take to run."""
        failed = call.excinfo is not None and not call.excinfo.errisinstance(pytest.skip.Exception)
        outcome = "failed" if failed else "skipped" if call.excinfo else "passed"
        return pytest.TestReport(item.nodeid, item.location, {}, outcome, None, call.when)

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        self.items = [item for item in session.items if not uses_c(item) or "test_health" in item.nodeid]
        self.learn()
        for entry in self.mutants:
            if len(self.running) >= len(os.sched_getaffinity(0)):
                self.reap()
            self.start(*entry)
        while self.running:
            self.reap()
        return True


def uses_c(item: pytest.Item) -> bool:
    return "kernel" in item.name or (hasattr(item, "callspec") and item.callspec.params.get("engine") == "c")


def main(wanted: list[str]) -> int:
    os.chdir(ROOT)
    mutator = Mutator(wanted)
    if pytest.main(["-qs", "--assert=plain", "-p", "no:cacheprovider", "-p", "no:faulthandler", *TESTS], [mutator]):
        return 1
    count, survivors = len(mutator.mutants), mutator.survivors
    unexplained = [description for description in survivors if description not in mutator.known]
    for description in [] if wanted else sorted(mutator.known - set(survivors)):
        print("listed, but killed or gone:", description)
    print(
        f"{count} mutants: {count - len(survivors)} killed, {len(survivors) - len(unexplained)} harmless, "
        f"{len(unexplained)} unexplained"
    )
    return bool(unexplained)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

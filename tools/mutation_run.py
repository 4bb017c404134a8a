"""Try mutants against the tests, each in a fork of this process, so that no source file is touched.

The tests run once, to learn which of them reach each mutant. A fork then runs only those. tools/survivors.toml gives
the reason why each known survivor is harmless, and any other survivor fails the run.
"""

import argparse
import gc
import os
import random
import signal
import time
import tomllib
from collections import Counter, defaultdict
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol

ROOT = Path(__file__).parents[1]
PATIENCE = 10  # times a test's own duration, after which a mutant counts as hung


def uses_c(item: pytest.Item) -> bool:
    return "kernel" in item.name or (hasattr(item, "callspec") and item.callspec.params.get("engine") == "c")


class MutationRun:
    """A pytest plugin that takes over the run. A mutant is known by its description, `place.function: change`."""

    tests: tuple[str, ...]
    section: str  # of survivors.toml
    mutants: list[str]

    def chosen(self, item: pytest.Item) -> bool:
        raise NotImplementedError

    def learn(self, number: int) -> bool:
        """Run one test, and note what it reaches. Returns whether it passed."""
        raise NotImplementedError

    def reaching(self, mutant: int) -> list[int]:
        raise NotImplementedError

    def apply(self, mutant: int) -> None:
        raise NotImplementedError

    def passes(self, number: int) -> bool:
        item = self.items[number]
        # Naming the session as the next item keeps its fixtures, and tears down all the rest.
        return not any(report.failed for report in runtestprotocol(item, log=False, nextitem=item.session))

    def start(self, mutant: int) -> None:
        """Tests that killed this function's other mutants go first, and then the quick ones."""
        kills = self.kills[self.mutants[mutant].partition(":")[0]]
        source, sink = os.pipe()
        if child := os.fork():
            os.close(sink)
            self.running[child] = self.mutants[mutant], source, kills
            return
        try:
            for descriptor in 1, 2:
                os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
            numbers = sorted(self.reaching(mutant), key=lambda n: (self.durations[n] + 0.01) / (kills[n] + 0.02))
            self.apply(mutant)
            for number in numbers:
                signal.setitimer(signal.ITIMER_PROF, 1 + PATIENCE * self.durations[number])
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
        self.tried += 1
        if status == 0:
            self.survivors.append(description)
            print("known   " if self.is_known(description) else "SURVIVED", description, flush=True)

    def is_known(self, description: str) -> bool:
        """An entry that ends in a colon stands for all of a function's mutants."""
        return description in self.known or description.partition(":")[0] + ":" in self.known

    def pytest_runtest_makereport(self, item: pytest.Item, call: pytest.CallInfo) -> pytest.TestReport:
        """Only the outcome matters, and a traceback takes longer to format than most tests take to run."""
        failed = call.excinfo is not None and not call.excinfo.errisinstance(pytest.skip.Exception)
        outcome = "failed" if failed else "skipped" if call.excinfo else "passed"
        return pytest.TestReport(item.nodeid, item.location, {}, outcome, None, call.when)

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        self.items, self.durations = list(filter(self.chosen, session.items)), {}
        for number, item in enumerate(self.items):
            began = time.process_time()
            if not self.learn(number):
                pytest.exit(f"{item.nodeid} fails with no mutation.", 1)
            self.durations[number] = time.process_time() - began
        print(f"{len(self.items)} tests pass with no mutation, in {sum(self.durations.values()):.0f} s.", flush=True)
        gc.freeze()
        end = time.monotonic() + 60 * self.options.minutes
        for mutant in self.wanted:
            if len(self.running) >= self.options.workers:
                self.reap()
            if time.monotonic() > end:
                break
            self.start(mutant)
        while self.running:
            self.reap()
        return True

    def main(self, description: str) -> int:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("parts", nargs="*", help="only the mutants whose description contains one of these")
        parser.add_argument("--minutes", type=float, default=float("inf"), help="try a random sample for this long")
        parser.add_argument("--workers", type=int, default=len(os.sched_getaffinity(0)))
        options = self.options = parser.parse_args()
        self.wanted = [i for i, text in enumerate(self.mutants) if any(part in text for part in options.parts or [""])]
        random.Random(0).shuffle(self.wanted)
        groups = tomllib.loads((ROOT / "tools/survivors.toml").read_text(encoding="utf-8")).get(self.section, ())
        self.known = {mutant for group in groups for mutant in group["mutants"]}
        self.kills, self.running, self.survivors, self.tried = defaultdict(Counter), {}, [], 0
        os.chdir(ROOT)
        quietly = "-qs", "--assert=plain", "-p", "no:cacheprovider", "-p", "no:faulthandler"
        if pytest.main([*quietly, *self.tests], [self]):
            return 1
        unexplained = [description for description in self.survivors if not self.is_known(description)]
        if self.tried == len(self.mutants):
            for description in sorted(self.known - set(self.survivors)):
                if not description.endswith(":"):
                    print("listed, but killed or gone:", description)
        print(
            f"{self.tried} of {len(self.mutants)} mutants tried: {self.tried - len(self.survivors)} killed, "
            f"{len(self.survivors) - len(unexplained)} harmless, {len(unexplained)} unexplained"
        )
        return bool(unexplained)

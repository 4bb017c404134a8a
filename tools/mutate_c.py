"""Change the C kernel one step at a time, and see whether a test notices.

Each design's kernel is compiled once, with every mutant in it, so a mutant costs a fork and no compilation.
"""

import ctypes
import os
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pytest

from c_coverage import TESTS
from c_mutants import Schemata
from mutation_run import MutationRun, uses_c
from plantguard_runtime.c import compiler, tables
from plantguard_runtime.design_file import checksum

SWITCH = """
#define PG_NO_VECTORS
int alive = -1;
char reached[%d];
#define MUTANT(n) (reached[n] = 1, alive == (n))
"""


class KernelRun(MutationRun):
    tests = *TESTS, "tests/compatibility/test_filter_release.py", "tests/compatibility/test_release.py"
    section = "harmless_in_c"

    def __init__(self, folder: Path) -> None:
        schemata, parts = Schemata(), sorted({part for parts in tables.KERNEL_PARTS.values() for part in parts})
        self.parts = {tables.template(part): schemata.add(part[:-2], tables.template(part)) for part in parts}
        union = tables.template("regions.c").rpartition("@};")[2]  # past the lines that differ between designs
        self.parts[union] = schemata.add("regions", union)
        self.mutants, self.folder = schemata.descriptions, folder
        self.libraries, self.sources, self.reached, self.alive = {}, {}, defaultdict(list), -1
        self.make_sources, tables.kernel_sources = tables.kernel_sources, self.kernel_sources
        compiler.load_library = self.load_library

    def kernel_sources(self, design) -> dict[str, str]:
        """Writing out the tables takes longer than most tests do."""
        if (key := checksum(design)) not in self.sources:
            self.sources[key] = self.make_sources(design)
        return dict(self.sources[key])

    def load_library(self, sources: dict[str, str], main: str) -> ctypes.PyDLL:
        if (key := tuple(sorted(sources.items()))) not in self.libraries:
            folder, kernel = Path(tempfile.mkdtemp(dir=self.folder)), sources["pg.c"]
            for plain, mutated in self.parts.items():
                kernel = kernel.replace(plain, mutated)
            for name, text in (sources | {"pg.c": SWITCH % len(self.mutants) + kernel}).items():
                (folder / name).write_text(text, encoding="utf-8")
            # Each library keeps to its own switch, though they all give it one name.
            compiler.compile_library(folder / "kernel.so", "-O1", "-w", "-Wl,-Bsymbolic", folder / main)
            self.libraries[key] = ctypes.PyDLL(str(folder / "kernel.so"))
        ctypes.c_int.in_dll(self.libraries[key], "alive").value = self.alive
        return self.libraries[key]

    def chosen(self, item: pytest.Item) -> bool:
        return uses_c(item)

    def learn(self, number: int) -> bool:
        passed, reached = self.passes(number), np.zeros(len(self.mutants), np.int8)
        for library in self.libraries.values():
            marks = np.frombuffer((ctypes.c_char * len(reached)).in_dll(library, "reached"), np.int8)
            reached |= marks
            marks[:] = 0
        for mutant in np.flatnonzero(reached):
            self.reached[mutant].append(number)
        return passed

    def reaching(self, mutant: int) -> list[int]:
        return self.reached[mutant]

    def apply(self, mutant: int) -> None:
        self.alive = mutant
        for library in self.libraries.values():
            ctypes.c_int.in_dll(library, "alive").value = mutant


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(KernelRun(Path(scratch)).main(__doc__))

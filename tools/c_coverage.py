"""Run the guard's tests on an instrumented kernel, and fail unless they reach every line of it, under both policies."""

import ctypes
import json
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from mutation_run import uses_c
from plantguard_runtime.c import compiler
from plantguard_runtime.c.tables import KERNEL_PARTS, template

ROOT = Path(__file__).parents[1]
TESTS = [
    "tests/runtime/core",
    "tests/runtime/c/test_twins.py",
    "tests/runtime/c/test_script.py",
    "tests/runtime/c/test_precision.py",
    "tests/runtime/c/test_fallbacks.py",
    "--ignore=tests/runtime/core/test_promise.py",
]
DUMP = "\nvoid __gcov_dump(void);\nvoid dump(void) { __gcov_dump(); }\n"


def parts_of(header: str) -> tuple[str, ...]:
    """The files that make up pg.c, in order."""
    parts = KERNEL_PARTS["filter" if "under the filter policy" in header else "park"]
    regions = int(re.search(r"#define PG_REGIONS (\d+)", header)[1])
    return parts if regions == 1 else ("regions.h", *(*parts, "region.c") * regions, "regions.c")


class Instrumenter:
    """A pytest plugin. Every kernel that the tests load is built with counters, in a folder of its own."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.built = folder, {}

    def load_library(self, sources: dict[str, str], main: str) -> ctypes.PyDLL:
        key = repr(sorted(sources.items()))
        if key not in self.built:
            folder = Path(tempfile.mkdtemp(dir=self.folder))
            for name, text in sources.items():
                (folder / name).write_text(text + DUMP * (name == main), encoding="utf-8")
            compiler.compile_library(folder / "kernel.so", "-O0", "--coverage", folder / main)
            self.built[key] = ctypes.PyDLL(str(folder / "kernel.so")), folder, parts_of(sources["pg.h"])
        return self.built[key][0]

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        items[:] = filter(uses_c, items)

    def counts(self) -> Counter[tuple[str, int]]:
        """How often each line ran, by the part of the kernel that it comes from."""
        total = Counter()
        for library, folder, parts in self.built.values():
            library.dump()
            places = [(part, i + 1) for part in parts for i in range(template(part).count("\n"))]
            report = subprocess.check_output(["gcov", "--json-format", "--stdout", *folder.glob("*.gcda")], cwd=folder)
            (kernel,) = (file for file in json.loads(report)["files"] if file["file"].endswith("pg.c"))
            for line in kernel["lines"]:
                total[places[line["line_number"] - 1]] += line["count"]
        return total


def main() -> int:
    os.chdir(ROOT)
    with tempfile.TemporaryDirectory() as scratch:
        plugin = Instrumenter(Path(scratch))
        compiler.load_library = plugin.load_library
        if pytest.main(["-q", "-p", "no:cacheprovider", *TESTS], [plugin]):
            return 1
        counts = plugin.counts()
    missed = sorted(place for place, count in counts.items() if not count)
    for part, line in missed:
        print(f"{part}:{line} never ran: {template(part).splitlines()[line - 1].strip()}")
    print(f"The tests ran {len(counts) - len(missed)} of the kernel's {len(counts)} lines.")
    expected = {part for parts in KERNEL_PARTS.values() for part in parts} | {"region.c", "regions.c"}
    return bool(missed or expected - {part for part, _ in counts})


if __name__ == "__main__":
    sys.exit(main())

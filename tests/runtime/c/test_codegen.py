"""The generated C: strict builds, sanitisers, other processors, and the copy in generated/."""

import dataclasses
import subprocess

import pytest

import plantguard
from filters import NAMES, filter_design
from plantguard import Guard, PlantguardError
from plantguard_hil.bench.footprint import cortex_m4
from plantguard_runtime.c.codegen import generate
from plantguard_runtime.c.tables import kernel_sources
from support import GENERATED, need
from support import case as get_case

STRICT = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Wvla", "-Werror"]
SANITISERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
FOLDER = GENERATED.parent


def write(folder, sources):
    for name, text in sources.items():
        (folder / name).write_text(text)


def build_and_run(folder, *arguments, compiler="cc", runner=()):
    need(compiler, *runner)
    subprocess.run([compiler, *STRICT, "-o", "program", *arguments], cwd=folder, check=True)
    # Leak detection needs ptrace, which containers often forbid, and the kernel has no heap.
    return subprocess.run(
        [*runner, "./program"],
        cwd=folder,
        capture_output=True,
        text=True,
        check=False,
        env={"ASAN_OPTIONS": "detect_leaks=0"},
    )


def test_the_self_test_passes_under_the_sanitisers(case, tmp_path):
    write(tmp_path, generate(case.design))
    done = build_and_run(tmp_path, *SANITISERS, "pg.c", "pg_selftest.c")
    assert (done.returncode, done.stdout) == (0, "96 of 96 vectors agree\n"), done.stderr


@pytest.mark.parametrize("name", NAMES)
def test_the_filters_self_test_passes_too_and_its_kernel_calls_no_library(name, tmp_path):
    write(tmp_path, generate(filter_design(name)))
    done = build_and_run(tmp_path, *SANITISERS, "-O1", "pg.c", "pg_selftest.c")
    assert (done.returncode, done.stdout) == (0, "96 of 96 vectors agree\n"), done.stderr
    subprocess.run(["cc", "-std=c99", "-fno-stack-protector", "-c", "pg.c"], cwd=tmp_path, check=True)
    assert not subprocess.check_output(["nm", "-u", tmp_path / "pg.o"])


def test_the_self_test_fails_on_a_weakened_kernel(two_tank, tmp_path):
    sources = generate(two_tank)
    write(tmp_path, sources | {"pg.c": sources["pg.c"].replace("&& flag &&", "&& flag > 1 &&")})
    assert build_and_run(tmp_path, "pg.c", "pg_selftest.c").returncode == 1


def test_the_shipped_c_passes_on_64_bit_arm(tmp_path):
    sources = FOLDER / "pg.c", FOLDER / "pg_selftest.c"
    done = build_and_run(tmp_path, "-static", *sources, compiler="aarch64-linux-gnu-gcc", runner=["qemu-aarch64"])
    assert done.stdout == "96 of 96 vectors agree\n"


def test_the_example_takes_over_when_a_command_is_lost(tmp_path):
    lines = build_and_run(tmp_path, FOLDER / "pg.c", FOLDER / "pg_example.c").stdout.splitlines()
    assert ["emergency" in line for line in lines] == [False, False, True, False]


def test_it_fits_a_cortex_m4(two_tank):
    need("arm-none-eabi-gcc")
    size = cortex_m4(two_tank)
    assert size["flash"] <= 128_000
    assert size["ram"] <= 4000


def test_it_calls_no_library_and_keeps_no_state(tmp_path):
    need("cc", "nm")
    subprocess.run(["cc", "-std=c99", "-fno-stack-protector", "-c", FOLDER / "pg.c"], cwd=tmp_path, check=True)
    kinds = {line.split()[-2] for line in subprocess.check_output(["nm", tmp_path / "pg.o"], text=True).splitlines()}
    assert kinds <= {"T", "t", "r"}


def test_two_designs_share_a_program(two_tank, tmp_path):
    write(tmp_path, generate(two_tank, "tanks") | generate(get_case("one state").design, "oven"))
    (tmp_path / "main.c").write_text(
        '#include "tanks.h"\n#include "oven.h"\nint main(void) { tanks_guard a; oven_guard b; tanks_guard_reset(&a);'
        "oven_guard_reset(&b); return 10 * TANKS_STATES + OVEN_STATES; }\n"
    )
    assert build_and_run(tmp_path, "main.c", "tanks.c", "oven.c").returncode == 21


def test_no_text_of_the_users_reaches_the_source(two_tank):
    states = dataclasses.replace(two_tank.states, names=("*/ evil", "evil"), units=("evil", "evil"))
    assert "evil" not in "".join(generate(dataclasses.replace(two_tank, name="*/ evil", states=states)).values())
    with pytest.raises(PlantguardError, match="prefix"):
        generate(two_tank, "../x; y")


def test_generated_is_verified_and_current(two_tank):
    assert len(plantguard.verify(GENERATED)) == 8
    for name, text in kernel_sources(two_tank).items():
        stored = (FOLDER / name).read_text()
        if name == "pg_tables.h":  # a few tables come from an inverse, whose last digit varies by machine
            assert sum(a != b for a, b in zip(stored.splitlines(), text.splitlines(), strict=True)) < 30
        else:
            assert stored == text, "run make generated"


def test_the_engine_compiles_once_and_explains_a_missing_compiler(two_tank, tmp_path, monkeypatch):
    need("cc")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setenv("CC", "no-such-compiler")
        with pytest.raises(PlantguardError, match=r"needs a C compiler.*osqp"):
            Guard(two_tank, "c")
    Guard(two_tank, "c")
    monkeypatch.setenv("CC", "no-such-compiler")
    assert not Guard(two_tank, "c").step([0, 0], [0, 0, 0]).emergency


def test_a_damaged_cache_is_rebuilt_and_not_run(two_tank, tmp_path, monkeypatch):
    need("cc")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "first"))
    Guard(two_tank, "c")
    (built,) = tmp_path.glob("first/plantguard/*.so")
    (tmp_path / "plantguard").mkdir(0o700)
    (tmp_path / "plantguard" / built.name).write_bytes(built.read_bytes()[:9000])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert not Guard(two_tank, "c").step([0, 0], [0, 0, 0]).emergency

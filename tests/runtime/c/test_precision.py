"""The check that floats begin, the search in single precision, and the builds with and without vectors."""

import ctypes
import functools
import subprocess
from fractions import Fraction

import numpy as np
import pytest

import plantguard
from plantguard_hil.bench.filter_race import hostile_run
from plantguard_runtime.c import compiler
from plantguard_runtime.c.codegen import generate, kernel
from plantguard_runtime.core.decision import REASONS, Reason
from plantguard_runtime.core.tolerances import PLAN_RADIUS
from support import FIXTURES, need, within

PROBE = """
#include "pg.c"
int check(const double *point) { return is_good(point); }

/* Each row's value in floats, and the bound on its error. */
void screen_all(const double *point, double *values, double *errors)
{
    float rough[WIDTH];
    const float size = round_point(point, rough);
    for (int r = 0; r < BLOCKS * LANES; r++) {
        block found;
        screen(r / LANES, rough, size, &found);
        values[r] = found.lane[r % LANES];
        errors[r] = ROUGH_ERROR[r / LANES][r % LANES] * size;
    }
}

int step(pg_guard *guard, int fresh, const double *x, const double *command, double *u)
{
    pg_decision decision;
    if (fresh) pg_guard_reset(guard);
    pg_guard_configure(guard, 0, 0);
    pg_guard_step(guard, x, command, 0, &decision);
    copy(u, decision.u, NU);
    return (int)decision.reason;
}
"""
NEAREST = 1e-12  # to its edge, a row is still decided rightly. Floats alone would be wrong at a millionth.
GUARD_SIZE = 20_000  # doubles: more than any guard here takes


@functools.cache
def stored(name):
    return plantguard.load(FIXTURES / "release-0.2" / f"{name}.npz")


def probe(name, single=False, vectors=True):
    need("cc")
    head = "" if vectors else "#define PG_NO_VECTORS\n"
    return compiler.load_library(kernel(stored(name), single) | {"probe.c": head + PROBE}, "probe.c")


def at(array):
    return ctypes.c_void_p(array.ctypes.data)


def exact_excess(rows, point):
    """Of the row that is nearest to breaking, with no rounding at all."""
    nearest = np.argsort(np.abs(rows.rows @ point) - rows.radii)[-3:]
    values = (sum(Fraction(a) * Fraction(b) for a, b in zip(rows.rows[r], point, strict=True)) for r in nearest)
    return max(abs(value) - Fraction(rows.radii[r]) for value, r in zip(values, nearest, strict=True))


@pytest.mark.parametrize("vectors", [True, False])
def test_the_kernels_check_is_right_at_the_very_edge(vectors):
    design, library, random = stored("unstable"), probe("unstable", True, vectors), np.random.default_rng(0)
    rows, centre = design.step_rows, np.eye(design.step_rows.rows.shape[1])[design.layout.width - 1]
    start, tried = rows.rows @ centre, set()
    for k in range(600):
        direction = rows.rows[k % len(start)] * random.choice([-1, 1]) + 0.3 * random.normal(size=len(centre))
        direction[design.layout.width - 1] = 0
        rates = rows.rows @ direction
        reach = (rows.radii - np.sign(rates) * start) / np.abs(rates)
        tried.add(reach.argmin())
        gap = random.choice([-1, 1]) * 10 ** random.uniform(np.log10(NEAREST), -3)
        point = centre + (reach.min() + gap / abs(rates[reach.argmin()])) * direction
        assert bool(library.check(at(point))) == (exact_excess(rows, point) <= 0) == (gap < 0), k
    assert len(tried) > 20


def test_the_kernels_floats_stay_within_their_bound_and_it_is_not_idle():
    rows, library, random = stored("unstable").step_rows, probe("unstable", True), np.random.default_rng(0)
    (count, width), shares = rows.rows.shape, []
    values, errors = np.zeros((2, count + 100))
    for k in range(300):
        # Every term has the same sign, and every entry of the point is as far from a float as it can be.
        point = np.sign(rows.rows[k % count]) * 2.0 ** random.integers(-30, 11) * (1 + 0.999 * 2.0**-24)
        point[random.integers(width)] = 1e-50 if k % 2 else point[0]
        library.screen_all(at(point), at(values), at(errors))
        shares.append((np.abs(values[:count] - rows.rows @ point) / errors[:count]).max())
    assert 0.05 < max(shares) < 1


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300, 1e39, 1.001 * PLAN_RADIUS])
def test_the_kernels_check_refuses_what_no_float_holds(value):
    design, library = stored("unstable"), probe("unstable", True)
    centre = np.eye(design.step_rows.rows.shape[1])[design.layout.width - 1]
    assert library.check(at(centre))
    for i in range(len(centre)):
        point = np.where(np.arange(len(centre)) == i, value, centre)
        assert not library.check(at(point)), i


def beside(name, leader, other, pattern):
    """Each step of both, from the leader's own state: the reasons, and the inputs' difference in half-ranges."""
    design, random = stored(name), np.random.default_rng(0)
    run, state = hostile_run(design, plantguard.Guard(design), pattern, random), np.zeros(GUARD_SIZE)
    for k, (x, command) in enumerate(zip(run.x, run.commands, strict=True)):
        copied, (u, v) = state.copy(), np.zeros((2, len(command)))
        first = leader.step(at(state), k == 0, at(x), at(command), at(u))
        second = other.step(at(copied), k == 0, at(x), at(command), at(v))
        yield REASONS[first], REASONS[second], np.abs((u - v) / design.inputs.scale).max()


@pytest.mark.parametrize("pattern", ["trajectories", "jumps"])
def test_the_kernel_decides_in_single_precision_as_it_does_in_double(pattern):
    double, single, gaps = zip(*beside("unstable", probe("unstable"), probe("unstable", True), pattern), strict=True)
    assert double == single
    assert double.count(Reason.UNSAFE_COMMAND) > 50
    assert 0 < max(gaps) < 1e-3


def test_the_kernel_gives_the_same_bits_with_and_without_vectors():
    steps = list(beside("unstable", probe("unstable", True), probe("unstable", True, False), "jumps"))
    assert all(first == second and gap == 0 for first, second, gap in steps)


class SingleGuard:
    def __init__(self, name):
        self._library, self._state, self._fresh = probe(name, True), np.zeros(GUARD_SIZE), True

    def reset(self):
        self._fresh = True

    def step(self, x, command):
        u = np.zeros(len(command))
        reason, self._fresh = (
            REASONS[self._library.step(at(self._state), self._fresh, at(x), at(command), at(u))],
            False,
        )
        return plantguard.Decision(u, reason != Reason.ACCEPTED, reason, 0)


@pytest.mark.parametrize("name", ["unstable", "lagging"])
def test_the_kernel_keeps_its_promise_in_single_precision(name):
    design, random, reasons = stored(name), np.random.default_rng(0), set()
    for pattern in ["trajectories", "jumps"] * 4:
        run = hostile_run(design, SingleGuard(name), pattern, random)
        assert within(design.states, run.x)
        reasons |= set(run.reasons)
    assert reasons - {Reason.STARTING} == {Reason.ACCEPTED, Reason.UNSAFE_COMMAND}


def test_on_64_bit_arm_the_filter_uses_neon_and_passes_its_self_test(tmp_path):
    need("aarch64-linux-gnu-gcc", "qemu-aarch64")
    for name, text in generate(stored("unstable")).items():
        (tmp_path / name).write_text(text)
    build = ["aarch64-linux-gnu-gcc", "-std=c99", "-O1", "-Wall", "-Wextra", "-Werror", "-static", "-save-temps=obj"]
    subprocess.run([*build, "-o", "test", "pg.c", "pg_selftest.c"], cwd=tmp_path, check=True)
    products = [line for line in next(tmp_path.glob("*pg.s")).read_text().splitlines() if "fmul\tv" in line]
    assert any(".4s" in line for line in products)
    assert any(".2d" in line for line in products)
    assert subprocess.check_output(["qemu-aarch64", tmp_path / "test"], text=True) == "96 of 96 vectors agree\n"

"""plantguard's own contestants. Each takes samples, and returns microseconds and scaled inputs."""

import ctypes
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from plantguard_runtime.c.compiler import load_library
from plantguard_runtime.c.tables import kernel_sources
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.guard import Guard

from .workloads import Sample

Timed = tuple[Array, Array | None]
Contestant = Callable[[list[Sample]], Timed]
HERE = Path(__file__).parent


def pointer(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def bare_check(design: Design) -> Contestant:
    H, h = design.domain

    def run(samples: list[Sample]) -> Timed:
        times, clock = [], time.perf_counter_ns
        for x, _, _ in samples:
            start = clock()
            (H @ x <= h).all()
            times.append(clock() - start)
        return np.array(times) / 1e3, None

    return run


def python_guard(design: Design, engine: str) -> Contestant:
    guard = Guard(design, engine, on_fault="report")

    def run(samples: list[Sample]) -> Timed:
        times, inputs, clock = [], [], time.perf_counter_ns
        if samples[0].command is not None:
            guard.reset()
        for x, _, command in samples:
            start = clock()
            decision = guard.step(x, command, False)
            times.append(clock() - start)
            inputs.append(decision.u)
        return np.array(times) / 1e3, design.inputs.scaled(np.array(inputs))

    return run


def c_guard(design: Design) -> Contestant:
    sources = {name: (HERE / name).read_text(encoding="utf-8") for name in ("time_guard.c", "stopwatch.h")}
    library = load_library(kernel_sources(design) | sources, "time_guard.c")

    def run(samples: list[Sample]) -> Timed:
        x, times, inputs = (
            np.array([sample.x for sample in samples]),
            np.zeros(len(samples)),
            np.zeros((len(samples), len(design.inputs))),
        )
        commands = None if samples[0].command is None else np.array([sample.command for sample in samples])
        library.time_guard(
            len(samples), pointer(x), None if commands is None else pointer(commands), pointer(times), pointer(inputs)
        )
        return times, design.inputs.scaled(inputs)

    return run

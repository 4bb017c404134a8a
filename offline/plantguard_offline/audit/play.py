"""Play samples through the guard, telling it each time what the plant really got."""

import ctypes
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.c.compiler import load_library
from plantguard_runtime.c.tables import kernel_sources
from plantguard_runtime.core.decision import REASONS, STANDINGS, Reason, Standing
from plantguard_runtime.core.design import Array, Design, Park
from plantguard_runtime.core.health import FAULTS, Fault
from plantguard_runtime.guard import Guard

from ..readers.options import Progress
from .samples import RESTART, Samples
from .starts import warm_starts

_BLOCK_IN_C, _BLOCK_IN_PYTHON = 50_000, 2_000  # samples between reports of progress: a few tenths of a second

Mask = NDArray[np.bool_]
Player = Callable[[slice, Array | None], None]  # plays these rows, after resuming from that past if there is one


class Played(NamedTuple):
    """A row for each sample."""

    decided: Array
    codes: NDArray[np.int32]  # the reason, the level, the fault, the standing, and whether the command was changed
    errors: Array  # the reading less its prediction, scaled; NaN where none was made

    def at(self, rows: NDArray[np.intp]) -> "Played":
        return Played(self.decided[rows], self.codes[rows], self.errors[rows])

    def because(self, *reasons: Reason) -> Mask:
        return np.isin(self.codes[:, 0], [REASONS.index(reason) for reason in reasons])

    def faulted(self, fault: Fault) -> Mask:
        return np.asarray(self.codes[:, 2] == FAULTS.index(fault))

    def stood(self, *standings: Standing) -> Mask:
        return np.isin(self.codes[:, 3], [STANDINGS.index(standing) for standing in standings])

    @property
    def changed(self) -> Mask:
        return np.asarray(self.codes[:, 4] != 0)

    @property
    def levels(self) -> NDArray[np.int32]:
        return self.codes[:, 1]


def batch_library(design: Design) -> ctypes.CDLL:
    source = Path(__file__).with_name("batch.c").read_text(encoding="utf-8")
    return load_library(kernel_sources(design) | {"batch.c": source}, "batch.c")


def _in_python(guard: Guard, samples: Samples, played: Played) -> Player:
    has_command = np.asarray(np.isfinite(samples.commands).all(axis=1))

    def play_rows(rows: slice, past: Array | None) -> None:
        if past is not None:
            guard.resume(samples.applied[rows.start - 1], past)
        for k in range(*rows.indices(len(samples))):
            if samples.missed[k] == RESTART:
                guard.reset()
                guard.applied(samples.applied[k])
            elif samples.missed[k]:
                guard.skip(int(samples.missed[k]))
            decision = guard.step(
                samples.readings[k], samples.commands[k] if has_command[k] else None, samples.flags[k]
            )
            played.decided[k], played.errors[k] = decision.u, np.nan if (error := guard.error) is None else error
            played.codes[k] = (
                REASONS.index(decision.reason),
                decision.level,
                FAULTS.index(guard.health.fault),
                STANDINGS.index(guard.standing),
                decision.emergency,
            )
            guard.applied(samples.applied[k])

    return play_rows


def _in_c(library: ctypes.CDLL, coast: int, samples: Samples, played: Played) -> Player:
    state = np.zeros(library.guard_size() // 8 + 1)
    given = samples.readings, samples.commands, samples.flags, samples.applied, samples.missed
    arrays = [*map(np.ascontiguousarray, given), *played]

    def play_rows(rows: slice, past: Array | None) -> None:
        pointers = [array[rows].ctypes for array in arrays]
        library.play(state.ctypes, len(samples.times[rows]), coast, None if past is None else past.ctypes, *pointers)

    return play_rows


def _errors_with_no_memory(design: Design, samples: Samples) -> Array:
    """Park checks each reading against a set, and keeps no prediction of its own."""
    x, u = design.states.scaled(samples.readings), design.inputs.scaled(samples.applied)
    predicted = np.roll(design.layout.point(x, u) @ design.model.centre.T, 1, axis=0)
    return np.where(samples.missed[:, None] == 0, x - predicted, np.nan)


def play(design: Design, samples: Samples, library: ctypes.CDLL | None, progress: Progress) -> Played:
    """With the compiled kernel if there is one. The guard never trips, so that one fault does not hide the rest.

    Where a recording's guard had tripped, the decision is still the fail-safe.
    """
    count, guard = len(samples), Guard(design, on_fault="report", coast=samples.coast)
    played = Played(
        np.zeros((count, len(design.inputs))), np.zeros((count, 5), np.int32), np.zeros((count, len(design.states)))
    )
    if library is None:
        play_rows, block = _in_python(guard, samples, played), _BLOCK_IN_PYTHON
    else:
        play_rows, block = _in_c(library, guard.coast, samples, played), _BLOCK_IN_C
    pasts = warm_starts(design, samples)
    for start, stop in pairwise(sorted({*range(0, count, block), *pasts, count})):
        if not start % block:
            progress(f"Auditing {samples.source}: {start:,} of {count:,} samples")
        play_rows(slice(start, stop), pasts.get(start))
    tripped = samples.decided_live(Reason.TRIPPED)
    played.decided[tripped], played.codes[tripped, 0] = design.failsafe, REASONS.index(Reason.TRIPPED)
    played.codes[tripped, 4] = True
    if isinstance(design.rules, Park):
        played.errors[:] = _errors_with_no_memory(design, samples)
    return played

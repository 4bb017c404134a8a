"""Far more samples than a campaign can play in Python: the whole closed loop in C, around the generated kernel."""

import ctypes
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np

from plantguard_offline.sets.growth import Progress
from plantguard_runtime.c.compiler import load_library
from plantguard_runtime.c.tables import kernel_sources
from plantguard_runtime.core.design import Array, Channels, Design, Polytope, intersect
from plantguard_runtime.core.tolerances import ROUNDING
from plantguard_runtime.errors import InputError
from plantguard_runtime.guard import Guard

from ..simulate.bound import memory_length
from ..simulate.dynamics import carry_of, domain_in_effects, settled
from ..simulate.plants import hardest_pushes, lasting_effect
from ..simulate.scenario import Scenario
from ..simulate.signals.actuators import drive_of
from ..simulate.simulation import follows
from ..simulate.tracker import Tracker
from .episodes import episode, horizon

MOST_SAMPLES = 10**10
_EPISODE = 20_000  # samples on one plant: enough that setting it up in Python costs little
_BATCH = 50  # episodes in one task. It is fixed, so that results do not depend on the number of workers.
_REFERENCES = 32
_FORGETTING = 3  # memory lengths: by then the observers of regions, which start alike, are exact to within rounding
_MOST_STATES = 64  # as in soak.c
_MOST_VALUES = 5  # of a switched input
_PART_ARRAYS = "A B c late start vertices pushes bold law"
_ARRAYS = "parts entry before knots first_knot H h F f G g lower upper values dwell most_move least most references"
_NUMBERS = """size row_count aim_count input_row_count reference_count samples longest_phase follow coast
    open_ended quiet seed"""


class Soaked(NamedTuple):
    samples: int
    violations: int  # of a limit, or of what an actuator can take. An episode ends at its first.
    false_alarms: int
    health_faults: int
    void_decisions: int  # in which the guard declared the promise void
    altered_commands: int  # that the guard called accepted, and did not apply
    missed_forgeries: int
    accepted: int
    forgeries: int  # commands altered on the way, which a detector that hears the guard's account must catch
    closest: float  # the least room that was left to a state limit, in half-ranges

    @property
    def passed(self) -> bool:
        guard = self.violations + self.health_faults + self.void_decisions + self.altered_commands
        return guard + self.false_alarms + self.missed_forgeries == 0


class _Part(ctypes.Structure):
    _fields_ = (*((name, ctypes.c_void_p) for name in _PART_ARRAYS.split()), ("vertex_count", ctypes.c_int64))


class _Episode(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in _ARRAYS.split()),
        *((name, ctypes.c_int64) for name in _NUMBERS.split()),
    )


class _Tally(ctypes.Structure):
    _fields_ = (*((name, ctypes.c_int64) for name in Soaked._fields[:-1]), ("closest", ctypes.c_double))


def _limits(channels: Channels, cuts: Polytope) -> Polytope:
    """In the user's units, with rows that measure half-ranges. Only a cut is allowed its rounding."""
    axes = np.diag(2.0 ** -np.round(np.log2(channels.scale)))  # a power of two, so that a value at its limit is exact
    box = Polytope(np.vstack([axes, -axes]), np.concatenate([axes @ channels.upper, -axes @ channels.lower]))
    return intersect(box, channels.unscaled_set(Polytope(cuts.H, cuts.h + ROUNDING)))


def _library(design: Design) -> ctypes.PyDLL:
    loop = Path(__file__).with_name("soak.c").read_text(encoding="utf-8")
    sizes = {"PARKS": int(design.policy == "park"), "LOADS": len(design.loads), "VALUES": _MOST_VALUES}
    sizes["REGIONS"] = len(design.parts)
    defines = "".join(f"#define SOAK_{name} {size}\n" for name, size in sizes.items())
    return load_library(kernel_sources(design) | {"soak.c": defines + loop}, "soak.c")


def _shared_arrays(design: Design) -> dict[str, Array]:
    """What every episode of a design has in common."""
    states, inputs, layout = design.states, design.inputs, design.layout
    (H, h), (G, g) = _limits(states, design.state_cuts), _limits(inputs, design.input_cuts)
    (F, f), drive = domain_in_effects(design), drive_of(design, inputs.operating)
    entry, carry, kept = np.eye(layout.size, layout.states), carry_of(design), design.protected > 0
    entry[layout.states :] = 0.0 if carry is None else carry
    curves = [channels.curve(i) for channels in (states, inputs) for i in range(len(channels))]
    knots = [curve.rows if curve else np.zeros((0, 2)) for curve in curves]
    return {
        "entry": entry,
        "knots": np.vstack(knots),
        "first_knot": np.cumsum([0.0, *map(len, knots)]),
        "H": H[kept],
        "h": h[kept],
        "F": F,
        "f": f,
        "G": G,
        "g": g,
        "lower": inputs.lower,
        "upper": inputs.upper,
        "values": np.array([np.resize(values or np.nan, _MOST_VALUES) for values in drive.values]),
        "dwell": drive.dwell,
        "most_move": drive.most_move,
        "least": design.loads.lower,
        "most": design.loads.upper,
    }


def _law(part: Design) -> Array:
    law = Tracker(part).law
    on_loads = law[:, part.layout.load].copy()
    law[:, part.layout.load] = 0.0
    return np.hstack([law[:, :-1], on_loads, law[:, -1:]])


def _part_arrays(scenario: Scenario, part: Design) -> dict[str, Array]:
    plant, dynamics, inputs, F = scenario.linear_plant(part), scenario.dynamics, part.inputs, part.domain.H
    resting = np.append(inputs.effects(part.resting_input(scenario.start)), part.loads.operating)
    return dynamics._asdict() | {
        "late": plant.late_part(plant.delay)[:, : len(inputs)],
        "start": settled(dynamics, plant.x, resting),
        "vertices": plant.vertices,
        "pushes": hardest_pushes(dynamics, plant.vertices, F, 1 if part.policy == "park" else None),
        "bold": np.where(lasting_effect(dynamics, F) @ dynamics.B[:, : len(inputs)] > 0, inputs.upper, inputs.lower),
    }


def _pointers(arrays: dict[str, Array]) -> dict[str, Any]:
    """Each array is replaced by the copy that is pointed at, so keep `arrays` for as long as the pointers."""
    arrays |= {name: np.ascontiguousarray(values, np.float64) for name, values in arrays.items()}
    return {name: values.ctypes.data for name, values in arrays.items()}


def _run_batch(design: Design, seed: int, lengths: dict[int, int], scale: float, coast: int) -> Soaked:
    run, tally, states = _library(design).soak_run, _Tally(closest=np.inf), design.states
    shared, laws = _shared_arrays(design), [_law(part) for part in design.parts]
    for number, length in lengths.items():
        random, scenario = np.random.default_rng([seed, number, 2]), episode(design, seed, number, 0, scale)[1]
        references = random.uniform(states.lower, states.upper, (_REFERENCES, len(states)))
        arrays = shared | {"before": design.resting_input(scenario.start), "references": references}
        local = [_part_arrays(*pair) | {"law": law} for pair, law in zip(scenario.parts(design), laws, strict=True)]
        parts = (_Part * len(local))(*(_Part(**_pointers(one), vertex_count=len(one["vertices"])) for one in local))
        one = _Episode(
            **_pointers(arrays),
            parts=ctypes.addressof(parts),
            size=design.layout.size,
            row_count=len(arrays["h"]),
            aim_count=len(arrays["f"]),
            input_row_count=len(arrays["g"]),
            reference_count=_REFERENCES,
            samples=length,
            longest_phase=60 + 2 * horizon(design),
            follow=follows(design, coast),
            coast=coast,
            open_ended=not design.protected.all(),
            quiet=scenario.quiet + (_FORGETTING * memory_length(design) if design.regions else 0),
            seed=int(random.integers(2**62)),
        )
        run(ctypes.byref(one), ctypes.byref(tally))
    return Soaked(*(getattr(tally, name) for name in Soaked._fields))


def soak(
    design: Design,
    samples: int,
    seed: int = 0,
    workers: int = -1,
    coast: int | None = None,
    disturbance_scale: float = 1.0,
    progress: Progress = lambda _: None,
) -> Soaked:
    """Guard `samples` samples through the C kernel, on plants from the model set, under honest and hostile commands."""
    if not 1 <= samples <= MOST_SAMPLES:
        raise InputError(f"A soak takes 1 to {MOST_SAMPLES:,} samples. For more, run several with different seeds.")
    if design.layout.size > _MOST_STATES:
        raise InputError(f"A soak takes a memory of up to {_MOST_STATES} entries. Run a campaign instead.")
    coast = Guard(design, coast=coast).coast
    _library(design)  # compiled once, before the workers want it
    starts = range(0, samples, _EPISODE)
    batches = (starts[i : i + _BATCH] for i in range(0, len(starts), _BATCH))
    tasks = (
        joblib.delayed(_run_batch)(
            design, seed, {k // _EPISODE: min(_EPISODE, samples - k) for k in batch}, disturbance_scale, coast
        )
        for batch in batches
    )
    parts: list[Soaked] = []
    for part in joblib.Parallel(workers, return_as="generator", max_nbytes=None)(tasks):
        parts.append(part)
        progress(f"Soak: {min(len(parts) * _BATCH * _EPISODE, samples):,} of {samples:,} samples")
    *counts, closest = zip(*parts, strict=True)
    return Soaked._make([*map(sum, counts), min(closest)])

"""Make one design of several local ones, by putting them in the same units and the same layout."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array, Design, ErrorSums, Evidence, History, Layout, Polytope
from plantguard_runtime.core.shape.regions import Band, Region

from .sets.problem_setup import scaled_cuts
from .spec.plant import Plant


def joined(
    plant: Plant,
    parts: Sequence[Design],
    along: int,
    origin: dict[str, Any],
    load_bands: Sequence[tuple[float, float]] | None = None,
) -> Design:
    """Not yet verified. Each part was designed for channels that are `within` the plant's, and they rise in order.

    `along` is a place in a reading. If that is a load's, `load_bands` gives each part's range of it, unscaled.
    """
    n = len(plant.states)
    if load_bands is None:
        ends, usual = (
            [(part.states.lower[along], part.states.upper[along]) for part in parts],
            plant.states.operating[along],
        )
    else:
        ends, usual = list(load_bands), plant.loads.operating[along - n]
    middle = int(np.argmax([min(usual - lower, upper - usual) for lower, upper in ends]))
    central = parts[middle]
    states = dataclasses.replace(plant.states, operating=central.states.operating)
    inputs = dataclasses.replace(plant.inputs, operating=central.inputs.operating)
    whole = dataclasses.replace(
        central,
        states=states,
        inputs=inputs,
        layout=_widest([part.layout for part in parts]),
        state_cuts=scaled_cuts(plant.state_cuts, states),
        input_cuts=scaled_cuts(plant.input_cuts, inputs),
        origin=origin,
    )
    sums = _alike([part.sums for part in parts], n)
    regions = [_region(whole, part)._replace(sums=each) for part, each in zip(parts, sums, strict=True)]
    for region, band in zip(regions, load_bands or (), strict=False):
        region.band.lower[along], region.band.upper[along] = plant.loads.scaled(np.array(band)[:, None])[:, along - n]
    lower, upper = np.min([r.band.lower for r in regions], axis=0), np.max([r.band.upper for r in regions], axis=0)
    H, h = central.scaled_domain
    hull = Polytope(H, np.concatenate([upper[:n], -lower[:n], h[2 * n :]]))
    own: dict[str, Any] = regions[middle]._asdict() | {"scaled_domain": hull}
    return dataclasses.replace(whole, **own, regions=tuple(regions) if len(regions) > 1 else (), along=along)


def _widest(layouts: list[Layout]) -> Layout:
    readings, inputs, errors, load_lags = np.max(
        [(*one.history, one.errors, one.load_lags) for one in layouts], 0
    ).tolist()
    return Layout(layouts[0].states, layouts[0].inputs, History(readings, inputs), errors, layouts[0].loads, load_lags)


def _alike(every: list[ErrorSums | None], n: int) -> list[ErrorSums | None]:
    """All of one size, with entries and tests that stay at zero."""
    if not any(every):
        return every
    filled = [sums or ErrorSums(np.zeros((0, 0)), np.zeros((0, n)), np.zeros((0, 0)), np.zeros(0)) for sums in every]
    size, tests = max(len(sums.step) for sums in filled), max(len(sums.limits) for sums in filled)
    padded: list[ErrorSums | None] = []
    for step, gain, read, limits, warmup in filled:
        more, others = (0, size - len(step)), (0, tests - len(limits))
        wider = np.pad(step, more), np.pad(gain, (more, (0, 0))), np.pad(read, (others, more))
        padded.append(ErrorSums(*wider, np.pad(limits, others, constant_values=1.0), warmup))
    return padded


def _own_point(whole: Design, part: Design, x: Array, u: Array) -> Array:
    """From the whole's z to the part's, which is measured from x and u."""
    wide, narrow = whole.layout, part.layout
    change = np.zeros((narrow.width, wide.width))
    for name in "readings", "past_inputs", "past_errors", "all_loads", "input":
        rows = change[getattr(narrow, name)]
        rows[:] = np.eye(wide.width)[getattr(wide, name)][: len(rows)]
    change[:, -1] = narrow.point(-narrow.at_rest(x, u), -u)
    return change


def _region(whole: Design, part: Design) -> Region:
    x, u = whole.states.scaled(part.states.operating), whole.inputs.scaled(part.inputs.operating)
    change, size = _own_point(whole, part, x, u), part.layout.size
    to_memory, offset = change[:size, whole.layout.memory], change[:size, -1]
    constant = np.outer(x, np.eye(whole.layout.width)[-1])
    model, evidence, plans = part.model, part.evidence, part.filter_plans
    H, law = plans.H, plans.law
    rest = plans.rest.copy()
    rest[:, -1] += np.append(x, u)
    reach, loads = part.region.h[: 2 * len(x)].reshape(2, -1), np.ones(whole.layout.loads)
    return Region(
        band=Band(
            np.concatenate([x - reach[1], -loads, whole.inputs.scaled(part.inputs.lower)]),
            np.concatenate([x + reach[0], loads, whole.inputs.scaled(part.inputs.upper)]),
        ),
        model=dataclasses.replace(model, centre=model.centre @ change + constant, generators=model.generators @ change),
        model_kind=part.model_kind,
        evidence=Evidence(
            np.column_stack([(evidence.z[:, :-1] - change[:-1, -1]) @ change[:-1, :-1], evidence.z[:, -1]]),
            evidence.successors + x,
            evidence.bound,
            evidence.fit @ change + constant,
        ),
        own_disturbance=part.own_disturbance,
        margin=part.margin,
        reserve=part.reserve,
        sums=part.sums,
        plans=dataclasses.replace(
            plans,
            H=np.hstack([H[:, :size] @ to_memory, H[:, size:]]),
            lower=plans.lower - H[:, :size] @ offset,
            upper=plans.upper - H[:, :size] @ offset,
            law=np.column_stack([law[:, :size] @ to_memory, law[:, size:-1], law[:, -1] + law[:, :size] @ offset + u]),
            rest=rest,
            hold_gain=plans.hold_gain @ to_memory,
        ),
    )

"""What the summary of a design says of its regions and curves. It reads the design alone."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array, Channels, Design

from ..models.behaviour import figure

_ROUNDING = 1e-9  # of a half-range, that a value may gain on its way through a curve and back
_POINTS = 200  # gives a share to about a percent along one state


def amount(channels: Channels, i: int, value: float) -> str:
    value = value if abs(value) > _ROUNDING * channels.scale[i] else 0.0
    return f"{float(f'{value:.4g}'):g} {channels.units[i]}".rstrip()


def band_of(part: Design) -> tuple[Array, Array]:
    """The least and the most of each state that one model serves, in the user's units."""
    upper, lower = part.proved.h[: 2 * len(part.states)].reshape(2, -1)
    return part.states.unscaled(-lower), part.states.unscaled(upper)


def widest(design: Design, sizes: Callable[[Design], list[float]]) -> list[float]:
    """The largest of a size that each part gives as if its states had no curve, where each curve is flattest."""
    states = design.states
    if not design.regions and not states.curves:
        return sizes(design)
    each = [np.array(sizes(part)) * states.scales(*band_of(part))[1] / states.scale for part in design.parts]
    return [float(size) for size in np.minimum(np.max(each, axis=0), np.maximum(2 * states.scale, sizes(design)))]


def covered_volume(design: Design) -> float:
    """The share of the limits, in the user's units, from which the promise holds at rest."""
    states, random = design.states, np.random.default_rng(0)
    shares = np.transpose([random.permutation(np.arange(_POINTS) + 0.5) / _POINTS for _ in states.names])
    points, (H, h) = states.lower + shares * (states.upper - states.lower), design.state_cuts
    allowed = points[(states.scaled(points) @ H.T <= h).all(axis=1)]
    return sum(map(design.covers, allowed)) / max(len(allowed), 1)


def _each(design: Design, record: dict[str, Any]) -> Iterator[str]:
    readings, inputs, states, along = design.readings, design.inputs, design.states, record["along"]
    for region in record["each"]:
        used = [
            f"{name} from {figure(low)} to {amount(inputs, j, float(figure(high)))}"
            for j, (name, (low, high)) in enumerate(zip(inputs.names, region["inputs"], strict=True))
        ]
        bounds = " and ".join(amount(states, i, float(figure(bound))) for i, bound in enumerate(region["bound"]))
        yield (
            f"{readings.names[along]} from {region['min']:.4g} to {amount(readings, along, region['max'])}, with "
            f"{', '.join(used)}: {region['steps']} logged steps, and a bound of {bounds}"
        )


def in_regions(design: Design) -> dict[str, list[str]]:
    """Lines for the summary. Empty for a design that was made from one linear model."""
    if (record := design.origin.get("regions")) is None:
        return {}
    return {
        "regions": list(_each(design, record)),
        "kept_out": [str(line) for line in record["kept_out"]],
        "shape": [f"It is not linear: {record['shape']}.", *map(str, record["learned"])],
    }

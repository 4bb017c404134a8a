"""One design from a chain of regions, with its record."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Design

from ..joining import joined
from ..models.error_sums import Sums
from ..search.ranking import Attempt
from ..spec.plant import Plant
from .chain import Link
from .choice import Regional
from .words import kept_out, learned, profile, steepness

# The caveats of one model that are about the logs or the plant file, and so hold for regions too.
_SHARED_CAVEATS = ("ROWS IN DOUBT", "INPUT TAKEN AS CONTINUOUS")


def _region(link: Link, part: Design, along: int) -> dict[str, Any]:
    """In the user's units. A bound is given for the middle of the region."""
    local, states = link.local, link.local.candidate.plant.states
    middle = (states.lower + states.upper) / 2
    scale = states.scales(middle, middle)[0]
    return {
        "min": float(local.readings.lower[along]),
        "max": float(local.readings.upper[along]),
        "covers": [float(link.low), float(link.high)],
        "inputs": np.transpose(local.inputs).tolist(),
        "steps": len(local.candidate.found.steps),
        "bound": (local.candidate.found.model.bound * scale).tolist(),
        "worst_share": [fit["worst_residual"] / fit["bound"] for fit in part.origin["fit"]],
        "of_which": {cause: (size * scale).tolist() for cause, size in local.shares.items()},
    }


def _origin(regional: Regional, parts: list[Design]) -> dict[str, Any]:
    """Each region's fit is one of `regions`. The rest of the record is that of the region with most steps."""
    curved, chain = regional.curved, regional.chain
    own = max(parts, key=lambda part: part.origin["steps"]).origin
    failures = {"failures": {}, "passed": True, "warnings": []}
    if summed := [part.origin["sums"] for part in parts if "sums" in part.origin]:
        own = own | {"sums": max(summed, key=lambda sums: sums["false_alarms"])}
    return own | {
        "steps": len(curved.steps),
        "fit": [fit | {"held_out": trial} for fit, trial in zip(own["fit"], regional.held_out.trials, strict=True)],
        "prediction": regional.held_out.prediction,
        "validation": own["validation"] | failures,
        "caveats": [caveat for caveat in own["caveats"] if caveat.startswith(_SHARED_CAVEATS)],
        "usual_errors": [part.origin["usual_errors"] for part in parts] if len(parts) > 1 else own["usual_errors"],
        "regions": {
            "along": curved.along,
            "each": [_region(link, part, curved.along) for link, part in zip(chain, parts, strict=True)],
            "shape": steepness(curved),
            "learned": learned(curved, chain),
            "kept_out": kept_out(curved, chain, regional.parts),
            "profile": profile(curved),
        },
    }


def assemble_regions(regional: Regional, assemble: Callable[[Plant, Attempt, Sums | None], Design]) -> Design:
    """Not yet verified. `assemble` makes the design of one model."""
    plant, along = regional.curved.plant, regional.curved.along
    parts = [
        assemble(dataclasses.replace(plant, protect=local.candidate.plant.protect), attempt, local.sums())
        for local, attempt, *_ in regional.chain
    ]
    bands = [(link.low, link.high) for link in regional.chain] if along >= len(plant.states) else None
    whole = joined(plant, parts, along, _origin(regional, parts), bands)
    return dataclasses.replace(whole, protect=plant.protect if set(plant.protect) != {"both"} else ())

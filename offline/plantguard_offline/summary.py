"""What a design offers and what it rests on, as data and as text."""

from typing import Any

import numpy as np

from plantguard_runtime.core.design import Design, Polytope, box, intersect
from plantguard_runtime.core.tolerances import MARGIN
from plantguard_runtime.design_file import checksum
from plantguard_runtime.errors import DesignFileError

from . import polygons
from .geometry import Gauge, corners, normalised, supports

_RAYS = 50_000  # gives a share to a few tenths of a percent


def limits(design: Design) -> Polytope:
    """The state limits, scaled."""
    states = design.states
    return intersect(box(states.scaled(states.lower), states.scaled(states.upper)), design.state_cuts)


def share_of_limits(design: Design, states: Polytope) -> float:
    """The volume of a scaled set over that of the limits: exact to two states, sampled above."""
    if len(design.states) > 2:
        channels = design.states
        gauge = Gauge(channels.scaled(channels.lower), channels.scaled(channels.upper), _RAYS)
        return gauge.share(states, limits(design))
    outlines = [polygons.vertices(normalised(region) or region) for region in (states, limits(design))]
    part, whole = (0.0 if points is None else polygons.area(points) for points in outlines)
    return part / whole


def detectable_jumps(design: Design) -> list[float]:
    """For each state, the jump in its reading that must alarm: the widest that the expected set can be."""
    n, inputs, model = len(design.states), design.inputs, design.model
    reach = supports(design.scaled_domain, np.vstack([np.eye(n), -np.eye(n)]))
    lower, upper = np.append(-reach[n:], inputs.scaled(inputs.lower)), np.append(reach[:n], inputs.scaled(inputs.upper))
    z = np.pad(corners(lower, upper), ((0, 0), (0, 1)), constant_values=1.0)
    width = np.ptp(model.disturbance, axis=0) + 2 * model.spread(z).max(axis=0) + 2 * MARGIN
    return [float(jump) for jump in width * design.states.scale]


def _grounds(design: Design) -> list[str]:
    fits = design.origin.get("fit", [])
    grounds = ["the plant being linear, up to a disturbance within these bounds on each step:"]
    for fit, unit in zip(fits, design.states.units, strict=False):
        line = f"  {fit['state']}: {fit['bound']:.4g} {unit}".rstrip() + ", "
        if not fit["estimated"]:
            grounds.append(line + f"as stated (the logs need {fit['worst_residual']:.4g})")
            continue
        held = fit["held_out"]
        trial = "too little excitation early in the logs for a held-out check"
        if held is not None:
            trial = (
                f"{held['beyond']} of {held['steps']} held-out steps broke a bound estimated without them (worst "
                f"{held['worst_ratio']:.2f} times)"
            )
        grounds.append(line + f"ESTIMATED from the logs; {trial}; driven by {', '.join(fit['driving_rows'])}")
    if dropped := design.origin.get("dropped"):
        grounds.append(f"{len(dropped)} steps, dropped as outliers at your request, being faults that will not recur")
    return [*grounds, "every state being measured, by an honest local sensor", "the plant starting inside the domain"]


def summarise(design: Design) -> dict[str, Any]:
    origin = design.origin
    try:
        grounds, notes = _grounds(design), [str(note) for note in origin.get("notes", [])]
        fit = [entry | {"trace": [float(value) for value in entry["trace"]]} for entry in origin.get("fit", [])]
        if origin.get("unsteady_steps"):
            notes.append(f"{origin['unsteady_steps']} periods were not used because an input changed inside them.")
    except (KeyError, TypeError, ValueError):
        raise DesignFileError(
            "The design's record of its data is malformed. Make it again with plantguard design."
        ) from None
    return {
        "name": design.name,
        "checksum": checksum(design),
        "sample_time": design.sample_time,
        "states": design.states.labels,
        "inputs": design.inputs.labels,
        "steps": origin.get("steps"),
        "coverage": share_of_limits(design, design.scaled_domain),
        "terminal_share": share_of_limits(design, design.levels[0].states),
        "levels": design.depth,
        "levels_ended": origin.get("ended", ""),
        "recovery_seconds": design.depth * design.sample_time,
        "detectable_jumps": detectable_jumps(design),
        "estimated_bound": any(entry["estimated"] for entry in fit),
        "fit": fit,
        "dropped": origin.get("dropped", []),
        "rests_on": grounds,
        "notes": notes,
    }


def describe(summary: dict[str, Any]) -> str:
    jumps = ", ".join(
        f"{label}: {jump:.3g}" for label, jump in zip(summary["states"], summary["detectable_jumps"], strict=True)
    )
    lines = [
        f"{summary['name']}: designed from {summary['steps']} steps of {summary['sample_time']:g} s",
        f"  domain          covers {summary['coverage']:.1%} of the limits (terminal set "
        f"{summary['terminal_share']:.2%})",
        f"  levels          {summary['levels']} ({summary['levels_ended']})",
        f"  worst recovery  {summary['levels']} samples, {summary['recovery_seconds']:g} s",
        f"  sure to detect  a sudden false reading above {jumps}",
        "The promise rests on",
        *(f"    {ground.strip()}" if ground.startswith(" ") else f"  - {ground}" for ground in summary["rests_on"]),
        *(f"Note: {note}" for note in summary["notes"]),
    ]
    return "\n".join(lines)

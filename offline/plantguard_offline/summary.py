"""What a design offers and what it rests on, as data and as text."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Design, History, Polytope, box, intersect
from plantguard_runtime.core.tolerances import MARGIN
from plantguard_runtime.design_file import checksum
from plantguard_runtime.errors import DesignFileError

from . import polygons
from .geometry import Gauge, corners, normalised, supports
from .models.behaviour import figure, in_words
from .models.error_sums import lasting_error
from .models.validation.moves import ENOUGH_MOVES
from .regions.summary import covered_volume, in_regions, widest
from .sets.coverage import covered_share

_CAUSES = {
    "curvature": "the plant's curve beyond the logs",
    "reserve": "the reserve",
    "bias": "the bias of least squares",
    "delay": "the input's delay",
    "clock": "the logs' clock",
    "rounding": "32-bit rounding on the wire",
}
_FAILSAFE = "The fail-safe input, {:g}, does not wait for that: it is sent at once"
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
    if design.plans is None:
        spread = model.spread(np.pad(corners(lower, upper), ((0, 0), (0, 1)), constant_values=1.0)).max(axis=0)
    else:
        spread = design.plans.charge  # there may be too many corners to try
    width = np.ptp(model.disturbance, axis=0) + 2 * spread + 2 * MARGIN
    return [float(jump) for jump in width * design.states.scale]


def _bounds(design: Design) -> Iterator[str]:
    if "regions" in design.origin:
        yield "  each region's own, ESTIMATED from the logs: it holds the noise, the curve, and the doubt of the fit"
        return
    for fit, unit in zip(design.origin.get("fit", []), design.states.units, strict=False):
        line = f"  {fit['state']}: {fit['bound']:.4g} {unit}".rstrip() + ", "
        if not fit["estimated"]:
            how = (
                "from the stated bound"
                if design.origin.get("allowances") or design.history != History()
                else "as stated"
            )
            yield line + f"{how} (the logs need {fit['worst_residual']:.4g})"
            continue
        held = fit["held_out"]
        trial = "too little excitation early in the logs for a held-out check"
        if held is not None:
            trial = (
                f"{held['beyond']} of {held['steps']} held-out steps broke a bound estimated without them (worst "
                f"{held['worst_ratio']:.2f} times)"
            )
        yield line + f"ESTIMATED from the logs; {trial}; driven by {', '.join(fit['driving_rows'])}"
    for cause, charges in design.origin.get("allowances", {}).items():
        shares = ", ".join(f"{name}: {charge:.3g}" for name, charge in zip(design.states.names, charges, strict=True))
        yield f"  of which, for {_CAUSES[cause]}: {shares}"


def _grounds(design: Design) -> list[str]:
    remembers = design.layout.lags > 1 or design.layout.errors > 0
    law = "each reading following from the last few readings and inputs" if remembers else "the plant being linear"
    grounds = [f"{law}, up to a disturbance within these bounds on each step:", *_bounds(design)]
    if design.margin != 1:
        grounds.append(f"  with a margin: the limits hold up to {design.margin:g} times these bounds")
    loads = design.loads
    for name, low, high in zip(loads.names, loads.lower, loads.upper, strict=True):
        grounds.append(f"the load {name} staying between {low:g} and {high:g}")
    if dropped := design.origin.get("dropped"):
        grounds.append(f"{len(dropped)} steps, dropped as outliers at your request, being faults that will not recur")
    if design.input_delay is not None:
        exactly = remembers and not design.origin.get("innovation_form")
        grounds.append(f"each input arriving {'' if exactly else 'at most '}{design.input_delay:g} s after its reading")
    if remembers:
        wait = design.layout.lags + design.settling
        start = f"the promise begins {wait} samples ({figure(wait * design.sample_time)} s) after a start or a gap"
        return [
            *grounds,
            "an honest local sensor",
            f"the plant starting at rest, at a state that the design covers: {start}",
        ]
    start = "inside the domain" if design.plans is None else "at a state that the design covers"
    return [*grounds, "no lag that the logs hide, and an honest local sensor", f"the plant starting {start}"]


def _validation(design: Design) -> list[str]:
    """What the model was put through. Release 0.1 recorded none of it."""
    if (record := design.origin.get("validation")) is None:
        return []
    moves = (
        f"{name}: {count}{' or more' * (count >= ENOUGH_MOVES)}"
        for name, count in zip(design.inputs.names, record["moves"], strict=True)
    )
    trials = [fit["held_out"] for fit in design.origin["fit"] if fit["held_out"]]
    worst = max(trials, key=lambda trial: trial["beyond"], default=None)
    past = record["past"]
    return [
        f"Large, independent moves of {', '.join(moves)}.",
        f"Held-out steps past the bound: {worst['beyond']} of {worst['steps']}."
        if worst
        else "No held-out check: the earlier steps alone do not fix a model."
        if any(fit["estimated"] for fit in design.origin["fit"])
        else "Every step is within the stated bound.",
        f"With more past samples, the worst error is {min(past['ratio']):.0%} of this model's."
        if past
        else "No longer history explains the logs clearly better."
        if design.origin.get("innovation_form")
        else "No longer history was tried: the logs speak for none, or their runs are too short.",
    ]


def logs_cover(design: Design) -> dict[str, float]:
    """For each channel, the share of its range that the logs went over. Empty for a design that did not record it."""
    logged, shares = design.origin.get("logged_ranges", {}), {}
    for channels in design.readings, design.inputs:
        for name, lower, upper in zip(channels.names, channels.lower, channels.upper, strict=True):
            if name in logged:
                shares[name] = float(np.ptp(np.clip(logged[name], lower, upper)) / (upper - lower))
    return shares


def _reserves(design: Design) -> Iterator[str]:
    origin, inputs = design.origin, design.inputs
    kept = zip(inputs.names, inputs.units, origin.get("reserve", []), origin.get("reserve_is_stated", []), strict=False)
    for name, unit, reserve, stated in kept:
        why = "as stated" if stated else "kept by default, since the limits lie well beyond the logs"
        if reserve:
            size = f"{figure(reserve)} {unit}".rstrip()
            yield f"any load that is not measured being worth at most the reserve: {size} of {name}, {why}"


def _actuators(design: Design) -> Iterator[str]:
    inputs = design.inputs
    for name, actuator, failsafe in zip(inputs.names, design.actuators, design.failsafe, strict=False):
        rules = []
        if actuator.values:
            rules.append(f"takes only the values {', '.join(f'{value:g}' for value in actuator.values)}")
        if actuator.dwell:
            rules.append(f"holds each value for {actuator.dwell:g} s")
        if actuator.slew:
            rules.append(f"moves by at most {actuator.slew:g} a second")
        if actuator.dwell or actuator.slew:
            rules[-1] += f". {_FAILSAFE.format(failsafe)}"
        if rules:
            yield f"{name} {' and '.join(rules)}."


def unseen_offsets(design: Design) -> list[float]:
    """For each state, how far its sensor can creep, with the inputs still, and raise no alarm. At most its range."""
    layout, rows, lasting = design.layout, design.model.centre, lasting_error(design)
    observer = 1 + rows[:, layout.past_errors].sum(axis=1)
    errors = np.abs(layout.steady(rows)[:, layout.reading]) / observer[:, None]  # of an offset of 1 on each sensor
    offsets = 1 / np.maximum((errors / lasting[:, None]).max(axis=0), 0.5)
    return [float(offset) for offset in offsets * design.states.scale]


def _filter_coverage(design: Design) -> float:
    return covered_volume(design) if design.band or design.states.curves else covered_share(design)


def summarise(design: Design) -> dict[str, Any]:
    origin = design.origin
    try:
        grounds, notes = _grounds(design), [str(note) for note in origin.get("notes", [])]
        fit = [entry | {"trace": [float(value) for value in entry["trace"]]} for entry in origin.get("fit", [])]
        if origin.get("unsteady_steps"):
            notes.append(f"{origin['unsteady_steps']} periods were not used because an input changed inside them.")
        validation, model = _validation(design), in_words(design)
        covered, offsets, grounds = logs_cover(design), widest(design, unseen_offsets), [*grounds, *_reserves(design)]
        regions = in_regions(design)
        if shape := regions.pop("shape", None):
            model = [*shape, f"At the operating point: {model[0][0].lower()}{model[0][1:]}", *model[1:]]
        false_alarms = float(origin["sums"]["false_alarms"]) if "sums" in origin else None
        warnings = [str(warning) for warning in origin.get("validation", {}).get("warnings", [])]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise DesignFileError(
            "The design's record of its data is malformed. Make it again with plantguard design."
        ) from None
    parks = design.plans is None
    return {
        "name": design.name,
        "checksum": checksum(design),
        "sample_time": design.sample_time,
        "states": design.states.labels,
        "inputs": design.inputs.labels,
        "steps": origin.get("steps"),
        "policy": design.policy,
        "history": list(design.history),
        "margin": design.margin,
        "input_delay": design.input_delay,
        "coverage": share_of_limits(design, design.scaled_domain) if parks else _filter_coverage(design),
        "terminal_share": share_of_limits(design, design.levels[0].states) if parks else 0.0,
        "levels": design.depth,
        "levels_ended": origin.get("ended", ""),
        "recovery_seconds": design.depth * design.sample_time,
        "detectable_jumps": widest(design, detectable_jumps),
        "false_alarms_a_month": false_alarms,
        "unseen_offsets": offsets,
        "loads": design.loads.labels,
        "logs_cover": covered,
        "reserve": origin.get("reserve", [0.0] * len(design.inputs)),
        "actuators": list(_actuators(design)),
        "estimated_bound": any(entry["estimated"] for entry in fit),
        "fit": fit,
        "dropped": origin.get("dropped", []),
        "model": model,
        "validation": validation,
        "rests_on": grounds,
        "notes": notes,
        "warnings": warnings,
        "caveats": design.caveats,
        **regions,
    }


def _offer(summary: dict[str, Any]) -> list[str]:
    if summary.get("policy") == "filter":
        ended = f" ({summary['levels_ended']})" if "limits" in summary["levels_ended"] else ""
        return [
            "  policy          filter: a safe command passes, and an unsafe one is changed as little as possible",
            f"  the design      covers {summary['coverage']:.1%} of the limits{ended}",
        ]
    return [
        "  policy          park: an unsafe command or an alarm takes the plant to the operating point",
        f"  domain          covers {summary['coverage']:.1%} of the limits (terminal set "
        f"{summary['terminal_share']:.2%})",
        f"  levels          {summary['levels']} ({summary['levels_ended']})",
        f"  worst recovery  {summary['levels']} samples, {summary['recovery_seconds']:g} s",
    ]


def _watch(summary: dict[str, Any]) -> Iterator[str]:
    if "unseen_offsets" in summary:
        offsets = zip(summary["states"], summary["unseen_offsets"], strict=True)
        listed = ", ".join(f"{label}: {offset:.3g}" for label, offset in offsets)
        yield f"  cannot see      a slow drift of the local sensor, up to {listed}"
    if (rate := summary.get("false_alarms_a_month")) is not None:
        count = f"about {rate:.2g}" if rate >= 0.01 else "under 0.01"
        yield f"  false alarms    {count} a month, if the plant behaves as in the held-out steps"
    if covered := summary.get("logs_cover"):
        yield f"  the logs cover  {', '.join(f'{share:.0%} of {name}' for name, share in covered.items())}"


def describe(summary: dict[str, Any]) -> str:
    def section(heading: str, key: str) -> list[str]:
        lines = [f"    {line.strip()}" if line.startswith(" ") else f"  - {line}" for line in summary.get(key, [])]
        return [heading, *lines] if lines else []

    jumps = ", ".join(
        f"{label}: {jump:.3g}" for label, jump in zip(summary["states"], summary["detectable_jumps"], strict=True)
    )
    caveats = summary.get("caveats", [])
    lines = [
        f"{summary['name']}: designed from {summary['steps']} steps of {summary['sample_time']:g} s",
        *_offer(summary),
        f"  sure to detect  a sudden false reading above {jumps}",
        *_watch(summary),
        *section("The regions", "regions"),
        *section("The guard keeps out of", "kept_out"),
        *section("The actuators", "actuators"),
        *section("The model (check it against what you know of the plant)", "model"),
        *section("What the logs say of it", "validation"),
        *section("The promise rests on", "rests_on"),
        *(f"Note: {note}" for note in summary["notes"] if note not in caveats),
        *(f"Warning: {warning}" for warning in summary.get("warnings", [])),
        *caveats,
    ]
    return "\n".join(lines)

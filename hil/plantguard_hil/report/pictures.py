"""The numbers behind the page's pictures, rounded to what can be seen so that the page stays small."""

from typing import Any

import numpy as np

from plantguard_offline.models.behaviour import step_responses
from plantguard_offline.summary import limits
from plantguard_runtime.core.design import Array, Channels, Design
from plantguard_runtime.errors import DesignFileError

from ..simulate.bound import predictions
from ..simulate.timeline import Timeline, plain
from .outlines import covered_outlines, drawn_levels, outline, pairs

_VISIBLE = 1e-4  # of half a range: under a pixel, and one digit past what the read-out shows
_STEP = 0.1  # of an input's range: a size that an engineer would try
_POINTS = 300  # in a step response


def _rounded(values: Array, grain: Array) -> Any:
    """The last axis of `values` runs along `grain`, the least difference that matters."""
    tens = 10.0 ** np.ceil(-np.log10(grain))
    with np.errstate(over="ignore"):
        whole = np.round(values * tens) + 0.0
        return plain(np.where(tens >= 1, whole / tens, whole * np.round(1 / tens)))


def _grain(design: Design) -> Array:
    """The close-up shows one step's disturbance, which can be far smaller than the range."""
    return np.asarray(design.states.scale * np.clip(np.ptp(design.model.disturbance, axis=0) / 100, 1e-9, _VISIBLE))


def channel_data(channels: Channels) -> list[dict[str, Any]]:
    return [
        {"label": label, "lower": lower, "upper": upper}
        for label, lower, upper in zip(channels.labels, channels.lower, channels.upper, strict=True)
    ]


def set_data(design: Design) -> list[dict[str, Any]]:
    shown, grain = drawn_levels(design, 61 if len(design.states) <= 2 else 12), _grain(design)
    return [
        {
            "pair": pair,
            "limits": _rounded(outline(design, limits(design), pair), grain[list(pair)]),
            "domain": _rounded(covered, grain[list(pair)]),
            "levels": [
                {"level": j, "points": _rounded(outline(design, design.levels[j].states, pair), grain[list(pair)])}
                for j in shown
            ],
        }
        for pair, covered in zip(pairs(design), covered_outlines(design, pairs(design)), strict=True)
    ]


def timeline_data(design: Design, timeline: Timeline) -> Timeline:
    """Add the box around each sample's possible next states."""
    x, u, grain = np.array(timeline["x"], float), np.array(timeline["u"], float), _grain(design)
    loads = np.array(timeline.get("loads", []), float).reshape(len(x), len(design.loads))
    (centre, spread), points = predictions(design, np.hstack([x, loads]), u), design.model.disturbance
    bare = np.array(timeline.get("bare", []), float).reshape(-1, len(grain))
    return timeline | {
        "emergency": timeline.get("emergency", timeline["reason"]),
        "loads": _rounded(loads, _VISIBLE * design.loads.scale),
        "bare": _rounded(bare, _VISIBLE * design.states.scale),
        "x": _rounded(x, grain),
        "u": _rounded(u, _VISIBLE * design.inputs.scale),
        "low": _rounded(design.states.unscaled(centre - spread + points.min(axis=0)), grain),
        "high": _rounded(design.states.unscaled(centre + spread + points.max(axis=0)), grain),
    }


def prediction_data(design: Design) -> dict[str, Any] | None:
    """The model's free run over logged samples that it was not fitted to, if the design kept one."""
    if not (kept := design.origin.get("prediction")):
        return None
    try:
        measured, predicted = np.array([kept["measured"], kept["predicted"]], float).reshape(2, -1, len(design.states))
        return {
            "where": str(kept["where"]),
            "restarts": [int(k) for k in kept["restarts"]],
            "measured": _rounded(measured, _grain(design)),
            "predicted": _rounded(predicted, _grain(design)),
        }
    except (KeyError, TypeError, ValueError, OverflowError):
        raise DesignFileError(
            "The design's record of its held-out data is malformed. Make it again with plantguard design."
        ) from None


def _known(values: list[float | None]) -> list[float | None]:
    return [None if value is None or not np.isfinite(value) else float(f"{value:.4g}") for value in values]


def region_data(design: Design) -> dict[str, Any] | None:
    """How the plant changes across its range, and the box of each region. None for one linear model."""
    if (record := design.origin.get("regions")) is None:
        return None
    try:
        profile, along, states = record["profile"], int(record["along"]), design.states
        state, cause = states.names[profile["state"]], design.inputs.names[profile["input"]]
        unit, per = states.units[profile["state"]] or "1", design.inputs.units[profile["input"]] or "unit"
        captions = {
            "gain": f"Gain from {cause} to {state} ({unit} per {per})",
            "time_constant": "Slowest time constant (s)",
            "rate": f"First effect of {cause} on {state} ({unit} a second per {per})",
        }
        return {
            "along": channel_data(design.readings)[along],
            "logged": [float(end) for end in design.origin["logged_ranges"][design.readings.names[along]]],
            "at": [float(value) for value in profile["at"]],
            "lines": [{"caption": caption, "values": _known(profile[key])} for key, caption in captions.items()],
            "boxes": [
                {
                    "across": [float(region["min"]), float(region["max"])],
                    "inputs": np.array(region["inputs"], float).reshape(len(design.inputs), 2).tolist(),
                    "bound": _known(region["bound"]),
                    "steps": int(region["steps"]),
                    "worst": float(max(region["worst_share"])),
                }
                for region in record["each"]
            ],
        }
    except (KeyError, IndexError, TypeError, ValueError, OverflowError):
        raise DesignFileError(
            "The design's record of its regions is malformed. Make it again with plantguard design."
        ) from None


def _thinned(values: Array) -> tuple[Array, Array]:
    """Fewer rows, and where they fall. Each stretch keeps its least and greatest, so that a ringing keeps its size."""
    width = -(-2 * len(values) // _POINTS)
    if width <= 2:
        return np.arange(len(values), dtype=float), values
    starts = np.arange(0, len(values) - width + 1, width)
    stretches = values[: len(starts) * width].reshape(len(starts), width, *values.shape[1:])
    ends = np.sort(np.stack([stretches.argmin(axis=1), stretches.argmax(axis=1)], axis=1), axis=1)
    places = np.add.outer(starts, [0.0, width - 1.0]).ravel()
    return places, np.take_along_axis(stretches, ends, axis=1).reshape(-1, *values.shape[1:])


def step_data(design: Design) -> dict[str, Any]:
    """For each state and input, the state's change after a step of that input."""
    sizes = _STEP * 2 * design.inputs.scale
    samples, responses = _thinned(step_responses(design) * sizes)
    by_input = responses.transpose(2, 0, 1)
    reach = np.maximum(np.abs(np.nan_to_num(by_input)).max(axis=(0, 1)), 1e-6 * design.states.scale)
    return {
        "sizes": sizes.tolist(),
        "seconds": (samples * design.sample_time).round(9).tolist(),
        "changes": _rounded(by_input, _VISIBLE * reach),
    }

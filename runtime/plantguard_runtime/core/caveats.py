"""What a design's record admits was not checked."""

from typing import Any

UNCHECKED_LIMITS = (
    "LIMITS NOT CHECKED: min and max are the ranges seen in the logs, not safety limits. See limits_checked."
)
UNPROVED_MODEL = "MODEL SET NOT PROVED: a Lemma 1 set is taken as stored, since proving it again needs the whole logs."
REGIONS_OF_A_LOAD = (
    "REGIONS FOLLOW A LOAD: the guard cannot keep a load in its region. When that moves to the next, the limits are "
    "promised only if the next region covers the plant."
)
_MOST_BEYOND = 0.02  # of the held-out steps; sound logs stay near a tenth of this


def _failed_held_out(origin: dict[str, Any]) -> list[str]:
    """Release 0.1 saved a design whatever its held-out check said."""
    trials = [(fit["state"], fit.get("held_out")) for fit in origin.get("fit", [])]
    return [
        f"MODEL NOT VALIDATED: {held['beyond']} of {held['steps']} held-out steps of {name!r} broke the bound. "
        "Design it again."
        for name, held in trials
        if held and held["beyond"] > max(2, _MOST_BEYOND * held["steps"])
    ]


def caveats_of(origin: dict[str, Any], model_kind: str = "membership") -> list[str]:
    try:
        found = [*origin.get("caveats", [])]
        if any(note.startswith("LIMITS NOT CHECKED") for note in origin.get("notes", [])):
            found.append(UNCHECKED_LIMITS)
        if "zonotope" in (model_kind, origin.get("model_set")):
            found.append(UNPROVED_MODEL)
        if "validation" not in origin:
            found += _failed_held_out(origin)
        return list(dict.fromkeys("".join(filter(str.isprintable, caveat)) for caveat in found))
    except (AttributeError, KeyError, TypeError):
        return ["RECORD MALFORMED: the design does not say what was checked. Design it again."]

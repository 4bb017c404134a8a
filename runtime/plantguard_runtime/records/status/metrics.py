"""The status in Prometheus's text format, version 0.0.4."""

from collections.abc import Iterator
from typing import Any

from ..modes import MODES, STANDINGS
from ..recording import FAULTS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
_COUNTERS = {
    "samples": "Samples taken.",
    "emergency_samples": "Samples whose input was not the controller's command, or in shadow would not have been.",
    "missing_commands": "Samples with a reading and no command.",
    "missing_readings": "Samples with no usable reading.",
    "overruns": "Samples that were missed, or taken late.",
    "dropped_records": "Records that the recorder had no room for.",
    "late_inputs": "Inputs that went out well after their window.",
    "samples_past_limit": "Readings past a limit.",
    "samples_past_bound": "Steps that broke the disturbance bound.",
    "fault_samples": "Samples with a fault of health, or a trip.",
    "trips": "Trips, with any that was latched before the start.",
    "samples_not_promised": "Samples in which the limits were not promised.",
    "samples_not_following": "Samples with an actuator that did not follow its input.",
    "manual_samples": "Samples in manual.",
}
_CHANNEL_GAUGES = (
    ("states", "state", "value", "reading", "The latest reading, in the plant file's unit."),
    ("states", "state", "lower", "state_lower_limit", "The state's min."),
    ("states", "state", "upper", "state_upper_limit", "The state's max."),
    ("loads", "load", "value", "load", "The latest reading of a load."),
    ("loads", "load", "in_range", "load_in_range", "1 while the load has a reading within its min and max."),
    ("inputs", "input", "decided", "decided", "The guard's own input, whether or not it was applied."),
    ("inputs", "input", "command", "command", "The controller's latest command."),
    ("inputs", "input", "applied", "applied", "The input that was applied."),
    ("inputs", "input", "lower", "input_lower_limit", "The input's min."),
    ("inputs", "input", "upper", "input_upper_limit", "The input's max."),
)

Rows = list[tuple[dict[str, str], float | None]]


def _family(name: str, about: str, rows: Rows) -> Iterator[str]:
    yield f"# HELP plantguard_{name} {about}"
    yield f"# TYPE plantguard_{name} {'counter' if name.endswith('_total') else 'gauge'}"
    for labels, value in rows:
        pairs = ",".join(f'{key}="{text.translate(_ESCAPES)}"' for key, text in labels.items())
        yield f"plantguard_{name}{f'{{{pairs}}}' if pairs else ''} {'NaN' if value is None else value + 0}"


def metrics(status: dict[str, Any]) -> str:
    health = status["health"] or {}
    standings: Rows = [({"standing": one.key}, one.key == status["standing"]) for one in STANDINGS.values() if one.text]
    families: list[tuple[str, str, Rows]] = [
        ("info", "The design.", [({"name": status["name"], "policy": status["policy"]}, 1)]),
        ("live", "1 while the loop reports its samples.", [({}, status["live"])]),
        ("sample_age_seconds", "Since the loop last reported.", [({}, status["age"])]),
        ("step_seconds", "The guard's latest step.", [({}, status["step_time"])]),
        ("mode", "1 for the present mode.", [({"mode": mode}, mode == status["mode"]) for mode in MODES]),
        ("promised", "1 while the limits are promised.", [({}, status["promised"])]),
        ("standing", "1 for the present reason why they are not.", standings),
        ("health_ok", "1 while the plant agrees with the design.", [({}, health.get("ok"))]),
        ("fault", "1 for the present fault.", [({"fault": name}, name == health.get("fault")) for name in FAULTS[1:]]),
        ("tripped", "1 while a trip is latched.", [({}, health.get("tripped"))]),
        ("alarm", "1 while the controller's detector alarms.", [({}, status["alarm"])]),
        ("caveats", "How many things the design leaves unchecked.", [({}, len(status["caveats"]))]),
    ]
    for group, label, key, name, about in _CHANNEL_GAUGES:
        families.append((name, about, [({label: channel["name"]}, channel[key]) for channel in status[group]]))
    families += [(f"{name}_total", _COUNTERS[name], [({}, count)]) for name, count in status["counts"].items()]
    return "".join(f"{line}\n" for family in families for line in _family(*family))

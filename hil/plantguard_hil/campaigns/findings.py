"""A campaign's result as tables and sentences, for the terminal and for the report page.

A stored result may come from release 0.1, which knew no policy, margin, health or faults.
"""

from typing import Any

_FAULT_NAMES = {
    "stuck": "stuck sensor",
    "unplugged": "unplugged sensor",
    "dead": "dead actuator",
    "drift": "drift in gain",
}


def _delay(row: dict[str, Any]) -> str:
    return "-" if row["worst_delay"] is None else f"{row['median_delay']}, {row['worst_delay']}"


def attack_table(result: dict[str, Any]) -> list[list[str]]:
    """Headings, then one row for each attack."""
    parks = result.get("policy", "park") == "park"
    headings = "attack|episodes|violations|with no guard|detector first|guard first|undetected|delay (median, worst)"
    ending = ["in emergency", f"worst recovery (N = {result['levels']})"] if parks else ["not as commanded"]
    table = [[*headings.split("|"), "false alarms", *ending]]
    for row in result["attacks"]:
        counts = [str(row[key]) for key in ("attack", "episodes", "violations", "unguarded_violations")]
        shares = [f"{row[key] / row['episodes']:.0%}" for key in ("detected", "caught_by_guard", "undetected")]
        rest = [str(row["false_alarms"]), f"{row['emergency_share']:.0%}", *[str(row["worst_recovery"])] * parks]
        table.append([*counts, *(["-"] * 3 if row["attack"] == "none" else shares), _delay(row), *rest])
    return table


def margin_table(result: dict[str, Any]) -> list[list[str]]:
    columns = {
        "episodes": "episodes",
        "with_violation": "broke a limit",
        "with_false_alarm": "false alarm",
        "with_any_failure": "any failure",
        "with_health_fault": "health fault",
    }
    keys = [key for key in columns if key in result["margin"][0]]
    rows = [[f"{row['scale']:g} x bound", *(str(row[key]) for key in keys)] for row in result["margin"]]
    return [["disturbance", *(columns[key] for key in keys)], *rows]


def fault_table(result: dict[str, Any]) -> list[list[str]]:
    headings = "plant fault|episodes|noticed|delay (median, worst)|tripped|broke a limit|before it was noticed"
    table = [[*headings.split("|"), "worst excess"]]
    for row in result["faults"]:
        counts = [str(row[key]) for key in ("tripped", "with_violation", "with_violation_unnoticed")]
        excess = f"{row['worst_excess']:.1%}" if row["worst_excess"] < 10 else "ran away"
        table.append(
            [_FAULT_NAMES[row["fault"]], str(row["episodes"]), str(row["noticed"]), _delay(row), *counts, excess]
        )
    return table


def _main_finding(result: dict[str, Any]) -> list[str]:
    margin = result.get("design_margin", 1)
    if not result["passed"]:
        return [
            f"THE PROMISE FAILED inside the disturbance bound{' or its margin' * (margin > 1)}. "
            "Do not run this design.",
            *filter(None, [result["refutation"]]),
            *(f"In {count} episodes, {what}." for what, count in result["failed_episodes"].items()),
            *(
                f"Reproduce it with plantguard simulate and {failure['scenario']}."
                for failure in result["failures"][:1]
            ),
        ]
    scope = "On the design's own model, and subject to the caveats below, the" if result.get("caveats") else "The"
    return [
        f"{scope} promise held in all {result['samples']:,} guarded samples: no limit was broken, "
        f"and there was no false alarm{' or health fault' * ('faults' in result)}."
    ]


def _margin_finding(result: dict[str, Any]) -> str:
    margin, first = (
        result.get("design_margin", 1),
        next((row for row in result["margin"] if row["with_violation"]), None),
    )
    promised = f" The design's margin is {margin:g}." * (margin > 1)
    if first is None:
        return f"No limit was broken at up to {result['margin'][-1]['scale']:g} times the bound.{promised}"
    tripped = ", where the guard trips and applies the fail-safe input" * bool(first.get("tripped"))
    return f"A limit was first broken at {first['scale']:g} times the bound{tripped}.{promised}"


def verdict(result: dict[str, Any]) -> list[str]:
    """The findings in plain sentences."""
    bare = sum(row["unguarded_violations"] for row in result["attacks"])
    lines = [
        *_main_finding(result),
        f"With no guard, the same episodes broke a limit in {bare:,} samples.",
        _margin_finding(result),
    ]
    if "faults" in result:
        total, noticed, broke = (
            sum(row[key] for row in result["faults"]) for key in ("episodes", "noticed", "with_violation")
        )
        lines.append(
            f"No promise covers a fault of the plant. Of {total} faults, the guard noticed {noticed}, "
            f"and {broke} took the plant past a limit."
        )
    return lines

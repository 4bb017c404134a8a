"""A campaign's result as tables and sentences, for the terminal and for the report page."""

from typing import Any


def attack_table(result: dict[str, Any]) -> list[list[str]]:
    """Headings, then one row for each attack."""
    headings = "attack|episodes|violations|with no guard|detector first|guard first|undetected|delay (median, worst)"
    table = [[*headings.split("|"), "false alarms", "in emergency", f"worst recovery (N = {result['levels']})"]]
    for row in result["attacks"]:
        counts = [str(row[key]) for key in ("attack", "episodes", "violations", "unguarded_violations")]
        shares = [f"{row[key] / row['episodes']:.0%}" for key in ("detected", "caught_by_guard", "undetected")]
        delay = "-" if row["worst_delay"] is None else f"{row['median_delay']}, {row['worst_delay']}"
        rest = [str(row["false_alarms"]), f"{row['emergency_share']:.0%}", str(row["worst_recovery"])]
        table.append([*counts, *(["-"] * 3 if row["attack"] == "none" else shares), delay, *rest])
    return table


def margin_table(result: dict[str, Any]) -> list[list[str]]:
    keys = "episodes", "with_violation", "with_false_alarm", "with_any_failure"
    rows = [[f"{row['scale']:g} x bound", *(str(row[key]) for key in keys)] for row in result["margin"]]
    return [["disturbance", "episodes", "broke a limit", "false alarm", "any failure"], *rows]


def verdict(result: dict[str, Any]) -> list[str]:
    """The findings in plain sentences."""
    bare = sum(row["unguarded_violations"] for row in result["attacks"])
    if result["passed"]:
        lines = [
            f"The promise held in all {result['samples']:,} guarded samples: no limit was broken, "
            "and there was no false alarm."
        ]
    else:
        lines = [
            "THE PROMISE FAILED inside the disturbance bound. Do not run this design.",
            *filter(None, [result["refutation"]]),
        ]
        lines += [f"In {count} episodes, {what}." for what, count in result["failed_episodes"].items()]
        lines += [
            f"Reproduce it with plantguard simulate and {failure['scenario']}." for failure in result["failures"][:1]
        ]
    first = next((row["scale"] for row in result["margin"] if row["with_violation"]), None)
    return [
        *lines,
        f"With no guard, the same episodes broke a limit in {bare:,} samples.",
        f"No limit was broken at up to {result['margin'][-1]['scale']:g} times the bound."
        if first is None
        else f"A limit was first broken at {first:g} times the bound.",
    ]

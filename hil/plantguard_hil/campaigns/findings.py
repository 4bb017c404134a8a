"""A campaign's result as tables and sentences, for the terminal and for the report page.

A stored result of format 1 has no loads, no bound, and no faults played without the guard. One from release 0.1 also
has no policy, margin, health or faults.
"""

from collections.abc import Callable
from typing import Any

from .rows import HARMLESS

_ATTACK_WORDS = {
    "none": "Nobody attacks. The guard should stay out of the way.",
    "bias": "A fixed amount is added to a reading, or to a command, on its way through the network.",
    "ramp": "The same, but the amount creeps up a little in each sample.",
    "replay": "Old readings or commands are recorded, and sent again in place of new ones.",
    "covert": "The commands are altered, and the readings are altered to match, so the controller sees nothing wrong.",
    "dos": "Denial of service: the network is cut, in one direction.",
    "forged flag": "The commands are altered, and the controller's alarm is kept from reaching the guard.",
    "stuck flag": "A false alarm is held on, to take the plant away from its controller.",
    "junk": "Readings or commands are replaced by nonsense, such as infinity.",
    "edge": "The attacker drives the plant at a limit, as hard as the guard allows.",
    "loss": "A poor network loses messages at random.",
    "forged echo": "The commands are altered, and the controller is told that its own were applied.",
}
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
        rest = [str(row["false_alarms"]), f"{row['emergency_share']:.0%}"]
        if parks:
            rest.append(str(row["worst_recovery"]))
        table.append([*counts, *(["-"] * 3 if row["attack"] == "none" else shares), _delay(row), *rest])
    return table


def attack_glossary(result: dict[str, Any]) -> list[list[str]]:
    return [["attack", "what happens"], *([row["attack"], _ATTACK_WORDS[row["attack"]]] for row in result["attacks"])]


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


def _excess(share: float) -> str:
    return f"{share:.1%}" if share < 10 else "ran away"


def _both(row: dict[str, Any], key: str, shown: Callable[[Any], str] = "{:,}".format) -> str:
    """With the guard, and in brackets with none."""
    return shown(row[key]) + (f" ({shown(row[f'unguarded_{key}'])})" if f"unguarded_{key}" in row else "")


def fault_table(result: dict[str, Any]) -> list[list[str]]:
    compared = " (with no guard)" if result["format"] > 1 else ""
    headings = ["plant fault", "episodes", "noticed", "delay (median, worst)", "tripped", f"broke a limit{compared}"]
    table = [[*headings, "before it was noticed", "under failsafe", f"worst excess{compared}"]]
    for row in result["faults"]:
        noticing = [str(row["episodes"]), str(row["noticed"]), _delay(row), str(row["tripped"])]
        broken = [
            _both(row, "with_violation"),
            str(row["with_violation_unnoticed"]),
            str(row.get("under_failsafe", "-")),
        ]
        table.append([_FAULT_NAMES[row["fault"]], *noticing, *broken, _both(row, "worst_excess", _excess)])
    return table


def load_table(result: dict[str, Any]) -> list[list[str]]:
    headings = "step load|episodes|samples past a limit (with no guard)|worst excess (with no guard)|tripped"
    table = [[*headings.split("|"), "worse than no guard", "set-point lost"]]
    for row in result["loads"]:
        compared = [_both(row, "violations"), _both(row, "worst_excess", _excess)]
        counts = [str(row[key]) for key in ("tripped", "worse", "lost_set_point")]
        table.append([f"{row['load']:.0%} of an input", str(row["episodes"]), *compared, *counts])
    return table


def tables(result: dict[str, Any]) -> dict[str, list[list[str]]]:
    """Those that the result has rows for, by its key."""
    makers = {"attacks": attack_table, "margin": margin_table, "faults": fault_table, "loads": load_table}
    return {key: make(result) for key, make in makers.items() if result.get(key)}


def _total(rows: list[dict[str, Any]], key: str) -> int:
    return sum(row[key] for row in rows)


def _main_finding(result: dict[str, Any]) -> list[str]:
    if not result["passed"]:
        where = "inside the disturbance bound" + (" or its margin" if result.get("design_margin", 1) > 1 else "")
        if result.get("plant"):
            where = f"on the true {result['plant']}"
        lines = [f"THE PROMISE FAILED {where}. Do not run this design."]
        if result["refutation"]:
            lines.append(result["refutation"])
        lines += [f"In {count} episodes, {what}." for what, count in result["failed_episodes"].items()]
        if result["failures"]:
            lines.append(f"Reproduce it with plantguard simulate and {result['failures'][0]['scenario']}.")
        return lines
    if result.get("plant"):
        return [f"On the true {result['plant']}, no limit was broken in {result['samples']:,} guarded samples."]
    scope = "On the design's own model, and subject to the caveats below, the" if result.get("caveats") else "The"
    nuisance = "false alarm or health fault" if "faults" in result else "false alarm"
    held = f"{scope} promise held in all {result['samples']:,} guarded samples: no limit was broken"
    alarms, faults = (sum(row.get(key, 0) for row in result["attacks"]) for key in ("false_alarms", "health_faults"))
    if not alarms + faults:
        return [f"{held}, and there was no {nuisance}."]
    return [
        f"{held}. There was a false alarm in {alarms:,} and a health fault in {faults:,}, which a disturbance at its "
        "bound can give after a lost measurement, or where regions overlap."
    ]


def _amount(value: float, unit: str, digits: int = 4) -> str:
    return f"{value:.{digits}g} {unit}".rstrip()


def _margin_finding(result: dict[str, Any]) -> str:
    broken = [row for row in result["margin"] if row["with_violation"]]
    if not broken:
        finding = f"No limit was broken at up to {result['margin'][-1]['scale']:g} times the bound"
    else:
        finding = f"A limit was first broken at {broken[0]['scale']:g} times the bound"
        if broken[0].get("tripped"):
            finding += ", where the guard trips and applies the fail-safe input"
    if "bound" in result:
        bounds = (f"{_amount(one['bound'], one['unit'])} on {one['state']}" for one in result["bound"])
        finding += f". The bound is {', '.join(bounds)}"
        if result.get("regions"):
            finding += f" at the operating point, and each of the {result['regions']} regions has its own"
    if result.get("design_margin", 1) > 1:
        finding += f". The design's margin is {result['design_margin']:g}"
    return finding + "."


def _fault_finding(rows: list[dict[str, Any]]) -> str:
    finding = (
        f"No promise covers a fault of the plant. Of {_total(rows, 'episodes')} faults, the guard noticed "
        f"{_total(rows, 'noticed')}, and {_total(rows, 'with_violation')} took the plant past a limit."
    )
    if "unguarded_with_violation" in rows[0]:
        finding += f" Under the same controller with no guard, {_total(rows, 'unguarded_with_violation')} did."
    return finding


def _load_finding(result: dict[str, Any]) -> str:
    rows = result["loads"]
    opening = f"Under {_total(rows, 'episodes')} step loads of up to {rows[-1]['load']:.0%} of an input's range, the"
    if not result["harmed"]:
        return f"{opening} guarded plant was never past a limit for over {HARMLESS} samples more than with no guard."
    cause = f" It tripped in {_total(rows, 'tripped')}." if _total(rows, "tripped") else ""
    return (
        f"{opening} guard DID HARM: the plant was past a limit for longer in {_total(rows, 'worse')}, and lost its "
        f"set-point in {_total(rows, 'lost_set_point')}.{cause} See plantguard simulate with {result['harmed'][0]}."
    )


def _failsafe_finding(result: dict[str, Any]) -> str:
    rows, breaks = result["faults"] + result["loads"], result["failsafe_breaks"]
    return (
        f"The fail-safe input itself breaks a limit: from the operating point, it takes {breaks['state']} past its "
        f"{breaks['side']} of {_amount(breaks['limit'], breaks['unit'], 6)} in {breaks['seconds']:g} s. The plant was "
        f"past a limit under it in {_total(rows, 'under_failsafe')} of {_total(rows, 'episodes')} faults and loads. "
        "If that end is no hazard, say so with protect."
    )


def verdict(result: dict[str, Any]) -> list[str]:
    """The findings in plain sentences."""
    bare = _total(result["attacks"], "unguarded_violations")
    lines = [*_main_finding(result), f"With no guard, the same episodes broke a limit in {bare:,} samples."]
    if result["margin"]:
        lines.append(_margin_finding(result))
    if "faults" in result:
        lines.append(_fault_finding(result["faults"]))
    if "loads" in result:
        lines.append(_load_finding(result))
    if result.get("failsafe_breaks"):
        lines.append(_failsafe_finding(result))
    return lines

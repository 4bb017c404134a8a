"""The box at the top of a page. It is green only when every check was made, and passed."""

from dataclasses import dataclass, field
from typing import Any

from plantguard_offline.proof.verify import verify
from plantguard_runtime.core.design import Design
from plantguard_runtime.errors import DesignFileError

from ..campaigns import findings
from ..simulate.outcome import VOID, Outcome, plant_findings
from ..simulate.timeline import Timeline

_DELAY_ROUNDING = 1.001  # a window is stored after a division by the speed


@dataclass
class Verdict:
    sentences: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)  # what was not checked
    claims: list[str] = field(default_factory=list)  # that the verifier proved
    failed: bool = False

    @property
    def status(self) -> str:
        return "failed" if self.failed else "unchecked" if self.caveats else "passed"

    def headline(self, estimated_bound: bool) -> str:
        held = "Safe, if the estimated bound is right" if estimated_bound else "Safe, within the stated bound"
        return {"failed": "Not shown to be safe", "unchecked": "Not fully checked", "passed": held}[self.status]


def _promise(design: Design, summary: dict[str, Any], qualified: bool) -> list[str]:
    opening = (
        "The sets are proved for the design's own model and limits. If those are right, then whatever"
        if qualified
        else "The design is verified. Whatever"
    )
    how = (
        f"and an emergency parks the plant within {design.depth} samples ({summary['recovery_seconds']:g} s)"
        if design.policy == "park"
        else "and an unsafe command is changed to the nearest safe input"
    )
    return [
        f"{opening} the network sends or withholds, the states and inputs stay within their limits, {how}.",
        f"The remote controller may use {summary['coverage']:.1%} of the space within the limits.",
    ]


def _add_run(verdict: Verdict, name: str, outcome: Outcome) -> None:
    troubles = [*outcome.broken, *plant_findings(outcome)]
    verdict.sentences += [f"In {name}, {what}." for what in troubles]
    verdict.failed |= bool(troubles)


def _add_recording(verdict: Verdict, design: Design, totals: dict[str, Any]) -> None:
    void = sum(totals["reasons"].get(reason.value, 0) for reason in VOID)
    beyond, unhealthy = totals.get("beyond_bound", 0), totals.get("health_faults", 0)
    verdict.failed |= bool(totals["violations"] or beyond or unhealthy or void or totals["mismatches"])
    if totals.get("began"):
        verdict.sentences.append(f"Recorded from {totals['began']} to {totals['ended']}.")
    verdict.sentences += [
        f"Of {totals['samples']:,} recorded samples, {totals['violations']:,} broke a limit, {beyond:,} broke the "
        f"disturbance bound, and in {void:,} the guard declared the promise void. "
        f"A replay disagreed with {totals['mismatches']:,} decisions.",
    ]
    if beyond or unhealthy:
        reported = f"; the guard reported a fault in {unhealthy:,} samples" if unhealthy else ""
        verdict.sentences.append(
            f"The plant did not behave as the design assumes, so the promise does not cover this run{reported}. "
            "Check the sensors and actuators, then design again from fresh logs."
        )
    gaps = {
        "interrupted": "steps followed a missed sample, or an input that was not applied as decided",
        "damaged_records": "records are damaged",
        "unchecked": "decisions after a gap could not be replayed",
    }
    verdict.caveats += [f"NOT CHECKED: {totals[key]:,} {words}." for key, words in gaps.items() if totals.get(key)]
    if totals.get("input_delay", 0.0) > (design.input_delay or 0.0) * _DELAY_ROUNDING:
        verdict.caveats.append(
            f"DELAY NOT COVERED: each input came {totals['input_delay']:g} s after its reading, and the design covers "
            f"{design.input_delay or 0:g} s. Design again with input_delay."
        )


def verdict_on(
    design: Design,
    summary: dict[str, Any],
    timelines: list[Timeline],
    campaign: dict[str, Any] | None,
    recording: dict[str, Any] | None,
) -> Verdict:
    verdict = Verdict(caveats=[*design.caveats, *summary.get("warnings", [])])
    if campaign is not None:
        verdict.sentences += findings.verdict(campaign | {"caveats": verdict.caveats})
        verdict.failed |= not campaign["passed"]
    if recording is not None:
        _add_recording(verdict, design, recording)
    for run in timelines:
        if "outcome" in run and campaign is None:
            _add_run(verdict, run["name"], Outcome(**run["outcome"]))
    try:
        verdict.claims = verify(design)
    except DesignFileError as error:
        if str(error) not in verdict.sentences:
            verdict.sentences.append(str(error))
        verdict.failed = True
    if not verdict.failed:
        verdict.sentences += _promise(design, summary, bool(verdict.caveats))
    return verdict

"""Gather the page's data. All of it travels as JSON and is shown as text, never as markup."""

import base64
import hashlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from plantguard_offline.proof.verify import verify
from plantguard_offline.summary import limits, summarise
from plantguard_runtime import design_file
from plantguard_runtime.core.decision import REASONS
from plantguard_runtime.core.design import Array, Channels, Design
from plantguard_runtime.errors import DesignFileError, InputError
from plantguard_runtime.files import MEGABYTE, read_bytes
from plantguard_runtime.records.replay import replay

from ..campaigns import campaign, findings
from ..simulate.timeline import Timeline, from_recording, plain
from .outlines import drawn_levels, outline, pairs

_HERE = Path(__file__).parent
CAMPAIGN_FILE, DESIGN_FILE = "campaign.json", "campaign-design.npz"


def _channels(channels: Channels) -> list[dict[str, Any]]:
    return [
        {"label": label, "lower": lower, "upper": upper}
        for label, lower, upper in zip(channels.labels, channels.lower, channels.upper, strict=True)
    ]


def _sets(design: Design) -> list[dict[str, Any]]:
    shown = drawn_levels(design, 61 if len(design.states) <= 2 else 12)
    return [
        {
            "pair": pair,
            "limits": plain(outline(design, limits(design), pair)),
            "domain": plain(outline(design, design.scaled_domain, pair)),
            "levels": [{"level": j, "points": plain(outline(design, design.levels[j].states, pair))} for j in shown],
        }
        for pair in pairs(design)
    ]


def _with_reach(design: Design, timeline: Timeline) -> Timeline:
    """Add the box around each sample's possible next states."""
    x, u, model = np.array(timeline["x"], float), np.array(timeline["u"], float), design.model
    z = np.column_stack([design.states.scaled(x), design.inputs.scaled(u), np.ones(len(x))])
    centre, spread = z @ model.centre.T, model.spread(z)

    def corner(scaled: Array) -> Any:
        return plain(design.states.unscaled(scaled))

    return timeline | {
        "low": corner(centre - spread + model.disturbance.min(axis=0)),
        "high": corner(centre + spread + model.disturbance.max(axis=0)),
    }


def _verdict(design: Design, summary: dict[str, Any], timelines: list[Timeline]) -> tuple[bool, list[str], list[str]]:
    try:
        claims = verify(design)
    except DesignFileError as error:
        return False, [str(error)], []
    sentences = [
        "The design is verified. Whatever the network sends or withholds, "
        "the states and inputs stay within their limits, "
        f"and an emergency parks the plant within {design.depth} samples ({summary['recovery_seconds']:g} s).",
        f"The remote controller may use {summary['coverage']:.1%} of the space within the limits.",
    ]
    broken = [
        f"In {run['name']}, {what}." for run in timelines if "outcome" in run for what in run["outcome"]["broken"]
    ]
    return not broken, [*broken, *sentences], claims


def render(
    design: Design,
    timelines: list[Timeline],
    result: dict[str, Any] | None = None,
    recording: dict[str, Any] | None = None,
) -> str:
    summary = summarise(design)
    passed, sentences, claims = _verdict(design, summary, timelines)
    tables = []
    if result is not None:
        passed = passed and bool(result["passed"])
        sentences = findings.verdict(result) + (sentences if passed else [])
        tables = [
            {
                "title": "Attacks",
                "rows": findings.attack_table(result),
                "note": (
                    "Violations count samples. The shares say who first noticed the attack while it lasted. "
                    "The guard needs no alarm to keep the limits."
                ),
            },
            {
                "title": "Past the bound",
                "rows": findings.margin_table(result),
                "note": "Episodes with the disturbance scaled beyond what the promise covers.",
            },
        ]
    if recording is not None:
        void = sum(count for reason, count in recording["reasons"].items() if "void" in reason)
        passed = passed and not (recording["violations"] or recording["mismatches"] or void)
        sentences.insert(0, (
            f"Of {recording['samples']:,} recorded samples, "
            f"{recording['violations']} broke a limit and {void} were outside "
            f"the promise. A replay disagreed with {recording['mismatches']} decisions."
        ))  # fmt: skip
        tables = [{"title": "Decisions", "rows": [["reason", "samples"], *recording["reasons"].items()], "note": ""}]
    data = {
        "summary": summary, "passed": passed, "sentences": sentences, "claims": claims, "tables": tables,
        "states": _channels(design.states), "inputs": _channels(design.inputs), "reasons": REASONS,
        "sets": _sets(design), "timelines": [_with_reach(design, timeline) for timeline in timelines],
    }  # fmt: skip
    script = (_HERE / "page.js").read_text(encoding="utf-8")
    parts = {
        "STYLE": (_HERE / "page.css").read_text(encoding="utf-8"),
        "SCRIPT": script,
        "HASH": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "DATA": json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    }
    return re.sub(
        r"@(STYLE|SCRIPT|HASH|DATA)@", lambda found: parts[found[1]], (_HERE / "page.html").read_text(encoding="utf-8")
    )


def _render_campaign(path: Path) -> str:
    design = design_file.load(path.with_name(DESIGN_FILE))
    try:
        result = json.loads(read_bytes(path, 100 * MEGABYTE))
        if result["format"] > campaign.FORMAT_VERSION:
            raise InputError(f"{path} is newer than this plantguard reads. Upgrade plantguard.")
        if result["design"] != design_file.checksum(design):
            raise InputError(
                f"{path} is about another design than the {DESIGN_FILE} beside it. Run the campaign again."
            )
        return render(design, result["timelines"], result)
    except (ValueError, KeyError, TypeError, IndexError, ZeroDivisionError, RecursionError):
        raise InputError(f"{path} is damaged, or is not a campaign's result. Run plantguard campaign again.") from None


def render_path(path: Path) -> str:
    """`path` is a design file, a recording, or a campaign's folder."""
    if path.suffix == ".json" or (path / CAMPAIGN_FILE).exists():
        return _render_campaign(path / CAMPAIGN_FILE if path.is_dir() else path)
    if path.is_dir() or path.suffix == ".pgr":
        design, timelines, totals = from_recording(path)
        return render(design, timelines, recording=totals | {"mismatches": replay(path).mismatches})
    return render(design_file.load(path), [])

"""Gather the page's data. All of it travels as JSON and is shown as text, never as markup."""

import base64
import dataclasses
import hashlib
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from plantguard_offline.summary import summarise
from plantguard_runtime import design_file
from plantguard_runtime.core.decision import REASONS
from plantguard_runtime.core.design import Design
from plantguard_runtime.core.explain import reason_in_words
from plantguard_runtime.errors import InputError
from plantguard_runtime.files import MEGABYTE, read_bytes
from plantguard_runtime.records.replay import replay

from ..campaigns import campaign, findings
from ..simulate.timeline import Timeline, from_recording
from . import pictures
from .verdict import verdict_on

_HERE = Path(__file__).parent
CAMPAIGN_FILE, DESIGN_FILE = "campaign.json", "campaign-design.npz"
_SCRIPTS = ("charts.js", "page.js")
_CAMPAIGN_TABLES = (
    (
        "attacks",
        "Attacks",
        "Violations count samples past a limit. The shares say who first noticed the attack while it lasted. "
        "The guard needs no alarm to keep the limits.",
    ),
    ("glossary", "What each attack does", "The attacker holds the network, but cannot touch the guard or its sensors."),
    (
        "margin",
        "Past the bound",
        "Episodes with a larger disturbance. The limits are promised up to the design's margin.",
    ),
    (
        "faults",
        "Plant faults",
        "Episodes in which a sensor or an actuator fails, each played with the guard and without it, under the same "
        "honest controller. Delays count samples. The excess is a share of the range.",
    ),
    (
        "loads",
        "Step loads",
        "Episodes in which a load that nobody measures, such as an open door, comes and stays while an honest "
        "controller holds the plant near a limit. A set-point is lost if only the unguarded plant regains it.",
    ),
)


class Page(NamedTuple):
    html: str
    status: str  # "passed", "unchecked" or "failed"
    headline: str
    caveats: list[str]


def _campaign_tables(result: dict[str, Any]) -> list[dict[str, Any]]:
    found = findings.tables(result) | {"glossary": findings.attack_glossary(result)}
    return [{"title": title, "rows": found[key], "note": note} for key, title, note in _CAMPAIGN_TABLES if key in found]


def _recording_tables(totals: dict[str, Any], words: dict[str, str]) -> list[dict[str, Any]]:
    decisions = [[words[reason], count] for reason, count in totals["reasons"].items()]
    tables = [{"title": "Decisions", "rows": [["reason", "samples"], *decisions], "note": ""}]
    if shown := totals.get("incidents"):
        rows = [[one["time"] or "unknown", one["k"], one["samples"], "; ".join(one["what"])] for one in shown]
        count = totals["incident_count"]
        note = f"The first and the latest of {count:,}." if len(shown) < count else ""
        tables.append({"title": "Incidents", "rows": [["began", "k", "samples", "what happened"], *rows], "note": note})
    return tables


def _page(
    design: Design, timelines: list[Timeline], result: dict[str, Any] | None, recording: dict[str, Any] | None
) -> Page:
    summary = summarise(design)
    verdict = verdict_on(design, summary, timelines, result, recording)
    words = {reason.value: reason.value if design.policy == "park" else reason_in_words(reason) for reason in REASONS}
    data = {
        "summary": summary,
        "policy": design.policy,
        "passed": verdict.status == "passed",
        "status": verdict.status,
        "headline": verdict.headline(summary["estimated_bound"]),
        "sentences": verdict.sentences,
        "caveats": verdict.caveats,
        "claims": verdict.claims,
        "tables": (_campaign_tables(result) if result else [])
        + (_recording_tables(recording, words) if recording else []),
        "states": pictures.channel_data(design.states),
        "loads": pictures.channel_data(design.loads),
        "inputs": pictures.channel_data(design.inputs),
        "reasons": list(words.values()),
        "sets": pictures.set_data(design),
        "prediction": pictures.prediction_data(design),
        "regions": pictures.region_data(design),
        "steps": pictures.step_data(design),
        "timelines": [pictures.timeline_data(design, timeline) for timeline in timelines],
    }
    script = "".join((_HERE / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    parts = {
        "STYLE": (_HERE / "page.css").read_text(encoding="utf-8"),
        "SCRIPT": script,
        "HASH": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "DATA": json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    }
    template = (_HERE / "page.html").read_text(encoding="utf-8")
    html = re.sub(r"@(STYLE|SCRIPT|HASH|DATA)@", lambda found: parts[found[1]], template)
    return Page(html, verdict.status, verdict.headline(summary["estimated_bound"]), verdict.caveats)


def render(
    design: Design,
    timelines: list[Timeline],
    result: dict[str, Any] | None = None,
    recording: dict[str, Any] | None = None,
) -> str:
    return _page(design, timelines, result, recording).html


def _campaign_page(path: Path) -> Page:
    design = design_file.load(path.with_name(DESIGN_FILE))
    try:
        result = json.loads(read_bytes(path, 100 * MEGABYTE))
        if result["format"] > campaign.FORMAT_VERSION:
            raise InputError(f"{path} is newer than this plantguard reads. Upgrade plantguard.")
        if result["design"] != design_file.checksum(design):
            raise InputError(
                f"{path} is about another design than the {DESIGN_FILE} beside it. Run the campaign again."
            )
        return _page(design, result["timelines"], result, None)
    except (ValueError, KeyError, TypeError, IndexError, ZeroDivisionError, RecursionError):
        raise InputError(f"{path} is damaged, or is not a campaign's result. Run plantguard campaign again.") from None


def page_of(path: Path) -> Page:
    """`path` is a design file, a recording, or a campaign's folder."""
    if path.suffix == ".json" or (path / CAMPAIGN_FILE).exists():
        return _campaign_page(path / CAMPAIGN_FILE if path.is_dir() else path)
    if path.is_dir() or path.suffix == ".pgr":
        design, timelines, totals = from_recording(path)
        return _page(design, timelines, None, dataclasses.asdict(replay(path)) | totals)
    return _page(design_file.load(path), [], None, None)


def render_path(path: Path) -> str:
    return page_of(path).html

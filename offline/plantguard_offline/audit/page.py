"""An audit as one page, which has no script and loads nothing. Users' text is escaped wherever it enters."""

import html
from pathlib import Path

import numpy as np

from plantguard_runtime.core.design import Design
from plantguard_runtime.design_file import checksum

from .auditor import Audit, AuditedLog
from .charts import Line, Mark, strip, time_axis, trend
from .findings import KINDS, Finding, protected_limits
from .words import clock_text, counted, duration

TITLES = {
    "past_limit": "Past a limit",
    "outside": "Limits not promised",
    "misfit": "Misfit",
    "drift": "Drift",
    "bad_reading": "Bad reading",
    "changed": "Command changed",
}
# Together these keep a page under 5 MB, for any number of channels, logs and samples.
_MOST_LISTED = 100  # findings of each kind: the longest
_MOST_CLOSE_UPS = 8  # of each kind
_MOST_LOGS = 40  # with trends: those with the most findings
_ALL_COLUMNS, _COLUMNS, _CLOSE_COLUMNS = 50_000, 700, 200  # of all trends together, of one, and of a close-up
_MARKS = 150  # of one kind in one log's strip, beyond those that are listed
_CONTEXT = 40  # samples on each side of a close-up, at least


def headline(audit: Audit) -> str:
    if not audit.findings:
        return f"No finding in {counted(audit.samples, 'sample')}"
    return f"{counted(len(audit.findings), 'finding')} in {counted(audit.samples, 'sample')}"


def moment(finding: Finding) -> str:
    return finding.when or clock_text(finding.time)


def longest(findings: list[Finding], most: int) -> list[Finding]:
    """Up to `most` of each kind, in the order given."""
    by_length = sorted(findings, key=lambda found: -found.samples)
    kept = {id(found) for kind in KINDS for found in [one for one in by_length if one.kind == kind][:most]}
    return [found for found in findings if id(found) in kept]


def _charts(design: Design, log: AuditedLog, rows: slice, marks: list[Mark], columns: int, names: set[str]) -> str:
    samples, charts = log.samples, []
    readings, loads = design.readings, design.loads
    ends = np.hstack([protected_limits(design), (loads.lower, loads.upper)])
    for i, label in enumerate(readings.labels):
        if readings.names[i] in names:
            limits = [end for end in ends[:, i] if np.isfinite(end)]
            charts.append(trend(label, [Line(samples.readings[rows, i], "logged")], limits, marks, columns))
    for j, label in enumerate(design.inputs.labels):
        if design.inputs.names[j] in names:
            chosen = np.where(log.verdicts.masks["changed"][rows], log.played.decided[rows, j], np.nan)
            lines = [Line(samples.commands[rows, j], "logged"), Line(chosen, "guarded")]
            charts.append(trend(label, lines, [], marks, columns))

    def time_at(row: int) -> str:
        return samples.when(row) or clock_text(samples.times[row])

    return "".join(charts) + time_axis(rows.start, rows.stop - 1, time_at)


def _unlisted_marks(log: AuditedLog, kind: str) -> list[Mark]:
    """Where any finding of this kind lies, to the nearest few pixels."""
    mask = log.verdicts.masks[kind]
    starts = np.unique(np.linspace(0, len(mask), 2 * _MARKS, endpoint=False).astype(int))
    edges = np.diff(np.logical_or.reduceat(mask, starts).astype(int), prepend=0, append=0)
    bounds = np.append(starts, len(mask))
    return [Mark(first, stop - 1, kind) for first, stop in zip(bounds[edges > 0], bounds[edges < 0], strict=True)]


def _trends(audit: Audit, log: AuditedLog, anchors: dict[int, str], columns: int) -> str:
    design, count, strips = audit.design, len(log.samples), []
    for kind in KINDS:
        found = [one for one in log.findings if one.kind == kind]
        marks = [
            Mark(one.first_row, one.last_row, kind, anchors[id(one)], f"{moment(one)}: {one.text}"[:200])
            for one in found
            if id(one) in anchors
        ]
        if found:
            rest = _unlisted_marks(log, kind) if len(marks) < len(found) else []
            strips.append(strip(TITLES[kind], rest + marks, count))
    names = {*design.readings.names, *design.inputs.names}
    return (
        f"<h3>{html.escape(log.samples.source)}: {counted(count, 'sample')}, "
        f"{duration(count * design.sample_time)}</h3>"
        + "".join(strips)
        + _charts(design, log, slice(0, count), [], columns, names)
    )


def _close_up(design: Design, log: AuditedLog, found: Finding) -> str:
    context = max(_CONTEXT, (found.last_row - found.first_row) // 2)
    rows = slice(max(found.first_row - context, 0), min(found.last_row + context + 1, len(log.samples)))
    mark = Mark(found.first_row - rows.start, found.last_row - rows.start, found.kind)
    names = {found.channel, *design.states.names[:2], *design.inputs.names[:2]}
    charts = _charts(design, log, rows, [mark], _CLOSE_COLUMNS, names)
    return f"<details><summary>Close-up</summary>{charts}</details>"


def _listing(audit: Audit, anchors: dict[int, str]) -> str:
    close, items = set(map(id, longest(audit.findings, _MOST_CLOSE_UPS))), []
    for log in audit.logs:
        for found in log.findings:
            if id(found) in anchors:
                items.append(
                    f'<li id="{anchors[id(found)]}" class="{found.kind}"><p><b>{TITLES[found.kind]}</b> '
                    f'<span class="quiet">{moment(found)}; {html.escape(found.log)}, line {found.line:,}</span></p>'
                    f"<p>{html.escape(found.text)}</p>"
                    f"{_close_up(audit.design, log, found) if id(found) in close else ''}</li>"
                )
    if not items:
        return ""
    note = ""
    if len(items) < len(audit.findings):
        note = f"<p>These are the {_MOST_LISTED} longest of each kind. The JSON has them all.</p>"
    return f'<h2>Findings</h2>{note}<ol id="findings">{"".join(items)}</ol>'


def _summary(audit: Audit) -> str:
    findings, rows = audit.findings, []
    for kind in KINDS:
        count = audit.count(kind)
        rows.append(
            f'<tr><td><span class="key {kind}"></span>{TITLES[kind]}</td>'
            f"<td>{sum(found.kind == kind for found in findings):,}</td><td>{count:,}</td>"
            f"<td>{float(f'{100 * count / audit.samples:.2g}'):g}%</td></tr>"
        )
    due = f'<p id="due"><b>A new design is due.</b> {audit.new_design_due}</p>' if audit.new_design_due else ""
    caveats = "".join(f"<p><b>{html.escape(caveat)}</b></p>" for caveat in audit.design.caveats)
    return (
        f'<section id="verdict" class="{"found" if findings or caveats else "clean"}">'
        f'<h2 id="headline">{headline(audit)}</h2>{due}{caveats}'
        "<p>The logs were played through the guard, and the plant was not touched. Each sample is judged after the "
        "inputs that the plant really got, so a guard in charge would have left a different trace.</p>"
        f"<table><tr><th>kind</th><th>findings</th><th>samples</th><th>share</th></tr>{''.join(rows)}</table></section>"
    )


def render(audit: Audit) -> str:
    design = audit.design
    anchors = {id(found): f"finding{k + 1}" for k, found in enumerate(longest(audit.findings, _MOST_LISTED))}
    drawn = set(map(id, sorted(audit.logs, key=lambda log: -len(log.findings))[:_MOST_LOGS]))
    lines = len(design.readings) + 2 * len(design.inputs)
    columns = min(_COLUMNS, _ALL_COLUMNS // (len(drawn) * lines))
    trends = "".join(_trends(audit, log, anchors, columns) for log in audit.logs if id(log) in drawn)
    if len(drawn) < len(audit.logs):
        trends += f"<p>Only the {_MOST_LOGS} logs with the most findings are drawn.</p>"
    notes = "".join(f'<p class="quiet">{html.escape(note)}</p>' for note in audit.notes[:_MOST_LISTED])
    style, name = Path(__file__).with_name("page.css").read_text(encoding="utf-8"), html.escape(design.name)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>plantguard audit: {name}</title><style>{style}</style></head>
<body><main><p class="quiet">plantguard audit</p><h1>{name}</h1>
{_summary(audit)}
<h2>Trends</h2>
<p class="legend"><span class="line logged"></span>logged <span class="line guarded"></span>the guard's input, where it
differs <span class="line limit"></span>limit</p>
{trends}
{_listing(audit, anchors)}
{notes}<p class="quiet">Design {checksum(design)[:16]}. plantguard is not a certified safety instrumented system.</p>
</main></body></html>
"""

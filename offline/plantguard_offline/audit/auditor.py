"""Audit logs against a design: read them, play them through the guard, and sum up what it found."""

import ctypes
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

from plantguard_runtime.core.design import Design
from plantguard_runtime.design_file import checksum
from plantguard_runtime.errors import InputError, ToolchainError
from plantguard_runtime.guard import ENGINES

from ..readers.log_files import LogSource, sources_of
from ..readers.options import Progress, silent
from .drift import has_usual_errors
from .findings import KINDS, Finding, Verdicts
from .play import Played, batch_library, play
from .samples import Samples, read_samples
from .words import counted

FORMAT_VERSION = 1
_WORTH_COMPILING = 20_000  # samples: Python plays fewer in about the time that the compiler takes
_SURELY_WORTH_IT = 2_000_000  # bytes of logs: the compiler then starts while they are read
_OFTEN = {"drift": 0.1, "misfit": 0.01, "loads": 0.01}  # shares of the samples that are no longer a passing event
_NOTABLY_UNJUDGED, _MOST_UNJUDGED = 0.1, 0.9  # shares of a log: worth a note; and too much to call it clean
_LASTING = 500  # samples: a drift that has stood so long by the end of a log is not going away


class AuditedLog(NamedTuple):
    samples: Samples
    played: Played
    verdicts: Verdicts
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class Audit:
    design: Design
    logs: list[AuditedLog]
    engine: str
    notes: list[str]

    @property
    def samples(self) -> int:
        return sum(len(log.samples) for log in self.logs)

    @property
    def findings(self) -> list[Finding]:
        """Log by log, in the order of time."""
        return [finding for log in self.logs for finding in log.findings]

    def count(self, kind: str) -> int:
        """The samples with a finding of this kind."""
        return sum(int(log.verdicts.masks[kind].sum()) for log in self.logs)

    @property
    def new_design_due(self) -> str | None:
        """Why it is, if it is."""
        cure = "If nothing is broken, design again from recent logs."
        lasting = any(
            found.kind == "drift" and found.samples >= _LASTING and found.last_row == len(log.samples) - 1
            for log in self.logs
            for found in log.findings
        )
        if lasting or self.count("drift") > max(_OFTEN["drift"] * self.samples, _LASTING):
            return f"The plant has drifted from the design's logs in {counted(self.count('drift'), 'sample')}. {cure}"
        if self.count("misfit") > max(_OFTEN["misfit"] * self.samples, 10):
            return f"The model did not fit {counted(self.count('misfit'), 'sample')}. {cure}"
        if sum(log.verdicts.loads_outside.sum() for log in self.logs) > _OFTEN["loads"] * self.samples:
            return "A load is often outside its range. Widen its min and max, and design again with these logs."
        return None

    def as_json(self) -> dict[str, Any]:
        shown = ("time", "end", "kind", "text", "samples", "channel", "log", "line", "when")
        return {
            "format": FORMAT_VERSION,
            "design": checksum(self.design),
            "engine": self.engine,
            "samples": self.samples,
            "counts": {kind: self.count(kind) for kind in KINDS},
            "findings": [{key: getattr(finding, key) for key in shown} for finding in self.findings],
            "new_design_due": self.new_design_due is not None,
            "advice": self.new_design_due,
            "caveats": self.design.caveats,
            "notes": self.notes,
        }


def _size(log: LogSource) -> int:
    return os.path.getsize(log) if isinstance(log, str | os.PathLike) and os.path.isfile(log) else 0


def _audited(design: Design, samples: Samples, library: ctypes.CDLL | None, progress: Progress) -> AuditedLog:
    played = play(design, samples, library, progress)
    verdicts = Verdicts(design, samples, played)
    return AuditedLog(samples, played, verdicts, sorted(verdicts.findings(), key=lambda found: found.first_row))


def _unjudged(log: AuditedLog) -> list[str]:
    """A note if much of a log could not be judged. "No finding" must not be said of one that hardly was."""
    count, share = log.verdicts.unjudged, log.verdicts.unjudged / len(log.samples)
    cause = (
        f"{log.samples.source}: {count:,} of {counted(len(log.samples), 'sample')} could not be judged in full, "
        "because they lack an input, or come just after the start or a gap."
    )
    if share > _MOST_UNJUDGED and not log.findings:
        raise InputError(
            f'{cause} Give a longer, evenly spaced log. If values are logged only on change, set hold = "inputs" '
            'or "all" under [data].'
        )
    return [cause] if share > _NOTABLY_UNJUDGED else []


def audit_logs(
    design: Design,
    logs: Sequence[LogSource] | LogSource,
    engine: str | None = None,
    reading: Mapping[str, Any] | None = None,
    progress: Progress = silent,
) -> Audit:
    """By default, long logs are played in C if there is a compiler.

    They are read as the design's own were. `reading` may give another `time_column`, `columns`, or keys of `data`.
    """
    if engine is not None and engine not in ENGINES:
        raise InputError(f'There is no engine "{engine}". Choose "python" or "c".')
    sources, library, notes = sources_of(logs), None, []
    with ThreadPoolExecutor(1) as pool:
        early = engine == "c" or (engine is None and sum(map(_size, sources)) > _SURELY_WORTH_IT)
        compiling = pool.submit(batch_library, design) if early else None
        read = read_samples(design, sources, reading or {}, progress)
        if compiling or (engine is None and sum(map(len, read)) > _WORTH_COMPILING):
            progress("Compiling the guard")
            try:
                library = compiling.result() if compiling else batch_library(design)
            except ToolchainError:
                if engine == "c":
                    raise
                notes.append("No C compiler works here, so the logs were played in Python, which is much slower.")
    if not has_usual_errors(design):
        notes.append("This design does not record its logs' usual errors, so only a large drift shows. Design again.")
    notes += [note for samples in read for note in samples.notes]
    audited = [_audited(design, samples, library, progress) for samples in read]
    notes += [note for log in audited for note in _unjudged(log)]
    return Audit(design, audited, "python" if library is None else "c", notes)

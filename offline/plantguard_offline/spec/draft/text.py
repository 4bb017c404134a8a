"""The text of a first plant file, with a comment on each line that the user must check."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from plantguard_runtime.errors import InputError
from plantguard_runtime.files import PathLike

from ...readers.decoding import quoted
from ..data_section import stated_options
from ..plant_file import FORMAT_VERSION
from ..toml_writer import toml_lines, toml_value
from .actuators import Shown
from .choices import Channel, Choices, Timing

_BEYOND = 0.05  # of an observed range, added to an end that is no limit: the logs' own extreme will be passed
_LATCH = 'a fault, or a lasting load past the reserve, gives failsafe until reset; "report" rides a load out'
_OBSERVED = "  # OBSERVED in the logs, NOT a safety limit: replace it"


def _digits(span: float) -> int:
    return 3 - math.floor(math.log10(abs(span) or 1.0))


def _optional(key: str, value: object, used: bool, why: str) -> str:
    return f"{'' if used else '# '}{key} = {toml_value(value)}  # {why}"


def _padded(lowest: float, highest: float) -> tuple[float, float]:
    span = highest - lowest or abs(highest) or 1.0
    return round(lowest - _BEYOND * span, _digits(span)), round(highest + _BEYOND * span, _digits(span))


def _operating(channel: Channel, choices: Choices, lower: float, upper: float) -> float:
    return choices.operating.get(
        channel.name, round(float(np.clip(channel.mean, lower, upper)), _digits(upper - lower))
    )


def _valid(channel: Channel, choices: Choices, lower: float, upper: float) -> str:
    span = upper - lower
    wide = [round(lower - span, _digits(span)), round(upper + span, _digits(span))]
    why = "what the sensor can truly read; anything else is no reading"
    return _optional("valid", choices.valid.get(channel.name, wide), channel.name in choices.valid, why)


def _state(channel: Channel, choices: Choices) -> list[str]:
    lower, upper = choices.limits.get(channel.name, (channel.lowest, channel.highest))
    usual = choices.operating.get(channel.name, channel.mean)
    scales = "  # no limit: it only scales the channel"
    if math.isinf(lower):
        lower = _padded(min(channel.lowest, usual, upper), upper)[0]
        lines = [f"min = {lower!r}{scales}", f"max = {upper!r}", 'protect = "max"']
    elif math.isinf(upper):
        upper = _padded(lower, max(channel.highest, usual, lower))[1]
        lines = [f"min = {lower!r}", f"max = {upper!r}{scales}", 'protect = "min"']
    else:
        warning = "" if channel.name in choices.limits else _OBSERVED
        lines = [f"min = {lower!r}{warning}", f"max = {upper!r}{warning}"]
    return [
        *lines,
        f"operating = {_operating(channel, choices, lower, upper)!r}  # where the plant usually works, and is parked",
        _valid(channel, choices, lower, upper),
        "# disturbance = 0.01  # the most that one step can differ from a linear model; estimated if left out",
        "# sensor_error = 0.01  # the most that a reading can be wrong; the limits are backed off by it",
    ]


def _load(channel: Channel, choices: Choices) -> list[str]:
    lower, upper = choices.limits.get(channel.name, _padded(channel.lowest, channel.highest))
    remark = "" if channel.name in choices.limits else "  # a little past the logs; the limits hold only in this range"
    return [f"min = {lower!r}{remark}", f"max = {upper!r}{remark}", _valid(channel, choices, lower, upper)]


def _is_switched(shown: Sequence[Shown]) -> bool:
    return any(one.key == "values" and one.likely for one in shown)


def _input(channel: Channel, choices: Choices, shown: Sequence[Shown]) -> list[str]:
    name = channel.name
    rest = choices.failsafe.get(name, channel.lowest)
    lower, upper = choices.limits.get(name, (min(channel.lowest, rest), max(channel.highest, rest)))
    warning = "" if name in choices.limits else _OBSERVED
    why = "applied when nothing can be trusted; operating if left out"
    failsafe = _optional("failsafe", choices.failsafe.get(name, lower), name in choices.failsafe, why)
    if _is_switched(shown) and name not in choices.failsafe:
        off = float(min(np.ravel(shown[0].value), key=abs))
        failsafe = _optional("failsafe", off, True, "a guess: the value to apply when nothing can be trusted")
    return [
        f"min = {lower!r}{warning}",
        f"max = {upper!r}{warning}",
        f"operating = {_operating(channel, choices, lower, upper)!r}",
        failsafe,
        *(_optional(one.key, one.value, one.likely, one.why) for one in shown),
        _optional(
            "reserve",
            round((upper - lower) / 5, _digits(upper - lower)),
            False,
            "what a load that is not measured may be worth, either way; chosen from the logs if left out",
        ),
    ]


def _path_from(folder: Path, log: PathLike) -> str:
    try:
        return Path(os.path.relpath(Path(log).resolve(), folder)).as_posix()
    except ValueError:  # on Windows, no relative path leads to another drive
        return Path(log).resolve().as_posix()


@dataclass(frozen=True)
class DraftText:
    """All that goes into the file."""

    logs: Sequence[PathLike]
    folder: Path
    choices: Choices
    timing: Timing
    delay: tuple[float | None, str]  # the seconds from a reading to its input, and where they come from
    channels: list[Channel]
    left_out: dict[str, str]
    proposed: Mapping[str, Sequence[Shown]] = field(default_factory=dict)

    def _top(self) -> list[str]:
        timing, (delay, basis), about_delay = self.timing, self.delay, "seconds from a reading to its input"
        period = f"sample_time = {timing.sample_time!r}  # the control period in seconds: the logs' row interval"
        if not timing.sample_time:
            period = "# sample_time =  # SET IT to the seconds between the logs' rows. There is no design without it."
        elif timing.lengthened:
            period = f"sample_time = {timing.sample_time!r}  # the control period in seconds, {timing.basis}"
        elif timing.time_column:
            period += ", or a multiple of it"
        name = "".join(filter(str.isprintable, self.folder.name)) or "plant"
        lines = [
            "# A plantguard plant file. Check every line before you design from it.",
            *toml_lines({"format": FORMAT_VERSION, "name": name}),
            period,
            f"input_delay = {delay!r}  # {about_delay}: {basis}"
            if delay is not None
            else f"# input_delay =  # {about_delay}; by default, plantguard run takes 40% of the period, up to 0.05",
            f"logs = {toml_value([_path_from(self.folder, log) for log in self.logs])}",
            *toml_lines({"time_column": timing.time_column}),
        ]
        if any(channel.name not in self.choices.limits for channel in self.channels if channel.role != "load"):
            lines.append("limits_checked = false  # delete this line once every min and max is a true safety limit")
        return lines + [
            f"# Column {toml_value(name)} is left out: {toml_value(why)[1:-1]}." for name, why in self.left_out.items()
        ]

    def _section(self, channel: Channel) -> list[str]:
        name, role = channel.name, channel.role
        if role != "state" and np.isinf(self.choices.limits.get(name, 0.0)).any():
            raise InputError(f"--limits needs both ends for the {role} {quoted(name)}. Only a state may have one.")
        if role == "input":
            body = _input(channel, self.choices, self.proposed.get(name, ()))
        else:
            body = (_state if role == "state" else _load)(channel, self.choices)
        heading = f"[[{role}]]  # a guess: change it if this column is another kind" if channel.guess else f"[[{role}]]"
        column = None if channel.column == name else channel.column
        return ["", heading, *toml_lines({"name": name, "unit": channel.unit or None, "column": column}), *body]

    @property
    def latches(self) -> bool:
        """Whether a fault leads to the fail-safe."""
        stated = any(channel.name in self.choices.failsafe for channel in self.channels if channel.role == "input")
        return stated if self.choices.on_fault is None else self.choices.on_fault == "failsafe"

    def __str__(self) -> str:
        lines = [*self._top(), *(line for channel in self.channels for line in self._section(channel))]
        lines += [
            "",
            "[design]",
            'policy = "filter"  # change an unsafe command as little as possible; "park" takes the plant to operating',
            "bridge = 1  # the model stands in for this many lost or absurd readings in a row; not with park",
            _optional("on_fault", "failsafe", self.latches, _LATCH),
        ]
        if data := stated_options(self.choices.data):
            lines += ["", "[data]", *toml_lines(data)]
        return "\n".join(lines) + "\n"

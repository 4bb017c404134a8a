"""What every kind of rig is told, and what it offers."""

import time
from dataclasses import dataclass
from typing import Any, Protocol, cast

from ...core.design import NO_CHANNELS, Actuator, Array, Channels, Design, Polytope
from ...errors import LinkError

TIMEOUT_PERIODS = 1.5  # with no command for this long, a rig goes fail-safe: one command is overdue by half a period
SHORTEST_TIMEOUT = 0.02  # seconds: a general-purpose kernel can pause a healthy process for nearly this long
LOCK_STEP_TIMEOUT = 5.0  # seconds: with no clock, a timeout only bounds a failure
BEATS = 0x7FFF  # a heartbeat counts from 1 to this, which a signed register holds too
_MOST_WARNINGS = 100  # remembered, so that a fault with ever new words cannot fill the memory
_REPEAT_AFTER = 60.0  # seconds before the same warning is worth giving again


class RigAbsent(LinkError):
    """No rig answered. The link stays usable, and takes the rig when it comes."""


class Rig(Protocol):
    """Only `connect` and `close` may take longer than a window. A fault of the line or the device is an event.

    A rig that answers, but is not the one described, raises LinkError. So does one that is opened `read_only` and
    cannot read its inputs back. Under `read_only`, `command`, `watch`, `stop` and `close` write nothing.
    """

    @property
    def manual(self) -> bool:
        """Whether the device last said that an operator has the plant. `command` and `stop` then write no input."""
        return False

    @property
    def lock_step_delay(self) -> float | None:
        """The seconds from reading to input that a simulated plant feels in lock step, or None if it cannot tell."""

    def nearest(self, u: Array) -> Array:
        """What is applied for u: the nearest input that the wire carries, within every limit and slew."""

    def connect(self, patience: float) -> object:
        """Wait for the rig, and move nothing. Optional: `sample` connects, and reconnects, by itself."""

    def sample(self, sequence: int, deadline: float) -> Array | None:
        """The states now and then the loads, or None. A load that alone has no reading is NaN."""

    def read_back(self, deadline: float) -> Array | None:
        """The inputs that the device holds. None if it cannot tell, or not by the deadline, which is no event."""
        return None

    def command(self, sequence: int, u: Array) -> None:
        """Apply u as the answer to the latest sample, even one with no reading, unless that sample is stale."""

    def watch(self, sequence: int) -> None:
        """In place of `command`: leave the inputs as they are, and keep any timeout from making them fail-safe."""
        return

    def stop(self, failsafe: Array) -> None:
        """Apply this at any time."""

    def close(self) -> None: ...

    def take_events(self) -> int:
        """The `Event`s since the last call."""

    def take_warnings(self) -> list[str]:
        """What the operator should be told, since the last call."""


class _WriteOnly:
    """A rig that has no `manual`, `read_back` or `watch` of its own."""

    manual = False

    def __init__(self, rig: object) -> None:
        self._rig = rig

    def __getattr__(self, name: str) -> Any:
        return getattr(self._rig, name)

    def read_back(self, deadline: float) -> None:
        return None

    def watch(self, sequence: int) -> None:
        return


def completed(rig: Rig) -> Rig:
    """A caller's own rig may leave out `manual`, `read_back` and `watch`, all three together. This one has them."""
    return rig if hasattr(rig, "read_back") else cast(Rig, _WriteOnly(rig))


class Pace(Protocol):
    @property
    def period(self) -> float: ...
    @property
    def window(self) -> float: ...
    @property
    def lock_step(self) -> bool: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class RigSpec:
    """The plant as a rig must know it, in the user's units. `period` and `window` are seconds on the wall clock."""

    states: Channels
    inputs: Channels
    failsafe: Array
    input_cuts: Polytope
    sample_time: float
    period: float
    window: float
    lock_step: bool = False
    input_delay: float | None = None
    design: Design | None = None  # gives the bound that the wire's rounding is judged against
    loads: Channels = NO_CHANNELS
    actuators: tuple[Actuator, ...] = ()  # empty, or one for each input
    read_only: bool = False  # nothing is ever written: no input, heartbeat or fail-safe

    @property
    def reading_names(self) -> tuple[str, ...]:
        return self.states.names + self.loads.names

    @property
    def speed(self) -> float:
        return self.sample_time / self.period

    @property
    def write_time(self) -> float:
        """How long an input may take to be acknowledged, without making the next sample late."""
        return self.window if self.lock_step else min(self.window, (self.period - self.window) / 2)


def spec_for(design: Design, timing: Pace, read_only: bool = False) -> RigSpec:
    return RigSpec(
        states=design.states,
        inputs=design.inputs,
        failsafe=design.failsafe,
        input_cuts=design.inputs.unscaled_set(design.input_cuts),
        sample_time=design.sample_time,
        period=timing.period,
        window=timing.window,
        lock_step=timing.lock_step,
        input_delay=design.input_delay,
        design=design,
        loads=design.loads,
        actuators=design.actuators,
        read_only=read_only,
    )


def command_timeout(period: float, lock_step: bool) -> float:
    """How long a rig keeps an input that is not renewed."""
    return LOCK_STEP_TIMEOUT if lock_step else max(TIMEOUT_PERIODS * period, SHORTEST_TIMEOUT)


def command_life(period: float, lock_step: bool) -> float:
    """How long after its sample a command may still be applied."""
    return LOCK_STEP_TIMEOUT if lock_step else max(period, SHORTEST_TIMEOUT)


def next_beat(beat: int, most: float) -> int:
    """`most` is the greatest number that the heartbeat's place holds. A bit goes on and off."""
    return int(not beat) if most == 1 else beat % int(min(most, BEATS)) + 1


def no_heartbeat(where: str) -> str:
    return (
        f"{where} has no [heartbeat]. If the guard dies or the cable is cut, the device keeps its "
        "last input for ever, unless a watchdog of its own stops it."
    )


def cannot_watch(rig: str, cause: str) -> LinkError:
    return LinkError(f"--shadow must read the inputs of {rig} back and write nothing, and cannot: {cause}.")


class Reporter:
    """Keeps a link's events and warnings until the loop takes them."""

    def __init__(self) -> None:
        self._events = 0
        self._warnings: list[str] = []
        self._warned: dict[str, float] = {}

    def take_events(self) -> int:
        events, self._events = self._events, 0
        return events

    def take_warnings(self) -> list[str]:
        warnings, self._warnings = self._warnings, []
        return warnings

    def warn(self, *warnings: str) -> None:
        now = time.monotonic()
        for text in warnings:
            if now >= self._warned.get(text, now):
                if len(self._warned) >= _MOST_WARNINGS:
                    self._warned.clear()
                self._warned[text] = now + _REPEAT_AFTER
                self._warnings = [*self._warnings[-_MOST_WARNINGS:], text]

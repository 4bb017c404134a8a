"""Run an excitation experiment on a rig, with the same timing as the guard's loop."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from plantguard_offline.spec.plant import Plant
from plantguard_runtime.core.design import Actuator, Array, Design
from plantguard_runtime.errors import InputError
from plantguard_runtime.events import Event
from plantguard_runtime.guard import Guard
from plantguard_runtime.links.rigs import Rig, RigSpec, completed
from plantguard_runtime.live.pacer import Pacer, Slot, Timing
from plantguard_runtime.live.system import frozen_garbage, ignore_stop_signals, until_stopped

from .excite import Exciter
from .log_writer import Layout
from .moves import Mover
from .overlay import Overlay

_MOST_MISSES, _LONGEST_ABSENCE = 10, 3.0  # samples in a row, and seconds: more than a reboot of the rig should cost
_PAUSE = 0.015  # seconds for which a kernel may hold up a sound rig, which is waited for however short the window
_LATE = 0.15  # of the period: a reading or an input this late would teach a wrong model, where less only adds noise
_NOT_FOLLOWED = 0.02  # of an input's range: what is read back is logged if it is this far off, which is past its noise
# After any of these, the plant may not have had the input that was logged.
_UNCERTAIN = Event.RIG_WENT_FAILSAFE | Event.INPUT_LOST | Event.RIG_REBOOTED | Event.PORT_LOST | Event.RECONNECTED


@dataclass
class Experiment:
    """Filled in as the experiment goes, so that whatever ends it, the rows so far are there."""

    rows: dict[int, Array] = field(default_factory=dict)  # [x, loads, u] by sample; u is NaN where it is not certain
    ended: str = "stopped by a signal"
    complete: bool = False
    input_delay: float | None = None  # seconds from each reading to its input, if known
    changed: int = 0  # samples in which a guard changed the input
    misfits: int = 0  # samples that contradicted a guard's design
    on_row: Callable[[int, Array], None] = lambda k, row: None  # told each row, and the last again if it changes
    is_enough: Callable[[], bool] = lambda: False  # asked after each sample, and ends it
    patience: float = 0.0  # seconds for a controller's first command

    def log(self, k: int, x: Array, u: Array) -> None:
        self.rows[k] = np.concatenate([x, u])
        self.on_row(k, self.rows[k])


def spec_of(plant: Plant, timing: Timing, input_delay: float | None, design: Design | None = None) -> RigSpec:
    return RigSpec(
        states=plant.states,
        inputs=plant.inputs,
        failsafe=plant.failsafe,
        input_cuts=plant.input_cuts,
        sample_time=plant.sample_time,
        period=timing.period,
        window=timing.window,
        lock_step=timing.lock_step,
        input_delay=input_delay,
        design=design,
        loads=plant.loads,
        actuators=plant.actuators,
    )


def check_guard(plant: Plant, design: Design) -> None:
    """Refuse a design that was not made for this plant."""
    mine, its = plant.inputs, design.inputs
    if (plant.states.names, plant.loads.names, mine.names) != (design.states.names, design.loads.names, its.names):
        found = f"has the channels {[*design.readings.names, *its.names]}, not {list(plant.names)}"
    elif plant.actuators != (design.actuators or (Actuator(),) * len(its)):
        found = "has other values, dwell or slew than the plant file"
    elif not math.isclose(plant.sample_time, design.sample_time, rel_tol=1e-6):
        found = f"has a period of {design.sample_time:g} s, not {plant.sample_time:g} s"
    elif (wider := (its.lower < mine.lower) | (its.upper > mine.upper)).any():
        found = f'may apply "{its.names[int(wider.argmax())]}" beyond the limits in the plant file'
    elif None not in (delays := (design.input_delay, plant.input_delay)) and delays[0] != delays[1]:
        found = f"has an input_delay of {design.input_delay:g} s, not {plant.input_delay:g} s"
    else:
        return
    raise InputError(f"The design {found}. Give a design that was made from this plant file, or leave --design out.")


def _usable(plant: Plant, x: Array) -> bool:
    valid = zip(x.tolist(), plant.valid, strict=False)
    return bool(np.isfinite(x[: len(plant.states)]).all()) and all(
        span is None or span[0] <= value <= span[1] for value, span in valid
    )


def _why_stopped(plant: Plant, x: Array, first: bool) -> str:
    reading = ", ".join(f"{name} = {value:.4g}" for name, value in zip(plant.states.names, x, strict=False))
    if first:
        return f"stopped at the limits ({reading}), where the plant already was. Bring it inside them first"
    return (
        f"stopped at the limits ({reading}). Start nearer the operating point, check that the operating inputs "
        "hold the plant there, or lower --amplitude"
    )


class _Run:
    """Each method that ends the experiment says why in `experiment.ended`, and returns False."""

    def __init__(
        self,
        plant: Plant,
        rig: Rig,
        timing: Timing,
        source: Exciter | Overlay,
        experiment: Experiment,
        guard: Guard | None,
    ) -> None:
        self._plant, self._rig, self._timing, self._source = plant, rig, timing, source
        self._experiment, self._guard, self._mover = experiment, guard, Mover(plant)
        self._pacer, self._unknown = Pacer(timing), np.full(len(plant.inputs), np.nan)
        self._misses, self._last, self._is_driving = 0, -1, False
        self._is_open = False  # whether the last row's input may yet prove to have been another
        self._has_slew = any(actuator.slew for actuator in plant.actuators)
        in_absence = 0 if timing.lock_step else math.ceil(_LONGEST_ABSENCE / timing.period)
        self._most_misses = max(_MOST_MISSES, in_absence)
        self._patient_until = time.monotonic() + experiment.patience

    def sample(self) -> bool:
        rig, timing, slot = self._rig, self._timing, self._pacer.next_slot()
        x = rig.sample(slot.number, slot.deadline + (0 if self._misses else max(_PAUSE - timing.window, 0)))
        off_time = slot.time - slot.number * timing.period > _LATE * timing.period and not timing.lock_step
        broken = rig.take_events() & _UNCERTAIN or off_time or x is None or rig.manual or slot.number != self._last + 1
        if broken:
            self._source.forget_last()
            self._correct_last(self._unknown)
        if rig.manual:
            rig.watch(slot.number)
            self._is_driving = False
            return True
        if x is None:
            return self._miss("the rig gave no reading for {} samples. Check the cable, or raise --window")
        if not _usable(self._plant, x):
            return self._miss(f"the rig read {x.tolist()}, which is not valid, for {{}} samples. Check the sensors")
        self._read_back(slot)
        if self._guard and broken:  # after the read-back, which would have the guard expect this reading again
            self._guard.skip(slot.number - self._last - 1)
        return self._act(slot, x, off_time)

    def _correct_last(self, u: Array) -> None:
        if self._is_open:
            self._experiment.log(self._last, self._experiment.rows[self._last][: -len(u)], u)
        self._is_open = False

    def _miss(self, why: str) -> bool:
        self._rig.stop(self._plant.failsafe)
        self._found(self._plant.failsafe)
        self._misses, self._is_open, self._is_driving = self._misses + 1, False, False
        if self._misses >= self._most_misses:
            self._experiment.ended = why.format(self._misses)
        return self._misses < self._most_misses

    def _read_back(self, slot: Slot) -> None:
        if (held := self._rig.read_back((time.monotonic() + slot.deadline) / 2)) is None:
            return
        if not self._is_driving:
            self._found(held)
        elif self._is_open:
            logged = self._experiment.rows[self._last][-len(held) :]
            if (np.abs(held - logged) > 2 * _NOT_FOLLOWED * self._plant.inputs.scale).any():
                self._correct_last(held)
                self._tell_guard(held)

    def _found(self, held: Array) -> None:
        self._mover.found(held)
        self._tell_guard(held)

    def _tell_guard(self, u: Array) -> None:
        if self._guard:
            self._guard.applied(u)

    def _act(self, slot: Slot, x: Array, off_time: bool) -> bool:
        source, experiment, guard = self._source, self._experiment, self._guard
        if isinstance(source, Overlay):
            if (u := source.ask(slot.number, x, time.monotonic(), slot.deadline)) is None:
                return self._wait_for_command(slot, source)
        elif (u := source.next_input(x)) is None:
            return self._end(slot, x, _why_stopped(self._plant, x, first=not experiment.rows))
        u = self._mover.legal(u)
        if guard:
            decision, health = guard.step(x, u), guard.health
            experiment.changed += decision.emergency
            experiment.misfits += not health.ok
            if health.tripped:
                return self._end(slot, x, f"the guard tripped: {str(health).rstrip('.')}")
            u = decision.u
        u = self._rig.nearest(u)
        self._pacer.wait_to_act(slot)
        late = not self._timing.lock_step and time.monotonic() - slot.deadline > _LATE * self._timing.period
        self._rig.command(slot.number, u)
        self._misses, self._last, self._is_open, self._is_driving = 0, slot.number, True, True
        experiment.log(slot.number, x, self._unknown if off_time or late else u)
        if self._has_slew:  # the next move is measured from what was sent
            self._tell_guard(u)
        self._mover.applied(u)
        source.applied(u)
        source.learn()
        return True

    def _wait_for_command(self, slot: Slot, source: Overlay) -> bool:
        if source.has_started or time.monotonic() > self._patient_until:
            return self._miss(
                "the controller gave no command for {} samples. Check its address and key, or raise --wait"
            )
        self._rig.watch(slot.number)  # the plant keeps its input while the controller is brought over
        return True

    def _end(self, slot: Slot, x: Array, why: str) -> bool:
        self._experiment.ended = why
        self._experiment.log(slot.number, x, self._unknown)
        return False


def collect(
    plant: Plant,
    rig: Rig,
    timing: Timing,
    exciter: Exciter | Overlay,
    samples: int,
    experiment: Experiment,
    guard: Guard | None = None,
) -> None:
    """However it ends, the last thing sent is the fail-safe input. It pauses while an operator has the plant."""
    rig = completed(rig)
    with until_stopped(), frozen_garbage(), contextlib.ExitStack() as stack:
        stack.callback(rig.stop, plant.failsafe)
        stack.callback(ignore_stop_signals)
        run = _Run(plant, rig, timing, exciter, experiment, guard)
        while len(experiment.rows) < samples and not experiment.is_enough():
            if not run.sample():
                return
        experiment.ended, experiment.complete = "finished", True


def log_lines(plant: Plant, experiment: Experiment) -> Iterator[str]:
    """The whole log, as CSV."""
    layout = Layout(plant, experiment.input_delay)
    yield layout.header
    for k, row in experiment.rows.items():
        yield layout.row(k, row, after_gap=k > 0 and k - 1 not in experiment.rows, before=experiment.rows.get(k - 1))

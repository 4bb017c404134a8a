"""Run an excitation experiment on a rig, with the same timing as the guard's loop."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from plantguard_offline.spec.plant import Plant
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.errors import InputError
from plantguard_runtime.events import Event
from plantguard_runtime.guard import Guard
from plantguard_runtime.links.rigs import Rig, RigSpec
from plantguard_runtime.live.pacer import Pacer, Timing
from plantguard_runtime.live.system import frozen_garbage, ignore_stop_signals, until_stopped

from .excite import Exciter
from .log_writer import Layout

_MOST_MISSES, _LONGEST_ABSENCE = 10, 3.0  # samples in a row, and seconds: more than a reboot of the rig should cost
_PAUSE = 0.015  # seconds for which a kernel may hold up a sound rig, which is waited for however short the window
_LATE = 0.15  # of the period: a reading or an input this late would teach a wrong model, where less only adds noise
# After any of these, the plant may not have had the input that was logged.
_UNCERTAIN = Event.RIG_WENT_FAILSAFE | Event.INPUT_LOST | Event.RIG_REBOOTED | Event.PORT_LOST | Event.RECONNECTED


@dataclass
class Experiment:
    """Filled in as the experiment goes, so that whatever ends it, the rows so far are there."""

    rows: dict[int, Array] = field(default_factory=dict)  # [x, u] by sample; u is NaN where it is not certain
    ended: str = "stopped by a signal"
    complete: bool = False
    input_delay: float | None = None  # seconds from each reading to its input, if known
    changed: int = 0  # samples in which a guard changed the input
    misfits: int = 0  # samples that contradicted a guard's design
    on_row: Callable[[int, Array], None] = lambda k, row: None  # told each row, and the last again if it changes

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
    )


def check_guard(plant: Plant, design: Design) -> None:
    """Refuse a design that was not made for this plant."""
    mine, its = plant.inputs, design.inputs
    if (plant.states.names, mine.names) != (design.states.names, its.names):
        found = f"has the channels {[*design.states.names, *its.names]}, not {[*plant.states.names, *mine.names]}"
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
    return bool(np.isfinite(x).all()) and all(span is None or span[0] <= value <= span[1] for value, span in valid)


def _why_stopped(plant: Plant, x: Array, first: bool) -> str:
    reading = ", ".join(f"{name} = {value:.4g}" for name, value in zip(plant.states.names, x, strict=True))
    if first:
        return f"stopped at the limits ({reading}), where the plant already was. Bring it inside them first"
    return (
        f"stopped at the limits ({reading}). Start nearer the operating point, check that the operating inputs "
        "hold the plant there, or lower --amplitude"
    )


def collect(
    plant: Plant,
    rig: Rig,
    timing: Timing,
    exciter: Exciter,
    samples: int,
    experiment: Experiment,
    guard: Guard | None = None,
) -> None:
    """However it ends, the last thing sent is the fail-safe input."""
    unknown, misses, last, n = np.full(len(plant.inputs), np.nan), 0, -1, len(plant.states)
    most_misses = _MOST_MISSES if timing.lock_step else max(_MOST_MISSES, math.ceil(_LONGEST_ABSENCE / timing.period))
    with until_stopped(), frozen_garbage(), contextlib.ExitStack() as stack:
        stack.callback(rig.stop, plant.failsafe)
        stack.callback(ignore_stop_signals)
        pacer = Pacer(timing)
        while len(experiment.rows) < samples:
            slot = pacer.next_slot()
            x = rig.sample(slot.number, slot.deadline + (0 if misses else max(_PAUSE - timing.window, 0)))
            off_time = slot.time - slot.number * timing.period > _LATE * timing.period and not timing.lock_step
            broken = rig.take_events() & _UNCERTAIN or off_time or x is None or slot.number != last + 1
            if guard and (broken or slot.missed):
                guard.skip()
            if broken:
                exciter.forget_last()
                if last in experiment.rows and not misses:
                    experiment.log(last, experiment.rows[last][:n], unknown)
            if x is None or not _usable(plant, x):
                rig.stop(plant.failsafe)
                if (misses := misses + 1) >= most_misses:
                    experiment.ended = (
                        f"the rig gave no reading for {misses} samples. Check the cable, or raise --window"
                        if x is None
                        else f"the rig read {x.tolist()}, which is not valid, for {misses} samples. Check the sensors"
                    )
                    return
                continue
            u, misses, last = exciter.next_input(x), 0, slot.number
            if u is not None and guard:
                u = _vetted(guard, x, u, experiment)
            if u is None:
                tripped = guard and guard.health.tripped and f"the guard tripped: {str(guard.health).rstrip('.')}"
                experiment.ended = tripped or _why_stopped(plant, x, first=not experiment.rows)
                experiment.log(last, x, unknown)
                return
            u = rig.nearest(u)
            pacer.wait_to_act(slot)
            late = not timing.lock_step and time.monotonic() - slot.deadline > _LATE * timing.period
            rig.command(slot.number, u)
            experiment.log(last, x, unknown if off_time or late else u)
            exciter.applied(u)
            exciter.learn()
        experiment.ended, experiment.complete = "finished", True


def _vetted(guard: Guard, x: Array, u: Array, experiment: Experiment) -> Array | None:
    decision, health = guard.step(x, u), guard.health
    experiment.changed += decision.emergency
    experiment.misfits += not health.ok
    return None if health.tripped else decision.u


def log_lines(plant: Plant, experiment: Experiment) -> Iterator[str]:
    """The whole log, as CSV."""
    layout = Layout(plant, experiment.input_delay)
    yield layout.header
    for k, row in experiment.rows.items():
        yield layout.row(k, row, after_gap=k > 0 and k - 1 not in experiment.rows)

"""The whole networked loop in one process: plant, attacker, detector, tracking controller and guard."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from plantguard_offline.sets.growth import Progress
from plantguard_runtime.core.decision import NO_LEVEL, REASONS, Decision, Reason
from plantguard_runtime.core.design import Array, Design, Polytope
from plantguard_runtime.core.detector import Detector
from plantguard_runtime.core.vectors import is_finite
from plantguard_runtime.guard import Guard

from .bound import Marks as Marks
from .returns import Returns
from .scenario import Scenario
from .signals.actuators import Actuators, drive_of
from .tracker import Controller, wants_applied

_DIVERGED = 100.0  # half-ranges from the operating point
_PROGRESS = 4096  # samples between reports: a few each second


@dataclass(frozen=True, eq=False)
class Trace:
    """One row for each sample, in the user's units. NaN marks a signal that did not arrive."""

    guarded: bool
    x: Array  # the true state; it has one more row, for the state after the last input
    seen: Array  # by the controller
    sent: Array  # by the controller
    u: Array  # applied
    reference: Array
    attacked: Marks
    alarm: Marks  # raised by the detector, whether or not the guard heard it
    emergency: Marks
    reason: NDArray[np.int64]  # an index into REASONS
    level: NDArray[np.int64]
    unhealthy: Marks | None = None  # the guard found that the plant did not agree with the design
    told: Marks | None = None  # the detector was told the truth about the last sample, whose command nobody altered
    faulty: Marks | None = None  # a fault of the plant has begun
    read: Array | None = None  # by the guard, where loads, noise or a faulty sensor make that differ from x
    modelled: bool = field(default=True, kw_only=True)  # the plant is linear, and its disturbance is bounded


class Remote:
    """The controller's side of the network: the detector, and a controller."""

    def __init__(self, design: Design, controller: Controller) -> None:
        self._detector, self._controller = Detector(design), controller
        self._returns = Returns(design.inputs)
        self._wants_applied = wants_applied(controller)
        self._last = -2

    def reset(self) -> None:
        self._detector.reset()

    def respond(
        self,
        k: int,
        x: Array,
        reference: Array,
        applied: Array | None = None,
        received: Array | None = None,
        follow: bool = True,
    ) -> tuple[Array | None, bool]:
        """The command and the flag. `applied` and `received` are the guard's account of the last sample, if any.

        Unless `follow`, only the controller hears that account, and the detector predicts from the command sent.
        """
        lost = k - self._last - 1
        if lost > 0 and follow:
            self._detector.skip(lost)
        elif lost:
            self._detector.reset()  # the inputs in the gap are not known, so there is nothing to compare with
        alarm = self._detector.check(x, applied, received) if follow else self._detector.check(x)
        u = self.command(k, x, reference, applied)
        self._detector.expect(x, u)
        self._last = k
        return u, alarm

    def command(self, k: int, x: Array, reference: Array, applied: Array | None) -> Array | None:
        """The controller alone."""
        extra = {"applied": None if applied is None else applied.copy()} if self._wants_applied else {}
        u = self._returns.command(self._controller(x.copy(), reference.copy(), k, **extra), k)
        return None if u is None else u.copy()


def follows(design: Design, coast: int | None) -> bool:
    """Whether the detector predicts from the input applied. In the paper's loop it knows only the command."""
    return design.policy == "filter" or bool(coast)


def _target(design: Design, decision: Decision) -> Polytope:
    """The set in which the next state must lie."""
    parking = design.policy == "park" and decision.emergency and decision.reason != Reason.COASTING
    return design.sets[max(decision.level - 1, 0)] if parking else design.domain


def simulate(
    design: Design,
    scenario: Scenario,
    controller: Controller | None = None,
    guard: Guard | None = None,
    guarded: bool = True,
    progress: Progress = lambda _: None,
    detected: bool = True,
) -> Trace:
    """Run a scenario. With `guarded=False` the actuators do what they can, and hold when no command arrives.

    With `detected=False` there is no detector, which saves time where nothing would hear its alarm.
    """
    guard = guard or scenario.guard(design)
    guard.reset()
    plant, remote = scenario.plant(design), Remote(design, controller or scenario.make_controller(design))
    attacker, follow = scenario.attacker(design, guard), follows(design, guard.coast)
    states, inputs, filtering = design.states, design.inputs, design.policy == "filter"
    no_state, no_input = np.full(len(design.readings), np.nan), np.full(len(inputs), np.nan)
    resting = design.resting_input(plant.x) if filtering else inputs.operating
    actuators = Actuators(drive_of(design, resting))
    decision = Decision(actuators.nearest(resting), False, Reason.ACCEPTED, NO_LEVEL)
    visited, rows, readings, told = [plant.x], [], [], []
    u = command = sent = None
    for k in range(scenario.samples):
        x, reference = plant.measure(), scenario.reference(k)
        applied, received = attacker.echo(k, u, command) if follow else (u, command)
        told.append(applied is u and received is command and (command is None or command is sent))
        seen = attacker.measurement(k, x)
        if seen is not None and detected:
            sent, alarm = remote.respond(k, seen, reference, applied, received, follow)
        else:
            sent, alarm = None if seen is None else remote.command(k, seen, reference, applied), False
        command, flag = attacker.command(k, x, sent, alarm)
        if guarded:
            decision = guard.step(x, command, flag)
        else:
            wanted = command if command is not None and is_finite(command) else decision.u
            decision = decision._replace(u=actuators.nearest(wanted))
            actuators.note(decision.u)
        u, emergency, reason, level = decision
        plant.step(u, _target(design, decision), far_sighted=filtering)
        visited.append(plant.x)
        readings.append(x)
        rows.append((
            no_state if seen is None else seen, no_input if sent is None else sent, u, reference,
            attacker.active(k), alarm, emergency, REASONS.index(reason), level, guarded and not guard.health.ok,
        ))  # fmt: skip
        if (level == NO_LEVEL or scenario.faults) and not np.abs(states.scaled(plant.x)).max() < _DIVERGED:
            break
        if k % _PROGRESS == _PROGRESS - 1:
            progress(f"Playing {'with' if guarded else 'without'} the guard: {k + 1:,} of {scenario.samples:,} samples")
    trace = Trace(guarded, np.array(visited), *(np.array(column) for column in zip(*rows, strict=True)))
    if follow:
        trace = replace(trace, told=np.array(told))
    if scenario.faults:
        faulty = np.arange(len(rows)) >= min(fault.start for fault in scenario.faults)
        trace = replace(trace, faulty=faulty)
    if scenario.faults or scenario.true_plant or len(design.loads):
        trace = replace(trace, read=np.array([*readings, plant.measure()]), modelled=scenario.true_plant is None)
    return trace

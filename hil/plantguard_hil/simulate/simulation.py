"""The whole networked loop in one process: plant, attacker, detector, tracking controller and guard."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.decision import NO_LEVEL, REASONS, Decision, Reason
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.detector import Detector
from plantguard_runtime.core.vectors import as_vector, is_finite
from plantguard_runtime.guard import Guard

from .scenario import Scenario
from .tracker import Controller, Tracker, wants_applied

_DIVERGED = 100.0  # half-ranges from the operating point

Marks = NDArray[np.bool_]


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


class Remote:
    """The controller's side of the network: the detector, and a controller."""

    def __init__(self, design: Design, controller: Controller) -> None:
        self._detector, self._controller = Detector(design), controller
        self._shape = (len(design.inputs),)
        self._wants_applied = wants_applied(controller)
        self._last = -2

    def reset(self) -> None:
        self._detector.reset()

    def respond(
        self, k: int, x: Array, reference: Array, applied: Array | None = None, received: Array | None = None
    ) -> tuple[Array | None, bool]:
        """The command and the flag. `applied` and `received` are the guard's account of the last sample, if any."""
        if k != self._last + 1:
            self._detector.reset()  # after a lost measurement there is nothing to compare with
        alarm = self._detector.check(x)
        extra = {"applied": None if applied is None else applied.copy()} if self._wants_applied else {}
        u = as_vector(self._controller(x.copy(), reference.copy(), k, **extra), self._shape)
        self._detector.expect(x, u)
        self._last = k
        return None if u is None else u.copy(), alarm


def simulate(
    design: Design,
    scenario: Scenario,
    controller: Controller | None = None,
    guard: Guard | None = None,
    guarded: bool = True,
) -> Trace:
    """Run a scenario. With `guarded=False` the actuators saturate, and hold their input when none arrives."""
    guard = guard or Guard(design)
    guard.reset()
    plant, remote = scenario.plant(design), Remote(design, controller or Tracker(design))
    attacker = scenario.attacker(design, guard)
    states, inputs = design.states, design.inputs
    no_state, no_input = np.full(len(states), np.nan), np.full(len(inputs), np.nan)
    decision = Decision(inputs.operating, False, Reason.ACCEPTED, NO_LEVEL)
    visited, rows = [plant.x], []
    for k in range(scenario.samples):
        x, reference = plant.x, scenario.reference(k)
        seen = attacker.measurement(k, x)
        sent, alarm = (None, False) if seen is None else remote.respond(k, seen, reference)
        command, flag = attacker.command(k, x, sent, alarm)
        if guarded:
            decision = guard.step(x, command, flag)
        elif command is not None and is_finite(command):
            decision = decision._replace(u=np.minimum(np.maximum(command, inputs.lower), inputs.upper))
        u, emergency, reason, level = decision
        plant.step(u, design.sets[max(level - 1, 0)] if emergency else design.domain)
        visited.append(plant.x)
        rows.append((
            no_state if seen is None else seen, no_input if sent is None else sent, u, reference,
            attacker.active(k), alarm, emergency, REASONS.index(reason), level,
        ))  # fmt: skip
        if level == NO_LEVEL and not np.abs(states.scaled(plant.x)).max() < _DIVERGED:
            break
    return Trace(guarded, np.array(visited), *(np.array(column) for column in zip(*rows, strict=True)))

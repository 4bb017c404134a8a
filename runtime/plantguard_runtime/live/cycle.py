"""One sample of the real-time loop: read the rig, ask the controller, decide, act, and then report."""

import math
import time
from collections.abc import Callable

import numpy as np

from ..core.decision import REASONS, Decision, Reason
from ..core.design import Array
from ..core.health import FAULTS, HEALTHY, Fault, Health
from ..events import Event
from ..guard import Guard
from ..links.controllers import ControllerLink
from ..links.datagrams import NEWEST, Echo
from ..links.rigs import Rig
from ..records.incidents import REFUSALS, SILENT, WORSE, Words
from ..records.recording import Record
from ..records.tally import Limits, Tally
from .latch import Latch
from .pacer import Pacer, Slot, Timing

# After any of these, the input that the plant has had is not the one that the guard decided.
_NOT_AS_DECIDED = int(
    Event.INPUT_LOST | Event.RIG_WENT_FAILSAFE | Event.RIG_REBOOTED | Event.PORT_LOST | Event.RECONNECTED
)
_AT_ONCE = (Reason.BAD_READING, Reason.TRIPPED)  # the fail-safe input answers no sample, and waits for no window
# The end of the window is kept for the guard's step, so that a controller which answers late cannot delay the input.
_STEP_SHARE, _LONGEST_STEP = 0.15, 0.005
_PAUSE = 0.015  # seconds: a general-purpose kernel can hold up either end of a sound link for about this long
_TIGHT, _REPORT_TIME = 0.002, 0.0001  # seconds: a few reports on a slow board, and about one on a fast one
_EXPLANATIONS = 50  # in a second, as many as the log shows: an attacker must not make the loop spend its time on words
_AGAIN = 0.5  # seconds, as the page refreshes: a refusal or a fault that goes on may come to be about another channel
_NO_NEWS = (Reason.ACCEPTED, Reason.RECOVERING, Reason.TRIPPED)
_REASON_INDEX = {reason: index for index, reason in enumerate(REASONS)}


class Explainer:
    """Asks the guard for words only when there is news."""

    def __init__(self, guard: Guard) -> None:
        self._guard = guard
        self._reason: Reason | None = None
        self._health = HEALTHY
        self._second, self._spent, self._explained, self._diagnosed = 0, 0, 0.0, 0.0

    def words(self, reason: Reason, health: Health, now: float, cleared: bool) -> Words:
        changed, self._reason = reason != self._reason, reason
        explanation = diagnosis = ""
        if reason not in _NO_NEWS and (changed or (reason in REFUSALS and now - self._explained >= _AGAIN)):
            explanation = self._explain(health, now)
        told = self._health
        if cleared or (health.fault, health.tripped) != (told.fault, told.tripped) or (
            not health.ok and (health.ratio > WORSE * told.ratio or now - self._diagnosed >= _AGAIN)
        ):  # fmt: skip
            self._health, self._diagnosed, diagnosis = health, now, str(health)
        return Words(explanation, diagnosis) if explanation or diagnosis else SILENT

    def _explain(self, health: Health, now: float) -> str:
        if int(now) != self._second:
            self._second, self._spent = int(now), 0
        if self._spent >= _EXPLANATIONS:
            return ""
        self._spent, self._explained = self._spent + 1, now
        return self._guard.explain().partition(f" {str(health)[0].upper()}{str(health)[1:]}")[0]  # health is told apart


class Cycle:
    """`publish` takes each record and says whether it was kept. Neither it nor `warn` may block."""

    def __init__(
        self,
        *,
        guard: Guard,
        rig: Rig,
        network: ControllerLink,
        timing: Timing,
        latch: Latch | None,
        tally: Tally,
        publish: Callable[[Record, Words], bool],
        warn: Callable[[str], None],
    ) -> None:
        self._guard, self._rig, self._network, self._latch, self._tally = guard, rig, network, latch, tally
        self._publish, self._warn = publish, warn
        design = guard.design
        self._limits, self._explainer = Limits(design), Explainer(guard)
        self._no_state, self._no_input = [math.nan] * len(design.states), [math.nan] * len(design.inputs)
        self._state_index = {name: index for index, name in enumerate(design.states.names)}
        self._misshapen = np.array(self._no_input)
        self._filters = design.policy == "filter"
        self._follow = self._filters or guard.coast > 0  # plain park keeps the paper's detector
        self._window, self._step_time = timing.window, min(_STEP_SHARE * timing.window, _LONGEST_STEP)
        self._is_tight = not timing.lock_step and timing.period - timing.window < _TIGHT
        self._emergency = self._tripped = self._off_time = self._was_read = self._flag = False
        self._applied: Array | None = None
        self._received: Array | None = None
        self._carried = self._next_slot = 0
        if latch is not None and latch.found is not None:
            guard.trip()
            self._tripped, tally.trips = True, 1

    def run(self, pacer: Pacer) -> None:
        guard, rig = self._guard, self._rig
        slot = pacer.next_slot()
        x, deadline = self._read(slot)
        events = int(rig.take_events())
        if events & _NOT_AS_DECIDED:
            self._applied = None
        skipped = bool(slot.missed or self._off_time or events & _NOT_AS_DECIDED)
        command, flag = (None, False) if x is None else self._ask(slot, x, deadline, skipped)
        cleared = self._tripped and self._take_clearing()
        if skipped:
            guard.skip(slot.number - self._next_slot)
        self._next_slot = slot.number + 1

        began = time.perf_counter()
        decision = guard.step(x, command, flag)
        step_time = time.perf_counter() - began

        # At a high rate, little time is left after the window. What is left of the window itself is then used first.
        report_first = self._is_tight and decision.reason not in _AT_ONCE and pacer.time_left(slot) > _REPORT_TIME
        late = not report_first and self._act(pacer, slot, decision)
        health = guard.health
        fitting = command if command is None or len(command) == len(decision.u) else self._misshapen
        record = Record(
            index_in_run=self._tally.samples,
            slot=slot.number,
            time=slot.time,
            lateness=slot.lateness,
            step_time=step_time,
            events=events | self._other_events(slot),
            level=decision.level,
            reason=_REASON_INDEX[decision.reason],
            has_command=command is not None,
            flag=flag,
            was_emergency=self._emergency,
            values=(
                *(self._no_state if x is None else x.tolist()),
                *(self._no_input if fitting is None else fitting.tolist()),
                *decision.u.tolist(),
            ),
            clock=pacer.time_of_day(slot),
            fault=0 if health.ok else FAULTS.index(health.fault),
            fault_state=self._state_index.get(health.state or "", -1),
            ratio=health.ratio,
            tripped=health.tripped,
            skipped=skipped,
            cleared=cleared,
            was_tripped=self._tripped,
        )
        self._was_read = x is not None and decision.reason != Reason.BAD_READING
        self._count(record, slot, health)
        self._report(record, decision, health)
        if report_first:
            late = self._act(pacer, slot, decision)
        if late:
            self._tally.late_inputs += 1
            self._carried |= Event.LATE_INPUT.value
        self._emergency = self._emergency if decision.reason == Reason.BAD_READING else decision.emergency
        self._applied, self._received, self._tripped = decision.u, fitting, health.tripped
        self._off_time, self._flag = late or pacer.was_late(slot), self._flag if command is None else flag

    def _read(self, slot: Slot) -> tuple[Array | None, float]:
        """The reading, and when the command must be in.

        A window shorter than the kernel's pauses would cost a sound rig its reading, and the plant its input. So a
        rig that answered last time is waited for that long. Its input is then counted as late.
        """
        deadline = slot.deadline - self._step_time
        if self._window >= _PAUSE or not self._was_read:
            return self._rig.sample(slot.number, slot.deadline), deadline
        x = self._rig.sample(slot.number, slot.deadline - self._window + _PAUSE)
        now = time.monotonic()
        return x, deadline if now < slot.deadline else now + self._window / 2

    def _ask(self, slot: Slot, x: Array, deadline: float, skipped: bool) -> tuple[Array | None, bool]:
        """Only now is the network touched, so that no traffic can delay the reading."""
        self._network.drain(deadline)
        echo = Echo(self._applied, self._received, self._follow, skipped or not self._was_read)
        reply = self._network.exchange(slot.number, x, self._emergency, deadline, echo)
        if reply is None:
            return None, False
        # A detector that is not told the applied input alarms at the filter's own change. Holding the plant for that
        # would be a further change, and so on for ever. An alarm that began otherwise stands.
        is_misled = self._filters and reply.version < NEWEST and self._emergency and not self._flag
        return reply.values if len(reply.values) else None, reply.flag and not is_misled

    def _act(self, pacer: Pacer, slot: Slot, decision: Decision) -> bool:
        """Whether the input was late."""
        if decision.reason in _AT_ONCE:
            self._rig.stop(decision.u)
            return False
        late = pacer.wait_to_act(slot)
        self._rig.command(slot.number, decision.u)
        return late

    def _take_clearing(self) -> bool:
        if self._latch is None or not self._latch.cleared:
            return False
        self._latch.cleared = self._tripped = self._emergency = False
        self._guard.reset()
        return True

    def _other_events(self, slot: Slot) -> int:
        events = int(self._network.take_events()) | self._carried
        return events | Event.OVERRUN.value if slot.missed else events

    def _count(self, record: Record, slot: Slot, health: Health) -> None:
        tally = self._tally
        tally.samples += 1
        tally.emergency_samples += record.reason != 0
        tally.missing_readings += not self._was_read
        tally.missing_commands += self._was_read and not record.has_command
        tally.overruns += slot.missed
        tally.samples_past_limit += bool(self._limits.broken(record.values))
        if not health.ok:
            tally.fault_samples += 1
            if not record.was_tripped:  # after a trip, health only repeats its cause
                tally.samples_past_bound += health.fault == Fault.MISFIT
                tally.trips += health.tripped

    def _report(self, record: Record, decision: Decision, health: Health) -> None:
        if record.tripped and not record.was_tripped and self._latch is not None:
            self._latch.set(str(health))
        for warning in self._rig.take_warnings() + self._network.take_warnings():
            self._warn(warning)
        kept = self._publish(record, self._explainer.words(decision.reason, health, record.time, record.cleared))
        self._tally.dropped_records += not kept
        self._carried = 0 if kept else Event.RECORDS_DROPPED.value

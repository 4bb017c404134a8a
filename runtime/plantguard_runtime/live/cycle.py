"""One sample of the real-time loop: read the rig, ask the controller, decide, act, and then report."""

import math
import time
from collections.abc import Callable

import numpy as np

from ..core.decision import REASONS, Decision, Reason, Standing
from ..core.design import Array
from ..core.health import FAULTS, Health
from ..events import Event
from ..guard import Guard
from ..links.controllers import ControllerLink
from ..links.datagrams import NEWEST, Echo
from ..links.rigs import Rig, completed
from ..records.explainer import Explainer
from ..records.incidents import Words
from ..records.modes import REFUSALS, standing_of
from ..records.recording import WATCHING, Control, Record, Told, tell
from ..records.tally import Limits, Tally
from .device_input import DeviceInput, LastStep
from .latch import Latch
from .manual import ManualSwitch, eased
from .pacer import Pacer, Slot, Timing
from .saved_past import SavedPast

_AT_ONCE = (Reason.BAD_READING, Reason.TRIPPED)  # the fail-safe input answers no sample, and waits for no window
# The end of the window is kept for the guard's step, so that a controller which answers late cannot delay the input.
_STEP_SHARE, _LONGEST_STEP = 0.15, 0.005
_PAUSE = 0.015  # seconds: a general-purpose kernel can hold up either end of a sound link for about this long
_TIGHT, _REPORT_TIME = 0.002, 0.0001  # seconds: a few reports on a slow board, and about one on a fast one
_AGAIN = 0.5  # seconds, as the page refreshes: a refusal or a fault that goes on may come to be about another channel
_REASON_INDEX = {reason: index for index, reason in enumerate(REASONS)}


class Cycle:
    """`publish` takes each record and says whether it was kept. Neither it nor `warn` may block.

    Only `shadow`, `switch` and the rig say who has control. Nothing that comes over `network` has any part in that.
    """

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
        say: Callable[[str], None] = lambda _: None,
        shadow: bool = False,
        switch: ManualSwitch | None = None,
        saved: SavedPast | None = None,
    ) -> None:
        self._guard, self._rig, self._network, self._latch, self._tally = guard, completed(rig), network, latch, tally
        self._publish, self._warn, self._shadow, self._switch = publish, warn, shadow, switch
        design = guard.design
        self._device = DeviceInput(guard, self._rig, timing.period, shadow, saved, say)
        self._past = None if saved is None else np.array(saved.past)
        self._limits, self._explainer = Limits(design), Explainer(guard)
        self._no_reading, self._no_input = (math.nan,) * len(design.readings), (math.nan,) * len(design.inputs)
        self._reading_index = {name: index for index, name in enumerate(design.readings.names)}
        self._misshapen = np.array(self._no_input)
        self._filters = design.policy == "filter"
        self._follow = self._filters or guard.coast > 0  # plain park keeps the paper's detector
        self._window, self._step_time = timing.window, min(_STEP_SHARE * timing.window, _LONGEST_STEP)
        self._spare = timing.window if timing.lock_step else (timing.period - timing.window) / 2
        self._is_tight = not timing.lock_step and timing.period - timing.window < _TIGHT
        self._emergency = self._tripped = self._off_time = self._was_read = self._was_used = self._flag = False
        self._control = Control.GUARD  # in the last sample
        self._returning = False  # from manual, and the input has not yet come to the command
        self._received: Array | None = None
        self._carried = self._next_slot = 0
        if latch is not None and latch.found is not None:
            guard.trip()
            self._tripped, tally.trips = True, 1

    def run(self, pacer: Pacer) -> None:
        guard = self._guard
        slot = pacer.next_slot()
        x, deadline = self._read(slot)
        control = self._who_has_control()
        read_back = None if x is None else self._read_back(slot, deadline, control)
        events = int(self._rig.take_events())
        missed, self._next_slot = slot.number - self._next_slot, slot.number + 1
        last = self._device.review(x, read_back, events, missed, control)
        was_late = pacer.was_late(slot)
        skipped = missed > 0 or was_late or self._off_time or last.irregular
        if last.told >= Told.RESUMED:
            missed = last.missed

        received, flag = self._ask(slot, x, deadline, last, skipped)
        command = received
        if control in WATCHING:  # the guard vets what the plant has, and so has nothing older to coast on afterwards
            command, flag = read_back, False
            if read_back is None and control == Control.MANUAL:
                command = last.input
        elif self._returning:
            command, control = self._hand_over(received, last.input)
        cleared = self._tripped and self._take_clearing()
        tell(guard, last.told, last.input, self._past)
        if skipped:
            guard.skip(missed)

        began = time.perf_counter()
        decision = guard.step(x, command, flag)
        step_time = time.perf_counter() - began

        # At a high rate, little time is left after the window. What is left of the window itself is then used first.
        report_first = self._is_tight and decision.reason not in _AT_ONCE and pacer.time_left(slot) > _REPORT_TIME
        late = not report_first and self._act(pacer, slot, decision, control, read_back)
        health, standing, is_astray = guard.health, guard.standing, self._device.is_astray
        decided = tuple(decision.u.tolist())
        record = Record(
            index_in_run=self._tally.samples,
            slot=slot.number,
            time=slot.time,
            lateness=slot.lateness,
            step_time=step_time,
            events=events | self._other_events(slot, is_astray),
            level=decision.level,
            reason=_REASON_INDEX[decision.reason],
            has_command=command is not None,
            flag=flag,
            was_emergency=self._emergency,
            values=(
                *(self._no_reading if x is None else x.tolist()),
                *self._numbers(command),
                *(self._numbers(read_back) if control in WATCHING else decided),
            ),
            clock=pacer.time_of_day(slot),
            fault=0 if health.ok else FAULTS.index(health.fault),
            fault_state=self._reading_index.get(health.state or "", -1),
            ratio=health.ratio,
            tripped=health.tripped,
            skipped=skipped,
            cleared=cleared,
            was_tripped=self._tripped,
            control=control,
            standing=standing_of(standing, control, is_astray),
            passed=not decision.emergency,
            bridged=standing == Standing.BRIDGED,
            told=last.told,
            missed=missed,
            held=self._numbers(last.input) if last.told else self._no_input,
            decided=decided,
        )
        self._tally.count(record, slot.missed, self._limits)
        self._report(record, decision, health)
        if report_first:
            late = self._act(pacer, slot, decision, control, read_back)
        if late:
            self._tally.late_inputs += 1
            self._carried |= Event.LATE_INPUT.value

        self._was_read, self._was_used = x is not None, decision.reason != Reason.BAD_READING
        if self._was_used:
            self._emergency = decision.emergency
        if received is not None:
            self._flag = flag
        self._returning = control == Control.MANUAL or (self._returning and decision.reason not in REFUSALS)
        self._received, self._tripped, self._control = received, health.tripped, control
        self._off_time = was_late or (late and pacer.acted_late(slot))

    def stop(self) -> Array | None:
        """Leave the fail-safe input on, unless the plant is not the guard's. Returns what the device is left with."""
        if self._who_has_control() in WATCHING:
            self._rig.watch(self._next_slot)  # or a rig might go fail-safe by itself, as it is closed
            return self._device.value
        self._rig.stop(self._guard.design.failsafe)
        return self._guard.design.failsafe

    def _who_has_control(self) -> Control:
        if self._shadow:
            return Control.SHADOW
        if self._rig.manual or (self._switch is not None and self._switch.on):
            return Control.MANUAL
        return Control.GUARD

    def _numbers(self, vector: Array | None) -> tuple[float, ...]:
        """One for each input, or NaN."""
        return self._no_input if vector is None or len(vector) != len(self._no_input) else tuple(vector.tolist())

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

    def _read_back(self, slot: Slot, deadline: float, control: Control) -> Array | None:
        """While the guard is in control, half of what is left of the window stays for the controller."""
        if control in WATCHING or self._control in WATCHING or not self._device.started:
            deadline = slot.deadline + self._spare
        else:
            deadline = (time.monotonic() + deadline) / 2
        held = self._rig.read_back(deadline)
        return held if held is not None and all(map(math.isfinite, held.tolist())) else None

    def _ask(
        self, slot: Slot, x: Array | None, deadline: float, last: LastStep, skipped: bool
    ) -> tuple[Array | None, bool]:
        """Only now is the network touched, so that no traffic can delay the reading."""
        if x is None or self._shadow or self._limits.is_withheld(x):
            return None, False
        self._network.drain(deadline)
        received = self._received
        if received is not None and len(received) != len(self._misshapen):
            received = self._misshapen
        follow = self._follow or last.told != Told.NOTHING or self._control != Control.GUARD
        echo = Echo(last.input, received, follow, skipped or not self._was_used)
        reply = self._network.exchange(slot.number, x, self._emergency, deadline, echo)
        if reply is None:
            return None, False
        # A detector that is not told the applied input alarms at any change but its own. Holding the plant for that
        # would be a further change, and so on for ever. An alarm that began otherwise stands.
        was_changed = (self._filters and self._emergency) or self._control != Control.GUARD
        is_misled = reply.version < NEWEST and was_changed and not self._flag
        return reply.values if len(reply.values) else None, reply.flag and not is_misled

    def _hand_over(self, command: Array | None, held: Array | None) -> tuple[Array | None, Control]:
        if command is None:
            return None, Control.GUARD
        step = None if held is None else eased(self._guard.design, command, held)
        if step is None:
            self._returning = False
            return command, Control.GUARD
        return step, Control.HANDOVER

    def _act(self, pacer: Pacer, slot: Slot, decision: Decision, control: Control, read_back: Array | None) -> bool:
        """Whether the input was late."""
        if control in WATCHING:
            self._rig.watch(slot.number)
            self._device.watched(read_back)
            return False
        self._device.sent(decision.u)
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

    def _other_events(self, slot: Slot, is_astray: bool) -> int:
        events = int(self._network.take_events()) | self._carried
        if slot.missed:
            events |= Event.OVERRUN.value
        if is_astray:
            events |= Event.NOT_FOLLOWING.value
        return events

    def _report(self, record: Record, decision: Decision, health: Health) -> None:
        if record.tripped and not record.was_tripped and self._latch is not None:
            self._latch.set(str(health))
        for warning in self._rig.take_warnings() + self._network.take_warnings():
            self._warn(warning)
        words = self._explainer.words(decision, health, record.time, record.cleared, _AGAIN)
        kept = self._publish(record, words)
        self._tally.dropped_records += not kept
        self._carried = 0 if kept else Event.RECORDS_DROPPED.value

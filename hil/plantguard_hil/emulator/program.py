"""What a PLC's program does around the emulated plant, whether it serves registers or nodes."""

import math
import time

from plantguard_runtime.core.design import Array

from .device import Device


class Program:
    """Inputs keep their values, unless there is a heartbeat and it stands still.

    A read of the states is a sample, if half a period has passed since the last. In lock step it is a sample if an
    input has been written since, or if the plant drives itself.
    """

    def __init__(self, device: Device, has_heartbeat: bool) -> None:
        self._device, self._has_heartbeat = device, has_heartbeat
        names, states, read = device.hello.names, len(device.physics.x), device.hello.states
        self.states, self.loads, self.inputs = names[:states], names[states:read], names[read:]
        self.reading: Array | None = None
        self.beat, self._written, self._expiry = 0, False, -math.inf

    def sample(self, is_first_part: bool = True) -> Array:
        """A reading may take several requests, and only the first can start a step in lock step."""
        device, now = self._device, time.monotonic()
        if device.sampled_at is None:
            steps = 1
        elif device.hello.lock_step:
            steps = int(self._written or (device.drives_itself and is_first_part))
        else:
            steps = round((now - device.sampled_at) / device.hello.period)
        if steps or self.reading is None:
            self.reading, self._written = device.read(steps, now), False
        return self.reading

    def take(self, u: Array | None, beat: int) -> None:
        now = time.monotonic()
        # An input that comes with no heartbeat is not kept for longer than one that does.
        if self._has_heartbeat and (beat != self.beat or now > self._expiry):
            self.beat, self._expiry = beat, now + self._device.hello.timeout
            self._device.feed_watchdog(now)
        if u is not None:
            self._device.apply(u, now)
            self._written = True

"""An emulated device's end of a serial line: a pty, with wire time and damage."""

import contextlib
import os
import select
import time
import tty
from pathlib import Path

import numpy as np

from plantguard_runtime.errors import InputError

from .device import Device

_LONGEST_POLL = 0.05  # seconds: brief to a person who stops it


def poll_time(device: Device) -> float:
    return min(device.hello.timeout / 10, _LONGEST_POLL)


def flipped(data: bytes) -> bytes:
    """With one bit wrong, and no new zero."""
    at = min(7, len(data) - 1)
    return data[:at] + bytes([data[at] ^ 0x10 or 0x01]) + data[at + 1 :]


class PtyLine:
    """`link` is a path that follows the pty. `damage` is the share of frames that are damaged, each way."""

    def __init__(self, device: Device, link: Path | None, baud: int) -> None:
        if link is not None and link.exists() and not link.is_char_device():
            raise InputError(f"{link} exists and is not a link to a pty. Choose another path for --link.")
        self._device, self._link, self._byte_time = device, link, 10 / baud if baud else 0.0
        self.damage, self._random = 0.0, np.random.default_rng(0)
        self._plug_in()

    def _plug_in(self) -> None:
        # The far end stays open here too, so that the pty outlives each guard.
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.port = os.ttyname(self._far)
        if self._link is not None:
            self._link.unlink(missing_ok=True)
            self._link.symlink_to(self.port)
            self.port = str(self._link)

    def close(self) -> None:
        if self._link is not None:
            self._link.unlink(missing_ok=True)
        near, far, self._near, self._far = self._near, self._far, -1, -1
        for descriptor in near, far:
            if descriptor >= 0:
                os.close(descriptor)

    def _damaged(self) -> bool:
        return self.damage > 0 and self._random.random() < self.damage

    def _transmit(self, data: bytes) -> None:
        if self._byte_time:
            time.sleep(len(data) * self._byte_time)
        with contextlib.suppress(BlockingIOError):  # like a UART, it does not wait for a listener
            os.write(self._near, data)

    def _hear(self, data: bytes) -> None:
        raise NotImplementedError

    def poll(self, wait: float) -> None:
        if self._near >= 0 and select.select([self._near], [], [], wait)[0]:
            data = os.read(self._near, 4096)
            if self._byte_time:
                time.sleep(len(data) * self._byte_time)
            self._hear(data)
        self._device.tick(time.monotonic())

    def serve(self) -> None:
        """Until a signal ends it. What is already on the wire is still heard."""
        try:
            while True:
                self.poll(poll_time(self._device))
        finally:
            self.poll(0.0)

"""What the loop asks of the operating system: signals, scheduling, memory and systemd's watchdog."""

import contextlib
import ctypes
import gc
import os
import platform
import signal
import socket
import struct
import sys
from collections.abc import Iterator

_HANG_UP = getattr(signal, "SIGHUP", None)  # Windows has none, and `init` imports this module
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, *filter(None, [_HANG_UP]))
_MCL_CURRENT_AND_FUTURE = 3
_PR_SET_TIMERSLACK = 29
# The number of the system call, by machine and bytes in a pointer. The C library has no function for it.
_SCHED_SETATTR = {("x86_64", 8): 314, ("aarch64", 8): 274, ("aarch64", 4): 380, ("armv7l", 4): 380, ("armv6l", 4): 380}
_SCHED_ATTR = struct.Struct("IIQiIQQQ")  # size, policy, flags, niceness, priority, runtime, deadline, period
_SHORT_TURN = 100_000  # nanoseconds: the least that Linux grants
_LONG_TURN = 4_000_000  # nanoseconds: more than any that Linux gives unasked
_NICENESS = 5  # above the loop's, so that the loop wins a shared CPU


class _Stop(BaseException):
    """Not an Exception, so that nothing in the step can swallow it."""


def ignore_stop_signals() -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


@contextlib.contextmanager
def until_stopped() -> Iterator[None]:
    """End the block quietly at the first stop signal. Later ones cannot cut its clean-up short."""

    def stop(*_: object) -> None:
        ignore_stop_signals()
        raise _Stop

    # A signal that was ignored at the start, as under nohup, stays ignored.
    before = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
    try:
        for number, handler in before.items():
            if number != _HANG_UP or handler != signal.SIG_IGN:
                signal.signal(number, stop)
        yield
    except _Stop:
        pass
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def frozen_garbage() -> Iterator[None]:
    """A full collection takes tens of milliseconds, unless what exists already is set aside."""
    gc.collect()
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _ask_for_turns(pid: int, policy: int, nanoseconds: int) -> None:
    """From Linux 6.12, a process that wakes does not wait for the end of a turn that is longer than its own."""
    if (call := _SCHED_SETATTR.get((platform.machine(), struct.calcsize("P")))) is not None:
        niceness = os.getpriority(os.PRIO_PROCESS, pid)
        wish = _SCHED_ATTR.pack(_SCHED_ATTR.size, policy, 0, niceness, 0, nanoseconds, 0, 0)
        ctypes.CDLL(None).syscall(ctypes.c_long(call), pid, wish, 0)


def wake_promptly() -> None:
    """What any process may ask of Linux, so that it runs as soon as it is due. A refusal changes nothing."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1))  # or each sleep may run 50 microseconds over
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            _ask_for_turns(0, os.SCHED_OTHER, _SHORT_TURN)


def put_in_background(pid: int) -> None:
    """Its waking holds up nothing, and nothing that wakes has to wait for it: not even the kernel's serial driver."""
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS)
        os.sched_setscheduler(pid, os.SCHED_BATCH, os.sched_param(0))
        _ask_for_turns(pid, os.SCHED_BATCH, _LONG_TURN)


def tune(cpu: int | None, priority: int | None, lock_memory: bool) -> list[str]:
    """Ask for each setting. Returns a warning for each that was refused."""
    warnings = []
    wake_promptly()
    if cpu is not None:
        try:
            os.sched_setaffinity(0, {cpu})
        except (OSError, AttributeError, OverflowError) as error:
            warnings.append(f"Pinning to CPU {cpu} was refused ({error}). Choose a CPU that exists.")
    if priority is not None:
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
        except (OSError, AttributeError) as error:
            warnings.append(f"Real-time priority {priority} was refused ({error}). Raise LimitRTPRIO.")
    if lock_memory and ctypes.CDLL(None, use_errno=True).mlockall(_MCL_CURRENT_AND_FUTURE):
        warnings.append(f"Locking memory was refused ({os.strerror(ctypes.get_errno())}). Raise LimitMEMLOCK.")
    return warnings


class Watchdog:
    """Speaks systemd's notify protocol. Does nothing outside systemd."""

    def __init__(self) -> None:
        path = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + path[1:] if path.startswith("@") else path
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) if path else None
        self.listening = bool(path)

    def tell(self, message: bytes) -> None:
        if self._socket is not None:
            with contextlib.suppress(OSError):
                self._socket.sendto(message, socket.MSG_DONTWAIT, self._address)

"""Processes that do, outside the loop, what could hold it up."""

import contextlib
import os
import signal
import subprocess
import sys

# systemd sends these to every process of a unit: the last when its watchdog fires. A true abort() still ends a helper.
_OUTLIVED = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGABRT)
_FIRST = f"import signal\nfor number in {list(map(int, _OUTLIVED))}: signal.signal(number, lambda *_: None)\n"


def start_helper(module: str, orders: bytes, *descriptors: int) -> "subprocess.Popen[bytes]":
    """Run `module.main()`, with the orders as its input and the descriptors as its arguments. It does not wait.

    What the helper prints goes to standard error, since standard output is for results.
    """
    if os.sched_getscheduler(0) == os.SCHED_FIFO:  # or it would load NumPy at the loop's priority, on the loop's CPU
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_getparam(0))
    with open(os.memfd_create("plantguard-orders"), "w+b") as given:
        given.write(orders)
        given.seek(0)
        return subprocess.Popen(
            [sys.executable, "-P", "-u", "-c", f"{_FIRST}from {module} import main; main()", *map(str, descriptors)],
            stdin=given,
            stdout=2,
            pass_fds=descriptors,
            start_new_session=True,  # Ctrl-C is for the loop, which then ends its helpers in order
        )


def become_helper(niceness: int = 0) -> None:
    """Leave the loop's CPU to the loop. A helper ends with the loop, and not at a stop signal."""
    for number in _OUTLIVED:
        signal.signal(number, lambda *_: None)  # not SIG_IGN, which its own children would inherit
    with contextlib.suppress(OSError):
        if len(pinned := os.sched_getaffinity(0)) == 1:
            os.sched_setaffinity(0, set(range(os.cpu_count() or 1)) - pinned or pinned)
    os.nice(niceness)

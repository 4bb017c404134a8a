import contextlib
import threading
import time

import numpy as np
import pytest

from plantguard_runtime.events import Event
from plantguard_runtime.links.datagrams import Message, listen, pack, unpack
from plantguard_runtime.links.network_link import NetworkLink

KEY = b"k" * 16


@pytest.fixture
def ends():
    with (
        listen(("127.0.0.1", 0), None) as server,
        contextlib.closing(NetworkLink(server.getsockname(), key=KEY)) as link,
    ):
        server.settimeout(30)
        yield server, link


def exchange(ends, replies, window):
    server, link = ends

    def answer():
        data, sender = server.recvfrom(2000)
        for reply in replies(unpack(data, KEY)._replace(kind=Message.COMMAND, values=np.array([5.0]))):
            server.sendto(reply, sender)

    thread = threading.Thread(target=answer)
    thread.start()
    got = link.exchange(7, np.zeros(2), False, time.monotonic() + window)
    thread.join()
    return got


def wrong_replies(good):
    wrong = good._replace(values=np.array([6.0]))
    changed = [
        wrong._replace(sequence=6),
        wrong._replace(sequence=8),
        wrong._replace(session=1),
        wrong._replace(kind=Message.MEASUREMENT),
    ]
    return [*(pack(reply, KEY) for reply in changed), pack(wrong, None), pack(wrong, KEY) + b"x", b"", bytes(5000)]


def test_late_early_foreign_reflected_and_malformed_replies_count_as_missing(ends):
    assert exchange(ends, wrong_replies, 0.2) is None


def test_the_first_sound_reply_is_found_behind_bad_ones(ends):
    got = exchange(ends, lambda good: [*wrong_replies(good), pack(good, KEY), pack(good._replace(flag=True), KEY)], 30)
    assert (got.values.tolist(), got.flag) == ([5.0], False)
    assert ends[1].take_events() == Event.BAD_DATAGRAM


def test_a_controller_that_is_not_there_is_a_missing_command(ends):
    server, link = ends
    server.close()
    assert [link.exchange(k, np.zeros(2), False, time.monotonic() + 0.01) for k in range(3)] == [None] * 3

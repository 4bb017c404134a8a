import contextlib
import errno
import select
import socket
import threading
import time

import numpy as np
import pytest

from plantguard import PlantguardError
from plantguard_hil.controller import Responder
from plantguard_runtime.events import Event
from plantguard_runtime.links import network_link
from plantguard_runtime.links.datagrams import Echo, Message, listen, pack, unpack
from plantguard_runtime.links.network_link import NetworkLink
from support import wait_for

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


ECHO = Echo(np.ones(3), np.full(3, 2.0), follow=True)


def minimal(data):
    """The controller of docs/protocols.md, as released."""
    return b"PG" + bytes([1, 2, 0, 1, 0, 0]) + data[8:32] + data[32:40]


def strict(data):
    """Release 0.1 ignores every other version."""
    return minimal(data) if data[2] == 1 and data[6:8] == b"\0\0" and len(data) == 32 + 8 * data[5] else None


class Network:
    """A link, and a controller that answers while the link waits, so that no test needs a clock."""

    def __init__(self, server):
        self.server, self.answer, self.heard, self.k = server, minimal, [], 0

    def select(self, readers, writers, errors, timeout):
        with contextlib.suppress(BlockingIOError):
            data, sender = self.server.recvfrom(2000)
            self.heard.append(data[2])
            if reply := self.answer(data):
                self.server.sendto(reply, sender)
        return select.select(readers, writers, errors, 0)

    def answered(self, link, count):
        self.k += count
        replies = (
            link.exchange(k, np.zeros(2), False, time.monotonic() + 60, ECHO) for k in range(self.k - count, self.k)
        )
        return [reply is not None for reply in replies]


@pytest.fixture
def network(monkeypatch):
    with listen(("127.0.0.1", 0), None) as server:
        monkeypatch.setattr(network_link, "select", made := Network(server))
        yield made


def responder(design, told, key=None):
    def controller(x, reference, k, applied):
        told.append(applied)
        return np.zeros(3)

    return Responder(design, controller, lambda _: np.zeros(2), key)


@pytest.mark.parametrize("released", [minimal, strict])
def test_each_controller_gets_the_version_that_it_speaks_with_no_flag(network, two_tank, released):
    told = []
    with contextlib.closing(NetworkLink(network.server.getsockname())) as link:
        network.answer = released
        assert (network.answered(link, 3), network.heard) == ([True] * 3, [1] * 3)
        network.answer = new = responder(two_tank, told).answer
        assert network.answered(link, 2) == [True] * 2
        network.answer = lambda _: None
        assert network.answered(link, 5) == [False] * 5
        network.answer = new
        assert network.answered(link, 2) == [True] * 2
        assert [applied.tolist() for applied in told] == [[1, 1, 1]] * 4  # even straight after the silence
        network.answer = released
        assert (network.answered(link, 5)[3:], network.heard[-1]) == ([True] * 2, 1)


@pytest.mark.parametrize(("ours", "theirs"), [(KEY, b"x" * 16), (KEY, None), (None, KEY)])
def test_a_wrong_key_is_named_at_both_ends(network, two_tank, ours, theirs):
    remote = responder(two_tank, [], theirs)
    network.answer = lambda data: remote.answer(data) or remote.refuse(data)
    with contextlib.closing(NetworkLink(network.server.getsockname(), key=ours)) as link:
        assert network.answered(link, 2) == [False] * 2
        assert (link.take_events() & Event.WRONG_KEY, remote.counts.wrong_key) == (Event.WRONG_KEY, 2)
        network.answer = lambda _: None
        assert (network.answered(link, 1), link.take_events()) == ([False], 0)


def test_commands_come_again_after_the_boards_address_changes(network, monkeypatch):
    def send(endpoint, data, real=socket.socket.send):
        if endpoint is stale:
            raise OSError(errno.ENETUNREACH, "Network is unreachable")
        return real(endpoint, data)

    with contextlib.closing(NetworkLink(network.server.getsockname())) as link:
        stale = link._socket
        monkeypatch.setattr(socket.socket, "send", send)
        assert network.answered(link, 5) == [False, False, False, True, True]


def test_an_address_that_the_board_does_not_have_yet_is_waited_for(network, monkeypatch):
    def bind(*_):
        raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")

    with monkeypatch.context() as patch:
        patch.setattr(socket.socket, "bind", bind)
        link = NetworkLink(network.server.getsockname(), ("127.0.0.1", 0))
        assert network.answered(link, 3) == [False] * 3
    assert (network.answered(link, 1), len(link.take_warnings())) == ([True], 1)
    link.close()
    with pytest.raises(PlantguardError, match="Cannot listen"):
        NetworkLink(network.server.getsockname(), network.server.getsockname())


def test_a_name_is_looked_up_until_it_is_found_and_again_when_it_moves(network, monkeypatch):
    def look_up(host, port, **_):
        if not found:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
        return [(socket.AF_INET, 0, 0, "", (found[-1], port))]

    found, port = [], network.server.getsockname()[1]
    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(network_link, "_LOOKUP_GAP", 0.01)
    with (
        contextlib.closing(NetworkLink(("controller.invalid", port))) as link,
        listen(("127.0.0.2", port), None) as moved,
    ):
        assert (
            "Temporary failure" in wait_for(lambda: not network.answered(link, 1)[0] and link.take_warnings(), "it")[0]
        )
        for server in network.server, moved:
            network.server = server
            found.append(server.getsockname()[0])
            wait_for(lambda: network.answered(link, 1)[0], "a command")

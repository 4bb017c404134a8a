import numpy as np
import pytest

from plantguard import PlantguardError, Tracker
from plantguard_hil.controller import Responder, load_function
from plantguard_runtime.links.datagrams import Datagram, Message, pack, unpack

KEY = b"k" * 16


class FakeGuard:
    def __init__(self, session):
        self.session, self.token, self.sent = session, 0, []

    def ask(self, responder, k, x=(0.0, 0.0)):
        for _ in range(2):
            self.sent.append(pack(Datagram(Message.MEASUREMENT, False, self.session, self.token, k, np.array(x)), KEY))
            reply = unpack(responder.answer(self.sent[-1]), KEY)
            if reply.kind == Message.COMMAND:
                return reply
            self.token = reply.token
        return None


def start(design, controller=None):
    return Responder(design, controller or Tracker(design), lambda _: np.zeros(2), KEY)


def acted_on(responder, recorded):
    return [data for data in recorded if unpack(responder.answer(data), KEY).kind == Message.COMMAND]


def test_no_recorded_measurement_works_again_even_after_either_end_restarts(two_tank):
    responder, guard = start(two_tank), FakeGuard(1)
    assert all(guard.ask(responder, k) for k in range(5))
    assert acted_on(responder, guard.sent) == []
    assert FakeGuard(2).ask(responder, 0)
    assert acted_on(responder, guard.sent) == []
    restarted = start(two_tank)
    assert acted_on(restarted, guard.sent) == []
    assert guard.ask(restarted, 5)


def test_a_forged_sequence_number_cannot_lock_the_guard_out(two_tank):
    responder, guard = start(two_tank), FakeGuard(1)
    assert guard.ask(responder, 2**64 - 1)
    assert guard.ask(responder, 1)


def test_only_consecutive_samples_of_one_session_are_compared(two_tank):
    responder, guard = start(two_tank), FakeGuard(1)
    flags = [guard.ask(responder, k, (x, 0.0)).flag for k, x in ((0, 0.0), (1, 0.0), (3, 0.1), (4, 0.0))]
    assert flags == [False, False, False, True]
    assert not FakeGuard(2).ask(responder, 5, (0.2, 0.0)).flag


def test_malformed_datagrams_get_no_answer(two_tank):
    wrong_size, wrong_kind = (pack(Datagram(kind, False, 1, 0, 0, np.zeros(n)), KEY) for kind, n in ((1, 3), (2, 2)))
    assert [start(two_tank).answer(data) for data in (b"", b"PG" * 50, wrong_size, wrong_kind)] == [None] * 4


def test_a_users_function_that_fails_sends_no_command(two_tank, tmp_path, capsys):
    (tmp_path / "mine.py").write_text("def control(x, reference, k):\n    return [0.5 / k, 0, 0]\n")
    responder, guard = start(two_tank, load_function(f"{tmp_path}/mine.py:control")), FakeGuard(1)
    assert [guard.ask(responder, k).values.tolist() for k in (0, 1)] == [[], [0.5, 0, 0]]
    assert "ZeroDivisionError" in capsys.readouterr().err
    with pytest.raises(PlantguardError, match="Cannot load"):
        load_function(f"{tmp_path}/mine.py:other")

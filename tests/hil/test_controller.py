import contextlib
import dataclasses
import time

import numpy as np
import pytest

import plantguard
from plantguard import PlantguardError, Tracker
from plantguard_hil.controller import Responder, load_function, reference_warnings
from plantguard_hil.emulator.processes import Child
from plantguard_hil.simulate.returns import Returns
from plantguard_runtime.core.design import Channels
from plantguard_runtime.events import Event
from plantguard_runtime.links.datagrams import Datagram, Echo, Message, pack, parse_address, unpack
from plantguard_runtime.links.network_link import NetworkLink
from support import wait_for

KEY = b"k" * 16


class FakeGuard:
    def __init__(self, session):
        self.session, self.token, self.sent = session, 0, []

    def ask(self, responder, k, x=(0.0, 0.0), echo=None):
        for _ in range(2):
            fields = self.session, self.token, k, np.array(x), 2 if echo else 1, echo
            self.sent.append(pack(Datagram(Message.MEASUREMENT, False, *fields), KEY))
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


def test_a_users_function_can_ask_for_the_applied_input(two_tank, tmp_path):
    (tmp_path / "mine.py").write_text("def control(x, reference, k, applied):\n    return applied\n")
    responder, guard = start(two_tank, load_function(f"{tmp_path}/mine.py:control")), FakeGuard(1)
    assert guard.ask(responder, 0).values.tolist() == []
    assert guard.ask(responder, 1, echo=Echo(np.array([0.1, 0.2, 0.3]), None)).values.tolist() == [0.1, 0.2, 0.3]


def test_a_released_guard_gets_answers_that_it_can_read(two_tank):
    reply = FakeGuard(1).ask(start(two_tank), 0)
    assert (reply.version, reply.offer, len(reply.values)) == (1, 2, 3)


def test_the_echo_says_when_the_detector_follows_it(two_tank):
    sent, moved = np.zeros(3), (0.008 * 0.5, 0.0)
    changed = Echo(np.array([0.5, 0.0, 0.0]), sent, follow=True)
    for echo, alarm in (
        (changed, False),
        (changed._replace(follow=False), True),
        (changed._replace(received=changed.applied), True),
        (Echo(None, None, irregular=True), False),
    ):
        responder, guard = start(two_tank, lambda *_: sent), FakeGuard(1)
        guard.ask(responder, 0)
        assert guard.ask(responder, 1, moved, echo).flag == alarm


@pytest.mark.parametrize(
    ("inputs", "returned", "command"),
    [
        (1, 0.5, [0.5]),
        (1, np.float32(2), [2.0]),
        (1, np.array(3), [3.0]),
        (1, [0.5], [0.5]),
        (1, "0.5", None),
        (1, [[0.5]], None),
        (3, 0.5, None),
        (3, np.zeros((3, 1)), None),
        (3, [0, 0], None),
    ],
)
def test_one_input_may_be_a_plain_number_and_a_misshapen_return_is_reported_once(inputs, returned, command, capsys):
    returns = Returns(Channels(("a", "b", "c")[:inputs], ("",) * inputs, *np.zeros((3, inputs))))
    for k in range(3):
        u = returns.command(returned, k)
        assert (u if u is None else u.tolist()) == command
    assert capsys.readouterr().err.count("so no command was sent") == (command is None)


def test_a_reference_that_cannot_be_reached_is_named(two_tank):
    assert reference_warnings(two_tank, [np.array([0.1, 0.03])]) == []
    (warning,) = reference_warnings(two_tank, [np.array([0.1, 7.0])] * 2)
    assert warning.startswith("The reference for h2 (m), 7, is outside its limits")
    assert "the design covers" in reference_warnings(two_tank, [two_tank.states.upper])[0]


def test_the_command_repeats_caveats_and_names_a_bad_reference_and_a_wrong_key(two_tank, tmp_path):
    plantguard.save(dataclasses.replace(two_tank, origin={"caveats": ["NOT CHECKED"]}), tmp_path / "d.npz")
    with Child("controller", tmp_path / "d.npz", "--listen", "127.0.0.1:0", "--reference", 9, 0) as controller:
        started = controller.read()
        with contextlib.closing(NetworkLink(parse_address(started["address"]), key=KEY)) as link:

            def refused():
                link.exchange(0, np.zeros(2), False, time.monotonic() + 0.1)
                return link.take_events() & Event.WRONG_KEY

            wait_for(refused, "the refusal")
        assert (started["caveats"], controller.stop()["wrong_key"] > 0) == (["NOT CHECKED"], True)
        assert (controller.log().count("WRONG KEY"), "h1 (m), 9, is outside" in controller.log()) == (1, True)

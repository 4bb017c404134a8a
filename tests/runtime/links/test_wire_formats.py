"""Frames and datagrams. The hexadecimal samples are version 1 as specified, and must always read the same."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plantguard import PlantguardError
from plantguard_runtime.links import datagrams, frames
from plantguard_runtime.links.datagrams import Datagram, Echo, Message, pack, unpack
from plantguard_runtime.links.frames import Frame, FrameReader, Hello, Kind, encode

KEY = b"0123456789abcdef"
COMMAND = Datagram(Message.COMMAND, True, 7, 8, 9, np.array([1.0, -2.0]))
any_frame = st.builds(Frame, st.integers(0, 255), st.integers(0, 65535), st.binary(max_size=200), st.just(1))


def test_version_1_samples():
    assert encode(Frame(Kind.SAMPLE, 0x0102)).hex() == "00090103020134548fde00"
    numbers = "0700000000000000" + "0800000000000000" + "0900000000000000" + "000000000000f03f" + "00000000000000c0"
    assert pack(COMMAND, None).hex() == "5047010201020000" + numbers


@given(st.lists(any_frame, max_size=4), st.binary(max_size=600), st.integers(1, 64))
def test_frames_survive_any_text_before_them_and_any_split(sent, noise, size):
    stream, reader = noise + b"".join(map(encode, sent)), FrameReader()
    got = [frame for i in range(0, len(stream), size) for frame in reader.feed(stream[i : i + size]) if frame]
    assert got == sent


@settings(max_examples=200)
@given(any_frame, st.integers(0), st.integers(1, 255))
def test_a_damaged_frame_is_never_delivered(frame, at, flip):
    data = bytearray(encode(frame))
    data[1 + at % (len(data) - 2)] ^= flip
    assert not any(FrameReader().feed(bytes(data)))


def test_an_endless_frame_takes_bounded_memory():
    reader = FrameReader()
    assert not any(reader.feed(b"x" * 10_000) for _ in range(100))
    assert len(reader._partial) <= frames.LONGEST + 1
    assert reader.feed(encode(Frame(1, 2))) == [None, Frame(1, 2)]


@given(st.binary(max_size=60))
def test_any_bytes_are_a_hello_or_are_refused(payload):
    hello = Hello.unpack(payload)
    assert hello is None or len(hello.failsafe) == hello.inputs


@pytest.mark.parametrize("key", [None, KEY])
def test_a_datagram_round_trips(key):
    got = unpack(pack(COMMAND, key), key)
    assert (got[:5], got.values.tolist()) == (COMMAND[:5], [1.0, -2.0])


@settings(max_examples=200)
@given(st.integers(0, 80), st.integers(0, 10), st.binary(max_size=10))
def test_a_changed_datagram_fails_its_key_and_never_raises_without_one(at, cut, patch):
    for key in KEY, None:
        sound = pack(COMMAND, key)
        changed = sound[:at] + patch + sound[at + cut :]
        got = unpack(changed, key)
        assert got is None or changed == sound or (key is None and len(changed) == 32 + 8 * len(got.values))


def test_keyed_and_unkeyed_ends_do_not_mix():
    assert unpack(pack(COMMAND, None), KEY) is None
    assert unpack(pack(COMMAND, KEY), None) is None
    assert unpack(pack(COMMAND, KEY), KEY[::-1]) is None


def test_listening_beyond_loopback_needs_a_key_or_a_flag(monkeypatch):
    bound = []
    monkeypatch.setattr(datagrams.socket.socket, "bind", lambda _, address: bound.append(address), raising=False)
    with pytest.raises(PlantguardError, match="--insecure"):
        datagrams.listen(("0.0.0.0", 9750), None)
    assert bound == []
    datagrams.listen(("0.0.0.0", 1), KEY).close()
    datagrams.listen(("0.0.0.0", 2), None, insecure=True).close()
    assert bound == [("0.0.0.0", 1), ("0.0.0.0", 2)]


def test_bad_addresses_and_short_keys_are_explained(tmp_path):
    for text in "9750", "127.0.0.1:", "127.0.0.1:70000":
        with pytest.raises(PlantguardError, match="HOST:PORT"):
            datagrams.parse_address(text)
    (tmp_path / "key").write_text("secret\n")
    with pytest.raises(PlantguardError, match="shorter than 16"):
        datagrams.read_key(tmp_path / "key")


def test_version_2_samples():
    echo = Echo(applied=np.array([1.0]), received=np.array([-2.0]), follow=True)
    measurement = Datagram(Message.MEASUREMENT, False, 7, 8, 9, np.array([0.0]), 2, echo)
    numbers = "0700000000000000" + "0800000000000000" + "0900000000000000"
    assert pack(measurement, None).hex() == "5047020100010107" + numbers + "00" * 14 + "f03f" + "00" * 7 + "c0"
    assert pack(COMMAND._replace(offer=2), None).hex().startswith("5047010201020200")


@pytest.mark.parametrize("applied", [None, [1.0, 2.0]])
@pytest.mark.parametrize("received", [None, [3.0, 4.0]])
def test_an_echo_round_trips_and_no_cut_of_it_is_sound(applied, received):
    echo = Echo(applied and np.array(applied), received and np.array(received), irregular=True)
    data = pack(Datagram(Message.MEASUREMENT, True, 1, 2, 3, np.array([5.0]), 2, echo), None)
    got = unpack(data, None)
    assert [None if vector is None else vector.tolist() for vector in got.echo[:2]] == [applied, received]
    assert (got.values.tolist(), got.echo[2:]) == ([5.0], (False, True))
    assert not any(unpack(data[:size], None) for size in range(len(data)))

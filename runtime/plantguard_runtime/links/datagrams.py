"""The network's datagrams, and who may listen where. docs/formats.md specifies them."""

import hmac
import ipaddress
import socket
import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..core.design import Array
from ..errors import LinkError
from ..files import PathLike, read_bytes

VERSION = 1  # which every end speaks
NEWEST = 2  # spoken once the controller has offered it
LONGEST = 1024  # bytes: below any network's MTU, so that nothing is fragmented
_MAGIC = b"PG"
_HEAD = struct.Struct("<2sBBBBBBQQQ")
_TAG = 32
_SHORTEST_KEY = 16  # bytes: 128 bits cannot be guessed
_HAS_APPLIED, _HAS_RECEIVED, _FOLLOW, _IRREGULAR = 1, 2, 4, 8

Address = tuple[str, int]


class Message(IntEnum):
    MEASUREMENT = 1
    COMMAND = 2
    CHALLENGE = 3
    WRONG_KEY = 4  # never authenticated, so it is only a hint for the operator


class Echo(NamedTuple):
    """What the guard did in the sample before. Both vectors have one value for each input."""

    applied: Array | None
    received: Array | None  # None if no command came, and NaN for a misshapen one
    follow: bool = False  # the detector is to predict from `applied`, and to compare `received` with what was sent
    irregular: bool = False  # the step was not as the guard decided it, so this measurement cannot be compared


class Datagram(NamedTuple):
    kind: int
    flag: bool  # COMMAND: the detector's alarm. MEASUREMENT: the guard's last decision was an emergency.
    session: int  # random, for each start of the guard
    token: int  # random, from the controller's latest challenge
    sequence: int
    values: Array
    version: int = VERSION
    echo: Echo | None = None  # in a MEASUREMENT of version 2
    offer: int = 0  # in an answer of version 1: a later version that the controller speaks


def _pack_echo(echo: Echo) -> tuple[int, int, bytes]:
    """The count of inputs, the bits, and the vectors that are present."""
    applied, received, follow, irregular = echo
    bits, count, vectors = (_FOLLOW if follow else 0) | (_IRREGULAR if irregular else 0), 0, b""
    for bit, vector in (_HAS_APPLIED, applied), (_HAS_RECEIVED, received):
        if vector is not None:
            bits, count, vectors = bits + bit, len(vector), vectors + vector.astype("<f8", copy=False).tobytes()
    return count, bits, vectors


def pack(datagram: Datagram, key: bytes | None) -> bytes:
    kind, flag, session, token, sequence, values, version, echo, offer = datagram
    if version == VERSION:
        extra, bits, vectors = offer, 0, b""
    else:
        extra, bits, vectors = _pack_echo(echo) if echo and kind == Message.MEASUREMENT else (0, 0, b"")
    head = _HEAD.pack(_MAGIC, version, kind, flag, len(values), extra, bits, session, token, sequence)
    body = head + values.astype("<f8", copy=False).tobytes() + vectors
    return body + hmac.digest(key, body, "sha256") if key else body


def unpack(data: bytes, key: bytes | None) -> Datagram | None:
    """None for anything that is not exactly one sound datagram."""
    if key:
        data, tag = data[:-_TAG], data[-_TAG:]
        if not hmac.compare_digest(tag, hmac.digest(key, data, "sha256")):
            return None
    if len(data) < _HEAD.size:
        return None
    magic, version, kind, flag, count, extra, bits, session, token, sequence = _HEAD.unpack_from(data)
    echoes = version == NEWEST and kind == Message.MEASUREMENT
    applied, received = (bool(bits & _HAS_APPLIED), bool(bits & _HAS_RECEIVED)) if echoes else (False, False)
    if (
        magic != _MAGIC
        or not VERSION <= version <= NEWEST
        or not Message.MEASUREMENT <= kind <= Message.WRONG_KEY
        or flag > 1
        or len(data) != _HEAD.size + 8 * (count + extra * (applied + received))
    ):
        return None
    numbers = np.frombuffer(data, "<f8", offset=_HEAD.size).astype(np.float64)
    if not echoes:
        return Datagram(kind, bool(flag), session, token, sequence, numbers, version, offer=extra)
    echo = Echo(
        applied=numbers[count : count + extra] if applied else None,
        received=numbers[len(numbers) - extra :] if received else None,
        follow=bool(bits & _FOLLOW),
        irregular=bool(bits & _IRREGULAR),
    )
    return Datagram(kind, bool(flag), session, token, sequence, numbers[:count], version, echo)


def under_other_key(data: bytes, key: bytes | None) -> Datagram | None:
    """What a datagram that failed `unpack` says, if only its key, or its lack of one, is wrong. Trust none of it."""
    return unpack(data[:-_TAG], None) or (unpack(data, None) if key else None)


def read_key(path: PathLike | None) -> bytes | None:
    if path is None:
        return None
    key = read_bytes(path, 100_000).strip()
    if len(key) < _SHORTEST_KEY:
        raise LinkError(f"The key in {path} is shorter than {_SHORTEST_KEY} bytes. Make one with: openssl rand -hex 32")
    return key


def split_address(text: str) -> Address:
    """`HOST:PORT`, or `[HOST]:PORT` for IPv6. A name is left as it is."""
    host, _, port = text.rpartition(":")
    if not host.strip("[]") or not port.isdecimal() or len(port) > 5 or int(port) > 65535:
        raise LinkError(f"{text!r} is not an address. Write HOST:PORT, such as 127.0.0.1:9750.")
    return host.strip("[]"), int(port)


def show_address(address: Address) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def parse_address(text: str) -> Address:
    """As `split_address`, with a name looked up now. That can take seconds, so the loop never calls it."""
    host, port = split_address(text)
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, ValueError) as error:
        raise LinkError(f"Cannot find the host in {text!r}: {error}. Check it, or give its IP address.") from None
    return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0]), port


def is_numeric(address: Address) -> bool:
    try:
        ipaddress.ip_address(address[0])
    except ValueError:
        return False
    return True


def is_loopback(address: Address) -> bool:
    return ipaddress.ip_address(address[0]).is_loopback


def listen(address: Address, key: bytes | None, insecure: bool = False) -> socket.socket:
    """A bound, non-blocking socket."""
    if not (is_loopback(address) or key or insecure):
        raise LinkError(
            f"Listening on {address[0]} with no key lets anyone on the network take part. "
            "Give both ends the same --key-file, or accept that with --insecure."
        )
    endpoint = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        endpoint.bind(address)
    except OSError as error:
        endpoint.close()
        raise LinkError(
            f"Cannot listen on {address[0]}:{address[1]}: {error.strerror}. Choose another address."
        ) from error
    endpoint.setblocking(False)
    return endpoint

"""The network's datagrams, and who may listen where. docs/protocols.md specifies them."""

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

VERSION = 1
LONGEST = 1024  # bytes: below any network's MTU, so that nothing is fragmented
_MAGIC = b"PG"
_HEAD = struct.Struct("<2sBBBBxxQQQ")
_TAG = 32
_SHORTEST_KEY = 16  # bytes: 128 bits cannot be guessed

Address = tuple[str, int]


class Message(IntEnum):
    MEASUREMENT = 1
    COMMAND = 2
    CHALLENGE = 3


class Datagram(NamedTuple):
    kind: int
    flag: bool  # COMMAND: the detector's alarm. MEASUREMENT: the guard's last decision was an emergency.
    session: int  # random, for each start of the guard
    token: int  # random, from the controller's latest challenge
    sequence: int
    values: Array


def pack(datagram: Datagram, key: bytes | None) -> bytes:
    kind, flag, session, token, sequence, values = datagram
    body = (
        _HEAD.pack(_MAGIC, VERSION, kind, flag, len(values), session, token, sequence) + values.astype("<f8").tobytes()
    )
    return body + hmac.digest(key, body, "sha256") if key else body


def unpack(data: bytes, key: bytes | None) -> Datagram | None:
    """None for anything that is not exactly one sound datagram."""
    if key:
        data, tag = data[:-_TAG], data[-_TAG:]
        if not hmac.compare_digest(tag, hmac.digest(key, data, "sha256")):
            return None
    if len(data) < _HEAD.size:
        return None
    magic, version, kind, flag, count, session, token, sequence = _HEAD.unpack_from(data)
    if (
        (magic, version) != (_MAGIC, VERSION)
        or not 1 <= kind <= len(Message)
        or flag > 1
        or len(data) != _HEAD.size + 8 * count
    ):
        return None
    return Datagram(
        kind, bool(flag), session, token, sequence, np.frombuffer(data, "<f8", offset=_HEAD.size).astype(np.float64)
    )


def read_key(path: PathLike | None) -> bytes | None:
    if path is None:
        return None
    key = read_bytes(path, 100_000).strip()
    if len(key) < _SHORTEST_KEY:
        raise LinkError(f"The key in {path} is shorter than {_SHORTEST_KEY} bytes. Make one with: openssl rand -hex 32")
    return key


def parse_address(text: str) -> Address:
    """`HOST:PORT`, or `[HOST]:PORT` for IPv6. A name is looked up now, and never in the loop."""
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise LinkError(f"{text!r} is not an address. Write HOST:PORT, such as 127.0.0.1:9750.")
    try:
        found = socket.getaddrinfo(host.strip("[]"), int(port), type=socket.SOCK_DGRAM)
    except (OSError, ValueError) as error:
        raise LinkError(f"Cannot find the host in {text!r}: {error}. Check it, or give its IP address.") from None
    return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0]), int(port)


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
        ) from None
    endpoint.setblocking(False)
    return endpoint

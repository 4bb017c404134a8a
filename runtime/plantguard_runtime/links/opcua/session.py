"""A session with an OPC UA server, which is made afresh whenever it fails. No call waits past its time."""

import asyncio
import contextlib
import datetime
import logging
import socket
import struct
import threading
import time
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, NamedTuple, TypeVar

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto

from ...errors import LinkError
from ...files import MEGABYTE, read_bytes
from ..rigs.interface import RigAbsent
from ..rigs.line import RETRY
from . import certificates
from .node_map import Node, NodeMap, Security

logging.getLogger("asyncua").addHandler(logging.NullHandler())  # each fault is told once, in our own words

SPANS: dict[str, tuple[float, float]] = {
    "Boolean": (0, 1),
    "SByte": (-(2**7), 2**7 - 1),
    "Byte": (0, 2**8 - 1),
    **{f"Int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (16, 32, 64)},
    **{f"UInt{bits}": (0, 2**bits - 1) for bits in (16, 32, 64)},
    "Float": (-3.4e38, 3.4e38),
    "Double": (-1.7e308, 1.7e308),
}
_HANDSHAKE = 4.0  # seconds for each step of making a session: a small PLC is slow at RSA
_SESSION_LIFE = 30_000  # milliseconds for which the server keeps a lost session: a PLC has room for only a few
_SILENT_REQUESTS, _SILENCE = 3, 1.0  # in a row, and seconds, before the session is made afresh
_AFTER_REFUSAL = 2.0  # seconds between tries that the server refuses: each costs it a handshake and a line in its log
_GOODBYE = 0.2  # seconds for the server to end the session
_CLOCK = ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)
_NO_TIME = datetime.datetime(1601, 1, 2, tzinfo=datetime.UTC)  # a time before this means that none was given
_CURES = {
    "Certificate": "Have the server trust the guard's certificate",
    "SecurityChecks": "Have the server trust the guard's certificate",
    "UserAccess": "Check the user and the password",
    "IdentityToken": "Check the user and the password",
}
_Result = TypeVar("_Result")


class Value(NamedTuple):
    raw: float | None  # None unless it is a number, and its status is good
    status: str
    stamp: datetime.datetime | None
    age: float  # seconds, by the server's own clock; 0 with no stamp


class _Credentials:
    def __init__(self, security: Security) -> None:
        self.security = security
        self.own = certificates.read_certificate(security.certificate)
        self.key = certificates.read_private_key(security.private_key, self.own)
        self.uri = certificates.application_uri(self.own, security.certificate)
        self.server = certificates.read_certificate(security.server_certificate)
        self.policy = getattr(security_policies, f"SecurityPolicy{security.policy}")
        password = read_bytes(security.password_file, MEGABYTE) if security.password_file else b""
        self.password = password.decode("utf-8-sig", errors="replace").rstrip("\r\n")

    def secure(self, client: Any) -> None:
        """All is encrypted to the trusted certificate, and the server must sign with its key."""
        client.application_uri = self.uri
        client.security_policy = self.policy(self.server, self.own, self.key, ua.MessageSecurityMode.SignAndEncrypt)
        client.uaclient.set_security(client.security_policy)
        if self.security.user:
            client.set_user(self.security.user)
            client.set_password(self.password)


class Session:
    """A call raises RigAbsent where waiting may help, and LinkError where the map or the server must be corrected.

    `written` are the nodes that must be writable. `types` has each node's type, once there has been a session.
    """

    def __init__(self, url: str, mapped: NodeMap, written: tuple[Node, ...] = ()) -> None:
        self._url, self._nodes, self._written = url, [node for _, node in mapped.roles], written
        self._credentials = _Credentials(mapped.security) if mapped.security else None
        self.types: dict[Node, str] = {}
        self._ids: dict[Node, Any] = {}
        self._client: Any = None
        self._trouble: LinkError = RigAbsent("the session is still being made")
        self._silent, self._heard_at = 0, 0.0
        self._loop, self._broken = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._keeper = asyncio.run_coroutine_threadsafe(self._keep(), self._loop)

    def read(self, nodes: list[Node], patience: float) -> list[Value]:
        def request(client: Any) -> Any:
            ids = [_CLOCK, *(self._ids[node] for node in nodes)]
            wanted = [ua.ReadValueId(NodeId=one, AttributeId=ua.AttributeIds.Value) for one in ids]
            both = ua.TimestampsToReturn.Both
            return client.uaclient.read(ua.ReadParameters(MaxAge=0, TimestampsToReturn=both, NodesToRead=wanted))

        results = self._ask(request, patience)
        if len(results) != 1 + len(nodes):
            raise RigAbsent("the server's answer does not fit the request")
        now = results[0].Value.Value
        if not isinstance(now, datetime.datetime) or now < _NO_TIME:
            now = datetime.datetime.now(datetime.UTC)
        return [_value(result, now) for result in results[1:]]

    def write(self, raws: Mapping[Node, float], patience: float) -> None:
        def request(client: Any) -> Any:
            # In the node's own type, and bare: some servers refuse a value that carries a time.
            values = [ua.DataValue(variant(raw, self.types[node]), StatusCode=None) for node, raw in raws.items()]
            return client.uaclient.write_attributes([self._ids[node] for node in raws], values, ua.AttributeIds.Value)

        statuses = self._ask(request, patience)
        if len(statuses) != len(raws):
            raise RigAbsent("the server's answer does not fit the request")
        for node, status in zip(raws, statuses, strict=True):
            if not status.is_good() or status.name == "GoodClamped":
                raise RigAbsent(f"the server answered {status.name} to a write of {node}")

    def close(self) -> None:
        asyncio.run_coroutine_threadsafe(self._end(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _end(self) -> None:
        if self._client is not None:
            await _hang_up(self._client)
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=_GOODBYE)

    def _ask(self, request: Callable[[Any], Coroutine[Any, Any, _Result]], patience: float) -> _Result:
        return asyncio.run_coroutine_threadsafe(self._answer(request, patience), self._loop).result()

    async def _answer(self, request: Callable[[Any], Coroutine[Any, Any, _Result]], patience: float) -> _Result:
        if (client := self._client) is None:
            raise type(self._trouble)(*self._trouble.args)
        try:
            result = await asyncio.wait_for(request(client), patience)
        except TimeoutError:
            self._silent += 1
            if self._silent >= _SILENT_REQUESTS and time.monotonic() - self._heard_at > _SILENCE:
                self._broken.set()
            raise RigAbsent("the server did not answer in time (a slow one needs a longer input_delay)") from None
        except Exception as error:  # asyncua's faults have no common class
            self._broken.set()
            raise RigAbsent(f"the session was lost ({_words(error)})") from None
        self._silent, self._heard_at = 0, time.monotonic()
        return result

    async def _keep(self) -> None:
        async def notice(_: Exception) -> None:
            self._broken.set()

        while True:
            client = Client(self._url, timeout=_HANDSHAKE, watchdog_intervall=_HANDSHAKE)
            client.name = client.description = "plantguard"
            client.session_timeout, client.connection_lost_callback = _SESSION_LIFE, notice
            try:
                await self._connect(client)
                self._broken.clear()
                self._client, self._silent, self._heard_at = client, 0, time.monotonic()
                await self._broken.wait()
                self._client, self._trouble = None, RigAbsent("the session was lost, and is being made again")
                _abort(client)
            except LinkError as error:
                self._trouble = error
            except Exception as error:
                self._trouble = await self._diagnose(error)
            await _hang_up(client)
            await asyncio.sleep(RETRY if isinstance(self._trouble, RigAbsent) else _AFTER_REFUSAL)

    async def _connect(self, client: Any) -> None:
        if not self.types and (refusal := await self._unfit_offers()):
            raise refusal
        if self._credentials:
            self._credentials.secure(client)
        await client.connect()
        spaces = await client.get_namespace_array() if any(node.id.startswith("nsu=") for node in self._nodes) else []
        ids, names = [node_id(node, spaces) for node in self._nodes], ua.AttributeIds
        found = [
            await client.uaclient.read_attributes(ids, one)
            for one in (names.Value, names.DataType, names.UserAccessLevel)
        ]
        types = {}
        for node, value, declared, access in zip(self._nodes, *found, strict=True):
            types[node] = _type_of(node, value, declared)
            if node in self._written and not (access.Value.Value or 0) & 1 << ua.AccessLevel.CurrentWrite:
                raise LinkError(f"the server does not let this user write {node}")
        self._ids, self.types = dict(zip(self._nodes, ids, strict=True)), types

    async def _diagnose(self, error: Exception) -> LinkError:
        for sign, cure in _CURES.items():
            if sign in _words(error):
                return await self._unfit_offers() or LinkError(
                    f"the server refused the session ({_words(error)}). {cure}"
                )
        if self.types and not isinstance(
            error, ConnectionRefusedError
        ):  # it may have come back with another certificate
            return await self._unfit_offers() or RigAbsent(_words(error))
        return RigAbsent(_words(error))

    async def _unfit_offers(self) -> LinkError | None:
        """A server that cannot decrypt a request says nothing, so what it offers is asked in the clear.

        The answer only chooses an error's words. Trust rests on the handshake.
        """
        try:
            offers = await Client(self._url, timeout=_HANDSHAKE).connect_and_get_server_endpoints()
        except Exception:
            return None
        mine = self._credentials
        mode = ua.MessageSecurityMode.SignAndEncrypt if mine else ua.MessageSecurityMode.None_
        offers = [
            one for one in offers if one.SecurityMode == mode and (not mine or one.SecurityPolicyUri == mine.policy.URI)
        ]
        if not offers and mine:
            return LinkError(f"the server does not sign and encrypt with {mine.security.policy}. Choose another policy")
        if not offers:
            return LinkError("the server takes no session without a certificate. Add [security] to the map")
        with contextlib.suppress(ValueError):
            if mine and (shown := uacrypto.x509_from_der(offers[0].ServerCertificate)) and shown != mine.server:
                return LinkError(
                    f"the server's certificate is not {mine.security.server_certificate}. "
                    f"It shows one with the SHA-256 fingerprint {certificates.fingerprint(shown)}"
                )
        return None


def node_id(node: Node, spaces: list[str]) -> Any:
    """`spaces` are the server's namespaces. Their numbers may change when it restarts."""
    text = node.id
    if text.startswith("nsu="):
        space, _, rest = text.removeprefix("nsu=").partition(";")
        if space not in spaces:
            raise LinkError(f"the server has no namespace for {node}")
        text = f"ns={spaces.index(space)};{rest}"
    try:
        return ua.NodeId.from_string(text)
    except ua.UaError:
        raise LinkError(f"{node} is not a node") from None


def variant(raw: float, kind: str) -> Any:
    low, high = SPANS[kind]
    raw = min(max(raw, low), high)
    value = raw if kind in ("Float", "Double") else bool(round(raw)) if kind == "Boolean" else round(raw)
    return ua.Variant(value, ua.VariantType[kind])


def _type_of(node: Node, value: Any, declared: Any) -> str:
    if not declared.StatusCode.is_good():
        raise LinkError(f"the server has no variable {node}: {declared.StatusCode.name}")
    named = declared.Value.Value
    kind: str = ua.ObjectIdNames.get(named.Identifier, "") if named.NamespaceIndex == 0 else ""
    if kind not in SPANS:  # a type of the server's own, or an abstract one
        kind = value.Value.VariantType.name
    if kind == "Null":
        raise RigAbsent(f"{node} has no value yet: {value.StatusCode.name}")
    if kind not in SPANS or isinstance(value.Value.Value, list):
        raise LinkError(f"{node} holds {'a list' if kind in SPANS else f'a {kind}'}, and not one number")
    return kind


def _value(result: Any, now: datetime.datetime) -> Value:
    status, raw = result.StatusCode or ua.StatusCode(), result.Value.Value
    stamps = [stamp for stamp in (result.SourceTimestamp, result.ServerTimestamp) if stamp and stamp > _NO_TIME]
    usable = status.is_good() and isinstance(raw, int | float)
    age = max((now - stamps[0]).total_seconds(), 0.0) if stamps else 0.0
    return Value(float(raw) if usable else None, status.name, stamps[0] if stamps else None, age)


async def _hang_up(client: Any) -> None:
    with contextlib.suppress(Exception):
        await asyncio.wait_for(client.disconnect(), _GOODBYE)
    _abort(client)


def _abort(client: Any) -> None:
    """Discard what is unsent, or the kernel would deliver an old input when the network came back."""
    if transport := getattr(client.uaclient.protocol, "transport", None):
        with contextlib.suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        transport.abort()


def _words(error: Exception) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        return str(ua.StatusCode(error.code).name)
    return "it did not answer" if isinstance(error, TimeoutError) else str(error)[:200] or type(error).__name__

"""The emulated plant as an OPC UA server on loopback."""

import asyncio
import contextlib
import datetime
import functools
import math
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
from asyncua import Server, ua
from asyncua.common.utils import ServiceError

from plantguard_runtime.errors import InputError
from plantguard_runtime.links.datagrams import Address, is_loopback, show_address
from plantguard_runtime.links.opcua import certificates
from plantguard_runtime.links.opcua.node_map import Node, NodeMap, Security
from plantguard_runtime.links.opcua.session import node_id, variant

from .device import Device
from .program import Program
from .pty_line import poll_time

_TYPES = {"heartbeat": "UInt16", "manual": "UInt32"}  # the rest are a PLC's usual Float
_POLICIES = {
    "Basic256Sha256": ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    "Aes128Sha256RsaOaep": ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    "Aes256Sha256RsaPss": ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
}


class OpcUaRig:
    """With [security] in the map, it takes only signed and encrypted sessions, and only with the map's certificate.

    `server_key` is then the private key of the map's `server_certificate`.
    """

    def __init__(self, device: Device, mapped: NodeMap, address: Address, server_key: Path | None = None) -> None:
        if not is_loopback(address):
            raise InputError(f"The emulator serves only on loopback, not on {address[0]}. Use 127.0.0.1.")
        if (mapped.security is None) != (server_key is None):
            raise InputError("--server-key and [security] in the map go together. Give both, or neither.")
        self._device, self._program = device, Program(device, mapped.heartbeat is not None)
        self._map = mapped.ordered(self._program.states, self._program.inputs, self._program.loads)
        self._loop = asyncio.new_event_loop()
        self._server = self._loop.run_until_complete(self._start(address, server_key))
        # A thread, since asyncio would swallow the exception by which a signal stops the main one.
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.port = f"opc.tcp://{show_address((address[0], self._server.bserver.port))}"

    async def _start(self, address: Address, server_key: Path | None) -> Any:
        server = Server()
        await server.init()
        server.set_endpoint(f"opc.tcp://{show_address(address)}")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        if self._map.security and server_key:
            await _secure(server, self._map.security, server_key)
        for role, node in self._map.roles:
            await self._add(server, role, node)
        try:
            await server.start()
        except OSError as error:
            raise InputError(f"Cannot listen on port {address[1]}: {error.strerror}. Choose another.") from None
        return server

    async def _add(self, server: Any, role: str, node: Node) -> None:
        if node.id.startswith("nsu="):
            await server.register_namespace(node.id.removeprefix("nsu=").partition(";")[0])
        identity, kind = node_id(node, await server.get_namespace_array()), _TYPES.get(role, "Float")
        name = ua.QualifiedName(node.name, identity.NamespaceIndex)
        try:
            variable = await server.nodes.objects.add_variable(identity, name, variant(0, kind))
        except ua.UaError:
            raise InputError(f"The emulator cannot serve {node}: it is taken. Use another namespace than 0.") from None
        space = server.iserver.aspace
        space.set_attribute_value_callback(identity, ua.AttributeIds.Value, lambda *_: self._show(role, node, kind))
        if role in ("input", "heartbeat"):
            await variable.set_writable()
            space.set_attribute_value_setter(identity, ua.AttributeIds.Value, functools.partial(self._take, node))

    def _value(self, role: str, node: Node) -> float:
        mapped, device, program = self._map, self._device, self._program
        if role in ("state", "load"):
            index = (mapped.states + mapped.loads).index(node)
            reading = program.sample() if index == 0 or program.reading is None else program.reading
            return float(reading[index])
        if role == "input":
            return float(device.u[mapped.inputs.index(node)])
        if role == "feedback":
            return float(device.position[mapped.feedback.index(node)])
        if role == "manual":
            return (int(not mapped.auto) if device.manual else mapped.auto) << (mapped.manual_bit or 0)
        return program.beat

    def _show(self, role: str, node: Node, kind: str) -> Any:
        raw, now = (self._value(role, node) - node.offset) / node.scale, datetime.datetime.now(datetime.UTC)
        if not math.isfinite(raw):
            return ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadSensorFailure))
        return ua.DataValue(variant(raw, kind), SourceTimestamp=now, ServerTimestamp=now)

    def _take(self, node: Node, _: object, __: object, written: Any) -> None:
        raw = written.Value.Value
        if not (isinstance(raw, int | float) and math.isfinite(raw)):
            return
        if node == self._map.heartbeat:
            self._program.take(None, int(raw))
        else:
            u = np.array(self._device.u, float)
            u[self._map.inputs.index(node)] = node.scale * raw + node.offset
            self._program.take(u, self._program.beat)

    def poll(self, wait: float) -> None:
        time.sleep(wait)
        self._loop.call_soon_threadsafe(lambda: self._device.tick(time.monotonic()))

    def serve(self) -> None:
        while True:
            self.poll(poll_time(self._device))

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        with contextlib.suppress(TimeoutError):
            self._loop.run_until_complete(asyncio.wait_for(self._server.stop(), 1.0))
        for task in asyncio.all_tasks(self._loop):
            task.cancel()
        self._loop.run_until_complete(asyncio.sleep(0))
        self._loop.close()


async def _secure(server: Any, security: Security, key: Path) -> None:
    own, guards = map(certificates.read_certificate, (security.server_certificate, security.certificate))

    async def check(certificate: object, _: object) -> None:
        if certificate != guards:
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

    await server.set_application_uri(certificates.application_uri(own, security.server_certificate))
    server.iserver.certificate, server.iserver.private_key = own, certificates.read_private_key(key, own)
    server.set_security_policy([_POLICIES[security.policy]])
    server.set_certificate_validator(check)

"""An OPC UA server as the rig. Its session has a process of its own, so no handshake or stall holds up the loop."""

import importlib.util
import math
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.design import Array
from ...errors import LinkError
from ...events import Event
from ..modbus.registers import Register
from ..rigs.class_rig import ClassRig
from ..rigs.interface import RigAbsent, RigSpec, cannot_watch, no_heartbeat
from ..rigs.line import RETRY, host_and_port
from ..rigs.rounding import Float64, Grid, InputRounder, check_precision
from .node_map import Node, NodeMap

if TYPE_CHECKING:
    from .session import Value

_PORT = 4840
_SHORTEST_REQUEST = 0.015  # seconds: a general-purpose kernel can hold up either end for about this long
_PATIENT_REQUEST = 1.0  # seconds for a request outside the loop


def need_asyncua() -> None:
    if importlib.util.find_spec("asyncua") is None:
        raise LinkError("OPC UA needs the asyncua package. Install it with: pip install 'plantguard[opcua]'")


def _checked(url: str, mapped: NodeMap, insecure: bool) -> str:
    """The URL, with its port."""
    need_asyncua()
    host, port = host_and_port(url, _PORT)
    place, slash, path = url.partition("://")[2].partition("/")
    if "@" in place:
        raise LinkError("A password in --port would show in every log. Put user and password_file under [security].")
    if mapped.security is None and not insecure:
        raise LinkError(
            f"{mapped.where} has no [security], so anyone on the network could pose as the server, or change what is "
            "sent. Add certificate, private_key and server_certificate there, or accept that with --insecure."
        )
    return f"opc.tcp://{f'[{host}]' if ':' in host else host}:{port}{slash}{path}"


def _grid(node: Node, kind: str) -> Grid:
    if kind == "Double":
        return Float64()
    kind = "float32" if kind == "Float" else "int32"  # every whole type has the same steps
    return Register(name=node.name, address=0, type=kind, scale=node.scale, offset=node.offset)


def probe(url: str, mapped: NodeMap, insecure: bool, patience: float) -> list[tuple[str, Node, str, "Value"]]:
    """Each mapped node's role, itself, its type and its value. It writes nothing."""
    address, end = _checked(url, mapped, insecure), time.monotonic() + max(patience, _PATIENT_REQUEST)
    from .session import Session

    session = Session(address, mapped)
    try:
        while True:
            try:
                values = session.read([node for _, node in mapped.roles], _PATIENT_REQUEST)
                pairs = zip(mapped.roles, values, strict=True)
                return [(role, node, session.types[node], value) for (role, node), value in pairs]
            except RigAbsent as absence:
                if time.monotonic() >= end:
                    raise RigAbsent(f"No rig answers on {url}: {absence}. Check the address and the cable.") from None
                time.sleep(RETRY)
            except LinkError as refusal:
                raise LinkError(f"Cannot use the rig {url}: {refusal}.") from None
    finally:
        session.close()


class OpcUaRig(ClassRig):
    lock_step_delay = None
    _what = "An OPC UA server"

    def __init__(self, url: str, spec: RigSpec, mapped: NodeMap, insecure: bool) -> None:
        address = _checked(url, mapped, insecure)
        self._map = mapped = mapped.ordered(spec.states.names, spec.inputs.names, spec.loads.names)
        if spec.read_only and not mapped.feedback:
            raise cannot_watch(url, f"an input in {mapped.where} has feedback = false")
        super().__init__(
            f"{__package__}.plant",
            "Nodes",
            spec,
            url=address,
            mapped=mapped,
            limits=np.column_stack([spec.inputs.lower, spec.inputs.upper]).tolist(),
            period=spec.period,
            patience=max(spec.window, _SHORTEST_REQUEST),
        )
        self._label, self._orders = url, self._orders._replace(bridges=True, is_session=True)
        self._round: InputRounder | None = None  # known once the server has told its types
        self._types: list[str] = []
        if mapped.heartbeat is None and not spec.read_only:
            self.warn(no_heartbeat(mapped.where))

    def nearest(self, u: Array) -> Array:
        return super().nearest(u) if self._round is None else self._round(u)

    def connect(self, patience: float) -> None:
        """The troubles of a session that is still being made are not worth a warning."""
        end, warnings = time.monotonic() + patience, self.take_warnings()
        try:
            super().connect(patience)
            while not (self._ask("read", math.inf, max(end, time.monotonic() + RETRY)) or {}).get("facts"):
                if time.monotonic() >= end:
                    raise RigAbsent(f"No rig answers on {self._label}: {self._trouble}. Correct it, or raise --wait.")
                time.sleep(RETRY)
        finally:
            self._warnings = warnings + [text for text in self._warnings if not text.startswith(self._label)]
            self._warned.clear()
        self.take_events()

    def read_back(self, deadline: float) -> Array | None:
        held = super().read_back(deadline)
        return held if held is None or self._round is None else self._round.found(held)

    def _sent(self, u: Array) -> list[float]:
        return super()._sent(u) if self._round is None else list(self._round.send(u))

    def _learn(self, facts: dict[str, Any]) -> None:
        self.warn(*(f"{self._label}: {doubt}." for doubt in facts.get("doubts", ())))
        if facts["types"] == self._types:
            return
        mapped, count = self._map, len(self._spec.reading_names)
        nodes = mapped.states + mapped.loads + mapped.inputs
        grids = [_grid(node, kind) for node, kind in zip(nodes, facts["types"], strict=True)]
        if not self._spec.read_only:
            self._round = InputRounder(self._spec, grids[count:])
            cure = "Give its node a finer scale or the type Float"
            self.warn(*check_precision(self._spec.design, [*grids[:count], *self._round.grids], "The server", cure))
        self._events |= Event.RECONNECTED if self._types else 0
        self._types = facts["types"]

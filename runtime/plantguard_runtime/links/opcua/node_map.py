"""The map file: which node holds each channel, and how the session is secured. docs/opcua.md lists its keys."""

import dataclasses
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from ...files import PathLike
from ..rigs.map_keys import HEARTBEAT, MANUAL, SMALLEST, Keys, order_of, read_keys

POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
_SECURITY = ("certificate", "private_key", "server_certificate", "policy", "user", "password_file")
_NODE_ID = re.compile(r"(ns=\d{1,5};|nsu=[^;]+;)?(i=\d{1,10}|s=.+|g=[0-9a-fA-F-]{36}|b=.+)")


@dataclass(frozen=True, kw_only=True)
class Node:
    """One channel's place: `value = scale * raw + offset`."""

    name: str
    id: str
    scale: float = 1.0
    offset: float = 0.0
    max_age: float | None = None  # seconds; None leaves it to the period

    def __str__(self) -> str:
        return f'"{self.name}" ({self.id})'


@dataclass(frozen=True, kw_only=True)
class Security:
    certificate: Path
    private_key: Path
    server_certificate: Path  # the only one that is trusted
    policy: str = POLICIES[0]
    user: str = ""
    password_file: Path | None = None


@dataclass(frozen=True, kw_only=True)
class NodeMap:
    states: tuple[Node, ...]
    loads: tuple[Node, ...]
    inputs: tuple[Node, ...]
    feedback: tuple[Node, ...]  # where each input is read back; empty if some input cannot be
    heartbeat: Node | None
    manual: Node | None  # the plant is in manual while it, or its `manual_bit`, is anything but `auto`
    manual_bit: int | None
    auto: int
    security: Security | None
    where: str

    @property
    def roles(self) -> list[tuple[str, Node]]:
        """Each node once, and what it is for."""
        groups = {
            "state": self.states,
            "load": self.loads,
            "input": self.inputs,
            "feedback": [node for node in self.feedback if node not in self.inputs],
            "heartbeat": [self.heartbeat],
            "manual": [self.manual],
        }
        return [(role, node) for role, nodes in groups.items() for node in nodes if node]

    def is_manual(self, raw: float) -> bool:
        return (raw if self.manual_bit is None else int(raw) >> self.manual_bit & 1) != self.auto

    def ordered(self, states: Sequence[str], inputs: Sequence[str], loads: Sequence[str] = ()) -> "NodeMap":
        """With exactly these channels, in this order. With no `loads`, any that the map has are left out."""
        return dataclasses.replace(
            self,
            states=self._named(self.states, states, "state"),
            inputs=self._named(self.inputs, inputs, "input"),
            loads=self._named(self.loads, loads, "load") if loads else (),
            feedback=self._named(self.feedback, inputs, "input") if self.feedback else (),
        )

    def _named(self, nodes: Sequence[Node], names: Sequence[str], kind: str) -> tuple[Node, ...]:
        return tuple(nodes[i] for i in order_of([node.name for node in nodes], names, kind, self.where))


def _max_age(keys: Keys, default: float | None) -> float | None:
    if "max_age" not in keys.table:
        return default
    if keys.table["max_age"] is False:
        return math.inf
    if (age := keys.number("max_age", None)) <= 0:
        raise InputError(f'{keys.where}: "max_age" must be above 0 seconds, or false for no limit.')
    return age


def _node(keys: Keys, top: Keys, name: str) -> Node:
    identity = keys.text("node", 'a node such as "ns=1;s=level"')
    if not _NODE_ID.fullmatch(identity):
        raise InputError(f'{keys.where}: {identity!r} is not a node. Write it as "ns=1;s=level" or "ns=2;i=1001".')
    prefix = "node_" if keys.table.keys() & {"address", "node_scale", "node_offset"} else ""
    if prefix and keys.table.keys() & {"scale", "offset"} and "node_scale" not in keys.table:
        raise InputError(
            f'{keys.where}: its scale and offset are for its Modbus address. Add "node_scale" for the node: '
            "1 if that is in the plant file's units."
        )
    return Node(
        name=name,
        id=identity,
        scale=keys.number(f"{prefix}scale", 1.0, SMALLEST),
        offset=keys.number(f"{prefix}offset", 0.0),
        max_age=_max_age(keys, _max_age(top, None)),
    )


def _security(top: Keys, folder: Path) -> Security | None:
    if (keys := top.section("security", _SECURITY)) is None:
        return None

    def file(key: str) -> Path:
        return folder / keys.text(key, "a file's path")

    by_case = {policy.lower(): policy for policy in POLICIES}
    has_user = bool(keys.table.keys() & {"user", "password_file"})
    return Security(
        certificate=file("certificate"),
        private_key=file("private_key"),
        server_certificate=file("server_certificate"),
        policy=by_case[keys.choice("policy", by_case, POLICIES[0])],
        user=keys.text("user", "the user's name") if has_user else "",
        password_file=file("password_file") if has_user else None,
    )


def read_node_map(path: PathLike) -> NodeMap:
    """Paths in it start from its own folder."""
    top = read_keys(path)
    beat, manual, inputs = top.section("heartbeat", HEARTBEAT), top.section("manual", MANUAL), top.channels("input")
    feedback = [_node(place, top, keys.name()) for keys in inputs if (place := keys.feedback())]
    bit = manual.whole("bit", 0, 31) if manual and "bit" in manual.table else None
    mapped = NodeMap(
        states=tuple(_node(keys, top, keys.name()) for keys in top.channels("state")),
        loads=tuple(_node(keys, top, keys.name()) for keys in top.channels("load")),
        inputs=tuple(_node(keys, top, keys.name()) for keys in inputs),
        feedback=tuple(feedback) if len(feedback) == len(inputs) else (),
        heartbeat=_node(beat, top, "[heartbeat]") if beat else None,
        manual=_node(manual, top, "[manual]") if manual else None,
        manual_bit=bit,
        auto=manual.whole("auto", 0, 0xFFFF if bit is None else 1, 0) if manual else 0,
        security=_security(top, Path(path).absolute().parent),
        where=str(path),
    )
    owners: dict[str, Node] = {}
    for _, node in mapped.roles:
        if (other := owners.setdefault(node.id, node)) is not node:
            raise InputError(f'{path}: "{other.name}" and "{node.name}" share the node {node.id}. Correct one.')
    return mapped

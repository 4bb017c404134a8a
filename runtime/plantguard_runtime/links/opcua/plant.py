"""A server's nodes as a rig class. `rig` runs it in the process that holds such classes."""

import math
import time

from ...errors import LinkError
from ..rigs.interface import RigAbsent, next_beat
from .node_map import Node, NodeMap
from .session import SPANS, Session, Value

_STALE_AFTER, _SOONEST_STALE = 3, 2.0  # periods, and seconds: many servers poll their devices once a second


def _scaled(node: Node, value: Value) -> float:
    return math.nan if value.raw is None else node.scale * value.raw + node.offset


class Nodes:
    """One request reads every node for a sample: in `in_manual` if there is such a flag, and else in `read`.

    `limits` are the inputs'. `patience` is the time for one request.
    """

    def __init__(
        self, url: str, mapped: NodeMap, limits: list[list[float]], period: float, patience: float, read_only: bool
    ) -> None:
        self._map, self._limits, self._patience = mapped, limits, patience
        self._usual_age = max(_STALE_AFTER * period, _SOONEST_STALE)
        self._wanted = [
            *mapped.states,
            *mapped.loads,
            *mapped.feedback,
            *filter(None, [mapped.manual, mapped.heartbeat]),
        ]
        written = () if read_only else (*mapped.inputs, *filter(None, [mapped.heartbeat]))
        self._session, self._is_written = Session(url, mapped, written), not read_only
        self._values: dict[Node, Value] = {}
        self._stamped: dict[Node, tuple[object, float]] = {}  # each node's latest stamp, and when it was first seen
        self._beat: int | None = None
        self._flag_is_known = mapped.manual is None
        self.facts: dict[str, object] = {}

    def _fetch(self) -> None:
        self._values, self.facts = {}, {}
        self._values = dict(zip(self._wanted, self._session.read(self._wanted, self._patience), strict=True))
        self._check_spans()
        mapped = self._map
        self.facts = {"types": [self._session.types[node] for node in mapped.states + mapped.loads + mapped.inputs]}

    def in_manual(self) -> bool:
        if (flag := self._map.manual) is None:
            return False
        self._fetch()
        if (raw := self._values[flag].raw) is None or not math.isfinite(raw):
            raise RigAbsent(f"{flag} is {self._values[flag].status}, and no number")
        self._flag_is_known = True
        return self._map.is_manual(raw)

    def read(self) -> list[float]:
        if self._map.manual is None:
            self._fetch()
        for node in self._map.states:
            if doubt := self._doubt(node):
                raise RigAbsent(doubt)
        doubts = {node: doubt for node in self._map.loads if (doubt := self._doubt(node))}
        self.facts["doubts"] = list(doubts.values())[:1]
        nodes = self._map.states + self._map.loads
        return [math.nan if node in doubts else _scaled(node, self._values[node]) for node in nodes]

    def read_back(self) -> list[float]:
        if not (self._values and self._map.feedback):
            return [math.nan] * len(self._map.inputs)
        return [_scaled(node, self._values[node]) for node in self._map.feedback]

    def write(self, u: list[float]) -> None:
        if not self._flag_is_known:
            raise RigAbsent("it is not yet known whether the plant is in manual")
        raws = {node: (value - node.offset) / node.scale for node, value in zip(self._map.inputs, u, strict=True)}
        self._session.write(raws, self._patience)

    def beat(self) -> None:
        if (node := self._map.heartbeat) is None or node not in self._session.types:
            return
        if self._beat is None:  # go on from the last run's count, so that the first beat is a change
            last = self._values[node].raw if self._values else None
            self._beat = int(last) if last is not None and math.isfinite(last) else 0
        self._beat = next_beat(self._beat, SPANS[self._session.types[node]][1])
        self._session.write({node: self._beat}, self._patience)

    def close(self) -> None:
        self._session.close()

    def _check_spans(self) -> None:
        for node, (lower, upper) in zip(self._map.inputs, self._limits, strict=True):
            kind, slack = self._session.types[node], 1e-9 * (upper - lower)
            low, high = sorted(node.scale * raw + node.offset for raw in SPANS[kind])
            if self._is_written and (lower < low - slack or upper > high + slack):
                raise LinkError(
                    f"{node} is a {kind} that holds only {low:g} to {high:g}, and its limits are {lower:g} and "
                    f"{upper:g}. Correct its scale or offset"
                )

    def _doubt(self, node: Node) -> str:
        """Why its value is no reading, or nothing. Our own clock counts too, since the server's may have stopped."""
        value, now, most = self._values[node], time.monotonic(), node.max_age or self._usual_age
        if value.raw is None:
            return f"{node} has no usable value: its status is {value.status}"
        if value.stamp is None or node not in self._stamped or self._stamped[node][0] != value.stamp:
            self._stamped[node] = value.stamp, now
        if max(value.age, now - self._stamped[node][1]) > most:
            return (
                f"{node} is stale: it was stamped over {most:g} s ago. "
                "If the server stamps a value only when it changes, raise max_age in the map"
            )
        return ""

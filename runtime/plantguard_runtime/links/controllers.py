"""One interface to every kind of controller. `open_controller` loads only the kind that is asked for."""

from collections.abc import Sequence
from typing import Protocol

from ..core.design import Array
from ..errors import InputError
from ..files import PathLike
from .datagrams import Address, Datagram, Echo
from .network_link import NetworkLink
from .rigs.interface import Reporter, RigSpec


class ControllerLink(Protocol):
    """No call outlasts its deadline. A fault of the network or the controller is a missing command."""

    @property
    def description(self) -> str:
        """A line for the log."""

    def drain(self, deadline: float, /) -> None:
        """Drop what came since the last sample. Call it before each `exchange`."""

    def exchange(self, k: int, x: Array, emergency: bool, deadline: float, echo: Echo, /) -> Datagram | None:
        """Offer the reading of sample k, and return the answer. An answer with no values is no command."""

    def show(self, standing: int, mode: int, overridden: bool, applied: Sequence[float], /) -> None:
        """What the guard made of the sample, for a controller that asks in its own time."""

    def take_events(self) -> int: ...
    def take_warnings(self) -> list[str]: ...
    def close(self) -> None: ...


class NoController(Reporter):
    """For a guard that only watches a plant with a controller of its own."""

    description = "SHADOW: nothing is guarded, and nothing is written to the rig."

    def drain(self, deadline: float) -> None:
        pass

    def exchange(self, k: int, x: Array, emergency: bool, deadline: float, echo: Echo) -> None:
        pass

    def show(self, standing: int, mode: int, overridden: bool, applied: Sequence[float]) -> None:
        pass

    def close(self) -> None:
        pass


def open_controller(
    spec: RigSpec,
    controller: Address,
    *,
    local: Address | None = None,
    key: bytes | None = None,
    insecure: bool = False,
    serve_modbus: str | None = None,
    map_file: PathLike | None = None,
) -> ControllerLink:
    """The link that `--serve-modbus` names, or else the one to `--controller`."""
    if serve_modbus is None:
        return NetworkLink(controller, local, key, insecure)
    from .modbus.controller_link import ModbusLink

    if map_file is None:
        raise InputError("--serve-modbus needs --map MAP.toml, which says which register holds each channel.")
    if key or local:
        raise InputError("--key-file and --listen are for datagrams: Modbus has no key. Leave them out.")
    return ModbusLink(serve_modbus, map_file, spec, insecure)

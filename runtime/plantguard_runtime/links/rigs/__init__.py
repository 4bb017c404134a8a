"""One interface to every kind of rig, the parts that the kinds share, and the rig that is a Python class.

`open_rig` loads only the kind that is asked for. It may import what `links` may.
"""

import importlib.util
import math
import re

from ...errors import LinkError
from ...files import PathLike
from .interface import Rig, RigAbsent, RigSpec, cannot_watch, completed, spec_for

__all__ = ["Rig", "RigAbsent", "RigSpec", "completed", "is_modbus", "is_opcua", "open_rig", "spec_for"]

_CLASS = re.compile(r"(.+\.py|[^\W\d][\w.]*):([^\W\d]\w*)")  # FILE.py:NAME or MODULE:NAME


def is_modbus(port: str) -> bool:
    return port.lower().startswith(("modbus://", "modbus-rtu://"))


def is_opcua(port: str) -> bool:
    return port.lower().startswith("opc.tcp://")


def open_rig(
    port: str, spec: RigSpec, *, baud: int = 115200, map_file: PathLike | None = None, insecure: bool = False
) -> Rig:
    """The rig that `--port` names. Nothing is sent to it yet. `insecure` allows a session with no certificate."""
    if is_modbus(port):
        from ..modbus.map_file import read_map
        from ..modbus.rig import ModbusRig

        if map_file is None:
            raise LinkError(f"{port} needs --map MAP.toml, which says which register holds each channel.")
        return ModbusRig(port, baud, spec, read_map(map_file))
    if is_opcua(port):
        from ..opcua.node_map import read_node_map
        from ..opcua.rig import OpcUaRig

        if map_file is None:
            raise LinkError(f"{port} needs --map MAP.toml, which says which node holds each channel.")
        return OpcUaRig(port, spec, read_node_map(map_file), insecure)
    if port.lower().startswith("tclab://"):
        return _tclab(port.partition("://")[2], spec)
    if found := _CLASS.fullmatch(port):
        from .class_rig import ClassRig

        return ClassRig(found[1], found[2], spec)
    if port.endswith(".py"):
        raise LinkError(f"Name the class too: --port {port}:NAME.")
    from ..serial_link import SerialLink

    return SerialLink(port, baud, spec.states, spec.inputs, spec.period, spec.lock_step, spec)


def _tclab(device: str, spec: RigSpec) -> Rig:
    from .class_rig import ClassRig
    from .usb_ports import find_port

    inputs = spec.inputs
    if importlib.util.find_spec("tclab") is None:
        raise LinkError("This rig needs the tclab package. Install it with: pip install 'plantguard[tclab]'")
    if not ({*map(str.upper, spec.reading_names)} <= {"T1", "T2"} and {*map(str.upper, inputs.names)} <= {"Q1", "Q2"}):
        raise LinkError("For tclab, name the states T1 or T2, and the inputs Q1 or Q2.")
    if (inputs.lower < 0).any() or (inputs.upper > 100).any():
        raise LinkError("The heaters of tclab take 0 to 100. Keep the inputs' limits within that.")
    if device != "model" and (spec.lock_step or not math.isclose(spec.speed, 1)):
        raise LinkError("A real lab runs in real time. Leave out --speed and --lock-step, or use tclab://model.")
    if device != "model":
        if spec.read_only:
            raise cannot_watch("the lab", "opening its port switches its heaters off")
        find_port(device)  # an ambiguous one is refused now, and an absent one waited for
    return ClassRig(f"{__name__}.tclab_rig", "Model" if device == "model" else "Lab", spec, device=device)

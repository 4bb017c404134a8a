"""One interface to every kind of rig, and the parts that the kinds share.

`open_rig` loads only the kind that is asked for. It may import what `links` may.
"""

from ...files import PathLike
from .interface import Rig, RigAbsent, RigSpec, spec_for

__all__ = ["Rig", "RigAbsent", "RigSpec", "open_rig", "spec_for"]


def open_rig(port: str, spec: RigSpec, *, baud: int = 115200, map_file: PathLike | None = None) -> Rig:
    """The rig that `--port` names. Nothing is sent to it yet."""
    from ..serial_link import SerialLink

    return SerialLink(port, baud, spec.states, spec.inputs, spec.period, spec.lock_step, spec)

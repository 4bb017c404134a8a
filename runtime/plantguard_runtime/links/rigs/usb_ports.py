"""Which USB serial port is meant. It is never guessed."""

import os

from serial.tools import list_ports

from ...errors import LinkError


def find_port(device: str) -> str | None:
    """`device` is a path, which may be a link, or part of a port's name, or empty. None if it is absent now."""
    if os.path.isabs(device) or os.path.exists(device):
        return os.path.realpath(device) if os.path.exists(device) else None
    ports = sorted(port[0] for port in list_ports.comports() if device in port[0] and port[2].startswith("USB"))
    ports = [port for port in ports if os.path.basename(port) == device] or ports
    if len(ports) > 1:
        raise LinkError(
            f"The lab could be on any of {', '.join(ports)}. Name one, as tclab:///dev/serial/by-id/YOUR-LAB."
        )
    return ports[0] if ports else None

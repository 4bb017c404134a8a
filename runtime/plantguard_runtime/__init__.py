"""Everything that runs beside the plant: the guard, its design file, its links, its loop and its records.

It imports NumPy, the QP solvers and the rigs' drivers, and no other package of plantguard.
"""

from .moved import keep_paths

# The modules of release 0.1 that have moved, and where their names live.
_MOVED = {
    "c_build": "c.compiler",
    "c_engine": "c.engine",
    "c_tables": "c.tables",
    "codegen": "c.codegen",
    "console": "records.console",
    "datagrams": "links.datagrams",
    "decision": "core.decision",
    "design": "core.design",
    "detector": "core.detector",
    "emergency": "core.park.emergency",
    "frames": "links.frames",
    "loop": "live.loop",
    "network_link": "links.network_link",
    "pacer": "live.pacer",
    "polish": "core.park.active_set",
    "ports": "core.vectors",
    "projection": "core.park.osqp_solver",
    "reach": "core.reach",
    "recorder": "records.recorder",
    "recording": "records.recording",
    "replay": "records.replay",
    "scribe": "live.writer_process",
    "serial_link": "links.serial_link",
    "system": "live.system",
    "tolerances": "core.tolerances",
}
keep_paths(__name__, _MOVED)

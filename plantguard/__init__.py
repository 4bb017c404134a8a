"""A safety guard for networked plants, designed from logs and checked by arithmetic.

Names are imported on first use, so that a program which only guards loads no design or plotting code.
This package may import all the others, and none imports it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from plantguard_hil.campaigns.campaign import run_campaign as run_campaign
    from plantguard_hil.simulate.scenario import read_scenario as read_scenario
    from plantguard_hil.simulate.simulation import simulate as simulate
    from plantguard_hil.simulate.tracker import Tracker as Tracker
    from plantguard_offline.designer import design_plant as design_plant
    from plantguard_offline.proof.verify import verify as verify
    from plantguard_offline.summary import summarise as summarise
    from plantguard_runtime.core.decision import Decision as Decision
    from plantguard_runtime.core.decision import Reason as Reason
    from plantguard_runtime.core.decision import Standing as Standing
    from plantguard_runtime.core.design import Design as Design
    from plantguard_runtime.core.detector import Detector as Detector
    from plantguard_runtime.core.health import Fault as Fault
    from plantguard_runtime.core.health import Health as Health
    from plantguard_runtime.design_file import load as load
    from plantguard_runtime.design_file import save as save
    from plantguard_runtime.errors import PlantguardError as PlantguardError
    from plantguard_runtime.guard import Guard as Guard

__version__ = "0.3.0"

_HOMES = {
    "Decision": "plantguard_runtime.core.decision",
    "Design": "plantguard_runtime.core.design",
    "Detector": "plantguard_runtime.core.detector",
    "Fault": "plantguard_runtime.core.health",
    "Health": "plantguard_runtime.core.health",
    "Guard": "plantguard_runtime.guard",
    "PlantguardError": "plantguard_runtime.errors",
    "Reason": "plantguard_runtime.core.decision",
    "Standing": "plantguard_runtime.core.decision",
    "Tracker": "plantguard_hil.simulate.tracker",
    "design_plant": "plantguard_offline.designer",
    "load": "plantguard_runtime.design_file",
    "read_scenario": "plantguard_hil.simulate.scenario",
    "run_campaign": "plantguard_hil.campaigns.campaign",
    "save": "plantguard_runtime.design_file",
    "simulate": "plantguard_hil.simulate.simulation",
    "summarise": "plantguard_offline.summary",
    "verify": "plantguard_offline.proof.verify",
}
__all__ = list(_HOMES)
_HOMES["GuardedActions"] = "plantguard_hil.learning"  # it needs the `gym` extra, so `import *` leaves it out


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'plantguard' has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})

"""What surrounds the guard: simulated plants, attacks, emulators, experiments and reports.

It may import the runtime and the offline package. It alone sees a true plant.
"""

from plantguard_runtime.moved import keep_paths

# The modules of release 0.1 that have moved, and where their names live.
_MOVED = {
    "attacks": "simulate.attacks",
    "campaign": "campaigns.campaign",
    "collect": "commission.collect",
    "device": "emulator.device",
    "episodes": "campaigns.episodes",
    "excite": "commission.excite",
    "experiments": "simulate.synthetic_logs",
    "findings": "campaigns.findings",
    "live": "live_demo",
    "outcome": "simulate.outcome",
    "outlines": "report.outlines",
    "plants": "simulate.plants",
    "plots": "report.plots",
    "processes": "emulator.processes",
    "relay": "emulator.relay",
    "rig": "emulator.serial_rig",
    "scenario": "simulate.scenario",
    "simulation": "simulate.simulation",
    "timeline": "simulate.timeline",
    "tracker": "simulate.tracker",
}
keep_paths(__name__, _MOVED)

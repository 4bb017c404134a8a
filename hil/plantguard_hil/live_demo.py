"""Play a scenario on three real processes: rig, guard and controller, over a pty and loopback."""

import contextlib
import dataclasses
import secrets
import tempfile
from pathlib import Path

import numpy as np

from plantguard_runtime import design_file
from plantguard_runtime.core.design import Design
from plantguard_runtime.links.datagrams import parse_address, read_key
from plantguard_runtime.records.recording import Record, read_segments

from .demo import Played
from .emulator.processes import Child
from .emulator.relay import Relay
from .report.plots import save_plot
from .simulate.attacks import Attacker
from .simulate.outcome import beyond_limits, judge, narrate
from .simulate.scenario import Scenario, read_scenario
from .simulate.simulation import Trace
from .simulate.timeline import from_trace

PERIOD = 0.03  # of wall time, for each sample


def _trace(design: Design, scenario: Scenario, records: list[Record], relay: Relay, attacker: Attacker) -> Trace:
    """The run as the guard recorded it and the relay overheard it. Samples with no reading are left out."""
    n, m = len(design.states), len(design.inputs)
    records = [record for record in records if not np.isnan(record.values[0])]
    values, slots = np.array([record.values for record in records]), [record.slot for record in records]
    unheard = np.full(n, np.nan), np.full(m, np.nan), False
    seen, sent, alarm = zip(*((relay.heard or {}).get(k, unheard) for k in slots[:-1]), strict=True)
    reasons = np.array([record.reason for record in records[:-1]])
    return Trace(
        guarded=True,
        x=values[:, :n],
        seen=np.array(seen),
        sent=np.array([u if len(u) else unheard[1] for u in sent]),
        u=values[:-1, -m:],
        reference=np.array([scenario.reference(k) for k in slots[:-1]]),
        attacked=np.array([attacker.active(k) for k in slots[:-1]]),
        alarm=np.array(alarm),
        emergency=reasons != 0,
        reason=reasons,
        level=np.array([record.level for record in records[:-1]]),
    )


def run_live(
    design_path: Path, scenario_path: Path, recording: Path, lock_step: bool = False, engine: str = "osqp"
) -> tuple[Trace, dict[str, int]]:
    """The trace, and the guard's tally with the violations that the rig itself saw. The attacker holds the key."""
    design = design_file.load(design_path)
    scenario = read_scenario(scenario_path, design)
    pace = ["--lock-step"] if lock_step else ["--speed", str(design.sample_time / PERIOD)]
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        key = scratch / "key"
        key.write_text(secrets.token_hex(32))
        wire = ["--baud", "0" if lock_step else "115200", "--boot-text", "--trace", scratch / "true.csv"]
        rig = stack.enter_context(Child("rig", "--design", design_path, "--scenario", scenario_path, *wire, *pace))
        controller = stack.enter_context(
            Child("controller", design_path, "--scenario", scenario_path, "--listen", "127.0.0.1:0", "--key-file", key)
        )
        attacker = scenario.attacker(design)
        port, address = rig.read()["port"], parse_address(controller.read()["address"])
        relay = stack.enter_context(contextlib.closing(Relay(address, attacker, read_key(key))))
        relay.heard = {}
        guard = stack.enter_context(Child(
            "run", design_path, "--port", port, "--controller", f"127.0.0.1:{relay.address[1]}", "--key-file", key,
            "--samples", scenario.samples + 1, "--record", recording, "--engine", engine,
            "--window", 0.5 if lock_step else 0.7 * PERIOD, *pace,
        ))  # fmt: skip
        tally = guard.read(60 + scenario.samples)
        rig.stop()
        true_states = np.loadtxt(scratch / "true.csv", delimiter=",", skiprows=1, ndmin=2, comments=None)[
            :, 1 : 1 + len(design.states)
        ]
    segments = list(read_segments(recording))
    records = [
        record for segment in segments if segment.run == segments[-1].run for record in segment.records() if record
    ]
    broken = beyond_limits(true_states[: records[-1].slot + 1], design.states, design.state_cuts)
    return _trace(design, scenario, records, relay, attacker), tally | {"violations": int(broken.sum())}


def play_live(design_path: Path, scenario_path: Path, folder: Path, lock_step: bool, engine: str) -> Played:
    design = design_file.load(design_path)
    name = read_scenario(scenario_path, design).name
    trace, tally = run_live(design_path, scenario_path, folder / f"{scenario_path.stem}-recording", lock_step, engine)
    outcome = judge(design, trace)
    violations = max(outcome.violations, tally["violations"])
    outcome = dataclasses.replace(outcome, violations=violations)
    if tally["overruns"] or tally["missing_readings"]:
        # A missed sample holds an input for too long, which the promise does not cover. The limits still count.
        outcome = dataclasses.replace(outcome, broken=["a limit was broken"] * bool(violations))
    save_plot(folder / f"{scenario_path.stem}.png", name, design, trace)
    loop = (
        f"\n  loop       {tally['overruns']} overruns, {tally['missing_commands']} missing commands, "
        f"{tally['missing_readings']} missing readings"
    )
    result = {"name": name, "guarded": dataclasses.asdict(outcome), "loop": tally}
    return Played(result, narrate(name, outcome, None) + loop, from_trace(name, trace, outcome))

"""Play a scenario on three real processes: rig, guard and controller, over a pty and loopback."""

import contextlib
import dataclasses
import secrets
import tempfile
from pathlib import Path

import numpy as np

from plantguard_runtime import design_file
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.links.datagrams import parse_address, read_key
from plantguard_runtime.records.recording import Record, read_segments

from .demo import Played
from .emulator.processes import Child
from .emulator.relay import Relay
from .report.plots import save_plot
from .simulate.attacks import Attacker
from .simulate.outcome import LIMIT_BROKEN, judge, narrate, past_state_limits
from .simulate.scenario import Scenario, read_scenario, scenario_text
from .simulate.simulation import Trace, follows
from .simulate.timeline import from_trace

PERIOD = 0.03  # of wall time, for each sample
_WINDOW, _LOCK_STEP_WINDOW = 0.7 * PERIOD, 0.5  # of wall time, for an answer to cross three processes on a busy host


def _trace(
    design: Design, scenario: Scenario, records: list[Record], relay: Relay, attacker: Attacker, truth: Array
) -> Trace:
    """The run as the guard recorded it and the relay overheard it. Samples with no reading are left out."""
    n, m, width = len(design.states), len(design.inputs), len(design.readings)
    records = [record for record in records if not np.isnan(record.values[0])]
    values, slots = np.array([record.values for record in records]), [record.slot for record in records]
    unheard = np.full(width, np.nan), np.full(m, np.nan), False
    seen, sent, alarm = zip(*((relay.heard or {}).get(k, unheard) for k in slots[:-1]), strict=True)
    reasons = np.array([record.reason for record in records[:-1]])
    attacked = np.array([attacker.active(k) for k in slots[:-1]])
    faulty = np.array(slots[:-1]) >= min(fault.start for fault in scenario.faults) if scenario.faults else None
    return Trace(
        guarded=True,
        x=values[:, :n] if faulty is None and not scenario.true_plant else truth[np.minimum(slots, len(truth) - 1)],
        seen=np.array(seen),
        sent=np.array([u if len(u) else unheard[1] for u in sent]),
        u=values[:-1, -m:],
        reference=np.array([scenario.reference(k) for k in slots[:-1]]),
        attacked=attacked,
        alarm=np.array(alarm),
        emergency=np.array([record.changed for record in records[:-1]]),
        reason=reasons,
        level=np.array([record.level for record in records[:-1]]),
        unhealthy=np.array([record.fault > 0 for record in records[:-1]]),
        told=np.append(False, ~(attacked[1:] | attacked[:-1])) if follows(design, scenario.coast) else None,
        faulty=faulty,
        read=values[:, :width],
        modelled=scenario.true_plant is None,
    )


def _pace(design: Design, lock_step: bool) -> tuple[list[object], list[object]]:
    """The options of both ends, and the guard's window. A design's own delay is the window, and limits the speed."""
    if lock_step:
        return ["--lock-step"], ["--window", _LOCK_STEP_WINDOW]
    if design.input_delay is None:
        return ["--speed", design.sample_time / PERIOD], ["--window", _WINDOW]
    return ["--speed", min(design.sample_time / PERIOD, max(design.input_delay / _WINDOW, 1.0))], []


def run_live(
    design_path: Path, scenario_path: Path, recording: Path, lock_step: bool = False, engine: str = "python"
) -> tuple[Trace, dict[str, int]]:
    """The trace, and the guard's tally with the violations that the rig itself saw. The attacker holds the key."""
    design = design_file.load(design_path)
    scenario = read_scenario(scenario_path, design)
    pace, options = _pace(design, lock_step)
    for flag, value in ("--coast", scenario.coast), ("--on-fault", scenario.on_fault):
        if value is not None:
            options += [flag, value]
    # Sped up, the window is most of a period. So the plant feels the delay that it would in `simulate`.
    if scenario.input_delay is None:
        scenario = dataclasses.replace(scenario, input_delay=design.input_delay or 0.0)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        key = scratch / "key"
        key.write_text(secrets.token_hex(32), encoding="utf-8")
        (pinned := scratch / "scenario.toml").write_text(scenario_text(scenario), encoding="utf-8")
        wire = ["--baud", "0" if lock_step else "115200", "--boot-text", "--trace", scratch / "true.csv"]
        rig = stack.enter_context(Child("rig", "--design", design_path, "--scenario", pinned, *wire, *pace))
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
            "--state-dir", scratch, *options, *pace,
        ))  # fmt: skip
        tally = guard.read(60 + scenario.samples * max(design.sample_time, 1.0))
        rig.stop()
        true_states = np.loadtxt(scratch / "true.csv", delimiter=",", skiprows=1, ndmin=2, comments=None)[
            :, 1 : 1 + len(design.states)
        ]
    segments = list(read_segments(recording))
    records = [
        record for segment in segments if segment.run == segments[-1].run for record in segment.records() if record
    ]
    broken = past_state_limits(design, true_states[: records[-1].slot + 1])
    return _trace(design, scenario, records, relay, attacker, true_states), tally | {"violations": int(broken.sum())}


def play_live(design_path: Path, scenario_path: Path, folder: Path, lock_step: bool, engine: str) -> Played:
    design = design_file.load(design_path)
    name = read_scenario(scenario_path, design).name
    trace, tally = run_live(design_path, scenario_path, folder / f"{scenario_path.stem}-recording", lock_step, engine)
    outcome = judge(design, trace)
    violations = max(outcome.violations, tally["violations"])
    outcome = dataclasses.replace(outcome, violations=violations)
    if tally["overruns"] or tally["missing_readings"]:
        # A missed sample holds an input for too long, which the promise does not cover. The limits still count.
        outcome = dataclasses.replace(outcome, broken=[LIMIT_BROKEN] if violations else [])
    save_plot(folder / f"{scenario_path.stem}.png", name, design, trace)
    loop = (
        f"\n  loop       {tally['overruns']} overruns, {tally['missing_commands']} missing commands, "
        f"{tally['missing_readings']} missing readings"
    )
    result = {"name": name, "guarded": dataclasses.asdict(outcome), "loop": tally}
    return Played(result, narrate(name, outcome, None) + loop, from_trace(name, trace, outcome))

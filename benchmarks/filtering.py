"""The filter: how much it covers, how long it takes to design, and how quick its step is beside other solvers.

The cart-pole, the quadrotor and the masses are read from ../shared, and left out where that is absent. TinyMPC is
timed where it is installed. Its package asks for an older NumPy than it needs: pip install --no-deps tinympc
"""

import importlib.util
import json
import os
import time
from collections.abc import Callable
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from plantguard import Design, Guard
from plantguard_hil.bench import runner
from plantguard_hil.bench.filter_race import HORIZON
from plantguard_hil.simulate.plants import Dynamics
from plantguard_hil.simulate.synthetic_logs import Subject
from plantguard_offline.sets.coverage import covered_share
from plantguard_runtime.core.points import point_covered
from subjects import designed, four_tank_subject, sampled, scattered, two_tank
from targets import judged
from viability import share_of_viable

LARGE = Path(__file__).parents[2] / "shared" / "plants" / "large"
COVER = {"cart-pole": 0.85, "masses-12": 0.90}
POINTS = 400
# [A B] in continuous time, sampled at 0.1 s, with every state within 1.
SMALL = {
    "lagging motor": ([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, -2, 2]], [1.5]),
    "inverted pendulum with a lag": ([[0, 1, 0, 0], [2, 0, 1.5, 0], [0, 0, -4, 4]], [1.2]),
    "two masses on a spring": ([[0, 1, 0, 0, 0], [-2, -0.05, 2, 0, 1], [0, 0, 0, 1, 0], [2, 0, -2, -0.05, 0]], [1.0]),
}


def plants() -> dict[str, Subject]:
    found = {
        name: scattered(sampled(rates, 0.1), np.ones(len(rates)), np.array(inputs), np.full(len(rates), 0.001))
        for name, (rates, inputs) in SMALL.items()
    }
    tanks = four_tank_subject()
    found["four-tank"] = tanks._replace(table=tanks.table | {"design": {"policy": "filter"}})
    for path in sorted(LARGE.glob("*.json")):
        truth = json.loads(path.read_text())
        A, B, *limits = (np.array(truth[key]) for key in ("A", "B", "state_max", "input_max", "disturbance"))
        found[path.stem] = scattered(Dynamics(A, B, np.zeros(len(A))), *limits)
    return found


def timed(make: Callable[[], Design]) -> tuple[Design, float]:
    start = time.perf_counter()
    return make(), time.perf_counter() - start


def cover(name: str, plant: Subject) -> Design:
    (_, unit), (design, seconds) = timed(two_tank), timed(lambda: designed(plant, name))
    if name in SMALL or name == "four-tank":
        allowed, share = share_of_viable(design, plant.dynamics, POINTS)
    else:  # these state their viable share, which saves an LP of thousands of variables for each point
        allowed = json.loads((LARGE / f"{name}.json").read_text())["viable_share"]
        share = covered_share(design, 10 * POINTS) / allowed
    n = len(design.states)
    print(f"{name}: {n} states, {len(design.step_rows.radii)} rows, {seconds:.1f} s")
    judged(
        f"  share covered, of the {allowed:.0%} of the limits that the true plant allows",
        share,
        least=COVER.get(name, 0.93),
    )
    judged("  time to design and verify, in two-tanks", seconds / unit, most=5 if n <= 4 else 20)
    return design


def speed(design: Design) -> None:
    result = runner.benchmark(design, 3000, True, lambda _: None)
    print(f"{design.name}: microseconds for a step that changes the command, as median / p99")
    for row in result["rows"]:
        if row["mode"] == "changed":
            print(f"  {row['pattern']}, {row['contestant']}: {row['median']:.1f} / {row['p99']:.1f}")
    least = {runner.PYTHON_ENGINE: 100, runner.C_ENGINE: 500 if len(design.states) < 12 else 400, runner.IN_C: 1}
    for entry in result["comparisons"]:
        for pattern, ratio in entry["speed_up"].items():
            what = f"  {entry['contestant']} against {entry['against']}, {entry['statistic']}, {pattern}"
            judged(what, ratio, least=least[entry["contestant"]])


def tiny_filter(design: Design) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """TinyMPC as a predictive filter on the same model: no cost on the states, and the command as every reference."""
    import tinympc

    (n, m), states, inputs, solver = design.model.B.shape, design.states, design.inputs, tinympc.TinyMPC()
    solver.setup(design.model.A, design.model.B, np.zeros((n, n)), np.eye(m), HORIZON, rho=10.0, max_iter=100)
    solver.set_bound_constraints(-np.ones(n), np.ones(n), -np.ones(m), np.ones(m))

    def step(x: np.ndarray, command: np.ndarray) -> np.ndarray:
        solver.set_x0(states.scaled(x))
        solver.set_u_ref(inputs.scaled(command))
        return inputs.unscaled(solver.solve()["controls"])

    return step


def beside_tinympc(design: Design, plant: Subject) -> None:
    """The same starts, commands and disturbances on the true plant. A run ends once it is far past its limits."""
    bound, limits, inputs = (
        np.array([s["disturbance"] for s in plant.table["state"]]),
        design.states.upper,
        design.inputs,
    )

    def ours() -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        guard = Guard(design, "c")
        return lambda x, command: guard.step(x, command).u

    for name, make in ("plantguard, C engine", ours), ("TinyMPC", lambda: tiny_filter(design)):
        times, broken, runs = [], 0, set()
        screen = os.dup(1)  # TinyMPC prints a line for each solve, from C++
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        for run in range(20):
            random, step = np.random.default_rng(run), make()
            x = point_covered(design, random.normal(size=len(limits)), 0.5)
            for command in np.repeat(inputs.upper * random.choice((-1, 1), (5, len(inputs))), 50, axis=0):
                start = time.perf_counter()
                u = step(x, command)
                times.append(1e6 * (time.perf_counter() - start))
                x = (
                    plant.dynamics.A @ x
                    + plant.dynamics.B @ np.clip(u, inputs.lower, inputs.upper)
                    + random.uniform(-bound, bound)
                )
                if (np.abs(x) > limits).any():
                    broken, runs = broken + 1, runs | {run}
                if (np.abs(x) > 10 * limits).any():
                    break
        os.dup2(screen, 1)
        median, tail = np.percentile(times, [50, 99])
        print(
            f"  {name}: {median:.0f} / {tail:.0f} us; "
            f"a limit broken in {broken} of {len(times)} samples, in {len(runs)} of 20 runs",
            flush=True,
        )


if __name__ == "__main__":
    subjects = plants()
    designs = {name: cover(name, plant) for name, plant in subjects.items()}
    for name in "lagging motor", "quadrotor":
        if name in designs:
            speed(designs[name])
    if "quadrotor" in designs and importlib.util.find_spec("tinympc"):
        print("quadrotor, under hostile commands, from Python", flush=True)
        beside_tinympc(designs["quadrotor"], subjects["quadrotor"])
    print("four-tank on a Cortex-M4:", runner.cortex_m4(designs["four-tank"]))

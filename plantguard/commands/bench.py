"""The command that times the guard."""

import argparse
from typing import Any

from .options import Commands, between, command
from .output import emit, table


def register(commands: Commands) -> None:
    parser = command(commands, bench, takes_design=True)
    parser.add_argument(
        "--samples",
        type=between(10, 1_000_000, int),
        default=3000,
        metavar="N",
        help="steps for each figure (default: 3000)",
    )
    parser.add_argument("--no-peers", action="store_true", help="leave out CVXPY, OSQP and DAQP")


def bench(arguments: argparse.Namespace) -> int:
    """Time the guard's step on this machine, and say which periods it can hold."""
    from plantguard_hil.bench.runner import benchmark
    from plantguard_runtime.design_file import load

    result = benchmark(load(arguments.design), arguments.samples, not arguments.no_peers, arguments.progress)
    emit(arguments, result, bench_text(result))
    return 0


def bench_text(result: dict[str, Any]) -> str:
    statistics = list(result["wake_up_lateness"])
    times = [["mode", "pattern", "microseconds", *statistics, "inadmissible", "worst cost gap"]]
    for row in result["rows"]:
        quality = str(row.get("inadmissible", "")), f"{row['worst_cost_gap']:.0e}" if "worst_cost_gap" in row else ""
        times.append(
            [row["mode"], row["pattern"], row["contestant"], *(f"{row[name]:.2f}" for name in statistics), *quality]
        )
    ratios = [["mode", "ours", "against", "", "trajectories", "jumps"]]
    for entry in result["comparisons"]:
        speed_ups = (entry["speed_up"].get(pattern) for pattern in ratios[0][-2:])
        cells = ["" if not up else f"{1 / up:.1f}x its time" if up < 1 else f"{up:.1f}x faster" for up in speed_ups]
        ratios.append([entry["mode"], entry["contestant"], entry["against"], entry["statistic"], *cells])
    lateness, size = result["wake_up_lateness"], result["cortex_m4"]
    lines = [f"An empty loop wakes {lateness['p99']:.0f} us late at p99, and {lateness['max']:.0f} us at worst."]
    for engine, period in result["shortest_period"].items():
        fits = "fits" if result["sample_time"] >= period else "DOES NOT fit"
        lines.append(
            f"{engine}: periods of {period * 1e3:g} ms and longer hold, before wire time. "
            f"This design's {result['sample_time']:g} s {fits}."
        )
    if size:
        lines.append(f"Cortex-M4 image: {size['flash'] / 1e3:.1f} kB of flash, {size['ram'] / 1e3:.1f} kB of RAM.")
    for precision, counts in result.get("cortex_m4_instructions", {}).items():
        flag = " (codegen --single)" if precision == "single" else ""
        lines.append(
            f"Emulated Cortex-M4{flag}: {counts['mean']:,} instructions in a mean step of the self-test, "
            f"and {counts['max']:,} in the worst."
        )
        if counts["differing"]:
            lines.append(f"  {counts['differing']} of that self-test's vectors DIFFER from the Python engine's.")
    title = f"{result['design']} on {result['machine']}; {result['samples']} steps for each figure"
    compared = [table(ratios, 4)] if result["comparisons"] else []
    return "\n\n".join([title, table(times, 3), *compared, "\n".join(lines + result["notes"] + result["caveats"])])

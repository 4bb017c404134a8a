"""Ten million guarded samples over four plants and both engines. An argument gives another total."""

import sys

from plantguard import run_campaign
from subjects import four_tank, oscillator, two_tank, unstable

if __name__ == "__main__":
    total, passed = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000, True
    print(
        "| plant, engine | guarded samples | violations | false alarms | violations with no guard | worst recovery / "
        "N | limit first broken at |"
    )
    for make, engine in (two_tank, "osqp"), (oscillator, "osqp"), (four_tank, "c"), (unstable, "c"):
        design = make()
        result = run_campaign(design, total // 4, engine=engine)
        counts = (
            sum(row[key] for row in result["attacks"])
            for key in ("samples", "violations", "false_alarms", "unguarded_violations")
        )
        recovery = max(row["worst_recovery"] for row in result["attacks"])
        margin = next((f"{row['scale']:g} x bound" for row in result["margin"] if row["with_violation"]), "never")
        print(
            f"| {design.name}, {engine} |",
            *(f"{count:,} |" for count in counts),
            f"{recovery} / {design.depth} | {margin} |",
            flush=True,
        )
        passed &= result["passed"]
    sys.exit(not passed)

"""`plantguard bench` on the two-tank and the four-tank."""

import subprocess
import sys
import tempfile

import plantguard
from subjects import four_tank, two_tank

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for make in two_tank, four_tank:
            plantguard.save(make(), f"{scratch}/design.npz")
            subprocess.run(
                [sys.executable, "-m", "plantguard", "bench", f"{scratch}/design.npz", "--samples", "5000"], check=True
            )

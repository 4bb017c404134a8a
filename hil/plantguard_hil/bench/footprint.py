"""The size of the generated C, linked for a Cortex-M4 with Debian's gcc-arm-none-eabi."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from plantguard_runtime.c.tables import kernel_sources
from plantguard_runtime.core.design import Design

from .contestants import HERE

_FLAGS = (
    "-std=c99", "-Os", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-fstack-usage",
    "-Wall", "-Wextra", "-Werror", "--specs=nano.specs", "--specs=nosys.specs", "-Wl,--gc-sections",
)  # fmt: skip


def cortex_m4(design: Design) -> dict[str, int] | None:
    """Bytes of flash and RAM, or None with no toolchain. Nothing recurses, so all frames together bound the stack."""
    if not shutil.which("arm-none-eabi-gcc"):
        return None
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in kernel_sources(design).items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        build = ["arm-none-eabi-gcc", *_FLAGS, "-I.", "-o", "image.elf", "pg.c", str(HERE / "image.c")]
        if subprocess.run(build, cwd=scratch, capture_output=True, check=False).returncode:
            return None
        sizes = subprocess.run(
            ["arm-none-eabi-size", "image.elf"], cwd=scratch, capture_output=True, text=True, check=True
        )
        code, data, zeroed = map(int, sizes.stdout.splitlines()[1].split()[:3])
        stack = sum(
            int(line.split()[-2])
            for usage in Path(scratch).glob("*.su")
            for line in usage.read_text(encoding="utf-8").splitlines()
        )
    return {"flash": code + data, "ram": data + zeroed + stack}

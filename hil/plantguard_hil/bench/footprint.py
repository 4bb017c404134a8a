"""The generated C on a Cortex-M4: its size under Debian's gcc-arm-none-eabi, and its instructions under QEMU."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from plantguard_runtime.c.codegen import generate, kernel
from plantguard_runtime.core.design import Design
from plantguard_runtime.errors import ToolchainError

from .contestants import HERE

_COMPILER = (
    "arm-none-eabi-gcc", "-std=c99", "-Os", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16",
    "-Wall", "-Wextra", "-Werror", "--specs=nano.specs", "-I.", "-o", "image.elf", "pg.c",
)  # fmt: skip
_FOR_SIZE = "-fstack-usage", "--specs=nosys.specs", "-Wl,--gc-sections", str(HERE / "image.c")
_FOR_QEMU = (
    "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0,--wrap=pg_guard_step",
    "pg_selftest.c", str(HERE / "board.c"),
)  # fmt: skip
_QEMU = (
    "qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-serial", "none", "-monitor", "none", "-nic", "none",
    "-semihosting", "-icount", "shift=0", "-kernel", "image.elf",
)  # fmt: skip
_PATIENCE = 600  # seconds. The largest design's self-test takes under a tenth of it.


def _run(folder: str, *command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=_PATIENCE, check=False
    )


def _build(folder: str, sources: dict[str, str], arguments: tuple[str, ...]) -> subprocess.CompletedProcess[str]:
    for name, text in sources.items():
        Path(folder, name).write_text(text, encoding="utf-8")
    return _run(folder, *_COMPILER, *arguments)


def cortex_m4(design: Design, single: bool = False) -> dict[str, int] | None:
    """Bytes of flash and RAM, or None with no toolchain. Nothing recurses, so all frames together bound the stack."""
    if not shutil.which(_COMPILER[0]):
        return None
    with tempfile.TemporaryDirectory() as scratch:
        if _build(scratch, kernel(design, single), _FOR_SIZE).returncode:
            return None
        sizes = _run(scratch, "arm-none-eabi-size", "image.elf").stdout
        code, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
        stack = sum(
            int(line.split()[-2])
            for usage in Path(scratch).glob("*.su")
            for line in usage.read_text(encoding="utf-8").splitlines()
        )
    return {"flash": code + data, "ram": data + zeroed + stack}


def emulated_steps(design: Design, single: bool = False) -> dict[str, int]:
    """The mean and the most instructions in a step of the self-test, and how many of its vectors differed."""
    for tool in _COMPILER[0], _QEMU[0]:
        if not shutil.which(tool):
            raise ToolchainError(
                f"Instructions on a Cortex-M4 were not counted: {tool} is not installed. "
                "On Debian: apt install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm"
            )
    with tempfile.TemporaryDirectory() as scratch:
        done = _build(scratch, generate(design, single=single), _FOR_QEMU)
        if not done.returncode:
            done = _run(scratch, *_QEMU)
    printed = done.stdout + done.stderr
    if not (verdict := re.search(r"(\d+) of (\d+) vectors agree", printed)):
        raise ToolchainError(f"The self-test did not run on an emulated Cortex-M4: {printed.strip()[-400:]}")
    counts = [int(count) for count in re.findall(r"instructions (\d+)", printed)]
    return {"mean": sum(counts) // len(counts), "max": max(counts), "differing": int(verdict[2]) - int(verdict[1])}

"""Read a MAT file in a process of its own. On a damaged one, SciPy's reader can crash or ask for all the memory."""

import io
import os
import resource
import subprocess
import sys
from typing import Any

import numpy as np

from plantguard_runtime.errors import InputError

from .arrays import npz_variables, numeric_variables

_MEMORY, _SECONDS = 3 << 30, 120  # several times what the largest file allowed needs


def mat_variables(raw: bytes, source: str, variable: str | None) -> dict[str, Any]:
    """The file's numeric arrays, or those of one variable."""
    command = [sys.executable, "-P", "-W", "ignore", "-m", __name__, source, variable or ""]
    done = subprocess.run(
        command, input=raw, capture_output=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, check=False
    )
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip()[-300:] or "its reader crashed"
        raise InputError(f"{source} is not a readable MAT file ({cause}). Save plain arrays with save(..., '-v7').")
    return {name.partition(":")[2]: array for name, array in npz_variables(done.stdout, source).items()}


def _convert(source: str, variable: str) -> None:
    from scipy.io import loadmat

    for limit, most in (resource.RLIMIT_AS, _MEMORY), (resource.RLIMIT_CPU, _SECONDS), (resource.RLIMIT_CORE, 0):
        if not 0 <= resource.getrlimit(limit)[1] < most:
            resource.setrlimit(limit, (most, most))
    found = loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True)
    arrays = numeric_variables(
        {name: found[name] for name in found if not name.startswith("__")}, source, variable or None
    )
    np.savez(
        stream := io.BytesIO(), **{f"v:{name}": array for name, array in arrays.items()}
    )  # clear of savez's own keywords
    sys.stdout.buffer.write(stream.getvalue())


if __name__ == "__main__":
    try:
        _convert(*sys.argv[1:])
    except Exception as error:  # SciPy's reader has no error type of its own
        sys.exit(str(error) or type(error).__name__)

import subprocess
import sys
from collections import Counter

import pytest

from support import GENERATED, ROOT

SOURCES = [path for top in ("plantguard", "hil", "offline", "runtime") for path in (ROOT / top).rglob("*.py")]


def test_no_folder_is_a_heap():
    assert max(Counter(path.parent for path in SOURCES).values()) <= 14


def test_a_released_path_gives_the_module_itself_and_an_unknown_one_nothing():
    from plantguard_runtime import ports
    from plantguard_runtime.core import vectors

    assert ports is vectors
    with pytest.raises(ImportError):
        import plantguard_runtime.nothing  # noqa: F401


def test_run_loads_no_design_or_plotting_code():
    code = (
        "import sys; from plantguard.cli import main;"
        f"main(['run', {str(GENERATED)!r}, '--port', 'none', '--wait', '0.1']); print(*sys.modules)"
    )
    loaded = set(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split())
    assert "plantguard_runtime.live.loop" in loaded
    assert not loaded & {"plantguard_offline", "plantguard_hil", "matplotlib", "highspy", "joblib"}

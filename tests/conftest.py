import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of some hundred child processes compiles every module anew

import pytest
from hypothesis import HealthCheck, settings

import support

gc.set_threshold(50_000)  # with the default, walking the shared designs and libraries takes much of the time
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """A run's workers share it, so that each kernel is compiled once."""
    folder = tmp_path_factory.getbasetemp()
    cache = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "cache"
    cache.mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(cache))
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(scope="session")
def two_tank():
    """The example, with the authors' domain."""
    return support.two_tank()


@pytest.fixture(params=["osqp", "c"])
def engine(request):
    if request.param == "c":
        support.need("cc")
    return request.param


@pytest.fixture(params=support.CASES)
def case(request):
    """A design, and the true plant behind it."""
    return support.case(request.param)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns its status, output and errors."""
    from plantguard.cli import main

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run

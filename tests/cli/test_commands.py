import pytest

from support import GENERATED

COMMANDS = (
    "demo design verify campaign simulate init collect rig run controller replay report codegen bench probe reset"
)


@pytest.mark.parametrize("name", COMMANDS.split())
def test_each_command_has_help(cli, name):
    status, output, _ = cli(name, "--help")
    assert (status, "--json" in output) == (0, True)


@pytest.mark.parametrize(
    "arguments", ["verify", "codegen", "campaign", "report", "bench", "controller", "run --port none"]
)
def test_a_damaged_design_is_refused_by_each_command(cli, tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d.npz").write_bytes(GENERATED.read_bytes()[:-99])
    status, _, errors = cli(*arguments.split(), "d.npz")
    assert (status, "d.npz is damaged" in errors) == (1, True)
    assert [path.name for path in tmp_path.iterdir()] == ["d.npz"]

from plantguard_hil.emulator.processes import Child
from support import ROOT


def test_collect_stops_at_the_limits_applies_the_failsafe_and_keeps_its_rows(cli, tmp_path):
    limits = "h1=15.5:16.5", "h2=6:26", "pump1=0:100", "pump2=0:100"
    cli(
        "init",
        ROOT / "docs/first-log.csv",
        "-o",
        tmp_path / "p.toml",
        "--limits",
        *limits,
        "--operating",
        "h1=16",
        "--failsafe",
        "pump1=1",
        "pump2=2",
    )
    with Child("rig", "--plant", "nonlinear", "--lock-step") as rig:
        status, _, errors = cli(
            "collect", tmp_path / "p.toml", "--port", rig.read()["port"], "--lock-step", "-o", tmp_path / "log.csv"
        )
        assert (status, "stopped at the limits" in errors, rig.stop()["last_input"]) == (1, True, [1, 2])
    assert 2 < len((tmp_path / "log.csv").read_text().splitlines()) < 30

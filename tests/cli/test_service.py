"""The systemd unit's command line, as systemd would start it."""

import shlex
import subprocess

import pytest

from plantguard.cli import build_parser
from support import ROOT


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"CONTROLLER": "10.0.0.2:9750"}, {"controller": "10.0.0.2:9750", "serve_modbus": None}),
        ({"OPTIONS": "--map /etc/map.toml --serve-modbus 5020"}, {"serve_modbus": "5020", "key_file": None}),
    ],
)
def test_it_serves_either_kind_of_controller(environment, expected):
    unit = (ROOT / "deploy" / "plantguard.service").read_text().replace("\\\n", " ")
    line = next(line for line in unit.splitlines() if line.startswith("ExecStart=")).removeprefix("ExecStart=")
    assert "$" not in line.replace("$$", "")  # systemd itself expands nothing
    command = [word.replace("$$", "$") for word in shlex.split(line)]
    command[-1] = command[-1].replace("/opt/plantguard/bin/plantguard", "/usr/bin/printf '%s\\n'")
    port = "modbus-rtu:///dev/ttyUSB0?parity=E&stopbits=1"
    words = subprocess.check_output(command, env={"PORT": port, **environment}, text=True).splitlines()
    arguments = vars(build_parser().parse_args(words))
    assert arguments.items() >= {"port": port, **expected}.items()
    settings = dict(line.split("=", 1) for line in unit.splitlines() if "=" in line and not line.startswith("#"))
    assert (settings["Type"], settings["KillMode"], int(settings["WatchdogSec"]) >= 2) == (
        "notify",
        "control-group",
        True,
    )
    assert arguments["priority"] <= int(settings["LimitRTPRIO"])
    assert (arguments["wait"], str(arguments["state_dir"])) == (0, f"/var/lib/{settings['StateDirectory']}")

"""Runs the shell blocks of docs/modbus.md as they are written."""

import re

import numpy as np

from manual import run_page
from rig_bench import free_port


def test_the_probe_reads_the_device_and_full_heat_stops_just_short_of_the_limit(tmp_path):
    said = run_page("docs/modbus.md", tmp_path, {"5020": free_port(), "5021": free_port()})

    probed = re.search(r"^temp +state +input +int16 +4 +\d+ +([\d.]+)$", said, re.MULTILINE)
    assert abs(float(probed[1]) - 52) < 0.5
    _, temperature, heater = np.loadtxt(tmp_path / "out" / "modbus" / "true.csv", delimiter=",", skiprows=1).T
    assert heater.max() == 100
    assert 73 < temperature.max() <= 75

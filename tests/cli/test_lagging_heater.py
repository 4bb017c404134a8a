"""Runs the shell blocks of docs/lagging-heater.md as they are written."""

import numpy as np

from manual import blocks, free_udp_port, run_page


def test_the_worked_example_says_what_the_page_says_and_keeps_the_limit(tmp_path):
    said = run_page("docs/lagging-heater.md", tmp_path, {"9751": free_udp_port()})

    assert blocks("docs/lagging-heater.md", "text") in said
    temperatures = np.loadtxt(tmp_path / "out" / "heater" / "true.csv", delimiter=",", skiprows=1)[:, 1]
    assert 74 < temperatures.max() <= 75
    assert abs(temperatures[[95, -2]] - 60).max() < 0.5

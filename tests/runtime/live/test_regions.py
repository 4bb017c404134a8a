"""The loop, its words and its recordings, with a design of several regions."""

import dataclasses

import numpy as np
import pytest

from bands import banded, furnace
from loop_support import Bench, KettleRig, reproduced
from plantguard_runtime.errors import LinkError
from plantguard_runtime.links.modbus.registers import Register
from plantguard_runtime.links.rigs.rounding import check_precision


def test_full_heat_crosses_every_region_and_is_told_in_the_users_units(tmp_path):
    rig = KettleRig()
    rig.plant = furnace().start(0, 33)
    rig.u = rig.plant.u
    bench = Bench(banded(), lambda *_: 100.0, rig=rig)
    bench.run(200)
    status, log = bench.board.status(), "\n".join(bench.log)
    assert (status["promised"], status["states"][0]["value"]) == (True, pytest.approx(88, abs=2))
    assert "heat held to 80%, since in this part of the range the model is trusted only with heat from 0% to 80%" in log
    assert "so that temp stays under 90 °C" in log
    assert (bench.tally.fault_samples, bench.wire.alarms, reproduced(bench, tmp_path)) == (0, [], True)


def test_a_wires_rounding_is_judged_against_each_regions_bound():
    design, wire = banded(), [Register(name="", address=0, scale=0.01)] * 2
    *others, last = design.regions
    tight = last._replace(model=dataclasses.replace(last.model, disturbance=np.array([[1e-4], [-1e-4]])))
    assert check_precision(design, wire, "The map", "") == []
    with pytest.raises(LinkError, match="too coarse"):
        check_precision(dataclasses.replace(design, regions=(*others, tight)), wire, "The map", "")

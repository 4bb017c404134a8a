"""`audit` and `compare` on designs with curves and regions."""

import dataclasses

import numpy as np
import pytest

from bands import banded, furnace
from kettles import kettle
from plantguard_hil.simulate.truth import routine_log
from plantguard_offline.audit.auditor import audit_logs
from plantguard_offline.audit.drift import find_drift
from plantguard_offline.comparison import _near


def test_a_log_that_crosses_regions_fits_and_a_jump_is_dated_in_each(engine):
    log = {name: column[130:] for name, column in routine_log(furnace(), 750).items()}
    assert {found.kind for found in audit_logs(banded(), log, engine).findings} <= {"changed"}
    log["temp"][[350, 600]] += 2
    assert [found.first_row for found in audit_logs(banded(), log, engine).findings if found.kind == "misfit"] == [
        350,
        600,
    ]


def test_a_drift_is_judged_by_what_is_usual_in_its_own_region():
    usual = [{"deviation": [1e-4], "means": {"32": [size]}} for size in (0.001, 0.001, 0.01)]
    design, errors = dataclasses.replace(banded(), origin={"usual_errors": usual}), np.full((100, 1), 0.005)
    drifts = [find_drift(design, np.full((100, 1), temp), errors).standing.any() for temp in (35.0, 85.0)]
    assert drifts == [True, False]


def test_a_gain_is_given_in_the_users_units_where_the_curve_is_steep_and_where_it_is_flat():
    design = kettle()
    states = design.states.with_curves([np.array([[40.0, 0], [60, 10], [75, 35]])])
    curved = dataclasses.replace(design, states=states)
    gains = [_near(curved, np.array([temp]))["gains"][0][0] for temp in (50.0, 70.0)]
    assert gains == pytest.approx([0.8 * 20 / 10, 0.8 * 15 / 25], rel=0.02)

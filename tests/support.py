"""Plants and helpers that several test files share."""

import dataclasses
import functools
import os
import shutil
import time
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import plantguard
from plantguard_hil.demo import EXAMPLE
from plantguard_hil.simulate.plants import PAPER, Dynamics
from plantguard_hil.simulate.synthetic_logs import random_subject
from plantguard_offline.geometry import corners
from plantguard_runtime.c.codegen import point_in_level
from plantguard_runtime.core.design import Design

ROOT = Path(__file__).parents[1]
GENERATED = ROOT / "generated" / "two-tank.npz"
FIXTURES = ROOT / "tests" / "fixtures"
LOGS = [EXAMPLE / "run1.csv", EXAMPLE / "run2.csv"]
CASES = ("two-tank", "cuts", "one state", "unstable", "four states")


class Case(NamedTuple):
    design: Design
    truth: Dynamics
    disturbances: np.ndarray  # the vertices of the true set

    def after(self, x, u):
        """Every extreme next state of the true plant."""
        A, B, c = self.truth
        return A @ x + B @ u + c + self.disturbances


def example_table(**design):
    """The example's plant file. A design key set to None is removed."""
    table = tomllib.loads((EXAMPLE / "plant.toml").read_text())
    table["design"] = {key: value for key, value in (table["design"] | design).items() if value is not None}
    return table


def from_subject(subject):
    bound = np.array([state["disturbance"] for state in subject.table["state"]])
    return Case(plantguard.design_plant(subject.table, subject.logs), subject.dynamics, corners(-bound, bound))


@functools.cache
def two_tank():
    return plantguard.load(GENERATED)


def cuts_plant():
    """General limits, and a disturbance set that is neither a box nor centred."""
    table = example_table(domain=None, levels=12, terminal=None)
    generators = np.array([[0.001, 0.0], [0.0, 0.001], [0.0002, 0.0002]])
    for state in table["state"]:
        del state["disturbance"]
    table["disturbance"] = {"centre": [0.0001, 0.0001], "generators": generators.tolist()}
    table["state_limits"] = {"H": [[1.0, 1.0]], "h": [0.08]}
    table["input_limits"] = {"H": [[0.0, -1.0, -1.0], [1.0, -1.0, 0.0]], "h": [2.0, 1.2]}
    return table, LOGS, PAPER, 0.0001 + corners(-np.ones(3), np.ones(3)) @ generators


@functools.cache
def case(name):
    box = corners(np.full(2, -0.001), np.full(2, 0.001))
    if name == "two-tank":
        return Case(plantguard.design_plant(example_table(domain=None), LOGS), PAPER, box)
    if name == "cuts":
        table, logs, *truth = cuts_plant()
        return Case(plantguard.design_plant(table, logs), *truth)
    sizes = {"one state": (1, 1, 1.05, 2), "unstable": (2, 2, 1.1, 4), "four states": (4, 2, 0.97, 3)}
    return from_subject(random_subject(*sizes[name]))


def edge_point(design, level, random, depth=1 - 1e-9):
    return point_in_level(design, level, random.normal(size=len(design.states)), depth)


def inside(region, points, slack=0.0):
    return bool((np.atleast_2d(points) @ region[0].T <= region[1] + slack).all())


def within(channels, values):
    return bool(((channels.lower <= values) & (values <= channels.upper)).all())


def with_level(design, j, **changes):
    levels = list(design.levels)
    levels[j] = dataclasses.replace(levels[j], **changes)
    return dataclasses.replace(design, levels=tuple(levels))


def with_model(design, **changes):
    return dataclasses.replace(design, model=dataclasses.replace(design.model, **changes))


def need(*tools):
    """Skip where a tool is missing, except in CI, which must run everything."""
    for tool in tools:
        if not (shutil.which(tool) or Path(tool).exists()):
            (pytest.fail if os.environ.get("PLANTGUARD_NO_SKIP") else pytest.skip)(f"{tool} is not installed")


def shared(*parts):
    path = ROOT.parent.joinpath("shared", *parts)
    if not path.exists():
        pytest.skip(f"the test material {'/'.join(parts)} is not beside this checkout")
    return path


def wait_for(condition, what):
    """The patience only bounds a failure. No test depends on how long something takes."""
    end = time.monotonic() + 90
    while not (result := condition()):
        assert time.monotonic() < end, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result

"""The model in an engineer's words."""

import dataclasses

import numpy as np
import pytest

from lagging import Heater, plant_file
from plantguard import design_plant, summarise
from plantguard_offline.models.behaviour import in_words, step_responses
from support import with_model


def test_a_heater_has_its_time_constant_and_its_gain():
    design = design_plant(plant_file(), [Heater(noise=1e-3).log()])
    assert summarise(design)["model"] == [
        "Stable, with a time constant of 20 s.",
        "Raising heater by 1 % raises temp by 0.8 °C.",
    ]
    assert step_responses(design)[[0, 20, -1], 0, 0] == pytest.approx([0, 0.8 * (1 - np.exp(-1)), 0.8], abs=0.01)


def turning(radius, angle):
    return radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize(
    ("A", "sentences"),
    [
        (np.diag([2**0.1, 0.5]), ["Unstable: left alone, an error doubles in 20 s.", "Raising u1 at first lowers h1."]),
        (np.diag([1.0, 0.5]), ["On the edge of stability"]),
        (turning(np.exp(-0.1), np.pi / 4), ["a time constant of 20 s. It oscillates with a period of 16 s."]),
        (np.diag(np.exp([-0.1, -0.5])), ["time constants of 20 s, 4 s.", "Raising u3 by 1 has no lasting effect."]),
        (np.array([[0.5, 1.0], [0, 0.9]]), ["u2 by 1 raises h1 by", "(after first going the other way)"]),
        (np.zeros((2, 2)), ["settles within one period"]),
    ],
)
def test_each_kind_of_motion_is_named(two_tank, A, sentences):
    rows = np.hstack([A, [[-1, -1, 0, 0], [0, 0.3, 0, 0]]])
    text = " ".join(in_words(dataclasses.replace(with_model(two_tank, centre=rows), sample_time=2.0)))
    assert [sentence for sentence in sentences if sentence not in text] == []

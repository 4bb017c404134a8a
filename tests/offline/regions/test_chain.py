from types import SimpleNamespace

import numpy as np
import pytest

from plantguard_offline.regions import chain
from plantguard_offline.regions.curved_plant import Box


@pytest.mark.parametrize(
    ("bands", "usual", "kept"),
    [
        ([(0, 4), (3, 7), (6, 10)], 5, [0, 1, 2]),
        ([(0, 6), (2, 3), (5, 10)], 5, [0, 2]),  # one that lies within another
        ([(0, 6), (6.5, 7), (5, 10)], 1, [0, 2]),  # one that does not meet the last
        ([(0, 2), (3, 7), (6, 10)], 1, [0]),
        ([(0, 2), (3, 7), (6, 10)], 2.5, [1, 2]),
        ([], 5, []),
    ],
)
def test_the_chain_is_the_longest_run_that_holds_the_operating_point(monkeypatch, bands, usual, kept):
    boxes = [Box(*np.array(band, float)[:, None]) for band in bands]
    models = [SimpleNamespace(readings=box, held=box) for box in boxes]
    monkeypatch.setattr(chain, "_link", lambda along, local, _: chain.Link(local, None, *np.ravel(local.readings)))
    plant = SimpleNamespace(states=SimpleNamespace(operating=[usual]), loads=SimpleNamespace(operating=[]))
    found = chain.chain_of(SimpleNamespace(along=0, plant=plant), [SimpleNamespace(local=each) for each in models], str)
    assert [(link.low, link.high) for link in found] == [bands[i] for i in kept]

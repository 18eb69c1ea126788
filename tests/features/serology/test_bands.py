"""A band of ages is fitted by its average over the people in it."""

import math

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.readers import read_serology


def test_wide_and_open_bands_give_the_force_of_infection_back():
    """With constant rates, people thin out as exp(-mu a), and the susceptible as exp(-(mu + force) a)."""
    mu, end = 0.02, 80
    model = epi.Model(
        ["S", "I", "R"],
        ["I"],
        epi.Population(end, mu),
        {"foi": epi.Force("I", kernel=1, r0="R0")},
        {"S -> I": "foi", "I -> R": 20},
        {"R0": 5},
    )
    force = epi.analyze(model).endemic[0].force["foi"](1.0)

    def integral(rate, lower, upper):
        return (math.exp(-rate * lower) - math.exp(-rate * upper)) / rate

    bands = {"1-4": (1, 5), "10-29": (10, 30), "30+": (30, end)}
    shares = [1 - integral(mu + force, *band) / integral(mu, *band) for band in bands.values()]
    rows = [[label, round(1e7 * share), 10**7] for label, share in zip(bands, shares, strict=True)]
    found = epi.fit(model.with_parameters(R0=4), read_serology([["age", "pos", "n"], *rows]), "R0", intervals=False)
    assert found.r0.value == pytest.approx(5, rel=1e-5) and found.deviance < 1e-3
    document = found.to_dict()["serology"]
    assert document["fitted"] == pytest.approx(shares, abs=1e-6) and document["upper"] == [5, 30, end]
    assert 30 < found.serology.ages[-1] < 55 and np.isfinite(found.plot().get_xlim()).all()

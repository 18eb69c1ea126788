"""One model in several units of time."""

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi import Force, Model, Population, Steps

UNITS = [1e-6, 0.01, 12, 365.25, 8766, 31_557_600]  # how many make a year


def random_model(seed, unit):
    """The same draws whatever the unit. Rates are per year, and times in years."""
    rng = np.random.default_rng(seed)
    host = rng.choice(["none", "closed", "bounded", "unbounded", "fertile"])
    ages, vector = host not in ("none", "closed"), rng.random() < 0.2
    recovery, life, r0 = 10 ** rng.uniform(0, 1.7), rng.uniform(20, 80), rng.choice([0.7, 1.05, 3, 12])
    population = {
        "none": Population(ages=False, mortality=1 / life / unit),
        "closed": Population(ages=False),
        "bounded": Population(life * unit, rng.uniform(0, 0.03) / unit),
        "unbounded": Population(np.inf, 1 / life / unit),
        "fertile": Population(life * unit, 0.01 / unit, fertility=Steps([0, life * unit / 4], [0, 3 / life / unit])),
    }[host]
    latency = rng.uniform(0.3, 2) / recovery * unit
    stays = [1 / latency, {"duration": "gamma", "shape": 2, "mean": latency}, {"duration": "fixed", "mean": latency}]
    flows = {"S -> E": "foi", "E -> I": stays[rng.integers(2 if ages else 3)], "I -> R": recovery / unit}
    if host == "closed" or rng.random() < 0.5:
        flows["R -> S"] = 10 ** rng.uniform(-1.5, 0) / unit
    if rng.random() < 0.25:
        flows["R -> E"] = f"{rng.uniform(0.1, 1.5)} * foi"
    kernel, more = r0 * recovery / unit, {}
    if host == "bounded" and not vector and rng.random() < 0.5:
        kernel = Steps([0, life * unit / 3], kernel * rng.uniform(0.3, 2, (2, 2)))
    forces = {"foi": Force("V" if vector else "I", kernel)}
    if vector:
        death = rng.uniform(5, 30) / unit
        forces["bites"], more["pools"] = Force("I", death), ["U", "V"]
        flows |= {"-> U": death, "U -> V": "bites", "U ->": death, "V ->": death}
    if host in ("none", "fertile") and rng.random() < 0.4:
        more["vital"] = {"I": epi.Vital(excess_mortality=0.05 * recovery / unit)}
    return Model(list("SEIR"), ["E", "I", *["V"] * vector], population, forces, flows, **more)


def agree(one, other, factor=1.0):
    return one.value == other.value or abs(one.value - other.value * factor) <= one.error + other.error * factor


def check(seed):
    unit = UNITS[seed % len(UNITS)]
    years, other = epi.analyze(random_model(seed, 1)), epi.analyze(random_model(seed, unit))
    assert years.converged and other.converged, (years.warnings, other.warnings)
    assert agree(years.r0, other.r0) and agree(years.growth_rate, other.growth_rate, unit)
    assert [(state.kind, state.verdict) for state in years.states] == [(s.kind, s.verdict) for s in other.states]
    for one, two in zip(years.states, other.states, strict=True):
        assert one.verdict != "undecided" and agree(one.spectrum.bound, two.spectrum.bound, unit)
        assert dict(one.prevalence) == pytest.approx(dict(two.prevalence), abs=1e-10)
        assert bool(one.spectrum.cycle) == bool(two.spectrum.cycle)


@pytest.mark.parametrize("seed", range(10))
def test_no_result_depends_on_the_unit(seed):
    check(seed)

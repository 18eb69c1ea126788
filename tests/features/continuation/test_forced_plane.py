"""Bifurcations of forced cycles in two parameters, against shooting and closed forms."""

import json
import pickle

import numpy as np
import pytest
from scipy.optimize import fsolve

import spectral_epi as epi
from spectral_epi.curves.axis import Axis
from spectral_epi.features.continuation.periodic.stable import carried, nearest_bifurcations, stable_cycles
from spectral_epi.features.continuation.two_parameters import Track, start_at
from tests.forced_ode import ForcedSIR

BOX = {"amplitude": (0, 0.12), "beta": (115, 150)}


def sir(recovery=25, **values):
    """That of `ForcedSIR`."""
    force = epi.Force("I", "beta", scale="1 + amplitude * cos(2 * pi * t)")
    host, flows = epi.Population(ages=False, mortality=0.1), {"S -> I": "foi", "I -> R": recovery}
    return epi.Model(["S", "I", "R"], ["I"], host, {"foi": force}, flows, {"amplitude": 0.05} | values, period=1)


def by_shooting(amplitude, beta, years, multiplier):
    """The amplitude nearby at which a cycle of so many years has this multiplier."""
    states = epi.analyze(sir(amplitude=1.02 * amplitude, beta=beta), tol=1e-4).endemic
    series = next(state.series for state in states if state.period == years)

    def equations(x):
        end, _, monodromy = ForcedSIR(beta, x[2]).after(x[:2], years)
        return np.r_[end - x[:2], np.linalg.det(monodromy - multiplier * np.eye(2))]

    x = fsolve(equations, [series["S"][0], np.log(series["I"][0]), amplitude], xtol=1e-10)
    assert np.abs(equations(x)).max() < 1e-9
    return x[2]


@pytest.fixture(scope="module")
def box():
    """The fold does not reach the model's own value of beta."""
    return epi.continuation(sir(beta=120), "amplitude", BOX["amplitude"], second=("beta", BOX["beta"]))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "years", "multiplier"), [("period-doubling", 1, -1), ("fold", 2, 1)])
def test_curves_agree_with_shooting_within_their_errors(box, kind, years, multiplier):
    (curve,) = (own for own in box.curves if (own.kind, own.multiple) == (kind, years))
    assert (curve.errors < 1e-4 * curve.values).all()
    for k in (5, len(curve.values) // 2, -2):
        (amplitude, beta), errors = curve.values[k], curve.errors[k]
        slope = np.divide(*(curve.values[k + 1] - curve.values[k - 1]))
        assert abs(by_shooting(amplitude, beta, years, multiplier) - amplitude) < errors[0] + abs(slope) * errors[1]


@pytest.mark.slow
def test_the_fold_of_two_year_cycles_bounds_the_region_with_two_attractors(box):
    assert box.converged and sorted(own.label for own in box.regions) == ["1-cycle", "1-cycle and 2-cycle", "2-cycle"]
    assert sorted(box.curves[1].ends) == ["period halves", "range"]
    document = json.loads(json.dumps(pickle.loads(pickle.dumps(box)).to_dict()))
    assert [own["multiple"] for own in document["curves"]] == [1, 2] == box.to_pandas()["multiple"].unique().tolist()
    assert {"PD1", "F2"} <= {text.get_text() for text in box.plot().texts}


def test_a_cycle_of_a_sample_is_followed_as_far_as_it_is_stable():
    axes, model = [Axis(name, *ends) for name, ends in BOX.items()], sir(amplitude=0.1, beta=125)
    ((name, cycle),) = stable_cycles(model)
    start = np.array([axis.position(model.parameters[axis.name]) for axis in axes])
    assert name == "2-cycle" and [own for own, _ in carried(model, axes, cycle, start, start + 0.5)] == [name]
    assert not carried(model, axes, cycle, start, start * [0.01, 1])
    (point,) = nearest_bifurcations(model, axes[0], cycle)
    assert point.kind == "period-doubling" and point.period == 1
    assert abs(point.parameter - by_shooting(point.parameter.value, 125, 1, -1)) < point.parameter.error < 1e-4


def test_the_periodic_threshold_is_that_of_the_mean_rates_without_latency():
    model = sir("gamma", beta=3, gamma=3)
    (point,) = epi.continuation(model, "beta", (2.8, 3.3)).points
    curve = epi.bifurcation_curve(point, {"beta": (2.8, 3.3), "gamma": (2, 4)})
    assert curve.ends == ("range", "range") and curve.multiple is None
    assert (np.abs(curve.values @ [1, -1] - 0.1) <= curve.errors.sum(axis=1)).all() and curve.errors.max() < 1e-6


@pytest.mark.slow
def test_invasions_of_two_strains_are_different_curves_however_near():
    """Rivals with one rate of recovery coexist only in a thin strip, which superinfection opens."""
    scale, host = "1 + 0.1 * cos(2 * pi * t)", epi.Population(ages=False, mortality=0.5)
    forces = {"f": epi.Force("I", "first", scale=scale), "g": epi.Force("J", "second", scale=scale)}
    flows = {"S -> I": "f", "S -> J": "g", "I -> R": 10, "J -> R": 10, "I -> J": "0.2 * g"}
    model = epi.Model(["S", "I", "J", "R"], ["I", "J"], host, forces, flows, {"first": 30, "second": 25}, period=1)
    axes = Axis("second", 22, 38), Axis("first", 26, 34)
    one, other = (start_at(own, axes, 1e-7) for own in epi.continuation(model, "second", (22, 38), tol=1e-4).points)
    assert Track(axes, [one]).contains(one) and not Track(axes, [one]).contains(other)

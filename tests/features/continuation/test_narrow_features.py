"""What lies between the values that are tried first. Each model needs one of the ways of looking closer."""

import pytest
from scipy.optimize import brentq

import spectral_epi as epi
from spectral_epi.curves.axis import Axis
from spectral_epi.equations.discretization import Settings
from spectral_epi.features.continuation.starts import searches
from spectral_epi.features.continuation.trivial import Trivial
from spectral_epi.steady.search.states import kind_of
from tests.oracles import covers

MU, GAMMA, WANING = 0.2, 4, 0.5


def along_p(infection, kernel):
    flows = {"S -> I": infection, "I -> S": 1}
    model = epi.Model(
        list("SI"), ["I"], epi.Population(ages=False, mortality=MU), {"f": epi.Force("I", kernel)}, flows, {"p": 0.5}
    )
    return Trivial(model, Axis("p", 0, 1), Settings(1e-9))


def test_two_thresholds_between_neighbours_on_the_grid():
    lower, upper = along_p("f", "1.2004 - (p - 0.37)**2").crossings("disease-free")
    assert covers(lower, 0.35) and covers(upper, 0.39)


@pytest.mark.parametrize(
    ("infection", "kernel", "centre"),
    [
        ("f * (1 + 10 * exp(-((p - 0.33) / 0.05)**2) * f)", 1, 0.33),  # there is no fold at the ends or in the middle
        ("f**2", "1 + p + 2 * exp(-((p - 0.25) / 0.02)**2)", 0.25),  # a sixth of the range apart, nothing shows
        ("f**2", "2.192 - 4 * (p - 0.37)**2", 0.37),  # on the grid, only a near miss shows
    ],
)
def test_a_closed_branch_is_met_by_a_search(infection, kernel, centre):
    trivial = along_p(infection, kernel)
    met = (at for at, found in searches(trivial, []) if "endemic" in map(kind_of, found.equilibria))
    assert trivial.axis.value(next(met)) == pytest.approx(centre, abs=0.02)


def test_a_pair_that_crosses_and_returns_within_a_step():
    def state(i, mu=0.02):
        """The beta at which a share i is infected, and the trace of the Jacobian in I and R."""
        s, shape = 1 - i * (1 + GAMMA / (WANING + mu)), 0.5 + i**2 / (0.05**2 + i**2)
        beta = (GAMMA + mu) / (s * shape)
        return beta, beta * i * (s * 2 * i * 0.05**2 / (0.05**2 + i**2) ** 2 - shape) - WANING - mu

    hopf = state(brentq(lambda i: state(i)[1], 0.045, 0.1, xtol=1e-15))[0]
    flows = {
        "S -> I": "f * (0.5 + f**2 / (0.05**2 + f**2)) * (least + (p - 0.37)**2)",
        "I -> R": GAMMA,
        "R -> S": WANING,
    }
    host, parameters = epi.Population(ages=False, mortality=0.02), {"least": hopf - 0.005**2, "p": 0}
    diagram = epi.continuation(
        epi.Model(list("SIR"), ["I"], host, {"f": epi.Force("I", 1)}, flows, parameters), "p", (0, 1)
    )
    found = [point.parameter.value for point in diagram.points if point.kind == "hopf"]
    assert found == pytest.approx([0.365, 0.375], abs=1e-8)

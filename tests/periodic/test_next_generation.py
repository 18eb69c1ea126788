import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import spectral_epi as epi

SEASONS = (1.6, 0.4)  # the factor on transmission in each half of the year
HOSTS = {"no ages": epi.Population(ages=False, mortality=0.5), "ages": epi.Population(np.inf, 0.5)}


def two_routes(population, first=2.0, second=3.0):
    """Cases in I cause cases in E, and those in both cause cases in I, in opposite seasons."""
    forces = {
        "f": epi.Force("I", first, scale={"times": [0, 0.5], "values": SEASONS}),
        "g": epi.Force({"E": 0.5, "I": 1}, second, scale={"times": [0, 0.5], "values": SEASONS[::-1]}),
    }
    flows = {"S -> E": "f", "S -> I": "g", "E -> I": 4, "I -> R": 6}
    return epi.Model(["S", "E", "I", "R"], ["E", "I"], population, forces, flows, period=1)


def divisor(divided, z=0.0, first=2.0, second=3.0):
    """By which the flagged routes must be divided for the product of the two halves' exponentials to have radius 1."""

    def excess(number):
        f, g = np.where(divided, 1 / number, 1) * [first, second]
        halves = [
            expm(np.array([[-4.5 - z, f * a], [4 + g * b / 2, g * b - 6.5 - z]]) / 2)
            for a, b in (SEASONS, SEASONS[::-1])
        ]
        return np.abs(np.linalg.eigvals(halves[1] @ halves[0])).max() - 1

    return brentq(excess, 0.05, 1e4, xtol=1e-13)


def assert_holds(estimate, value):
    assert abs(estimate.value - value) <= estimate.error < 1e-6 * value


@pytest.mark.parametrize("host", HOSTS)
def test_the_numbers_are_those_of_the_monodromy_matrix(host):
    found = epi.next_generation(two_routes(HOSTS[host]))
    assert_holds(found.number, divisor([1, 1]))
    assert_holds(found.radius_at(1.5), divisor([1, 1], 1.5))
    assert_holds(found.type_number(forces="f"), divisor([1, 0]))
    assert_holds(found.type_number(compartments="I"), divisor([0, 1]))
    assert found.type_number(vertical=True) == 0 and found.radius_at(-7) == np.inf
    assert pickle.loads(pickle.dumps(found)).to_pandas()["number"][0] == found.number
    with pytest.raises(epi.ModelError, match="period"):
        found.right(1.0)


def test_the_seasons_and_not_the_mean_rates_decide_whether_the_other_types_persist():
    found = epi.next_generation(two_routes(HOSTS["no ages"], first=7.4))  # alone, with the mean rates, R = 1.012
    assert_holds(found.type_number(forces="g"), divisor([0, 1], first=7.4))


def test_with_constant_rates_every_number_is_the_steady_one():
    steady = epi.Model(
        ["S", "I", "R"],
        ["I"],
        epi.Population(np.inf, 0.3, fertility=0.4),
        {"f": epi.Force("I", r0=1.5, kernel=1)},
        {"S -> I": "f", "I -> R": 1, "S -> R": "nu"},
        {"nu": 0.1},
        controls=["nu"],
        births={"default": "S", "I": {"I": 0.3, "S": 0.7}},
    )
    seasonal = replace(steady, flows=steady.flows | {"I -> R": "1 + 0 * cos(2 * pi * t)"}, period=1)
    assert epi.next_generation(seasonal, controls=False, tol=1e-4).number == pytest.approx(1.5)
    found, known = epi.next_generation(seasonal, tol=1e-4), epi.next_generation(steady)
    for number in (
        lambda own: own.number,
        lambda own: own.with_vertical,
        lambda own: own.type_number(ages=(0, 4)),
        lambda own: own.type_number(ages=(1, np.inf)),
    ):
        assert number(found).value == pytest.approx(number(known).value, rel=1e-4)

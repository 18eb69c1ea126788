import subprocess
import sys

import pytest

import spectral_epi as epi
from tests.oracles import covers


@pytest.fixture
def case(shared):
    return lambda name: epi.load(shared / "cases" / f"{name}.toml")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["chebyshev", "galerkin"])
def test_every_case_agrees(shared, command_on_path, method):
    command = [sys.executable, shared / "check_cases.py", "--", "--method", method]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize(
    ("beta", "bound"), [(600, 547.9866663703572), (53, 0.9866633106802136), (26, -26.01334017796210)]
)
def test_disease_free_bounds(case, beta, bound):
    assert covers(epi.analyze(case("sir_constant").with_parameters(beta=beta)).disease_free.spectrum.bound, bound)


def test_critical_vaccination(case):
    assert covers(epi.critical_value(case("seir_vaccination"), "nu").critical, 1.28387131716, slack=2e-11)


@pytest.mark.slow
def test_the_demographic_transition(case):
    model = case("demographic_transition")
    high, _, low = epi.analyze(model).states
    found = [high.growth_rate, low.growth_rate, low.invasion_number, high.invasion_number]
    found += [point.parameter for point in epi.continuation(model, "beta", (0.01, 0.05)).points]
    listed = [0.028448172406710, -0.003875744827872, 1.125443203065, 1.127204471488, 0.024840213740, 0.032323917235]
    assert all(covers(estimate, value, slack=1e-12) for estimate, value in zip(found, listed, strict=True))


def test_exactly_four_hopf_points(case):
    diagram = epi.continuation(case("sir_hopf"), "R0", (1.01, 20))
    listed = [
        (1.17044024424, 0.17755317555),
        (2.16341530947, 0.30615280852),
        (2.97992879606, 0.49464512335),
        (6.61479156970, 0.59930466562),
    ]
    assert diagram.converged
    for point, (value, frequency) in zip(diagram.points, listed, strict=True):
        assert (
            point.kind == "hopf"
            and covers(point.parameter, value, slack=2e-11)
            and covers(point.frequency, frequency, slack=2e-11)
        )


@pytest.mark.slow
def test_a_pair_that_leaves_as_another_comes_is_not_mistaken_for_it(case):
    """Between these two Hopf points the count is lower, but one wide step would see the same count at both ends."""
    values = [point.parameter.value for point in epi.continuation(case("sir_three_states"), "q", (1, 100)).points]
    assert sum(2.6 < value < 3.2 for value in values) == 2


@pytest.mark.slow
def test_the_fold(case):
    diagram = epi.continuation(case("sir_three_states"), "q", (10, 40))
    (fold,) = [point for point in diagram.points if point.kind == "fold"]
    assert diagram.converged and covers(fold.parameter, 13.5427241077, slack=1e-10)

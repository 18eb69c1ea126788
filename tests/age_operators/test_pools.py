"""The finite block: pools, direct links between channels, and values at edges."""

import numpy as np
import pytest
from scipy.linalg import eigvals, expm
from scipy.special import lambertw

from age_operators.evolution.radau import predicted, radau_step
from age_operators.evolution.stages import Norms
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.spectrum.counting import COUNT_SIZE, Counter
from age_operators.spectrum.eigenpair import newton
from age_operators.spectrum.guesses import real_roots
from age_operators.spectrum.rightmost import rightmost
from age_operators.structured import assembly
from age_operators.structured.blocks import feedback_blocks
from age_operators.structured.lumping import lumped
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.resolvent import Resolvent
from age_operators.structured.transport import Transport

from .random_operators import random_operator


def with_random_pools(seed):
    rng = np.random.default_rng(seed)
    operator = random_operator(rng)
    size = operator.rank + 2
    operator = operator.extended(rng.normal(size=(size, size)) / 5, np.unique([size - 1, rng.integers(size)]))
    operator = operator.with_outflows(rng.normal(size=(operator.mesh.panels, 1, operator.width)), np.ones((size, 1)))
    return (operator if seed % 4 else operator.restricted(np.arange(size), np.arange(0))), rng


@pytest.mark.parametrize("seed", range(12))
def test_products_and_solves_agree_with_the_matrix(seed):
    operator, rng = with_random_pools(seed)
    matrix, state, z = assembly.to_dense(operator), rng.normal(size=operator.state_shape), 3 + 2j
    shifted, resolvent = z * np.eye(operator.size) - matrix, Resolvent(operator, z)
    assert operator.apply(state) == pytest.approx(matrix @ state, rel=1e-8, abs=1e-8)
    assert operator.apply_transposed(state) == pytest.approx(state @ matrix, rel=1e-8, abs=1e-8)
    assert shifted @ resolvent.solve(state) == pytest.approx(state, abs=1e-7)
    assert resolvent.solve_transposed(state) @ shifted == pytest.approx(state, abs=1e-7)
    pencil, mass = (part.toarray() for part in assembly.bordered(operator))
    source = np.r_[state, np.zeros(len(mass) - len(state))]
    assert np.linalg.solve(z * mass - pencil, source)[: len(state)] == pytest.approx(resolvent.solve(state), abs=1e-7)


def delay_equation(edges, a, b, size=COUNT_SIZE, method="chebyshev"):
    """y'(t) = a y(t) + b y(t - the last edge)."""
    mesh = Mesh(edges, element(method, size))
    none = np.zeros((mesh.panels, 0), dtype=int)
    inputs, outputs = np.zeros((mesh.panels, 1, size, 0)), np.zeros((mesh.panels, 0, 1, size))
    carried = StructuredOperator(Transport(mesh, 1, {}), inputs, none, outputs, none, np.eye(1), np.zeros((1, 0)))
    last = 1.0 * (np.arange(mesh.panels) == mesh.panels - 1)
    return carried.extended(np.array([[a]]), np.arange(1)).with_outflows(last[:, None, None], np.array([[b]]))


@pytest.mark.parametrize("method", ["chebyshev", "galerkin"])
@pytest.mark.parametrize(("a", "b"), [(0, -1.5), (0, -1.6), (-3, 8), (2, -30), (-40, -45)])
def test_the_roots_of_a_delay_equation_are_counted(a, b, method):
    exact = a + lambertw(b * np.exp(-a), np.arange(-60, 61))
    counter = Counter(lambda edges: delay_equation(edges, a, b, method=method), np.linspace(0, 1, 3))
    for line in (-0.5, 0.0, 0.7):
        assert counter.count(line).roots == np.count_nonzero(exact.real > line)
    found = rightmost(counter, real_roots(counter, 2), 2)
    assert not found.failure and found.counted == np.count_nonzero(exact.real > found.line) >= 2
    root = newton(delay_equation(np.linspace(0, 1, 9), a, b, 20, method), found.roots[0], 1e-13, 1.0)
    assert root.value.real == pytest.approx(exact.real.max(), abs=1e-11)


def constant_rates(edges, rates, inputs, outputs, m):
    mesh = Mesh(edges, element("chebyshev", COUNT_SIZE))
    weight, index, width = np.exp(-m * mesh.nodes), np.zeros((mesh.panels, 1), dtype=int), len(rates)
    transport = Transport(mesh, width, {pair: rate + 0 * weight for pair, rate in np.ndenumerate(rates)})
    fed = (inputs[:, None] + 0 * weight[:, None])[..., None]
    seen = (outputs[:, None] * weight[:, None])[:, None]
    return StructuredOperator(transport, fed, index, seen, index, np.zeros((width, 1)), np.array([[m]])), weight


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("age", [0, 2])
def test_lumping_constant_rates_gives_their_differential_equation(seed, age):
    rng, m = np.random.default_rng(seed), 0.5
    rates, inputs, outputs = np.tril(rng.normal(size=(3, 3)), -1) - np.diag([0.1, 1, 3]), *rng.normal(0, 2, (2, 3))
    exact = eigvals(rates - m * np.eye(3) + np.outer(inputs, outputs))

    def build(edges):
        edges = np.r_[edges[edges < age], np.arange(age, 80.0, 2)]
        operator, weight = constant_rates(edges, rates, inputs, outputs, m)
        first = int(np.searchsorted(edges, age))
        return lumped(operator, first, (weight * operator.mesh.weights)[first:], m)

    counter = Counter(build, np.linspace(0, 2, 5), span=10.0)
    assert [len(block.channels) for block in feedback_blocks(counter.base)] == [4]
    found = rightmost(counter, real_roots(counter, 3), 3, floor=-4.0 if not age else -0.6)
    expected = exact[(exact.real > found.line) & (exact.imag >= 0)]
    assert not found.failure and np.sort_complex(found.roots) == pytest.approx(np.sort_complex(expected), abs=1e-5)


def test_a_radau_step_carries_the_pools():
    operator = delay_equation(np.linspace(0, 1, 3), -0.3, -1.0)
    start = np.ones(operator.state_shape)
    norms = Norms(start, np.arange(start.size), start.size)
    step = radau_step(operator.apply, operator, predicted(start, 0.01, None), 0.01, norms, lambda _: start, 1e-13)
    assert step.fields[-1] == pytest.approx(expm(0.01 * assembly.to_dense(operator)) @ start, abs=1e-11)

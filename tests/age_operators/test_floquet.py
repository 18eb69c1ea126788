"""Periodic solutions and multipliers of a linear equation, against dense linear algebra."""

import numpy as np
import pytest
from scipy.linalg import eig

from age_operators.periodic import floquet
from age_operators.periodic.floquet import PeriodicSolver
from age_operators.periodic.propagator import Propagator
from tests.age_operators.test_march import random_periodic


@pytest.mark.parametrize("seed", [0, 1, 4, 14, 19, 21])
def test_gmres_agrees_with_the_dense_solve_for_several_sources(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    operator = random_periodic(rng)
    shape, pieces = (operator.times.nodes.size, operator.size), operator.times.panels
    borders = rng.normal(size=(1, *shape)), rng.normal(size=(pieces, 1, operator.size)), np.ones((1, 1))
    solvers = []
    for most in (10**6, -1):
        monkeypatch.setattr(floquet, "DENSE", most)
        solvers.append(PeriodicSolver(Propagator(operator), np.ones(operator.size), *borders))
    for source in rng.normal(size=(3, *shape)):
        dense, iterated = (np.append(*solver.solve(source.copy(), 1e-10)) for solver in solvers)
        assert np.abs(iterated - dense).max() < 1e-7 * np.abs(dense).max()


def test_a_defective_eigenvalue_does_not_spoil_the_condition_of_the_others():
    matrix = np.triu(np.random.default_rng(0).normal(size=(8, 8)), 1) + np.diag([2.0, -1, 0, 0, 0, 0, 0, 0])
    values, left, right = eig(matrix, left=True)
    exact = 1 / (np.abs((left.conj() * right).sum(axis=0)) + 1e-300)
    found = floquet._conditions(matrix, right)
    assert found[values != 0] == pytest.approx(exact[values != 0], rel=1e-6)
    assert found[values == 0].min() > 1e7


def test_balancing_undoes_scales_that_differ_by_many_digits():
    matrix, scales = np.random.default_rng(0).uniform(1, 2, (4, 4)), 10.0 ** np.array([0, -7, 5, -2])
    ratios = floquet._balancing(matrix * scales[:, None] / scales) / scales
    assert ratios.max() < 5 * ratios.min()

import numpy as np
import pytest

from age_operators.mesh.bisection import Bisected
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh


def test_a_panel_is_cut_where_asked_and_joined_again_without_loss():
    mesh, none = Mesh(np.array([0.0, 4.0, 10.0]), element("galerkin", 4)), np.empty(0, dtype=int)
    tree = Bisected(mesh, np.ones(2, dtype=int), np.array([4.1, 4.9]))
    cut, field = tree.changed(mesh.nodes[:, None] ** 3, np.array([True, True]), none)
    assert cut.mesh.edges.tolist() == [0, 2, 4, 4.9, 10]
    assert field == pytest.approx(cut.mesh.nodes[:, None] ** 3)
    assert cut.loss(field, cut.pairs()).max() < 1e-11
    rough = np.random.default_rng(0).random(field.shape)
    joined, means = cut.changed(rough, np.zeros(4, dtype=bool), cut.pairs())
    assert joined.mesh.edges.tolist() == [0, 4, 10] and cut.loss(rough, cut.pairs()).min() > 0.01
    assert (means[:, 0] * mesh.weights).sum() == pytest.approx((rough[:, 0] * cut.mesh.weights).sum())


def test_a_projection_keeps_the_moments_of_a_step():
    mesh = Mesh(np.array([0.0, 4.0, 10.0]), element("galerkin", 4))
    field = mesh.projection(lambda ages: 1.0 * (ages < 4.03), np.array([4.03]))[:, 0]
    for power in range(4):
        assert (field * mesh.nodes**power * mesh.weights).sum() == pytest.approx(4.03 ** (power + 1) / (power + 1))

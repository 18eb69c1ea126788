"""The bound that closes the contour of a count, against the transfer matrix itself."""

import numpy as np
import pytest
from scipy.linalg import expm

from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.structured.frozen import LocalResolvent, exponentials
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.splitting import Splitting
from age_operators.structured.transport import Transport
from tests.age_operators.random_operators import random_transport


@pytest.mark.parametrize("seed", range(10))
def test_the_frozen_resolvent_and_exponential_agree_with_dense_ones(seed):
    rng = np.random.default_rng(seed)
    transport, z = random_transport(rng), np.array([0.3 + 2j, -1 + 5j])
    width = transport.width
    dense = transport.matrices().reshape(-1, width, width)
    assert exponentials(dense) == pytest.approx(expm(dense), abs=1e-5, rel=1e-5)
    inverse, source = np.linalg.inv(z[:, None, None, None] * np.eye(width) - dense), int(rng.integers(width))
    for transposed in (False, True):
        found = LocalResolvent(transport, z).solve({source: np.ones((1, len(dense)))}, transposed)
        for i in range(width):
            wanted = inverse[:, None, :, source, i] if transposed else inverse[:, None, :, i, source]
            assert np.abs(found.get(i, 0) - wanted).max() < 1e-12


def stepwise_operator(rng, jumps):
    """Its data are constant on each of four bands, so the cells of the bound are exact, and its mesh resolves z."""
    mesh, band = Mesh(np.linspace(0, 4, 41), element("galerkin", 10)), np.arange(40) // 10
    ones = np.ones(mesh.nodes.shape)
    rates = {
        (i, j): rng.uniform(0, 1, 4)[band, None] * ones * (1 if i != j else -2) for i in range(3) for j in range(3)
    }
    del rates[0, 2], rates[1, 2], rates[2, 0]
    moved = {k: np.array([[0.1, 0, 0], [0, 1, 0], [0.9, 0, 1]]) for k in (10, 25)}
    return StructuredOperator(
        Transport(mesh, 3, rates, moved if jumps else {}),
        rng.normal(size=(4, 3, 1, 1))[band] * ones[:, None, :, None],
        band[:, None] // 2,
        rng.normal(size=(4, 2, 3, 1))[band] * ones[:, None, None],
        np.c_[band // 2, 0 * band + 2],
        np.outer(rng.normal(size=3), [0, 0, 1]),
        np.eye(3),
    )


@pytest.mark.parametrize("jumps", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_bound_covers_what_the_frozen_part_leaves_and_is_not_far_above_it(seed, jumps):
    operator, x, heights = stepwise_operator(np.random.default_rng(seed), jumps), -0.4, np.linspace(8, 30, 45)
    splitting = Splitting(operator)
    frozen, remainder = splitting.at(x, heights)
    bound = np.stack([splitting.bound(remainder, np.tile(unit, (len(heights), 1))) for unit in np.eye(3)], axis=-1)
    left = np.abs(operator.characteristic(x + 1j * heights) - operator.closing(frozen, x + 1j * heights))
    assert (left <= 1.0001 * bound + 1e-12).all()
    assert (left / (bound + 1e-12)).max() > 0.3

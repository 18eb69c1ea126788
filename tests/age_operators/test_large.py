"""Operators in parts, and large characteristic matrices: against the same things done densely."""

from dataclasses import replace

import numpy as np
import pytest

from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.spectrum import projection
from age_operators.spectrum.eigenpair import mode_at, panel_errors
from age_operators.spectrum.phase import trace, wrap
from age_operators.spectrum.tail import TailBound
from age_operators.structured import assembly
from age_operators.structured.blocks import feedback_blocks
from age_operators.structured.characteristic import Characteristic
from age_operators.structured.eigenvalues import argument_near_identity, outermost
from age_operators.structured.matrices import Dense, solvers
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.parallel import ParallelOperator
from age_operators.structured.resolvent import Resolvent
from age_operators.structured.transport import Transport

PARTS, BANDS = 4, 3


def in_parts(rng, proportionate):
    """Each part has two components, its own channel and integral on each band, and a share in one last integral."""
    mesh, width, rank = Mesh(np.linspace(0, 3, 7), element("chebyshev", 8)), 2 * PARTS, PARTS * BANDS
    rates, jump = {}, np.eye(width)
    for i in range(0, width, 2):
        leaving = rng.uniform(1, 2) + mesh.nodes
        rates |= {(i, i): -leaving, (i + 1, i): leaving, (i + 1, i + 1): np.full(mesh.nodes.shape, -rng.uniform(1, 3))}
        jump[i : i + 2, i] = 0.7, 0.3
    index = BANDS * np.arange(PARTS)[:, None, None] + np.arange(6)[:, None] // 2
    between = np.diag(rng.random(PARTS)) + rng.random((PARTS, 1 if proportionate else PARTS))
    inflow = np.zeros((width, rank))
    inflow[0, 1] = 0.5
    return ParallelOperator(
        Transport(mesh, width, rates, {2: jump}),
        rng.random((6, width, 1, 1)).repeat(8, axis=2),
        index,
        rng.random((6, 2, width, 1)).repeat(8, axis=3),
        np.concatenate([index, np.full(index.shape, rank)], axis=2),
        inflow,
        np.c_[np.kron(between, rng.random((BANDS, BANDS))), -rng.random(rank)],
        part_of=np.arange(PARTS).repeat(2),
    )


@pytest.mark.parametrize("proportionate", [False, True])
@pytest.mark.parametrize("uneven", [False, True])
def test_an_operator_in_parts_is_the_same_as_in_one(proportionate, uneven):
    rng, z = np.random.default_rng(3), np.array([0.3 + 2j, -0.2 + 9j])
    operator = in_parts(rng, proportionate)
    whole, columns = operator.whole(), rng.random((operator.rank - uneven, 2))
    if uneven:
        kept = np.delete(np.arange(operator.rank), 4), np.delete(np.arange(operator.width), 5)
        operator, whole = operator.restricted(*kept), whole.restricted(*kept)
    assert operator.is_dense is not proportionate and type(whole) is StructuredOperator
    field, dense, function = rng.random(operator.field_shape), assembly.to_dense(whole), Characteristic(operator)
    assert np.allclose(operator.apply(field).ravel(), dense @ field.ravel())
    assert np.allclose(operator.apply_transposed(field).ravel(), field.ravel() @ dense)
    assert np.allclose(
        (z[0] * np.eye(len(dense)) - dense) @ Resolvent(operator, z[0]).solve(field).ravel(), field.ravel()
    )
    matrices = whole.characteristic(z)
    assert np.allclose(function.matrices(z), matrices)
    assert np.allclose(np.exp(function(z)), np.linalg.det(matrices))
    assert np.allclose(matrices @ function.solve(z, columns), columns)
    assert np.allclose(next(function.batches(z)).times(columns), matrices @ columns)
    errors = (panel_errors(mode_at(own, z[0]), own.maps(z[0] + 0.01)) for own in (operator, whole))
    assert np.allclose(*errors, atol=0)
    (block,), (other,) = map(feedback_blocks, (operator, whole))
    assert np.array_equal(block.channels, other.channels) and np.array_equal(block.components, other.components)


@pytest.mark.parametrize("proportionate", [False, True])
def test_the_tail_of_an_operator_in_parts_is_bounded_as_that_of_the_whole(proportionate):
    operator, heights = in_parts(np.random.default_rng(0), proportionate), np.array([15.0, 1e4])
    (frozen, bound), (other, _) = (TailBound(own).sample(-0.1, heights) for own in (operator, operator.whole()))
    assert np.allclose(frozen.array, other.array)
    moduli = np.random.default_rng(1).random((2, operator.mixing.shape[1]))
    ratios = frozen.closure(operator.mixing)(moduli) / other.closure(operator.mixing)(moduli)
    assert (ratios > 1 - 1e-12).all() and (ratios[1] < 1.01).all() and np.isfinite(bound).all()


def test_the_factors_of_a_product_are_followed_where_it_turns_too_fast():
    path = trace(lambda z: np.log(np.exp(z * np.full((len(z), 40), 1j).T).T), np.linspace(0, 10, 12) + 0j, 100)
    assert path.resolved and path.turn == pytest.approx(400) and len(path.points) < 20


@pytest.mark.parametrize("kind", ["positive", "cyclic", "nearly diagonal", "rank one", "zero", "one way"])
def test_the_outermost_eigenvalue_of_a_large_matrix(kind):
    rng = np.random.default_rng(0)
    random = rng.random((150, 150))
    matrix = {
        "positive": random,
        "cyclic": np.kron([[0, 2], [1, 0]], random[:75, :75]),
        "nearly diagonal": np.diag(np.linspace(0.9, 1, 150)) + 1e-5 * random,
        "rank one": np.outer(*random[:2]),
        "zero": 0 * random,
        "one way": np.tril(random) + 3 * np.eye(150, k=-1),
    }[kind]
    values = np.linalg.eigvals(matrix)
    assert outermost(matrix) == pytest.approx(np.abs(values).max(), rel=1e-13)
    assert outermost(matrix - 200 * np.eye(150), np.real) == pytest.approx(values.real.max() - 200, rel=1e-13)


@pytest.mark.parametrize("size", [0.1, 0.25, 0.45, 0.7])
def test_the_argument_of_a_large_determinant_keeps_its_whole_turns(size):
    rng = np.random.default_rng(1)
    values = 1 + size * rng.random(200) ** 0.3 * np.exp(1j * rng.uniform(0.5, 2, 200))
    basis = np.eye(200) + 0.02 * rng.normal(size=(200, 200))
    matrix, wanted = basis * values @ np.linalg.inv(basis), np.angle(values).sum()
    assert wanted > 2 * np.pi
    assert argument_near_identity(matrix, float(wrap(wanted)), 0.5) == (pytest.approx(wanted) if size < 0.5 else None)


def test_a_large_matrix_is_factored_once_for_both_solves():
    rng = np.random.default_rng(0)
    matrix, vector = rng.random((520, 520)) + 1j * np.eye(520), rng.random(520)
    solve, transposed = solvers(matrix)
    assert np.allclose(matrix @ solve(vector), vector) and np.allclose(transposed(vector) @ matrix, vector)
    assert np.allclose(matrix @ Dense(matrix[None]).solve(vector[:, None])[0, :, 0], vector)


def on_bands(strength):
    """Decay at the rate 5, with a smooth kernel and some noise on 120 bands."""
    mesh, bands = Mesh(np.linspace(0, 12, 121), element("chebyshev", 5)), np.arange(120)[:, None]
    kernel = (1 + np.exp(-np.abs(bands - bands.T) / 30)) * np.random.default_rng(0).uniform(0.8, 1.2, (120, 120))
    transport, ones = Transport(mesh, 1, {(0, 0): np.full(mesh.nodes.shape, -5.0)}), np.ones(120 * 5)
    ends = ones.reshape(120, 1, 5, 1), bands, ones.reshape(120, 1, 1, 5), bands
    return StructuredOperator(transport, *ends, np.zeros((1, 120)), strength * kernel)


def test_a_projection_follows_the_determinant_and_gives_way_to_it_beside_a_root():
    operator = on_bands(1.0)
    critical = replace(operator, mixing=operator.mixing / outermost(operator.transfer()) * (1 + 1e-7))
    function, points = Characteristic(critical), 1j * np.linspace(0, 20, 150)
    projected = projection.along(function, points)
    errors = np.abs(np.exp(projected(points) - function(points)) - 1)
    assert projected.columns.shape[1] < 30 and errors.max() < 0.01 and errors[0] < 1e-3
    turns = [trace(own, points, 1000).turn for own in (projected, function)]
    assert turns[0] == pytest.approx(turns[1], abs=0.01) and turns[0] < -1


def test_a_matrix_of_full_rank_is_not_projected():
    operator = replace(on_bands(1.0), mixing=100 * np.eye(120))
    function, points = Characteristic(operator), 1j * np.linspace(0, 20, 120)
    assert np.allclose(np.exp(projection.along(function, points)(points[::30]) - function(points[::30])), 1, atol=1e-3)

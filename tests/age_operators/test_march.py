"""The march through a period: against closed forms and dense matrices, and the kernel against its reference."""

import numpy as np
import pytest
from scipy.linalg import expm

from age_operators.failure import TooLarge
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.periodic import propagator, reference
from age_operators.periodic.operator import Impulse, PeriodicOperator
from age_operators.periodic.propagator import Propagator
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.transport import Transport


def galerkin(widths, size):
    return Mesh(np.r_[0, np.cumsum(widths)], element("galerkin", size))


def random_periodic(rng):
    """With runs of equal panels, rates that are uniform in age or not, cycles, jumps, pools and impulses."""
    kinds = rng.integers(1, rng.choice([3, 16]), rng.integers(1, 4))
    kind = np.repeat(np.arange(len(kinds)), kinds)
    mesh = galerkin(rng.uniform(0.2, 1, len(kinds))[kind], int(rng.integers(1, 8)))
    times = galerkin(rng.uniform(0.05, 0.3, rng.integers(1, 4)), int(rng.integers(1, 8)))
    (panels, nodes), width, pools = mesh.nodes.shape, int(rng.integers(0, 5)), int(rng.integers(0, 3))
    pools += not width
    rank, count, ins, outs = pools + rng.integers(0, 4), rng.integers(1, 5), *rng.integers(0, 3, 2)

    def timed(*shape):
        return rng.normal(size=(rng.choice([1, times.nodes.size]), *shape))

    def rate():
        values = timed(len(kinds), rng.choice([1, 1, nodes]))[:, kind]
        return np.broadcast_to(values, (len(values), panels, nodes))

    pairs = [(i, j) for i in range(width) for j in range(width) if rng.random() < (0.8 if i == j else 0.3)]
    rates = {(i, j): rate() - rng.choice([-4, 3, 3, 40]) * (i == j) for i, j in pairs}
    jumps = {k: np.eye(width) + timed(width, width) / 3 for k in range(1, panels) if rng.random() < 0.15}
    ins = ins if rank else 0
    at_nodes = StructuredOperator(
        Transport(mesh, width, rates, jumps),
        timed(panels, width, nodes, ins) * (rng.random((width, 1, ins)) < 0.6),
        np.sort(rng.integers(0, max(rank, 1), (panels, ins)), axis=0),
        timed(panels, outs, width, nodes) * (rng.random((outs, width, 1)) < 0.6),
        (np.arange(panels)[:, None] // 4 + np.arange(outs)) % count,
        timed(width, rank) * (rng.random(rank) < 0.4),
        timed(rank, count) / 4,
        direct=timed(rank, rank) / 8,
        pools=np.arange(rank - pools, rank),
    )
    impulses = {
        piece: Impulse(
            np.eye(width) + rng.normal(size=(len(kinds), nodes, width, width))[kind] / 5,
            np.eye(pools) + rng.normal(size=(pools, pools)) / 5,
            rng.normal(size=(pools, panels, width, nodes)) / 9,
        )
        for piece in range(times.panels)
        if rng.random() < 0.3
    }
    return PeriodicOperator.of(times, at_nodes, impulses)


def results(seed):
    rng = np.random.default_rng(seed)
    operator = random_periodic(rng)
    march, times = Propagator(operator), operator.times
    states = rng.normal(size=(operator.size, rng.choice([1, 2, 29])))
    source = march.source(rng.normal(size=(times.nodes.size, operator.size)))
    rows = rng.normal(size=(times.panels, 2, operator.size))
    return (
        march.advance(states),
        march.advance(states[:, :1], source, rows),
        march.trajectory(states[:, 0]),
        march.trajectory(states[:, 0], source),
        march.without_feedback(states[:, 0]),
    )


@pytest.mark.parametrize("instructions", ["baseline", "avx2", "avx512"])
def test_the_kernel_agrees_with_the_reference(kernel, instructions, monkeypatch):
    if kernel.instructions(instructions) != instructions:
        pytest.skip(f"this processor has no {instructions}")
    found = [results(seed) for seed in range(60)]
    monkeypatch.setattr(propagator, "implementation", reference)
    for seed, compiled in enumerate(found):
        for one, other in zip(compiled, results(seed), strict=True):
            assert one == pytest.approx(other, rel=0, abs=1e-9 * np.abs(other).max()), seed


def local(mesh, matrix):
    """With these rates at every age, and no feedback."""
    width, none = len(matrix), np.zeros((mesh.panels, 0), dtype=int)
    rates = {pair: np.full(mesh.nodes.shape, matrix[pair]) for pair in np.ndindex(matrix.shape)}
    field = mesh.panels, width, mesh.element.size
    ends = np.zeros((*field, 0)), none, np.zeros((mesh.panels, 0, *field[1:])), none
    return StructuredOperator(Transport(mesh, width, rates), *ends, np.zeros((width, 0)), np.zeros((0, 1)))


@pytest.mark.parametrize("by_numpy", [False, True])
def test_a_part_that_is_smaller_by_200_digits_keeps_its_own(by_numpy, monkeypatch):
    """Far from age zero, a field that does not vary with age follows the exponential of the rates."""
    if by_numpy:
        monkeypatch.setattr(propagator, "implementation", reference)
    mesh, times, scales = galerkin(np.ones(20), 6), galerkin(np.full(8, 0.05), 7), np.array([1, 1e-200, 1])
    operator = PeriodicOperator.of(times, local(mesh, np.array([[-1, 0, 2], [1e-200, -9, 0], [0, 9, -2]])), {})
    start = np.broadcast_to(scales[:, None], (20, 3, 6)).reshape(-1, 1)
    last = Propagator(operator, 1e-200).advance(start).reshape(20, 3, 6)[-1, :, 0]
    scaled = np.array([[-1, 0, 2], [1, -9, 0], [0, 0, -2]])
    assert last / scales == pytest.approx(expm(0.4 * scaled).sum(axis=1), rel=1e-11)


def test_maps_that_would_fill_the_memory_are_refused():
    mesh, times = galerkin(np.linspace(1, 2, 300), 12), galerkin(np.ones(200), 9)
    with pytest.raises(TooLarge, match="MB"):
        Propagator(PeriodicOperator.of(times, local(mesh, np.ones((4, 4))), {}))

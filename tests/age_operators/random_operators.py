"""Random structured operators with sparse couplings, cycles and jumps."""

import numpy as np

from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.transport import Transport


def random_transport(rng, batch=()):
    panels, width = int(rng.integers(1, 12)), int(rng.integers(1, 6))
    edges = np.r_[0, np.cumsum(rng.uniform(0.05, 1, panels))]
    mesh = Mesh(edges, element(str(rng.choice(["chebyshev", "galerkin"])), int(rng.integers(2, 14))))
    rates = {
        (i, j): rng.uniform(-4, 0, shape) if i == j else rng.uniform(-1, 2, shape)
        for i in range(width)
        for j in range(width)
        if rng.random() < (0.8 if i == j else 0.3)
        for shape in [(*batch[: rng.integers(2)], *mesh.nodes.shape)]
    }
    for i in range(1, width):  # as the stages of one duration have, which share their factors
        if (i - 1, i - 1) in rates and rng.random() < 0.3:
            rates[i, i] = rates[i - 1, i - 1].copy()
    jumps = {
        k: np.eye(width) + rng.uniform(-1, 1, (*batch, width, width)) * (rng.random((width, width)) < 0.25)
        for k in range(1, panels)
        if rng.random() < 0.2
    }
    return Transport(mesh, width, rates, jumps)


def random_operator(rng):
    transport = random_transport(rng)
    (panels, width, size), (rank, count) = transport.field_shape, rng.integers(1, 12, 2)
    ins, outs = rng.integers(0, 4), rng.integers(1, 4)
    return StructuredOperator(
        transport,
        rng.normal(size=(panels, width, size, ins)) * (rng.random((width, 1, ins)) < 0.6),
        np.sort(rng.integers(0, rank, (panels, 1)), axis=0).repeat(ins, axis=1),
        rng.normal(size=(panels, outs, width, size)) * (rng.random((outs, width, 1)) < 0.6),
        (np.arange(panels)[:, None] // 4 + np.arange(outs)) % count,
        rng.normal(size=(width, rank)),
        rng.normal(size=(rank, count)) / 4,
    )

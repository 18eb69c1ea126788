"""The solution along cohorts, against the closed form for one component."""

import numpy as np
import pytest
from scipy.integrate import quad

from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.periodic.cohorts import PeriodicTransport
from age_operators.structured.transport import Transport

DATE, YOUNGEST, OLDEST, END = 2**-1.5, 0.1 * np.pi, 3**0.5, 5.0


def exact(age, time):
    """For a rate of -0.1 a - cos(2 pi t) / 2, a pulse at the oldest age of the window, and a campaign that halves."""
    birth, turn = time - age, 2 * np.pi
    campaigns = max(np.floor(birth + min(age, OLDEST) - DATE) - np.floor(birth + YOUNGEST - DATE), 0)
    exposure = 0.05 * age**2 + (np.sin(turn * time) - np.sin(turn * birth)) / (2 * turn)
    return (2 + np.cos(turn * birth)) * np.exp(-exposure) * 0.5**campaigns * (0.8 if age > OLDEST else 1)


@pytest.mark.parametrize("ages", [[0, YOUNGEST, OLDEST, END], [0, 0.01, YOUNGEST, YOUNGEST + DATE, OLDEST, 3, END]])
def test_each_panel_holds_the_right_number_as_a_piece_ends_though_jumps_cross_it(ages):
    rule = element("galerkin", 10)
    mesh, times = Mesh(np.array(ages), rule), Mesh(np.array([0, DATE, 0.4, 0.6, 0.8, 1]), rule)
    waves, lines = np.cos(2 * np.pi * times.nodes.reshape(-1, 1)), DATE - np.array([YOUNGEST, OLDEST])
    rates, pulses = {(0, 0): -0.1 * mesh.nodes - waves[..., None] / 2}, {ages.index(OLDEST): np.array([[0.8]])}
    campaign = np.where((mesh.nodes > YOUNGEST) & (mesh.nodes < OLDEST), 0.5, 1)[..., None, None]
    fields = PeriodicTransport(
        Transport(mesh, 1, rates, pulses), times, 2 + waves, {1: campaign}, lines
    ).along_cohorts()
    found = rule.trace @ (fields[:, :, 0] * mesh.weights).sum(axis=2).reshape(*times.nodes.shape, -1)
    for piece, time in enumerate(times.edges[1:] - 1e-14):
        jumps = np.add.outer((time - lines) % 1, np.arange(END)).ravel()
        for panel, (low, high) in enumerate(zip(ages, ages[1:], strict=False)):
            within = jumps[(jumps > low + 1e-9) & (jumps < high - 1e-9)]
            expected = quad(exact, low, high, (time,), points=within, epsabs=1e-12)[0]
            assert found[piece, panel] == pytest.approx(expected, abs=1e-9)

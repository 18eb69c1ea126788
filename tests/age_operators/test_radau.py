import numpy as np
import pytest
from numpy.polynomial import legendre

from age_operators.evolution.radau import STAGES, scheme


def test_the_nodes_are_real_even_if_numpy_returns_complex_roots(monkeypatch):
    roots = legendre.legroots
    monkeypatch.setattr(legendre, "legroots", lambda series: roots(series).astype(complex))
    rule = scheme.__wrapped__()
    assert np.isrealobj(rule.times) and np.isrealobj(rule.derivative)
    weights, order = np.linalg.inv(rule.derivative)[-1], 2 * STAGES - 1
    assert weights @ rule.times ** (order - 1) == pytest.approx(1 / order, rel=1e-12)

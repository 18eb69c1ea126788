from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import legendre

from age_operators.evolution import radau, stages
from age_operators.evolution.radau import STAGES, LengthControl, Past, RadauStep, predicted, scheme, terms_of
from age_operators.structured import reference, solve
from age_operators.structured.sums import weighted_sums
from tests.age_operators.random_operators import random_operator


def test_the_nodes_are_real_even_if_numpy_returns_complex_roots(monkeypatch):
    roots = legendre.legroots
    monkeypatch.setattr(legendre, "legroots", lambda series: roots(series).astype(complex))
    rule = scheme.__wrapped__()
    assert np.isrealobj(rule.times) and np.isrealobj(rule.derivative)
    weights, order = np.linalg.inv(rule.derivative)[-1], 2 * STAGES - 1
    assert weights @ rule.times ** (order - 1) == pytest.approx(1 / order, rel=1e-12)


@pytest.mark.parametrize("instructions", ["baseline", "avx2", "avx512"])
def test_the_kernel_corrects_the_stages_as_the_reference_does(kernel, instructions, monkeypatch):
    kernel.instructions(instructions)
    rng, compiled = np.random.default_rng(3), solve.implementation
    for case in range(60):
        operator = random_operator(rng)
        if case % 2:
            pools = np.flatnonzero(rng.random(operator.rank) < 0.4)
            operator = replace(operator, direct=rng.normal(size=(operator.rank,) * 2) / 9, pools=pools)
        if case % 3 == 0:  # equal panels share their factors, and a channel that nothing feeds is left out
            own, mesh = operator.transport, operator.mesh
            rates = {pair: np.broadcast_to(rate[:1], rate.shape) for pair, rate in own.rates.items()}
            own = replace(own, mesh=replace(mesh, edges=np.linspace(0, 2, mesh.panels + 1)), rates=rates)
            operator = replace(
                operator, transport=own, mixing=operator.mixing * (np.arange(operator.rank) > 0)[:, None]
            )
        norms = stages.Norms(rng.random(operator.size), rng.integers(0, 3, operator.size), 3)
        rates, states = (rng.normal(size=(count, *operator.state_shape)) for count in (STAGES, STAGES + 1))
        results = []
        for implementation in (compiled, reference):
            monkeypatch.setattr(solve, "implementation", implementation)
            corrector, corrected = radau._corrector(operator, 0.3, norms), states.copy()
            results.append((type(corrector), corrector.correct(rates, corrected), corrected))
        assert results[0][0] is not results[1][0]
        for found, expected in zip(results[0][1:], results[1][1:], strict=True):
            assert found == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("compiled", [True, False])
def test_weighted_sums_are_gathered_by_their_index(compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(solve, "implementation", reference)
    rng = np.random.default_rng(0)
    for members, length in [(1, 3), (4, 8), (7, 45), (9, 0)]:
        weights, index, values = (
            rng.random((5, 2, length)),
            rng.integers(0, 4, (5, 2)),
            rng.random((members, 5, length)),
        )
        expected = np.einsum("rsl,mrl,rsc->mc", weights, values, np.eye(4)[index])
        assert weighted_sums(weights, index, values, 4) == pytest.approx(expected, rel=1e-13)


def test_the_stages_are_predicted_only_from_terms_that_fall():
    times = np.append(0, scheme().times)

    def error(signal):
        terms = terms_of(signal(times)[:, None])
        guess = predicted(signal(times[-1:]), 0.5, Past(1.0, terms, np.abs(terms[:, 0])))
        return np.abs(guess[:, 0] - signal(1 + times / 2)).max()

    assert error(np.exp) < 1e-3
    assert error(lambda t: 1e-3 * np.tanh(30 * (t - 0.4))) < 2e-3  # a front: no more than its own height


def test_a_falling_length_is_expected_to_fall_again():
    control, step = LengthControl(1.0), RadauStep(np.empty(0), 0.8**STAGES, 3)
    assert [control.after(step, length) for length in (1.0, 0.9, 1.0)] == pytest.approx([1.0, 0.81, 1.0])

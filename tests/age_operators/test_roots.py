"""The root finders, on functions whose zeros are known."""

import numpy as np
import pytest

from age_operators.spectrum.roots import Box, multiplicity, zeros_in_box


def with_zeros(*zeros):
    both = np.array([*zeros, *(z.conjugate() for z in zeros if z.imag)], dtype=complex)
    return lambda z: np.log(np.prod(z[:, None] - both, axis=1) * np.exp(-3 * z) + 1e-300)


@pytest.mark.parametrize("seed", range(8))
def test_every_zero_in_a_box_is_found(seed):
    rng = np.random.default_rng(seed)
    zeros = [*rng.uniform(-1, 1, 2), *(rng.uniform(-1, 1, 6) + 1j * rng.uniform(0.1, 5, 6))]
    found, complete = zeros_in_box(with_zeros(*zeros), Box(-1.1, 1.1, -0.01, 5.2), 0.3, np.empty(0, dtype=complex))
    assert complete and found == pytest.approx(sorted(zeros, key=lambda z: -z.real), abs=1e-7)


def test_a_double_zero_is_counted_twice():
    function = with_zeros(0.3 + 2j, 0.3 + 2j, -0.5 + 0j)
    found, complete = zeros_in_box(function, Box(-1, 1, -0.01, 3), 0.3, np.empty(0, dtype=complex))
    assert complete and multiplicity(found) == 5 and found[:2] == pytest.approx([0.3 + 2j] * 2, abs=1e-4)


def test_a_wide_box_is_sampled_finely_only_where_the_function_oscillates():
    zeros, points = [150.0 + 0j, 31 + 4j, 30.0 + 0j, 0.02 + 0.5j], []

    def function(z):
        points.extend(z.tolist())
        return np.log(np.prod((z[:, None] - [*zeros, 31 - 4j, 0.02 - 0.5j]) / (z[:, None] + 5), axis=1) + 1e-300)

    found, complete = zeros_in_box(function, Box(0, 200, -0.001, 6), lambda x: 0.02 + x / 5, np.empty(0, dtype=complex))
    assert complete and found == pytest.approx(zeros, abs=1e-6)
    assert len(set(points)) == len(points) < 200 / 0.02 / 2

"""Operators whose M has complex eigenvalues, so that the rightmost roots lie far from the real axis."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import lambertw

import spectral_epi as epi


def random_operator(seed):
    """M and B are diagonal in one basis, so each pair (m, b) of their eigenvalues gives a scalar renewal equation.

    Its roots are m + b + W(-b L exp(-b L)) / L on the branches of Lambert's function, but for m itself.
    """
    rng = np.random.default_rng(seed)
    end, pairs, plain = 10 ** rng.uniform(-1, 2), rng.integers(1, 3), rng.integers(0, 2)
    m = (rng.uniform(-4, 1, pairs + plain) + 1j * np.r_[10 ** rng.uniform(0.3, 2.8, pairs), [0] * plain]) / end
    b = rng.uniform(0.2, 4, len(m)) * rng.choice([1, 1, -1], len(m)) / end
    b = b * np.exp(1j * rng.uniform(-3, 3, len(m)) * (m.imag > 0) * rng.integers(0, 2))
    size = 2 * pairs + plain
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(0.7, 1.4, size)

    def real_form(values):
        blocks = [
            [[z.real, z.imag], [-z.imag, z.real]] if k < pairs else [[z.real]] for k, z in enumerate(values.tolist())
        ]
        return basis @ block_diag(*blocks) @ np.linalg.inv(basis)

    m_all, b_all = np.r_[m, m[:pairs].conj()], np.r_[b, b[:pairs].conj()]
    shifts = b_all + lambertw(-b_all * end * np.exp(-b_all * end), np.arange(-300, 301)[:, None]) / end
    roots = (m_all + shifts)[np.abs(shifts) * end > 1e-6]
    return epi.AgeOperator(end, M=real_form(m), B=real_form(b)), roots


def check(seed):
    operator, roots = random_operator(seed)
    spectrum = operator.spectrum()
    assert spectrum.roots == (roots.real > spectrum.right_of).sum() > 0
    assert abs(spectrum.bound.value - roots.real.max()) <= spectrum.bound.error + 1e-12 * np.abs(roots).min()
    assert all(z.converged and np.abs(roots - z.value).min() <= z.error for z in spectrum.eigenvalues)


@pytest.mark.parametrize("seed", range(6))
def test_the_count_and_the_bound_are_those_of_the_closed_form(seed):
    check(seed)


@pytest.mark.parametrize(("end", "b", "w"), [(1, 2, 500), (80, 0.025, 6.283)])
def test_a_rotation_shifts_the_roots_of_the_renewal_equation(end, b, w):
    found = epi.AgeOperator(end, M=[[0, w], [-w, 0]], B=b * np.eye(2)).spectrum().dominant
    assert abs(found.value - (b + lambertw(-b * end * np.exp(-b * end)) / end + 1j * w)) <= found.error < 1e-8

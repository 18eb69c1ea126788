"""Seeded random models."""

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi import Steps, models
from spectral_epi.model.parts import Contacts


def random_sir(seed, time=1.0, separable=False, split=False):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 5)
    ages = np.r_[0, np.sort(rng.uniform(3, 55, count - 1))]
    kernel = np.outer(*rng.lognormal(0, 1, (2, count))) if separable else rng.lognormal(0, 1.3, (count, count))
    recovery, r0, mortality = rng.uniform(1, 30), rng.lognormal(0.6, 0.9), rng.uniform(0, 0.03)
    kernel = kernel / kernel.mean()
    if split:
        twice = np.r_[0, np.arange(count)]
        ages, kernel = np.insert(ages, 1, ages[1] / 3), kernel[np.ix_(twice, twice)]
    kernel = Steps(ages * time, kernel * recovery * r0 / time)
    return models.sir(recovery=recovery / time, kernel=kernel, max_age=70 * time, mortality=mortality / time)


@pytest.mark.parametrize("seed", range(24))
def test_r0_decides_invasion_and_the_existence_of_endemic_states(seed):
    analysis = epi.analyze(random_sir(seed))
    assert analysis.converged
    assert np.sign(analysis.r0.value - 1) == np.sign(analysis.disease_free.spectrum.bound.value)
    assert len(analysis.endemic) % 2 == (analysis.r0.value > 1) == bool(analysis.endemic)
    for state in analysis.states:
        assert sum(state.prevalence.values()) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("seed", range(30, 38))
def test_a_separable_kernel_gives_one_endemic_state(seed):
    analysis = epi.analyze(random_sir(seed, separable=True))
    assert len(analysis.endemic) == (analysis.r0.value > 1)


@pytest.mark.parametrize("seed", range(40, 46))
@pytest.mark.parametrize("change", [{"time": 365.25}, {"time": 0.01}, {"split": True}])
def test_a_change_of_time_unit_or_a_split_band_changes_nothing(seed, change):
    plain, changed = epi.analyze(random_sir(seed)), epi.analyze(random_sir(seed, **change))
    assert changed.converged and changed.r0.value == pytest.approx(plain.r0.value, rel=1e-10)
    for one, other in zip(plain.states, changed.states, strict=True):
        assert other.verdict == one.verdict and dict(other.prevalence) == pytest.approx(dict(one.prevalence), rel=1e-9)
        assert other.spectrum.dominant.value * change.get("time", 1) == pytest.approx(
            one.spectrum.dominant.value, abs=1e-9, rel=1e-9
        )


@pytest.mark.parametrize("seed", range(50, 58))
def test_dense_qr_finds_the_same_eigenvalues_to_the_right_of_the_line(seed):
    rng = np.random.default_rng(seed)
    kernel = Steps([0, rng.uniform(5, 15), rng.uniform(20, 30)], rng.lognormal(0, 2, (3, 3)))
    model = models.sir(
        recovery=rng.uniform(1, 4), waning=rng.choice([0, 0.03]), kernel=kernel, r0=rng.uniform(1.5, 8), max_age=40
    )
    for state in epi.analyze(model, modes=4).endemic:
        dense = np.linalg.eigvals(state.generator(panels=20, degree=12, method="galerkin").to_dense())
        right = dense[dense.real > state.spectrum.right_of]
        assert len(right) == state.spectrum.roots >= 4
        for z in state.spectrum.eigenvalues:
            assert np.abs(right - z.value).min() < 1e-6


def test_contacts_become_the_kernel_of_the_contract():
    matrix, shares = np.array([[5.0, 2.0], [1.0, 3.0]]), np.array([0.25, 0.75])

    def r0(**options):
        return epi.next_generation(models.sir(recovery=400, max_age=80, **options)).number.value

    expected = r0(kernel=Steps([0, 20], 365.25 * matrix / shares))
    assert r0(contacts=Contacts(matrix, [0, 20], "rows", "day")) == pytest.approx(expected, rel=1e-12)
    assert r0(contacts=Contacts(365.25 * matrix.T, {"step": 20}, "columns", "year")) == pytest.approx(
        expected, rel=1e-12
    )
    balanced = Steps([0, 20], 365.25 * np.array([[5, 2.5], [5 / 6, 3]]) / shares)
    assert r0(contacts=Contacts(matrix, [0, 20], "rows", "day", reciprocal=True)) == pytest.approx(
        r0(kernel=balanced), rel=1e-12
    )

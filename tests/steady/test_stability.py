"""Which eigenvalues are listed: against dense QR, on coarse meshes, and where a count is out of reach."""

import numpy as np
import pytest

import spectral_epi as epi
from age_operators.spectrum import counting, rightmost
from spectral_epi import models


def vaccinated_sis():
    force = epi.Force("I", epi.Steps([0, 20], [[2.2, 1.0], [1.0, 3.1]]), r0=9)
    flows = {"S -> I": "foi", "I -> S": 39, "S -> V": "0.1 * between(a, 12, 12.25)"}
    return epi.Model(["S", "I", "V"], ["I"], epi.Population(100, mortality=0.006), {"foi": force}, flows)


def rightmost_by_qr(matrix):
    values = np.linalg.eigvals(matrix)
    return sorted(values[values.imag >= 0], key=lambda z: -z.real)


@pytest.fixture(scope="module")
def sis():
    return epi.analyze(vaccinated_sis())


def test_fast_exchange_with_a_slow_leak_has_its_eigenvalue_counted(sis):
    state = sis.endemic[0]
    assert sis.converged and state.verdict == "stable" and state.spectrum.roots == 1
    assert state.spectrum.dominant.value == pytest.approx(
        rightmost_by_qr(state.generator(degree=12).to_dense())[0], abs=1e-5
    )


def test_an_eigenvalue_beyond_the_last_count_is_listed_with_a_warning(sis, monkeypatch):
    monkeypatch.setattr(counting, "_MAX_WORK", 0)
    monkeypatch.setattr(counting, "_FEW_SAMPLES", 25)
    analysis = epi.analyze(vaccinated_sis())
    spectrum, true = analysis.endemic[0].spectrum, sis.endemic[0].spectrum.dominant.value
    assert analysis.endemic[0].verdict == "stable" and spectrum.roots == 0 and not analysis.converged
    assert spectrum.dominant.value == pytest.approx(true, abs=1e-8)
    assert spectrum.bound.value + spectrum.bound.error == pytest.approx(spectrum.right_of)
    assert any("may be others" in warning for warning in analysis.warnings)


@pytest.mark.parametrize(("panels", "degree"), [(8, 4), (3, 2)])
def test_a_coarse_mesh_lists_each_of_its_eigenvalues_once(panels, degree):
    analysis = epi.analyze(models.sir(recovery=52, kernel=1, r0=12, max_age=90), modes=12, panels=panels, degree=degree)
    listed = np.array([z.value for z in analysis.endemic[0].spectrum.eigenvalues])
    dense = np.linalg.eigvals(analysis.endemic[0].generator().to_dense())
    distances = np.abs(listed[:, None] - dense)
    assert len(set(distances.argmin(axis=1))) == len(listed) > 1 and distances.min(axis=1).max() < 1e-6
    assert any("no counterpart" in warning for warning in analysis.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_the_modes_of_invasion_through_many_bands_are_those_of_qr(seed):
    rng = np.random.default_rng(seed)
    kernel = epi.Steps(np.arange(8) * 5.0, rng.uniform(0, 1, (8, 8)) + np.diag(rng.uniform(3, 6, 8)))
    free = epi.analyze(models.sir(recovery=10, kernel=kernel, r0=0.9, max_age=40), modes=5).disease_free
    listed = [z.value for z in free.spectrum.eigenvalues]
    generator = free.generator(degree=10)
    infected = generator.component == generator.compartments.index("I")
    dense = rightmost_by_qr(generator.to_dense()[np.ix_(infected, infected)])
    assert len(listed) >= 5 and listed == pytest.approx(dense[: len(listed)], abs=1e-3)


def test_a_strongly_damped_pair_ahead_of_a_chain_needs_no_boxes(monkeypatch):
    monkeypatch.delattr(rightmost, "zeros_in_box")
    state = epi.analyze(models.sir(recovery=1, waning=1, kernel=1, r0=3, max_age=60)).endemic[0]
    dense = rightmost_by_qr(state.generator(panels=20, degree=10).to_dense())[0]
    assert state.spectrum.dominant.value == pytest.approx(dense, abs=1e-4)

"""The epidemic cycle, where it is one eigenvalue and where it is a band of them."""

import numpy as np
import pytest

import spectral_epi as epi
from age_operators.spectrum.resonance import apparent_pole


def children_mix_most(r0=12.0):
    force = epi.Force("I", epi.Steps([0, 10], [[6, 1], [1, 1]]), r0="R0")
    flows = {"S -> I": "foi", "I -> R": 25}
    return epi.Model(["S", "I", "R"], ["I"], epi.Population(70), {"foi": force}, flows, parameters={"R0": r0})


@pytest.fixture(scope="module")
def analysis():
    return epi.analyze(children_mix_most())


@pytest.mark.parametrize("seed", range(5))
def test_a_pole_is_seen_through_a_background_and_a_long_echo(seed):
    rng = np.random.default_rng(seed)
    pole = complex(-rng.uniform(0.3, 1), rng.uniform(5, 9))
    z = 1j * (pole.imag + pole.real * np.linspace(-1.5, 1.5, 9))
    values = (1 + 2j) / (z - pole) + (1 - 2j) / (z - pole.conjugate()) + 0.3 * z + np.exp(-80 * (z + 0.15))
    assert abs(apparent_pole(z, values) - pole) < 0.01 * abs(pole.real)


def test_a_band_has_the_period_and_damping_of_a_simulation(analysis):
    state = analysis.endemic[0]
    cycle = state.spectrum.cycle
    start = epi.analyze(children_mix_most(12.02)).endemic[0]
    years = 5 * cycle.damping_time.value
    run = epi.simulate(analysis.model, years, start=start, times=np.arange(0, years, 0.01), tol=1e-5)
    slope = np.gradient(run.prevalence["I"], run.time)
    peaks = np.flatnonzero((slope[1:-1] > slope[:-2]) & (slope[1:-1] > slope[2:]))[1:] + 1
    assert cycle.band and analysis.converged and cycle.damping_time.error < 0.1 * cycle.damping_time.value
    assert cycle.period.value == pytest.approx(np.diff(run.time[peaks]).mean(), rel=0.01)
    rate = -np.polyfit(run.time[peaks], np.log(slope[peaks]), 1)[0]
    assert abs(cycle.damping_time.value - 1 / rate) < cycle.damping_time.error


def test_a_band_decays_faster_than_the_eigenvalues_at_its_frequency(analysis):
    cycle = analysis.endemic[0].spectrum.cycle
    near = epi.eigenvalues_in(
        analysis.endemic[0], (0.8 * cycle.value.real, 0), cycle.value.imag + np.array([-0.2, 0.2])
    )
    assert cycle.band and near.roots >= 3 and "band" in str(cycle)


def test_a_band_is_saved_and_has_no_condition_number(analysis, tmp_path):
    analysis.save(tmp_path / "a.json")
    assert epi.load_analysis(tmp_path / "a.json").to_dict()["states"][1]["cycle"]["band"] is True
    assert len(epi.condition_numbers(analysis.endemic[0], tol=1e-2)) == len(analysis.endemic[0].spectrum.eigenvalues)


def test_the_derivative_of_a_band_follows_neighbouring_analyses(analysis):
    slope = epi.sensitivity(analysis, "R0", mode="cycle").eigenvalues[1]
    low, high = (epi.analyze(children_mix_most(r0)).endemic[0].spectrum.cycle.value for r0 in (11.9, 12.1))
    assert complex(slope.real.value, slope.imag.value) == pytest.approx((high - low) / 0.2, rel=0.01)


def test_a_band_on_a_fixed_mesh_is_fitted_there(analysis):
    true = analysis.endemic[0].spectrum.cycle
    coarse = epi.analyze(analysis.model, degree=3).endemic[0].spectrum.cycle
    assert coarse.band and not coarse.converged and 0 < abs(coarse.value - true.value) < coarse.error


def test_a_resonance_that_stands_apart_is_an_eigenvalue():
    spectrum = epi.analyze(epi.example("sir_constant")).endemic[0].spectrum
    assert spectrum.cycle is spectrum.dominant and not spectrum.cycle.band

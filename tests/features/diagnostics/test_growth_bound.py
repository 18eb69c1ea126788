import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import spectral_epi as epi
from age_operators.evolution.semigroup import PadeStep
from age_operators.structured import assembly
from spectral_epi.base.documents import dumps
from validation import growth_bounds


@pytest.fixture(scope="module")
def cycling():
    return epi.analyze(epi.example("sir_cycles")).endemic[0]


def test_a_step_is_the_matrix_exponential_to_order_eleven(cycling):
    operator = cycling.generator(panels=6, degree=2, method="galerkin")._operator
    matrix = assembly.to_dense(operator)
    field = np.random.default_rng(1).standard_normal(operator.field_shape)
    exact = expm(2 * (matrix - 0.1 * np.eye(len(matrix))))
    errors = []
    for count in (1, 2):
        step, forward, backward = PadeStep(operator, 2 / count, 0.1), field, field
        for _ in range(count):
            forward, backward = step(forward), step.transposed(backward)
        errors.append(np.abs(forward.ravel() - exact @ field.ravel()).max())
    assert np.abs(backward.ravel() - exact.T @ field.ravel()).max() < 1e-5
    assert errors[1] < 1e-5
    assert errors[0] > 2**9 * errors[1]


@pytest.mark.parametrize(
    ("name", "verdicts"),
    [
        ("SIR, below threshold", ["stable"]),
        ("SIR, constant kernel", ["unstable", "stable"]),
        ("SIR, cycles", ["unstable", "unstable"]),
        ("MSEIR, below threshold", ["stable"]),
        ("MSEIR, cycles", ["unstable", "unstable"]),
    ],
)
def test_the_growth_bound_is_the_spectral_bound(name, verdicts):
    measured = growth_bounds.measure(name)
    assert [state.verdict for state, _ in measured] == verdicts
    for _, found in measured:
        assert found.difference < 1e-5
        assert found.agrees
        assert found.converged


def test_the_eigenvalues_play_no_part(cycling):
    wrong = replace(cycling.spectrum, eigenvalues=(), cycle=None, bound=epi.Estimate(-1, 1e-9))
    found = epi.growth_bound(replace(cycling, spectrum=wrong, _stored=replace(cycling._stored, stability=object())))
    assert found.rate.value == pytest.approx(cycling.spectrum.bound.value, abs=1e-5)
    assert not found.agrees
    assert "more than the errors allow" in repr(found)


@pytest.mark.slow
def test_a_faint_mode_that_decays_a_little_more_slowly_is_found():
    # The epidemic cycle, at -0.26125, hides the rightmost mode, at -0.25999, for thousands of years.
    state = epi.analyze(epi.example("seir_vaccination")).endemic[0]
    assert state.spectrum.cycle is not state.spectrum.dominant
    assert epi.growth_bound(state, tol=1e-4).difference < 1e-4


def test_the_ray_of_an_exponential_solution_is_left_out():
    found = epi.growth_bound(epi.analyze(epi.example("demographic_transition")).endemic[0])
    assert found.rate.value < -1e-3
    assert found.difference < 1e-5


def test_on_unbounded_ages_the_essential_spectrum_can_set_the_rate():
    model = epi.models.sir(recovery=1, kernel=0.5, max_age=np.inf, mortality=0.02)
    assert epi.growth_bound(epi.analyze(model).disease_free).rate.value == pytest.approx(-0.02, abs=1e-9)


def test_pure_ageing_dies_out_in_finite_time():
    found = epi.growth_bound(epi.analyze(epi.models.sir(recovery=5, kernel=0, max_age=60)).disease_free)
    assert found.rate.value == -np.inf
    assert found.agrees
    assert found.transient.amplification.value == pytest.approx(1, abs=2e-3)
    assert json.loads(dumps(found.to_dict()))["growth_bound"]["value"] is None


@pytest.mark.parametrize(("beta", "amplification"), [(13, 2.0), (19.5, 4.0), (52, 2.0)])
def test_the_amplification_is_the_size_of_an_outbreak(beta, amplification):
    # One case leads to 1 / (1 - R0) in all. Above threshold, the cases so far are R0 / (R0 - 1) times the present ones.
    state = epi.analyze(epi.example("sir_constant").with_parameters({"beta": beta})).disease_free
    transient = epi.growth_bound(state).transient
    assert transient.amplification.value == pytest.approx(amplification, rel=0.015)
    assert transient.compartments == ("S", "I")


def test_an_outbreak_confined_to_one_age_group_is_found():
    model = epi.models.sir(recovery=20, kernel=epi.Steps([0, 40], [[0, 0], [0, 120]]), max_age=60)
    transient = epi.growth_bound(epi.analyze(model).disease_free).transient
    assert transient.age > 40
    assert transient.amplification.value == pytest.approx(2, rel=0.02)


def test_the_plots_show_the_histories(cycling):
    found = epi.growth_bound(cycling)
    times, logs = found.plot().lines[0].get_data()
    assert np.polyfit(times[len(times) // 2 :], logs[len(times) // 2 :], 1)[0] * np.log(10) == pytest.approx(
        0.0195, abs=1e-3
    )
    assert found.transient.plot().lines[0].get_ydata().max() == found.transient.amplification.value


def test_bad_input_is_named(cycling):
    with pytest.raises(epi.ModelError, match="expected a State"):
        epi.growth_bound(epi.example("sir_cycles"))
    with pytest.raises(epi.ModelError, match="tol"):
        epi.growth_bound(cycling, tol=0)

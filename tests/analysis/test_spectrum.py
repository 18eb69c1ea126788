from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest

import spectral_epi as epi
from age_operators.spectrum import rightmost
from age_operators.spectrum.roots import Box, zeros_in_box
from age_operators.spectrum.tail import TailBound
from spectral_epi import Steps, models
from spectral_epi.analysis.result import equilibrium_of, stability_of
from spectral_epi.steady.spectrum.loops import loops_of
from tests.oracles import ode_state


@pytest.fixture(scope="module")
def state():
    return epi.analyze(epi.example("sir_cycles")).endemic[0]


def test_the_forms_of_the_generator_agree(state):
    generator = state.generator()
    dense, x = generator.to_dense(), np.cos(np.arange(generator.shape[0])) * (1 + 0.5j)
    assert generator.compartments == ("S", "I") and generator.weights.sum() == pytest.approx(120)
    assert generator.nodes.shape == generator.component.shape == x.shape
    assert np.allclose(generator.to_sparse().toarray(), dense)
    operator, z = generator.as_linear_operator(), 0.2 + 0.7j
    assert np.allclose(operator @ x, dense @ x) and np.allclose(operator.H @ x, dense.T @ x)
    shifted, solver = z * np.eye(len(x)) - dense, generator.resolvent(z)
    assert np.allclose(shifted @ (solver @ x), x) and np.allclose(shifted.conj().T @ (solver.H @ x), x)
    pencil, mass = generator.bordered()
    padded = np.r_[x, np.zeros(pencil.shape[0] - len(x))]
    assert np.allclose(np.linalg.solve((z * mass - pencil).toarray(), padded)[: len(x)], solver @ x)


def test_the_eigenfunction_belongs_to_the_eigenvalue(state):
    generator, top = state.generator(), state.spectrum.dominant
    x = np.choose(generator.component, [top.eigenfunction[name](generator.nodes) for name in generator.compartments])
    assert np.abs(generator.as_linear_operator() @ x - top.value * x).max() < 1e-6 * np.abs(x).max()
    assert sum(part(12.0) for part in top.eigenfunction.values()) == pytest.approx(0, abs=1e-14)
    assert top.period.value == pytest.approx(2 * np.pi / top.value.imag) and top.damping_time is None


def test_a_rectangle_holds_what_dense_qr_finds_there(state):
    found = epi.eigenvalues_in(state, (-0.12, 0.1), (-0.3, 1.5))
    dense = np.linalg.eigvals(state.generator(panels=24, degree=12).to_dense())
    inside = dense[(dense.real > -0.12) & (dense.imag > -0.3) & (dense.imag < 1.5)]
    assert found.complete and found.roots == len(inside) > 5
    assert max(np.abs(dense - z.value).min() for z in found.eigenvalues) < 1e-6


def _without_iterations(monkeypatch):
    monkeypatch.setattr(rightmost, "polish", lambda *_: np.empty(0, dtype=complex))
    monkeypatch.setattr(rightmost, "finder", lambda _: lambda seeds, spread, floor, known: known)


def test_a_count_that_disagrees_gives_no_verdict(monkeypatch):
    _without_iterations(monkeypatch)
    monkeypatch.setattr(rightmost, "zeros_in_box", lambda _, __, ___, known, find: (known, False))
    analysis = epi.analyze(epi.example("sir_cycles"))
    assert not analysis.converged
    assert [state.verdict for state in analysis.states] == ["undecided"] * 2 and "count" in analysis.endemic[0].reason


def test_the_box_search_finds_what_the_seeds_miss(monkeypatch, state):
    _without_iterations(monkeypatch)
    again = epi.analyze(epi.example("sir_cycles")).endemic[0]
    assert again.verdict == "unstable" and again.spectrum.dominant.value == pytest.approx(
        state.spectrum.dominant.value, abs=1e-10
    )


def test_an_unstable_pair_far_up_the_axis_is_not_missed():
    model = models.sir(recovery=40, kernel="0.01 + exp(-((b - 20) / 0.3)**2)", r0=8, max_age=30)
    state = epi.analyze(model).endemic[0]
    dense = np.linalg.eigvals(state.generator(degree=12, method="galerkin").to_dense())
    top = dense[np.argmax(np.where(dense.imag >= 0, dense.real, -np.inf))]
    assert (
        state.verdict == "unstable" and top.imag > 1.5 and state.spectrum.dominant.value == pytest.approx(top, abs=1e-4)
    )


def test_a_tolerance_out_of_reach_is_flagged_and_nothing_is_dropped():
    analysis = epi.analyze(epi.example("sir_cycles"), tol=1e-16)
    top = analysis.endemic[0].spectrum.dominant
    assert (
        not analysis.converged
        and not top.converged
        and "not converged" in str(top)
        and analysis.endemic[0].verdict == "unstable"
    )


def test_ageing_compartments_show_their_distance_from_the_truth():
    model = epi.example("sir_constant")
    truth = epi.analyze(model).endemic[0].spectrum.dominant.value
    coarse = epi.analyze(model, method="galerkin", degree=0, panels=40)
    state = coarse.endemic[0]
    top = state.spectrum.dominant
    assert state.generator().shape == (80, 80) and not coarse.converged
    assert 1e-3 < abs(top.value - truth) <= top.error < 1.01 * abs(top.value - truth)
    assert np.abs(np.linalg.eigvals(state.generator().to_dense()) - top.value).min() < 1e-9


def test_identical_separate_bands_give_a_triple_root_and_every_boundary_state():
    analysis = epi.analyze(models.sir(recovery=12, kernel=Steps([0, 20, 40], 200 * np.eye(3)), max_age=60))
    assert analysis.converged and analysis.disease_free.spectrum.roots == 3
    occupied = sorted(sum(state.force["foi"](age) > 0 for age in (10, 30, 50)) for state in analysis.endemic)
    assert occupied == [1, 2, 3] and sorted(state.verdict for state in analysis.endemic) == [
        "stable",
        "unstable",
        "unstable",
    ]


@pytest.mark.slow
def test_states_just_either_side_of_a_fold():
    model = epi.example("sir_several_states")
    fold = next(
        point for point in epi.continuation(model, "q", (10, 14)).points if point.kind == "fold"
    ).parameter.value
    assert [len(epi.analyze(model.with_parameters(q=fold * factor)).endemic) for factor in (1 - 1e-7, 1 + 1e-7)] == [
        1,
        3,
    ]


@pytest.mark.slow
def test_waning_immunity_is_counted_although_its_first_eigenvalue_is_deep_in_a_chain():
    model = models.sir(recovery=0.4, waning=1.8, kernel="0.04 + exp(-((b - 8) / 5)**2)", r0=6, max_age=100)
    analysis = epi.analyze(model)
    spectrum = analysis.endemic[0].spectrum
    assert analysis.converged and analysis.endemic[0].verdict == "stable" and spectrum.bound.value < -1
    assert epi.eigenvalues_in(analysis.endemic[0], (spectrum.right_of, 1), (-30, 30)).roots == spectrum.roots


@pytest.mark.parametrize("name", ["measles", "sir_cycles", "sir_several_states", "demographic_transition"])
@pytest.mark.parametrize("line", [-0.15, 0.02])
def test_the_bound_that_closes_the_contour_holds(name, line):
    """Against the transfer matrix itself, on a mesh that resolves every height tried."""
    counter = loops_of(equilibrium_of(epi.analyze(epi.example(name)).endemic[0]))[0].counter
    heights = np.geomspace(0.5, 30, 150)
    matrices, bound = TailBound(counter.base).sample(line, heights)
    frozen = matrices.array
    relative = np.linalg.solve(frozen, counter.function(line, 60).matrices(line + 1j * heights) - frozen)
    radius = np.abs(np.linalg.eigvals(relative)).max(axis=1)
    assert (radius <= 1.05 * bound + 1e-6).all() and (radius / bound).max() > 0.02


def test_a_double_root_within_one_loop_is_listed_once():
    groups = range(3)
    forces = {f"f{k}": epi.Force({f"I{j}": 1 if j == k else 1e-4 for j in groups}, 300) for k in groups}
    flows = {f"S{k} -> I{k}": f"f{k}" for k in groups} | {f"I{k} -> R": 20 for k in groups}
    names = [f"{letter}{k}" for letter in "SI" for k in groups]
    births = {"default": {f"S{k}": "1 / 3" for k in groups}}
    model = epi.Model([*names, "R"], names[3:], epi.Population(70), forces, flows, births=births)
    free = epi.analyze(model, modes=3).disease_free
    single, double = free.spectrum.eigenvalues[:2]
    exact = [(beta + np.sqrt(beta**2 - 4 * beta / 70)) / 2 - 20 for beta in (100.02, 99.99)]
    assert free.verdict == "unstable" and single.converged and abs(single.value - exact[0]) <= single.error
    assert double.converged and double.multiplicity == 2 and abs(double.value - exact[1]) <= double.error


def test_two_real_roots_in_the_first_step_of_a_contour_are_both_counted():
    def log_function(z):
        return np.log((z - 0.17) * (z - 1.06) * (z + 2.7) + 0j)

    roots, complete = zeros_in_box(log_function, Box(0, 46, -0.03, 46), 2.3, np.empty(0, dtype=complex))
    assert complete and roots == pytest.approx([1.06, 0.17])


@pytest.mark.parametrize("distance", [1e-6, 1e-10])
def test_the_error_of_an_eigenvalue_near_a_fold_includes_the_rounding_of_its_state(distance):
    beta, flows = 2.4 * (1 + distance), {"S -> I": "f", "I -> R": 5, "R -> I": "3 * f"}
    model = epi.Model(list("SIR"), ["I"], epi.Population(np.inf, 0.1), {"f": epi.Force("I", beta)}, flows)
    state = epi.analyze(model).endemic[-1]

    def change(s, i):
        return [0.1 * (1 - s) - beta * i * s, i * (beta * s + 3 * (beta * (1 - s - i)) - 5 - mp.mpf(0.1))]

    exact = ode_state(change, (state.prevalence["S"], state.prevalence["I"]))[1][0]
    assert abs(state.spectrum.dominant.value - exact) <= state.spectrum.dominant.error < 0.01 * abs(exact)


def test_a_count_that_disagrees_leaves_the_bound_unknown():
    found = stability_of(epi.analyze(epi.example("sir_constant")).endemic[0])
    assert found.bound.error < 1e-8 and replace(found, failure="the count disagrees").bound.error == np.inf

"""Each way of looking for eigenvalues, on a problem that is lost, or costs much more, without it."""

import logging

import mpmath as mp
import numpy as np
import pytest

import spectral_epi as epi
from age_operators.spectrum import counting
from age_operators.spectrum.guesses import real_roots
from age_operators.spectrum.loops import counted_roots
from age_operators.structured.solve import TransportSolver
from spectral_epi import Steps, models
from spectral_epi.analysis.result import equilibrium_of
from spectral_epi.features.operators.operator import operator_loops
from spectral_epi.steady.spectrum.loops import loops_of
from spectral_epi.steady.spectrum.stability import stability
from tests.analysis.test_properties import random_sir
from tests.features.operators.test_operator import lambert_roots


@pytest.fixture
def solves(monkeypatch):
    """The panels that each solve with z - T passes through: a measure of work that no clock disturbs."""
    done, original = [], TransportSolver.__init__

    def recorded(self, transport, z=0.0, keep=True):
        done.append(np.size(z) * transport.mesh.panels)
        original(self, transport, z, keep)

    monkeypatch.setattr(TransportSolver, "__init__", recorded)
    return done


def two_bands(mortality=0.0):
    return models.sir(
        recovery=24, kernel=Steps([0, 15], [[3.1, 1.2], [1.5, 3.7]]), r0=3.4, max_age=80, mortality=mortality
    )


def waning_in_six_bands():
    values = [
        [11.9, 17.4, 0.4, 1.9, 1.3, 0.7],
        [0.1, 10.1, 18.7, 0.5, 21.0, 2.9],
        [0.4, 2.0, 10.1, 0.5, 1.0, 1.7],
        [0.5, 0.2, 0.8, 11.2, 0.6, 0.8],
        [4.5, 7.8, 7.9, 0.3, 10.6, 2.7],
        [1.9, 11.5, 1.1, 4.5, 0.5, 10.4],
    ]
    force = epi.Force("I", Steps([0, 9.2, 18.2, 30.6, 32.7, 43.9], values), r0=18.4)
    flows = {"S -> E": "foi", "E -> I": 2.08, "I -> R": 4.93, "R -> S": 0.695}
    return epi.Model(list("SEIR"), ["E", "I"], epi.Population(64, 0.0041), {"foi": force}, flows)


def six_bands():
    values = np.random.default_rng(0).uniform(0, 3, (6, 6)) + np.diag([25, 13, 17, 16, 11, 10])
    return models.sir(recovery=40, kernel=Steps(np.arange(6) * 10.0, values), r0=1.6, max_age=60)


def gamma_stages():
    flows = {
        "S -> E": "foi",
        "E -> I": {"duration": "gamma", "mean": "9 * days", "shape": 3.5},
        "I -> R": {"duration": "gamma", "mean": "6 * days", "shape": 2.5},
    }
    host = epi.Population(ages=False, mortality=0.02)
    return epi.Model(list("SEIR"), ["E", "I"], host, {"foi": epi.Force("I", 1, r0=15)}, flows)


def waning():
    return models.sir(recovery=0.4, waning=1.8, kernel="0.04 + exp(-((b - 8) / 5)**2)", r0=6, max_age=100)


# The model, the modes, the state, and the most panel solves: about twice what they take.
CASES = {
    "the Perron root": (two_bands, 1, 0, 800),
    "a change of sign": (lambda: epi.example("sir_several_states"), 1, 2, 4_000),
    "the pencil": (six_bands, 4, 0, 9_000),
    "the resonance": (lambda: epi.example("sir_constant"), 1, 1, 3_000),
    "scans that stop within a chain": (lambda: two_bands(0.013), 3, 0, 180_000),
    "bisection between lines": (two_bands, 3, 0, 500_000),
    "a line behind better roots": (waning, 1, 1, 45_000),
    "a cheap trial in the chains": (waning_in_six_bands, 1, 1, 100_000),
    "a low tail, and interpolated maps": (gamma_stages, 1, 1, 5_000),
}


@pytest.mark.parametrize("case", CASES)
def test_the_rightmost_eigenvalues_are_found_with_little_work(case, solves):
    model, modes, index, most = CASES[case]
    state = epi.analyze(model(), modes=modes).states[index]
    solves.clear()
    found = stability(equilibrium_of(state))
    assert not found.failure and not found.warnings and len(found.roots) >= modes and sum(solves) < most
    dense = np.linalg.eigvals(state.generator(degree=8).to_dense())
    top = dense[dense.real.argmax()]
    assert found.roots[0].value == pytest.approx(complex(top.real, abs(top.imag)), rel=1e-3)


def test_short_scans_find_the_first_roots_of_a_chain(solves):
    found = epi.AgeOperator(1, B=40).spectrum(4).eigenvalues
    assert [z.value for z in found[:4]] == pytest.approx(lambert_roots(40, 4), rel=1e-9) and sum(solves) < 12_000


def test_hints_save_work_and_change_nothing(solves):
    equilibrium = equilibrium_of(epi.analyze(waning()).endemic[0])
    solves.clear()
    cold = stability(equilibrium).roots[0].value
    without = sum(solves)
    solves.clear()
    assert stability(equilibrium, np.array([1.001 * cold])).roots[0].value == pytest.approx(cold, rel=1e-8)
    assert sum(solves) < without / 2


def brief_fertility(offspring, width=0.01):
    """The operator, whose roots lie nearly on a vertical line, and the rightmost root of Lotka's equation."""
    operator = epi.AgeOperator(1, B=lambda a: offspring / width * (a > 1 - width), breaks=[1 - width])
    root = mp.findroot(lambda z: offspring * mp.exp(-z) * mp.expm1(width * z) / (width * z) - 1, mp.log(offspring))
    return operator, complex(root)


def test_the_line_moves_past_the_axis_where_unstable_roots_are_crowded():
    operator, exact = brief_fertility(3)
    assert operator.spectrum().dominant.value == pytest.approx(exact, rel=1e-9)


def test_the_line_moves_towards_the_axis_where_a_count_is_too_dear(monkeypatch):
    monkeypatch.setattr(counting, "_MAX_WORK", 0)
    monkeypatch.setattr(counting, "_FEW_SAMPLES", 130)
    operator, exact = brief_fertility(0.1)
    spectrum = operator.spectrum()
    assert exact.real < spectrum.right_of < 0 and spectrum.roots == 0
    assert spectrum.dominant.value == pytest.approx(exact, rel=1e-9)


def test_a_seed_that_overshoots_its_root_does_not_hide_it():
    weak, strong = sorted(
        operator_loops(epi.AgeOperator(1, B=np.diag([1.5, 3.0]))), key=lambda loop: loop.block.channels[0]
    )
    exact = lambert_roots(3, 1)[0]
    found = counted_roots({weak: np.empty(0, dtype=complex), strong: np.array([exact + 1])}, 1, 1.0)
    assert [root.value for root in found.roots] == pytest.approx([exact], rel=1e-9)


def test_several_seeds_on_the_real_axis_are_roots():
    state = epi.analyze(six_bands()).disease_free
    seeds = real_roots(next(loop for loop in loops_of(equilibrium_of(state)) if loop.positive).counter, 4, True)
    generator = state.generator(degree=14)
    infected = generator.component == generator.compartments.index("I")
    dense = np.linalg.eigvals(generator.to_dense()[np.ix_(infected, infected)])
    assert len(seeds) >= 4 and np.abs(seeds[:4, None] - dense).min(axis=1).max() < 1e-3


@pytest.mark.parametrize("model", [random_sir(9), epi.example("chronic_infection")], ids=["by a chain", "damped"])
def test_a_cycle_that_is_one_eigenvalue_is_given_as_that(model):
    state = epi.analyze(model).endemic[0]
    cycle, dense = state.spectrum.cycle, np.linalg.eigvals(state.generator(degree=12).to_dense())
    assert not cycle.band and np.abs(dense - cycle.value).min() < 1e-5


def test_the_log_gives_the_line_the_height_and_the_count(caplog):
    with caplog.at_level(logging.INFO, "age_operators"):
        line = epi.AgeOperator(1, B=2).spectrum().right_of
    assert f"scanning Re z = {line:.6g} up to the height" in caplog.text
    assert f"to the right of Re z = {line:.6g}, the count is 1 and the search found 1" in caplog.text
    assert "the eigenvalue near 1.594" in caplog.text

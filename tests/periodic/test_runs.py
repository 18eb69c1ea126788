"""The search's simulations: the kernel's quadratic system against the equations of motion, integrated by SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spectral_epi as epi
from age_operators.periodic import quadratic
from spectral_epi.periodic import meshes
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.family import Calibrated
from spectral_epi.periodic.quadratic import QuadraticForm
from spectral_epi.periodic.runs import ever_finer
from spectral_epi.periodic.threshold import bind_periodic

SEASON = "(1 + 0.3 * cos(2 * pi * t))"
BANDS = {"ages": [0, 4], "values": [[30, 8], [8, 15]]}
FLOWS = {"S -> I": "foi", "I -> R": 6, "R -> S": 0.3}
FEATURES = {
    "bands": {},
    "no ages": {"population": epi.Population(ages=False, mortality=0.1), "kernel": 20},
    "a tail": {"population": epi.Population(np.inf, 0.1)},
    "flows in time": {"flows": FLOWS | {"I -> R": "6 + sin(2 * pi * t)", "R -> I": f"0.1 * foi * {SEASON}"}},
    "imports": {"imported": f"1e-3 * {SEASON}"},
    "a pulse": {"pulses": {"S -> R": {"ages": [1], "shares": [f"0.3 * {SEASON}"]}}},
    "births and deaths": {
        "population": epi.Population(12, 0.05, fertility="0.3 * between(a, 2, 8)"),
        "vital": {"I": epi.Vital(excess_mortality=0.5)},
    },
    "a pool": {"pools": ["W"], "source": {"I": 1, "W": 0.1}, "kernel": 20, "flows": FLOWS | {"-> W": "foi", "W ->": 9}},
}


def reference_of(population=None, kernel=BANDS, flows=FLOWS, source="I", imported=None, **keys):
    force = epi.Force(source, kernel, scale=SEASON, **({"imported": imported} if imported else {}))
    infected = ["I", *keys.get("pools", [])]
    model = epi.Model(list("SIR"), infected, population or epi.Population(12), {"foi": force}, flows, period=1, **keys)
    problem = bind_periodic(model)
    dynamics = Calibrated(problem, problem.scales, problem.scales).dynamics(meshes.search_edges(problem), 3, "search")
    return Cycle.constant(dynamics, meshes.first_times(problem, 3), np.where(dynamics.infected, 0.01, 0.4))


@pytest.mark.skipif(quadratic.kernel is None, reason="the kernel is not compiled")
@pytest.mark.parametrize("feature", FEATURES)
def test_the_kernel_steps_the_equations_of_motion(feature):
    reference = reference_of(**FEATURES[feature])
    dynamics, start = reference.dynamics, reference.states[0]
    starts = np.array([start, start * np.where(dynamics.infected, 1e-200, 1)])
    times = np.add.outer([0, 0.05], np.linspace(0, 0.05, 41))
    found = QuadraticForm(dynamics).at(times, start).steps(np.full(2, 0.05), 0, 2, starts)[-1]
    for own, end in zip(starts, found, strict=True):

        def rate(t, state):
            return dynamics.rate(dynamics.system.at_times(t), state[None])[0]

        wanted = solve_ivp(rate, (0, 0.1), own, "DOP853", rtol=1e-9, atol=1e-300, first_step=1e-3).y[:, -1]
        assert end == pytest.approx(wanted, rel=1e-6, abs=0)


@pytest.mark.parametrize("rate", ["min(foi, 50)", "foi / (1 + foi)", "foi * foi"])
def test_a_flow_that_is_not_linear_in_the_force_is_stepped_by_the_equations_themselves(rate):
    reference = reference_of(flows=FLOWS | {"S -> I": rate})
    assert QuadraticForm(reference.dynamics).at(np.linspace(0, 1, 5)[None], reference.states[0]) is None
    assert np.isfinite(next(ever_finer(reference)).period(reference.states[:1])).all()


def test_classical_and_exponential_steps_agree_across_a_campaign(monkeypatch):
    reference = reference_of(campaigns={"S -> R": {"times": [0.4], "shares": ["0.5 * between(a, 1, 4)"]}})

    def cases():
        runs = next(runs for runs in ever_finer(reference) if len(runs.edges) > 40)
        return runs.period(reference.states[:1])[-1] @ reference.dynamics.cases

    classical = cases()
    monkeypatch.setattr("spectral_epi.periodic.quadratic.kernel", None)
    assert cases() == pytest.approx(classical, rel=1e-4)

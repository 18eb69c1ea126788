"""Age and the time since entry together, against closed forms and quadratures along cohorts."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq

import spectral_epi as epi
from age_operators.mesh.elements import element, gauss
from age_operators.mesh.panels import Mesh
from age_operators.structured.delay_line import DelayLine, hankel_basis, legendre_basis

END, BETA = 70.0, 30.0


def sir(flows, source="I", kernel=BETA, compartments="SIR", max_age=END, **more):
    return epi.Model(
        compartments=list(compartments),
        infected=["I"],
        population=epi.Population(max_age=max_age, mortality=0.02 if max_age == np.inf else None),
        forces={"foi": epi.Force(source=source, kernel=kernel)},
        flows={"S -> I": "foi", **flows},
        **more,
    )


def gamma(mean, shape=2.5):
    return {"duration": "gamma", "mean": mean, "shape": shape}


def fixed(mean):
    return {"duration": "fixed", "mean": mean}


def integral(function, lower, upper, points=()):
    return quad(function, lower, upper, points=points or None, epsabs=1e-14, epsrel=1e-13, limit=300)[0]


def covers(estimate, exact, tol=1e-8):
    return abs(estimate.value - exact) <= estimate.error + 1e-12 * abs(exact) and estimate.error < tol * abs(exact)


def r0_of(model):
    return epi.next_generation(model).number


@cache
def tuberculosis():
    return epi.analyze(epi.example("tuberculosis")).endemic[0]


def response(line, data, z):
    """Of the integral of w against the data, to the inflow exp(z t)."""
    return line.integrals(data) @ np.linalg.inv(z * np.eye(len(line.basis)) - line.matrix())[:, 0]


@pytest.mark.parametrize("size", [2, 3, 4])
def test_polynomials_give_a_delay_to_twice_their_order(size):
    mesh = Mesh(np.array([0.0, 1.0]), element("galerkin", 16))
    line = DelayLine(mesh, legendre_basis(mesh, 0, 1, size), np.ones(size, dtype=bool), np.zeros(size))
    errors = [abs(response(line, np.ones((1, 16)), z) + np.expm1(-z) / z) for z in (0.2j, 0.1j)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * size - 1, abs=0.05)


def test_the_error_of_singular_functions_follows_their_tolerance():
    mesh = Mesh(np.append(0, 2.0 ** np.arange(-14, 7)), element("galerkin", 16))
    survival, z, sizes = stats.gamma(2.5).sf(mesh.nodes), 0.3 + 2j, []
    for tol in (1e-4, 1e-7, 1e-10):
        basis, _ = hankel_basis(mesh, 0.0, survival[None], tol, 40)
        line = DelayLine(mesh, basis, np.ones(len(basis), dtype=bool), np.zeros(len(basis)))
        assert abs(response(line, survival, z) - (1 - (1 + z) ** -2.5) / z) < 30 * tol
        sizes.append(len(basis))
    assert sizes[0] < sizes[1] < sizes[2] < 16


@pytest.mark.parametrize(
    ("stay", "survival"),
    [
        (fixed(0.3), lambda tau: 1.0 * (tau < 0.3)),
        (gamma(0.2, 1.5), stats.gamma(1.5, scale=0.2 / 1.5).sf),
        ({"duration": "weibull", "mean": np.sqrt(np.pi) / 8, "shape": 2}, lambda tau: np.exp(-16 * tau**2)),
        ({"duration": "lognormal", "mean": 1, "sd": 0.5}, stats.lognorm(np.log(1.25) ** 0.5, scale=1.25**-0.5).sf),
        (lambda tau: 8 * tau, lambda tau: np.exp(-4 * tau**2)),
        ({"tau": [0, 0.3], "values": [1, 6]}, lambda tau: np.exp(-tau - 5 * max(tau - 0.3, 0))),
    ],
)
def test_r0_is_covered_by_its_error(stay, survival):
    exact = BETA * integral(lambda tau: survival(tau) * np.exp(-tau) * (1 - tau / END), 0, END, (0.3, 3))
    assert covers(r0_of(sir({"I -> R": stay}, source={"I": "exp(-tau)"})), exact)


@pytest.mark.parametrize(
    ("stay", "lost"),
    [
        ("tau * (1 + (a - tau) / 100)", lambda entry, tau: tau**2 / 2 * (1 + entry / 100)),
        ("1 + exp(-tau) * 3 * exp(-a / 4)", lambda entry, tau: tau + 2.4 * np.exp(-entry / 4) * -np.expm1(-1.25 * tau)),
        ({"tau": [0], "values": ["1 + a / 50"]}, lambda entry, tau: tau + (entry * tau + tau**2 / 2) / 50),
        (
            {"duration": "weibull", "mean": "2 - (a - tau) / 100", "shape": 2},
            lambda entry, tau: np.pi / 4 * (tau / (2 - entry / 100)) ** 2,
        ),
        (
            {"duration": "weibull", "mean": "2 + 4 * exp(-(a - tau) / 4)", "shape": 2},
            lambda entry, tau: np.pi / 4 * (tau / (2 + 4 * np.exp(-entry / 4))) ** 2,
        ),
    ],
)
def test_a_stay_that_depends_on_age_too(stay, lost):
    nodes, weights = gauss(400)
    entries = END * nodes[:, None]
    exact = BETA * weights @ ((END - entries) * np.exp(-lost(entries, (END - entries) * nodes))) @ weights
    assert covers(r0_of(sir({"I -> R": stay})), exact)


def test_an_erlang_hazard_equals_its_stages_on_real_contacts(shared):
    model = epi.load(shared / "cases" / "measles_niger.toml")
    rate = "(2 / (8 * days))"
    stages, hazard = (
        epi.analyze(replace(model, flows={**model.flows, "E -> I": flow})).endemic[0]
        for flow in (gamma("8 * days", 2), f"{rate}**2 * tau / (1 + {rate} * tau)")
    )
    assert hazard.verdict == stages.verdict == "stable"
    assert dict(hazard.prevalence) == pytest.approx(dict(stages.prevalence), rel=1e-9)
    assert hazard.spectrum.dominant.value == pytest.approx(stages.spectrum.dominant.value, rel=1e-9)


def test_a_fixed_stay_has_the_roots_of_its_characteristic_equation():
    free, endemic = epi.analyze(sir({"I -> R": fixed(0.1)}, max_age=np.inf)).states

    def stay(z):
        return -np.expm1(-0.1 * (z + 0.02)) / (z + 0.02)

    assert covers(free.spectrum.bound, brentq(lambda z: BETA * stay(z) - 1, 1, 50, xtol=1e-14))
    force, z = 0.02 * (BETA * stay(0) - 1), endemic.spectrum.dominant.value
    assert abs(stay(z) / stay(0) * (z + 0.02) / (z + 0.02 + force) - 1) < 1e-10


def vaccinated(flows):
    pulses = {"S -> V": {"ages": [1], "shares": ["coverage"]}}
    more = {"parameters": {"coverage": 0.5}, "controls": ["coverage"], "pulses": pulses}
    return sir({"I -> R": 10, **flows}, compartments="SIRV", **more)


@pytest.mark.slow
def test_protection_that_fades_under_a_force():
    (state,) = epi.analyze(vaccinated({"V -> I": "foi * (1 - 0.9 * exp(-tau / 10))"})).endemic
    force = state.force["foi"](5.0)

    def protected(tau):
        return 0.5 * np.exp(-force * (1 + tau + 9 * np.expm1(-tau / 10))) / END

    assert state.prevalence["V"] == pytest.approx(integral(protected, 0, END - 1), abs=state.prevalence_error["V"])
    density = state.since_entry("V")
    assert density(20, 3) == 0
    assert density.cohorts[1.0](7.0) == pytest.approx(protected(7.0), rel=1e-9)


@pytest.mark.parametrize(("stay", "at_risk"), [(10, 7), (100, 6.5)])
def test_a_cohort_leaves_a_fixed_stay_exactly(stay, at_risk):
    forces = {"foi": epi.Force(source="I", kernel="30 * between(a, 0, 12)")}
    outcomes = {"given": {"pulse": "S -> V"}, "ended": {"flow": "V -> S"}}
    found = epi.analyze(replace(vaccinated({"V -> S": fixed(stay)}), forces=forces, outcomes=outcomes))
    assert covers(found.reproduction_number, 3 * at_risk / END)
    assert found.disease_free.outcomes["given"].value == pytest.approx(0.5 / END)
    assert found.disease_free.outcomes["ended"].value == pytest.approx(0.5 / END * (stay < END))
    assert found.disease_free.since_entry("V").cohorts[1.0](3.0) == pytest.approx(0.5 / END)


def test_newborns_leave_a_fixed_stay_exactly():
    model = sir({"I -> R": 10, "M -> S": fixed(0.5)}, compartments="MSIR")
    assert covers(r0_of(model), 3 * (END - 0.6) / END)


@pytest.mark.parametrize("age", [3.0, 30.0])
def test_the_density_in_tau_adds_up_to_that_in_age(age):
    nodes, weights = gauss(60)
    density = tuberculosis().since_entry("L")
    assert density(age, age * nodes) @ weights * age == pytest.approx(tuberculosis().density["L"](age), rel=1e-9)
    assert density(age, age + 1) == 0


def test_the_density_as_a_table_and_a_plot():
    pytest.importorskip("pandas")
    density = tuberculosis().since_entry("L")
    row = density.to_pandas(10).iloc[12]
    assert row["density"] == pytest.approx(density(row["age"], row["tau"]))
    assert density.plot().get_ylabel() == "time since entering L"
    with pytest.raises(epi.ModelError, match="not a compartment that is followed"):
        tuberculosis().since_entry("I")


def test_the_modes_of_the_stages_are_not_listed_as_eigenvalues():
    (free,) = epi.analyze(sir({"I -> R": {"duration": "lognormal", "mean": 0.25, "sd": 0.15}}, kernel=2)).states
    assert free.verdict == "stable"
    assert not free.spectrum.eigenvalues


def test_a_fixed_stay_longer_than_life_never_ends():
    assert covers(r0_of(sir({"I -> R": fixed(100)})), BETA * END / 2)


def test_steps_in_tau_may_hold_a_force():
    model = vaccinated({"V -> I": {"tau": [0, 20], "values": [0, "foi"]}})
    assert r0_of(model).value == pytest.approx(3 * (END - 10 - 0.1) / END, rel=1e-3)


def test_a_restart_lengthens_a_fixed_stay():
    model = sir({"I -> R": fixed(0.1), "I -> I": 5}, max_age=np.inf)
    assert covers(r0_of(model), BETA / (5.02 / -np.expm1(-0.502) - 5))


def test_each_level_has_its_own_stay():
    strata = {"sex": {"levels": ["f", "m"]}}
    model = sir({"I -> R": gamma("stay")}, parameters={"stay": {"f": 0.2, "m": 0.1}}, strata=strata)
    assert covers(r0_of(model), BETA * np.mean([mean - 0.7 * mean**2 / END for mean in (0.2, 0.1)]))


def test_other_parameters_get_the_stages_that_they_need():
    model = sir({"I -> R": gamma(0.2, "shape")}, parameters={"shape": 3.5}).with_parameters(shape=30.5)
    assert covers(r0_of(model), BETA * (0.2 - 0.02 * (1 + 1 / 30.5) / END))


def test_a_simulation_of_a_hazard_equals_that_of_its_stages():
    flows = {"I -> R": 10}, {"V -> S": gamma(2, 2)}, {"V -> S": "tau / (1 + tau)"}
    campaigns = {"S -> V": {"times": [0.2], "shares": ["0.5 * between(a, 0, 10)"]}}
    stages, hazard = (
        epi.simulate(sir(flows[0] | own, compartments="SIRV", campaigns=campaigns), 2, start="steady", times=[1, 2])
        for own in flows[1:]
    )
    for name in "SIRV":
        assert hazard.prevalence[name] == pytest.approx(stages.prevalence[name], rel=1e-5)
    assert hazard.profile_at(5.0, 2)["V"] == pytest.approx(stages.profile_at(5.0, 2)["V"], rel=1e-5)


def test_a_simulation_stays_at_a_state_and_refuses_other_durations():
    model = sir({"I -> R": gamma("stay")}, parameters={"stay": 0.2})
    (state,) = epi.analyze(model).endemic
    assert epi.simulate(model, 1, start=state).prevalence["I"] == pytest.approx(state.prevalence["I"], rel=1e-5)
    with pytest.raises(epi.ModelError, match="same durations"):
        epi.simulate(model.with_parameters(stay=0.3), 1, start=state)


def test_norms_are_refused():
    with pytest.raises(epi.ModelError, match="both age and the time since entry"):
        epi.condition_numbers(tuberculosis())


@pytest.mark.parametrize(
    ("flows", "more", "message"),
    [
        ({"I -> R": "exp(-foi * tau)"}, {}, "factors of their own"),
        ({"I -> R": "1 + between(a - tau, 5, 10)"}, {}, "factors of their own"),
        ({"I -> R": "1 - tau"}, {}, "not negative"),
        ({"I -> R": "foi * exp(-tau) - 1"}, {}, "not negative"),
        ({"I -> R": fixed(1), "I -> S": "tau**-0.5"}, {}, "finite at tau = 0"),
        ({"I -> R": fixed("1 + between(a, 5, 10)")}, {}, "compartment of its own"),
        ({"I -> R": fixed("1 + 9 * exp(-a)")}, {}, "must leave later"),
        ({"I -> R": fixed("1 - a / 10")}, {}, "must be positive"),
        ({"I -> R": fixed("1 + a / 10"), "I -> S": "tau"}, {}, "nothing else"),
        ({"I -> R": fixed(1), "I -> S": fixed(2)}, {}, "two fixed durations"),
        ({"I -> R": 1, "I -> I": 1}, {}, "goes nowhere"),
        ({"I -> R": "tau * (1 + a)"}, {"max_age": np.inf}, "finite population.max_age"),
        ({"I -> R": "exp(-tau)"}, {"max_age": np.inf}, "finite population.max_age"),
        ({"I -> R": "tau", "I -> I": 1}, {"outcomes": {"again": {"flow": "I -> I"}}}, "sets the clock back"),
        (
            {"I -> R": gamma("stay")},
            {"parameters": {"stay": {"f": 1, "m": 2}}, "strata": {"s": {"levels": ["f", "m"], "moves": {"f -> m": 1}}}},
            "people who move",
        ),
    ],
)
def test_what_cannot_be_followed_is_refused_with_its_key(flows, more, message):
    with pytest.raises(epi.ModelError, match=f"I -> .*{message}"):
        sir(flows, **more)


def test_a_pool_still_needs_a_whole_shape():
    malaria = epi.example("malaria")
    with pytest.raises(epi.ModelError, match=r"in a pool.*shape = 3"):
        replace(malaria, flows={**malaria.flows, "V ->": gamma(0.03, 2.6)})


@pytest.mark.parametrize("seed", range(2))
def test_an_erlang_hazard_equals_its_stages_among_other_features(seed):
    rate, deaths, share, move = np.random.default_rng(seed).uniform([4, 0.05, 0.1, 0.01], [9, 0.3, 0.6, 0.1]).tolist()
    more = {
        "pulses": {"I -> S": {"ages": [3], "shares": [share]}},
        "strata": {"risk": {"levels": ["low", "high"], "moves": {"low -> high": move}}},
        "outcomes": {"recoveries": {"flow": "I -> R", "weight": "a"}},
    }
    stages, hazard = (
        epi.analyze(sir({"I -> R": flow, "I ->": deaths}, kernel="20 * (1 + exp(-a / 10))", **more)).endemic[0]
        for flow in (gamma(2 / rate, 2), f"{rate}**2 * tau / (1 + {rate} * tau)")
    )
    assert dict(hazard.prevalence) == pytest.approx(dict(stages.prevalence), rel=1e-9)
    assert hazard.outcomes["recoveries"].value == pytest.approx(stages.outcomes["recoveries"].value, rel=1e-9)
    assert hazard.spectrum.dominant.value == pytest.approx(stages.spectrum.dominant.value, rel=1e-8)


def test_a_hazard_equals_its_stages_in_a_population_that_sets_its_own_size():
    def endemic(recovery):
        host = epi.Population(10, "0.1 + 0.001 * N", fertility="0.6 * between(a, 1, 8)")
        forces, vital = {"foi": epi.Force("I", 0.05, incidence="density")}, {"I": epi.Vital(excess_mortality=0.5)}
        flows = {"S -> I": "foi", "I -> R": recovery}
        (state,) = epi.analyze(
            epi.Model(list("SIR"), ["I"], host, forces, flows, vital=vital, totals={"N": {}})
        ).endemic
        return state.prevalence["I"], state.totals["N"].value, state.spectrum.dominant.value

    assert endemic("16 * tau / (1 + 4 * tau)") == pytest.approx(endemic(gamma(0.5, 2)), rel=1e-8)

"""Hosts without ages, times since entry, and hidden stages."""

import math
from dataclasses import replace

import mpmath
import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.analysis.result import equilibrium_of
from spectral_epi.steady.spectrum.loops import loops_of
from spectral_epi.steady.spectrum.strip import _gamma_stay

from ..constant_rates import KINDS, random_case


def stay(kind, mean, **spread):
    return {"duration": kind, "mean": mean, **spread}


def model(flows, names="SIR", source="I", kernel=24, mortality=0.02, max_age=None, force=None, **more):
    host = epi.Population(max_age, mortality=mortality, ages=max_age is not None)
    forces = {"foi": epi.Force(source, kernel, **(force or {}))}
    infection = {f"S -> {names[1]}": "foi"}
    return epi.Model(list(names), [n for n in names if n in "EI"], host, forces, infection | flows, **more)


def by_hand(max_age=None):
    flows = {"S -> A": "foi", "A -> B": 24, "B -> R": 24, "A -> S": 1, "B -> S": 1, "R -> S": 0.5}
    host = epi.Population(max_age, mortality=0.02, ages=max_age is not None)
    return epi.Model(list("SABR"), ["A", "B"], host, {"foi": epi.Force({"A": 1, "B": 1}, 24)}, flows)


def staged(max_age=None, shape=2, **more):
    return model({"I -> R": stay("gamma", 1 / 12, shape=shape), "I -> S": 1, "R -> S": 0.5}, max_age=max_age, **more)


@pytest.mark.parametrize("seed", range(100, 100 + len(KINDS)))
def test_constant_rates_agree_with_ages_without_them_and_with_their_differential_equation(seed):
    case = replace(random_case(seed), fertility=None)
    aged = replace(case.model, population=epi.Population(np.inf, mortality=case.mortality))
    plain = replace(aged, population=epi.Population(ages=False, mortality=case.mortality))
    followed = {
        arrow: f"({rate}) * (1 + 0 * tau)" if arrow.startswith(("I ", "R ")) else rate
        for arrow, rate in aged.flows.items()
    }
    first, *others = (epi.analyze(own, modes=2) for own in (aged, plain, replace(plain, flows=followed)))
    for analysis in others:
        assert analysis.converged, analysis.warnings
        assert analysis.r0.value == pytest.approx(first.r0.value, rel=1e-10)
        for state, same in zip(analysis.states, first.states, strict=True):
            y = case.point(state)
            exact, edge = case.eigenvalues(y), state.spectrum.essential_edge
            assert np.abs(case.rate(y)).max() < 1e-9
            assert y == pytest.approx(case.point(same), rel=1e-9, abs=1e-14)
            assert state.population.value == pytest.approx(same.population.value, rel=1e-10)
            assert state.verdict == same.verdict == ("stable" if exact.real.max() < 0 else "unstable")
            bound = max(exact.real.max(), edge.value if edge else -np.inf)
            assert state.spectrum.bound.value == pytest.approx(bound, rel=1e-9, abs=1e-9)
            for z in state.spectrum.eigenvalues:
                assert np.abs(exact - z.value).min() <= z.error + 1e-12 * np.abs(exact).max()


@pytest.mark.parametrize(
    ("flow", "survival", "end"),
    [
        (stay("gamma", 1, shape=0.2), lambda t: mpmath.gammainc(0.2, 0.2 * t, regularized=True), 200),
        (stay("weibull", 2, shape=0.5), lambda t: mpmath.exp(-mpmath.sqrt(t)), 2000),
        (stay("lognormal", 1, sd=1), lambda t: mpmath.ncdf(-mpmath.log(t * 2**0.5) / math.log(2) ** 0.5), 1000),
        ("0.5 / sqrt(tau)", lambda t: mpmath.exp(-mpmath.sqrt(t)), 2000),
        (lambda tau: 3 * tau**2, lambda t: mpmath.exp(-(t**3)), 5),
        ("0.01 * exp(tau)", lambda t: mpmath.exp(-0.01 * mpmath.expm1(t)), 10),
        ("3 / (2 - tau)", lambda t: (1 - t / 2) ** 3, 2),
        ({"tau": [0, 1], "values": [0, 2]}, lambda t: mpmath.exp(-2 * max(t - 1, 0)), 30),
    ],
)
def test_singular_and_unbounded_hazards_keep_ten_digits(flow, survival, end):
    analysis = epi.analyze(model({"I -> R": flow}, kernel=5))
    cuts = [0, *(time for time in (1, 4, 8, 40) if time < end), end]

    def offspring(z):
        return float(5 * mpmath.quad(lambda t: survival(t) * mpmath.exp(-(z + 0.02) * t), cuts))

    assert analysis.converged
    assert analysis.r0.value == pytest.approx(offspring(0), rel=1e-10)
    assert offspring(analysis.disease_free.spectrum.bound.value) == pytest.approx(1, rel=1e-10)
    assert analysis.endemic[0].prevalence["S"] == pytest.approx(1 / offspring(0), rel=1e-10)


def test_a_fixed_period_before_a_singular_one_can_be_counted():
    flows = {"E -> I": stay("fixed", 0.025), "I -> R": stay("gamma", 0.016, shape=0.5)}
    analysis = epi.analyze(model(flows, "SEIR", kernel=400))
    (state,), r0 = analysis.endemic, analysis.r0.value
    z = state.spectrum.dominant.value + 0.02
    assert state.verdict == "stable"
    assert abs(400 * np.exp(-0.025 * z) * (1 - (1 + 0.032 * z) ** -0.5) / r0 - z - 0.02 * (r0 - 1)) < 1e-10


@pytest.mark.slow
def test_a_long_smooth_immunity_after_a_short_infection():
    """Its eigenfunction oscillates hundreds of times over the stay, and the count does not resolve that."""
    flows = {"I -> R": stay("fixed", 0.02), "R -> S": stay("gamma", 10, shape=2.5)}
    analysis = epi.analyze(model(flows, kernel=300))
    state = analysis.endemic[0]
    s, force = state.spectrum.dominant.value + 0.02, state.force["foi"](0)
    offspring = 300 * -np.expm1(-0.02 * s) / s / analysis.r0.value
    assert analysis.converged
    assert abs(offspring - 1 - force * (1 - np.exp(-0.02 * s) * (1 + 4 * s) ** -2.5) / s) < 1e-10


@pytest.mark.parametrize("latent", [50, stay("fixed", 0.02)])
def test_a_strip_with_no_eigenvalue_is_cleared(latent):
    analysis = epi.analyze(model({"E -> I": latent, "I -> S": stay("gamma", 1, shape=0.5)}, "SEI", kernel=3))
    spectrum = analysis.endemic[0].spectrum
    assert analysis.converged and not spectrum.eigenvalues
    assert spectrum.bound.value == pytest.approx(-0.52) and spectrum.bound.error < 1e-9


def test_the_pools_that_stand_for_a_gamma_stay_have_its_eigenvalues():
    own = model({"I -> R": 12, "R -> I": "0.1 * foi", "R -> S": stay("gamma", 2, shape=6.5)}, kernel=30)
    state = epi.analyze(own).endemic[0]
    (loop,) = loops_of(equilibrium_of(state))
    matrix = _gamma_stay(loop, 0).replacing(loop.counter.base, 0, 1e-9)
    assert np.abs(matrix.pool_eigenvalues - state.spectrum.dominant.value).min() < 1e-5


def test_a_strip_that_holds_the_dominant_eigenvalue_is_not_cleared():
    analysis = epi.analyze(model({"I -> S": stay("gamma", 1, shape=0.5)}, "SI", kernel=0.1, mortality=None))
    root = mpmath.findroot(lambda z: 0.1 * (1 - (1 + 2 * z) ** -0.5) - z, (-0.49, -0.47), solver="anderson")
    bound = analysis.disease_free.spectrum.bound
    assert abs(bound.value - root) <= bound.error


def test_the_search_follows_a_branch_to_where_one_of_two_strains_dies_out():
    forces, host = {"f": epi.Force("I", 5), "g": epi.Force("J", 2)}, epi.Population(ages=False, mortality=0.02)
    flows = {"S -> I": "f", "S -> J": "g", "I -> J": "2 * g", "I -> S": 1, "J -> S": 1.5}
    analysis = epi.analyze(epi.Model(list("SIJ"), ["I", "J"], host, forces, flows))
    assert analysis.converged and len(analysis.endemic) == 3


def test_the_essential_spectrum_is_that_of_the_last_hazard():
    def edge(flow):
        found = epi.analyze(model({"I -> R": flow})).endemic[0].spectrum.essential_edge
        return found and found.value

    assert edge(stay("gamma", 0.1, shape=2.5)) == pytest.approx(-25.02)
    assert edge({"tau": [0, 0.1], "values": [3, 8]}) == pytest.approx(-8.02)
    assert edge(stay("lognormal", 0.1, sd=0.03)) == pytest.approx(-0.02)
    assert edge(stay("weibull", 0.1, shape=2)) is edge(stay("fixed", 0.1)) is edge(10) is None


@pytest.mark.parametrize("incidence", ["frequency", "density"])
def test_where_the_disease_kills_the_population_is_an_unknown_and_its_mode_counts(incidence):
    kernel = 3 if incidence == "frequency" else 3 * 0.02
    state = epi.analyze(model({"I ->": 1}, "SI", kernel=kernel, force={"incidence": incidence})).endemic[0]
    s, i = (state.population.value * state.prevalence[name] for name in "SI")

    def rate(s, i):
        new = kernel * s * i / (s + i if incidence == "frequency" else 1)
        return np.array([1 - new - 0.02 * s, new - 1.02 * i])

    exact = np.linalg.eigvals(np.c_[rate(s + 1e-30j, i).imag, rate(s, i + 1e-30j).imag] / 1e-30)
    assert np.abs(rate(s, i)).max() < 1e-12
    assert state.spectrum.bound.value == pytest.approx(exact.real.max(), rel=1e-10)


@pytest.mark.parametrize(("kernel", "verdict"), [(0.5, "stable"), (2, "unstable")])
def test_an_outbreak_in_a_closed_population_ends(kernel, verdict):
    kermack = model({}, "SI", {"I": "tau * exp(-tau)"}, kernel, mortality=None)
    for own, rate in ((kermack, kernel**0.5 - 1), (model({"I -> R": 1}, kernel=kernel, mortality=None), kernel - 1)):
        analysis = epi.analyze(own)
        assert analysis.converged and not analysis.endemic and "every outbreak ends" in analysis.search
        assert analysis.disease_free.verdict == verdict
        assert analysis.disease_free.spectrum.dominant.value == pytest.approx(rate, rel=1e-10)


@pytest.mark.parametrize("max_age", [None, 10])
def test_stages_are_hidden(max_age):
    hidden = staged(max_age, outcomes={"ill": {"compartment": "I"}, "cured": {"flow": "I -> S"}})
    state, same = (epi.analyze(own).endemic[0] for own in (hidden, by_hand(max_age)))
    ill = same.prevalence["A"] + same.prevalence["B"]
    assert list(state.prevalence) == list(state.density) == list(state.spectrum.dominant.eigenfunction) == list("SIR")
    assert state.spectrum.dominant.value == pytest.approx(same.spectrum.dominant.value, rel=1e-10)
    shown = [state.prevalence["I"], state.density["I"].integral(), state.incidence["I -> S"].integral()]
    assert shown + [own.value for own in state.outcomes.values()] == pytest.approx([ill] * 5, rel=1e-10)


def test_a_pulse_takes_its_share_of_every_stage():
    def shares(own, *arrows):
        pulses = {arrow: {"ages": [1], "shares": [0.5]} for arrow in arrows}
        return epi.analyze(replace(own, pulses=pulses)).endemic[0].prevalence["R"]

    assert shares(staged(10), "I -> R") == pytest.approx(shares(by_hand(10), "A -> R", "B -> R"), rel=1e-10)


def test_stages_agree_with_following_the_time_since_entry():
    one, other = (epi.analyze(own).endemic[0] for own in (staged(), staged(shape="k", parameters={"k": 2})))
    assert one.spectrum.essential_edge is None and other.spectrum.essential_edge
    assert one.spectrum.dominant.value == pytest.approx(other.spectrum.dominant.value, rel=1e-10)
    times = np.array([0, 0.03, 0.2])
    assert one.density["I"](times) == pytest.approx(other.density["I"](times), rel=1e-9)
    assert one.incidence["I -> R"](times) == pytest.approx(other.incidence["I -> R"](times), rel=1e-9, abs=1e-12)


@pytest.fixture(scope="module")
def immunity():
    return epi.analyze(epi.example("fixed_immunity"))


def test_densities_are_in_the_time_since_entry(immunity):
    state = immunity.endemic[0]
    recovering = 365.25 / 21 * state.prevalence["I"]
    assert state.density["R"]([0.1, 0.3]) == pytest.approx([recovering * np.exp(-0.00125), 0], rel=1e-10)
    assert state.incidence["R -> S"].integral() == pytest.approx(recovering * np.exp(-0.0125 / 4), rel=1e-7)
    assert sum(density.integral() for density in state.density.values()) == pytest.approx(1, rel=1e-10)
    assert state.mean_age_at_infection is None and state.population.value == pytest.approx(80)


def test_the_derivative_in_a_fixed_duration(immunity):
    slope = epi.sensitivity(immunity, "omega").eigenvalues[1]
    up, down = (
        epi.analyze(immunity.model.with_parameters(omega=0.25 + h)).endemic[0].spectrum.dominant.value
        for h in (1e-6, -1e-6)
    )
    assert complex(slope.real.value, slope.imag.value) == pytest.approx((up - down) / 2e-6, rel=1e-7)


def test_a_derivative_where_a_rate_begins_to_depend_on_tau():
    own = model({"I -> R": "12 + slope * tau", "R -> S": 0.5}, parameters={"slope": 0})
    found = epi.sensitivity(own, "slope")
    assert found.r0.value == pytest.approx(-24 / 12.02**3, rel=1e-7)
    assert found.eigenvalues[0].real.value == pytest.approx(-1 / 24, rel=1e-7)


def test_the_next_generation_and_the_generator(immunity):
    generations, state = epi.next_generation(immunity.model), immunity.endemic[0]
    assert generations.radius_at(immunity.disease_free.spectrum.bound.value).value == pytest.approx(1, rel=1e-10)
    assert generations.type_number(compartments="I").value == pytest.approx(2.5, rel=1e-10)
    assert np.abs(np.linalg.eigvals(state.generator().to_dense()) - state.spectrum.dominant.value).min() < 1e-8


def test_a_calibrated_force_beside_a_route_through_a_pool():
    forces = {"direct": epi.Force("I", 1, r0="R0"), "drink": epi.Force("W", 2), "shed": epi.Force("I", 3)}
    flows = {"S -> I": "direct + drink", "I -> S": 4, "-> W": "shed", "W ->": 1}
    host = epi.Population(ages=False)
    water = epi.Model(["S", "I"], ["I", "W"], host, forces, flows, {"R0": 3}, pools=["W"])
    assert epi.sensitivity(water, "R0").r0.value == pytest.approx(1, rel=1e-8)


@pytest.mark.slow
def test_a_curve_of_hopf_points_for_a_fixed_immunity():
    (point,) = epi.continuation(epi.example("fixed_immunity"), "omega", (0.3, 0.4)).points
    curve = epi.bifurcation_curve(point, {"omega": (0.3, 0.5), "R0": (2, 3)}).to_pandas()
    gamma, mu, z = 365.25 / 21, 0.0125, 1j * curve.frequency

    def immune(z):
        return gamma * -np.expm1(-(z + mu) * curve.omega) / (z + mu)

    assert (curve.R0.min(), curve.R0.max()) == pytest.approx((2, 3))
    assert np.abs(z + (curve.R0 - 1) * (gamma + mu) * (1 + immune(z)) / (1 + immune(0))).max() < 1e-8


@pytest.mark.slow
def test_a_branch_reaches_the_threshold_whatever_the_unit_of_a_reservoir():
    forces = {"drink": epi.Force("W", 1), "shed": epi.Force("I", 1)}
    flows = {"S -> I": "p * drink / (1e6 + drink)", "I -> R": 50, "R -> S": 0.3, "-> W": "6e9 * shed", "W ->": 20}
    own = epi.Model(list("SIR"), ["I", "W"], epi.Population(70, mortality=0.02), forces, flows, {"p": 3}, pools=["W"])
    diagram = epi.continuation(own, "p", (0.1, 0.5))
    assert not diagram.warnings
    assert diagram.points[0].parameter.value == pytest.approx(3 / epi.analyze(own).r0.value, rel=1e-9)


@pytest.mark.slow
def test_the_cycle_of_a_fixed_immunity_is_where_a_simulation_ends():
    own = model({"I -> R": 12, "R -> S": stay("fixed", "omega")}, parameters={"omega": 0.75})
    (point,) = epi.continuation(own, "omega", (0.6, 0.7)).points
    (orbit,) = epi.periodic_orbits(point, (0.65, 0.76)).at(0.75)
    run = epi.simulate(own, 70, start="endemic", tol=1e-2)
    assert run.prevalence["I"][run.time > 68].max() == pytest.approx(orbit.greatest["I"].value, rel=1e-3)


def test_it_is_saved_loaded_and_reported(immunity, tmp_path):
    immunity.save(tmp_path / "saved.json")
    loaded = epi.load_analysis(tmp_path / "saved.json")
    loaded.report(tmp_path / "page.html")
    assert loaded.to_dict() == immunity.to_dict() and loaded.model.flows == immunity.model.flows
    assert "time since they entered" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "tau" in loaded.to_pandas("profiles")


def test_an_eigenfunction_has_no_figure(immunity):
    with pytest.raises(epi.ModelError, match=r"population\.ages: .* has none"):
        epi.plots.eigenfunction(immunity.endemic[0].spectrum.dominant)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: model({"I -> R": "12 + a"}), 'flows."I -> R": .*nothing depends on age'),
        (lambda: model({"I -> R": 12}, kernel="24 * tau"), "forces.foi.kernel: .*cannot depend on tau"),
        (lambda: model({"I -> R": stay("fixed", 0)}), 'flows."I -> R".mean: .*positive'),
        (lambda: model({"I -> R": stay("fixed", 1), "I -> S": stay("fixed", 1)}), "end at once"),
        (lambda: model({"I -> R": "12 - 100 * tau"}), "negative from about tau = 0.1"),
        (lambda: model({"I -> R": "tau**-0.97"}), r"tau\*\*-0.97 towards tau = 0"),
        (lambda: model({"I -> R": 12}, source={"I": "exp(13 * tau)"}), "forces.foi.source.I: .*infinite"),
        (lambda: model({"I -> R": 12}, mortality=None, force={"imported": 0.1}), "forces.foi.imported: .*closed"),
    ],
)
def test_bad_input_is_refused_with_its_key(build, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.analyze(build())


def test_a_number_of_stages_has_no_derivative():
    with pytest.raises(epi.ModelError, match="'k' is a number of stages"):
        epi.sensitivity(staged(10, "k", parameters={"k": 2}), "k")


@pytest.mark.parametrize("name", ["malaria", "fixed_immunity", "chronic_infection"])
def test_check_raises_no_false_alarm(name):
    assert not epi.check(epi.example(name)).warnings


def test_check_gives_the_mean_periods():
    found = epi.check(model({"E -> I": stay("lognormal", 0.02, sd=0.01), "I -> R": "2 * tau * 100"}, "SEIR"))
    assert (found.latent_period, found.infectious_period) == pytest.approx((0.02, math.gamma(1.5) / 10), rel=2e-3)
    assert found.life_expectancy.value == found.population_size == 50


def test_immunity_that_fades_gradually_has_its_cycle_counted():
    """The force, not a hazard, ends the stay. The reference integrates the linearisation along tau by Runge-Kutta."""
    flows = {"S -> I": "foi", "I -> R": 26, "R -> I": "foi * (1 - exp(-tau / 5))"}
    model = epi.Model(
        list("SIR"), ["I"], epi.Population(ages=False, mortality=0.02), {"foi": epi.Force("I", 60)}, flows
    )
    analysis = epi.analyze(model)
    assert analysis.converged
    assert analysis.endemic[0].spectrum.dominant.value == pytest.approx(-0.275911071539 + 2.741798464376j, abs=1e-9)


@pytest.mark.parametrize(
    ("weight", "growth", "verdict"),
    [(1, 0.3, "stable"), ("1 + 4 * exp(-tau)", (0.5 + math.sqrt(1.45)) / 2, "undecided")],
)
def test_an_infection_that_never_ends_takes_over_a_closed_population(weight, growth, verdict):
    """Where the time since infection is followed, the essential spectrum of the last state reaches the axis."""
    forces = {"foi": epi.Force({"I": weight}, 0.3)}
    analysis = epi.analyze(epi.Model(["S", "I"], ["I"], epi.Population(ages=False), forces, {"S -> I": "foi"}))
    free, full = analysis.states
    assert analysis.r0.value == np.inf and free.spectrum.bound.value == pytest.approx(growth, rel=1e-9)
    assert (full.kind, full.verdict, full.prevalence["I"]) == ("boundary", verdict, 1)

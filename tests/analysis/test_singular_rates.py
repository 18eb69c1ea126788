"""Rates and kernels with poles, cusps and spikes, against quadrature in mpmath and closed forms."""

import mpmath as mp
import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.equations.problem import bind


def sir(mortality=0.0, recovery=1.0, infection="foi", weight=1.0, kernel=3.0, max_age=80, fertility=None, **force):
    return epi.Model(
        compartments=["S", "I", "R"],
        infected=["I"],
        population=epi.Population(max_age=max_age, mortality=mortality, fertility=fertility),
        forces={"foi": epi.Force(source={"I": weight}, kernel=kernel, **force)},
        flows={"S -> I": infection, "I -> R": recovery},
    )


def r0(**parts):
    return epi.next_generation(sir(**parts)).number


def integral(function, end=80, power=1.0, cuts=()):
    """Over [0, end], in the variable a ** power, which removes a pole like a ** (power - 1)."""
    ages = sorted({0, 0.01, 1, 10, end, *cuts})
    return mp.quad(
        lambda s: function(s ** (1 / power)) * s ** (1 / power - 1) / power, [mp.mpf(a) ** power for a in ages]
    )


def assert_covered(estimate, exact, tol=1e-9):
    assert abs(estimate.value - float(exact)) <= estimate.error <= tol * max(abs(float(exact)), 1e-3)


def spike(centre, width, age="a"):
    """A Gaussian of unit integral."""
    return f"exp(-(({age} - {centre}) / {width})**2) / ({width} * sqrt(pi))"


@pytest.mark.parametrize("seed", range(8))
def test_weibull_infant_mortality_under_mass_action(seed):
    rng = np.random.default_rng(seed)
    shape, size, late = (0.02 if seed == 0 else rng.uniform(0.05, 0.95)), rng.uniform(0.02, 0.4), rng.uniform(0, 0.03)
    found = r0(mortality=f"{size * shape} * a**({shape} - 1) + {late}", incidence="density")
    assert_covered(found, 3 * integral(lambda a: mp.exp(-size * a**shape - late * a) * (1 - mp.exp(-a))))


@pytest.mark.parametrize("seed", range(4))
def test_lotkas_rate_when_mortality_and_fertility_are_both_infinite_at_birth(seed):
    p, q = np.random.default_rng(seed).uniform(0.1, 0.9, 2)
    found = epi.check(sir(mortality=f"0.1 * {p} * a**({p} - 1)", fertility=f"0.4 * {q} * a**({q} - 1)")).growth_rate

    def offspring(rate):
        return integral(lambda a: 0.4 * q * a ** (q - 1) * mp.exp(-0.1 * a**p - rate * a), power=q)

    assert offspring(found.value - found.error) > 1 > offspring(found.value + found.error) and found.error < 1e-12


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("place", ["flow", "kernel"])
def test_susceptibility_and_infectivity_that_are_powers_of_age(seed, place):
    """With no recovery and no deaths, R0 is a double integral of powers."""
    p, q = (0.1, 0.1) if seed == 0 else np.random.default_rng(seed).uniform(0.1, 1.4, 2)
    parts = {"infection": f"foi * a**({p} - 1)", "weight": f"a**({q} - 1)"}
    found = r0(recovery=0, **(parts if place == "flow" else {"kernel": f"3 * a**({p} - 1) * b**({q} - 1)"}))
    assert_covered(found, 3 * 80 ** (p + q - 1) / (p * (p + q)))


@pytest.mark.parametrize("shape", [0.1, 0.3, 0.6])
def test_a_weibull_hazard_from_birth_leaves_its_survival(shape):
    model = epi.Model(
        compartments=["M", "S", "I"],
        infected=["I"],
        population=epi.Population(max_age=80),
        forces={"foi": epi.Force(source="I", kernel=0.5)},
        flows={"M -> S": f"0.3 * {shape} * a**({shape} - 1)", "S -> I": "foi", "I -> S": 1},
    )
    exact = integral(lambda a: (1 - mp.exp(-0.3 * a**shape)) * (1 - mp.exp(a - 80))) / 160
    assert_covered(epi.next_generation(model).number, exact)


def test_a_compartment_that_starts_empty_may_be_left_at_a_rate_with_no_integral():
    assert_covered(r0(recovery="2 / a"), 40)  # the infected are a / 3


@pytest.mark.parametrize("power", [0.1, 0.3, 2.5])
def test_mortality_that_is_infinite_at_the_last_age(power):
    found = r0(mortality=f"{power} / (80 - a)", recovery=0, incidence="density")
    assert_covered(found, 3 * 80**2 / ((power + 1) * (power + 2)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("place", ["mortality", "infection", "weight", "a", "b"])
def test_a_spike_between_all_evenly_spaced_samples_is_found(seed, place):
    rng = np.random.default_rng(seed)
    centre, width = rng.uniform(5, 75), 10 ** rng.uniform(-5.5, -4)
    pulse = spike(centre, width, "b" if place == "b" else "a")
    if place == "mortality":
        parts, exact = {place: pulse, "incidence": "density"}, 1.5 * (centre**2 + (6400 - centre**2) / np.e)
    elif place in ("infection", "a"):
        parts = {"kernel": f"3 + 3 * {pulse}"} if place == "a" else {place: f"foi * (1 + {pulse})"}
        exact = 3 * (3200 + 80 - centre) / 80
    else:
        parts = {"kernel": f"3 + 3 * {pulse}"} if place == "b" else {place: f"1 + {pulse}"}
        exact = 3 * (3200 + centre) / 80
    found = r0(recovery=0, **parts)
    if place == "mortality":  # the deaths are spread over the spike, so its mean age is shifted
        exact += 3 * centre * width * mp.quad(lambda x: mp.exp(-mp.erfc(-x) / 2) - mp.exp(-(x > 0)), [-7, 0, 7])
    assert abs(found.value - exact) <= found.error + 1e-12 * exact and found.error < 1e-8 * exact


def test_a_spike_of_a_kernel_in_both_ages_is_found():
    found = r0(recovery=0, kernel=f"{spike(20.3, 1e-3)} * {spike(41.7, 2e-3, 'b')}")
    assert_covered(found, 1 / 80)


def test_a_ridge_narrower_than_the_quadrature_keeps_its_integral():
    """As the ridge narrows, each age infects only itself, and the force on a smooth source tends to that source."""
    kernel = bind(sir(kernel=spike("b", 0.01))).forces[0].kernel
    nodes, weights = np.polynomial.legendre.leggauss(12)
    widths = np.diff(kernel.edges)[:, None]
    ages = (kernel.edges[:-1, None] + widths * (nodes + 1) / 2).ravel()
    assert kernel(np.array([21.0, 44.0]), ages) @ (ages * (widths * weights / 2).ravel()) == pytest.approx([21, 44])


def test_the_share_of_a_band_that_few_reach_keeps_its_digits():
    shares = bind(sir(mortality="0.2 * a")).host.shares(np.array([0.0, 30.0]))
    assert shares[1] == pytest.approx(float(mp.erfc(30 * mp.sqrt(0.1))), rel=1e-11, abs=0)


@pytest.mark.parametrize("power", [8, 3, 1.5])
def test_unbounded_ages_reach_far_enough_for_survival_that_falls_like_a_power(power):
    host = bind(sir(mortality=f"{power} / (0.001 + a)", max_age=np.inf)).host
    assert host.size == pytest.approx(0.001 / (power - 1), rel=1e-5)


def test_lives_may_be_far_shorter_than_the_unit_of_time():
    assert_covered(r0(mortality=1e7, recovery=1e8, kernel=5e8, max_age=np.inf), 50 / 11)


def test_a_life_table_in_python_is_surveyed_in_one_piece_a_row():
    deaths = bind(sir(mortality=lambda a: 1e-4 * np.exp(0.09 * np.floor(a)))).host.deaths
    assert deaths.smooth.edges == pytest.approx(np.arange(81))


def test_a_growth_rate_far_above_the_reciprocal_of_the_last_age_keeps_its_digits():
    host = bind(sir(mortality=0.01, fertility=20, max_age=100)).host
    assert abs(host.growth_rate - 19.99) <= host.growth_error < 1e-11


def test_a_huge_mortality_that_nobody_reaches_does_not_blur_the_early_ages():
    found = r0(mortality="5e-5 * exp(0.09 * a) + 0.1 / (1 + a)", max_age=600, recovery=0, incidence="density")
    exact = integral(lambda a: 3 * a * mp.exp(-5e-5 / 0.09 * mp.expm1(0.09 * a)) / (1 + a) ** 0.1, 160, cuts=[60, 100])
    assert_covered(found, exact)


def test_the_cut_off_follows_the_births_when_fertility_grows_with_age():
    found = epi.check(sir(mortality=0.01, fertility="0.01 * exp(0.05 * a)", max_age=np.inf)).growth_rate
    assert_covered(found, 0.05)


def test_the_error_covers_a_tail_that_falls_like_a_power():
    found = r0(mortality="4 / (10 + a)", max_age=np.inf, recovery=0)
    assert abs(found.value - 15) <= found.error < 1e-4  # three times the mean age


def test_the_simulation_uses_the_same_survival():
    run = epi.simulate(sir(mortality="0.01 * a**-0.9"), 1, times=[0, 1], progress=False)
    assert run.population == pytest.approx(float(integral(lambda a: mp.exp(-0.1 * a**0.1))), rel=1e-9)


def test_a_spike_just_after_birth_is_found():
    assert_covered(r0(recovery=0, infection=f"foi * {spike(5e-4, 1e-6)}"), 3 * (80 - mp.mpf(5e-4)) / 80)


@pytest.mark.parametrize("seed", range(3))
def test_the_states_and_the_growth_of_an_outbreak_when_susceptibility_is_infinite_at_birth(seed):
    p = np.random.default_rng(seed).uniform(0.15, 0.7)
    analysis = epi.analyze(sir(infection=f"foi * {p} * a**({p} - 1)", kernel=100))

    def cases(force, z):
        """The offspring of a case, discounted at the rate z."""
        lifetime = lambda a: -mp.expm1((z + 1) * (a - 80)) / (z + 1)  # noqa: E731
        return 1.25 * integral(lambda a: p * a ** (p - 1) * mp.exp(-force * a**p) * lifetime(a), power=p, cuts=[70, 79])

    (endemic,), growth = analysis.endemic, analysis.disease_free.spectrum.bound
    assert analysis.converged and [state.verdict for state in analysis.states] == ["unstable", "stable"]
    assert cases(0, growth.value - growth.error) > 1 > cases(0, growth.value + growth.error)
    assert float(cases(100 * endemic.prevalence["I"], 0)) == pytest.approx(1, abs=1e-10)


def test_a_pole_of_infectivity_does_not_hide_the_delays_from_the_count():
    analysis = epi.analyze(sir(weight="a**-0.7"))
    bound = analysis.disease_free.spectrum.bound

    def cases(z):
        return 3 / 80 * integral(lambda a: a**-0.7 * -mp.expm1(-(z + 1) * a) / (z + 1))

    assert analysis.converged and cases(bound.value - bound.error) > 1 > cases(bound.value + bound.error)


@pytest.mark.slow
def test_a_simulation_settles_at_the_endemic_state_of_a_singular_flow():
    model = sir(infection="foi * 0.3 * a**-0.7", kernel=10, max_age=5)
    run = epi.simulate(model, 40, seed=1e-2, times=[0, 40], progress=False)
    prevalence, ages = epi.analyze(model).endemic[0].prevalence["I"], np.array([1e-12, 1e-3, 2.0])
    assert run.converged and run.prevalence["I"][-1] == pytest.approx(prevalence, rel=1e-4)
    assert run.profile_at(ages)["S"] == pytest.approx(np.exp(-10 * prevalence * ages**0.3), abs=1e-4)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"mortality": "0.01 / a"}, "nobody survives birth"),
        ({"fertility": "0.01 / a"}, "its integral is infinite"),
        ({"infection": "foi / a"}, "its integral is infinite"),
        ({"infection": "foi * a**-0.97"}, "too steep"),
        ({"mortality": "0.01 * abs(a - 5)**-0.2"}, "infinite at age 5"),
        ({"recovery": "5 - log(abs(a - 5.3))"}, "infinite at age 5.3"),
        ({"recovery": lambda a: np.abs(a - np.e) ** -0.3}, "at age 2.718"),
        ({"weight": "(80 - a)**-0.5"}, "infinite at max_age"),
        ({"fertility": "0.1 * (80 - a)**-0.3"}, "infinite at max_age"),
        ({"kernel": "(80 - b)**-0.5"}, "infinite at max_age"),
        ({"kernel": "abs(a - b)**-0.5"}, "forces.foi.kernel"),
        ({"kernel": "a**-0.5 * exp(-abs(a - b))"}, "must be smooth elsewhere"),
        ({"kernel": "a**-0.4", "infection": "foi * a**-0.4"}, "both it and the kernel"),
        ({"kernel": "a**-0.4", "infection": "foi + foi**2"}, "grows faster than the force"),
    ],
)
def test_what_cannot_be_resolved_is_refused_with_its_cause(parts, message):
    with pytest.raises(epi.ModelError, match=message):
        r0(**parts)

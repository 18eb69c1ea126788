import mpmath as mp
import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi import Model, models
from spectral_epi.model.parts import Force, Population, Vital
from tests.oracles import covers, ode_state, sir_closed_form


@pytest.fixture(autouse=True)
def precise():
    with mp.workdps(30):
        yield


@pytest.mark.parametrize("method", ["chebyshev", "galerkin"])
@pytest.mark.parametrize("beta", [26, 52, 53, 150, 600, 20000])
def test_sir_with_a_constant_kernel(beta, method):
    analysis = epi.analyze(models.sir(recovery=52, kernel=beta, max_age=75), method=method)
    r0, force, characteristic = sir_closed_form(beta, 52, 75)
    assert analysis.converged and covers(analysis.r0, r0)
    invasion = mp.findroot(
        lambda z: 1 - beta * (1 + mp.expm1(-(z + 52) * 75) / ((z + 52) * 75)) / (z + 52), beta - 52.01
    )
    assert covers(analysis.disease_free.spectrum.bound, invasion)
    assert analysis.disease_free.verdict == ("unstable" if r0 > 1 else "stable")
    assert len(analysis.endemic) == (r0 > 1)
    for state in analysis.endemic:
        top = state.spectrum.dominant
        assert covers(top, complex(mp.findroot(characteristic, top.value)))
        assert state.force["foi"](33.0) == pytest.approx(float(force), rel=1e-10)
        ages = np.array([0.0, 0.01, 0.3, 5, 75])
        assert state.profile["S"](ages) == pytest.approx(np.exp(-float(force) * ages), abs=1e-9)
        assert covers(state.mean_age_at_infection, 1 / force - 75 / mp.expm1(75 * force))
        assert state.characteristic(0.3 + 2j) == pytest.approx(complex(characteristic(mp.mpc(0.3, 2))), abs=1e-11)


def test_the_count_agrees_with_the_closed_form_along_its_whole_line():
    spectrum = epi.analyze(models.sir(recovery=20, kernel=90, max_age=60), modes=6).endemic[0].spectrum
    force = float(sir_closed_form(90, 20, 60)[1])
    z = spectrum.right_of + 1j * np.r_[np.arange(0, 40, 2e-4), np.geomspace(40, 1e6, 4000)]

    def infected(rate):
        return ((1 - np.exp(-60 * rate)) / rate - (1 - np.exp(-60 * (z + 20))) / (z + 20)) / 60 / (z + 20 - rate)

    values = 1 - 90 * ((1 - force / z) * infected(force) + force / z * infected(force + z))
    assert len(spectrum.eigenvalues) >= 6
    assert spectrum.roots == round(-np.diff(np.unwrap(np.angle(values))).sum() / np.pi)


MU = 0.02
ODES = {
    "SIRS": (
        models.sir(recovery=10, waning=0.1, kernel=30, max_age=np.inf, mortality=MU),
        lambda s, i: [MU - 30 * s * i - MU * s + 0.1 * (1 - s - i), 30 * s * i - (10 + MU) * i],
    ),
    "SEIR with equal rates": (
        models.seir(progression=25, recovery=25, kernel=90, max_age=np.inf, survival="exp(-0.02 * a)"),
        lambda s, e, i: [MU - 90 * s * i - MU * s, 90 * s * i - (25 + MU) * e, 25 * e - (25 + MU) * i],
    ),
    "reinfection, with a backward bifurcation": (
        Model(
            list("SIR"),
            ["I"],
            Population(np.inf, MU),
            {"f": Force("I", 0.9)},
            {"S -> I": "f", "I -> R": 1, "R -> I": "3 * f"},
        ),
        lambda s, i: [MU - 0.9 * s * i - MU * s, 0.9 * i * (s + 3 * (1 - s - i)) - (1 + MU) * i],
    ),
    "a saturating force": (
        Model(
            list("SIR"),
            ["I"],
            Population(np.inf, MU),
            {"lambda": Force("I", 60)},
            {"S -> I": "lambda / (1 + 0.01 * lambda)", "I -> R": 20},
        ),
        lambda s, i: [MU - s * 60 * i / (1 + 0.6 * i) - MU * s, s * 60 * i / (1 + 0.6 * i) - (20 + MU) * i],
    ),
    "vertical transmission in a growing host": (
        Model(
            list("SIR"),
            ["I"],
            Population(np.inf, MU, fertility=0.03),
            {"f": Force("I", 3)},
            {"S -> I": "f", "I -> R": 1},
            births={"I": {"I": 0.4, "S": 0.6}},
        ),
        lambda s, i: [0.03 * (1 - 0.4 * i - s) - 3 * s * i, 3 * s * i + 0.012 * i - 1.03 * i],
    ),
    "deaths from the disease": (
        Model(
            list("SI"),
            ["I"],
            Population(np.inf, MU, fertility=0.3),
            {"f": Force("I", 1.1)},
            {"S -> I": "f", "I -> S": 0.6},
            vital={"I": Vital(excess_mortality=0.1)},
        ),
        lambda i: [i * (1.1 * (1 - i) - 0.6 - 0.1 - 0.3 + 0.1 * i)],
    ),
}


@pytest.mark.parametrize("name", ODES)
def test_constant_rates_on_unbounded_ages_give_the_ode(name):
    model, right_side = ODES[name]
    analysis, count = epi.analyze(model), len(model.compartments) - 1
    assert analysis.converged and len(analysis.endemic) == (2 if "backward" in name else 1)
    for state in analysis.endemic:
        shares = list(state.prevalence.values())[:count] if count > 1 else [state.prevalence["I"]]
        equilibrium, eigenvalues = ode_state(right_side, shares)
        assert shares == pytest.approx(equilibrium, rel=1e-9)
        assert covers(state.spectrum.dominant, eigenvalues[0], slack=1e-15)
        assert state.verdict == ("stable" if eigenvalues[0].real < 0 else "unstable")


def test_the_essential_spectrum_can_be_the_spectral_bound():
    model = models.seir(progression=25, recovery=25, kernel=10, vaccination=0.03, max_age=np.inf, mortality=MU)
    state = epi.analyze(model).disease_free
    assert state.verdict == "stable" and state.spectrum.dominant.value.real < -9
    assert covers(state.spectrum.bound, -0.05) and covers(state.spectrum.essential_edge, -0.05)
    ageing = models.sir(recovery=25, kernel=10, max_age=np.inf, mortality="1e-4 * exp(0.09 * a)")
    assert epi.analyze(ageing).disease_free.spectrum.essential_edge is None


@pytest.mark.parametrize("beta", [0.01, 0.03])
def test_a_demographic_transition_with_constant_rates_has_no_coexistence(beta):
    host = Population(np.inf, MU, fertility=0.05)
    model = Model(
        ["H", "L"],
        ["L"],
        host,
        {"f": Force("L", beta)},
        {"H -> L": "f"},
        births={"H": "H", "L": "L"},
        vital={"L": Vital(0.03)},
    )
    high, low = epi.analyze(model).states
    assert covers(high.invasion_number, beta / 0.02) and covers(low.invasion_number, 0.05 / (0.03 + beta))
    assert covers(high.growth_rate, 0.03) and covers(low.growth_rate, 0.01) and low.kind == "boundary"
    assert covers(high.spectrum.dominant, beta - 0.02) and covers(low.spectrum.dominant, 0.02 - beta)


def test_maternal_antibodies_set_the_bound_when_the_infection_dies_faster():
    rates = {"maternal_waning": 2, "progression": 45, "recovery": 45, "fertility": "0.07 * between(a, 15, 45)"}
    analysis = epi.analyze(models.mseir(**rates, kernel=1, r0=0.05, max_age=80, mortality=0.01))
    assert covers(analysis.disease_free.spectrum.bound, -2.0)


def test_lotka_roots():
    model = models.sir(recovery=9, kernel=1, max_age=80, mortality=0.01, fertility="0.07 * between(a, 15, 45)")
    host = epi.host_spectrum(model, modes=4)

    def lotka(z):
        return 0.07 * (mp.exp(-15 * (z + 0.01)) - mp.exp(-45 * (z + 0.01))) / (z + 0.01) - 1

    rate = mp.findroot(lotka, 0.02)
    assert covers(host.growth_rate, rate) and covers(host.scaling, -rate) and len(host.lotka.eigenvalues) >= 4
    for z in host.lotka.eigenvalues:
        assert z.value.imag > 0.1 and covers(z, complex(mp.findroot(lotka, z.value + rate) - rate))
    profile = epi.analyze(model).stable_profile
    assert profile(30.0) / profile(0.0) == pytest.approx(float(mp.exp(-30 * (rate + 0.01))), rel=1e-10)


@pytest.mark.parametrize(
    ("mortality", "survival"),
    [
        ("0.5 / (80 - a)", lambda a: mp.sqrt(1 - a / 80)),
        ("1 / (80 - a)**2", lambda a: mp.exp(1 / mp.mpf(80) - 1 / (80 - a))),
        ("0.02 / sqrt(a)", lambda a: mp.exp(-0.04 * mp.sqrt(a))),
    ],
)
def test_mortality_that_is_infinite_at_an_end(mortality, survival):
    pieces = [0, 1e-6, 1e-3, 0.1, 1, 40, 79, 79.9, 80]
    r0 = 5 * mp.quad(lambda a: survival(a) * -mp.expm1(-12 * a), pieces) / mp.quad(survival, pieces)
    assert covers(epi.analyze(models.sir(recovery=12, kernel=60, max_age=80, mortality=mortality)).r0, r0)


def test_a_kernel_with_a_kink_on_the_diagonal():
    """With exp(-|a - b| / w) the force obeys f - w**2 f'' = 2 w beta I / age, a boundary-value problem for R0."""
    beta, width, gamma, age = 40, 8, 2, 50

    def mismatch(r):
        matrix = mp.matrix([[0, 1, 0], [1 / mp.mpf(width) ** 2, 0, -2 * beta / (width * age * r)], [1, 0, -gamma]])
        force, slope, _ = mp.expm(matrix * age) * mp.matrix([1, mp.mpf(1) / width, 0])
        return slope + force / width

    number = epi.next_generation(
        models.sir(recovery=gamma, kernel=f"{beta} * exp(-abs(a - b) / {width})", max_age=age)
    ).number
    assert covers(number, mp.findroot(mismatch, number.value))

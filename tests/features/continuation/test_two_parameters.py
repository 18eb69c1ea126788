"""Normal forms, and curves and points in two parameters, against the formulas of ODEs."""

import csv
import json
import pickle

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve

import spectral_epi as epi
from spectral_epi.cli import main
from spectral_epi.features.continuation import plane
from spectral_epi.features.continuation.regions import partition, position_of

MU, GAMMA, WANING, HALF = 0.02, 4, 0.5, 0.05
NO_AGES = epi.Population(ages=False, mortality=MU)


def sigmoid(population=NO_AGES, flows=(), parameters=(), **more):
    own = {"S -> I": "beta * f * (base + f**2 / (0.05**2 + f**2))", "I -> R": GAMMA, "R -> S": WANING}
    parts = {"compartments": list("SIR"), "infected": ["I"], "forces": {"f": epi.Force("I", 1)}} | more
    values = {"beta": 5, "base": 1.1} | dict(parameters)
    return epi.Model(population=population, flows=own | dict(flows), parameters=values, **parts)


def susceptible(i):
    return 1 - i * (1 + GAMMA / (WANING + MU))


def exact(i, base):
    """The beta at which a share i is infected, and the trace and determinant of the Jacobian in I and R."""
    s, shape = susceptible(i), base + i**2 / (HALF**2 + i**2)
    beta = (GAMMA + MU) / (s * shape)
    own = beta * i * (s * 2 * i * HALF**2 / (HALF**2 + i**2) ** 2 - shape)
    return beta, own - WANING - MU, GAMMA * beta * i * shape - own * (WANING + MU)


def exact_lyapunov(i, base):
    """Only dI/dt = h(I) (1 - I - R) - (GAMMA + MU) I is nonlinear. The derivatives of h are Cauchy's integrals."""
    beta, _, square = exact(i, base)
    x = i + 0.01 * np.exp(2j * np.pi * np.arange(32) / 32)
    h = np.fft.fft(beta * x * (base + x**2 / (HALF**2 + x**2))).real[:4] / 32 / 0.01 ** np.arange(4) * [1, 1, 2, 6]
    s, z, first = susceptible(i), 1j * np.sqrt(square), np.array([1.0, 0.0])
    jacobian = np.array([[h[1] * s - h[0] - GAMMA - MU, -h[0]], [GAMMA, -WANING - MU]])
    q, p = np.array([1, GAMMA / (z + WANING + MU)]), np.array([1, -h[0] / (z + WANING + MU)])

    def second(u, v):
        return h[2] * s * u[0] * v[0] - h[1] * (u[0] * v.sum() + v[0] * u.sum())

    mean = -np.linalg.solve(jacobian, first) * second(q, q.conj())
    double = np.linalg.solve(2 * z * np.eye(2) - jacobian, first) * second(q, q)
    cubic = h[3] * s - h[2] * (2 * q.sum() + q.conj().sum()) + 2 * second(q, mean) + second(q.conj(), double)
    return (cubic / (p @ q) / 2).real * i**2 / 2  # the variance of log I is 2 |w / i|**2


def hopf_share(base):
    return brentq(lambda i: exact(i, base)[1], 0.033, 0.08, xtol=1e-15)


def hopf_of(model, bounds):
    return [point for point in epi.continuation(model, "beta", bounds).points if point.kind == "hopf"][-1]


def assert_at(point, parameter, second, most=1e-6):
    for found, true in ((point.parameter, parameter), (point.second, second)):
        assert abs(found - true) <= found.error + 1e-12 and found.error < most


@pytest.mark.parametrize(
    ("base", "word", "population"),
    [(1.1, "subcritical", NO_AGES), (1.4, "supercritical", epi.Population(max_age=np.inf, mortality=MU))],
)
def test_the_first_lyapunov_coefficient_is_that_of_the_ode(base, word, population):
    beta, true = exact(i := hopf_share(base), base)[0], exact_lyapunov(i, base)
    hopf = hopf_of(sigmoid(population, parameters={"base": base}), (0.999 * beta, 1.002 * beta))
    assert abs(hopf.lyapunov - true) <= hopf.lyapunov.error < 1e-6 * abs(true)
    assert hopf.criticality == hopf.to_dict()["criticality"] == word and word in str(hopf)
    assert "logarithm of the force" in hopf.to_dict()["normalisation"]


def test_at_a_bautin_point_the_criticality_is_undecided():
    base = brentq(lambda base: exact_lyapunov(hopf_share(base), base), 1.1, 1.4, xtol=1e-15)
    assert hopf_of(sigmoid(parameters={"base": base}), (4.64, 4.66)).criticality == "undecided"


THROUGH_A_POOL = {
    "flows": {"-> W": "30 * g", "W ->": 30},
    "forces": {"f": epi.Force("W", 1), "g": epi.Force("I", 1)},
    "infected": ["I", "W"],
    "pools": ["W"],
}
KINDS = {
    "a pool and ages": (4.71, {"population": epi.Population(max_age=20, mortality=MU), **THROUGH_A_POOL}),
    "a duration": (5.88, {"flows": {"I -> R": {"duration": "gamma", "shape": 1.5, "mean": 0.25}}}),
    "a tail": (
        5.256,
        {
            "population": epi.Population(max_age=np.inf, mortality=0.1),
            "flows": {"R -> S": "0.4 + between(a, 0, 5) / 10"},
        },
    ),
    "deaths by disease": (
        5.483,
        {
            "population": epi.Population(max_age=40, mortality=MU, fertility="0.1 * between(a, 10, 30)"),
            "vital": {"I": epi.Vital(excess_mortality=0.2)},
        },
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_normal_form_agrees_with_small_orbits(kind):
    beta, parts = KINDS[kind]
    hopf = hopf_of(sigmoid(**parts), (beta - 0.02, beta + 0.02))
    measured = epi.periodic_orbits(hopf, steps=1).lyapunov
    assert abs(hopf.lyapunov - measured) <= measured.error + hopf.lyapunov.error < 0.01 * abs(measured)


def test_a_hopf_point_just_before_a_fold_is_not_missed():
    """Within one step a pair crosses, meets on the real axis, and sends one eigenvalue back."""
    beta = exact(brentq(lambda i: exact(i, 0.95)[1], 0.005, 0.02, xtol=1e-15), 0.95)[0]
    assert hopf_of(sigmoid(parameters={"base": 0.95}), (4.2, 5)).parameter.value == pytest.approx(beta, rel=1e-10)


@pytest.mark.slow
def test_each_curve_leads_to_the_next():
    """Only the Hopf curve is met at first. It ends on the fold curve, which has the cusp."""

    def bend(i, base):
        return exact(i + 1e-30j, base)[2].imag / 1e-30

    found = epi.continuation(sigmoid(parameters={"base": 1.005}), "beta", (4.2, 4.7), second=("base", (0.9, 1.02)))
    assert found.converged and [point.kind for point in found.points] == ["hopf"]
    assert [point.kind for point in found.codim2] == ["cusp", "bogdanov-takens"]
    conditions = (lambda x: [exact(*x)[2], bend(*x)]), (lambda x: exact(*x)[1:])
    for point, condition, guess in zip(found.codim2, conditions, ([0.02, 0.99], [0.015, 0.92]), strict=True):
        i, base = fsolve(condition, guess, xtol=1e-13)
        assert_at(point, exact(i, base)[0], base, 1e-8)
    assert sorted(curve.kind for curve in found.curves) == ["fold", "hopf", "transcritical"]
    assert {region.label for region in found.regions} == {"disease-free", "endemic", "none"}
    assert {"CP", "BT"} <= {text.get_text() for text in found.plot().texts}


def test_the_released_curve_locates_a_bautin_point():
    hopf = hopf_of(sigmoid(parameters={"base": 1.24}), (4.6, 4.7))
    curve = epi.bifurcation_curve(hopf, {"beta": (3, 6), "base": (1.24, 1.26)})
    base = brentq(lambda base: exact_lyapunov(hopf_share(base), base), 1.1, 1.4, xtol=1e-15)
    (point,) = curve.codim2
    assert point.kind == "bautin"
    assert_at(point, exact(hopf_share(base), base)[0], base)
    assert (curve.criticality[0], curve.criticality[-1]) == ("subcritical", "supercritical")


@pytest.mark.slow
def test_a_second_strain_invades_on_a_hopf_curve():
    forces = {"f": epi.Force("I", 1), "g": epi.Force("J", 1)}
    more = {"compartments": list("SIJR"), "infected": ["I", "J"], "forces": forces}
    model = sigmoid(flows={"S -> J": "other * g", "J -> R": GAMMA}, parameters={"other": 9}, **more)
    curve = epi.bifurcation_curve(hopf_of(model, (5.25, 5.28)), {"beta": (5, 6), "other": (9, 9.1)})
    assert [point.kind for point in curve.codim2] == ["zero-hopf"]
    assert_at(curve.codim2[0], exact(i := hopf_share(1.1), 1.1)[0], (GAMMA + MU) / susceptible(i))


def test_the_invasion_of_an_endemic_state_is_located_and_followed():
    """The first strain leaves a share 1 / R1 susceptible, and the recovered count `cross` times as much."""
    flows = {"S -> I": "f", "S -> J": "g", "I -> R": 50, "R -> J": "cross * g", "J -> S": 50}
    forces = {"f": epi.Force("I", 150), "g": epi.Force("J", "beta")}
    model = epi.Model(list("SIRJ"), ["I", "J"], NO_AGES, forces, flows, {"beta": 90, "cross": 0.3})

    def threshold(cross):
        s = (50 + MU) / 150
        return (50 + MU) / (s + cross * (1 - s) * 50 / (50 + MU))

    diagram = epi.continuation(model, "beta", (92, 96))
    (point,) = diagram.points
    assert diagram.converged and point.kind == "transcritical"
    assert abs(point.parameter - threshold(0.3)) <= point.parameter.error < 1e-8
    curve = epi.bifurcation_curve(point, {"beta": (50, 150), "cross": (0.3, 0.31)})
    assert curve.ends == ("range", "range") and curve.values[:, 0] == pytest.approx(
        threshold(curve.values[:, 1]), 1e-10
    )


# SIS with a leaky vaccine that wanes.
RECOVERY, LEAK, LOSS = 2, 0.2, 0.05
VACCINE = f"""
format = 1
compartments = ["S", "V", "I"]
infected = ["I"]
parameters = {{ beta = 3, nu = 0.01 }}
population = {{ ages = false, mortality = {MU} }}
forces.f = {{ source = "I", kernel = "beta" }}
flows = {{ "S -> I" = "f", "S -> V" = "nu", "V -> S" = {LOSS}, "V -> I" = "{LEAK} * f", "I -> S" = {RECOVERY} }}
"""


def beta_at(force, nu):
    """At which this force is steady."""
    v = nu / (LOSS + MU + LEAK * force)  # for each susceptible
    i = (1 + LEAK * v) / (RECOVERY + MU)  # for each susceptible and unit of force
    return (1 + v + i * force) / i


def slope_at(force, nu):
    return beta_at(force + 1e-30j, nu).imag / 1e-30


@pytest.mark.slow
def test_where_a_backward_bifurcation_begins(tmp_path, capsys):
    """The line of the model's own nu meets no fold, and the box begins where the model ceases to be valid."""
    (file := tmp_path / "vaccine.toml").write_text(VACCINE)
    flags = f"--parameter beta --range 1.5 5 --second nu 0 0.2 --csv {tmp_path}/a.csv --plot {tmp_path}/a.svg --json"
    assert main(["continue", str(file), *flags.split()]) == 0
    document, nu = json.loads(capsys.readouterr().out), brentq(lambda nu: slope_at(0, nu), 0, 0.2, xtol=1e-15)
    (point,) = document["codim2"]
    assert point["kind"] == "backward" and [point["kind"] for point in document["points"]] == ["transcritical"]
    for found, true in ((point["parameter"], beta_at(0, nu)), (point["second"], nu)):
        assert abs(found["value"] - true) <= found["error"] < 1e-7
    stable = sorted(region["stable"] for region in document["regions"])
    assert stable == [["disease-free"], ["disease-free", "endemic"], ["endemic"]]
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert {row["kind"] for row in rows} == {"transcritical", "fold"} and sum(bool(row["codim2"]) for row in rows) == 1
    for row in rows:
        own, fold = float(row["nu"]), row["kind"] == "fold"
        force = brentq(slope_at, 0, 5, (own,), xtol=1e-15) if fold else 0
        assert float(row["beta"]) == pytest.approx(beta_at(force, own), rel=1e-9)
        assert row["criticality"] == ("" if fold or row["codim2"] else "backward" if own > nu else "forward")
    assert "backward bifurcation begins" in (tmp_path / "a.svg").read_text()


SIS = epi.Model(
    list("SI"), ["I"], NO_AGES, {"f": epi.Force("I", "beta")}, {"S -> I": "f", "I -> S": "r"}, {"beta": 1, "r": 9}
)


def test_a_curve_that_the_first_line_misses_shows_in_the_verdicts():
    found = epi.continuation(SIS, "beta", (1, 3), second=("r", (0.5, 10)))
    (curve,) = found.curves
    assert found.converged and not found.points
    assert (np.abs(curve.values[:, 0] - curve.values[:, 1] - MU) <= curve.errors.sum(axis=1)).all()
    for region in found.regions:
        assert region.stable == (("endemic",) if region.parameter > region.second + MU else ("disease-free",))
    assert len(found.regions) == 2 and pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()


def test_a_region_whose_verdicts_differ_is_left_undecided(monkeypatch):
    monkeypatch.setattr(plane._Work, "search", lambda *_: False)
    found = epi.continuation(SIS, "beta", (1, 3), second=("r", (0.5, 10)))
    assert [region.stable for region in found.regions] == [None] and not found.converged
    assert "a curve is missing" in found.warnings[-1]


def test_an_interruption_keeps_the_curves(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(plane._Work, "stable_states", interrupt)
    found = epi.continuation(SIS.with_parameters(r=2), "beta", (1, 3), second=("r", (2, 2.1)))
    assert found.interrupted and len(found.curves) == 1 and not found.regions and len(found.plot().lines) == 1


def test_a_curve_that_stops_just_short_of_another_still_divides():
    paths = [np.array([[3.0, 0], [3, 6]]), np.array([[0, 2.0], [2.95, 2]])]
    found = partition(paths, lambda pixel: tuple(map(str, position_of(pixel) > [3, 2])) if pixel[0] < 300 else ())
    assert [len(found.findings(k)) for k in range(len(found.samples))] == [1, 1, 1]


@pytest.mark.parametrize(
    ("model", "second", "words"),
    [
        (SIS, ("beta", (1, 2)), "first parameter"),
        (SIS, ("rr", (1, 2)), "rr"),
        (SIS, ("r", (2, 1)), "second"),
        (SIS, ("r", (-1, 2)), "I -> S"),
        (SIS, "r", "a name and a range"),
    ],
)
def test_a_bad_second_parameter_is_refused(model, second, words):
    with pytest.raises(epi.ModelError, match=words):
        epi.continuation(model, "beta", (1, 3), second=second)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mortality", "flows", "betas"),
    [
        (  # beside the point, the pair is far from the axis for its frequency
            0.0449,
            {
                "S -> E": "foi * (1 + 6.91 * foi**2 / (0.00577 + foi**2))",
                "E -> I": 7.58,
                "I -> R": "nu * 0.943",
                "S -> V": 0.0692,
                "V -> E": "0.122 * foi",
                "R -> E": "0.262 * foi",
            },
            (0.42513, 10.628),
        ),
        (  # the frequency rises by a third within a step
            0.0133,
            {
                "S -> E": "foi * (1 + 9.32 * foi**2 / (0.000307 + foi**2))",
                "E -> I": 0.256,
                "I -> R": "nu * 1.28",
                "S -> V": 0.227,
                "V -> E": "0.2 * foi",
                "V -> S": 0.757,
            },
            (0.332676, 8.31689),
        ),
    ],
)
def test_one_hopf_curve_leaves_a_bogdanov_takens_point(mortality, flows, betas):
    host, forces = epi.Population(ages=False, mortality=mortality), {"foi": epi.Force("I", 1, scale="beta")}
    model = epi.Model(list("SVEIR"), ["E", "I"], host, forces, flows, {"beta": 1, "nu": 1})
    box = epi.continuation(model, "beta", betas, second=("nu", (0.3, 3)))
    assert box.converged and [point.kind for point in box.codim2].count("bogdanov-takens") == 1
    assert sum("zero frequency" in curve.ends for curve in box.curves) == 1

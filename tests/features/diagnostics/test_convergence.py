import json

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.cli import main

MODELS = {
    "smooth": lambda: epi.models.sir(
        recovery="0.2 + 0.1 * sin(a / 7)", kernel="(1 + exp(-a / 15)) * exp(-b / 40)", max_age=40, mortality=0.02
    ),
    "jumps": lambda: epi.models.mseir(
        maternal_waning=0.4,
        progression=epi.Steps([0, 10], [0.5, 0.3]),
        recovery="0.2 + a / 200",
        kernel=epi.Steps([0, 10, 25], [[3, 1, 0.5], [1, 2, 1], [0.5, 1, 1]]),
        r0=3,
        max_age=40,
        mortality=epi.Steps([0, 5], [0.05, 0.02]),
        fertility="0.1 * between(a, 15, 35)",
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("method", "degree", "panels", "functionals", "profiles"),
    [
        ("galerkin", 0, 1024, 1, 1),
        ("galerkin", 1, 128, 3, 2),
        ("galerkin", 2, 32, 5, 3),
        ("chebyshev", 1, 1024, 1, 1),
        ("chebyshev", 2, 256, 2, 2),
        ("chebyshev", 3, 128, 3, 3),
        ("chebyshev", 4, 64, 4, 4),
    ],
)
def test_orders_in_the_width(name, method, degree, panels, functionals, profiles):
    study = epi.convergence(MODELS[name](), methods=[method], degrees=[degree], panels=[panels, 2 * panels], tol=1e-12)
    series = study.in_width(method, degree)
    theory = {"r0": functionals, "prevalence": functionals, "profile": profiles, "eigenvalue": functionals}
    assert series.expected == theory
    assert series.observed == pytest.approx(theory, abs=0.25)


@pytest.mark.parametrize("name", ["sir_constant", "sir_several_states", "measles"])
def test_convergence_in_the_degree_is_geometric(name):
    study = epi.convergence(epi.example(name), degrees=[13])
    for method in ("chebyshev", "galerkin"):
        series = study.in_degree(method)
        assert all(digits is None or digits > 0.4 for digits in series.observed.values())
        assert max(series.trials[-1].errors.values()) < 1e-8
        # An algebraic order would gain fewer digits from degree 6 to 12 than from 2 to 6.
        errors = {trial.degree: trial.errors["profile"] for trial in series.trials}
        assert errors[6] / errors[12] > max(errors[2] / errors[6] / 3, 1e3)


def test_degree_zero_is_the_model_of_ageing_compartments():
    beta, gamma, age, classes = 200.0, 26.0, 70.0, 35
    ageing = classes / age * (np.eye(classes, k=-1) - np.eye(classes))
    infection = np.full((classes, classes), beta / classes)
    r0 = np.abs(np.linalg.eigvals(infection @ np.linalg.inv(gamma * np.eye(classes) - ageing))).max()
    growth = np.linalg.eigvals(infection + ageing).real.max() - gamma
    exact = beta / gamma * (1 - (1 - np.exp(-gamma * age)) / (gamma * age))
    study = epi.convergence(epi.example("sir_constant"), state="disease-free", degrees=[0], panels=[classes])
    trial = study.in_width("galerkin", 0).trials[0]
    assert trial.eigenvalue == pytest.approx(growth, abs=1e-9)
    assert trial.errors["r0"] == pytest.approx(abs(r0 / exact - 1), abs=1e-12)


def test_a_state_that_a_mesh_lacks_is_a_gap_in_the_table():
    # The one node of a single class lies at age 30, where nobody is susceptible.
    model = epi.models.sir(recovery=2, kernel="20 * cos(pi * a / 60)**2", max_age=60)
    study = epi.convergence(model, methods="galerkin", degrees=0, panels=[1, 256])
    coarse, fine = study.in_width("galerkin", 0).trials
    assert np.isnan(coarse.errors["prevalence"])
    assert np.isfinite([coarse.errors["r0"], *fine.errors.values()]).all()
    assert study.in_width("galerkin", 0).observed["prevalence"] is None


@pytest.mark.slow
def test_the_command_halves_its_own_panels_and_draws_them(tmp_path, capsys):
    picture = tmp_path / "orders.png"
    assert main(["converge", "sir_cycles", "--degrees", "0", "1", "--json", "--plot", str(picture)]) == 0
    document = json.loads(capsys.readouterr().out)
    orders = {(s["method"], s["degree"]): s["observed"]["eigenvalue"] for s in document["series"] if s["expected"]}
    assert document["format"] == 1
    assert orders == pytest.approx({("chebyshev", 1): 1, ("galerkin", 0): 1, ("galerkin", 1): 3}, abs=0.15)
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["spline"]}, "methods"),
        ({"degrees": []}, "degrees"),
        ({"degrees": [-1]}, "degrees"),
        ({"degrees": [0], "methods": ["chebyshev"]}, "no degree 0"),
        ({"panels": [0]}, "panels"),
        ({"panels": [1_999_999]}, "unknowns"),
        ({"state": 7}, r"1 \(endemic\)"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.convergence(epi.example("sir_constant"), **options)


def test_a_state_without_eigenvalues_is_still_drawn():
    study = epi.convergence(epi.models.sir(recovery=5, kernel=0, max_age=60), degrees=[1], panels=[2, 4])
    figure = study.figure()
    figure.canvas.draw()
    assert [bool(ax.lines) for ax in figure.axes] == [True, True, True, False] * 2


def test_the_figure_has_the_errors_of_the_table_on_the_panels_given():
    study = epi.convergence(epi.example("sir_constant"), methods="galerkin", degrees=1, panels=[10, 20])
    by_width, by_degree = study.in_width("galerkin", 1), study.in_degree("galerkin")
    assert {trial.panels for trial in by_degree.trials} == {10}
    ax = study.plot(quantity="prevalence", against="degree")
    drawn = np.nan_to_num(ax.lines[0].get_ydata())  # an error of exactly zero has no place on a logarithmic axis
    assert list(drawn) == [trial.errors["prevalence"] for trial in by_degree.trials]
    assert list(ax.get_xticks()) == list(range(2, 17, 2))
    ax = study.plot(quantity="profile")
    (slope,) = (line for line in ax.lines if "theoretical" in line.get_label())
    rise, run = np.diff(np.log([slope.get_ydata(), slope.get_xdata()]))[:, 0]
    assert rise / run == pytest.approx(by_width.expected["profile"]) and ax.get_xlabel() == "widest panel"


def test_an_axis_is_in_years_if_a_rate_names_days():
    model = epi.models.sir(recovery="1 / (90 * days)", kernel=0, max_age=60)
    study = epi.convergence(model, methods="galerkin", degrees=1, panels=[2])
    assert study.plot(quantity="profile").get_xlabel() == "widest panel (years)"

"""Every cell of the manual's table of features by kind of model."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spectral_epi as epi

AGES, NO_AGES = epi.Population(2, 0.1, fertility=0.6), epi.Population(ages=False, mortality=0.5)
TOL = 1e-2


def sir(population=AGES, flows=None, forces=None, infected="I", **parts):
    compartments = ["S", *(name for name in infected if name not in parts.get("pools", ())), "R"]
    forces = {"f": epi.Force("I", 1, scale="beta")} | (forces or {})
    flows = {"S -> I": "f", "I -> R": 1} | (flows or {})
    return epi.Model(compartments, list(infected), population, forces, flows, {"beta": 3}, **parts)


MODELS = {
    "Ages": sir(),
    "Unbounded ages": sir(epi.Population(np.inf, 0.5, fertility=0.6)),
    "No ages": sir(NO_AGES),
    "`tau`": sir(NO_AGES, {"R -> S": {"duration": "fixed", "mean": 1}}),
    "Ages and `tau`": sir(flows={"I -> R": "4 * tau / (1 + 2 * tau)"}),
    "Pools": sir(
        flows={"S -> I": "f + w", "-> W": "shed", "W ->": 2},
        forces={"w": epi.Force("W", 0.5), "shed": epi.Force("I", 1)},
        infected="IW",
        pools=["W"],
    ),
    "`[vital]`": sir(vital={"I": epi.Vital(excess_mortality=0.1)}),
    "Totals": sir(epi.Population(2, "0.1 + 0.1 * N", fertility=0.8), totals={"N": {}}),
    "Other parts": sir(
        flows={"S -> J": "g", "J -> R": {"duration": "gamma", "mean": 1, "shape": 2}},
        forces={"g": epi.Force("J", 0.5, imported=0.01)},
        infected="IJ",
        pulses={"S -> R": epi.Pulse([1], [0.1])},
        strata={"place": {"levels": {"town": 0.7, "country": 0.3}}},
    ),
    "Period": sir(forces={"f": epi.Force("I", 1, scale="beta / 3 * (1 + cos(pi * t / 2) / 10)")}, period=4),
    "Other time": sir(campaigns={"S -> R": {"times": [0], "shares": [0.01]}}, flows={"R -> S": "exp(-t)"}),
}
REASONS = {"No ages": "population.ages: ", "`tau`": "population.ages: ", "Period": "a period", "Other time": "time t"}
REASONS |= {"Ages and `tau`": "time since entry", "Totals": "its own size|density dependence"}


@cache
def analysis(model):
    return epi.analyze(model, tol=TOL)


@cache
def simulation(model):
    return epi.simulate(model, 0.1, tol=TOL)


def state(model):
    return [own for own in analysis(model).states if own.kind != "extinct"][-1]


def saved(model):
    analysis(model).save("saved.json")
    return epi.load_analysis("saved.json").to_csv("tables")


def by_mass_action(model):
    forces = {name: replace(force, incidence="density") for name, force in model.forces.items()}
    return replace(model, forces=forces, population=replace(model.population, fertility=None))


def with_cases(model):
    return replace(model, outcomes={"cases": epi.Outcome("S -> I")})


SEROLOGY = pd.DataFrame({"age": [0.5, 1.5], "positive": [25, 60], "tested": [100, 100]})
# The calls of each row, by the first name in it.
CALLS = {
    "check": [epi.check],
    "simulate": [simulation],
    "profile_at": [
        lambda model: simulation(model).profile_at(1.0),
        lambda model: simulation(model).density_at(1.0),
        lambda model: simulation(model).incidence_at("S -> I", 1.0),
        lambda model: epi.simulate(model, 0.01, tol=TOL, bands=[0, 1]),
    ],
    "analyze": [analysis],
    "save": [saved],
    "panels": [lambda model: epi.analyze(model, tol=TOL, panels=8, degree=8)],
    "plots.force": [lambda model: epi.plots.force(state(model)), lambda model: epi.plots.kernel(analysis(model))],
    "next_generation": [lambda model: epi.next_generation(model, tol=TOL).type_number(compartments="I")],
    "right": [lambda model: epi.next_generation(model, tol=TOL).right, lambda model: epi.next_generation(model).left],
    "host_spectrum": [lambda model: epi.host_spectrum(model, modes=1, tol=TOL)],
    "critical_value": [lambda model: epi.critical_value(model, "beta", (0.1, 9), tol=TOL).critical],
    "critical_population": [lambda model: epi.critical_population(by_mass_action(model), tol=TOL)],
    "sensitivity": [lambda model: epi.sensitivity(analysis(model), "beta")],
    "sensitivity_by_age": [lambda model: epi.sensitivity_by_age(model, tol=TOL)],
    "fit": [lambda model: epi.fit(model.with_parameters(beta=8), SEROLOGY, "beta", intervals=False, tol=1e-4)],
    "compare": [lambda model: epi.compare(with_cases(model), {"less": {"beta": 2}}, 0.01, tol=TOL).scenarios["less"]],
    "sweep": [lambda model: epi.sweep(model, {"beta": [0.5]}, workers=1, tol=TOL).converged or None],
    "continuation": [lambda model: epi.continuation(model, "beta", (0.1, 0.101), tol=TOL).branches[0]],
    "orbit_diagram": [lambda model: epi.orbit_diagram(model, "beta", (0.1, 0.101), tol=TOL)],
    "conditions": [lambda model: epi.conditions(analysis(model))],
    "convergence": [lambda model: epi.convergence(model, methods=["galerkin"], degrees=[1], panels=[2, 4], tol=TOL)],
    "spectrum": [lambda model: state(model).spectrum, lambda model: state(model).characteristic(1j)],
    "generator": [lambda model: state(model).generator().to_sparse()],
    "eigenvalues_in": [lambda model: epi.eigenvalues_in(state(model), (-0.2, 1), (0, 2))],
    "growth_bound": [lambda model: epi.growth_bound(state(model), tol=0.1).agrees or None],
    "condition_numbers": [lambda model: epi.condition_numbers(state(model), tol=TOL)[0]],
    "pseudospectrum": [lambda model: epi.pseudospectrum(state(model), points=2)],
}


def table():
    """For the first name in each row, its cell under each kind."""
    text = (Path(__file__).parents[1] / "docs" / "features.md").read_text(encoding="utf-8")
    lines = re.search(r"^\| Feature .*?\n\n", text, re.DOTALL | re.MULTILINE)[0].strip().splitlines()
    (_, *kinds), _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {re.search(r"`(.*?)`", name)[1]: dict(zip(kinds, cells, strict=True)) for name, *cells in rows}


TABLE = table()


def test_the_table_has_every_function_that_takes_a_model_or_a_state():
    assert list(TABLE) == list(CALLS) and all(list(row) == list(MODELS) for row in TABLE.values())
    functions = {name for name in epi.__all__ if name.islower() and callable(getattr(epi, name))}
    of_files = {"load", "example", "example_names", "load_analysis"}
    assert functions - of_files - set(TABLE) == {"bifurcation_curve", "periodic_orbits"}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("feature", TABLE)
def test_a_cell(feature, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for call in CALLS[feature]:
        if TABLE[feature][kind] == "yes":
            assert call(MODELS[kind]) is not None
        else:
            assert TABLE[feature][kind] == "no"
            with pytest.raises(epi.ModelError, match=REASONS[kind]):
                call(MODELS[kind])


@pytest.mark.parametrize("name", ["spectrum", "generator", "characteristic", "density"])
def test_what_a_periodic_state_lacks_is_still_no_attribute(name):
    assert not hasattr(state(MODELS["Period"]), name) and hasattr(state(MODELS["Ages"]), name)
    with pytest.raises(epi.ModelError, match="a period"):
        getattr(state(MODELS["Period"]), name)


def test_the_extinct_state_has_no_figure_by_age():
    with pytest.raises(epi.ModelError, match="extinct"):
        epi.plots.profiles(analysis(MODELS["Totals"]).states[-1])

"""A model's form is read from its structure."""

from dataclasses import replace

import pytest

import spectral_epi as epi

SIR = {"recovery": 2, "kernel": 5, "max_age": 50}
FERTILE = {"fertility": "0.1 * between(a, 15, 40)"}


def sir(**changes):
    return epi.models.sir(**SIR | changes)


def with_flows(model, flows, **changes):
    return replace(model, flows={**model.flows, **flows}, **changes)


def test_names_and_order_do_not_matter():
    # The letters are those of an SIR model, but in the wrong roles.
    model = epi.Model(
        ["S", "R", "I"],
        ["S", "R"],
        epi.Population(50),
        {"x": epi.Force({"R": 2}, "0.5 * exp(b / 40)"), "y": epi.Force("R", "exp(b / 40)")},
        {"I -> R": "3 * x + y * 2", "R -> S": 2},
        births={"default": "I"},
    )
    found, plain = epi.conditions(model), epi.conditions(sir(kernel="5 * exp(b / 40)"))
    assert found.form == "SIR" and found.roles == {"I": "susceptible", "R": "infectious", "S": "removed"}
    assert [c.status for c in found] == [c.status for c in plain]
    for key in ("assumption_4_9", "assumption_5_4"):
        assert found[key].margin.value == pytest.approx(plain[key].margin.value, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "form"),
    [
        (sir(waning="w", vaccination="w", parameters={"w": 0}), "SIR"),
        (with_flows(sir(), {"R -> I": "0 * foi"}), "SIR"),
        (sir(**FERTILE), "SIR"),
        (sir(vaccination="0.1 * between(a, 1, 1.001)"), "SIR with vaccination"),
        (with_flows(sir(), {"I -> D": 1, "R -> D": 0.1}, compartments=["S", "I", "R", "D"]), "SIR"),
        (epi.models.seir(progression=1, **SIR), "SEIR"),
        (epi.models.mseir(maternal_waning=1, progression=1, **SIR, **FERTILE), "MSEIR"),
    ],
)
def test_forms(model, form):
    assert epi.conditions(model).form == form


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (sir(waning=1e-9), '"R -> S"'),
        (with_flows(sir(), {"I -> R": "2 + 0.1 * N"}, totals={"N": {}}), "size of its population"),
        (epi.models.sis(**SIR), '"I -> S"'),
        (with_flows(sir(), {"R -> I": "0.1 * foi"}), "2 flows"),
        (with_flows(sir(), {"S -> I": "foi / (1 + foi)"}), "not a multiple"),
        (with_flows(sir(), {"S -> I": "foi * foi + foi"}), "not a multiple"),
        (replace(sir(**FERTILE), births={"I": {"I": 0.1, "S": 0.9}}), "born infected"),
        (replace(sir(**FERTILE), births={"R": "R"}), "births"),
        (sir(vital={"I": epi.Vital(excess_mortality=0.1)}, **FERTILE), "mortality"),
        (sir(vital={"I": epi.Vital(fertility=0.01)}, **FERTILE), "vital rates"),
        (epi.example("measles").with_parameters(nu=1), "antibodies and vaccination"),
        (replace(epi.models.seir(progression=1, **SIR), forces={"foi": epi.Force({"E": 1, "I": 1}, 5)}), "infectious"),
    ],
)
def test_other_models_fail_no_condition(model, cause):
    found = epi.conditions(model)
    assert found.form is None and found.converged and cause in str(found).replace("\n  ", " ")
    assert all(c.status == "does not apply" and cause in c.reason and c.margin is c.proved is None for c in found)

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.cli import main

WEEK = "1 / (7 * days)"
MATRIX = [[8.0, 3.0], [1.0, 6.0]]  # reciprocal when the first band holds a quarter of the people


def sir(**changes):
    return epi.models.sir(
        **{"recovery": WEEK, "max_age": 80, **({} if "contacts" in changes else {"kernel": 300})} | changes
    )


def contacts(values=MATRIX, ages=(0, 20), **changes):
    return epi.Contacts(values, ages, **{"participants": "rows", "per": "day"} | changes)


def settings(weight):
    return contacts(None, settings={"home": (1, MATRIX), "school": (weight, [[9.0, 0], [0, 0]])})


def warnings(model):
    return [warning for warning in epi.check(model).warnings if "does not grow" not in warning]


def test_demography_agrees_with_closed_forms():
    found = epi.check(sir(mortality=0.01, fertility="0.06 * between(a, 15, 45)"))
    assert found.life_expectancy.value == pytest.approx(100 * (1 - math.exp(-0.8)), rel=1e-12)
    assert found.net_reproduction.value == pytest.approx(6 * (math.exp(-0.15) - math.exp(-0.45)), rel=1e-12)
    rate = found.growth_rate.value + 0.01
    assert 0.06 * (math.exp(-15 * rate) - math.exp(-45 * rate)) / rate == pytest.approx(1, rel=1e-12)


def test_a_growing_population_on_unbounded_ages_counts_those_who_outlive_the_mesh():
    found = epi.check(sir(max_age=math.inf, mortality=0.02, fertility=0.5))
    assert found.life_expectancy.value == pytest.approx(50, rel=1e-9)
    assert found.net_reproduction.value == pytest.approx(25, rel=1e-9)


def test_periods_add_up_over_stages_and_branches():
    flows = {"S -> E": "foi", "E -> I": 10, "E -> R": 30, "I -> J": 20, "J -> R": 5}
    forces = {"foi": epi.Force({"I": 1, "J": 0.5}, kernel=100)}
    found = epi.check(epi.Model(list("SEIJR"), list("EIJ"), epi.Population(70), forces, flows))
    assert found.latent_period == pytest.approx(1 / 40)
    assert found.infectious_period == pytest.approx((1 / 20 + 1 / 5) / 4)
    assert epi.check(epi.example("demographic_transition")).infectious_period == math.inf


def test_contacts_are_averaged_over_the_population():
    mixing = epi.check(sir(contacts=contacts(), r0=5)).mixing["foi"]
    assert mixing.bands == (0, 20)
    assert mixing.mean_contacts == pytest.approx(11 / 4 + 7 * 3 / 4)
    assert mixing.asymmetry == pytest.approx(0, abs=1e-14)
    assert mixing.asymmetry_if_transposed == pytest.approx((9 / 4 - 1 / 4) / (9 / 4 + 27 / 4))


MISTAKES = {
    "life expectancy of 0.0833": sir(mortality=12),
    "life expectancy of 0.05": sir(max_age=math.inf, mortality=20),
    "life expectancy of 2.56e+04": sir(max_age=math.inf, mortality=1 / (70 * 365.25)),
    "die before max_age": sir(mortality=1.2e-5),
    "per 1,000 or per cent": sir(fertility="40 * between(a, 15, 45)"),
    "both sexes": sir(mortality=0.005, fertility="0.22 * between(a, 15, 45)"),
    "net reproduction of 0.012": sir(fertility="0.0004 * between(a, 15, 45)"),
    "infectious period is 7 years": sir(recovery=1 / 7),
    "infectious period is 52.2 years": sir(recovery="7 * days"),
    "latent period is 8 years": epi.models.seir(progression=1 / 8, recovery=52, kernel=300, max_age=80),
    "infectious period is 3.4 hours": sir(recovery="7 / days"),
    'Should it be per = "day"': sir(contacts=contacts(per="year"), r0=5),
    'Should it be per = "year"': sir(contacts=contacts(365 * np.array(MATRIX)), r0=5),
    "away from reciprocal": sir(contacts=contacts(participants="columns"), r0=5),
    "from age 90 are dropped": sir(contacts=contacts(np.eye(3), [0, 20, 90]), r0=5),
    "first band begins at age 18": sir(contacts=contacts(np.eye(2), [18, 40]), r0=5),
    "model's unit of age": sir(max_age=80 * 365, recovery=1 / 7, contacts=contacts(np.eye(3), [0, 20, 60]), r0=5),
    'controls = ["nu"]': sir(r0=5, vaccination="nu * between(a, 1, 2)", parameters={"nu": 1}),
    "turns it off": sir(r0=5, vaccination=0.1),
    'controls = ["p"]': replace(sir(r0=5, parameters={"p": 0.8}), births={"default": {"S": "1 - p", "R": "p"}}),
    "controls = { school = 1 }": sir(r0=5, contacts=settings("school"), parameters={"school": 0}),
    "controls = { shut = 0 }": sir(r0=5, contacts=settings("1 - shut"), parameters={"shut": 0.5}),
    "removes this setting": sir(r0=5, contacts=settings("school"), parameters={"school": 1}, controls=["school"]),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_each_mistake_gives_one_warning(words):
    (warning,) = warnings(MISTAKES[words])
    assert words in warning


SOUND = {
    "in days": sir(max_age=80 * 365, mortality=1 / (70 * 365), recovery=1 / 7, kernel=1),
    "in weeks": sir(max_age=4000, recovery=1, fertility="0.001 * between(a, 800, 2300)"),
    "in lifetimes": sir(max_age=1, recovery=4000),
    "unbounded, in days": sir(max_age=math.inf, mortality=4e-5, recovery=0.2),
    "mosquitoes in days": sir(max_age=60, mortality=0.1, fertility="4 * between(a, 5, 30)", recovery=0.1),
    "voles": sir(max_age=3, mortality=2.5, fertility="12 * between(a, 0.2, 3)"),
    "chronic, and said so": sir(recovery="1 / (3000 * days)"),
    "partners per year": sir(contacts=contacts(per="year"), recovery=1, r0=2),
    "controlled": sir(r0=5, vaccination="nu", parameters={"nu": 1}, controls=["nu"]),
    "not calibrated": sir(vaccination=0.1),
    "waning": sir(r0=5, waning=0.1),
    "weight": sir(r0=5, contacts=settings("school"), parameters={"school": 0}, controls={"school": 1}),
    "closure": sir(r0=5, contacts=settings("1 - shut"), parameters={"shut": 1}, controls=["shut"]),
    **{name: epi.example(name) for name in epi.example_names()},
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_models_are_left_alone(name):
    note = "The model changes with time. These numbers are for its rates at t = 0, without campaigns."
    assert warnings(SOUND[name]) == [note] * (SOUND[name].period is not None)


def test_the_reference_cases_are_left_alone(shared):
    found = {path.stem: warnings(epi.load(path)) for path in (shared / "cases").glob("*.toml")}
    assert len(found) >= 10 and not any(found.values())


@pytest.mark.parametrize(
    ("case", "old", "new", "words"),
    [
        ("measles_niger", " / (1 + sex_ratio)", "", "both sexes"),
        ("measles_uk_85", " / (1 + sex_ratio)", "", "both sexes"),
        ("measles_niger", "tfr / 100 / 5", "tfr * 10 / 5", "per 1,000"),
        ("measles_niger", 'kind = "rate"', 'kind = "rate"\nscale = 0.001', "scaled twice"),
        ("measles_niger", '"rows"', '"columns"', "away from reciprocal"),
        ("measles_uk_85", "max_age = 100", "max_age = 80", "dropped"),
    ],
)
def test_mistakes_with_published_data(shared, tmp_path, case, old, new, words):
    text = (shared / "cases" / f"{case}.toml").read_text().replace(old, new)
    (tmp_path / "model.toml").write_text(text.replace("../data", (shared / "data").as_posix()))
    (warning,) = [text for text in warnings(epi.load(tmp_path / "model.toml")) if "No rate uses sex_ratio" not in text]
    assert words in warning


def test_the_mend_offered_for_a_weight_restores_the_intervention():
    cancelled = epi.analyze(MISTAKES["controls = { school = 1 }"])
    mended = epi.analyze(SOUND["weight"])
    assert "cancelled" in cancelled.warnings[0]
    assert cancelled.reproduction_number.value == pytest.approx(5)
    assert mended.r0.value == pytest.approx(5) and mended.reproduction_number.value < 3


def test_the_command(capsys):
    assert main(["check", "measles"]) == 0
    assert re.search(r"infectious period +0.01916 \(7 days", capsys.readouterr().out)
    assert main(["check", "sir_constant", "--set", "gamma=1/7", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["format"] == 1 and document["infectious_period"] == pytest.approx(7)
    assert "days taken for years" in document["warnings"][0]
    assert main(["check", "sir_constant", "--set", "gamma=-1"]) == 2

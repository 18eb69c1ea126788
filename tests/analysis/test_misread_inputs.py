"""Warnings about tables and flows that load, but not as they were meant."""

import numpy as np
import pytest

import spectral_epi as epi

SIR = {"S -> I": "foi", "I -> R": "1 / (7 * days)"}
GOMPERTZ = "0.001 + 3e-5 * exp(0.09 * a)"
MATRIX = np.array([[9.091, 4.091, 0.5455], [1.607, 8.036, 0.8929], [0.5455, 2.273, 2.727]])
SHARES = np.array([0.22, 0.56, 0.22])


def warnings(flows=SIR, compartments="SIR", infected="I", mortality=GOMPERTZ, force=None, fertility=None, **keys):
    population = epi.Population(keys.pop("max_age", 100), mortality, fertility=fertility)
    force = force or epi.Force("I", kernel=1, r0=5)
    return epi.check(epi.Model(list(compartments), list(infected), population, {"foi": force}, flows, **keys)).warnings


def contacts(values, ages=(0, 18, 65), **keys):
    return epi.Force("I", contacts=epi.Contacts(values, ages, **{"participants": "rows", "per": "day"} | keys), r0=5)


def life(kind, *rows):
    return epi.readers.read_mortality([["age", kind], *rows])


def infection(rate, **keys):
    return {"flows": SIR | {"S -> I": rate}, **keys}


def waning(rate, **keys):
    return {"flows": SIR | {"R -> S": rate}, **keys}


TO_SIXTY = [[f"{age}-{age + 19}", 0.004] for age in (0, 20, 40)]
LONG = [["part_age", "cnt_age", "n"], ["0-39", "0-39", 8], ["0-39", "40+", 3], ["40+", "0-39", 3], ["40+", "40+", 6]]
MISTAKES = [
    ("stops at age 60", {"mortality": life("mx", *TO_SIXTY)}),
    ("stops at age 60", {"mortality": life("qx", *TO_SIXTY, ["60+", 1]), "max_age": 80}),
    ("stops at age 50", {"mortality": life("lx", [0, 100], [25, 90], [50, 70])}),
    ("stops at age 65", {"mortality": life("mx", *([age, 0.005] for age in range(0, 65, 5)))}),
    ("controls = { p = 0 }", infection("(1 - p) * foi", parameters={"p": 0.4})),
    ("controls = { p = 0 }", infection("foi * (1 + a / 50) / (1 + p)", parameters={"p": 0.4})),
    ("controls = { p = 1 }", infection("p * foi", parameters={"p": 0.6})),
    ("cancels the factor on foi", infection("0.6 * foi")),
    ('"1 / (90 * days)"', waning("90 * days")),
    ('"1 / (180 * days)"', waning("2 * d * days", parameters={"d": 90})),
    ('"1 / (90 * days)"', waning("d", parameters={"d": 90 / 365.25})),
    ("A duration was written as a rate", {"flows": SIR | {"I -> R": "7 * days"}}),
    ("No flow leads out of I", {"flows": {"S -> I": "foi", "S -> R": "v"}, "parameters": {"v": 1}, "controls": ["v"]}),
    ("No flow leads out of A", {"flows": SIR | {"I -> A": 5}, "compartments": "SIAR", "infected": "IA"}),
    ("per capita", {"force": contacts(MATRIX / SHARES / 5e6)}),
    ("per capita", {"force": contacts(MATRIX / SHARES / 5e6, per="year")}),
    ("per capita", {"force": contacts(MATRIX / SHARES)}),
    ("reciprocal = true raises", {"force": contacts([[8, 0.6], [4, 1]], [0, 97], reciprocal=True)}),
    (
        "put the participants in the rows",
        {"force": contacts(epi.readers.read_contacts(LONG), None, participants="columns")},
    ),
]
MEANT = [
    {"mortality": life("mx", *TO_SIXTY, ["60+", 0.05])},
    {"mortality": life("mx", [0, 0.01], [20, 0.002], [40, 0.005], [60, 0.05])},
    {"mortality": life("mx", *TO_SIXTY), "max_age": 70},
    infection("(1 - p) * foi", parameters={"p": 0.4}, controls=["p"]),
    infection("(1 - p) * foi", parameters={"p": 0}),
    infection("(1 - p) * foi", parameters={"p": 0.4}, force=epi.Force("I", kernel=300)),
    infection("(1 - p * between(a, 0, 10)) * foi", parameters={"p": 0.4}),
    {"flows": SIR | {"R -> I": "p * foi"}, "parameters": {"p": 0.2}},
    {
        "flows": SIR | {"S -> I": "p * foi", "S -> A": "(1 - p) * foi", "A -> R": 50},
        "parameters": {"p": 0.3},
        "compartments": "SIAR",
        "infected": "IA",
    },
    *(waning(rate) for rate in ("0.01 / days", "1 / (90 * days)", "log(2) / (90 * days)")),
    *(waning("w", parameters={"w": rate}) for rate in (4, 4 / 3, 0.1, 1 / 7, 365.25 / 90)),
    {"flows": {"S -> I": "foi"}, "compartments": "SI"},
    {"flows": SIR | {"I -> A": 5, "A -> R": 0}, "compartments": "SIAR", "infected": "IA"},
    {"force": contacts(MATRIX)},
    {"force": contacts(MATRIX, reciprocal=True)},
    {"force": contacts(epi.readers.read_contacts(LONG), None)},
]


@pytest.mark.parametrize(("words", "keys"), MISTAKES)
def test_each_mistake_is_named(words, keys):
    assert sum(words in warning for warning in warnings(**keys)) == 1


@pytest.mark.parametrize("keys", MEANT)
def test_what_is_meant_gives_no_warning(keys):
    assert warnings(**keys) == ()

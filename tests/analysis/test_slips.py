"""Warnings about dates, units and calibrations, each beside the models that mean what they say."""

import re

import pytest

import spectral_epi as epi

SIR = {"S -> I": "foi", "I -> R": 20}
WEEK = {"S -> I": "foi", "I -> R": "1 / (7 * days)"}
LATE = {"times": [0.5, 1], "values": [0.5, 1]}


def model(flows=SIR, compartments="SIR", infected="I", population=None, forces=None, kernel=100, **keys):
    forces = forces or {"foi": epi.Force("I", kernel=kernel, scale=keys.pop("scale", None))}
    return epi.Model(list(compartments), list(infected), population or epi.Population(80), forces, flows, **keys)


def warnings(built):
    return [text for text in epi.check(built).warnings if not text.startswith("The model changes with time")]


def campaign(times=(0.5,), share=0.5, arrow="S -> R", **keys):
    return model(campaigns={arrow: {"times": list(times), "shares": [share] * len(times)}}, **keys)


def daily_contacts(unit, per="day", **population):
    contacts = epi.Contacts([[9, 6], [2.2, 8]], [0, 20 * unit], participants="rows", per=per)
    host = epi.Population(**{"max_age": 80 * unit} | population)
    return model(population=host, forces={"foi": epi.Force("I", contacts=contacts, scale=0.05)})


def census(*rows, max_age=80):
    return model(population=epi.Population(max_age, pyramid=epi.readers.read_pyramid([["age", "n"], *rows])))


def two_forces(first, second, r0=2):
    forces = {"f": epi.Force(first, kernel=1, r0=2), "g": epi.Force(second, kernel=5, r0=r0)}
    return model({"S -> I": "f", "S -> J": "g", "I -> R": 12, "J -> R": 12}, "SIJR", "IJ", forces=forces)


def water(r0):
    forces = {
        "foi": epi.Force("I", kernel=1, r0=2),
        "drink": epi.Force("W", kernel=1, r0=r0),
        "shed": epi.Force("I", 1),
    }
    return model(SIR | {"S -> I": "foi + drink", "-> W": "shed", "W ->": 30}, infected="IW", forces=forces, pools=["W"])


def relapse(recovery=2):
    return model({"S -> L": "foi", "L -> I": 0.01, "I -> R": recovery, "R -> I": 0.005}, "SLIR", "LIR")


SLIPS = [
    ("2025 looks like a year", lambda: campaign([2025])),
    ("2025 looks like a year", lambda: campaign([1, "start + 5"], parameters={"start": 2020})),
    ("2020.25 looks like a year.*write 1.25", lambda: model(scale={"times": [0, 2020.25], "values": [1, 0.5]})),
    ("2020 looks like a year", lambda: model(scale="1 - 0.5 * between(t, 2020, 2021)")),
    ("reaches nobody.*age 108", lambda: campaign(share="0.9 * between(a, 108, 168)")),
    ("reaches nobody", lambda: campaign(share={"ages": [108, 168], "values": [0.9, 0]})),
    ("reaches nobody", lambda: model(SIR | {"S -> R": "2 * between(a, 108, 168)"})),
    ("holds for nobody", lambda: campaign(share="0.9 * between(a, 5, 5)")),
    (
        "next to nobody",
        lambda: campaign(share="0.9 * between(a, 108, 168)", population=epi.Population(120, "5e-5 * exp(0.09 * a)")),
    ),
    ("scale is zero before time 0.5", lambda: model(scale=LATE)),
    ("kernel is zero before", lambda: model(kernel=LATE)),
    ('"I -> R" is zero before', lambda: model(SIR | {"I -> R": {"times": [1], "values": [20]}})),
    ('"S -> I" is zero before', lambda: model(SIR | {"S -> I": "f * foi"}, functions={"f": LATE})),
    ('per = "day".*ages reach 29220', lambda: daily_contacts(365.25)),
    ('per = "day".*ages reach 960', lambda: daily_contacts(12)),
    ('per = "day"', lambda: daily_contacts(12, max_age=float("inf"), mortality=1 / 960)),
    ("`days` is 1 / 365.25", lambda: model(WEEK, population=epi.Population(960))),
    ("Is it per day", lambda: model(WEEK, kernel=0.3)),
    ("Is it per day", lambda: model(SIR | {"I -> R": "g"}, kernel=2, parameters={"g": 365.25 / 7})),
    ("Is it per day", lambda: model(WEEK, kernel=0.3, population=epi.Population(ages=False))),
    ("stops at age 20", lambda: census(["0-9", 50], ["10-19", 45])),
    ("stops at age 20", lambda: census([0, 50], [5, 48], [10, 47], [15, 45])),
    ("age 60, so it is joined", lambda: census(["0-59", 100], ["60-69", 0], ["70+", 2])),
    ("f, g spread one infection", lambda: two_forces({"I": 1, "J": 5}, {"I": 1, "J": 5})),
    ("f, g spread one infection", lambda: two_forces("J", "I")),
    ("foi, drink spread one infection", lambda: water(2)),
    ("infectious period is 7 years", lambda: relapse(1 / 7)),
]
MEANT = [
    lambda: campaign([5, 10]),
    lambda: campaign(arrow="S -> V", compartments="SIRV"),
    lambda: campaign(share="p * between(a, 1, 15)", parameters={"p": 0}),
    lambda: campaign(share="0.9 * between(a, 65, 200)"),
    lambda: model(scale={"times": [0, 1], "values": [0, 1]}),
    lambda: model(scale=LATE, period=2),
    lambda: model(SIR | {"S -> R": LATE}),
    lambda: model(SIR | {"S -> I": "(1 - f / 2) * foi"}, functions={"f": LATE}),
    lambda: model(forces={"foi": epi.Force("I", kernel=100, imported=LATE)}),
    lambda: daily_contacts(365.25, per="year"),
    lambda: daily_contacts(1, max_age=200, mortality="5e-5 * exp(0.09 * a)"),
    lambda: model(WEEK, kernel="0.3 / days"),
    lambda: model(WEEK, kernel=26),
    lambda: model(
        WEEK, population=epi.Population(80, births=1e4), forces={"foi": epi.Force("I", 1e-4, incidence="density")}
    ),
    lambda: model(WEEK, kernel="100 * (1 - p)", parameters={"p": 0.99}, controls=["p"]),
    lambda: census(["0-9", 50], ["10+", 300]),
    lambda: census([0, 50], [5, 48], [10, 47], [15, 450]),
    lambda: census(["0-94", 9000], ["95-99", 5], max_age=105),
    lambda: two_forces("I", "J"),
    lambda: two_forces("J", "I", r0=None),
    lambda: water(None),
    relapse,
]


@pytest.mark.parametrize(("words", "build"), SLIPS)
def test_each_slip_gives_one_warning(words, build):
    (warning,) = warnings(build())
    assert re.search(words, warning)


@pytest.mark.parametrize("build", MEANT)
def test_what_is_meant_gives_none(build):
    assert warnings(build()) == []


def test_a_simulation_reports_what_lies_beyond_its_end():
    def run(built, **keys):
        return epi.simulate(built, 0.1, tol=1e-2, progress=False, **keys)

    assert "2025 looks like a year" in run(campaign([0.05, 2025], kernel=10)).warnings[0]
    assert "nothing happens until time 5" in run(campaign([5], kernel=10)).warnings[0]
    first = run(campaign([0.05, 5], kernel=10))
    assert first.warnings == run(first.model, start=first).warnings == ()


def test_the_bound_on_r0_is_that_of_the_closed_form():
    assert f"about {0.3 * 7 / 365.25:.2g}." in warnings(model(WEEK, kernel=0.3))[0]


def test_with_relapse_the_periods_are_those_of_the_first_episode():
    found = epi.check(relapse())
    assert (found.latent_period, found.infectious_period) == pytest.approx((100, 0.5))


def test_an_empty_age_among_the_very_old_is_joined_to_the_next():
    def built(ages, counts):
        return model(population=epi.Population(105, pyramid=epi.Pyramid(ages, counts)))

    found = epi.check(built([0, 100, 101, 102], [9000, 0, 1, 0]))
    assert found.population_size == pytest.approx(9001) and not found.warnings
    assert found.mean_age == pytest.approx((9000 * 50 + 101) / 9001)


def test_a_model_file_sums_two_censuses(tmp_path):
    (tmp_path / "m.csv").write_text("age,PopMale\n0-39,10\n40+,20\n")
    (tmp_path / "f.csv").write_text("age,PopFemale\n0-39,11\n40+,22\n")
    (tmp_path / "model.toml").write_text(
        'format = 1\ncompartments = ["S", "I"]\ninfected = ["I"]\n'
        'population = { max_age = 80, pyramid = { file = ["m.csv", "f.csv"], scale = 1000 } }\n'
        'forces.foi = { source = "I", kernel = 100 }\nflows = { "S -> I" = "foi", "I -> S" = 20 }\n'
    )
    built = epi.load(tmp_path / "model.toml")
    assert epi.check(built).population_size == pytest.approx(63_000)
    assert {"m.csv", "f.csv"} < set(built.checksums)


@pytest.mark.parametrize(
    ("build", "offered"),
    [
        (lambda rate: model(population=epi.Population(80, fertility=rate)), {"a", "t"}),
        (lambda rate: model(SIR | {"I -> R": rate}), {"a", "t", "tau", "foi"}),
        (lambda rate: model(kernel=rate), {"a", "b", "t"}),
        (lambda rate: model(SIR | {"I -> R": rate}, population=epi.Population(ages=False)), {"tau", "t", "foi"}),
        (lambda rate: model(population=epi.Population(mortality=rate, ages=False)), {"t"}),
    ],
)
def test_a_hint_offers_only_the_names_that_may_stand_there(build, offered):
    with pytest.raises(epi.ModelError) as caught:
        build("0.1 * N")
    assert set(re.findall(r"'(\w+)'", str(caught.value).partition("Choose from")[2])) == offered | {"pi", "days"}

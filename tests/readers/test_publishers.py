"""Synthetic numbers in the layouts that publishers use."""

import math

import numpy as np
import pandas as pd
import pytest

from spectral_epi.readers import AgeTable, read_contacts, read_fertility, read_mortality, read_rate, read_serology

QX = "nqx - probability of dying between ages x and x+n"


def life(template, labels):
    return "".join(template.format(age=age, q=q) + "\n" for age, q in zip(labels, (0.1, 0.2, 0.5, 1), strict=True))


EUROSTAT = ("Y_LT1", "Y1-4", "Y5-9", "Y_GE10")
PLAIN = (0, 1, 5, 10)
LIFE_TABLES = {
    "eurostat-tsv": (
        "freq,indic_de,age,geo\\TIME_PERIOD\t2018 \t2019 \n" + life("A,PROBDEATH,{age},DE\t: \t{q} ep", EUROSTAT),
        {"column": 2019, "where": {"indic_de": "PROBDEATH"}},
    ),
    "eurostat-csv": (
        "age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n" + life("{age},DE,2018,{q},", EUROSTAT),
        {"kind": "probability"},
    ),
    "eurostat-words": (
        "AGE,qx\n" + life("{age},{q}", ("Less than 1 year", "From 1 to 4 years", "From 5 to 9 years", "10 or over")),
        {},
    ),
    "who": (
        ",,2019,2019,2015,2015\nIndicator,Age Group,Male,Female,Male,Female\n"
        + life(QX + ",{age},0.3,{q},0.3,0.3", ("&lt;1 year", "1-4  years", "5-9  years", "10+  years")),
        {"column": "2019 Female", "where": {"Indicator": QX}},
    ),
    "units-row": (
        "Age,Males,,Females,\n,lx,qx,lx,qx\nyears,no.,rate,no.,rate\n" + life("{age},9,0.3,9,{q}", PLAIN),
        {"column": "Females qx"},
    ),
    "mexico": ("geo,age,value\n" + life("MX,{age},{q}", PLAIN), {"kind": "probability", "where": {"geo": "MX"}}),
    "typography": ("name,age,qx\n" + life("Co\u0302te d’Or,{age},{q}", PLAIN), {"where": {"name": "Côte d'Or"}}),
    "exponents": ("age,qx\n" + life("{age:.2e},{q:.2e}", PLAIN), {}),
    "full-width": ("age,qx\n" + life("{age},{q}", ("０", "１－４", "５－９", "１０＋")), {}),
    "lower-limits": ("age,qx\n" + life("{age}-,{q}", PLAIN), {}),
    "title-and-no-header": ("A life table\n" + life("{age},{q}", PLAIN), {"kind": "probability"}),
}


@pytest.mark.parametrize(("text", "options"), LIFE_TABLES.values(), ids=LIFE_TABLES)
def test_life_tables(saved, text, options):
    table = read_mortality(saved(text), **options)
    assert table.ages == (0, 1, 5)
    assert table.values == pytest.approx([-math.log(0.9), -math.log(0.8) / 4, -math.log(0.5) / 5])


def test_rounded_survivors_do_not_make_the_oldest_immortal(saved):
    table = read_mortality(saved("age,lx\n0,100000\n90,2\n91,1\n92,1\n93,0\n"))
    assert (table.ages[-1], table.values[-1]) == (90, pytest.approx(math.log(2)))


@pytest.mark.parametrize(
    "text",
    [
        "Year,ASFR_15_19,ASFR_20_24,ASFR_25_29\n2000,1,2,3\n",
        "Year,15 19,20 24,25 29,Total 15-29\n2000,1,2,3,6\n",
        "Dim2,Numeric\nAGEGROUP_YEARS15-19,1\nAGEGROUP_YEARS20-24,2\nAGEGROUP_YEARS25-29,3\n",
        "age,f\n19 and under,1\n20-24,2\n25-29,3\n",
        "age,f\n17.5,1\n22.5,2\n27.5,3\n",
        "age_from,age_to,f\n15,19,1\n20,24,2\n25,29,3\n",
    ],
)
def test_fertility(saved, text):
    assert read_fertility(saved(text)) == AgeTable((15, 20, 25), (1, 2, 3), 30)


def test_two_bands_across(saved):
    assert read_fertility(saved("Year,15-29,30-49\n2000,1,2\n")) == AgeTable((15, 30), (1, 2), 50)


def test_other_rates_may_have_uneven_steps(saved):
    assert read_rate(saved("age,v\n0,1\n10,2\n15,3\n20,4\n25,5\n")).ages == (0, 10, 15, 20, 25)


@pytest.mark.parametrize(
    ("text", "options", "ages"),
    [
        ('"","contact.age.group.[0,5)","contact.age.group.5+"\n"[0,5)",1,2\n"5+",3,4\n', {}, (0, 5)),
        ("contact.age.group..0.5.,contact.age.group.5.\n1,2\n3,4\n", {}, (0, 5)),
        ("set,age,0-4,5+\nhome,0-4,9,9\nhome,5+,9,9\nwork,0-4,1,2\nwork,5+,3,4\n", {"where": {"set": "work"}}, (0, 5)),
        ("year,a,b,n\n2020,0,0,1\n2020,0,5,2\n2020,5,0,3\n2020,5,5,4\n", {}, (0, 5)),
        ("Ages,,Contacts\nfrom,to,mean\n0,0,1\n0,5,2\n5,0,3\n5,5,4\n", {}, (0, 5)),
        ("i,j,n\n1,1,1\n1,2,2\n2,1,3\n2,2,4\n", {}, None),
        (",15,25\n15,1,2\n25,3,4\n", {}, (15, 25)),
    ],
)
def test_contacts(saved, text, options, ages):
    table = read_contacts(saved(text), **options)
    assert (table.ages, table.values.tolist()) == (ages, [[1, 2], [3, 4]])


def test_serology_with_a_column_for_each_limit(saved):
    assert read_serology(saved("age_min,age_max,pos,n\n1,4,1,3\n5,9,3,9\n")).ages.tolist() == [3, 7.5]


def test_arrays_have_numbered_columns():
    survey = read_serology(np.array([[1, 2, 5], [2, 3, 6]]), age_column=1, positive=2, tested=3)
    assert (survey.ages.tolist(), survey.positive.tolist(), survey.tested.tolist()) == ([1, 2], [2, 3], [5, 6])
    assert read_contacts(np.array([[0, 0, 1], [0, 5, 2], [5, 0, 3], [5, 5, 4]])).values.tolist() == [[1, 2], [3, 4]]


def test_a_frame_with_two_levels_of_columns():
    columns = pd.MultiIndex.from_tuples([("M", "mx"), ("F", "mx")])
    frame = pd.DataFrame([[0.1, 0.2], [0.3, 0.4]], pd.Index([0, 1], name="age"), columns)
    assert read_mortality(frame, column="F mx", kind="rate").values == (0.2, 0.4)


def test_results_cannot_be_changed(saved):
    for values in (read_contacts([[1, 2], [3, 4]]).values, read_serology(saved("age,pos,n\n1,1,2\n")).tested):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 0

"""Synthetic surveys, whose ages and counts are given in many ways."""

import math

import pandas as pd
import pytest

from spectral_epi import ModelError
from spectral_epi.readers import read_serology


def survey(header, *ages):
    return f"{header},pos,n\n" + "".join(f"{age},{7 * k + 12},{90 - k}\n" for k, age in enumerate(ages))


def limits(data):
    return list(zip(data.lower.tolist(), data.upper.tolist(), strict=True))


UPPERS = ("age_to", "to", "AgeHigh", "age_upr", "agemax", "Age (upper limit)", "upper_bound", "ub", "bis", "age2", "z")
BANDS = [
    survey("age", "1-4", "5-9", "10-19"),
    survey("age", "1-5", "5-10", "10-20"),
    survey("age", "1-4", "5-9", "1-9", "10-19").replace("26,88", "31,179").replace("33,87", "26,88"),
    *(survey(f"age,{name}", "1,4", "5,9", "10,19") for name in UPPERS),
    *(survey(f"age,{name}", "1,4", "5,5", "10,10") for name in ("width", "AgeGrpSpan", "band_width", "Breite", "z")),
    *(
        survey(names, "1,5", "5,10", "10,20")
        for names in ("from,to", "lo,hi", "Alter von,Alter bis", "min_age,max_age")
    ),
    survey("age,width", "3,4", "7.5,5", "15,10"),
    survey("age_group,age", "1,1-4", "2,5-9", "3,10-19"),
    survey("age,label", "1,1-4", "2,5-9", "3,10-19"),
    survey("group,range", "1,1-4", "2,5-9", "3,10-19"),
    survey("agegrp,age_lower,age_upper", "1,1,4", "2,5,9", "3,10,19"),
    survey("age", "12-59 months", "5-9 years", "10-19 years"),
    survey("age", "12 months-4 years", "5-9", "10-19"),
]


@pytest.mark.parametrize("text", BANDS, ids=lambda text: text[:30])
def test_bands(saved, text):
    data = read_serology(saved(text))
    assert limits(data) == [(1, 5), (5, 10), (10, 20)] and data.ages.tolist() == [3, 7.5, 15]
    assert (data.positive.tolist(), data.tested.tolist(), data.notes) == ([12, 19, 26], [90, 89, 88], ())


@pytest.mark.parametrize("row", ["", "5-9,,\n", "5-9,NA,0\n", "5-9,-,-\n", "5-9,not sampled,\n"])
def test_a_band_that_was_not_sampled(saved, row):
    data = read_serology(saved(f"age,pos,n\n1-4,1,5\n{row}10-14,2,5\n15+,3,5\nTotal,6,15\n"))
    assert limits(data) == [(1, 5), (10, 15), (15, math.inf)]


@pytest.mark.parametrize("extra", ["lower,upper", "p,ci", "year,id", "length,w"])
def test_other_columns_are_not_limits(saved, extra):
    cells = {"lower,upper": "{k}.1,3{k}.5", "p,ci": "0.{k},{k}0-9{k}", "year,id": "2020,{k}", "length,w": "8{k},0.{k}"}[
        extra
    ]
    data = read_serology(saved(survey(f"age,{extra}", *(f"{k}," + cells.format(k=k + 1) for k in range(1, 6)))))
    assert limits(data) == [(k, k) for k in range(1, 6)]


@pytest.mark.parametrize(
    "text",
    [
        *(
            survey(name, 6, 18, 30)
            for name in ("age_months", "Age (months)", "AgeMo", "age_m", "agemons", "Alter in Monaten", "edad (meses)")
        ),
        "Survey with ages in months\n" + survey("age", 6, 18, 30),
        survey("age", 6, 18, 30).replace("\n", "\nmonths,,\n", 1),
        survey("âge en mois", 6, 18, 30),
        survey("months", 6, 18, 30),
    ],
)
def test_months(saved, text):
    data = read_serology(saved(text), ages="exact")
    assert data.ages == pytest.approx([0.5, 1.5, 2.5]) and "in months" in data.notes[0]


def test_units_that_are_given(saved):
    path = saved(survey("age_months", 6, 18))
    assert read_serology(path, age_unit="years").ages.tolist() == [6, 18]
    named = read_serology(path, age_column="age_months")
    assert named.ages.tolist() == [6, 18] and "--age-unit months" in named.notes[0]
    assert read_serology(saved(survey("age", 6, 18)), age_unit="months").ages.tolist() == [0.5, 1.5]
    assert read_serology(saved(survey("age,unit", "6,months", "2,years"))).ages.tolist() == [0.5, 2]


@pytest.mark.parametrize(
    ("text", "options", "ages", "note"),
    [
        (survey("age", 0, 1, 2), {}, [0.5, 1.5, 2.5], "taken as completed"),
        (survey("Age in completed years", 1, 2, 4), {}, [1.5, 2.5, 4.5], "taken as completed"),
        (survey("age", 1, 2, 3), {}, [1, 2, 3], "--ages completed"),
        (survey("age", 1, 2, 3), {"ages": "completed"}, [1.5, 2.5, 3.5], None),
        (survey("age", 0, 1, 2), {"ages": "exact"}, [0, 1, 2], None),
        (survey("exact age", 0, 1, 2), {}, [0, 1, 2], None),
        (survey("age", 0.5, 2, 3), {}, [0.5, 2, 3], None),
        (survey("age", 1, 2, "3-4"), {}, [1.5, 2.5, 4], None),
        (survey("age_group,age", "1,3.0", "2,7.5", "3,12.5"), {}, [3, 7.5, 12.5], None),
    ],
)
def test_whole_ages(saved, text, options, ages, note):
    data = read_serology(saved(text), **options)
    assert data.ages.tolist() == ages and [note in own for own in data.notes] == [True] * bool(note)


PEOPLE = [(2.5, 1), (2.5, 0), (2.5, 0), (7.5, 1), (7.5, 1), (2.5, 0)] * 2


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("id,age,result", "01"),
        ("sample,age,seropositive", ("FALSE", "TRUE")),
        ("n,age_at_sampling,IgG", "01"),
        ("id,Alter,Ergebnis", ("negativ", "positiv")),
        ("id,âge,résultat", ("Négatif", "Positif")),
        ("id,edad,resultado", ("no", "sí")),
        ("id,age,status", "-+"),
    ],
)
def test_one_row_a_person(saved, header, words):
    text = header + "\n" + "".join(f"{k + 1},{age},{words[result]}\n" for k, (age, result) in enumerate(PEOPLE))
    for more, notes in (("", 0), (f"20,2.5,equivocal\n21,NA,{words[1]}\n22,7.5,\n", 1)):
        data = read_serology(saved(text + more))
        assert (data.ages.tolist(), data.positive.tolist(), data.tested.tolist()) == ([2.5, 7.5], [2, 4], [8, 4])
        assert ["3 row(s)" in note for note in data.notes] == [True] * notes


def test_people_in_a_frame_or_counted_by_result(saved):
    frame = pd.DataFrame([(age, bool(result)) for age, result in PEOPLE], columns=["age", "positive"])
    counted = saved("age,result,Freq\n2.5,pos,2\n2.5,neg,6\n7.5,pos,4\n7.5,neg,0\n")
    for data in map(read_serology, (frame, counted)):
        assert (data.positive.tolist(), data.tested.tolist()) == ([2, 4], [8, 4])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        *((survey(name, 1, 2, 3, 5), "codes of age groups") for name in ("age_group", "AgeCat", "age class", "group")),
        (survey("age", "1-9", "5-14"), "overlap"),
        ("age,result\n" + "3,1\n4,2\n" * 6, "row 3, column 2: '2' is not one person's result"),
        ("age,pos\n1,12\n2,30\n", "number tested"),
        ("age,result,x\n1,0,5\n1,1,2\n2,0,4\n2,1,3\n3,0,2\n3,1,6\n", "Head the numbers"),
        ("age,pos,n\n1-4,1,5\n5-9,,5\n", "row 3, column 2.*missing"),
    ],
)
def test_refusals(saved, text, words):
    with pytest.raises(ModelError, match=words):
        read_serology(saved(text))

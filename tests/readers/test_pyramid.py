"""Synthetic censuses in the layouts that publishers use."""

import math

import pytest

from spectral_epi import ModelError
from spectral_epi.readers import AgeTable, read_pyramid

COLUMNS = "Age,M,F\n0-4,10,11\n5-14,20,22\n15+,30,33\n"
ROWS = "sex,age,n\nMale,0-4,10\nMale,5-14,20\nMale,15+,30\nFemale,0-4,11\nFemale,5-14,22\nFemale,15+,33\n"
CENSUSES = {
    "listed": (COLUMNS, {"column": ["M", "F"]}),
    "found": (COLUMNS, {}),
    "totals": ("Census\nAge,Total,Males,Females\nAll ages,126,60,66\n0-4,21,10,11\n5-14,42,20,22\n15+,63,30,33\n", {}),
    "rows": (ROWS, {}),
    "rows-listed": (ROWS, {"where": {"sex": ["Male", "Female"]}}),
    "rows-with-total": (ROWS + "Total,0-4,21\nTotal,5-14,42\nTotal,15+,63\n", {}),
    "across": ("sex,0-4,5-14,15+,Total\nmen,10,20,30,60\nwomen,11,22,33,66\n", {}),
    "un": (
        "Location,Time,AgeGrp,AgeGrpStart,AgeGrpSpan,PopMale,PopFemale,PopTotal\n"
        "A,2020,0-4,0,5,10,11,21\nA,2020,5-14,5,10,20,22,42\nA,2020,15+,15,-1,30,33,63\n",
        {},
    ),
    "hmd": (
        "Land, Population size by age\tLast modified: 11 Jul 2020\n\n  Year  Age  Female  Male  Total\n"
        "  2020  0-4  11  10  21\n  2020  5-14  22  20  42\n  2020  15+  33  30  63\n",
        {"where": {"Year": 2020}},
    ),
    "eurostat": (
        "sex,age,geo\\TIME_PERIOD\t2019 \t2020 \n"
        + "".join(
            f"{sex},{age},DE\t1 \t{k * n} p\n"
            for sex, n in (("F", 11), ("M", 10), ("T", 21))
            for age, k in (("TOTAL", 6), ("UNK", 0), ("Y5-14", 2), ("Y_GE15", 3), ("Y_GE5", 5), ("Y_LT5", 1))
        ),
        {"column": 2020},
    ),
    "merged": ("age,sex,n\n0-4,M,10\n,F,11\n5-14,M,20\n,F,22\n15+,M,30\n,F,33\n", {}),
    "headings": (
        "Age,Males,,Females,\n,Number,%,Number,%\n0-4,10,1,11,1\n5-14,20,1,22,1\n15+,30,1,33,1\n",
        {"column": ["Males Number", "Females Number"]},
    ),
    "numbers": (
        "Age,Male,,Female,\n,Number,Percent,Number,Percent\n0-4,10,1,11,1\n5-14,20,1,22,1\n15+,30,1,33,1\n",
        {},
    ),
    "spaced": ("Region,Year,0-4,5-14,15+\nA,2020,21 000,42 000,63 000\n", {"scale": 0.001}),
    "thousands": ("age;population\n0;0,021\n5;0,042\n15;0,063\n", {"scale": 1000}),
}


@pytest.mark.parametrize(("text", "options"), CENSUSES.values(), ids=CENSUSES)
def test_layouts(saved, text, options):
    table = read_pyramid(saved(text), **options)
    assert (table.ages, table.values, table.end) == ((0, 5, 15), pytest.approx((21, 42, 63)), math.inf)


@pytest.mark.parametrize(("text", "options"), [(COLUMNS, {"column": "F"}), (ROWS, {"where": {"sex": "Female"}})])
def test_one_sex(saved, text, options):
    assert read_pyramid(saved(text), **options) == AgeTable((0, 5, 15), (11, 22, 33), math.inf)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (COLUMNS.replace("5-14", "10-14"), {}, "row 3.*gap"),
        ("age,n\n0,1\n1,1\n2,1\n3,1\n5,1\n", {}, "gap"),
        (COLUMNS.replace("0-4,10,11\n", ""), {}, "start at 0"),
        (COLUMNS, {"column": ["M", "m"]}, "different names"),
        (COLUMNS, {"column": []}, "list"),
        (ROWS.replace("Female,15+,33\n", ""), {}, "band from age 15"),
    ],
)
def test_refusals(saved, text, options, words):
    with pytest.raises(ModelError, match=words):
        read_pyramid(saved(text), **options)

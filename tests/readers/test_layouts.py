"""Synthetic files in other layouts, and as people save them."""

import math

import numpy as np
import openpyxl
import pandas as pd
import pytest

import spectral_epi as epi
from spectral_epi import ModelError, readers
from spectral_epi.readers.ages import Label, parse_label

MATRIX = [[1.5, 2.25, 0.5], [4.0, 5.5, 6.125], [0.75, 8.5, 9.0]]
BARE = "1.5,2.25,0.5\n4.0,5.5,6.125\n0.75,8.5,9.0\n"


def labelled(columns, rows, corner="", separator=","):
    lines = [separator.join([corner] * (corner is not None) + columns)] if columns else []
    return (
        "\n".join(lines + [separator.join([*rows[k : k + 1], *map(str, values)]) for k, values in enumerate(MATRIX)])
        + "\n"
    )


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        (tmp_path / "data.csv").write_bytes(content.encode(encoding))
        return tmp_path / "data.csv"

    return save


@pytest.mark.parametrize(
    ("text", "label"),
    [
        *((text, Label(0, 5, True)) for text in ("[0,5)", "[0, 5)", "X.0.5.", "<5", "under 5", "Y_LT5")),
        *(
            (text, Label(0, 4))
            for text in ("0-4", "0–4", "00-04", "0 to 4", "0-4 years", "X0.4", "age_0_4", "Y0-4", "[0,4]")
        ),
        *(
            (text, Label(70, math.inf))
            for text in (
                "70+",
                "70-",
                "X70.",
                "70 and over",
                "70+ years",
                "70 years and over",
                ">=70",
                "Y_GE70",
                "AGE70PLUS",
            )
        ),
        *((text, Label(0, 1, True)) for text in ("<1 year", "X.1.year")),
        *((text, None) for text in ("total", "9-5", "6 months", "")),
    ],
)
def test_age_labels(text, label):
    assert parse_label(text) == label


BANDS = ["0–4", "5–17", "18+"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac-roman"])
@pytest.mark.parametrize(
    "text",
    [
        labelled(BANDS, BANDS),
        labelled(BANDS, BANDS, "âge").replace("\n", "\r\n\r\n"),
        "Contacts per day\n\n" + labelled(BANDS, BANDS, separator=";").replace(".", ",") + ";;;\nSource: synthetic\n",
        labelled(BANDS, BANDS, separator="\t").replace(".", ",").replace("\n", "\r"),
        labelled([f'"{band}"' for band in BANDS], [f'"{band}"' for band in BANDS], None, " "),
        labelled(["X0.4", "X5.17", "X18."], ["1", "2", "3"]),
        labelled(["[0,5)", "[5,18)", "[18,Inf)"], [], None),
        labelled([], ["0", "5", "18"]),
        "0-4,5-17,18+,age,Total\n1.5,2.25,0.5,0-4,4.25\n4,5.5,6.125,5-17,15.625\n0.75,8.5,9,18+,18.25\n",
        labelled(["0", "5", "18"], ["0", "5", "18"]),
        "sep=|\n" + labelled(["0-5", "5-18", "18-99"], [], None, "|"),
        "to,18+,0-4,5-17\n5-17,6.125,4,5.5\n0-4,0.5,1.5,2.25\n18+,9,0.75,8.5\n",
        '"",from,to,contacts\n'
        + "".join(f"{3 * j + i},{BANDS[i]},{BANDS[j]},{MATRIX[i][j]}\n" for j in range(3) for i in range(3)),
    ],
)
def test_labelled_matrices_however_saved(saved, text, encoding):
    table = readers.read_contacts(saved(text, encoding))
    assert table.ages == (0, 5, 18) and table.values.tolist() == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        BARE,
        BARE.replace(",", "   "),
        BARE.replace(",", " ").replace(".", ","),
        BARE.replace(",", ", "),
        BARE.replace("\n", ",\n"),
        "# synthetic\n" + BARE,
        "X1,X2,X3\n" + BARE,
        labelled(["0", "1", "2"], ["0", "1", "2"]),
        labelled(["V1", "V2", "V3"], ["1", "2", "3"]),
    ],
)
def test_bare_matrices_however_saved(saved, text):
    table = readers.read_contacts(saved(text))
    assert table.ages is None and table.values.tolist() == MATRIX


def test_arrays_frames_and_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Title"],
        [],
        [None, None, *BANDS],
        *([None, band, *values] for band, values in zip(BANDS, MATRIX, strict=True)),
    ]:
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    for source in (
        MATRIX,
        np.array(MATRIX),
        pd.DataFrame(MATRIX),
        pd.DataFrame(MATRIX, BANDS, BANDS),
        tmp_path / "m.xlsx",
    ):
        assert readers.read_contacts(source).values.tolist() == MATRIX
    assert readers.read_rate(np.array([[0, 0.5], [5, 0.25]])) == readers.AgeTable((0, 5), (0.5, 0.25), math.inf)


LONG = "setting,a,b,n\n" + "".join(
    f"{s},{BANDS[i]},{BANDS[j]},{MATRIX[i][j] * k}\n"
    for k, s in enumerate(["home", "school"], 1)
    for i in range(3)
    for j in range(3)
)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (BARE.replace("5.5", ""), "row 2, column 2: the value is missing"),
        (BARE.replace("1.5", "NA"), "row 1, column 1: the value is missing"),
        (BARE.replace("5.5", "-1"), "row 2, column 2"),
        (BARE.replace(",6.125", ""), "row 2 has 2 values"),
        (BARE + "1.5,2.5,3.5\n", "square"),
        (labelled(["0-4", "10-17", "18+"], [], None), "gap"),
        (labelled(["[0,5)", "[4,18)", "18+"], [], None), "overlap"),
        (labelled(BANDS, ["0-4", "5-19", "20+"]), "same bands"),
        (labelled(BANDS, ["0-4", "May-17", "18+"]), "spreadsheet"),
        (LONG, "setting: .*'home', 'school'"),
        (LONG[: LONG.index("home,18+,18+")], "no row for the ages 18 and 18"),
        ("1,234\t2,345\n3,456\t4,567\n", "could be 1.234 or 1234"),
        ("", "empty"),
        (",0-4,5+\n", "no rows"),
        ("contact,participant,n\n0,0,1\n0,5,2\n5,0,3\n5,5,4\n", "age_columns: .*before the participant"),
    ],
)
def test_faulty_matrices_are_refused_with_their_place(saved, text, words):
    with pytest.raises(ModelError, match=words):
        readers.read_contacts(saved(text))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Age Group,nqx\n<1 year,0.1\n1-4 years,0.2\n5-9 years,0.5\n10+ years,1\n", {}),
        (
            "Table 1. Life table\nAge (years),q(x),l(x)\n"
            "0–1,0.1,1\n1–5,0.2,1\n5–10,0.5,1\n10 and over,1.000,1\nNOTE: synthetic.\n",
            {"kind": "probability"},
        ),
        (
            "Alter;Jahr;Tote\n0;2020;100,0\n1;2020;200,0\n5;2020;500,0\n10;2020;1.000,0\n0;2021;1\n",
            {"kind": "probability", "scale": 0.001, "where": {"jahr": 2020}},
        ),
        (
            "Exact age,Male,,Female,\n,Death probability,Number of lives,Death probability,Number of lives\n"
            '0,0.3,"9,000",0.1,"100,000"\n1,0.3,1,0.2,"90,000"\n5,0.3,1,0.5,"72,000"\n10,1,1,1,"36,000"\n',
            {"column": "Female Number of lives"},
        ),
        ("x  lx  Lx\n10  360  1\n5  720  1\n1  900  1\n0  1000  1\n", {}),
        (
            "country,0,1-4,5-9,10+\nA,0.1,0.2,0.5,1\nB,0.3,0.3,0.3,1\n",
            {"kind": "probability", "where": {"country": "a"}},
        ),
        ("0 0.1\n1 0.2\n5 0.5\n10 1\n", {"kind": "probability"}),
        ('"age" "qx"\n"1" 0 0.1\n"2" 1 0.2\n"3" 5 0.5\n"4" 10 1\n', {}),
    ],
)
def test_life_tables_in_other_layouts(saved, text, options):
    table = readers.read_mortality(saved(text), **options)
    assert table.ages == (0, 1, 5) and table.values == pytest.approx(
        [-math.log(0.9), -math.log(0.8) / 4, -math.log(0.5) / 5]
    )


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("age,mx\n0,.1\n1,.1\n2,.1\n4,.1\n5,.1\n6,.1\n", {}, "row 5.*gap"),
        ("age,mx\n0,.1\n1,.1\n1,.1\n", {}, "rows 3 and 4.*duplicate"),
        ("age,mx\n0,.1\n1,\n2,.1\n", {}, "row 3, column 2.*missing"),
        ("age,mx\n0,.1\n,.2\n2,.1\n", {}, "row 3, column 1"),
        ("age,mx\n0,0.1\n1,0,1\n2,0.1\n", {}, "row 3 has more cells"),
        ("age,mx\n20,.1\n21,.1\n", {}, "start at 0"),
        ("age,qx\n0,30\n1,4\n", {}, "per 1,000"),
        ("age,qx\n0,.3\n1,.4\n", {"kind": "rate"}, "named like 'probability'"),
        ("age,qx\n0,.3\n1,.4\n", {"kind": "qx"}, "'probability'"),
        ("age,lx\n0,90\n1,95\n", {}, "rises"),
        ("age,mx,qx\n0,.1,.1\n1,.1,.1\n", {}, "'mx', 'qx'"),
        ("age,sex,mx\n0,F,.1\n1,F,.1\n", {"where": {"sex": "Female"}}, "where.sex.*'F'"),
    ],
)
def test_faulty_life_tables_are_refused(saved, text, options, words):
    with pytest.raises(ModelError, match=words):
        readers.read_mortality(saved(text), **options)


def test_open_ends_of_fertility(saved):
    assert readers.read_fertility(
        saved("Year Age ASFR\n2000 12- 0.1\n2000 13 0.2\n2000 14+ 0.3\n")
    ) == readers.AgeTable((12, 13, 14), (0.1, 0.2, 0.3), 15)
    assert readers.read_fertility(saved("age,rate\n<15,1\n15-19,2\n20-24,3\nTotal,6\n")) == readers.AgeTable(
        (10, 15, 20), (1, 2, 3), 25
    )


def test_serology_in_bands(saved):
    survey = readers.read_serology(saved("age group;n;seropositive\n5-9;20;15\n1-4;10;3\n"))
    assert [column.tolist() for column in (survey.ages, survey.positive, survey.tested)] == [
        [3, 7.5],
        [3, 15],
        [10, 20],
    ]
    with pytest.raises(ModelError, match="whole numbers"):
        readers.read_serology(saved("age,pos,n\n1,0.3,10\n2,0.5,10\n"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_file_sums_settings_from_a_long_table(saved, tmp_path, encoding):
    saved(LONG)
    text = """# Modèle
format = 1
compartments = ["S", "I", "R"]
infected = ["I"]
population = { max_age = 60 }
parameters = { open = 0.5 }
flows = { "S -> I" = "foi", "I -> R" = 300 }
[forces.foi]
source = "I"
[forces.foi.contacts]
file = "data.csv"
participants = "rows"
per = "day"
settings.home = { where = { setting = "home" } }
settings.school = { where = { setting = "school" }, weight = "open" }
"""
    (tmp_path / "m.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    model = epi.load(tmp_path / "m.toml")
    direct = epi.models.sir(
        recovery=300,
        max_age=60,
        contacts=epi.Contacts(pd.DataFrame(MATRIX, BANDS, BANDS) * 2, participants="rows", per="day"),
    )
    assert epi.next_generation(model).number.value == pytest.approx(epi.next_generation(direct).number.value, rel=1e-12)
    assert set(model.checksums) == {"m.toml", "data.csv"}

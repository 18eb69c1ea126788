"""Synthetic life tables, rates and matrices that are easily misread."""

import math
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from spectral_epi import ModelError
from spectral_epi.readers import AgeTable, read_contacts, read_fertility, read_mortality, read_pyramid, read_text
from spectral_epi.readers.ages import Label, parse_label

LIFE = AgeTable((0, 1, 5), (0.3, 0.2, 0.1), math.inf)
FERTILITY = AgeTable((15, 20, 25), (1, 2, 3), 30)
FEMALE = {"where": {"sex": "F"}}


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("sex,age,mx\nM,0,9\n,1-4,9\n,5+,9\nF,0,.3\n,1-4,.2\n,5+,.1\n", FEMALE),
        ("age;mx;sex\n0;0,3;F\n1;0,2;\n5;0,1;\n0;9;M\n1;9;\n5;9;\nSource: none\n", FEMALE),
        ("sex,age,mx\nF,,\n,0,.3\n,1,.2\n,5,.1\nM,,\n,0,9\n,1,9\n,5,9\n", FEMALE),
        ("sex,age,mx\n,All ages,9\nF,0,.3\n,1,.2\n,5,.1\nM,0,9\n", FEMALE),
        ("age mx remark\n0 .3\n1 .2\n5 .1\n", {}),
        ("age,sex,mx\n0,M,9\n,F,.3\n1,M,9\n,F,.2\n5,M,9\n,F,.1\n", FEMALE),
        (
            "land,sex,age,mx\nA,F,0,9\n,,1,9\nB,M,0,9\n,,1,9\n,F,0,.3\n,,1,.2\n,,5,.1\n",
            {"where": {"land": "B", "sex": "F"}},
        ),
        ("sex,age,mx\nF,0,.3\nF,1,.2\nF,5,.1\n,0,9\n,1,9\n,5,9\n", FEMALE),
        ("age,mx\n0,.3\n1,.2\n5,.1\n105,.\n110+,0\n", {"max_age": 100}),
        ("age,mx\n0,.3\n1-4,.2\n0-4,9\n5+,.1\n0+,9\nCrude death rate,9\nAge-standardised rate,9\n", {}),
        ("Alter,mx\nunter 1 Jahr,.3\n1 bis unter 5 Jahre,.2\n5 Jahre und älter,.1\nInsgesamt,9\n", {}),
        ("Groupe d'âge,mx\nMoins de 1 an,.3\nDe 1 à 4 ans,.2\n5 ans et plus,.1\nEnsemble,9\n", {}),
        ("Edad,mx\nMenos de 1 año,.3\nDe 1 a 4 años,.2\n5 y más años,.1\nTodas las edades,9\n", {}),
        ("Death rates by age in 2020\nModified: 11 Jul 2020\nYear Age mx\n2020 0 .3\n2020 1 .2\n2020 5+ .1\n", {}),
    ],
)
def test_life_tables(saved, text, options):
    table = read_mortality(saved(text), **options)
    assert (table, table.notes) == (LIFE, ())


@pytest.mark.parametrize(
    "text",
    [
        "Land, fertility by year and age (Lexis squares, age in completed years (ACY))\nLast modified: 11/03/2022\n"
        " Year   Age   ASFR\n 2020 15 1\n 2020 20 2\n 2020 25 3\n",
        "Rates by age of mother in 2020\nYear 15-19 20-24 25-29\n2020 1 2 3\n",
        "Rates by age of mother\nYear 15-19 20-24 25-29\n2020 1 2 3\n",
        "Age specific rates\nYear Age ASFR\n2020 15 1\n2020 20 2\n2020 25 3\n",
        "Births,age,2020,final\nage,f\n15,1\n20,2\n25,3\n",
        "age f\n15-19 1\n20-24 2\n25-29 3\nTotal fertility rate 1.8\n",
        "age,f\n15-19,1\n20-24,2\n25-29,3\nTFR (15-29),30\nGeneral fertility rate (15-44),9\nMean age of mother,27\n",
        "age,f\n15-19,1\n20-24,2\n25-29,3\n,6\n",
        "age,f\n15,1\n20,2\n25,3\n15-29,2\n",
        "age,f\n15-19,1\n20-24,2\n25-29,3\nBirths per 1000 women,9\n",
        "Year,15-19,20-24,25-29,15-29,GFR 15-44\n2020,1,2,3,9,9\n",
        "age_group,label,f\n1,15-19,1\n2,20-24,2\n3,25-29,3\n",
        "AgeFrom,AgeUntil,f\n15,19,1\n20,24,2\n25,29,3\n",
    ],
)
def test_fertility(saved, text):
    assert read_fertility(saved(text), column="f" if "label" in text else None) == FERTILITY


def test_a_row_that_is_not_known_as_a_summary_is_mentioned(saved):
    (note,) = read_fertility(saved("age,f\n15-19,1\n20-24,2\n25-29,3\nTeenagers,9\n")).notes
    assert "row 5: 'Teenagers'" in note


def test_single_and_grouped_ages(saved):
    single = "".join(f"Y{age},{age}\n" for age in range(15, 25))
    table = read_fertility(saved(f"age,f\nTOTAL,99\nY10-14,1\nY15-19,99\nY20-24,99\n{single}Y_GE25,2\n"))
    assert (table.ages, table.values) == ((10, *range(15, 26)), (1, *range(15, 25), 2))
    census = read_pyramid(saved("age,n\nTOTAL,10\nUNK,0\nY1,2\nY2,3\nY_LT1,1\nY_OPEN,4\n"))
    assert census == AgeTable((0, 1, 2, 3), (1, 2, 3, 4), math.inf)


@pytest.mark.parametrize("text", ["1 an", "1 ans", "1 Jahr", "1 Jahre", "1 año", "1 años", "1 year", "1-jährige"])
def test_age_words(text):
    assert parse_label(text) == Label(1)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("age,mx\n0,.3\n1,.2\n5,.1\n95,.\n", {"max_age": 100}, "row 5.*max_age of 95"),
        ("age,mx\n0-4,1\n5-14,1\n10-14,1\n15+,1\n", {}, "overlap"),
        ("age,mx\n0-4,1\n5-9,1\n10-14,1\nOlder,1\n", {}, "'Older' is not an age"),
        ("sex,age,mx\n,0,.3\nF,1,.2\n,5,.1\n", FEMALE, "only row selected"),
        ("sex age mx\nF 0 .3\n  1 .2\n  5 .1\n", FEMALE, "only row selected"),
        ("age group,mx\n1,.3\n2,.2\n3,.1\n", {}, "codes"),
    ],
)
def test_refusals(saved, text, options, words):
    with pytest.raises(ModelError, match=words):
        read_mortality(saved(text), **options)


def test_merged_cells_and_frames(tmp_path):
    rows = [["sex", "age", "mx"], ["M", 0, 9], [None, 1, 9], ["F", 0, 0.3], [None, 1, 0.2], [None, 5, 0.1]]
    path = workbook(tmp_path, rows, ["A2:A3", "A4:A6"])
    assert read_mortality(path, **FEMALE) == read_mortality(pd.read_excel(path), **FEMALE) == LIFE


@pytest.mark.parametrize(
    ("read", "rows"),
    [
        (read_fertility, [["age", "births", "asfr"], [15, 10, "=B2/9"], [20, 20, "=B3/9"], [25, 5, "=B4/9"]]),
        (read_mortality, [["age", "mx"], [0, 0.3], [1, 0.2], ["=A3+4", "=B3/2"]]),
        (read_mortality, [["age", "mx"], [0, 0.3], ["=A2+1", 0.2], ["=A3+1", 0.1]]),
        (read_fertility, [["year", "15-19", "20-24", "25-29"], [2020, 1, 2, "=C2"]]),
        (read_contacts, [[1, 2, "=A1"], [3, 4, "=A1"], ["=A1", "=A1", "=A1"]]),
        (read_contacts, [[None, "0-4", "5+"], ["0-4", "=1", "=2"], ["5+", "=1", "=2"]]),
    ],
)
def test_formulas_with_no_stored_value(tmp_path, read, rows):
    with pytest.raises(ModelError, match="formula has no stored value"):
        read(workbook(tmp_path, rows))


def test_formulas_that_are_stored_or_not_needed(tmp_path):
    rows = [["age", "mx", "half"], [0, 0.3, "=B2/2"], [1, 0.2, "=B3/2"], [5, 0.1, "=B4/2"], ["Total", "=SUM(B2:B4)"]]
    path = workbook(tmp_path, rows)
    assert read_mortality(path) == LIFE

    def stored(value):
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "stored.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(
                    name,
                    old.read(name)
                    .replace(b"<v />", b"<v/>")
                    .replace(b"<v></v>", b"<v/>")
                    .replace(b"<v/>", b"<v>%g</v>" % value),
                )
        return read_mortality(tmp_path / "stored.xlsx", column="half", kind="rate")

    assert stored(0.5).values == (0.5, 0.5, 0.5)
    with pytest.raises(ModelError, match="no stored value"):
        stored(0)


MATRICES = {
    "prefix": '"","matrix..0.5.","matrix..5.18.","matrix.18."\n"1",1,2,3\n"2",4,5,6\n"3",7,8,9\n',
    "two-prefixes": "matrix.contact.age.group..0.5.,matrix.contact.age.group..5.18.,matrix.contact.age.group.18.\n"
    "1,2,3\n4,5,6\n7,8,9\n",
    "prefixed-ranges": "home.0.4,home.5.17,home.18.\n1,2,3\n4,5,6\n7,8,9\n",
    "prefixed-x": "m.X0.4,m.X5.17,m.X18.\n1,2,3\n4,5,6\n7,8,9\n",
    "unchecked": ',"all_[0,5)","all_[5,18)",all_18+\n"[0,5)",1,2,3\n"[5,18)",4,5,6\n18+,7,8,9\n',
    "printed": "   contact.age.group\nage.group [0,5) [5,18) 18+\n  [0,5)  1 2 3\n  [5,18) 4 5 6\n  18+    7 8 9\n",
    "numbered-rows": "$matrix\n    contact.age.group\n     [0,5) [5,18) 18+\n[1,] 1 2 3\n[2,] 4 5 6\n[3,] 7 8 9\n\n"
    "$participants\n  age.group participants\n1:  [0,5)  95\n",
    "wrapped": "> m\n  0-4 5-17\n0-4 1 2\n5-17 4 5\n18+ 7 8\n  18+\n0-4 3\n5-17 6\n18+ 9\n",
    "knitted": "#>   contact.age.group\n#> age.group [0,5) [5,18)\n#> [0,5) 1 2\n#> [5,18) 4 5\n#> 18+ 7 8\n"
    "#>   contact.age.group\n#> age.group 18+\n#> [0,5) 3\n#> [5,18) 6\n#> 18+ 9\n",
    "merged": "part,cnt,n\n0-4,0-4,1\n,5-17,2\n,18+,3\n5-17,0-4,4\n,5-17,5\n,18+,6\n18+,0-4,7\n,5-17,8\n,18+,9\n",
    "totals": ",0-4,5-17,18+,Total\n0-4,1,2,3,6\n5-17,4,5,6,15\n18+,7,8,9,24\n"
    "Total,12,15,18,45\nOverall mean,4,5,6,15\n",
    "empty-unknown": ",0-4,5-17,18+,NA\n0-4,1,2,3,0\n5-17,4,5,6,0\n18+,7,8,9,0\nNA,1,1,1,0\n",
}


@pytest.mark.parametrize("text", MATRICES.values(), ids=MATRICES)
def test_labelled_matrices(saved, text):
    table = read_contacts(saved(text))
    assert (table.ages, table.values.ravel().tolist(), table.notes) == ((0, 5, 18), [*range(1, 10)], ())
    assert table.participants in (None, "rows")


@pytest.mark.parametrize(
    "text",
    [
        "     [,1] [,2]\n[1,] 1 2\n[2,] 3 4\n",
        "     [,1]\n[1,] 1\n[2,] 3\n     [,2]\n[1,] 2\n[2,] 4\n",
        "matrix.1,matrix.2\n1,2\n3,4\n",
        "home.V1,home.V2\n1,2\n3,4\n",
        str(np.array([[1.0, 2], [3, 4]])),
        repr(np.array([[1.0, 2], [3, 4]])),
    ],
)
def test_printed_matrices_without_ages(saved, text):
    table = read_contacts(saved(text))
    assert (table.ages, table.values.tolist()) == (None, [[1, 2], [3, 4]])


def test_a_stack_of_matrices_with_merged_labels(saved):
    text = "setting,age,0-4,5+\nhome,0-4,9,9\n,5+,9,9\nwork,0-4,1,2\n,5+,3,4\n"
    assert read_contacts(saved(text), where={"setting": "work"}).values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "text",
    [
        *(f"age,0-4,5+,{name}\n0-4,1,2,4\n5+,3,4,6\n" for name in ("NA", "Unknown", "unbekannt", "Other", "")),
        "age,NA,0-4,5+\n0-4,4,1,2\n5+,6,3,4\n",
        "X0.4,X5.,NA.\n1,2,4\n3,4,6\n",
        '"0-4" "5+" "NA"\n"0-4" 1 2 4\n"5+" 3 4 6\n',
        "age.group [0,5) 5+ <NA>\n[0,5) 1 2 4\n5+ 3 4 6\n",
        "a,b,n\n0-4,0-4,1\n0-4,5+,2\n0-4,NA,4\n5+,0-4,3\n5+,5+,4\n5+,NA,6\n",
    ],
)
def test_contacts_of_unknown_age_are_mentioned(saved, text):
    table = read_contacts(saved(text))
    assert table.values.tolist() == [[1, 2], [3, 4]] and "50%" in table.notes[0] and "unknown age" in table.notes[0]


@pytest.mark.parametrize(
    ("names", "participants"),
    [
        ("part_age,cnt_age", "rows"),
        ("age.group,contact.age.group", "rows"),
        ("age_contactor,age_contactee", "rows"),
        ("other,Respondent", "columns"),
        ("from,to", None),
    ],
)
def test_names_that_say_who_the_participants_are(saved, names, participants):
    assert read_contacts(saved(f"{names},n\n0,0,1\n0,5,2\n5,0,3\n5,5,4\n")).participants == participants


PLACES = {
    "cp1251": ["Москва", "Россия", "Київ", "женщины", "Возраст", "София", "Оба пола", "МУЖЧИНЫ"],
    "koi8-r": ["Москва", "женщины"],
    "cp866": ["Россия", "женщины"],
    "cp1253": ["Ελλάδα", "Αθήνα", "Γυναίκες", "Ηλικία", "Κρήτη", "Σύνολο"],
    "iso8859-7": ["Άνδρες Γυναίκες"],
    "cp1250": ["Łódź", "mężczyźni", "Plzeň Středočeský", "ženy muži věk", "Śląskie", "Győr nők", "Bucureşti bărbaţi"],
    "iso8859-2": ["mężczyźni Śląskie"],
    "cp1252": ["Côte d’Ivoire", "Männer", "España años", "São Tomé Réunion Curaçao Åland Türkiye", "Genève", "Tromsø"],
    "cp932": ["東京都の女性の人口と年齢別死亡率について"],
}


@pytest.mark.parametrize(("page", "name"), [(page, name) for page, names in PLACES.items() for name in names])
def test_code_pages(tmp_path, page, name):
    text = f"place,age,mx\nx,0,9\n{name},0,.3\n{name},1,.2\n{name},5,.1\n"
    (path := tmp_path / "life.csv").write_bytes(text.encode(page))
    assert read_mortality(path, where={"place": name}) == LIFE
    assert read_text(path, encoding=page) == text
    assert read_text(path) == text


@pytest.mark.parametrize(
    ("encoding", "words"), [("utf-8", "row 2 is not in utf-8"), ("russian", "cp1251"), (5, "cp1251"), ("hex", "cp1251")]
)
def test_a_wrong_encoding(tmp_path, encoding, words):
    (tmp_path / "life.csv").write_bytes("age,mx,sex\n0,1,жен\n".encode("cp1251"))
    with pytest.raises(ModelError, match=f"^encoding.*{words}"):
        read_mortality(tmp_path / "life.csv", encoding=encoding)


@pytest.mark.parametrize("options", [{}, {"where": {"a": "zzz"}}, {"column": "zzz"}])
def test_messages_are_short(saved, options):
    rows = (f"{f'A long name of a place, number {k},' * 3!r}".replace(",", "") for k in range(200))
    text = "a,b,c,d,age,mx\n" + "".join(f"{name},{name},{name},{name},{age},1\n" for name in rows for age in (0, 1))
    with pytest.raises(ModelError) as caught:
        read_mortality(saved(text), **options)
    assert len(str(caught.value)) < 650

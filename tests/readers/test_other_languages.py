"""Open bands in unknown words, rows for all ages, rows of units, and the names of counts. The data are synthetic."""

import math

import pandas as pd
import pytest

from spectral_epi import ModelError
from spectral_epi.readers import AgeTable, read_contacts, read_fertility, read_mortality, read_pyramid, read_serology

CENSUS = AgeTable((0, 15, 85), (5, 7, 1), math.inf)
MATRIX = [[9, 4], [1.2, 8]]


@pytest.fixture
def table(saved):
    return lambda *rows: saved("\n".join(rows) + "\n")


def single_years(last, word=""):
    return [f"{age}{word},9" for age in range(last)]


@pytest.mark.parametrize(
    "label", ["85 і старше", "85 e più", "85歳以上", "85 سنة فأكثر", "85 वर्ष और अधिक", "più di 85", "over 84", ">84"]
)
def test_an_open_band_in_words_is_read_and_reported(table, label):
    for rows in (["age,n", "0-14,5", "15-84,7", f"{label},1"], [f"sex,0-14,15-84,{label}", "m,2,3,0", "f,3,4,1"]):
        found = read_pyramid(table(*rows))
        (note,) = found.notes
        assert found == CENSUS and label in note and "85+" in note


def test_every_reader_takes_an_open_band_in_words(table):
    assert read_mortality(table("age,mx", "0,.1", "1,.01", "5,.02", "60 ja yli,.2")).ages == (0, 1, 5, 60)
    survey = read_serology(table("age,pos,n", "0-4,1,9", "5-9,5,9", "20 en ouder,5,9"))
    assert (survey.lower.tolist(), survey.upper.tolist(), len(survey.notes)) == ([0, 5, 20], [5, 10, math.inf], 1)
    contacts = read_contacts(table(",0-17,18 e più", "0-17,9,4", "18 e più,1.2,8"))
    assert (contacts.ages, contacts.values.tolist(), len(contacts.notes)) == ((0, 18), MATRIX, 1)


def test_a_unit_in_unknown_words_is_taken_as_years_and_reported(table):
    found = read_pyramid(table("вік,осіб", "0-14 років,5", "15-84 роки,7", "85 років і старше,1"))
    assert found == CENSUS and any("in years" in note for note in found.notes)
    found = read_pyramid(table("年齢,人口", *single_years(100, "歳"), "100歳以上,1"))
    assert found == AgeTable(tuple(range(101)), (9,) * 100 + (1,), math.inf)


def test_other_numbers_with_words_are_left_alone(table):
    rows = [f"{far},{age},1,{n}" for far, n in (("0-9 km", 5), ("10-19 km", 6)) for age in ("0-4", "5-9")]
    survey = read_serology(table("distance,age,pos,n", *rows), where={"distance": "10-19 km"})
    assert (survey.tested.tolist(), survey.notes) == ([6, 6], ())
    assert read_fertility(table("age,asfr", "15-24,9", "25-34,8", "35-44,2", "births per 100,6")).end == 45
    found = read_fertility(table("age,asfr", "15-24,9", "25-34,8", "35-44,2", "50 districts were sampled, at random"))
    assert (found.end, found.notes) == (45, ())


@pytest.mark.parametrize("total", ["Всього", "0-120", ""])
def test_a_first_row_for_all_ages(table, total):
    found = read_pyramid(table("age,n", f"{total},13", "0-14,5", "15-84,7", "85+,1"))
    assert found == CENSUS and "row 2" in found.notes[0]
    survey = read_serology(table("age,pos,n", f"{total},6,20", "1-4,1,10", "5-9,5,10"))
    assert survey.positive.tolist() == [1, 5] and "row 2" in survey.notes[0]


@pytest.mark.parametrize(("total", "notes"), [("All ages", 0), ("Всього", 1), ("0+", 1)])
def test_a_row_for_all_ages_in_a_matrix(table, total, notes):
    found = read_contacts(table(",0-17,18+", f"{total},5,6", "0-17,9,4", "18+,1.2,8"))
    assert (found.values.tolist(), len(found.notes)) == (MATRIX, notes)


@pytest.mark.parametrize("units", [",per day,per day", "роки,за день,за день", "-,1/day,1/day"])
def test_a_row_of_units_in_a_matrix(table, units):
    found = read_contacts(table("age,0-17,18+", units, "0-17,9,4", "18+,1.2,8"))
    assert (found.ages, found.values.tolist()) == ((0, 18), MATRIX) and "`per`" in found.notes[0]


@pytest.mark.parametrize(
    "names",
    ["num_positive,sample_size", "No. positive,No. tested", "Positive (n),Tested (n)", "total_positive,total_count"],
)
def test_counts_with_words_for_a_number(table, names):
    survey = read_serology(table(f"age,{names}", "0-4,1,10", "5-9,5,12"))
    assert (survey.positive.tolist(), survey.tested.tolist()) == ([1, 5], [10, 12])


def test_a_plain_name_comes_before_a_longer_one(table):
    assert read_serology(table("age,pos,neg,num_tested", "0-4,1,2,9", "5-9,5,2,9")).tested.tolist() == [3, 7]


def test_blank_and_absent_counts_of_the_very_old(table):
    found = read_pyramid(table("age,n", *single_years(98), "98,", "99,-", "102,1"))
    assert found == AgeTable(tuple(range(103)), (9,) * 98 + (0, 0, 0, 0, 1), math.inf)
    assert "age 98" in found.notes[0]


@pytest.mark.parametrize(
    ("read", "rows", "words"),
    [
        (read_pyramid, ["age,n", "0-14,5", "15-84,7", "65 e più,1"], "row 4.*not an age"),
        (read_pyramid, ["age,n", "0-14,5", "15-64,7", "85 e più,1"], "row 4.*gap"),
        (read_pyramid, ["age,n", "Немовлята,2", "1-14,5", "15+,7"], "row 2.*not an age"),
        (read_pyramid, ["age,n", *single_years(50), "50,", "51+,9"], "row 52.*missing"),
        (read_mortality, ["age,mx", *single_years(95), "95,", "96+,9"], "row 97.*missing"),
        (read_serology, ["age,pos,n", "0-40,1,10", "5-9,5,10", "10-14,5,10"], "overlap"),
        (read_serology, ["age,positive (%),n", "0-4,1,10", "5-9,5,10"], "no one column of positives"),
        (read_contacts, [",0-17,18+", "0-17,9,4", "18-64,1,8", "65+,1,2"], "square"),
    ],
)
def test_what_only_looks_like_these_is_refused(table, read, rows, words):
    with pytest.raises(ModelError, match=words):
        read(table(*rows))


def test_a_pyramid_sums_a_file_for_each_sex(tmp_path):
    paths = []
    for sex, counts in (("Male", "2,3,0"), ("Female", "3,4,1")):
        paths.append(tmp_path / sex / "population.csv")
        paths[-1].parent.mkdir()
        paths[-1].write_text(f"Region,Year,0-14,15-84,85+\nA,2020,{counts}\nB,2020,9,9,9\n")
    assert read_pyramid(paths, where={"Region": "A"}) == CENSUS
    assert read_pyramid([pd.read_csv(path) for path in paths], where={"Region": "A"}) == CENSUS
    with pytest.raises(ModelError, match="same file"):
        read_pyramid([paths[0], str(paths[0])], where={"Region": "A"})
    paths[1].write_text("Region,Year,0-14,15+\nA,2020,1,2\n")
    with pytest.raises(ModelError, match="band from age 85"):
        read_pyramid(paths, where={"Region": "A"})

"""Every public file beside the checkout loads as it is."""

import numpy as np
import pandas as pd
import pytest

from spectral_epi import ModelError, readers


@pytest.fixture
def data(shared):
    return shared / "data"


@pytest.mark.parametrize(
    "name",
    [
        "mistry2021_uk_M_overall_85",
        "polymod_uk_socialmixr_8x8",
        "prem2017_uk_all",
        "prem2021_niger_all",
        "prem2021_uk_all",
    ],
)
def test_bare_matrices(data, name):
    table = readers.read_contacts(data / "contacts" / f"{name}.csv")
    assert table.ages is None and np.array_equal(
        table.values, np.loadtxt(data / "contacts" / f"{name}.csv", delimiter=",")
    )


def test_labelled_long_and_framed_matrices_agree(data):
    wide, long = data / "contacts/comix_uk_labelled_wide.csv", data / "contacts/comix_uk_long.csv"
    for source in (wide, long, pd.read_csv(wide, index_col=0), pd.read_csv(wide), pd.read_csv(long)):
        table = readers.read_contacts(source)
        assert (
            table.ages == (0, 5, 18, 30, 40, 50, 60, 70)
            and table.values[0, 1] == pytest.approx(0.402583748)
            and table.values.sum() == pytest.approx(pd.read_csv(long).mixing.sum())
        )


def test_a_sheet_of_a_workbook(data):
    book = data / "contacts/prem2017_MUestimates_all_locations_2.xlsx"
    table = readers.read_contacts(book, sheet="United Kingdom of Great Britain")
    assert table.values == pytest.approx(readers.read_contacts(data / "contacts/prem2017_uk_all.csv").values)
    with pytest.raises(ModelError, match="sheet: .*Mozambique"):
        readers.read_contacts(book)
    with pytest.raises(ModelError, match="United Kingdom of Great Britain"):
        readers.read_contacts(book, sheet="United Kingdom")


def test_the_three_kinds_of_one_life_table_agree(data):
    path = data / "life_tables/hmd_uk_fltper_1x1_CUT.txt"
    rate, probability, survivors = (
        readers.read_mortality(path, kind=kind, where={"Year": 2018}) for kind in ("rate", "probability", "survivors")
    )
    assert rate.ages[-1] == 110 and rate.values[-1] == 0.74881 and probability.ages[-1] == 109
    assert probability.values[50:90] == pytest.approx(rate.values[50:90], rel=0.01) and survivors.values[
        50:90
    ] == pytest.approx(rate.values[50:90], rel=0.01)
    with pytest.raises(ModelError, match="Year: .*'1922', '1986'"):
        readers.read_mortality(path, column="mx")


def test_sexes_side_by_side(data):
    path = data / "life_tables/ons_uk_nationallifetables3yr_CUT.xlsx"
    for column, infant in (("Males mx", 0.004233), ("females mx", 0.003509), ("mx#2", 0.003509)):
        table = readers.read_mortality(path, sheet="2018-2020", column=column)
        assert table.values[0] == infant and len(table.ages) == 101
    assert readers.read_mortality(path, sheet="2018-2020", column="Females qx").values[-1] == pytest.approx(
        -np.log(1 - 0.350742)
    )
    with pytest.raises(ModelError, match="'Males mx', 'Females mx'"):
        readers.read_mortality(path, sheet="2018-2020", column="mx")


def test_probabilities_with_an_open_last_band(data):
    path = data / "life_tables/fpsim_niger_mortality_prob.csv"
    for source in (path, pd.read_csv(path), pd.read_csv(path, index_col=0), pd.read_csv(path, index_col=0).female):
        table = readers.read_mortality(source, column="female", kind="probability")
        assert table.ages[-1] == 99 and table.values[0] == pytest.approx(-np.log(1 - 0.06071193))
    with pytest.raises(ModelError, match="kind: "):
        readers.read_mortality(path, column="female")


def test_un_tables(data):
    options = {"column": "1950-1955", "where": {"name": "Ethiopia"}}
    mortality = readers.read_mortality(data / "life_tables/wpp2019_mxF_CUT.txt", kind="rate", **options)
    assert mortality.ages[:3] == (0, 1, 5) and mortality.values[0] == 0.2107277
    path = data / "fertility/wpp2019_percentASFR_CUT.txt"
    frame = pd.read_csv(path, sep="\t")
    for source in (path, frame, frame[frame.name == "Ethiopia"]):
        fertility = readers.read_fertility(source, **options)
        assert (fertility.ages[0], fertility.end) == (15, 50) and sum(fertility.values) == pytest.approx(100)


def test_fertility_across_the_columns(data):
    path = data / "fertility/fpsim_niger_asfr.csv"
    for table in (readers.read_fertility(path, where={"year": 2023}), readers.read_fertility(path, column=2023)):
        assert (table.ages[0], table.end, table.values[1]) == (10, 50, 145.324)
    with pytest.raises(ModelError, match="year: .*'1950'"):
        readers.read_fertility(path)


def test_serology(data):
    survey = readers.read_serology(data / "serology/Rubella-UK.dat")
    assert (len(survey.ages), survey.ages[0], survey.positive[0], survey.tested[0]) == (44, 1.5, 31, 206)

"""Counts by age and time, as surveillance publishes them."""

import math

import numpy as np
import pandas as pd
import pytest

import spectral_epi as epi
from spectral_epi.readers import Counts, read_counts


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "counts.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return read_counts(path, **options)

    return read


def days(counts):
    return np.round(365.25 * np.array([counts.start, counts.end]).T, 6).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "week,cases|2020-W02,5|2020-W03,0|2020-W05,7",
        "YearWeek,cases|202002,5|202003,0|202005,7",
        "year_week;count|2020-02;5|2020-03;0|2020-05;7",
        "Year,Week,Cases,Rate|2020,2,5,0.1|2020,3,0,0|2020,4,,|2020,5,7,0.2|Total,,12,0.1",
        "date,cases|2020-01-06,5|2020-01-13,0|2020-01-27,7",
        "Week ending,notifications|12/01/2020,5|19/01/2020,0|02/02/2020,7",
        "week_start,n|1/6/2020,5|1/13/2020,0|1/20/2020,NA|1/27/2020,7",
        "from,to,cases|2020-01-06,2020-01-12,5|2020-01-13,2020-01-19,0|2020-01-27,2020-02-02,7",
        "from,to,cases|2020-01-06,2020-01-13,5|2020-01-13,2020-01-20,0|2020-01-27,2020-02-03,7",
        "Weekly measles|year,week,week_start,cases|2020,2,6 Jan 2020,5|2020,3,13 Jan 2020,0|2020,5,27 Jan 2020,7",
    ],
)
def test_a_missing_week_is_not_a_zero(read, text):
    counts = read(text)
    assert days(counts) == [[5, 12], [12, 19], [26, 33]] and counts.counts.tolist() == [5, 0, 7]
    assert counts.bands == [(0, math.inf)]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("week,cases|2020-W01,1|2020-W53,2", {}, [[-2, 5], [362, 369]]),
        ("month,cases|2020-02,1|2020-04,2", {}, [[31, 60], [91, 121]]),
        ("year,month,cases|2020,Feb,1|2020,April,2", {}, [[31, 60], [91, 121]]),
        ("date,cases|2020-02-01,1|2020-03-01,2", {}, [[31, 60], [60, 91]]),
        ("year,cases|2019,1|2020,2", {"origin": 2021}, [[-731, -366], [-366, 0]]),
        ("date,cases|2020-02-01,1|2020-02-02,2", {"origin": "2020-02-01"}, [[0, 1], [1, 2]]),
        ("from,to,cases|2019,2021,1", {"origin": "2020"}, [[-365.25, 365.25]]),
    ],
)
def test_spans_of_time(read, text, options, expected):
    assert days(read(text, **options)) == expected


def test_epidemiological_weeks_are_read_as_iso_weeks_with_a_note(read):
    counts = read("epi_year,epi_week,confirmed|2020,1,3|2020,2,4")
    assert days(counts) == [[-2, 5], [5, 12]] and "Sundays" in counts.notes[0]


def test_ages_down_or_across(read):
    long = read("year,age group,cases|2019,<1,1|2019,1-4,2|2019,5+,3|2019,All ages,6|2020,<1,4|2020,1-4,5|2020,5+,6")
    wide = read("year,<1,1-4,5+,Total|2019,1,2,3,6|2020,4,5,6,15")
    assert long.to_pandas().equals(wide.to_pandas()) and long.bands == [(0, 1), (1, 5), (5, math.inf)]
    assert read("age,cases|0-5 months,1|6-11 months,2|1-4 years,3").bands == [(0, 0.5), (0.5, 1), (1, 5)]
    assert read("age_from,age_to,cases|0,4,1|5,9,2").bands == [(0, 5), (5, 10)]


def test_a_data_frame_with_dates():
    frame = pd.DataFrame({"cases": [1, None, 3]}, pd.date_range("2020-01-06", periods=3, freq="7D", name="date"))
    assert days(read_counts(frame)) == [[5, 12], [19, 26]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,cases|2019-W53,1", "row 2.*2019-W53"),
        ("week,cases|1,1|2,5", "with its year"),
        ("date,cases|01/02/2020,1|02/02/2020,1", "day or its month first"),
        ("date,cases|2020-01-01,1|2020-01-08,1|2020-01-18,1", "evenly spaced"),
        ("region,year,cases|N,2019,1|S,2019,2", "twice.*where"),
        ("age,cases|0-4,-1|5-9,2", "row 2"),
        ("age,cases|0-4,<5|5-9,2", "row 2"),
        ("age,men,women|0-4,1,2|5-9,2,3", "no one column of counts"),
        ("place,cases|here,1|there,2", "no column of ages or of times"),
        ("from,to,cases|2,1,5", "does not end after"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(epi.ModelError, match=message):
        read(text)


@pytest.mark.parametrize("given", [{"counts": [-1]}, {"counts": [1], "lower": [1, 2]}, {"counts": [1], "start": [0]}])
def test_counts_made_in_python_are_checked(given):
    with pytest.raises(epi.ModelError):
        Counts(**given)

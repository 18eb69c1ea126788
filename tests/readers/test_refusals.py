"""Input that could pass for something else is refused, with its place and the option that mends it."""

import gzip
import math

import numpy as np
import pandas as pd
import pytest

from spectral_epi.base.errors import ModelError
from spectral_epi.readers import read_contacts, read_fertility, read_mortality, read_rate, read_serology, read_text


def rates(*ages):
    return "age,mx\n" + "".join(f"{age},0.1\n" for age in ages)


@pytest.mark.parametrize(
    ("read", "text", "options", "words", "key"),
    [
        (read_mortality, rates(0, 1, 5, 15, 20, 25, 30), {}, "row 5.*from 10 to 15", None),
        (read_mortality, rates(0, 2, 3, 4, 5), {}, "row 3.*from 1 to 2", None),
        (read_mortality, rates(0, 1, 2, 3, 5), {}, "row 6.*from 4 to 5", None),
        (read_mortality, rates(0, "5-9", "10+"), {}, "row 3.*from 1 to 5", None),
        (read_mortality, rates(0, 1) + "2x,NA\n", {}, "row 4.*'2x'", None),
        (read_mortality, "age,lx,Lx\n0,9,8\n1,7,6\n", {"column": "Lx", "kind": "survivors"}, "'Lx' is not", "column"),
        (read_mortality, "age,ex\n0,9\n1,8\n", {"kind": "rate"}, "'ex' is not", "column"),
        (read_mortality, "of,age,v\nnqx,0,.1\nnqx,1,.1\n", {"kind": "rate", "where": {"of": "nqx"}}, "nqx", "kind"),
        (read_fertility, "Year,Oct-14,15-19,20-24,25-29\n2000,1,2,3,4\n", {}, "column 2.*date", None),
        (read_rate, "age (months),v\n0,1\n6,2\n", {}, "not in years", "age_column"),
        (read_rate, "age_start,age_end,v\n0,4,1\n10,14,2\n", {}, "row 3.*gap", None),
        (read_serology, "age;pos;n\n1;1;1.000\n2;1;2.000\n", {}, "row 2.*could be 1 or 1000", None),
        (read_serology, "age,pos,n\n,1,3\n2,1,3\n", {}, "row 2, column 1.*missing", None),
        (read_serology, "age,pos,n\n#DIV/0!,1,3\n2,1,3\n", {}, "row 2, column 1", None),
        (read_serology, "age,pos,neg,n\n1,1,2,3\n2,3,4,9\n", {}, "row 3.*do not make 9", "tested"),
        (read_serology, "age,pos,n\n1,1,3\n2,3,9\n", {"positive": "n"}, "a column each", "positive"),
        (read_contacts, "1,2,3\n4,5,6\n", {}, "square", None),
        (read_contacts, "1,2,3\n4,5,6\nNA,NA,NA\n", {}, "row 3, column 1.*missing", None),
        (read_contacts, "s,age,0-4,5+\nh,0-4,9,9\nh,5+,9,9\nw,0-4,1,2\nw,5+,3,4\n", {}, "'h', 'w'", "where"),
    ],
)
def test_files(saved, read, text, options, words, key):
    with pytest.raises(ModelError, match=f"data.csv.*{words}") as caught:
        read(saved(text), **options)
    assert (caught.value.key, caught.value.file) == (key, None)


def test_equivocal_results_are_settled_by_naming_a_column(saved):
    path = saved("age,pos,neg,n\n1,1,2,3\n2,3,4,9\n")
    assert read_serology(path, tested="n").tested.tolist() == [3, 9]
    assert read_serology(path, negative="neg").tested.tolist() == [3, 7]


@pytest.mark.parametrize("wrap", [list, np.array, pd.DataFrame])
@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([[math.nan] * 3, [math.nan, 1, 2], [math.nan, 3, 4]], "row 1, column 1.*missing"),
        ([[0, 1], [1, 2], [2, 3]], "square"),
        ([[0, 2, 3], [4, 5, 6]], "square"),
    ],
)
def test_no_part_of_a_numeric_array_is_taken_for_labels_or_padding(wrap, rows, words):
    with pytest.raises(ModelError, match=words):
        read_contacts(wrap(rows))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("scale", value) for value in ("2", -1, math.nan, True)),
        *(("where", value) for value in ("x", [], 0, {"age": [0]})),
        ("column", ["mx"]),
        ("age_column", True),
        ("kind", ["rate"]),
        ("sheet", {}),
    ],
)
def test_options_of_the_wrong_type(saved, key, value):
    with pytest.raises(ModelError, match=f"^{key}.*: expected"):
        read_mortality(saved(rates(0, 1)), **{key: value})


def test_paths_that_hold_no_text(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"age,mx"))
    (tmp_path / "a.bin").write_bytes(bytes(range(256)))
    for name, words in (("a.gz", "Unpack"), ("a.bin", "not a text"), ("b.csv", "no file"), ("", "path of a file")):
        with pytest.raises(ModelError, match=words):
            read_text(tmp_path / name)

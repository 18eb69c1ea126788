"""Inputs are never overwritten, permissions are kept, and text never becomes a formula."""

import csv
import io
import os
import random

import pytest

import spectral_epi as epi
from spectral_epi.base import files
from spectral_epi.base.files import csv_text, write_atomically
from tests.features.sweep.helpers import write_model


@pytest.mark.parametrize("read_here", [True, False])
def test_no_result_overwrites_the_files_of_its_model(tmp_path, monkeypatch, read_here):
    model = epi.load(write_model(tmp_path))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    if not read_here:  # as with the model of a saved analysis
        monkeypatch.setattr(files, "_inputs", set())
    for result in (epi.simulate(model, 0.1, tol=1e-3), epi.continuation(model, "beta", (0.02, 0.03), progress=False)):
        for path, content in before.items():
            with pytest.raises(epi.ModelError, match="own files"):
                result.to_csv(path)
            assert path.read_bytes() == content


def test_a_table_read_from_python_is_kept_under_any_of_its_names(tmp_path, monkeypatch):
    write_model(tmp_path)
    monkeypatch.chdir(tmp_path)
    epi.readers.read_mortality("deaths.csv", kind="rate")
    (tmp_path / "link.csv").symlink_to("deaths.csv")
    monkeypatch.chdir(tmp_path.parent)
    for name in ("deaths.csv", "link.csv"):
        with pytest.raises(epi.ModelError, match="a table that was read"):
            write_atomically(tmp_path / name, "lost")
    assert (tmp_path / "deaths.csv").read_text().startswith("age,mx")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_a_replaced_file_keeps_its_permissions(tmp_path, mode):
    path = write_atomically(tmp_path / "out.csv", "old")
    path.chmod(mode)
    owner = (12, 34) if os.geteuid() == 0 else (path.stat().st_uid, path.stat().st_gid)
    os.chown(path, *owner)
    found = write_atomically(path, "new").stat()
    assert (path.read_text(), found.st_mode & 0o777, found.st_uid, found.st_gid) == ("new", mode, *owner)


def test_no_cell_is_a_formula_whatever_the_separator():
    generator = random.Random(0)
    names = ["".join(generator.choices('a=+-@;,"\t\r\n ', k=5)) + "1" for _ in range(2000)]
    for name in names:
        text = csv_text([["time", name, "end"]])
        for separator in ",;\t":
            for row in csv.reader(io.StringIO(text, newline=""), delimiter=separator):
                assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in row), (name, separator)
        ((_, cell, _),) = csv.reader(io.StringIO(text, newline=""))
        assert cell.replace("'", "") == name


def test_numbers_and_ordinary_names_are_unchanged():
    assert csv_text([[-1.5, None, "a-b; c", "x=1"], ["I;=1"]]) == "-1.5,,a-b; c,x=1\nI;'=1\n"

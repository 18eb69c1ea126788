import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import io, linalg

import spectral_epi as epi
from spectral_epi.cli import main

COMMAND = ["export", "sir_cycles", "--method", "galerkin", "--panels", "20", "--degree", "7", "--json"]


@pytest.fixture(scope="module")
def generator():
    return epi.analyze(epi.example("sir_cycles")).endemic[0].generator(panels=4, degree=3)


@pytest.mark.parametrize("flags", [[], ["--bordered"]])
def test_the_files_have_the_dominant_eigenvalue(flags, tmp_path, capsys):
    assert main([*COMMAND, "--output", str(tmp_path / "a.mtx"), *flags]) == 0
    document = json.loads(capsys.readouterr().out)
    values = linalg.eigvals(*(io.mmread(name).toarray() for name in document["files"][:-1]))
    assert np.nanmin(np.abs(values - complex(document["dominant"]["re"], document["dominant"]["im"]))) < 1e-7
    with open(document["files"][-1], newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert len(rows) == document["unknowns"]
    infected = [row for row in rows if row["compartment"] == "I"]
    assert sum(
        float(row["weight"]) * float(row["age"]) * float(row["stable_profile"]) for row in infected
    ) == pytest.approx(30)


def test_matrix_market_keeps_every_bit(generator, tmp_path):
    (path,) = generator.export(tmp_path / "a.mtx")
    assert np.array_equal(io.mmread(path).toarray(), generator.to_sparse().toarray())


def test_an_export_replaces_its_own_companions_and_nobody_elses(generator, tmp_path):
    path, mass = tmp_path / "a.mtx", tmp_path / "a.mass.mtx"
    assert generator.export(path, bordered=True) == generator.export(path, bordered=True) == [path, mass]
    mass.write_text("my notes")
    with pytest.raises(epi.ModelError, match="would replace"):
        generator.export(path, bordered=True)
    assert mass.read_text() == "my notes"


@pytest.mark.parametrize(
    ("name", "format", "message"),
    [("a.txt", None, "does not tell"), ("a.mtx", "petcs", "Did you mean 'petsc'"), ("no/a.mtx", None, "folder")],
)
def test_bad_input_is_named(generator, tmp_path, name, format, message):
    with pytest.raises(epi.ModelError, match=message):
        generator.export(tmp_path / name, format)


def without_petsc(*words):
    code = "import sys; sys.modules['petsc4py'] = None; from spectral_epi.cli import main; sys.exit(main())"
    return subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)


def test_petsc_binary_needs_no_petsc(tmp_path):
    run = without_petsc(*COMMAND, "--output", str(tmp_path / "a.petsc"))
    document = json.loads(run.stdout)
    header = np.fromfile(tmp_path / "a.petsc", ">i4", 4)
    assert header.tolist() == [1211216, document["rows"], document["rows"], document["nonzeros"]]


def test_without_the_extra_the_message_says_how_to_get_it():
    run = without_petsc("analyze", "sir_cycles", "--solver", "slepc")
    assert (run.returncode, run.stdout) == (2, "")
    assert run.stderr.index("-c conda-forge slepc4py") < run.stderr.index('pip install ".[slepc]"')

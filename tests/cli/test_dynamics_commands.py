import csv
import json

import numpy as np
import pytest

from spectral_epi.cli import main
from spectral_epi.features.simulation.run import Run


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_simulate_prints_json_and_writes_its_files(tmp_path, capsys):
    files = ["--csv", str(tmp_path / "run.csv"), "--plot", str(tmp_path / "run.png")]
    start = ["--density", "S=0.99*stable", "--density", "I=0.01*stable"]
    assert main(["simulate", "sir_cycles", "--years", "5", "--every", "2", "--json", *start, *files]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["format"], document["time"]) == (1, [0, 2, 4, 5])
    assert document["prevalence"]["I"][0] == pytest.approx(0.01)
    assert np.sum(list(document["prevalence"].values()), axis=0) == pytest.approx(1, abs=1e-12)
    assert [float(row["I"]) for row in table(tmp_path / "run.csv")] == document["prevalence"]["I"]
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_an_interrupted_simulation_still_writes_its_table(tmp_path, capsys, monkeypatch):
    advance = Run.advance

    def impatient(run):
        if run.time > 5:
            raise KeyboardInterrupt
        advance(run)

    monkeypatch.setattr(Run, "advance", impatient)
    assert main(["simulate", "sir_cycles", "--years", "50", "--csv", str(tmp_path / "run.csv")]) == 130
    assert "Interrupted" in capsys.readouterr().out
    assert 1 < float(table(tmp_path / "run.csv")[-1]["time"]) < 50


@pytest.mark.slow
def test_orbits_prints_json_and_writes_its_files(tmp_path, capsys, shared):
    files = ["--csv", str(tmp_path / "orbits.csv"), "--plot", str(tmp_path / "orbits.svg")]
    words = ["orbits", str(shared / "cases/sir_hopf.toml"), "--parameter", "R0", "--range", "1.15", "1.18"]
    assert main([*words, "--at", "1.175", "--json", *files]) == 0
    document = json.loads(capsys.readouterr().out)
    (branch,), (orbit,) = document["branches"], document["at"]
    assert (branch["criticality"], orbit["parameter"]["value"], orbit["verdict"]) == ("supercritical", 1.175, "stable")
    periods = [float(row["period"]) for row in table(tmp_path / "orbits.csv")]
    assert periods[0] > orbit["period"]["value"] > periods[-1]
    assert "stable orbits" in (tmp_path / "orbits.svg").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate sir_cycles --years 0", "not a length of time"),
        ("simulate sir_cycles --years 1 --every 0", "give an interval"),
        ("simulate sir_cycles --years 1 --density S", "NAME=VALUE"),
        ("simulate sir_cycles --years 1 --plot run.txt", ".png"),
        ("orbits sir_cycles --parameter R0 --range 1 2 --at 3", "outside the range"),
        ("orbits sir_cycles --parameter r --range 1 2", "no parameter"),
    ],
)
def test_bad_input_exits_with_status_two(words, message, capsys):
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err

"""The points that go in, and the rows and maps that come out."""

import itertools
import json
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest
from matplotlib.colors import to_hex

import spectral_epi as epi
from spectral_epi.cli import main
from spectral_epi.features.sweep.points import path_through, read_points
from tests.features.sweep.helpers import Inline, read_rows, sir


def exact_r0(beta, gamma, age=10):
    return beta / gamma * (1 - (1 - np.exp(-gamma * age)) / (gamma * age))


@pytest.fixture(scope="module")
def grid():
    return epi.sweep(sir(), {"beta": [0.5, 2, 3.5], "gamma": [-1, 1, 2]}, executor=Inline())


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_rows_agree_with_the_closed_form_and_a_failure_stops_nothing(grid):
    assert grid.points == tuple(itertools.product([0.5, 2, 3.5], [-1, 1, 2]))
    good = grid["gamma"] > 0
    exact = exact_r0(grid["beta"], grid["gamma"])[good]
    assert np.all(abs(grid["r0"][good] - exact) <= grid["r0_error"][good])
    assert list(grid["endemic_states"][good]) == list(exact > 1)
    assert list(grid["regime"][good]) == ["endemic" if number > 1 else "disease-free" for number in exact]
    assert set(grid["status"][~good]) == {"failed"} and not grid.converged
    assert all("I -> R" in message for message in grid["message"][~good])


def test_a_row_is_what_a_fresh_analysis_gives(grid):
    row, state = grid.rows[-1], epi.analyze(sir(beta=3.5, gamma=2)).endemic[0]
    assert complex(row["spectral_bound"], row["frequency"]) == pytest.approx(state.spectrum.dominant.value, abs=1e-9)
    assert row["infected"] == row["prevalence_I"] == pytest.approx(state.prevalence["I"], abs=1e-9)


@pytest.mark.parametrize(
    ("case", "point", "regime", "endemic"),
    [
        ("sir_cycles", {"R0": 1.6}, "no stable state", 1),
        ("sir_several_states", {"q": 25}, "endemic", 3),
        ("demographic_transition", {"beta": 0.04}, "boundary", 0),
    ],
)
def test_regimes(case, point, regime, endemic):
    (row,) = epi.sweep(epi.example(case), point, executor=Inline())
    assert (row["regime"], row["endemic_states"]) == (regime, endemic)


def test_reinfection_gives_two_stable_states_below_the_threshold():
    model = replace(sir(), flows={"S -> I": "foi", "I -> R": "gamma", "R -> I": "20 * foi"})
    (row,) = epi.sweep(model, {"beta": [1.0]}, executor=Inline())
    assert row["r0"] < 1 and row["states"] == "disease-free stable; endemic unstable; endemic stable"
    assert (row["regime"], row["kind"], row["stable_states"]) == ("multistable", "endemic", 2)


def test_every_form_of_table_gives_the_same_points(tmp_path):
    records = [{"beta": 0.1 + 0.2, "gamma": -2}, {"gamma": 1e-3, "beta": 4.0}]
    frame = pandas.DataFrame(records)
    frame.to_csv(tmp_path / "labelled.csv")
    (tmp_path / "european.csv").write_text("beta;gamma\n0,30000000000000004;-2\n4;0,001\n")
    for table in (records, iter(records), frame, tmp_path / "labelled.csv", str(tmp_path / "european.csv")):
        assert read_points(sir(), table) == (("beta", "gamma"), [(0.1 + 0.2, -2), (4, 1e-3)])


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"bta": [1]}, "Did you mean 'beta'"),
        ({}, "no parameter is varied"),
        ({"beta": []}, "0 entries"),
        ({"beta": [np.nan]}, "not a finite number"),
        ({"beta": range(2000), "gamma": range(2000)}, "4,000,000 points"),
        ([{"beta": 1}, {"gamma": 1}], "point 2"),
        ([1, 2], "do not name"),
        (3, "not a set of points"),
    ],
)
def test_bad_points_are_refused_before_a_file_is_made(points, message, tmp_path):
    with pytest.raises(epi.ModelError, match=message):
        epi.sweep(sir(), points, output=tmp_path / "rows.csv")
    assert not list(tmp_path.iterdir())


def test_a_gap_in_a_table_is_located(tmp_path):
    (tmp_path / "points.csv").write_text("beta,gamma\n1,2\n3,\n4,5\n")
    with pytest.raises(epi.ModelError, match="row 3, column 2"):
        read_points(sir(), tmp_path / "points.csv")


def test_a_repeated_point_is_analysed_once_and_keeps_its_rows(tmp_path):
    executor = Inline()
    epi.sweep(sir(), [{"beta": 0.2}, {"beta": 0.1}, {"beta": 0.2}], output=tmp_path / "rows.csv", executor=executor)
    assert executor.points == [(0.1,), (0.2,)]
    assert [row["beta"] for row in read_rows(tmp_path / "rows.csv")] == ["0.2", "0.1", "0.2"]


def test_a_parameter_may_share_a_name_with_a_result():
    (row,) = epi.sweep(sir("r0", r0=1), {"r0": [2]}, executor=Inline())
    assert (row["parameter.r0"], row["r0"]) == (2, pytest.approx(exact_r0(0.2, 2)))


def test_the_path_steps_between_neighbours():
    points = list(itertools.product(range(4), range(6), range(3)))
    path = path_through(points)
    assert sorted(path) == points and set(np.abs(np.diff(path, axis=0)).sum(axis=1)) == {1}
    scattered = path_through(map(tuple, np.random.default_rng(1).random((400, 2))))
    assert np.linalg.norm(np.diff(scattered, axis=0), axis=1).mean() < 0.07  # 0.52 in a random order


def test_each_point_of_a_run_starts_from_the_last(monkeypatch):
    analyze, starts = epi.analyze, {}

    def spy(model, start, **settings):
        starts[model.parameters["beta"]] = start and start.model.parameters["beta"]
        return analyze(model, start=start, **settings)

    monkeypatch.setattr("spectral_epi.features.sweep.job.analyze", spy)
    epi.sweep(sir(), {"beta": [0.6, 0.1, 0.3, 0.2, 0.5, 0.4]}, executor=Inline(), workers=1)
    assert [starts[beta] for beta in (0.1, 0.2, 0.3)] == [None, 0.1, 0.2]


def test_each_cell_of_the_map_has_the_colour_of_its_regime(grid):
    ax = grid.plot()
    key = {item.get_label(): to_hex(item.get_facecolor()[0]) for item in ax.collections[1:]}
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1] / 255
    for point, name in {
        (3.3, 1): "endemic state stable",
        (0.7, 1.9): "disease-free state stable",
        (2, -0.8): "failed",
    }.items():
        x, y = ax.transData.transform(point).astype(int)
        assert to_hex(image[y, x]) == key[name]


def test_maps_of_one_parameter_and_of_scattered_points(grid):
    ax = grid.plot(parameters="beta")
    assert sum(len(item.get_offsets()) for item in ax.collections) == 9 and "spectral bound" in ax.get_ylabel()
    table = [{"beta": 0.1 * k, "gamma": 1 + k * k} for k in (1, 2, 3)]
    (markers,) = epi.sweep(sir(), table, executor=Inline()).plot().collections
    assert markers.get_offsets().tolist() == [list(point.values()) for point in table]


def test_a_point_that_misses_the_tolerance_is_flagged():
    result = epi.sweep(sir(), {"beta": [2]}, tol=1e-17, executor=Inline())
    assert list(result["status"]) == ["inaccurate"] and not result.converged
    assert result.plot().get_legend_handles_labels()[1][-1] == "inaccurate"


def test_the_frame_and_the_file_agree(grid, tmp_path):
    grid.to_csv(tmp_path / "rows.csv")
    read = pandas.read_csv(tmp_path / "rows.csv")
    pandas.testing.assert_frame_equal(
        read.fillna({"states": "", "kind": "", "verdict": "", "message": ""}), grid.to_pandas(), check_dtype=False
    )
    assert "Failed at beta = 0.5, gamma = -1 and 2 more" in repr(grid) and "I -&gt; R" in grid._repr_html_()


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    words = ["sweep", "sir_constant", "--grid", "beta=0.1:10:3:log", "--grid", "gamma=26,-1", "--json"]
    assert main([*words, "-o", str(tmp_path / "rows.csv"), "--plot", str(tmp_path / "map.png")]) == 3
    document = json.loads(capsys.readouterr().out)
    assert document["format"] == 1 and len(read_rows(tmp_path / "rows.csv")) == 6
    point = document["points"][2]
    assert point["parameters"] == {"beta": 1, "gamma": 26}
    assert abs(point["r0"]["value"] - exact_r0(1, 26, 70)) <= point["r0"]["error"]
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--grid beta=1:2", "not a range"),
        ("--grid beta=1:2:2.5", "not a count"),
        ("--grid beta=0:2:3:log", "above zero"),
        ("--grid beta=1 --grid beta=2", "given twice"),
        ("--grid beta=1 --set beta=2", "both set and swept"),
        ("--grid beta=1 --workers 0", "workers"),
        ("--grid beta=1 -o map.png --plot map.png", "would replace"),
    ],
)
def test_bad_commands(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["sweep", "sir_constant", *words.split()]) == 2
    assert message in capsys.readouterr().err

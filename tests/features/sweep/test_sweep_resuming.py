"""A sweep resumes its own file, and leaves every other alone."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.cli.sweep import _axis
from spectral_epi.features.sweep.fingerprint import fingerprint
from spectral_epi.features.sweep.points import matching
from tests.features.sweep.helpers import MODEL_FILE, Inline, read_rows, sir, write_model

GRID = {"beta": [0.1, 0.2, 0.3]}


@pytest.fixture
def output(tmp_path):
    epi.sweep(epi.load(write_model(tmp_path)), GRID, output=tmp_path / "rows.csv", executor=Inline())
    return tmp_path / "rows.csv"


def again(output, grid=GRID, changes=None, **options):
    executor, model = Inline(), epi.load(output.parent / "model.toml").with_parameters(changes)
    return epi.sweep(model, grid, output=output, executor=executor, **options), executor.points


def test_a_line_torn_anywhere_is_done_again(output):
    whole = output.read_bytes()
    start = whole.rindex(b"\n", 0, -1) + 1
    for end in (start, start + 2, start + 5, start + 60, len(whole) - 2, len(whole) - 1, len(whole)):
        output.write_bytes(whole[:end])
        result, analysed = again(output)
        assert analysed == [(0.3,)] * (end < len(whole) - 1) and result.resumed == 3 - len(analysed)
        assert output.read_bytes()[:start] == whole[:start]
        assert [float(row["r0"]) for row in read_rows(output)] == list(result["r0"])


def test_a_new_grid_uses_the_old_rows_and_drops_none(output):
    output.chmod(0o600)
    (output.parent / "model.toml").write_text("# a comment changes nothing\n" + MODEL_FILE)
    result, analysed = again(output, {"beta": [0.15, 0.2]})
    assert analysed == [(0.15,)] and list(result["beta"]) == [0.15, 0.2]
    assert [row["beta"] for row in read_rows(output)] == ["0.1", "0.3", "0.15", "0.2"]
    assert output.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("text", "values"),
    [("0.01:0.08:4", np.linspace(0.01, 0.08, 4)), ("0.01:0.07:4:log", np.geomspace(0.01, 0.07, 4))],
)
def test_python_resumes_a_range_of_the_command_line_and_back(tmp_path, text, values):
    output, typed = write_model(tmp_path).with_name("rows.csv"), _axis(text, "--grid")
    assert typed != list(values) and len(again(output, {"beta": typed})[1]) == 4
    for grid in (values, typed):
        result, analysed = again(output, {"beta": grid})
        assert analysed == [] and result.resumed == 4
        assert [float(row["beta"]) for row in read_rows(output)] == list(result["beta"]) == list(grid)


def test_points_match_within_rounding_and_no_further():
    across = [(value,) for value in np.linspace(-0.1, 0.2, 4)]
    assert across[1] != (0.0,) and matching([(0.0,), (1e-9,)], across) == [across[1], (1e-9,)]
    assert matching([(1e-20,), (1 + 1e-11,)], [(0.0,), (1.0,)]) == [(1e-20,), (1 + 1e-11,)]
    close = [(1.0,), (1 + 1e-15,)]
    assert matching(close, close) == close
    assert matching([(0.3, 1.0), (0.3, 2.0)], [(0.1 + 0.2, 1.0)]) == [(0.1 + 0.2, 1.0), (0.3, 2.0)]


def test_the_base_value_of_a_swept_parameter_does_not_block_resuming(tmp_path):
    class Slope:
        value = 0.01

    def run(**parameters):
        model = sir(lambda a, gamma, beta: gamma * (1 + beta * Slope.value * a), **parameters)
        return epi.sweep(model, {"gamma": [3, 4]}, output=tmp_path / "rows.csv", executor=Inline())

    assert [run(gamma=value).resumed for value in (1, 2.5, 0)] == [0, 2, 2]
    Slope.value = 0.02
    with pytest.raises(epi.ModelError, match="the model or its data"):
        run()


def test_a_heading_that_was_escaped_is_recognised(tmp_path):
    model = epi.Model(
        ["S", "I;=1"], ["I;=1"], epi.Population(10), {"f": epi.Force("I;=1", "k")}, {"S -> I;=1": "f"}, {"k": 1}
    )
    runs = [epi.sweep(model, {"k": [0.01]}, output=tmp_path / "rows.csv", executor=Inline()) for _ in range(2)]
    assert runs[1].resumed == 1 and "prevalence_I;'=1" in read_rows(tmp_path / "rows.csv")[0]


def test_a_failed_point_is_tried_again_and_keeps_one_row(output):
    for _ in range(2):
        assert again(output, {"beta": [-1, 0.1]})[1] == [(-1,)]
    assert [row["status"] for row in read_rows(output)].count("failed") == 1


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (("model.toml", '= "beta"', '= "2 * beta"'), {}, "the model or its data"),
        (("deaths.csv", "0.05", "0.05000001"), {}, "the model or its data"),
        (None, {"changes": {"gamma": 2}}, "other parameters"),
        (None, {"tol": 1e-6}, "the settings"),
        (None, {"method": "galerkin"}, "the settings"),
        (None, {"grid": {"gamma": [1]}}, "other parameters or columns"),
    ],
)
def test_a_changed_sweep_is_not_resumed(output, edit, options, message):
    if edit:
        path = output.parent / edit[0]
        path.write_text(path.read_text().replace(*edit[1:]))
    output.write_bytes(before := output.read_bytes()[:-20])
    with pytest.raises(epi.ModelError, match=message):
        again(output, **options)
    assert output.read_bytes() == before


def test_python_functions_count_by_code_and_data():
    def mark(source, **names):
        return fingerprint(sir(eval(source, names)), ["gamma"], {})

    class Opaque:
        def __init__(self, value):
            self.value = value

    # The last three differ only where gamma is far from its value in the model.
    marks = [mark("lambda a: k.value", k=Opaque(value)) for value in (1, 2)]
    marks += [mark("lambda a, gamma: min(gamma, k)", k=value) for value in (5, 6)]
    marks += [mark("lambda a, gamma: min(gamma, k + 1)", k=5)]
    assert len(set(marks)) == 5
    assert mark("lambda a, gamma: min(gamma, k)", k=5, unused=1) == marks[2]


@pytest.mark.parametrize("content", [b"beta,gamma\n1,2\n", b"beta", b"\n", b"\x89PNG\xff\0", None])
def test_a_file_that_is_not_a_sweeps_is_untouched(output, content):
    content = content or output.read_bytes() + b"my notes"
    output.write_bytes(content)
    with pytest.raises(epi.ModelError, match="not a"):
        again(output)
    assert output.read_bytes() == content


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_command_keeps_its_rows_and_resumes(tmp_path, stop):
    import psutil

    write_model(tmp_path)
    output = tmp_path / "rows.csv"
    words = ["sweep", "model.toml", "--grid", "beta=0.1:0.9:5001", "-o", "rows.csv", "--workers", "2"]
    with subprocess.Popen(
        [sys.executable, "-m", "spectral_epi", *words],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while not output.exists() or len(read_rows(output)) < 3:
                assert process.poll() is None
                time.sleep(0.02)
            with pytest.raises(epi.ModelError, match="another sweep is writing"):
                again(output)
            assert len(psutil.Process(process.pid).children()) == 2
            process.send_signal(stop)
            errors = process.communicate(timeout=120)[1]  # the workers hold this pipe, so they too have ended
        finally:
            process.kill()
    assert b"Traceback" not in errors and process.returncode == (130 if stop == signal.SIGINT else -stop)
    done = [float(row["beta"]) for row in read_rows(output) if row["fingerprint"]]
    result, analysed = again(output, {"beta": [*done, 0.05]})
    assert len(done) >= 3 and analysed == [(0.05,)] and result.converged

import errno
import io
import json
import os
import subprocess
import sys

import pytest

import spectral_epi as epi
from spectral_epi.cli import COMMANDS, main

GOOD = """format = 1
compartments = ["S", "I", "R"]
infected = ["I"]
[parameters]
beta = 100.0
[population]
max_age = 70
[forces.foi]
source = "I"
kernel = "beta"
[flows]
"S -> I" = "foi"
"I -> R" = 12
"""
CONTACTS = 'contacts = { ages = [0, 9], values = [[1, 2], [3, 4]], participants = "rows", per = "day" }'
BAD = [
    ("format = 1", "format = 2", "format", "upgrade"),
    ("format = 1", "", "format", "required"),
    ("format = 1", "format = = 1", "TOML", "line 1"),
    ("max_age", "max_ages", "population.max_ages", "'max_age'"),
    ("max_age = 70", "max_age = -1", "population.max_age", "positive"),
    ("max_age = 70", "max_age = nan", "population.max_age", "positive"),
    ("max_age = 70", "max_age = inf", "population", "mortality"),
    (
        "max_age = 70",
        'max_age = inf\nmortality = 0.01\nfertility = "0.03 * between(a, 15, 45)"',
        "population",
        "fall to",
    ),
    ("max_age = 70", 'max_age = 70\nsurvival = "a / 70"', "population.survival", "must be 1"),
    ("max_age = 70", 'max_age = 70\nfertility = "between(a, 80, 90)"', "population.fertility", "nobody"),
    ("max_age = 70", 'max_age = 70\nmortality = "1 / (a - 30.1)**2"', "population.mortality", "age 30.1"),
    ("100.0", "true", "parameters.beta", "expected a number"),
    ("100.0", '100\ncontrols = ["beta"]', "parameters.controls", "above the first"),
    ('= "foi"', '= "foi * S"', "S -> I", "per person"),
    ('= "foi"', '= "foi * (a > 1)"', "S -> I", "between(a, 1, 5)"),
    ('"I -> R"', '"I -> D"', "I -> D", "excess_mortality"),
    ("100.0", "inf", "parameters.beta", "finite"),
    ("100.0", "1" + "0" * 400, "parameters.beta", "finite"),
    ("beta = 100.0", "beta = 100.0\na = 1", "parameters.a", "another name"),
    ('kernel = "beta"', 'kernel = "betta"', "forces.foi.kernel", "'beta'"),
    ('kernel = "beta"', 'kernel = "beta * (a - b)"', "forces.foi.kernel", "not negative"),
    ('kernel = "beta"', 'kernel = "beta ^ 2"', "forces.foi.kernel", "**"),
    ('kernel = "beta"', "kernel = \"__import__('os')\"", "forces.foi.kernel", "unknown function"),
    ('kernel = "beta"', 'kernel = "beta.real"', "forces.foi.kernel", "unexpected"),
    ('kernel = "beta"', 'kernel = "9**9**9**9"', "forces.foi.kernel", "finite"),
    ('kernel = "beta"', 'kernel = "' + "(" * 500 + "1" + ")" * 500 + '"', "forces.foi.kernel", "nesting"),
    ('kernel = "beta"', 'kernel = "1' + "+1" * 5000 + '"', "forces.foi.kernel", "longer"),
    ('kernel = "beta"', "kernel = { ages = [0, 9], values = [[1, 2], [3]] }", "kernel.values", "square"),
    ('kernel = "beta"', "kernel = { ages = [0, 9, 20], values = [[1, 2], [3, 4]] }", "kernel.ages", "3 ages"),
    ('kernel = "beta"', CONTACTS.replace('participants = "rows", ', ""), "contacts.participants", "transposed"),
    ('kernel = "beta"', CONTACTS.replace('"day"', '"days"'), "contacts.per", "'day'"),
    ('kernel = "beta"', CONTACTS.replace("3", "-3"), "contacts.values", "row 2, column 1"),
    ('kernel = "beta"', "kernel = 1\nscale = 2\nr0 = 3", "forces.foi", "not both"),
    ('kernel = "beta"', "kernel = 0\nr0 = 3", "forces.foi.r0", "no scale"),
    ('source = "I"', 'source = "R"', "forces.foi.source", "infected"),
    ('"I -> R" = 12', '"I -> R" = -12', "I -> R", "not negative"),
    ('"I -> R" = 12', '"I -> R" = "12 - a"', "I -> R", "at age"),
    ('"I -> R" = 12', '"I -> R" = true', "I -> R", "expected a number"),
    ('"I -> R" = 12', '"I -> r" = 12', "I -> r", "'R'"),
    ('"I -> R" = 12', '"I to R" = 12', "I to R", "FROM -> TO"),
    ('"I -> R" = 12', '"I -> R" = { ages = [5, 1], values = [1, 2] }', "ages", "in order"),
    ('"I -> R" = 12', '"I -> R" = { file = "absent.csv" }', "I -> R", "absent.csv"),
    ('= "foi"', '= "foi + 0.1"', "S -> I", "free of disease"),
    ('= "foi"', '= "-foi"', "S -> I", "not negative"),
    ('= "foi"', "= 0", "forces.foi", "no flow uses"),
    ("[flows]", "[births]\ndefault = { S = 0.5, R = 0.4 }\n[flows]", "births.default", "sum to 0.9"),
    ("[flows]", '[births]\nI = "R"\n[flows]', "births.I", "fertility"),
    ('infected = ["I"]', 'infected = ["I"]\ncontrols = ["bet"]', "controls", "'beta'"),
    ('infected = ["I"]', 'infected = "I"', "infected", "list"),
    ('"R"]', '"R", ' + ", ".join(f'"C{k}"' for k in range(100)) + "]", "compartments", "1 to 60"),
]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(GOOD)
    return lambda *words: (main(words), *capsys.readouterr())


@pytest.mark.parametrize(("old", "new", "key", "mend"), BAD, ids=[f"{k}-{row[2]}" for k, row in enumerate(BAD)])
def test_bad_input_names_the_file_the_key_and_the_mend(run, tmp_path, old, new, key, mend):
    assert old in GOOD
    (tmp_path / "m.toml").write_text(GOOD.replace(old, new))
    status, output, errors = run("analyze", "m.toml", "--json")
    assert (status, output) == (2, "") and "m.toml" in errors and key in errors and mend in errors


@pytest.mark.parametrize(
    ("words", "mend"),
    [
        (["--set", "bta=3"], "'beta'"),
        (["--set", "beta"], "NAME=VALUE"),
        (["--set", "beta=x"], "not a number"),
        (["--set", "beta=-1"], "negative"),
        (["--tol", "0"], "between 0 and 1"),
        (["--panels", "1999999"], "unknowns"),
        (["--save", "m.toml"], "model's own"),
        (["--report", "no/r.html"], "folder"),
    ],
)
def test_bad_arguments(run, words, mend):
    status, output, errors = run("analyze", "m.toml", *words)
    assert (status, output) == (2, "") and mend in errors


@pytest.mark.parametrize(
    ("flow", "words"),
    [
        ('"I -> R" = "12 + between(a, 1, 1)"', "lo < hi"),
        ('"I -> R" = "12 + between(1, 2, a)"', "age comes first"),
        ('"I -> S" = 12', "Nobody can reach R"),
        ('"I -> R" = 12\n"R -> S" = "1 / 3650"', "3650 years"),
    ],
)
def test_slips_in_the_flows_are_warned_of(run, tmp_path, flow, words):
    (tmp_path / "m.toml").write_text(GOOD.replace('"I -> R" = 12', flow))
    assert words in " ".join(json.loads(run("check", "m.toml", "--json")[1])["warnings"])


def test_a_parameter_may_be_arithmetic(tmp_path):
    (tmp_path / "m.toml").write_text(GOOD.replace("100.0", '"1 / (7 * days)"'))
    assert epi.load(tmp_path / "m.toml").parameters["beta"] == pytest.approx(365.25 / 7)


def test_json_follows_the_contract_and_set_takes_effect(run):
    status, output, _ = run("analyze", "m.toml", "--json", "--set", "beta=2*12")
    document = json.loads(output)
    assert status == 0 and document["format"] == 1 and document["r0"]["value"] == pytest.approx(2 * (1 - 1 / 840))
    assert [state["kind"] for state in document["states"]] == ["disease-free", "endemic"]
    assert {"growth_rate", "prevalence", "verdict", "spectral_bound", "eigenvalues", "count"} <= set(
        document["states"][1]
    )


def test_an_accuracy_out_of_reach_exits_with_3_and_still_prints(run):
    status, output, _ = run("analyze", "m.toml", "--tol", "1e-17")
    assert status == 3 and "Endemic state: stable" in output and "not reached" in output


def test_examples_are_listed_copied_and_never_overwritten(run, tmp_path):
    assert "measles" in run("examples")[1] and "'measles'" in run("analyze", "measels")[2]
    assert run("examples", "measles")[0] == 0 and epi.load("measles.toml").parameters["R0"] == 14
    (tmp_path / "measles.toml").write_text("mine")
    assert run("examples", "measles")[0] == 2 and (tmp_path / "measles.toml").read_text() == "mine"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("terms" in name)) for name in epi.example_names()]
)
def test_every_example_converges_without_a_warning(run, name):
    status, output, _ = run("analyze", name)
    assert status == 0 and "Endemic state" in output and "Warning" not in output


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_with_json(capsys, command):
    with pytest.raises(SystemExit) as stopped:
        main([command, "--help"])
    assert stopped.value.code == 0 and "--json" in capsys.readouterr().out


def test_control_sensitivity_and_continue(run, tmp_path):
    critical = 12 / (1 - 1 / 840)
    assert json.loads(run("control", "m.toml", "--parameter", "beta", "--json")[1])["critical"][
        "value"
    ] == pytest.approx(critical)
    assert json.loads(run("sensitivity", "m.toml", "--parameter", "beta", "--json")[1])["r0"]["value"] == pytest.approx(
        1 / critical
    )
    assert "most at age 0" in run("sensitivity", "m.toml", "--by-age", "S -> R")[1]
    assert "mass action" in run("control", "m.toml", "--population")[2]
    status, output, _ = run(
        "continue",
        "m.toml",
        "--parameter",
        "beta",
        "--range",
        "0",
        "12.1",
        "--json",
        "--plot",
        "d.png",
        "--csv",
        "d.csv",
    )
    assert status == 0 and json.loads(output)["points"][0]["parameter"]["value"] == pytest.approx(critical)
    assert (tmp_path / "d.png").read_bytes().startswith(b"\x89PNG") and "endemic" in (tmp_path / "d.csv").read_text()
    assert "range" in run("continue", "m.toml", "--parameter", "beta", "--range", "5", "1")[2]


def test_names_stay_text_in_a_notebook_and_a_terminal(tmp_path):
    (tmp_path / "m.toml").write_text(GOOD.replace('"R"', '"<b>\\u001b"').replace("-> R", "-> <b>\\u001b"))
    analysis = epi.analyze(epi.load(tmp_path / "m.toml"))
    assert (
        "in <b>" not in analysis._repr_html_()
        and "in &lt;b&gt;" in analysis._repr_html_()
        and "\x1b" not in repr(analysis)
    )


def test_files_are_written_although_nobody_reads_the_output(tmp_path):
    command = [sys.executable, "-m", "spectral_epi", "analyze", "sir_constant", "--save", tmp_path / "saved.json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0 and epi.load_analysis(tmp_path / "saved.json").endemic


@pytest.mark.parametrize(("code", "status"), [(errno.EINVAL, 0), (errno.ENOSPC, 2)])
def test_a_pipe_closed_on_windows_is_no_failure_but_a_full_disk_is(tmp_path, monkeypatch, code, status):
    class Refusing(io.TextIOWrapper):
        def write(self, text):
            raise OSError(code, os.strerror(code))

    with Refusing((tmp_path / "output").open("wb")) as output:
        monkeypatch.setattr(sys, "stdout", output)
        assert main(["analyze", "sir_constant", "--save", str(tmp_path / "saved.json")]) == status
    assert status or epi.load_analysis(tmp_path / "saved.json").endemic

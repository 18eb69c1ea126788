"""The quick part of the comparison with the papers, and that the comparison can fail."""

import ast
from pathlib import Path

import mpmath
import numpy as np
import pytest

from validation.papers import __main__ as command, sir_threshold
from validation.papers.comparison import Row
from validation.papers.quadrature import Rule


@pytest.mark.parametrize("paper", command.PAPERS)
def test_the_product_agrees_with_the_paper(paper, capsys):
    status = command.main(["--quick", paper])
    output = capsys.readouterr().out
    assert status == 0 and " 0 disagree" in output, output


def test_a_formula_that_is_off_by_three_parts_in_a_billion_fails(monkeypatch, capsys):
    size = sir_threshold.MassAction.critical_size
    monkeypatch.setattr(sir_threshold.MassAction, "critical_size", lambda self: size(self) * (1 + 3e-9))
    assert command.main(["--quick", "sir_threshold"]) == 1
    (line,) = [line for line in capsys.readouterr().out.splitlines() if "DISAGREES" in line]
    assert "critical population size" in line


@pytest.mark.parametrize("row", [Row("", 1.0, np.nan), Row("", np.nan, 1.0), Row("", 1e-12, 2e-12), Row("", -1, -1, 1)])
def test_nan_small_numbers_and_wrong_signs_disagree(row):
    assert not row.agrees


def test_the_quadrature_against_mpmath():
    rule = Rule([0, 2, 6], fastest=40)
    found = rule.surviving(np.cos(rule.a) * rule.between(0, 2), 30 + rule.a + 2j)
    exact = mpmath.quad(lambda s: mpmath.cos(s) * mpmath.exp(-(30 + 2j) * (2.1 - s) - (2.1**2 - s**2) / 2), [0, 1.5, 2])
    assert rule.at(found, 2.1) == pytest.approx(complex(exact), rel=1e-12, abs=0)


def test_the_formulas_use_only_the_public_interface():
    for path in Path(command.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module or ""] if isinstance(node, ast.ImportFrom) else [name.name for name in node.names]
                assert not any(name.startswith(("age_operators", "spectral_epi.")) for name in names), path

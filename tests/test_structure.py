"""What import-linter cannot see: where imports stand, and what a type checker knows of the public names."""

import ast
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

import spectral_epi as epi

ROOT = Path(__file__).resolve().parents[1]
OWN = ("spectral_epi", "age_operators")


def own_imports_in_functions(path):
    for function in ast.walk(ast.parse(path.read_text("utf-8"))):
        for node in ast.walk(function) if isinstance(function, ast.FunctionDef) else ():
            if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith(OWN)):
                yield f"{path.stem}.{function.name}"


def test_own_modules_are_imported_at_the_top():
    paths = [path for folder in ("spectral_epi", "operators") for path in (ROOT / folder).rglob("*.py")]
    late = {place for path in paths if path.parent.name != "cli" for place in own_imports_in_functions(path)}
    # A worker watches its parent and redirects its output before it loads anything that takes time.
    # An analysis loads the periodic solver only for a model with a period, and the HTML page only to write one.
    assert late == {"result.report", "worker.main", "analyze.analyze"}


def test_type_checkers_see_the_names_that_are_exported():
    _, *imports = ast.parse(Path(epi.__file__).with_suffix(".pyi").read_text("utf-8")).body
    static = {alias.asname: node.module for node in imports for alias in node.names}
    assert sorted(static) == sorted([*epi.__all__, "__version__"])
    for name, home in static.items():
        assert getattr(epi, name) is getattr(importlib.import_module(f"spectral_epi.{home}") if home else epi, name)


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import spectral_epi.cli.analyze", ["numpy", "dataclasses"]),
        ("import spectral_epi as e; e.example('sir_constant'); e.analyze", ["spectral_epi.readers.grid"]),
        ("from spectral_epi import *", ["scipy", "matplotlib", "pandas", "chebpy", "tqdm"]),
    ],
)
def test_heavy_libraries_are_imported_late(code, absent):
    code += f"; import sys; print([name for name in {absent} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.slow
def test_mypy_checks_a_users_calls(tmp_path):
    pytest.importorskip("mypy")
    lines = [
        "import spectral_epi as epi",
        "model = epi.example('measles')",
        "verdict: str = epi.analyze(model, tol=1e-6).endemic[0].verdict",
        "epi.analyze(model, nonsense=1)",
        "epi.analyse(model)",
        "epi.plots.profiles(model)",
    ]
    (tmp_path / "user.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "user.py"]
    environment = os.environ | {"MYPYPATH": os.pathsep.join([str(ROOT), str(ROOT / "operators")]), "PYTHONPATH": ""}
    output = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    assert [line.split(":")[1] for line in output.splitlines() if ": error:" in line] == ["4", "5", "6"], output
    assert 'Unexpected keyword argument "nonsense"' in output

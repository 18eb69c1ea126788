import runpy
from pathlib import Path

import pytest

pytest.importorskip("grimp")
circle = runpy.run_path(str(Path(__file__).resolve().parents[2] / "scripts" / "import_circles.py"))["circle"]
FILES = {"__init__": "", "a": "from .inner import b", "inner/__init__": "", "inner/b": ""}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"inner/b": "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    from .. import a"}, set()),
        ({"inner/b": "def late():\n    from .. import a"}, {"toy.a", "toy.inner.b"}),
        ({"inner/__init__": "from .. import a"}, {"toy.a", "toy.inner"}),
        ({"__init__": "import importlib", "a": "import toy"}, {"toy", "toy.a"}),
    ],
    ids=["for types only", "in a function", "through a package", "by name"],
)
def test_a_circle_is_found(tmp_path, monkeypatch, changes, expected):
    (tmp_path / "toy" / "inner").mkdir(parents=True)
    for name, text in (FILES | changes).items():
        (tmp_path / "toy" / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    assert set(circle(["toy"])) == expected

import os
import sys
from pathlib import Path

import pytest

import spectral_epi as epi

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["SPECTRAL_EPI_NUMPY_WARNINGS"] = "1"  # which pytest turns into errors

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and public data beside the checkout: optional locally, required in CI."""
    if not (SHARED / "cases").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{SHARED} is missing")
    return SHARED


@pytest.fixture
def command_on_path(monkeypatch):
    """The scripts in that folder look for `spectral-epi` on the PATH, and the environment may not be activated."""
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


@pytest.fixture
def chebpy():
    """It needs a later NumPy than the lowest that is supported, so `make test LOWEST=1` goes without it."""
    return pytest.importorskip("chebpy")


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def measles():
    return epi.analyze(epi.example("measles"))


@pytest.fixture(scope="session")
def constant():
    return epi.analyze(epi.example("sir_constant"), modes=3)


@pytest.fixture(scope="session")
def unbounded():
    return epi.analyze(epi.models.sir(kernel=90, recovery=20, max_age=float("inf"), mortality=0.02))


@pytest.fixture(scope="session")
def awkward():
    """Names that mean something to a browser, to Matplotlib or to a spreadsheet."""
    s, i, r = "<script>alert(1)</script>", r"$\bad{$", "_=感染"
    model = epi.Model(
        [s, i, r],
        [i],
        epi.Population(70),
        {"foi": epi.Force(i, kernel=200)},
        {f"{s} -> {i}": "foi", f"{i} -> {r}": 26},
        name='=1+1"><img src=x>',
        checksums={"<b>file</b>.csv": "abc123"},
    )
    return epi.analyze(model)

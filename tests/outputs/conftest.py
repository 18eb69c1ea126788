import matplotlib.pyplot as plt
import pytest

import spectral_epi as epi


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    plt.close("all")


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

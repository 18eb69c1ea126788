"""What holds for the result of every public function: it is read-only, pickles, and has a table and a summary."""

import dataclasses
import pickle
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spectral_epi as epi
from spectral_epi.base.result import Result

MODEL = epi.models.sir(
    kernel=lambda a, b: 1 + 0 * a,  # which pickle alone cannot write
    scale="beta",
    recovery="gamma",
    max_age=10,
    parameters={"beta": 3, "gamma": 1},
)


@cache
def analysis():
    return epi.analyze(MODEL)


@cache
def orbits():
    return epi.orbit_diagram(epi.example("sir_cycles"), "R0", (1.1, 1.3), steps=2, tol=1e-3)


def state():
    return analysis().endemic[0]


def curve():
    cycles = epi.example("sir_cycles")
    model = dataclasses.replace(cycles, flows=cycles.flows | {"I -> R": "gamma"}, parameters={"R0": 1.2, "gamma": 3})
    (hopf,) = epi.continuation(model, "R0", (1.1, 1.3)).points
    return epi.bifurcation_curve(hopf, {"R0": (1.1, 1.3), "gamma": (2.99, 3.01)})


SEROLOGY = {"age": [1, 3, 6], "positive": [30, 65, 85], "tested": [100, 100, 100]}
QUICK = {
    "analyze": analysis,
    "check": lambda: epi.check(epi.example("measles")),
    "conditions": lambda: epi.conditions(analysis()),
    "condition_numbers": lambda: epi.condition_numbers(state()),
    "convergence": lambda: epi.convergence(MODEL, methods=["galerkin"], degrees=[1], panels=[2, 4]),
    "critical_value": lambda: epi.critical_value(MODEL, "beta"),
    "eigenvalues_in": lambda: epi.eigenvalues_in(state(), (-1, 1), (0, 2)),
    "fit": lambda: epi.fit(MODEL, pd.DataFrame(SEROLOGY), "beta", intervals=False),
    "generator": lambda: state().generator(),
    "host_spectrum": lambda: epi.host_spectrum(epi.example("measles"), modes=1),
    "next_generation": lambda: epi.next_generation(MODEL),
    "pseudospectrum": lambda: epi.pseudospectrum(state(), points=3),
    "sensitivity": lambda: epi.sensitivity(analysis(), "beta"),
    "sensitivity_by_age": lambda: epi.sensitivity_by_age(MODEL),
    "simulate": lambda: epi.simulate(MODEL, 0.5, tol=1e-2),
    "sweep": lambda: epi.sweep(MODEL, {"beta": [0.5]}, workers=1),
}
SLOW = {
    "bifurcation_curve": curve,
    "growth_bound": lambda: epi.growth_bound(state(), tol=1e-2),
    "orbit_diagram": orbits,
}


def parts(value):
    """A result, and all that its public fields hold."""
    yield value
    if isinstance(value, Result):
        inside = [getattr(value, field.name) for field in dataclasses.fields(value) if field.name[0] != "_"]
    else:
        inside = value.values() if isinstance(value, Mapping) else value if isinstance(value, tuple) else ()
    for item in inside:
        yield from parts(item)


def assert_read_only(part):
    if isinstance(part, np.ndarray):
        assert not part.flags.writeable
    elif isinstance(part, Mapping):
        with pytest.raises(TypeError):
            part["new"] = 1
    elif part is not None:
        assert not isinstance(part, list | set)
        with pytest.raises(AttributeError):
            part.new = 1


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_a_result_is_read_only_pickles_and_is_a_table(name):
    result = (QUICK | SLOW)[name]()
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    for text in (repr(result), result.summary(all_digits=True)):
        assert text.encode("cp1252") and not re.search(r"± [\d.]+i", text)
    assert not re.search(r"[1-9]\d{6}", repr(result).replace(".", ""))
    pd.testing.assert_frame_equal(copy.to_pandas(), result.to_pandas())
    for part in [*parts(result), *parts(copy)]:
        assert_read_only(part)
    inputs = (epi.Model, epi.Estimate, epi.AgeFunction, epi.readers.Serology)
    kinds = {type(part): part for part in parts(result) if dataclasses.is_dataclass(part)}
    for part in (result, *(part for part in kinds.values() if not isinstance(part, inputs))):
        frame = part.to_pandas()
        others = frame.select_dtypes(exclude=[float, int, bool])
        assert len(frame) and all(isinstance(cell, str) or pd.isna(cell) for cell in others.to_numpy().ravel())


def test_more_can_be_computed_from_an_unpickled_result():
    simulation, generations = QUICK["simulate"](), QUICK["next_generation"]()
    copies = pickle.loads(pickle.dumps((state(), simulation, generations)))
    assert copies[0].characteristic(0.3j) == state().characteristic(0.3j)
    assert copies[1].profile_at(4.0) == simulation.profile_at(4.0)
    assert copies[2].radius_at(0.2) == generations.radius_at(0.2)


@pytest.mark.slow
def test_orbits_can_be_computed_from_unpickled_results():
    (branch,) = pickle.loads(pickle.dumps(orbits())).branches
    value = np.mean([orbit.parameter for orbit in branch.orbits])
    assert branch.at(value)[0].period == pytest.approx(orbits().branches[0].at(value)[0].period.value, rel=1e-9)
    assert epi.periodic_orbits(branch.hopf, steps=1, tol=1e-3).criticality == "supercritical"


def test_the_tables_of_an_analysis_hold_its_numbers():
    states, summary = analysis().to_pandas(), analysis().to_pandas("summary").set_index("quantity")
    assert states["share_I"].tolist() == [0, state().prevalence["I"]]
    assert states["spectral_bound_error"][1] == state().spectrum.bound.error
    assert summary["value"]["r0"] == pytest.approx(3 * (1 - (1 - np.exp(-10)) / 10), rel=1e-9)
    with pytest.raises(epi.ModelError, match="Did you mean 'profiles'"):
        analysis().to_pandas("profile")


def test_functions_of_age_and_the_readers_tables_are_data_frames():
    profile = state().profile["S"]
    assert profile.to_pandas([1, 2]).to_dict("list") == {"age": [1, 2], "value": profile([1, 2]).tolist()}
    mode = state().spectrum.dominant.eigenfunction["S"]
    assert mode.to_pandas().set_index("age")["value_im"][5] == pytest.approx(mode(5).imag)
    samples = epi.readers.read_serology(pd.DataFrame(SEROLOGY)).to_pandas()
    assert samples[list(SEROLOGY)].to_dict("list") == SEROLOGY
    assert epi.readers.AgeTable((0, 5), (0.1, 0.2), 9).to_pandas().values.tolist() == [[0, 5, 0.1], [5, 9, 0.2]]
    assert epi.readers.ContactTable((0, 5), [[1, 2], [3, 4]]).to_pandas().loc[0, 5] == 2


NOTEBOOK = """
import pickle, numpy as np
from tests.test_results import QUICK, SLOW, analysis
assert np.log(analysis().r0) == np.log(analysis().r0.value)
for make in (QUICK | SLOW).values():
    result = pickle.loads(pickle.dumps(make()))
    display(result, result.to_pandas())
display(analysis().summary(all_digits=True))
"""


@pytest.mark.slow
def test_results_in_a_jupyter_kernel(tmp_path, monkeypatch):
    from jupyter_client.manager import run_kernel

    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    messages = []
    with run_kernel(cwd=Path(__file__).parents[1], startup_timeout=120) as client:
        reply = client.execute_interactive(NOTEBOOK, output_hook=messages.append, timeout=600)["content"]
    assert reply["status"] == "ok" and all(message["msg_type"] != "error" for message in messages), reply
    *shown, whole = (message["content"]["data"] for message in messages if message["msg_type"] == "display_data")
    results = dict(zip(QUICK | SLOW, shown[::2], strict=True))
    assert [name for name, data in results.items() if "text/html" not in data] == ["generator"]
    assert all("<table" in frame["text/html"] for frame in shown[1::2])
    assert results["analyze"]["text/plain"] == repr(analysis()) and "±" not in results["analyze"]["text/html"]
    assert whole["text/plain"] == analysis().summary(all_digits=True) and "±" in whole["text/html"]

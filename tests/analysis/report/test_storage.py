import json
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.readers import AgeTable

FORMAT_1 = Path(__file__).with_name("format_1.json")  # written by release 0.1.0; never write it again
PERIODIC_1 = FORMAT_1.with_name("format_1_periodic.json")  # likewise, by release 0.3.0


def contents(value):
    """Every public field, however deep, so that one that saving forgets shows."""
    if isinstance(value, epi.AgeFunction):
        return [value.edges, value(np.linspace(0, value.edges[-1], 23)), value.integral()]
    if isinstance(value, epi.Model):
        return [value.name, value.file, value.compartments, dict(value.parameters), dict(value.checksums)]
    if is_dataclass(value):
        return {key.name: contents(getattr(value, key.name)) for key in fields(value) if key.name[0] != "_"}
    if isinstance(value, Mapping):
        return [(key, contents(item)) for key, item in value.items()]
    return list(map(contents, value)) if isinstance(value, tuple) else value


def reloaded(analysis, folder):
    analysis.save(folder / "saved.json")
    json.loads((folder / "saved.json").read_text(), parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))
    return epi.load_analysis(folder / "saved.json")


def assert_whole(analysis, folder):
    loaded = reloaded(analysis, folder)
    np.testing.assert_equal(contents(loaded), contents(analysis))
    assert repr(loaded) == repr(analysis)
    return loaded


@pytest.mark.parametrize("name", ["measles", "unbounded", "awkward"])
def test_everything_comes_back_and_the_model_solves_alike(name, request, tmp_path):
    analysis = request.getfixturevalue(name)
    assert epi.analyze(assert_whole(analysis, tmp_path).model).to_dict() == analysis.to_dict()


def test_vital_rates_and_a_mesh_of_the_users_choice(tmp_path):
    analysis = epi.analyze(epi.example("demographic_transition"), method="galerkin", panels=200, degree=0)
    loaded = assert_whole(analysis, tmp_path)
    assert loaded.boundary[0].invasion_number == analysis.boundary[0].invasion_number is not None
    assert epi.check(loaded.model).to_dict() == epi.check(analysis.model).to_dict()


def test_numbers_that_are_not_finite(constant, tmp_path):
    state = replace(constant.states[0], spectrum=replace(constant.states[0].spectrum, right_of=-math.inf))
    function = constant.stable_profile
    holed = epi.AgeFunction(function._mesh, np.where(function._mesh.nodes > 60, np.nan, function._values))
    assert_whole(replace(constant, r0=epi.Estimate(math.inf, 0), states=(state,), stable_profile=holed), tmp_path)


def test_tables_are_inlined(tmp_path):
    (tmp_path / "home.csv").write_text("2.6,1.1\n3.3,6\n")
    settings = {"home": (1, tmp_path / "home.csv"), "school": ("school", np.array([[9.1, 0.3], [0.1, 0]]))}
    model = epi.models.sir(
        contacts=epi.Contacts(ages={"step": 20}, participants="columns", per="day", reciprocal=True, settings=settings),
        mortality=AgeTable((0, 50), (0.002, 0.05), math.inf),
        recovery=epi.Steps(np.array([0, 30]), [40, "2 * 25"]),
        parameters={"school": 0.5},
        controls={"school": 1},
        r0=6,
        max_age=80,
    )
    analysis = epi.analyze(model)
    (tmp_path / "home.csv").unlink()
    loaded = reloaded(analysis, tmp_path)
    assert loaded.model.forces["foi"].contacts.settings["home"][1] == [[2.6, 1.1], [3.3, 6]]
    assert epi.analyze(loaded.model).to_dict() == analysis.to_dict()


def test_a_python_function_is_missed_only_when_the_model_is_solved_again(tmp_path):
    analysis = epi.analyze(epi.models.sir(kernel=200, recovery=lambda a: 20 + a / 10, max_age=70))
    loaded = assert_whole(assert_whole(analysis, tmp_path), tmp_path)
    loaded.report(tmp_path / "r.html")
    assert "the Python function &lt;lambda&gt;" in (tmp_path / "r.html").read_text("utf-8")
    with pytest.raises(epi.ModelError, match='"I -> R".*Python code, which a saved file does not hold'):
        epi.analyze(loaded.model)
    with pytest.raises(epi.ModelError, match="loaded from a file"):
        loaded.endemic[0].generator()


def test_a_file_of_format_1_opens():
    saved = epi.load_analysis(FORMAT_1)
    fresh = epi.analyze(saved.model)
    assert saved.model.controls == {"school": 1} and saved.r0.value == pytest.approx(4)
    assert (
        abs(saved.reproduction_number.value - fresh.reproduction_number.value) <= saved.reproduction_number.error + 1e-9
    )
    old, new = saved.endemic[0], fresh.endemic[0]
    assert old.profile["S"]([3, 30]) == pytest.approx(new.profile["S"]([3, 30]), abs=1e-3)
    assert abs(old.spectrum.dominant.value - new.spectrum.dominant.value) <= old.spectrum.dominant.error + 1e-9
    assert set(old.spectrum.dominant.eigenfunction) == {"S", "I", "R"}


def test_a_periodic_file_of_format_1_opens():
    saved = epi.load_analysis(PERIODIC_1)  # SIS, with a mean transmission of 3 and a removal of 1.5
    assert (saved.r0.value, saved.invasion_rate.value, saved.period) == pytest.approx((2, 1.5, 1))
    assert [state.multipliers[0].value for state in saved.states] == pytest.approx(np.exp([1.5, -1.5]), rel=1e-5)
    assert saved.endemic[0].series["I"].max() == pytest.approx(saved.endemic[0].greatest["I"].value, rel=1e-4)


def test_a_periodic_finding_claims_no_more_than_its_verdict():
    saved = epi.load_analysis(PERIODIC_1)
    assert str(saved).startswith("The infection can invade (the periodic R0 = 2.00).")
    undecided = replace(saved, states=(replace(saved.states[0], verdict="undecided"),))
    assert str(undecided).startswith("The disease-free state is of undecided stability (the periodic R0 = 2.00).")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"kind":"endemic"', '"kind":"boundary"', "'boundary' is none of"),
        ('"least":{"S"', '"least":{"X"', "'S' is missing"),
        ('"time":[', '"time":[0,', "a series does not fit its times"),
        ('"unsettled":0', '"unsettled":null', "a value of type int belongs"),
    ],
)
def test_a_damaged_periodic_file_is_explained(old, new, words, tmp_path):
    (tmp_path / "bad.json").write_text(PERIODIC_1.read_text().replace(old, new))
    with pytest.raises(epi.ModelError, match=f"damaged .*{words}"):
        epi.load_analysis(tmp_path / "bad.json")


def test_functions_saved_on_other_nodes_are_converted(tmp_path):
    document = json.loads(FORMAT_1.read_text())
    document["stable_profile"] = {"mesh": len(document["meshes"]), "values": [[0, 1, 4]]}
    document["meshes"].append({"edges": [0, 2], "nodes": [0, 0.5, 1]})
    (tmp_path / "other.json").write_text(json.dumps(document))
    square = epi.load_analysis(tmp_path / "other.json").stable_profile
    assert (square(1.5), square.integral()) == pytest.approx((2.25, 8 / 3))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[:3000], "cut short"),
        (lambda text: "format = 1", "not JSON"),
        (lambda text: "[1]", "not a saved analysis"),
        (lambda text: json.dumps(epi.load_analysis(FORMAT_1).to_dict()), "summary that --json prints"),
        (lambda text: text.replace('"format":1', '"format":2'), "format 2 by a later release"),
        (lambda text: text.replace('"verdict"', '"verdikt"'), "damaged .'verdict' is missing"),
        (lambda text: text.replace('"unstable"', '"fine"'), "damaged"),
        (lambda text: text.replace('"values":[[', '"values":[[1,'), "damaged"),
        (lambda text: text.replace('"roots":', '"roots":"many","x":'), "damaged"),
    ],
)
def test_wrong_files_are_explained(change, words, tmp_path):
    (tmp_path / "bad.json").write_text(change(FORMAT_1.read_text()))
    with pytest.raises(epi.ModelError, match=f"bad.json: .*{words}"):
        epi.load_analysis(tmp_path / "bad.json")


def test_a_missing_file_is_explained(tmp_path):
    with pytest.raises(epi.ModelError, match="cannot be read"):
        epi.load_analysis(tmp_path / "none.json")


def test_the_models_own_file_is_not_overwritten(constant, tmp_path):
    path = tmp_path / "model.toml"
    path.write_text("mine")
    analysis = replace(constant, model=replace(constant.model, file=str(path), checksums={"model.toml": ""}))
    for write in (analysis.save, analysis.report):
        with pytest.raises(epi.ModelError, match="model's own files"):
            write(path)
    assert path.read_text() == "mine"


def test_a_doubt_about_the_search_is_kept_also_from_a_file_that_has_only_its_words(tmp_path):
    forces, flows = {"f": epi.Force("I", 4), "g": epi.Force("J", 5)}, {"S -> I": "f", "S -> J": "g"}
    model = epi.Model(list("SIJ"), list("IJ"), epi.Population(ages=False, mortality=1), forces, flows)
    assert assert_whole(epi.analyze(model), tmp_path).search_in_doubt
    document = json.loads((tmp_path / "saved.json").read_text())
    del document["search_in_doubt"]
    (tmp_path / "saved.json").write_text(json.dumps(document))
    assert "Search:" in str(epi.load_analysis(tmp_path / "saved.json"))

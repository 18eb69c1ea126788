"""Results by level, against the same model written by hand and against closed forms."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.cli import main

SHARES, BETA, RECOVERY, MIXING = {"u": 0.7, "v": 0.3}, {"u": 3, "v": 12}, {"u": 4, "v": 3}, [[0.8, 0.2], [0.3, 0.7]]
HOSTS = {"ages": epi.Population(10, 0.02), "none": epi.Population(ages=False, mortality=0.05)}


def stratified(host="ages", season="1", **changes):
    model = epi.Model(
        list("SIR"),
        ["I"],
        HOSTS[host],
        {"foi": epi.Force("I", f"beta * {season}", mixing={"g": MIXING})},
        {"S -> I": "foi", "I -> R": "recovery", "R -> S": 0.3},
        {"beta": BETA, "recovery": RECOVERY, "cost": {"u": 1, "v": 5}},
        outcomes={"burden": epi.Outcome("S -> I", weight="cost")},
        strata={"g": epi.Stratum(SHARES)},
    )
    return replace(model, **changes)


def by_hand(host="ages", season="1", **changes):
    forces, flows = {}, {}
    for k, row in zip(SHARES, MIXING, strict=True):
        sources = {f"I{j}": weight / SHARES[j] for j, weight in zip(SHARES, row, strict=True)}
        forces[f"f{k}"] = epi.Force(sources, f"{BETA[k]} * {season}")
        flows |= {f"S{k} -> I{k}": f"f{k}", f"I{k} -> R{k}": RECOVERY[k], f"R{k} -> S{k}": 0.3}
    names, births = [c + k for k in SHARES for c in "SIR"], {"default": {f"S{k}": x for k, x in SHARES.items()}}
    outcomes = {"u": epi.Outcome("Su -> Iu"), "v": epi.Outcome("Sv -> Iv", weight=5)}
    return epi.Model(names, ["Iu", "Iv"], HOSTS[host], forces, flows, births=births, outcomes=outcomes, **changes)


@pytest.fixture(scope="module")
def analysis():
    return epi.analyze(stratified())


def assert_same_levels(state, hand, tol):
    ages = np.linspace(0, 10, 7) if state.ages else np.zeros(1)
    for k, share in SHARES.items():
        level = state.levels[k]
        assert level.share == pytest.approx(share, abs=tol) and level.prevalence_error["I"] < tol
        assert level.prevalence["I"] * share == pytest.approx(hand.prevalence[f"I{k}"], abs=tol)
        assert level.outcomes["burden"].value * share == pytest.approx(hand.outcomes[k].value, abs=10 * tol)
        if state.profile:
            assert level.profile["I"](ages) * share == pytest.approx(hand.profile[f"I{k}"](ages), abs=tol)
            assert level.force["foi"](ages) == pytest.approx(hand.force[f"f{k}"](ages), abs=10 * tol)


@pytest.mark.parametrize("host", HOSTS)
def test_levels_are_the_groups_of_the_model_by_hand(host):
    state, hand = (epi.analyze(build(host)).endemic[0] for build in (stratified, by_hand))
    assert_same_levels(state, hand, 1e-9)
    assert sum(f.integral() for f in state.levels["v"].density.values()) == pytest.approx(1)
    mode, theirs = state.spectrum.dominant, hand.spectrum.dominant.eigenfunction
    ratio = mode.levels["u"]["I"](5) / mode.levels["v"]["I"](5)
    assert ratio == pytest.approx(theirs["Iu"](5) / theirs["Iv"](5), rel=1e-6)


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.slow
def test_periodic_levels_are_those_by_hand(host, tmp_path):
    found, hand = (epi.analyze(build(host, "(1 + 0.3 * cos(2 * pi * t))", period=1)) for build in (stratified, by_hand))
    state = found.endemic[0]
    assert_same_levels(state, hand.endemic[0], 1e-6)
    exact = np.interp(state.time, hand.endemic[0].time, hand.endemic[0].series["Iv"])
    assert 0.3 * state.levels["v"].series["I"] == pytest.approx(exact, rel=1e-3)
    if host == "none":  # one compartment alone has the R of its mean rates
        assert found.own_numbers["v"].value == pytest.approx(12 * 0.7 / 3.05, rel=1e-5)
    number = epi.next_generation(hand.model, tol=1e-5).type_number(compartments="Iv")
    assert found.type_numbers["v"].value == pytest.approx(number.value, rel=1e-4) and found.type_numbers["u"] == np.inf
    found.save(tmp_path / "a.json")
    assert epi.load_analysis(tmp_path / "a.json").to_pandas("level_cycles").equals(found.to_pandas("level_cycles"))


@pytest.mark.parametrize("factor", [1, 0.3, 0.1])
def test_the_numbers_of_two_levels_are_those_of_their_matrix(factor):
    model = stratified("none").with_parameters(beta={k: factor * x for k, x in BETA.items()})
    matrix = factor * np.array([[3], [12]]) * MIXING / np.array([4.05, 3.05])
    found = epi.analyze(model)
    for level, (i, j) in zip(SHARES, [(0, 1), (1, 0)], strict=True):
        exact = matrix[i, i] + matrix[i, j] * matrix[j, i] / (1 - matrix[j, j]) if matrix[j, j] < 1 else np.inf
        assert found.own_numbers[level].value == pytest.approx(matrix[i, i], rel=1e-10)
        assert found.type_numbers[level].value == pytest.approx(exact, rel=1e-10)
        assert epi.next_generation(model).type_number(levels=level).value == pytest.approx(exact, rel=1e-10)


def test_levels_that_share_a_force_have_their_own_numbers_too():
    found = epi.analyze(stratified("none", forces={"foi": epi.Force("I", 5)}))
    u, v = 5 * 0.7 / 4.05, 5 * 0.3 / 3.05
    assert [own.value for own in found.own_numbers.values()] == pytest.approx([u, v])
    assert [own.value for own in found.type_numbers.values()] == pytest.approx([u / (1 - v), v / (1 - u)])
    assert "No level was found to sustain" in str(found)


def test_one_sex_needs_the_coverage_that_the_square_of_r0_gives():
    model = epi.example("hpv")
    assert epi.critical_value(model, "coverage.f").critical.value == pytest.approx((1 - 1 / 1.8**2) / 0.95, abs=1e-8)
    assert epi.next_generation(model, controls=False).type_number(levels="f").value == pytest.approx(1.8**2)


def test_every_output_has_the_levels(analysis, tmp_path):
    level = analysis.endemic[0].levels["v"]
    assert analysis.to_dict()["states"][1]["levels"]["v"]["prevalence"] == level.prevalence
    assert analysis.to_pandas("levels").set_index(["state", "level"]).loc[(1, "v"), "share_I"] == level.prevalence["I"]
    assert {"levels.csv", "level_profiles.csv"} <= {path.name for path in analysis.to_csv(tmp_path)}
    analysis.save(tmp_path / "a.json")
    for again in (epi.load_analysis(tmp_path / "a.json"), pickle.loads(pickle.dumps(analysis))):
        assert again.to_dict() == analysis.to_dict() and str(again) == str(analysis)
        assert again.endemic[0].levels["v"].profile["I"](3) == level.profile["I"](3)


@pytest.mark.slow
def test_a_report_keeps_the_names_of_levels_as_text(tmp_path):
    epi.analyze(replace(epi.example("malaria"), strata={"home": epi.Stratum(["<b>$x", "far"])})).report(
        tmp_path / "r.html"
    )
    page = (tmp_path / "r.html").read_text()
    assert "home &lt;b&gt;$x" in page and "<b>$x" not in page and "The infected, by level." in page


def test_many_levels_are_abridged_in_summaries_and_figures():
    levels = [f"d{k}" for k in range(20)]
    parameters = {"beta": dict(zip(levels, np.linspace(2, 9, 20), strict=True))}
    model = epi.models.sis(
        kernel="beta", recovery=4, ages=False, mortality=0.1, parameters=parameters, strata={"d": epi.Stratum(levels)}
    )
    found = epi.analyze(model)
    assert "(12 more)" in str(found) and "d d10" not in str(found) and "d d10" in found.summary(all_digits=True)
    ax = epi.plots.profiles(found.endemic[0], by="d")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["16 others", "d19", "d18", "d17", "d0"]
    assert len(epi.plots.levels(found.endemic[0]).patches) == 20


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"level": "w"}, "no level 'w'"), ({"by": "u"}, "no stratum 'u'"), ({"by": "g", "level": "u"}, "not both")],
)
def test_an_unknown_level_or_stratum_is_refused(analysis, keywords, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.plots.profiles(analysis.endemic[0], **keywords)


@pytest.mark.parametrize("host", HOSTS)
def test_a_simulation_seeded_in_one_level_is_that_by_hand(host):
    unit, times = " * stable" * (host == "ages"), [0.5, 2]
    run = epi.simulate(
        stratified(host),
        2,
        start={"S": "10" + unit, "S.u": "6.9" + unit, "S.v": "3" + unit, "I.u": "0.1" + unit},
        times=times,
        tol=1e-5,
    )
    start = {"Su": "13.9" + unit, "Sv": "6" + unit, "Iu": "0.1" + unit}
    hand = epi.simulate(by_hand(host), 2, start=start, times=times, tol=1e-5)
    level, people = run.levels["v"], sum(hand.prevalence[name + "v"] for name in "SIR")
    assert level.prevalence["I"] == pytest.approx(hand.prevalence["Iv"] / people, rel=1e-4)
    assert level.outcomes["burden"] == pytest.approx(hand.outcomes["v"] / people, rel=1e-4)
    assert run.prevalence_at(2, level="v")["I"] == pytest.approx(level.prevalence["I"][-1])
    assert list(run.to_pandas()["I.v"]) == list(level.prevalence["I"]) and list(run.outcomes) == ["burden"]
    if host == "ages":
        assert run.density_at(5, level="v")["I"] == pytest.approx(hand.density_at(5)["Iv"], rel=1e-4)


def test_an_invasion_leaves_the_levels_their_sizes():
    run = epi.simulate(stratified("none"), 0.1, seed=0.5)
    assert run.levels["v"].share == pytest.approx(0.3) and run.levels["v"].prevalence["I"][0] == pytest.approx(0.5)


def test_a_loaded_state_with_strata_is_no_start(analysis, tmp_path):
    analysis.save(tmp_path / "a.json")
    with pytest.raises(epi.ModelError, match="loaded from a file"):
        epi.simulate(analysis.model, 1, start=epi.load_analysis(tmp_path / "a.json").endemic[0])


def test_a_sweep_has_the_levels_of_each_analysis(analysis):
    found = epi.sweep(analysis.model, {"beta.v": [12]}, workers=1)
    level = analysis.endemic[0].levels["v"]
    assert found["prevalence_I.v"][0] == pytest.approx(level.prevalence["I"])
    assert found.to_dict()["points"][0]["levels"]["v"]["outcomes"]["burden"]["value"] == pytest.approx(
        level.outcomes["burden"].value
    )


def test_sensitivity_by_age_acts_in_the_levels_named():
    ages, hand = np.linspace(0, 9, 5), [epi.sensitivity_by_age(by_hand(), f"S{k} -> R{k}") for k in SHARES]
    assert epi.sensitivity_by_age(stratified(), levels="v").by_rate(ages) == pytest.approx(hand[1].by_rate(ages))
    assert epi.sensitivity_by_age(stratified()).by_rate(ages) == pytest.approx(sum(own.by_rate(ages) for own in hand))


@pytest.mark.parametrize(
    ("kernel", "flow", "mixing", "warning"),
    [
        ("1", "foi", [[0.7, 0.3], [0.7, 0.3]], None),
        ("1", "foi", [[0.7, 0.3], [0.3, 0.7]], "v has 57% fewer contacts with u"),
        ("beta", "foi", [[0.4, 0.6], [0.35, 0.65]], None),
        ("1", "beta * foi", [[0.4, 0.6], [0.35, 0.65]], None),
        ("1", "beta * foi", {"within": 0.5}, None),
        ("beta", "foi", {"within": 0.5}, "u has 75% fewer contacts with v"),
        ("1", "foi", [[0, 1], [1, 0]], "v has 57% fewer contacts with u"),
    ],
)
def test_check_warns_of_partnerships_that_do_not_balance(kernel, flow, mixing, warning):
    model = stratified(
        forces={"foi": epi.Force("I", kernel, mixing={"g": mixing})}, flows={"S -> I": flow, "I -> R": 4}
    )
    found = epi.check(model)
    warnings = [text for text in found.warnings if "balance" in text]
    assert found.levels == pytest.approx(SHARES) and len(warnings) == bool(warning)
    assert all(warning in text for text in warnings)


def test_check_counts_those_who_have_moved():
    found = epi.check(stratified("none", strata={"g": epi.Stratum(SHARES, {"v -> u": 0.05})}))
    assert found.levels["v"] == pytest.approx(0.15) and "u 85%, v 15%" in str(found)


def test_the_other_commands_name_the_levels(tmp_path, capsys):
    def printed(*arguments):
        assert main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    assert [own["levels"] for own in printed("check", "hpv")["reach"]] == [["f"], ["m"]]
    assert "it has strata" in printed("conditions", "hpv")["conditions"][0]["reason"]
    assert "I.f.high" in printed("export", "hpv", "--output", str(tmp_path / "g.mtx"), "--degree", "3")["compartments"]

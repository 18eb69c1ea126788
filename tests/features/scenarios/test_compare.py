"""Scenarios against an ODE solver, and doses against the numbers of people whom a campaign meets."""

import json
import pickle
from dataclasses import replace
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import spectral_epi as epi
from spectral_epi.cli import main
from spectral_epi.readers import Counts

MU, GAMMA, YEARS, PEOPLE = 0.2, 2.0, 4, 1e6
MODEL = epi.Model(
    ["S", "I", "R"],
    ["I"],
    epi.Population(np.inf, MU),
    {"foi": epi.Force("I", 1, scale="beta")},
    {"S -> I": "foi", "I -> R": GAMMA},
    {"beta": 8, "reported": 1, "routine": 0, "campaign": 0},
    controls=["routine", "campaign"],
    pulses={"S -> R": epi.Pulse([0], ["routine"])},
    campaigns={"S -> R": {"times": [1], "shares": ["campaign"]}},
    outcomes={
        "cases": epi.Outcome("S -> I", weight="reported"),
        "doses": epi.Outcome(pulse="S -> R", campaign="S -> R"),
    },
)
BOTH = {"routine": 0.3, "campaign": 0.5}


def totals(beta=8.0, routine=0.0, campaign=0.0, discount=0.0):
    """Of cases and doses, from the steady state without vaccination."""

    def rate(t, y):
        new, weight = beta * y[0] * y[1], PEOPLE * np.exp(-discount * t)
        return [MU * (1 - routine - y[0]) - new, new - (GAMMA + MU) * y[1], weight * new, weight * MU * routine]

    def run(y, span):
        return integrate.solve_ivp(rate, span, y, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]

    y = run([(GAMMA + MU) / beta, MU / (GAMMA + MU) - MU / beta, 0, 0], (0, 1))
    return run(y + campaign * y[0] * np.array([-1, 0, 0, PEOPLE * np.exp(-discount)]), (1, YEARS))[2:]


@cache
def compared():
    scenarios = {"<b>infants": {"routine": 0.3}, "both": BOTH}
    return epi.compare(MODEL, scenarios, YEARS, people=PEOPLE, discount=0.03)


def covers(figure, value):
    return abs(figure.value - value) <= figure.error <= 2e-3 * abs(value)


def test_errors_cover_the_totals_their_differences_and_their_ratios():
    (before, _), (cases, doses), own = (
        totals(discount=0.03),
        totals(**BOTH, discount=0.03),
        compared().scenarios["both"],
    )
    assert covers(compared().baseline.cumulative["cases"], before) and covers(own.cumulative["doses"], doses)
    assert covers(own.averted["cases"], before - cases) and covers(own.averted["doses"], -doses)
    assert covers(own.per_averted["doses"]["cases"], doses / (before - cases))


def test_against_another_scenario_and_from_another_baseline():
    scenarios = {"infants": {"routine": 0.3}, "both": BOTH, "same": {"routine": 0.3}}
    found = epi.compare(MODEL, scenarios, YEARS, people=PEOPLE, against="infants").scenarios
    assert covers(found["both"].averted["cases"], totals(routine=0.3)[0] - totals(**BOTH)[0])
    assert not found["infants"].averted and np.isnan(found["same"].per_averted["doses"]["cases"].value)
    baseline = epi.compare(MODEL, {"both": BOTH}, 1, people=PEOPLE, at={"routine": 0.3}).baseline
    assert covers(baseline.cumulative["cases"], PEOPLE * MU * (0.7 - (GAMMA + MU) / 8))


def test_doses_by_age_and_level_with_hidden_stages():
    """At the steady state the susceptible of age a are MU exp(-(MU + force) a), which is exp(-a MU R0)."""
    model = replace(
        MODEL,
        strata={"sex": {"levels": {"f": 0.25, "m": 0.75}}},
        flows={"S -> I": "foi", "I -> R": GAMMA, "R -> S": {"duration": "gamma", "mean": 1e9, "shape": 2}},
        campaigns={"S -> R": {"times": [0], "shares": ["campaign * between(a, 1, 3)"]}},
    )
    own = epi.compare(model, {"one": {"campaign": 0.5}}, 0.2, people=PEOPLE, bands=[0, 2]).scenarios["one"]
    decay = MU * 8 / (GAMMA + MU)
    young, old = 0.5 * PEOPLE * MU / decay * -np.diff(np.exp(-decay * np.arange(1, 4)))
    assert covers(own.bands["0 to 2"].cumulative["doses"], young)
    assert covers(own.bands["2 and over"].cumulative["doses"], old)
    assert covers(own.levels["f"].cumulative["doses"], (young + old) / 4)
    assert sum(band.averted["cases"].value for band in own.bands.values()) == pytest.approx(own.averted["cases"].value)


def test_bands_split_weights_of_every_form():
    steps = epi.Steps([0, 1], [0, 2])
    weights = {"named": "1 * harm + 0", "steps": steps, "function": epi.Function(lambda a: 2.0 * (a >= 1), breaks=[1])}
    outcomes = {name: epi.Outcome("S -> I", weight=weight) for name, weight in weights.items()}
    model = replace(MODEL, functions={"harm": steps}, outcomes=outcomes)
    young = epi.compare(model, {"both": BOTH}, 0.1, people=PEOPLE, bands=[0, 2]).baseline.bands["0 to 2"]
    decay = MU * 8 / (GAMMA + MU)
    expected = 0.1 * PEOPLE * 2 * MU * (1 - MU / decay) * (np.exp(-decay) - np.exp(-2 * decay))
    assert all(covers(young.cumulative[name], expected) for name in weights)


def test_doses_of_a_campaign_that_repeats_without_ages():
    population, outcomes = epi.Population(ages=False, mortality=MU), {"doses": epi.Outcome(campaign="S -> R")}
    model = replace(MODEL, population=population, pulses={}, controls=[], outcomes=outcomes, period=2)
    model = replace(model, strata={"sex": {"levels": ["f", "m"]}}).with_parameters(beta=1, campaign=0.5)
    state, kept = epi.analyze(model, tol=1e-5).states[0], np.exp(-2 * MU)
    doses = 0.5 * (1 - kept) / (1 - 0.5 * kept)
    assert [state.outcomes["doses"].value, float(state.levels["f"].outcomes["doses"])] == pytest.approx([doses / 2] * 2)
    assert covers(
        epi.compare(model, {"none": {"campaign": 0}}, 4, people=1e3).scenarios["none"].averted["doses"], 2e3 * doses
    )


@pytest.mark.slow
def test_intervals_are_the_range_over_the_confidence_region():
    edges = np.array([0, 1, 3, np.inf])

    def means(beta, reported):
        decay = MU * beta / (GAMMA + MU)
        return 1e4 * reported * MU * (1 - MU / decay) * -np.diff(np.exp(-decay * edges))

    counts = means(8, 0.5)
    fit = epi.fit(
        MODEL, None, ["beta", "reported"], counts=Counts(counts, edges[:-1], edges[1:]), outcome="cases", people=1e4
    )
    found = epi.compare(fit, {"both": BOTH}, YEARS, people=PEOPLE).scenarios["both"].averted["cases"].interval

    def on_boundary(angle):
        def point(radius):
            return np.array([8, 0.5]) * np.exp(radius * np.array([np.cos(angle), np.sin(angle)]))

        def room(radius):
            own = means(*point(radius))
            return 2 * (counts * np.log(counts / own) - counts + own).sum() - stats.chi2.ppf(0.95, 1)

        beta, reported = point(optimize.brentq(room, 0, 0.5))
        return reported * (totals(beta)[0] - totals(beta, **BOTH)[0])

    values = list(map(on_boundary, np.linspace(0, 2 * np.pi, 60)))
    assert [found.lower, found.upper] == pytest.approx([min(values), max(values)], abs=0.01 * np.ptp(values))


def test_an_intervention_that_the_calibration_undoes_is_warned_of():
    model = replace(MODEL, forces={"foi": epi.Force("I", "beta", r0=4)})
    warnings = " ".join(epi.compare(model, {"distancing": {"beta": 4, "routine": 0.1}}, 0.1, people=1e3).warnings)
    assert "Changing beta also rescales" in warnings and "Changing routine" not in warnings


def test_tables_plots_and_the_page(tmp_path):
    result = pickle.loads(pickle.dumps(compared()))
    frame = result.to_pandas().set_index(["scenario", "quantity", "outcome"])
    assert frame.loc[("both", "averted", "cases"), "value"] == result.scenarios["both"].averted["cases"].value
    cases, doses = result.plot().figure.axes
    assert cases.lines[0].get_ydata() == pytest.approx(totals()[0] / YEARS, rel=1e-4)
    assert doses.lines[2].get_ydata()[-1] == pytest.approx(totals(**BOTH)[1], rel=1e-4)
    assert "outcome cases, in people" in str(result.runs["both"])
    result.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "&lt;b&gt;infants" in page and "<b>infants" not in page and page.count("<img") == 2
    plt.close("all")


def test_a_sweep_draws_an_outcome():
    model = replace(MODEL, campaigns={}, outcomes={"cases": epi.Outcome("S -> I")}, controls=[])
    ax = epi.sweep(model, {"beta": [4, 8]}, workers=1).plot(outcome="cases")
    assert ax.collections[0].get_offsets()[:, 1].tolist() == pytest.approx(MU * (1 - (GAMMA + MU) / np.array([4, 8])))
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": {}}, "one or more"),
        ({"scenarios": {"baseline": BOTH}}, "cannot name"),
        ({"scenarios": {"a": {"rutine": 1}}}, "routine"),
        ({"scenarios": {"a": 0.5}}, "parameters and their values"),
        ({"scenarios": {"a": {"campaign": 50}}}, "from 0 to 1"),
        ({"against": "b"}, "no scenario 'b'"),
        ({"years": -1}, "length of time"),
        ({"model": replace(MODEL, outcomes={})}, "no outcomes"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.compare(**{"model": MODEL, "scenarios": {"a": BOTH}, "years": 0.1} | options)


def test_the_command(tmp_path, capsys):
    words = f"compare rubella --scenario infants coverage=0.5 --years 0.5 --json --csv {tmp_path / 'a.csv'}"
    assert main(words.split()) == 0
    document = json.loads(capsys.readouterr().out)
    before, own = document["baseline"]["cumulative"]["cases"], document["scenarios"]["infants"]
    assert own["averted"]["cases"]["value"] == before["value"] - own["cumulative"]["cases"]["value"] > 0
    assert document["people"] == pytest.approx(5.05e6) and (tmp_path / "a.csv").read_text().count("\n") == 7

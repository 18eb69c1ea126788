"""What is done with a periodic analysis: files, figures, sweeps, and simulations from its states."""

import json
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi import plots


def sir(population, kernel=40, **keys):
    force = {"foi": epi.Force("I", kernel, scale="1 + amplitude * cos(2 * pi * t)")}
    keys = {"period": 1, "parameters": {"amplitude": 0.3}, "outcomes": {"cases": {"flow": "S -> I"}}} | keys
    return epi.Model(["S", "I", "R"], ["I"], population, force, {"S -> I": "foi", "I -> R": 10}, **keys)


@pytest.fixture(scope="module")
def analysis():
    campaigns = {"S -> R": {"times": [0], "shares": [0.1]}}
    model = sir(epi.Population(np.inf, 0.3), epi.Steps([0, 1], [[40, 30], [30, 60]]), campaigns=campaigns)
    return epi.analyze(model, tol=1e-5)


@pytest.mark.slow
def test_it_is_saved_and_loaded_whole(analysis, tmp_path):
    analysis.save(path := tmp_path / "saved.json")
    loaded = epi.load_analysis(path)
    assert isinstance(loaded, epi.PeriodicAnalysis) and loaded.to_dict() == analysis.to_dict()
    assert str(loaded) == str(analysis)
    for table in ("states", "multipliers", "cycles", "profiles"):
        assert loaded.to_pandas(table).equals(analysis.to_pandas(table))
    with pytest.raises(epi.ModelError, match="loaded from a file"):
        epi.simulate(loaded.model, 1, start=loaded.endemic[0])
    document = json.loads(path.read_text())
    document["states"][1]["time"].pop()
    path.write_text(json.dumps(document))
    with pytest.raises(epi.ModelError, match="damaged"):
        epi.load_analysis(path)


@pytest.mark.slow
def test_its_report_has_its_states_and_campaigns(analysis, tmp_path):
    replace(analysis, model=replace(analysis.model, name="<b>")).report(path := tmp_path / "report.html")
    page = path.read_text()
    for text in ("Endemic state of period 1: stable", "Campaigns", "Floquet multipliers", "&lt;b&gt;", "at t = 0"):
        assert text in page


@pytest.mark.slow
def test_its_figures_show_its_numbers(analysis):
    (state,) = analysis.endemic
    assert state.plot().lines[0].get_ydata().max() == pytest.approx(state.greatest["I"].value, rel=1e-3)
    drawn = np.concatenate([line.get_xdata() + 1j * line.get_ydata() for line in plots.multipliers(state).lines[1:-1]])
    assert state.multipliers[0].value in drawn
    (line,) = plots.profiles(state, compartments="S").lines
    assert line.get_ydata() == pytest.approx(state.profile["S"](line.get_xdata()))
    start, later = (plots.kernel(analysis, time=time).collections[0].get_array().max() for time in (0, 0.5))
    assert (start, later) == pytest.approx((78, 42))
    plt.close("all")


@pytest.mark.slow
def test_a_simulation_stays_on_a_state_at_every_age(analysis):
    (state,) = analysis.endemic
    run = epi.simulate(analysis.model, 1, start=state, tol=1e-3)
    later = state.time > 0
    assert run.prevalence_at(state.time[later])["I"] == pytest.approx(state.series["I"][later], rel=2e-4)
    first, last = run.profile_at([1.3, 2.6, 7.45], [0, 1])["S"]  # older than the last age at which rates change
    assert first == pytest.approx(last, rel=1e-3) and first[2] < first[0] / 10


@pytest.mark.slow
def test_a_simulation_grows_with_a_state_in_which_the_disease_kills():
    model = sir(epi.Population(np.inf, 0.1, fertility=0.4), vital={"I": epi.Vital(excess_mortality=2)})
    (state,) = epi.analyze(model, tol=1e-6).endemic
    run = epi.simulate(model, 1, start=state)
    assert np.log(run.population[-1] / run.population[0]) == pytest.approx(state.growth_rate.value, abs=1e-5)
    first, last = run.density_at([0.5, 3.3], [0, 1])["R"]
    assert last / first == pytest.approx(np.exp(state.growth_rate.value), rel=1e-4)


@pytest.mark.slow
def test_what_needs_a_steady_state_refuses_by_name(analysis):
    with pytest.raises(epi.ModelError, match="`conditions` cannot take the model, as it has a period"):
        epi.conditions(analysis)


@pytest.mark.slow
def test_a_sweep_tells_annual_from_biennial(shared, tmp_path):
    model, options = epi.load(shared / "acceptance/seasons/seir_forced.toml"), {"workers": 1, "tol": 1e-5}
    result = epi.sweep(model, {"amplitude": [0.02, 0.06]}, output=tmp_path / "map.csv", **options)
    assert list(result["regime"]) == ["period 1", "period 2"] and list(result["period"]) == [1, 2]
    assert result["greatest_infected"][1] > 2 * result["greatest_infected"][0]
    assert result["multiplier"][0] == pytest.approx(abs(-0.8705332802327852 + 0.09421787818658124j), rel=1e-4)
    again = epi.sweep(model, {"amplitude": [0.02, 0.06]}, output=tmp_path / "map.csv", **options)
    assert again.resumed == 2 and again.to_dict()["points"] == result.to_dict()["points"]
    assert "stable with twice the period" in result.plot().get_legend_handles_labels()[1]
    plt.close("all")

"""The search for periodic states: several strains, longer cycles, sharp bends, and any unit of time."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from matplotlib.text import Text
from scipy.integrate import solve_ivp

import spectral_epi as epi
from spectral_epi.periodic.invasion import Invasion, Root
from spectral_epi.periodic.threshold import invasion_rate, periodic_thresholds
from tests.forced_ode import Forced, ForcedSIR, seir

RIVALS = Forced(
    "SIJR",
    {"f": ("I", 30, 0.02, 0), "g": ("J", 20, 0.3, 0.2)},
    {"SI": ("f", 1), "SJ": ("g", 1), "IR": 10, "JR": 10},
    0.3,
)
# P and Q have had one strain, and K and L have the other as their second.
PARTLY_IMMUNE = Forced(
    "SIJPQKLR",
    {"f": ("IL", 12, 0.1, 0), "g": ("JK", 10, 0.2, 0.3)},
    {"SI": ("f", 1), "SJ": ("g", 1), "PK": ("g", 0.8), "QL": ("f", 0.7), "IP": 4, "JQ": 4, "KR": 5, "LR": 5},
    0.5,
    infected="IJKL",
)


def assert_agrees(ode, state):
    means, multipliers = ode.cycle(state)
    assert dict(state.prevalence) == pytest.approx(means, rel=1e-7, abs=0)
    assert state.verdict == ("stable" if abs(multipliers[0]) < 1 else "unstable")
    assert state.multipliers[0].value == pytest.approx(multipliers[0], rel=1e-5)


def by_strains(analysis):
    return {"".join(name for name in "IJK" if state.prevalence.get(name)): state for state in analysis.endemic}


@pytest.fixture(scope="module")
def rivals():
    return epi.analyze(RIVALS.model())


@pytest.mark.slow
def test_each_strain_has_a_cycle_alone_and_the_stronger_invades_the_other(rivals):
    states = by_strains(rivals)
    assert rivals.converged and {name: state.verdict for name, state in states.items()} == {
        "I": "stable",
        "J": "unstable",
    }
    for state in states.values():
        assert_agrees(RIVALS, state)
    exact = np.log(RIVALS.cycle(states["J"])[1][0].real)
    assert states["J"].invasion_rates["f"].value == pytest.approx(exact, rel=1e-7)


@pytest.mark.slow
def test_the_rates_of_absent_strains_are_shown_and_saved(rivals, tmp_path):
    assert "of period 1 without I: unstable" in str(rivals) and "invasion rate of f " in str(rivals)
    rivals.save(tmp_path / "rivals.json")
    loaded = epi.load_analysis(tmp_path / "rivals.json")
    assert [state.invasion_rates for state in loaded.endemic] == [state.invasion_rates for state in rivals.endemic]


@pytest.mark.slow
def test_a_huge_multiplier_is_given_in_words(rivals):
    assert rivals.disease_free.multipliers[0].value == pytest.approx(np.exp(30 - 10.3), rel=1e-6)
    assert "over a million" in str(rivals) and "e+0" not in str(rivals)


@pytest.mark.slow
def test_strains_coexist_where_each_invades_the_other(monkeypatch):
    """The steady states of one time would lead there too, so they are left out."""
    monkeypatch.setattr("spectral_epi.periodic.search.Search._from_steady_states", lambda self: None)
    analysis = epi.analyze(PARTLY_IMMUNE.model())
    verdicts = {name: state.verdict for name, state in by_strains(analysis).items()}
    assert analysis.converged and verdicts == {"I": "unstable", "J": "unstable", "IJK": "stable"}
    for state in analysis.endemic:
        assert_agrees(PARTLY_IMMUNE, state)


@pytest.mark.slow
def test_strains_with_ages_invade_as_their_totals_do(rivals):
    """An age limit that almost nobody reaches needs a mesh in age, and changes nothing."""
    aged = by_strains(epi.analyze(RIVALS.model(max_age=70), tol=1e-5))
    for name, state in by_strains(rivals).items():
        assert aged[name].verdict == state.verdict
        assert dict(aged[name].prevalence) == pytest.approx(dict(state.prevalence), rel=1e-5)
        for force, rate in state.invasion_rates.items():
            assert aged[name].invasion_rates[force].value == pytest.approx(rate.value, rel=1e-5)


@pytest.mark.slow
def test_the_forced_seir_model_has_a_stable_three_year_cycle_beside_the_yearly_one():
    ode = seir(1000, 0.1, 45.625, 73, 0.02)
    analysis = epi.analyze(ode.model())
    assert {1, 3, 4} <= {state.period for state in analysis.endemic if state.verdict == "stable"}
    assert "Search: Cycles of up to 8 periods" in str(analysis)
    for state in analysis.endemic:
        assert_agrees(ode, state)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rates",
    [
        (325.8667, 28.36, 0.2091, 52.64, 31.69, 41.74, 0.03882),
        (168.1, 13.37, 0.3323, 30.23, 43.88, 13.02, 0.06173),
    ],
)
def test_a_branch_is_followed_round_the_bend_at_the_reinfection_threshold(rates):
    biting, back, reinfection, onset, recovery, loss, mortality = rates
    flows = {"S -> E": "foi", "R -> E": f"{reinfection} * foi", "E -> I": onset, "I -> R": recovery}
    flows |= {"-> V": "back", "V ->": loss}
    forces = {"foi": epi.Force("V", biting, scale="1 + 0.03 * cos(2 * pi * t)"), "back": epi.Force("I", back)}
    population = epi.Population(ages=False, mortality=mortality)
    model = epi.Model(list("SEIR"), list("EIV"), population, forces, flows, pools=["V"], period=1)
    analysis = epi.analyze(model, tol=1e-4)
    assert analysis.converged and [state.verdict for state in analysis.endemic] == ["stable"]
    assert "Search" not in str(analysis)


def a_year_later(rate, start):
    return solve_ivp(rate, (0, 1), start, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]


@pytest.fixture
def no_simulations(monkeypatch):
    """As for a model with many ages."""
    monkeypatch.setattr("spectral_epi.periodic.simulations._LARGEST", 0)


def test_cycles_that_no_branch_from_a_threshold_reaches_are_found_from_steady_states():
    """Incidence goes with the square of the force, so a few cases never invade."""
    force = epi.Force("I", 1, scale="1 + 0.1 * cos(2 * pi * t)")
    flows = {"S -> I": "20 * foi**2", "I -> S": 3}
    model = epi.Model(["S", "I"], ["I"], epi.Population(ages=False), {"foi": force}, flows, period=1)
    analysis = epi.analyze(model)
    assert [state.verdict for state in analysis.endemic] == ["unstable", "stable"]

    def rate(t, i):
        return 20 * ((1 + 0.1 * np.cos(2 * np.pi * t)) * i) ** 2 * (1 - i) - 3 * i

    for state in analysis.endemic:
        start = state.series["I"][:1]
        assert a_year_later(rate, start) == pytest.approx(start, rel=1e-5)


def test_a_sharp_cycle_with_imports_is_reached_from_weak_forces(no_simulations):
    force = epi.Force("I", 250, scale="1 + 0.4 * cos(2 * pi * t)", imported=1e-7)
    population, flows = epi.Population(ages=False, mortality=0.5), {"S -> I": "foi", "I -> R": 100}
    (state,) = epi.analyze(epi.Model(list("SIR"), ["I"], population, {"foi": force}, flows, period=1), tol=1e-5).endemic

    def rate(t, y):
        s, i = y[0], np.exp(y[1])
        incidence = (250 * (1 + 0.4 * np.cos(2 * np.pi * t)) * i + 1e-7) * s
        return [0.5 * (1 - s) - incidence, incidence / i - 100.5]

    start = [state.series["S"][0], np.log(state.series["I"][0])]
    assert state.verdict == "stable" and a_year_later(rate, start) == pytest.approx(start, abs=1e-3)


def test_just_past_a_doubling_the_two_year_cycle_is_found(no_simulations):
    ode = seir(1250, 0.04545, 45.625, 73, 0.02)
    states = epi.analyze(ode.model()).endemic
    assert [(state.period, state.verdict) for state in states] == [(1, "unstable"), (2, "stable")]
    assert states[1].multipliers[0].value == pytest.approx(ode.cycle(states[1])[1][0], rel=1e-5)


@pytest.mark.slow
def test_a_branch_starts_where_the_mode_of_invasion_has_a_deep_trough(no_simulations):
    ode = ForcedSIR(beta=130, amplitude=0.9, recovery=100, mortality=2)
    yearly = epi.analyze(ode.model(ages=False), tol=1e-5).endemic[0]
    assert (yearly.period, yearly.verdict) == (1, "unstable")
    assert yearly.prevalence["I"] == pytest.approx(ode.cycle(yearly)[0], rel=1e-5)


@pytest.mark.slow
def test_no_result_depends_on_the_unit_of_time(rivals):
    year = 31_557_600  # seconds
    analysis = epi.analyze(replace(RIVALS, year=year).model())
    assert analysis.converged and analysis.r0.value == pytest.approx(rivals.r0.value, rel=1e-9)
    assert analysis.invasion_rate * year == pytest.approx(rivals.invasion_rate.value, rel=1e-9)
    for state, other in zip(analysis.states, rivals.states, strict=True):
        assert state.verdict == other.verdict
        assert dict(state.prevalence) == pytest.approx(dict(other.prevalence), rel=1e-8)
        assert np.array(state.multipliers) == pytest.approx(np.array(other.multipliers), rel=1e-7)


def test_a_first_guess_at_which_the_multiplier_is_exactly_one_is_kept(monkeypatch):
    at = Invasion(periodic_thresholds(RIVALS.model())[1].free)
    exact = Invasion._log_multiplier
    monkeypatch.setattr(Invasion, "_log_multiplier", lambda *given: (round((own := exact(*given))[0], 5), *own[1:]))
    assert at.rate(Root(10.3 - 30, np.nan, 0.0), 1e-6).value == pytest.approx(10.3 - 30, abs=1e-4)


def test_carriers_who_infect_nobody_do_not_hide_the_invasion_rate():
    force = epi.Force("I", 5, scale="1 + 0.2 * cos(2 * pi * t)")
    with_carriers, without = (
        epi.Model(list("SIC"), infected, epi.Population(60), {"foi": force}, {"S -> I": "foi", "I -> C": 10}, period=1)
        for infected in (["I", "C"], ["I"])
    )
    rates = [invasion_rate(periodic_thresholds(model, 1e-5)[1], 1e-5).value for model in (with_carriers, without)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-5) and rates[0] == pytest.approx(-5, abs=0.03)


@pytest.mark.slow
def test_continuation_finds_where_one_strain_invades_the_others_cycle():
    def at(beta):
        return replace(PARTLY_IMMUNE, forces=PARTLY_IMMUNE.forces | {"g": ("JK", beta, 0.2, 0.3)})

    model = at(1).model(beta=1)
    second = replace(model.forces["g"], scale=f"beta * ({model.forces['g'].scale})")
    diagram = epi.continuation(replace(model, forces={**model.forces, "g": second}), "beta", (5.5, 7))
    (point,) = diagram.points
    assert point.kind == "transcritical" and diagram.converged
    alone = by_strains(epi.analyze(at(4).model(), tol=1e-4))["I"]
    assert at(point.parameter.value).cycle(alone)[1][0] == pytest.approx(1, abs=1e-6)
    last = {branch.points[-1].verdict: branch.points[-1] for branch in diagram.branches if branch.kind == "endemic"}
    assert last["stable"].parameter == 7 and min(last["stable"].prevalence.values()) > 0
    ax = diagram.plot()
    ax.figure.draw_without_rendering()
    assert sorted(text.get_text() for text in ax.texts) == ["period 1", "period 1, no I, K, L", "period 1, no J, K, L"]
    for text, line in product(ax.texts, ax.lines):
        path = line.get_transform().transform_path(line.get_path())
        assert not path.intersects_bbox(Text.get_window_extent(text), filled=False)


@pytest.mark.slow
def test_a_cycle_that_has_just_doubled_leads_back_to_the_one_it_came_from():
    ode = seir(1250, 0.12, 45.625, 73, 0.02)
    states = {(state.period, state.verdict): state for state in epi.analyze(ode.model()).endemic}
    assert (6, "stable") in states
    assert_agrees(ode, states[3, "unstable"])


@pytest.mark.slow
def test_a_diagram_has_a_cycle_that_is_stable_at_none_of_the_values_searched():
    """The three-year cycle is stable from 0.074 to 0.120, and the searches are at 0, 0.15 and 0.3."""
    force = epi.Force("I", 1250, scale="1 + amplitude * cos(2 * pi * t)")
    flows, host = {"S -> E": "foi", "E -> I": 45.625, "I -> R": 73}, epi.Population(np.inf, 0.02)
    model = epi.Model(list("SEIR"), ["E", "I"], host, {"foi": force}, flows, {"amplitude": 0}, period=1)
    points = [point for point in epi.continuation(model, "amplitude", (0, 0.3)).points if point.period == 3]
    assert [point.kind for point in points] == ["fold", "period-doubling"]
    ode = seir(1250, points[1].parameter.value, 45.625, 73, 0.02)
    leading = [ode.cycle(state)[1][0] for state in epi.analyze(ode.model()).endemic if state.period == 3]
    assert pytest.approx(-1, abs=1e-4) in leading

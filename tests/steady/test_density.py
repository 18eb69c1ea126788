"""Populations whose rates depend on totals, against closed forms and the ordinary differential equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import spectral_epi as epi

N = {"N": {}}


def logistic(population=None, **keys):
    given = {
        "forces": {"foi": epi.Force("I", "beta")},
        "flows": {"S -> I": "foi", "I ->": 2},
        "parameters": {"beta": 3.2},
        "totals": N,
    }
    host = population or epi.Population(ages=False, fertility=1, mortality="0.5 + N / 100")
    return epi.Model(["S", "I"], ["I"], host, **given | keys)


def allee(eggs=2.0):
    host = epi.Population(ages=False, fertility="eggs * N / (20 + N)", mortality="0.3 + 0.002 * N")
    return epi.Model(["S"], [], host, parameters={"eggs": eggs}, totals=N)


def spectrum_at(rate, state):
    steps = 1e-20j * np.eye(len(state))
    values = np.linalg.eigvals(np.array([rate(state + step).imag * 1e20 for step in steps]).T)
    return max(values, key=lambda z: (round(z.real, 9), z.imag))


def everywhere(seed, ages=False, **keys):
    """Totals in every place, infected newborns and a reservoir; with its equations in (S, I, R, W)."""
    c = np.random.default_rng(seed).uniform(0.8, 1.25, 5).tolist()
    host = {"max_age": np.inf} if ages else {"ages": False}
    model = epi.Model(
        ["S", "I", "R"],
        ["I", "W"],
        epi.Population(fertility=f"{2 * c[0]} / (1 + well / 90)", mortality=f"0.6 + {c[1]} * N / 500", **host),
        {
            "foi": epi.Force("I", f"{0.2 * c[2]} / (1 + N / 200)", incidence="density"),
            "shed": epi.Force("I", 1.0, incidence="density"),
            "drink": epi.Force("W", "4 / (50 + N)"),
        },
        {
            "S -> I": "(foi + drink) / (1 + sick / 100)",
            "I -> R": f"{2 * c[3]} + N / 300",
            "R -> S": 0.3,
            "-> W": "shed",
            "W ->": "5 + N / 100 + W / 10",
        },
        births={"I": {"I": 0.2, "S": 0.8}},
        vital={"I": epi.Vital(f"{c[4]} * exp(-N / 400)", "0.5 + sick / 50")},
        pools=["W"],
        totals={"N": {}, "sick": {"weight": {"I": 1}}, "well": {"weight": {"S": 1, "R": 0.5}}},
        **keys,
    )

    def rate(state):
        s, i, r, w = state
        n = s + i + r
        fertility, own, mortality = 2 * c[0] / (1 + (s + r / 2) / 90), c[4] * np.exp(-n / 400), 0.6 + c[1] * n / 500
        infected = s * (0.2 * c[2] * i / (1 + n / 200) + 4 * w / (50 + n)) / (1 + i / 100)
        cured = (2 * c[3] + n / 300) * i
        return np.array(
            [
                fertility * (s + r) + 0.8 * own * i - infected + 0.3 * r - mortality * s,
                0.2 * own * i + infected - cured - (mortality + 0.5 + i / 50) * i,
                cured - (0.3 + mortality) * r,
                i - (5 + n / 100 + w / 10) * w,
            ]
        )

    return model, rate


@pytest.mark.parametrize(
    ("seed", "keys"),
    [
        (0, {}),
        (1, {"ages": True}),
        (2, {"strata": {"sex": epi.Stratum({"f": 0.3, "m": 0.7})}}),
        (3, {"ages": True, "strata": {"site": epi.Stratum(["x", "y", "z"])}}),
    ],
)
def test_totals_in_every_place_give_the_states_of_the_equations(seed, keys):
    model, rate = everywhere(seed, **keys)
    analysis = epi.analyze(model)
    assert [state.kind for state in analysis.states] == ["disease-free", "endemic", "extinct"]
    for state in analysis.states[:2]:
        found = np.r_[state.population.value * np.array([*state.prevalence.values()]), state.pools["W"].value]
        exact = fsolve(rate, found * 1.001, xtol=1e-11)
        assert found == pytest.approx(exact, rel=1e-8, abs=1e-10)
        assert state.totals["well"].value == pytest.approx(exact[0] + exact[2] / 2, rel=1e-8)
        z = spectrum_at(rate, exact)
        assert state.verdict == ("stable" if z.real < 0 else "unstable")
        if "strata" not in keys or z.real > 0:  # levels have modes of their own
            assert state.spectrum.dominant.value == pytest.approx(z, rel=1e-7)


@pytest.mark.parametrize("ages", [False, True])
def test_a_run_follows_the_equations(ages):
    model, rate = everywhere(4, ages)
    start = {name: f"{size} * exp(-a)" if ages else size for name, size in (("S", 20), ("I", 1))}
    run = epi.simulate(model, 4, start=start, tol=1e-6, times=[4], progress=False)
    exact = solve_ivp(lambda _, y: rate(y), (0, 4), [20, 1, 0, 0], rtol=1e-11, atol=1e-11).y[:, -1]
    assert run.population[-1] == pytest.approx(exact[:3].sum(), rel=1e-5)
    assert run.prevalence["I"][-1] == pytest.approx(exact[1] / exact[:3].sum(), rel=1e-5)
    if ages:  # those born in the run, along their cohorts
        ages, weights = np.polynomial.legendre.leggauss(30)
        parts = [(2 + 2 * ages, 2 * weights), (19 + 15 * ages, 15 * weights)]
        assert sum(np.ravel(run.density_at(a, 4)["I"]) @ w for a, w in parts) == pytest.approx(exact[1], rel=1e-4)


def test_a_run_goes_on_at_its_size_and_starts_at_that_of_a_state():
    model = logistic()
    whole = epi.simulate(model, 6, start={"S": 500, "I": 9}, tol=1e-6, progress=False)
    half = epi.simulate(model, 3, start={"S": 500, "I": 9}, tol=1e-6, progress=False)
    assert epi.simulate(model, 3, start=half, progress=False).population[-1] == pytest.approx(
        whole.population[-1], 1e-4
    )
    state = epi.analyze(model).endemic[0]
    assert epi.simulate(model, 1, start=state, progress=False).population == pytest.approx(state.population.value)


@pytest.mark.parametrize("eggs", [2.0, 0.55920])
def test_an_allee_effect_gives_two_sizes_however_close(eggs):
    sizes = sorted(np.roots([0.002, 0.34 - eggs, 6]), reverse=True)
    analysis = epi.analyze(allee(eggs))
    assert [state.population.value for state in analysis.states] == pytest.approx([*sizes, 0])
    assert [state.verdict for state in analysis.states] == ["stable", "unstable", "stable"]
    assert "disease" not in analysis.summary()
    assert "infect" not in analysis.summary()


def test_a_population_that_cannot_replace_itself_has_only_the_extinct_state():
    analysis = epi.analyze(logistic(epi.Population(ages=False, fertility=0.4, mortality="0.5 + N / 100")))
    (state,) = analysis.states
    assert (state.kind, state.verdict) == ("extinct", "stable")
    assert state.spectrum.dominant.value == pytest.approx(-0.1)
    assert analysis.to_dict()["r0"]["value"] is None


def test_a_disease_that_drives_its_host_extinct_is_named():
    infected = 0.2 / 1.2
    assert epi.analyze(logistic()).endemic[0].population.value == pytest.approx(100 * (0.5 - 2 * infected))
    analysis = epi.analyze(logistic().with_parameters(beta=5))
    assert not analysis.endemic
    assert "can drive its host extinct" in " ".join(analysis.warnings)


def test_mass_action_can_hold_a_population_that_nothing_else_limits():
    forces = {"foi": epi.Force("I", 0.1, incidence="density")}
    analysis = epi.analyze(logistic(epi.Population(ages=False, fertility=1, mortality=0.5), forces=forces, totals={}))
    assert analysis.endemic[0].population.value == pytest.approx(25 / 0.75)
    assert "Nothing limits" in " ".join(analysis.warnings)


def test_fertility_without_ages_gives_exponential_solutions():
    analysis = epi.analyze(logistic(epi.Population(ages=False, fertility=1, mortality=0.5), totals={}))
    assert analysis.r0.value == pytest.approx(3.2 / 3)
    assert [state.growth_rate.value for state in analysis.states] == pytest.approx([0.5, 0.5 - 2 / 6])
    assert analysis.endemic[0].spectrum.dominant.value == pytest.approx(-0.2)


@pytest.mark.parametrize("host", [{"ages": False}, {"max_age": np.inf}])
def test_totals_act_with_constant_births(host):
    crowded = epi.analyze(
        logistic(epi.Population(births=30, mortality="0.1 + N / 100", **host), flows={"S -> I": "foi", "I -> S": 1})
    )
    assert [state.population.value for state in crowded.states] == pytest.approx([50, 50])
    assert crowded.endemic[0].prevalence["I"] == pytest.approx(1 - 1.6 / 3.2)
    flows, totals = {"S -> I": "foi * exp(-sick / 5)", "I -> S": 1}, {"sick": {"weight": {"I": 1}}}
    (state,) = epi.analyze(
        logistic(epi.Population(births=5, mortality=0.1, **host), flows=flows, totals=totals)
    ).endemic
    share = brentq(lambda i: 3.2 * (1 - i) * np.exp(-10 * i) - 1.1, 0, 1)
    assert state.totals["sick"].value == pytest.approx(50 * share)
    assert state.verdict == "stable"


def test_seasonal_births_give_the_mean_size_of_the_logistic_equation():
    host = epi.Population(ages=False, fertility={"times": [0.25, 0.5], "values": [6, 0]}, mortality="0.5 + N / 100")
    state, _ = epi.analyze(epi.Model(["S"], [], host, totals=N, period=1)).states
    assert state.totals["N"].value == pytest.approx(100, rel=1e-6)
    assert state.multipliers[0].value == pytest.approx(np.exp(-1), rel=1e-6)


def test_an_analysis_is_saved_and_reported(tmp_path):
    analysis = epi.analyze(epi.example("wildlife"), tol=1e-6)
    analysis.save(tmp_path / "saved.json")
    analysis.report(tmp_path / "page.html")
    assert epi.load_analysis(tmp_path / "saved.json").to_dict() == analysis.to_dict()
    assert "total adults" in (tmp_path / "page.html").read_text("utf-8")


def test_a_run_stops_where_a_rate_turns_negative():
    host = epi.Population(ages=False, fertility=1, mortality="0.5 - N / 100")
    run = epi.simulate(logistic(host), 10, start={"S": 10}, progress=False)
    assert not run.converged
    assert "population.mortality is -" in " ".join(run.warnings)
    assert 10 < run.population[-1] <= 50


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"population": epi.Population(9, fertility="exp(-a * N)")}, "sum of products"),
        ({"population": epi.Population(9, survival="exp(-N * a)")}, "survival: this cannot depend on the total N"),
        ({"population": epi.Population(9, pyramid=epi.Pyramid([0], [5]))}, "pyramid is held fixed"),
        ({"population": epi.Population(9), "forces": {"foi": epi.Force("I", "exp(-a * N)")}}, "only multiply a kernel"),
        ({"flows": {"S -> I": "foi", "I -> S": "tau"}}, "cannot be combined with tau"),
        ({"totals": {"N": {"weight": "N"}}}, "weight: this cannot"),
        ({"totals": {"N": {"wieght": 1}}}, "unknown key"),
        ({"totals": {"beta": {}}}, "already means"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.analyze(logistic(**keys))


def test_what_needs_a_disease_says_so():
    for call in (epi.next_generation, epi.critical_population, lambda model: epi.critical_value(model, "eggs")):
        with pytest.raises(epi.ModelError, match="needs a disease"):
            call(allee())
    with pytest.raises(epi.ModelError, match="size of this population"):
        epi.simulate(allee(), 1, people=10)


@pytest.mark.slow
def test_a_branch_ends_where_the_population_can_just_persist():
    host = epi.Population(ages=False, fertility="eggs", mortality="0.5 + N / 100")
    diagram = epi.continuation(
        epi.Model(["S"], [], host, parameters={"eggs": 1}, totals=N), "eggs", (0.2, 1), progress=False
    )
    assert diagram.converged
    assert [point.parameter.value for point in diagram.points] == pytest.approx([0.5])


def harmless(**keys):
    host = epi.Population(ages=False, fertility="2 * N / (20 + N)", mortality="0.3 + 0.002 * N")
    return logistic(host, **{"flows": {"S -> I": "foi", "I -> S": 1}} | keys)


def test_each_size_has_an_endemic_state_if_the_disease_does_not_kill():
    sizes, analysis = sorted(np.roots([0.002, -1.66, 6]), reverse=True), epi.analyze(harmless())
    assert [state.population.value for state in analysis.endemic] == pytest.approx(sizes)
    assert [state.prevalence["S"] for state in analysis.endemic] == pytest.approx((1.3 + 0.002 * np.array(sizes)) / 3.2)
    assert analysis.converged
    imported = epi.analyze(harmless(forces={"foi": epi.Force("I", "beta", imported=0.01)}))
    assert [state.population.value for state in imported.endemic] == pytest.approx(sizes)


def test_rabies_in_foxes_has_one_endemic_state_and_spares_a_few_foxes():
    forces, flows = {"foi": epi.Force("I", 79.69, incidence="density")}, {"S -> E": "foi", "E -> I": 13}
    host, vital = (
        epi.Population(ages=False, fertility=1, mortality="0.5 + N / 4"),
        {"E": epi.Vital(0), "I": epi.Vital(0, 73)},
    )
    analysis = epi.analyze(epi.Model(["S", "E", "I"], ["E", "I"], host, forces, flows, vital=vital, totals=N))
    assert analysis.r0.value == pytest.approx(2 * 79.69 * 13 / (14 * 74))
    assert len(analysis.endemic) == 1 and not analysis.warnings


def test_the_index_shows_a_size_that_was_missed(monkeypatch):
    monkeypatch.setattr("spectral_epi.steady.search.states.at_smaller_sizes", lambda *_: [])
    for model in (allee(), harmless()):
        analysis = epi.analyze(model)
        assert not analysis.converged and "A steady state is missing" in " ".join(analysis.warnings)


def test_an_allee_threshold_is_found_where_nothing_limits_growth():
    host = epi.Population(ages=False, fertility="2 * N / (20 + N)", mortality=0.3)
    analysis = epi.analyze(epi.Model(["S"], [], host, totals=N))
    assert [state.population.value for state in analysis.states] == pytest.approx([6 / 1.7, 0])
    assert "Nothing limits" in " ".join(analysis.warnings)


def test_a_vector_with_an_allee_effect_has_three_sizes_and_two_endemic_states():
    flows = {"S -> I": "bites", "I -> S": 1.9, "U -> V": "blood", "-> U": "2 * (U + V)**2 / (20 + U + V)"}
    flows |= dict.fromkeys(["U ->", "V ->"], "0.3 + 0.002 * (U + V)")
    forces, host = {"bites": epi.Force("V", 0.2), "blood": epi.Force("I", 2)}, epi.Population(ages=False, mortality=0.1)
    analysis = epi.analyze(epi.Model(["S", "I"], ["I", "V"], host, forces, flows, pools=["U", "V"]))
    sizes = np.sort(np.roots([0.002, -1.66, 6]))
    assert sorted(state.pools["U"].value for state in analysis.states[:3]) == pytest.approx([0, *sizes])
    shares = (0.4 * sizes - 2 * (0.3 + 0.002 * sizes)) / (0.4 * sizes + 4)
    assert [state.prevalence["I"] for state in analysis.endemic] == pytest.approx(shares)
    assert [state.verdict for state in analysis.endemic] == ["unstable", "stable"]
    assert analysis.converged


def test_totals_have_derivatives():
    slopes = epi.sensitivity(allee(), "eggs")
    sizes = np.sort(np.roots([0.002, -1.66, 6]))[::-1]
    assert [own["N"].value for own in slopes.totals[:2]] == pytest.approx(sizes / (0.004 * sizes - 1.66))


@pytest.mark.slow
def test_an_endemic_branch_ends_at_the_threshold_of_the_lower_size():
    diagram = epi.continuation(harmless(), "beta", (1, 4), tol=1e-6, progress=False)
    thresholds = 1.3 + 0.002 * np.sort(np.roots([0.002, -1.66, 6]))
    assert [point.parameter.value for point in diagram.points] == pytest.approx(thresholds)
    assert diagram.converged


@pytest.mark.slow
def test_the_fold_of_the_sizes_is_followed_in_two_parameters():
    host = epi.Population(ages=False, fertility="eggs * N / (half + N)", mortality="0.3 + 0.002 * N")
    model = epi.Model(["S"], [], host, parameters={"eggs": 1, "half": 20}, totals=N)
    (fold,) = epi.continuation(model, "eggs", (0.5, 0.6), tol=1e-6, progress=False).points
    eggs, half = epi.bifurcation_curve(fold, {"eggs": (0.5, 0.6), "half": (18, 22)}, progress=False).values.T
    assert eggs == pytest.approx((0.3**0.5 + (0.002 * half) ** 0.5) ** 2)
    assert np.ptp(half) == pytest.approx(4)


@pytest.mark.slow
def test_the_cycles_of_a_host_are_followed_beside_a_disease():
    host = epi.Population(np.inf, mortality=2, fertility="eggs * mature * exp(-adults)")
    keys = {
        "parameters": {"eggs": 120},
        "functions": {"mature": epi.Steps([1], [1])},
        "totals": {"adults": epi.Total("mature"), **N},
    }
    forces, flows = {"foi": epi.Force("I", 0.24, incidence="density")}, {"S -> I": "foi", "I -> S": 3}
    diagram = epi.orbit_diagram(
        epi.Model(["S", "I"], ["I"], host, forces, flows, **keys), "eggs", (150, 210), at=200, progress=False
    )
    (orbit,) = diagram.orbits
    assert (orbit.kind, orbit.greatest_infected.value) == ("disease-free", 0)
    hopf = diagram.branches[0].hopf.frequency.value  # whose characteristic equation gives tan(w) = -w / 2
    assert (np.tan(hopf), orbit.period.value) == pytest.approx((-hopf / 2, 2 * np.pi / hopf), rel=1e-3)
    rate = max(np.log(abs(z.value)) for z in orbit.multipliers) / orbit.period.value
    assert 0.24 * orbit.population[0].value - 5 < rate < 0.24 * orbit.population[1].value - 5

"""Pulses, pyramids, imported infection and outcomes, against closed forms."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import spectral_epi as epi
from spectral_epi.cli import main

MU, GAMMA, BETA = 0.02, 5.0, 40.0
FLOWS = {"S -> I": "foi", "I -> R": GAMMA}
OUTCOMES = {"cases": epi.Outcome("S -> I"), "doses": epi.Outcome(pulse="S -> R")}
LIFELONG = epi.Population(np.inf, MU)


def sir(ages=("age",), shares=("p",), population=LIFELONG, kernel=BETA, imported=None, **others):
    given = {"pulses": {"S -> R": epi.Pulse(ages, shares)}, "outcomes": OUTCOMES, "flows": FLOWS} | others
    forces = {"foi": epi.Force("I", kernel, imported=imported)}
    return epi.Model(["S", "I", "R"], ["I"], population, forces, parameters={"age": 2.0, "p": 0.6}, **given)


def susceptible(force, age, p, z=0.0):
    return MU / (MU + force + z) * (1 - p * np.exp(-(MU + force + z) * age))


def endemic_force(age, p):
    return brentq(lambda force: BETA * susceptible(force, age, p) - GAMMA - MU, 0, 10, xtol=1e-15)


def covers(estimate, exact, within=1e-9):
    return abs(estimate.value - exact) <= estimate.error + 1e-14 * abs(exact) and estimate.error < within


@pytest.mark.parametrize("method", ["chebyshev", "galerkin"])
@pytest.mark.parametrize(("age", "p"), [(2.0, 0.6), (0.0, 0.6), (10.0, 1.0)])
def test_a_pulse_gives_the_closed_form(age, p, method):
    analysis = epi.analyze(sir().with_parameters(age=age, p=p), method=method)
    state, force = analysis.endemic[0], endemic_force(age, p)
    assert analysis.converged and state.verdict == "stable"
    assert covers(analysis.reproduction_number, BETA * susceptible(0, age, p) / (GAMMA + MU))
    assert covers(state.outcomes["cases"], force * susceptible(force, age, p))
    assert covers(state.outcomes["doses"], MU * p * np.exp(-(MU + force) * age))
    assert state.incidence["S -> I"].integral() == pytest.approx(state.outcomes["cases"].value, rel=1e-11)
    # The susceptible answer to a force e^(zt) by -S(a) (1 - e^(-za)) / z.
    z = state.spectrum.dominant.value
    assert abs(z + BETA * force * (susceptible(force, age, p) - susceptible(force, age, p, z)) / z) < 1e-8


def leaky_vaccine():
    flows = {"S -> I": "foi", "V -> I": "0.2 * foi", "I -> R": 4, "V -> S": 0.05, "R -> S": 0.02}
    pulses = {"S -> V": epi.Pulse([1.5, 12], ["p / 100", 0.5]), "I -> R": epi.Pulse([5], [0.8])}
    outcomes = {
        "cases": epi.Outcome(["S -> I", "V -> I"], weight="exp(-a / 10)"),
        "moved": epi.Outcome(pulse=list(pulses)),
    }
    forces = {"foi": epi.Force("I", "beta * (1 + exp(-a / 8)) * (1 + exp(-b / 8))")}
    parts = list("SVIR"), ["I"], epi.Population(70, 0.01), forces, flows, {"beta": 12, "p": 70}
    return epi.Model(*parts, pulses=pulses, outcomes=outcomes)


def test_a_leaky_vaccine_and_a_treatment_agree_with_a_cohort_integrated_by_scipy():
    state = epi.analyze(leaky_vaccine()).endemic[0]
    level = state.force["foi"](0.0) / 2

    def people(a):
        return 0.01 * np.exp(-0.01 * a) / -np.expm1(-0.7)

    def rate(a, y):
        (s, v, i, r), shape = y[:4], 1 + np.exp(-a / 8)
        one, other = level * shape * s, 0.2 * level * shape * v
        changes = [0.05 * v + 0.02 * r - one, -other - 0.05 * v, one + other - 4 * i, 4 * i - 0.02 * r]
        return [*changes, 12 * shape * i * people(a), (one + other) * np.exp(-a / 10) * people(a)]

    y, last, moved = np.eye(6)[0], 0, 0
    for age, origin, share in [(1.5, 0, 0.7), (5, 2, 0.8), (12, 0, 0.5), (70, 0, 0)]:
        y = solve_ivp(rate, (last, age), y, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
        last, moved = age, moved + share * y[origin] * people(age)
        y[origin : origin + 2] += share * y[origin] * np.array([-1, 1])
    assert [level, *map(float, state.outcomes.values())] == pytest.approx([*y[4:], moved], rel=1e-9)


def test_a_critical_percentage_reaches_the_tolerance():
    model = epi.models.sir(
        recovery=4,
        kernel="3 * (1 + exp(-a / 8)) * (1 + exp(-b / 8))",
        waning=0.02,
        max_age=70,
        mortality=0.01,
        parameters={"p": 70},
        pulses={"S -> R": epi.Pulse([1.5], ["p / 100"])},
    )
    found = epi.critical_value(model, "p")
    assert found.converged and epi.analyze(model.with_parameters(p=found.critical.value)).r0.value == pytest.approx(1)


def test_a_pulse_at_birth_is_a_share_of_the_births():
    host = epi.Population(60, MU, fertility="0.06 * between(a, 15, 45)")
    forces, flows = {"foi": epi.Force("I", BETA)}, FLOWS | {"M -> S": 2}
    common = ["M", "S", "I", "R"], ["I"], host, forces, flows
    pulsed = epi.Model(*common, births={"S": "S", "default": "M"}, pulses={"S -> R": epi.Pulse([0], [0.3])})
    born = epi.Model(*common, births={"S": {"S": 0.7, "R": 0.3}, "default": "M"})
    one, other = (epi.analyze(model).endemic[0] for model in (pulsed, born))
    assert dict(one.prevalence) == pytest.approx(dict(other.prevalence), rel=1e-9)
    assert one.spectrum.dominant.value == pytest.approx(other.spectrum.dominant.value, abs=1e-8)


@pytest.mark.parametrize("age", [3 - 1e-9, 3.0, 3 + 1e-9])
def test_doses_that_a_parameter_brings_together_follow_each_other(age):
    analysis = epi.analyze(sir(["age", 3], ["p", 0.5]).with_parameters(age=age))
    assert analysis.reproduction_number.value == pytest.approx(BETA * susceptible(0, 3, 0.8) / (GAMMA + MU))


def test_the_exported_generator_has_the_jump():
    state = epi.analyze(sir(population=epi.Population(30, MU))).endemic[0]
    values = np.linalg.eigvals(state.generator(panels=12, degree=12).to_dense())
    assert np.abs(values - state.spectrum.cycle.value).min() < 1e-5


@pytest.mark.parametrize("name", ["age", "p"])
def test_derivatives_in_a_pulse(name):
    def exact(change):
        values = {"age": 2.0, "p": 0.6} | {name: sir().parameters[name] + change}
        force = endemic_force(**values)
        return np.array([BETA * susceptible(0, **values) / (GAMMA + MU), force * susceptible(force, **values)])

    found, (number, cases) = epi.sensitivity(sir(), name), (exact(1e-5) - exact(-1e-5)) / 2e-5
    assert found.reproduction_number.value == pytest.approx(number, rel=1e-7)
    assert found.outcomes[-1]["cases"].value == pytest.approx(cases, rel=1e-7)


@pytest.mark.slow
def test_at_a_kink_the_error_of_a_derivative_reaches_both_sides():
    flows = FLOWS | {"S -> I": "foi * (1 + between(a, 0, 2))"}
    slope = epi.sensitivity(sir(flows=flows), "age").reproduction_number
    above = BETA * MU * 0.6 * np.exp(-2 * MU) / (GAMMA + MU)
    assert [slope.value - slope.error, slope.value + slope.error] == pytest.approx([above, 2 * above], rel=1e-5)


def test_control_searches_a_share_up_to_one():
    needed = (1 - (GAMMA + MU) / BETA) * np.exp(2 * MU)
    assert covers(epi.critical_value(sir(), "p").critical, needed)
    weak = epi.critical_value(sir(shares=["0.9 * p"]), "p")
    assert weak.critical is None and weak.searched == (0, 1) and "Even full coverage is not enough" in weak.message


@pytest.mark.slow
@pytest.mark.parametrize(("name", "bounds"), [("p", (0, 1)), ("age", (0, 12))])
def test_a_diagram_in_a_pulse_has_outcomes(name, bounds):
    model = sir(flows=FLOWS | {"I -> R": epi.Steps([0, 7], [GAMMA, GAMMA])}).with_parameters(p=0.95)
    diagram = epi.continuation(model, name, bounds, progress=False)
    (point,) = diagram.points
    values = dict(point.model.parameters)
    assert diagram.converged and BETA * susceptible(0, **values) == pytest.approx(GAMMA + MU, rel=1e-9)
    for point in diagram.branches[-1].points:
        if point.verdict == "stable":
            force = endemic_force(**values | {name: point.parameter})
            assert point.outcomes["cases"].value == pytest.approx(force * (GAMMA + MU) / BETA, rel=1e-7)
    assert diagram.plot(outcome="cases").get_ylabel().startswith("cases")
    assert "outcome_doses_error" in diagram.to_pandas()


def test_a_fit_recovers_the_age_and_share_of_a_pulse():
    force, edges = endemic_force(2.4, 0.7), np.arange(9.0)

    def susceptible_in(lo, hi):
        def older(age):
            return np.exp(-(force + MU) * age) / (force + MU)

        return older(lo) - older(hi) - 0.7 * (older(np.clip(2.4, lo, hi)) - older(hi))

    shares = 1 - susceptible_in(edges[:-1], edges[1:]) * MU / -np.diff(np.exp(-MU * edges))
    data = epi.readers.Serology(edges[1:] - 0.5, 500 * shares, np.full(8, 500), edges[:-1], edges[1:])
    found = epi.fit(sir().with_parameters(age=1.5, p=0.4), data, ["age", "p"], intervals=False)
    assert [own.value for own in found.parameters.values()] == pytest.approx([2.4, 0.7], rel=1e-5)
    assert found.predict("cases").value == pytest.approx(force * susceptible(force, 2.4, 0.7), rel=1e-4)


def test_a_sweep_over_the_age_and_share_of_a_pulse():
    swept = epi.sweep(sir(), {"age": [0.0, 3.0], "p": [0.3, 0.8]}, workers=1, progress=False)
    forces = [endemic_force(age, p) for age, p in zip(swept["age"], swept["p"], strict=True)]
    assert swept["outcome_cases"] == pytest.approx(np.array(forces) * (GAMMA + MU) / BETA, rel=1e-8)


@pytest.mark.parametrize("kernel", [0.0, 3.0, 40.0])
@pytest.mark.parametrize("imported", [1e-14, 1e-4, 3.0])
def test_imports_give_the_root_of_a_quadratic(kernel, imported):
    analysis = epi.analyze(sir([0], [0], kernel=kernel, imported=imported))
    (state,) = analysis.states
    b = MU - imported - kernel * MU / (GAMMA + MU)  # force**2 + b force = imported mu
    root = np.sqrt(b * b + 4 * imported * MU)
    force = 2 * imported * MU / (b + root) if b > 0 else (root - b) / 2
    assert (state.kind, state.verdict) == ("endemic", "stable")
    assert state.force["foi"](1.0) == pytest.approx(force, rel=1e-8, abs=0)
    assert analysis.r0.value == pytest.approx(kernel / (GAMMA + MU))
    with pytest.raises(epi.ModelError, match="imported"):
        _ = analysis.disease_free


@pytest.mark.slow
def test_imports_work_in_other_commands():
    model = sir([0], [0], imported="p / 100", outcomes={"cases": {"flow": "S -> I"}})
    swept = epi.sweep(model, {"p": [0.0, 0.5]}, progress=False)
    assert list(swept["states"]) == ["disease-free unstable; endemic stable", "endemic stable"]
    one, other = (epi.analyze(model.with_parameters(p=p)).states[0].outcomes["cases"] for p in (0.499, 0.501))
    assert swept.to_dict()["points"][1]["outcomes"]["cases"]["value"] == pytest.approx((one + other) / 2)
    slopes = epi.sensitivity(model.with_parameters(p=0.5), "p")
    assert slopes.outcomes[0]["cases"].value == pytest.approx((other - one) / 0.002, rel=1e-5)
    assert abs(slopes.reproduction_number.value) < 1e-10
    assert "imported" in str(epi.conditions(model))


@pytest.mark.slow
def test_imports_unfold_the_threshold():
    model = sir(imported=1e-6)
    diagram = epi.continuation(model, "p", (0, 1), progress=False)
    (branch,) = diagram.branches
    assert diagram.converged and not diagram.points and sorted(branch.parameter[[0, -1]]) == [0, 1]


def test_an_exponential_pyramid_tends_to_the_stationary_host():
    def error(bands):
        edges = np.linspace(0, 40, bands + 1)
        host = epi.Population(40, pyramid=epi.Pyramid(edges[:-1], -np.diff(np.exp(-MU * edges))))
        return epi.analyze(sir(population=host)).endemic[0].prevalence["S"] - exact

    exact = epi.analyze(sir(population=epi.Population(40, MU))).endemic[0].prevalence["S"]
    assert abs(error(80)) < abs(error(20)) / 8 < 1e-5


def test_a_pyramid_is_read_in_thousands_cut_at_the_last_age_and_saved(tmp_path):
    (tmp_path / "census.csv").write_text("Age,M,F\n0-9,1,2\n10-29,5,5\n30-49,2,2\n50+,1,0\n")
    table = epi.readers.read_pyramid(tmp_path / "census.csv", scale=1000)
    model = sir(population=epi.Population(40, pyramid=table))
    checked, analysis = epi.check(model), epi.analyze(model)
    assert checked.population_size == pytest.approx(15000) and "16.7% of the people" in checked.warnings[0]
    assert analysis.stable_profile([5, 20, 35]) == pytest.approx(np.array([300, 500, 200]) / 15000)
    analysis.save(tmp_path / "saved.json")
    for copy in (epi.load_analysis(tmp_path / "saved.json"), pickle.loads(pickle.dumps(analysis))):
        again = epi.analyze(copy.model).endemic[0]
        assert copy.endemic[0].outcomes["doses"].value == pytest.approx(again.outcomes["doses"].value, rel=1e-12)
        assert copy.endemic[0].incidence["I -> R"](3.0) == pytest.approx(again.incidence["I -> R"](3.0))


def test_check_shows_what_a_flow_and_a_pulse_reach():
    checked = epi.check(sir([3], [0.5], flows=FLOWS | {"S -> R": "0.92 * between(a, 1, 2)"}))
    flow, pulse = checked.reach
    assert [flow.share, flow.cohort] == pytest.approx([1 - np.exp(-0.92)] * 2)
    assert (pulse.age, pulse.share, pulse.cohort) == pytest.approx((3, 0.5, 0.5 * np.exp(-0.92)))
    assert any("moves 60%" in warning and "[pulses]" in warning for warning in checked.warnings)


def test_a_pulse_that_calibration_cancels_gives_a_warning():
    model = sir()
    forces = {"foi": epi.Force("I", 1.0, r0=5)}
    model = epi.Model(["S", "I", "R"], ["I"], LIFELONG, forces, FLOWS, model.parameters, pulses=model.pulses)
    assert any('controls = ["p"]' in warning for warning in epi.check(model).warnings)


def test_functions_of_age_are_added_multiplied_and_integrated():
    force = endemic_force(2.0, 0.6)
    one = epi.analyze(sir()).endemic[0].profile["S"]
    other = epi.analyze(sir([5], [0.5], population=epi.Population(30, MU))).disease_free.profile["S"]
    ages = np.array([0.3, 2.5, 7.0, 29.0])
    combined = np.float64(2) * one * other * one - other / 4 + (1 - one)
    assert combined(ages) == pytest.approx(2 * one(ages) ** 2 * other(ages) - other(ages) / 4 + 1 - one(ages))
    pieces = -np.diff(np.exp(-force * np.array([1, 2, 5, 6.5]))) / force
    assert (one * other).integral(1, 6.5) == pytest.approx(pieces @ [1, 0.4, 0.2], rel=1e-10)
    assert (other * (lambda a: a if a > 7.3 else 0)).integral() == pytest.approx((30**2 - 7.3**2) / 4, rel=1e-11)
    assert other.integral(20, 99) == pytest.approx(5) and other.integral(3, 3) == 0
    with pytest.raises(epi.ModelError, match="the lower first"):
        one.integral(5, 1)


PYRAMID = "pyramid = { ages = [0, 5], counts = [1, 9] }"


@pytest.mark.parametrize(
    ("population", "rest", "key", "words"),
    [
        ("", '[pulses]\n"S -> R" = { ages = [1], shares = [92] }', 'pulses."S -> R".shares', "write 0.92"),
        ("", '[pulses]\n"S -> R" = { ages = [1], shares = [-0.1] }', 'pulses."S -> R".shares', "-0.1"),
        ("", '[pulses]\n"S -> R" = { ages = [81], shares = [1] }', 'pulses."S -> R".ages', "0 to 80"),
        ("", '[pulses]\n"S -> R" = { ages = [1, 1], shares = [0.6, 0.6] }', 'pulses."S -> R".ages', "twice"),
        ("", '[pulses]\n"S -> R" = { ages = [1, 2], shares = [1] }', 'pulses."S -> R".shares', "2 ages"),
        ("", '[pulses]\n"S -> R" = 0.9', 'pulses."S -> R"', "ages, shares"),
        ("", '[pulses]\n"S -> I" = { ages = [1], shares = [1] }', 'pulses."S -> I"', "imported"),
        (
            "",
            '[pulses]\n"S -> R" = { ages = [1], shares = [0.6] }\n"S -> V" = { ages = [1], shares = [0.5] }',
            'pulses."S -> R".shares',
            "together move a share 1.1",
        ),
        ("", '[outcomes]\nx = { flow = "S -> R" }', "outcomes.x.flow", "'S -> I'"),
        ("", '[outcomes]\nx = { pulse = "S -> R" }', "outcomes.x.pulse", "no pulse"),
        ("", '[outcomes]\nx = { flow = "S -> I", compartment = "S" }', "outcomes.x", "one of"),
        ("", '[outcomes]\nx = { flow = ["S -> I", "S->I"] }', "outcomes.x.flow", "different names"),
        ("", '[outcomes]\nx = "S -> I"', "outcomes.x", "table"),
        (f"{PYRAMID}\nmortality = 0.01", "", "population.pyramid", "replaces mortality"),
        (PYRAMID, "[vital.I]\nexcess_mortality = 1", "population.pyramid", "held fixed"),
        ("pyramid = { ages = [1, 5], counts = [1, 9] }", "", "population.pyramid.ages", "gap"),
        ("pyramid = { ages = [0, 5, 9], counts = [1, 0, 9] }", "", "population.pyramid.counts", "gap"),
        ('pyramid = { file = "gap.csv" }', "", "population.pyramid", "gap"),
        ("survival = { ages = [0, 5], counts = [4, 9] }", "", "population.survival", "population.pyramid"),
        ("survival = { ages = [0, 5], values = [4, 9] }", "", "population.survival", "population.pyramid"),
        ('survival = { file = "census.csv", column = "M" }', "", "population.survival", "population.pyramid"),
        ('survival = { file = "census.csv", column = ["M", "F"] }', "", "population.survival", "population.pyramid"),
        ('survival = { file = "falling.csv" }', "", "population.survival", "population.pyramid"),
    ],
)
def test_bad_input_is_refused_with_its_key(population, rest, key, words, tmp_path, capsys):
    (tmp_path / "gap.csv").write_text("Age,Population\n0-4,10\n10-19,20\n20+,50\n")
    (tmp_path / "census.csv").write_text("Age,M,F\n0-4,10,10\n5-19,20,20\n20+,50,50\n")
    (tmp_path / "falling.csv").write_text("Age,Population\n0-4,900\n5-9,700\n10+,500\n")
    (tmp_path / "m.toml").write_text(
        f'format = 1\ncompartments = ["S", "I", "R", "V"]\ninfected = ["I"]\n[population]\nmax_age = 80\n{population}\n'
        f'[forces.foi]\nsource = "I"\nkernel = 9\n[flows]\n"S -> I" = "foi"\n"I -> R" = 3\n{rest}\n'
    )
    assert main(["analyze", str(tmp_path / "m.toml")]) == 2
    message = " ".join(capsys.readouterr().err.split())
    assert key in message and words in message

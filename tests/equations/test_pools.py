"""Pools beside a host in age. `validation.vectors` and test_tail.py compare their spectra with closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import spectral_epi as epi
from spectral_epi.cli import main

FLOWS = {"S -> I": "bites", "I -> S": 2, "-> U": "m * d", "U -> V": "blood", "U ->": "d", "V ->": "d"}
FORCES = {"bites": epi.Force("V", kernel="3 + a / 10"), "blood": epi.Force("I", kernel="8 * exp(-b / 40)")}


def vector(flows=None, forces=None, **changes):
    flows = {arrow: rate for arrow, rate in (FLOWS | (flows or {})).items() if rate is not None}
    given = {"infected": ["I", "V"], "population": epi.Population(50), "pools": ["U", "V"]} | changes
    return epi.Model(["S", "I"], forces=FORCES | (forces or {}), flows=flows, parameters={"m": 2, "d": 9}, **given)


def water(flows=None, **forces):
    forces = {"drink": epi.Force("W", kernel=3), "shed": epi.Force("I", kernel=5)} | forces
    flows = {"S -> I": "drink", "I -> S": 2, "-> W": "shed", "W ->": 4} | (flows or {})
    return epi.Model(["S", "I"], ["I", "W"], epi.Population(np.inf, mortality=0.1), forces, flows, pools=["W"])


@pytest.fixture(scope="module")
def analysis():
    return epi.analyze(vector())


def test_r0_counts_from_host_to_host(analysis):
    def infectious(a):
        return quad(lambda b: 8 * np.exp(-b / 40 - 2 * (b - a)), a, 50)[0]

    exact = quad(lambda a: (3 + a / 10) * infectious(a) / 50, 0, 50)[0] * 2 / 9
    assert analysis.converged and analysis.r0.value == pytest.approx(exact, rel=1e-9)
    generations = epi.next_generation(analysis.model)
    assert generations.radius_at(0).value == pytest.approx(exact, rel=1e-9)
    assert generations.radius_at(analysis.disease_free.spectrum.bound.value).value == pytest.approx(1, rel=1e-9)
    assert generations.type_number(forces="bites").value == pytest.approx(exact, rel=1e-9)


def test_one_force_may_infect_directly_and_fill_a_reservoir():
    r0 = epi.analyze(water({"S -> I": "drink + shed / 2"})).r0
    assert r0.value == pytest.approx((5 / 2 + 5 * 3 / 4) / 2.1, rel=1e-10)
    mixed = water(drink=epi.Force({"W": 1, "I": 0.5}, kernel=3))
    assert epi.analyze(mixed).r0.value == pytest.approx((3 / 2 + 5 * 3 / 4) / 2.1, rel=1e-10)


@pytest.mark.parametrize("name", ["bites", "blood"])
def test_either_force_can_be_calibrated(name, analysis):
    found = epi.analyze(vector(forces={name: replace(FORCES[name], r0=3)}))
    assert found.r0.value == pytest.approx(3, rel=1e-10)
    assert found.scales[name].value == pytest.approx(3 / analysis.r0.value, rel=1e-9)


def test_a_reservoir_that_sustains_the_infection_alone_gives_an_infinite_r0():
    forces = {"blood": epi.Force("V", kernel=9)}
    found = epi.analyze(vector(forces=forces))
    assert found.r0.value == np.inf and "among the pools" in found.warnings[-1]
    assert [state.verdict for state in found.states] == ["unstable", "stable"]
    assert found.endemic[0].pools["V"].value == pytest.approx(1, rel=1e-10)


def test_derivatives_agree_with_differences(analysis):
    slopes, step = epi.sensitivity(analysis, "d"), 1e-4
    up, down = (epi.analyze(analysis.model.with_parameters(d=9 + change)) for change in (step, -step))
    assert slopes.r0.value == pytest.approx((up.r0.value - down.r0.value) / (2 * step), rel=1e-6)
    for k, slope in enumerate(slopes.eigenvalues):
        one, other = (found.states[k].spectrum.bound.value for found in (up, down))
        assert slope.real.value == pytest.approx((one - other) / (2 * step), rel=1e-5)


def test_the_worth_of_a_flow_by_age_allows_for_the_pools_and_for_deaths():
    def model(rate):
        flows = FLOWS | {"S -> P": rate, "P ->": 0.3}
        return replace(vector(), compartments=["S", "I", "P"], flows=flows)

    slope = (epi.next_generation(model(0.0501)).number.value - epi.next_generation(model(0.0499)).number.value) / 2e-4
    assert epi.sensitivity_by_age(model(0.05), "S -> P").by_rate.integral() == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
def test_the_threshold_of_a_branch_is_where_r0_is_one(analysis):
    diagram = epi.continuation(analysis.model, "m", (0.1, 2))
    (point,) = diagram.points
    assert point.parameter.value == pytest.approx(2 / analysis.r0.value, rel=1e-9)
    assert point.pools == pytest.approx({"U": point.parameter.value, "V": 0})
    last = max(diagram.branches[-1].points, key=lambda point: point.parameter)
    assert last.pools["V"] == pytest.approx(analysis.endemic[0].pools["V"].value, rel=1e-6)


def test_the_generator_has_the_pools_as_its_last_unknowns(analysis):
    state = analysis.endemic[0]
    generator = state.generator(panels=12, degree=14)
    assert [generator.compartments[k] for k in generator.component[-2:]] == ["U", "V"]
    assert np.isnan(generator.nodes[-2:]).all() and len(generator.nodes) == generator.shape[0]
    matrix, ones = generator.to_dense(), np.ones(generator.shape[0])
    assert np.abs(np.linalg.eigvals(matrix) - state.spectrum.dominant.value).min() < 1e-4
    assert generator.as_linear_operator() @ ones == pytest.approx(matrix @ ones, abs=1e-9)


def test_a_simulation_from_given_amounts_reaches_the_endemic_state(analysis):
    run = epi.simulate(analysis.model, 12, start={"S": "stable", "V": 0.01})
    assert (run.pools["U"][0], run.pools["V"][0]) == pytest.approx((2, 0.01))
    assert run.pools["V"][-1] == pytest.approx(analysis.endemic[0].pools["V"].value, rel=1e-4)


def test_a_simulation_keeps_the_digits_of_a_very_rare_infection():
    run = epi.simulate(water(), 30, seed=1e-80, times=[20, 30])
    rate = np.linalg.eigvals([[-2.1, 3], [5, -4]]).real.max()
    assert np.log(run.pools["W"][1] / run.pools["W"][0]) == pytest.approx(10 * rate, rel=1e-5)


def test_pools_are_saved_and_pickled(analysis, tmp_path):
    analysis.save(tmp_path / "saved.json")
    for copy in (epi.load_analysis(tmp_path / "saved.json"), pickle.loads(pickle.dumps(analysis))):
        assert copy.model.pools == ("U", "V") and copy.to_dict() == analysis.to_dict()


def test_the_commands_show_the_pools(tmp_path, capsys):
    assert main(["export", "malaria", "--output", str(tmp_path / "m.mtx")]) == 0
    assert (tmp_path / "m.nodes.csv").read_text().splitlines()[-1].split(",")[1] == "V"
    assert main(["sweep", "malaria", "--grid", "nets=0,2", "--workers", "1", "-o", str(tmp_path / "s.csv")]) == 0
    assert "pool_V" in (tmp_path / "s.csv").read_text()
    assert main(["conditions", "malaria"]) == 0 and "has pools (U, L, V)" in capsys.readouterr().out


def test_a_removal_from_a_compartment_is_excess_mortality():
    one, other = vector({"I ->": 0.2}), vector(vital={"I": epi.Vital(excess_mortality=0.2)})
    assert epi.next_generation(one).number == epi.next_generation(other).number != epi.next_generation(vector()).number


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: vector({"I -> V": 1}), 'flows."I -> V".*cannot join'),
        (lambda: vector({"V -> I": 1}), 'flows."V -> I".*cannot join'),
        (lambda: vector({"-> S": 1}), 'flows."-> S".*only a pool'),
        (lambda: vector({"->": 1}), "goes nowhere"),
        (lambda: vector({"U->": 1}), "given twice"),
        (lambda: vector({"X ->": 1}), "unknown compartment 'X'"),
        (lambda: vector({"I ->": "bites"}), "deaths cannot depend on a force"),
        (lambda: vector({"U ->": "a"}), 'flows."U ->".*no age'),
        (lambda: vector({"I ->": "3 * U"}), "the pool 'U' cannot be used in a rate"),
        (lambda: vector({"-> V": 1}), 'flows."-> V".*no state is free'),
        (lambda: vector({"U ->": -1}), 'flows."U ->".*not negative'),
        (lambda: vector({"U ->": None}), "'U'.*grows without limit"),
        (lambda: vector({"V ->": 0}), "'V'"),
        (lambda: vector({"-> U": None, "U ->": None}), "'U'.*not determined"),
        (lambda: water({"-> W": "shed + 2 * drink"}), "forces.drink.*'W' grows without limit"),
        (lambda: vector(forces={"bites": epi.Force("V", kernel="b")}), "forces.bites.kernel.*depends on `b`"),
        (lambda: vector(forces={"blood": epi.Force("I", kernel="a")}), "forces.blood.kernel.*depends on `a`"),
        (lambda: vector(forces={"bites": epi.Force("V", kernel=lambda a, b: a + b)}), "depends on `b`"),
        (lambda: vector(forces={"bites": epi.Force({"V": "a"}, kernel=1)}), "forces.bites.source.V.*no age"),
        (lambda: vector(infected=["I"]), "'V' is a source"),
        (lambda: vector(infected=["V"]), "only pools"),
        (lambda: vector(pools=["U", "V", "S"]), "pools.*compartment too"),
        (lambda: vector(births={"default": "U"}), "'U' is a pool"),
    ],
)
def test_bad_input_is_refused_with_its_key(build, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.analyze(build())


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_saturating_reservoir_has_no_false_branch(unit):
    """Newton's steps were short, though far from any root, at starts that had next to no shedding."""
    forces = {"drink": epi.Force("W", 1), "shed": epi.Force("I", 0.05, incidence="density")}
    flows = {"S -> I": f"3 * drink / ({unit} + drink)", "I -> R": 50, "R -> S": 0.3, "-> W": f"{3000 * unit} * shed"}
    host = epi.Population(70, mortality=0.02)
    analysis = epi.analyze(epi.Model(list("SIR"), ["I", "W"], host, forces, flows | {"W ->": 20}, pools=["W"]))
    (state,) = analysis.endemic
    assert analysis.converged, analysis.warnings
    assert state.pools["W"].value == pytest.approx(7.5 * unit * state.population.value * state.prevalence["I"])


@pytest.mark.parametrize("unit", [1, 1e13])
def test_states_are_found_whatever_the_unit_of_a_reservoir(unit):
    flows = {"S -> I": f"direct + 9 * drink**2 / ({unit**2 / 4} + drink**2)", "I -> S": 2, "-> W": "shed", "W ->": 4}
    forces = {"drink": epi.Force("W", kernel=1), "shed": epi.Force("I", kernel=4 * unit), "direct": epi.Force("I", 1)}
    model = epi.Model(["S", "I"], ["I", "W"], epi.Population(ages=False), forces, flows, pools=["W"])
    share = np.polynomial.Polynomial([0, 1])
    roots = (((0.25 + share**2) + 9 * share) * (1 - share) - 2 * (0.25 + share**2)).roots()
    analysis = epi.analyze(model)
    assert analysis.converged
    assert [state.prevalence["I"] for state in analysis.endemic] == pytest.approx(roots[roots > 0], rel=1e-9)


def test_without_vectors_there_is_no_endemic_state():
    analysis = epi.analyze(vector().with_parameters(m=0))
    assert analysis.converged and analysis.r0.value == 0 and not analysis.endemic


def test_the_branch_of_one_serotype_is_followed_where_the_other_invades():
    flows = {"S -> I": "b1", "S -> J": "b2", "I -> R": 100, "J -> Q": 100, "R -> L": "b2", "Q -> K": "b1"}
    flows |= {"K -> Z": 100, "L -> Z": 100, "-> U": 72, "U -> V": "m1", "U -> X": "m2", "U ->": 36, "V ->": 36}
    forces = {"b1": epi.Force("V", 150), "b2": epi.Force("X", 140)}
    forces |= {"m1": epi.Force({"I": 1, "K": 1.5}, 100), "m2": epi.Force({"J": 1, "L": 1.5}, 100)}
    host = epi.Population(ages=False, mortality=0.02)
    model = epi.Model(list("SIJRQKLZ"), list("IJKLVX"), host, forces, flows | {"X ->": 36}, pools=list("UVX"))
    analysis = epi.analyze(model)
    assert analysis.converged and [state.verdict for state in analysis.endemic] == ["unstable", "unstable", "stable"]
    r0 = 150 * 2 / 36 * 100 / 100.02
    assert analysis.endemic[1].prevalence["I"] == pytest.approx((r0 - 1) / (r0 * 100.02 / 0.02 + 100 / 36), rel=1e-9)


def test_a_kernel_with_a_pool_at_one_end_may_be_plain_steps():
    steps = epi.Steps([0, 15], [3, "m"])
    given = vector(forces={"bites": epi.Force("V", steps), "blood": epi.Force("I", epi.Steps([0, 10], [5, 8]))})
    bites, blood = "3 - between(a, 15, 50)", "5 + 3 * between(b, 10, 50)"
    written = vector(forces={"bites": epi.Force("V", bites), "blood": epi.Force("I", blood)})
    assert epi.analyze(given).r0.value == pytest.approx(epi.analyze(written).r0.value, rel=1e-11)
    with pytest.raises(epi.ModelError, match=r"forces.direct.kernel.values: .* a row for each band"):
        vector({"S -> I": "bites + direct"}, {"direct": epi.Force("I", steps)})


def test_tables_of_a_host_without_ages_replace_those_of_one_with(analysis, tmp_path):
    analysis.to_csv(tmp_path)
    epi.analyze(replace(water(), population=epi.Population(ages=False))).to_csv(tmp_path)
    assert (tmp_path / "profiles.csv").read_text().startswith("state,kind,tau")


def test_a_least_infectious_dose_gives_two_states_and_no_false_ones():
    model = water({"S -> I": "max(drink - 0.3, 0) * 2"})
    share = np.polynomial.Polynomial([0, 1])
    analysis = epi.analyze(model)
    assert analysis.converged, analysis.warnings
    roots = (2 * (3.75 * share - 0.3) * (1 - share) - 2.1 * share).roots()
    assert [state.prevalence["I"] for state in analysis.endemic] == pytest.approx(roots, rel=1e-9)
    assert epi.analyze(water({"S -> I": "0 * drink"})).converged

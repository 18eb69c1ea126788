"""Rates that depend on time, against the same model written out at one time."""

import pickle
import re

import numpy as np
import pytest

import spectral_epi as epi
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from spectral_epi.equations.meshing import first_edges
from spectral_epi.equations.problem import bind
from spectral_epi.equations.schedule import bind_in_time, problem_at
from spectral_epi.equations.system import System
from spectral_epi.model.inline import from_inlined, inlined

WAVE = "(1 + 0.5 * cos(2 * pi * t))"
TERMS = {"times": [0.1, 0.6], "values": [2, 3]}
MATRIX = [[2.0, 1.0], [0.5, 3.0]]


def model(force=None, flows=None, **keys):
    return epi.Model(
        ["S", "I", "R"],
        ["I"],
        keys.pop("population", epi.Population(60, mortality=0.01)),
        {"foi": epi.Force("I", **(force or {"kernel": 100}))},
        {"S -> I": "foi", "I -> R": 20} | (flows or {}),
        **keys,
    )


def settings(weight):
    pairs = {"home": (1, MATRIX), "school": (weight, [[5.0, 0.0], [1.0, 0.0]])}
    return {"contacts": epi.Contacts(ages=[0, 20], participants="rows", per="day", reciprocal=True, settings=pairs)}


PLACES = {
    "flow": lambda f: {"flows": {"R -> S": f}},
    "driven flow": lambda f: {"flows": {"S -> I": f"foi * {WAVE if isinstance(f, dict) else f}"}},
    "removal": lambda f: {"flows": {"I ->": f}},
    "function": lambda f: {"functions": {"f": f}, "flows": {"R -> S": "f * between(a, 5, 30) * exp(-a / 9)"}},
    "scale": lambda f: {"force": {"kernel": "100 * exp(-(a + b) / 30)", "scale": f}},
    "kernel": lambda f: {"force": {"kernel": f}},
    "cell": lambda f: {"force": {"kernel": {"ages": [0, 10], "values": [[1, f], [2, 3]]}}},
    "setting": lambda f: {"force": settings(f)},
    "rows": lambda f: {"functions": {"f": f}, "force": {"kernel": "(1 + f * exp(-a / 9)) * exp(-b / 30)"}},
    "sum": lambda f: {"functions": {"f": f}, "force": {"kernel": "9 + f * between(a, 5, 18) * between(b, 5, 18)"}},
    "width": lambda f: {"functions": {"f": f}, "force": {"kernel": "exp(-f * (a + b) / 90)"}},
    "imported": lambda f: {"force": {"kernel": 100, "imported": f}},
    "pulse": lambda f: {"functions": {"f": f}, "pulses": {"S -> R": {"ages": [0, 2], "shares": ["f / 4", "f / 5"]}}},
}


def rate_of(system, states):
    return system.rate(*system.space.unpack(states))


@pytest.mark.parametrize("steps", [False, True])
@pytest.mark.parametrize("place", PLACES)
def test_rates_at_several_times_are_those_of_the_model_at_each(place, steps):
    steps = steps and place != "driven flow"
    times = np.array([0.05, 0.37, 7.81])
    values = [3, 2, 3] if steps else 1 + 0.5 * np.cos(2 * np.pi * times)
    problem = bind_in_time(model(period=1, **PLACES[place](TERMS if steps else WAVE)))
    mesh = Mesh(first_edges(problem, 12, 1e-9), element("galerkin", 12))
    fields = np.random.default_rng(1).random((3, mesh.panels, 3, 12))
    system = System.on(problem, mesh, problem.scales)
    together = rate_of(system.at_times(times), fields)
    for time, value, field, rate in zip(times, values, fields, together, strict=True):
        plain = bind(model(**PLACES[place](float(value))))
        expected = rate_of(System.on(plain, mesh, plain.scales), field)
        frozen = system.with_(problem=problem_at(problem, time))
        for found in (rate, rate_of(system.at_times(time), field), rate_of(frozen, field)):
            np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-9)


def test_pools_follow_time():
    def vector(wave, **keys):
        forces = {"blood": epi.Force("I", wave), "bites": epi.Force("V", 3, scale=wave)}
        flows = {"S -> I": "bites", "I -> S": 2, "-> V": f"blood * {wave}", "V ->": wave}
        return epi.Model(["S", "I"], ["I", "V"], epi.Population(50), forces, flows, pools=["V"], **keys)

    problem, mesh = bind_in_time(vector(WAVE, period=1)), Mesh(np.array([0.0, 50.0]), element("galerkin", 5))
    states = np.random.default_rng(2).random((2, 11))
    rates = rate_of(System.on(problem, mesh, problem.scales).at_times(np.array([0.0, 0.5])), states)
    for value, state, rate in zip((1.5, 0.5), states, rates, strict=True):
        plain = bind(vector(value))
        np.testing.assert_allclose(rate, rate_of(System.on(plain, mesh, plain.scales), state))


def test_jumps_and_campaigns_repeat():
    campaigns = {"S -> R": {"times": [0.25], "shares": ["0.8 * between(a, 1, 15)"]}}
    problem = bind_in_time(model({"kernel": 100, "scale": TERMS}, period=1, campaigns=campaigns))
    np.testing.assert_allclose(problem.schedule.jumps(3.1, 4.3), [3.25, 3.6, 4, 4.1, 4.25])
    ((time, held),) = problem.schedule.campaigns(3.25, 4.25)
    assert time == 3.25 and {1, 15} <= set(problem.breaks)
    np.testing.assert_allclose(held.matrix(np.array([0.5, 3.0]))[:, :, 0], [[1, 0, 0], [0.2, 0, 0.8]])


def test_jumps_of_expressions_and_of_python_functions_are_found():
    flows = {"R -> S": "between(t, 2, 1000) * max(0, 7 - t)", "S -> R": lambda a, t: 0.1 * (t > 4.5) + 0 * a}
    jumps = bind_in_time(model(flows=flows), span=(0, 10)).schedule.jumps(0, 10)
    np.testing.assert_allclose(jumps, [2, 4.5, 7], rtol=1e-9)


def test_a_parameter_or_function_called_t_keeps_its_meaning():
    expected = epi.analyze(model(flows={"I -> R": 25})).r0.value
    for keys in ({"parameters": {"t": 25}}, {"functions": {"t": "25"}}):
        assert epi.analyze(model(flows={"I -> R": "t"}, **keys)).r0.value == pytest.approx(expected)
    assert epi.analyze(model(flows={"I -> R": lambda a, t=25: t + 0 * a})).r0.value == pytest.approx(expected)


def test_time_is_saved_and_pickled():
    given = model({"kernel": 100, "scale": TERMS}, period=1, campaigns={"S -> R": {"times": [0.25], "shares": [0.5]}})
    for copy in (from_inlined(inlined(given)), pickle.loads(pickle.dumps(given))):
        np.testing.assert_allclose(bind_in_time(copy).schedule.jumps(0, 1), [0.1, 0.25, 0.6])


def campaign(times, shares, arrow="S -> R"):
    return {"campaigns": {arrow: {"times": times, "shares": shares}}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"flows": {"R -> S": "1 + cos(t)"}}, r'"R -> S": it does not repeat with the period 1: .* at time'),
        ({"flows": {"R -> S": "between(t, 0, 30)"}}, "does not repeat .* at time 30"),
        ({"flows": {"R -> S": {"times": [0, 1.5], "values": [1, 2]}}}, "time 1.5 is not within the period"),
        ({"flows": {"R -> S": {"times": [0.5, 0.2], "values": [1, 2]}}}, "in order"),
        ({"flows": {"R -> S": {"times": [0.5], "values": [1, 2]}}}, "1 times but 2 values"),
        ({"force": {"kernel": 9, "scale": "1 + 1.2 * cos(2 * pi * t)"}}, r"scale: it is -0\.\d+ at time 0\.(5|49)"),
        ({"force": {"kernel": "1 + 1.000001 * sin(2 * pi * (t - 0.0123))"}}, r"kernel: it is -.* at time 0\.762"),
        ({"flows": {"S -> I": "foi * cos(2 * pi * t)"}}, "at time 0.[45]"),
        ({"pulses": {"S -> R": {"ages": [1], "shares": ["0.8 - 0.5 * cos(2 * pi * t)"]}}}, "from 0 to 1 at every"),
        (
            {"pulses": {"I -> R": epi.Pulse([1], [0.5]), "I -> S": epi.Pulse([1], ["0.4 - 0.3 * cos(2 * pi * t)"])}},
            r"together move a share 1\.(2|199).* at time 0\.(5|49)",
        ),
        ({"flows": {"S -> R": "between(a - t, 0, 5)"}}, "cannot move with time"),
        ({"population": epi.Population(60, births=WAVE)}, "population.births: this cannot depend on time"),
        ({"period": "t"}, "period: this cannot depend on time"),
        ({"period": 0}, "not a period"),
        (campaign([0.5], [80]), "write 0.8"),
        (campaign([0.5, 0.5], [0.6, 0.6]), "1.2 in all at time 0.5"),
        (campaign([1.5], [0.5]), "write 0.5"),
        (campaign([0], [0.5], "S -> I"), "infects people"),
        (campaign([0], [0.5], "S -> Q"), "unknown compartment"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(epi.ModelError, match=message):
        bind_in_time(model(**{"period": 1} | keys))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("analyze", epi.analyze),
        ("continue", lambda given: epi.continuation(given, "k", (1, 2))),
        ("next generation", epi.next_generation),
        ("sweep", lambda given: epi.sweep(given, {"k": [1]}, workers=1)),
    ],
)
def test_commands_refuse_time_without_a_period_by_name(name, call):
    with pytest.raises(epi.ModelError, match=re.escape(f"`{name}` cannot") + ".*Simulate it or.*give its `period`"):
        call(model(flows={"R -> S": "k * t"}, parameters={"k": 1}))


@pytest.mark.parametrize("place", PLACES)
def test_a_problem_bound_like_another_has_the_rates_of_its_own_parameters(place):
    first = model(period=1, parameters={"swing": 0.5}, **PLACES[place]("(1 + swing * cos(2 * pi * t))"))
    like, other = bind_in_time(first), first.with_parameters(swing=0.2)
    problems = bind_in_time(other, like=like), bind_in_time(other)
    assert (problems[0].original is like) == (place in ("scale", "cell", "setting"))
    mesh = Mesh(first_edges(like, 6, 1e-4), element("galerkin", 6))
    fields, times = np.random.default_rng(1).random((2, mesh.panels, 3, 6)), np.array([0.05, 0.37])
    found, expected = (rate_of(System.on(own, mesh, own.scales).at_times(times), fields) for own in problems)
    np.testing.assert_allclose(found, expected, rtol=1e-13)
    if problems[0].original:
        with pytest.raises(epi.ModelError, match="not negative"):
            bind_in_time(first.with_parameters(swing=3), like=like)

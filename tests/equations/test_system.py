"""The one statement of the equations, for every kind of space and of feedback."""

import dataclasses

import numpy as np
import pytest

import spectral_epi as epi
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.periodic.operator import PeriodicOperator
from spectral_epi.equations import reuse
from spectral_epi.equations.feedback.births import Growth
from spectral_epi.equations.meshing import first_edges
from spectral_epi.equations.problem import bind
from spectral_epi.equations.schedule import bind_in_time
from spectral_epi.equations.system import System

WAVE = "(1 + 0.5 * cos(2 * pi * t))"
FERTILE = epi.Population(60, mortality=0.01, fertility="0.06 * between(a, 15, 45)")
AGELESS = epi.Population(ages=False, mortality=0.05)
VECTOR = {"-> U": 2, "U ->": f"2 * {WAVE}", "U -> V": "blood / (1 + blood)", "V ->": 3}


def model(population, flows=(), vector=False, kernel=30, **keys):
    forces = {"foi": epi.Force("V" if vector else "I", kernel, scale=WAVE)}
    flows = {"S -> I": "foi + foi ** 2", "I -> R": 4, "R -> S": f"0.1 * {WAVE}"} | dict(flows)
    if vector:
        forces, flows, keys["pools"] = forces | {"blood": epi.Force("I", 5)}, flows | VECTOR, ["U", "V"]
    infected = ["I", "V"] if vector else ["I"]
    return epi.Model(["S", "I", "R"], infected, population, forces, flows, period=1, **keys)


MODELS = {
    "ages": lambda: model(
        epi.Population(60),
        kernel={"ages": [0, 10], "values": [[30, 5], [8, 20]]},
        pulses={"S -> R": {"ages": [0, 2], "shares": [f"{WAVE} / 4", 0.3]}},
    ),
    "births": lambda: model(FERTILE, vital={"I": epi.Vital(excess_mortality=0.3)}, births={"R": "R", "default": "S"}),
    "births and pools": lambda: model(FERTILE, vector=True, vital={"I": epi.Vital(excess_mortality=0.3)}),
    "tail": lambda: model(epi.Population(np.inf, mortality=0.05), {"I -> R": "4 + between(a, 0, 5)"}, vector=True),
    "tail alone": lambda: model(epi.Population(np.inf, mortality=0.05)),
    "no ages": lambda: model(AGELESS, vector=True),
    "tau": lambda: model(AGELESS, {"I -> R": {"duration": "fixed", "mean": 0.3}, "I -> S": "foi / 9"}),
    "tau and its tail": lambda: model(AGELESS, {"I -> R": "4 + 3 * between(tau, 0, 0.2)"}, vector=True),
}


def system_and_states(name, count):
    problem = bind_in_time(MODELS[name]())
    edges = first_edges(problem, 5, 1e-2)
    mesh = Mesh(problem.tail.lumped_edges(edges) if problem.tail else edges, element("galerkin", 5))
    system = System.on(problem, mesh, problem.scales, lumped=bool(problem.tail)).with_(deflation=2.0)
    shape = system.space.pack(system.space.profiles, np.zeros(len(problem.infected_pools))).shape
    return system, np.random.default_rng(0).uniform(0.2, 0.5, (count, *shape))


@pytest.mark.parametrize("name", MODELS)
def test_the_jacobian_is_the_derivative_of_the_rate(name):
    system, (state, change) = system_and_states(name, 2)
    system, space = system.at_times(0.3), system.space
    state, change = (space.pack(*space.unpack(own)) for own in (state, change))  # nobody is past the end of a stay
    after, before = (system.rate(*space.unpack(state + step * change)) for step in (1e-5, -1e-5))
    jacobian = system.jacobian(*space.unpack(state), np.zeros(len(system.problem.infected_places)))
    expected = (after - before) / 2e-5
    np.testing.assert_allclose(jacobian.apply(change), expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("name", MODELS)
def test_generators_at_several_times_are_those_at_each(name):
    system, states = system_and_states(name, 3)
    times, space = Mesh(np.arange(2.0), element("galerkin", 3)), system.space
    implicit = {2: space.places_of(np.arange(3))} if system.problem.conserved else {}

    def generator(time, state):
        now, (field, amounts) = system.at_times(time), space.unpack(state)
        snapshot = now.at(now.channels(field, amounts), field, amounts)
        return PeriodicOperator.of(times, space.on_states(snapshot.generator(implicit, 2.0)), {})

    together = generator(times.nodes[0], states)
    for k, (time, state) in enumerate(zip(times.nodes[0], states, strict=True)):
        alone = generator(time, state)
        pairs = [(getattr(together, key), getattr(alone, key)) for key in ("inputs", "outputs", "inflow", "mixing")]
        pairs += [
            (together.direct, alone.direct),
            *((together.transport.rates[key], own) for key, own in alone.transport.rates.items()),
        ]
        pairs += [(together.transport.jumps[key], own) for key, own in alone.transport.jumps.items()]
        for every, own in pairs:
            np.testing.assert_allclose(every[k % len(every)], own[0], rtol=1e-12, atol=1e-12)


def test_births_need_not_sum_to_one(monkeypatch):
    def endemic():
        forces, flows = {"foi": epi.Force("I", 3)}, {"S -> I": "foi", "I -> R": 1}
        vital, births = {"I": epi.Vital(excess_mortality=0.3)}, {"I": {"I": 0.2, "S": 0.8}, "default": "S"}
        monkeypatch.setattr(reuse, "_entries", type(reuse._entries)())
        return epi.analyze(epi.Model(["S", "I", "R"], ["I"], FERTILE, forces, flows, vital=vital, births=births))

    usual = endemic()
    monkeypatch.setattr(Growth, "steady_births", 3.0)
    other = endemic()
    assert other.r0.value == pytest.approx(usual.r0.value, rel=1e-9)
    for one, two in zip(usual.states, other.states, strict=True):
        assert one.verdict == two.verdict
        assert dict(two.prevalence) == pytest.approx(dict(one.prevalence), rel=1e-8)
        assert two.growth_rate.value == pytest.approx(one.growth_rate.value, abs=1e-10)
        assert two.spectrum.dominant.value == pytest.approx(one.spectrum.dominant.value, abs=1e-8)
        assert two.density["I"](20) == pytest.approx(one.density["I"](20), rel=1e-8)


def test_a_changed_system_derives_everything_afresh():
    problem = bind(epi.example("sir_constant"))
    system = System.on(problem, Mesh(first_edges(problem, 8, 1e-6), element("galerkin", 8)), [1.0])
    weak = system.at(np.ones(1)).image
    assert system.with_(scales=[3.0]).at(np.ones(1)).image == pytest.approx(3 * weak)
    assert system.at(np.ones(1)).image == weak
    for part in (system, problem):
        with pytest.raises(dataclasses.FrozenInstanceError):
            part.scales = ()

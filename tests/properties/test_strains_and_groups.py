"""Models with several loops of transmission, whose states can be enumerated."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.optimize import brentq

import spectral_epi as epi
from spectral_epi import Force, Model, Population
from spectral_epi.steady.search import states


def constant_host(rng, mu):
    return Population(np.inf, mu) if rng.random() < 0.2 else Population(ages=False, mortality=mu)


def strains_model(population, beta, gamma, takeover):
    """Strain j takes over a host of strain i at `takeover[i, j]` times its force."""
    names = [f"I{i}" for i in range(len(beta))]
    flows = {f"S -> I{i}": f"f{i}" for i in range(len(beta))} | {f"I{i} -> S": g for i, g in enumerate(gamma)}
    flows |= {f"I{i} -> I{j}": f"{takeover[i, j]} * f{j}" for i, j in np.argwhere(takeover)}
    return Model(["S", *names], names, population, {f"f{i}": Force(f"I{i}", b) for i, b in enumerate(beta)}, flows)


def lotka_volterra_states(mu, beta, gamma, takeover):
    """Each state's shares infected, and whether it is stable."""
    gains = takeover.T * beta[:, None]
    matrix, growth = gains - gains.T - beta[:, None], beta - gamma - mu
    for size in range(1, len(beta) + 1):
        for present in map(list, combinations(range(len(beta)), size)):
            part, shares = matrix[np.ix_(present, present)], np.zeros(len(beta))
            if np.linalg.cond(part) < 1e12:
                shares[present] = np.linalg.solve(part, -growth[present])
            if shares[present].min() > 0:
                jacobian = np.diag(growth + matrix @ shares) + shares[:, None] * matrix
                yield shares, np.linalg.eigvals(jacobian).real.max() < 0


def random_strains(rng, count):
    """They exclude each other, or take over in a hierarchy, or in any direction."""
    mu, beta = rng.uniform(0.02, 0.3), rng.uniform(4, 16, count)
    gamma, kind = np.sort(rng.uniform(0.5, 7, count)), rng.choice(3, p=[0.1, 0.45, 0.45])
    takeover = rng.uniform(0.2, 2, (count, count)) * (1 - np.eye(count)) * (kind > 0)
    takeover = np.triu(takeover) if kind == 1 else takeover * (rng.random((count, count)) < 0.6)
    model = strains_model(constant_host(rng, mu), beta, gamma, takeover)
    return model, list(lotka_volterra_states(mu, beta, gamma, takeover))


def groups_model(population, sizes, beta, flows):
    """`flows` gives those of a group, with `#` for its number."""
    every = {}
    for i, own in enumerate(flows):
        every |= {arrow.replace("#", str(i)): str(rate).replace("#", str(i)) for arrow, rate in own.items()}
    names = list(dict.fromkeys(name for arrow in every for name in arrow.split(" -> ")))
    forces = {f"f{i}": Force(f"I{i}", b) for i, b in enumerate(beta)}
    births = {"default": {f"S{i}": size for i, size in enumerate(sizes)}}
    return Model(names, [f"I{i}" for i in range(len(beta))], population, forces, every, births=births)


def combined(own_states):
    """Separate groups take every combination of their own states, the first of which is free of disease."""
    choices = list(product(*own_states))[1:]
    return [(np.array([share for share, _ in choice]), all(stable for _, stable in choice)) for choice in choices]


def random_groups_with_ages(rng, count):
    end, sizes, gamma = rng.uniform(5, 80), rng.dirichlet(np.full(count, 4)), rng.uniform(0.5, 3, count)
    beta = gamma / sizes * rng.uniform(0.6, 4, count)

    def own_states(size, b, g):
        def excess(force):  # the mean over the ages of (1 - exp(-rate a)) / rate, against what the force needs
            rate = force + g
            return b * size * (1 + np.expm1(-rate * end) / (rate * end)) / rate - 1

        return [(0, False), (brentq(excess, 0, b, xtol=1e-15) / b, True)] if excess(0) > 0 else [(0, True)]

    flows = [{"S# -> I#": "f#", "I# -> S#": g} for g in gamma]
    return groups_model(Population(end), sizes, beta, flows), combined(map(own_states, sizes, beta, gamma))


def random_groups_with_reinfection(rng, count):
    """Those who have recovered are more susceptible, so a group may have two endemic states below its threshold."""
    mu, sizes, gamma = rng.uniform(0.05, 0.3), rng.dirichlet(np.full(count, 4)), rng.uniform(1, 5, count)
    beta, again = (gamma + mu) / sizes * rng.uniform(0.5, 1.5, count), rng.uniform(0.3, 4, count)

    def own_states(size, b, g, k):
        b *= size
        forces = np.roots([k, g + mu + k * (mu - b), mu * (g + mu - b)])
        yield 0, b < g + mu
        for force in forces[np.isreal(forces) & (forces.real > 0)].real:
            s, i = mu / (mu + force), force / b
            jacobian = [[-force - mu, -b * s], [force * (1 - k), b * s + k * b * (1 - s - i) - k * force - g - mu]]
            yield size * i, np.linalg.eigvals(jacobian).real.max() < 0

    flows = [{"S# -> I#": "f#", "I# -> R#": g, "R# -> I#": f"{k} * f#"} for g, k in zip(gamma, again, strict=True)]
    model = groups_model(Population(ages=False, mortality=mu), sizes, beta, flows)
    return model, combined(map(own_states, sizes, beta, gamma, again))


def assert_has(model, expected):
    analysis = epi.analyze(model)
    assert analysis.converged and len(analysis.endemic) == len(expected), analysis.warnings
    found = np.array([[state.prevalence[name] for name in model.infected] for state in analysis.endemic])
    for shares, stable in expected:
        nearest = np.abs(found - shares).max(axis=1).argmin()
        assert found[nearest] == pytest.approx(shares, abs=1e-10)
        assert analysis.endemic[nearest].verdict == ("stable" if stable else "unstable")


def check(seed, most=6):
    rng = np.random.default_rng(seed)
    draw = (random_strains, random_groups_with_ages, random_strains, random_groups_with_reinfection)[seed % 4]
    assert_has(*draw(rng, rng.integers(2, (min(most, 4) if draw is random_groups_with_reinfection else most) + 1)))


@pytest.mark.parametrize("seed", range(7))
def test_every_state_is_found_with_its_verdict(seed):
    check(seed, most=3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7, 13))
def test_every_state_of_up_to_six_loops_is_found_with_its_verdict(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [19, 75])
def test_no_curve_steps_over_a_fold_or_on_to_its_neighbour(seed):
    check(seed)


def cyclic_strains():
    takeover = np.zeros((3, 3))
    takeover[[0, 1, 2], [1, 2, 0]] = 2.0, 1.7, 2.4
    return 0.1, np.array([10, 9.0, 11]), np.array([2, 2.2, 1.9]), takeover


def test_three_strains_coexist_although_no_two_do():
    mu, *rates = cyclic_strains()
    expected = list(lotka_volterra_states(mu, *rates))
    assert sorted(np.count_nonzero(shares) for shares, _ in expected) == [1, 1, 1, 3]
    assert_has(strains_model(Population(ages=False, mortality=mu), *rates), expected)


def test_a_missing_state_fails_the_sum_of_the_indices(monkeypatch):
    monkeypatch.setattr(states.Importation, "from_strong_imports", lambda self: None)
    mu, *rates = cyclic_strains()
    analysis = epi.analyze(strains_model(Population(ages=False, mortality=mu), *rates))
    assert not analysis.converged and any("sum to 0, and must sum to 1" in text for text in analysis.warnings)


def test_of_too_many_states_the_uninvadable_one_is_found():
    beta = 20 + 3.0 * np.arange(9)
    flows = [{"S# -> I#": "f#", "I# -> S#": 1}] * 9
    analysis = epi.analyze(groups_model(Population(ages=False, mortality=0.1), [1 / 9] * 9, beta, flows))
    (stable,) = (state for state in analysis.states if state.verdict == "stable")
    assert [stable.prevalence[f"I{i}"] for i in range(9)] == pytest.approx(1 / 9 - 1.1 / beta, rel=1e-10)
    assert analysis.converged and any("left out" in text for text in analysis.warnings)


@pytest.mark.parametrize("order", [(1 + 1e-7, 3), (1 - 1e-7, 3), (1 + 1e-7, 1 - 1e-7)])
def test_a_group_just_beside_its_threshold_is_placed_on_the_right_side(order):
    flows = [{"S# -> I#": "f#", "I# -> S#": 1}] * 2
    model = groups_model(Population(np.inf, 0.1), [0.5, 0.5], [2.2 * number for number in order], flows)
    own = [[(0, False), (0.5 - 0.5 / number, True)] if number > 1 else [(0, True)] for number in order]
    assert_has(model, combined(own))


def test_two_strains_that_share_a_vector_have_each_state_once():
    """Alone, a strain has the share (R0 - 1) / (R0 + 1) of hosts infected, since 1 - V = 1 / (1 + I)."""
    hosts = {"S -> I": "f", "S -> J": "h", "I -> S": 2, "J -> S": 2, "I -> J": "0.5 * h"}
    vectors = {"-> U": 20, "U -> V": "x", "U -> W": "y", "U ->": 20, "V ->": 20, "W ->": 20}
    forces = {"f": Force("V", 21), "h": Force("W", 8.4), "x": Force("I", 20), "y": Force("J", 20)}
    model = Model(list("SIJ"), list("IJVW"), Population(np.inf, 0.1), forces, hosts | vectors, pools=list("UVW"))
    analysis = epi.analyze(model)
    alone = [1 - s.prevalence["S"] for s in analysis.endemic if not s.prevalence["I"] * s.prevalence["J"]]
    assert analysis.converged and alone == pytest.approx([3 / 5, 9 / 11], rel=1e-10) and len(analysis.endemic) == 3


def test_two_strains_that_mothers_pass_on_have_each_state_once():
    """A share q of infected mothers' children is infected, so S = (gamma + mu (1 - q)) / beta."""
    births = {"default": "S", "I": {"I": 0.6, "S": 0.4}, "J": {"J": 0.3, "S": 0.7}}
    forces, host = {"f": Force("I", 0.5), "h": Force("J", 0.3)}, Population(np.inf, 0.05, fertility=0.05)
    flows = {"S -> I": "f", "S -> J": "h", "I -> S": 0.1, "J -> S": 0.1}
    analysis = epi.analyze(Model(list("SIJ"), list("IJ"), host, forces, flows, births=births))
    assert analysis.converged and [state.verdict for state in analysis.endemic] == ["unstable", "stable"]
    assert [state.prevalence["S"] for state in analysis.endemic] == pytest.approx([0.135 / 0.3, 0.12 / 0.5], rel=1e-10)

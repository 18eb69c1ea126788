"""The search for steady states, against the ODE that constant rates give on unbounded ages."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.spatial.distance import pdist

import spectral_epi as epi
from spectral_epi import Force, Model, Population, Steps, models
from spectral_epi.equations.discretization import Settings
from spectral_epi.steady.search.branch_ends import greatest_forces
from spectral_epi.steady.search.endemic import endemic_states
from spectral_epi.steady.search.states import steady_states
from spectral_epi.steady.threshold import thresholds

MU = 0.05
FUNCTIONS = {"min": np.minimum, "max": np.maximum, "exp": np.exp, "between": lambda x, a, b: (a <= x) & (x < b)}
# Rates of infection and of recovery under the force f. They change their shape near f = c.
RATES = {
    "square": ("f**2", "g"),
    "power": ("f**1.3", "g"),
    "sigmoid": ("4 * c * f**3 / (c**3 + f**3)", "g"),
    "tiny R0": ("1e-9 * f + f**2", "g"),
    "cap": ("min(f, c)", "g"),
    "threshold": ("max(f - c, 0)", "g"),
    "steeper": ("max(f / 50, 3 * (f - c))", "g"),
    "capacity": ("f", "g + 8 * g * min(1, c / (f + 1e-12))"),
    "caution": ("f * exp(-f / c)", "g"),
    "window": ("max(0, c / 20 - 2 * max(f - c, c - f)) * 400", "g"),
    "narrow peak": ("f / 50 + 20 * f * exp(-(30 * (f / c - 1))**2)", "g"),
}


def random_sirs(kind, seed, bands=1):
    rng = np.random.default_rng([seed, list(RATES).index(kind)])
    g, beta = rng.uniform(0.5, 3), rng.uniform(6, 25)
    values = {"g": g, "beta": beta, "c": beta * 10 ** rng.uniform(-3, -1.3), "w": rng.uniform(0.5, 3)}
    kernel = "beta" if bands == 1 else Steps(7 * np.arange(bands), np.full((bands, bands), beta))
    flows = {"S -> I": RATES[kind][0], "I -> R": RATES[kind][1], "R -> S": "w"}
    used = {name: value for name, value in values.items() if name != "beta" or bands == 1}
    return Model(list("SIR"), ["I"], Population(np.inf, MU), {"f": Force("I", kernel)}, flows, used), values


def ode_states(kind, values):
    """Each endemic state's share infected, and the greatest real part of an eigenvalue of the ODE there."""

    def rates(i):
        return [eval(rate, FUNCTIONS | values | {"f": values["beta"] * i}) for rate in RATES[kind]]

    def field(i, r):
        infection, recovery = rates(i)
        return np.array([infection * (1 - i - r) - (recovery + MU) * i, recovery * i - (values["w"] + MU) * r])

    def recovered(i):
        return rates(i)[1] * i / (values["w"] + MU)

    def balance(i):
        return field(i, recovered(i))[0]

    grid, found = np.geomspace(1e-14, 1, 60_000), []
    for k in np.flatnonzero(np.diff(np.sign(balance(grid)))):
        i = brentq(balance, grid[k], grid[k + 1], xtol=1e-300, rtol=1e-15)
        steps = 1e-7 * i * np.eye(2)
        slopes = [(field(*([i, recovered(i)] + h)) - field(*([i, recovered(i)] - h))) / (2e-7 * i) for h in steps]
        found.append((i, np.linalg.eigvals(slopes).real.max()))
    return found


def endemic(model):
    """The prevalences of the endemic states, without their spectra."""
    found = steady_states(thresholds(model, Settings())[1])
    assert not found.convergence_warnings
    return np.array([state.fine.prevalence for state in found.equilibria[1:]]).reshape(-1, len(model.compartments))


@pytest.mark.parametrize(("seed", "bands"), [(0, 1), (1, 1), (2, 1), (3, 2)])
@pytest.mark.parametrize("kind", RATES)
def test_nonlinear_incidence_has_the_states_of_its_ode(kind, seed, bands):
    model, values = random_sirs(kind, seed, bands)
    assert endemic(model)[:, 1] == pytest.approx([i for i, _ in ode_states(kind, values)], rel=1e-8, abs=0)


@pytest.mark.parametrize("kind", ["square", "cap", "capacity"])
def test_nonlinear_incidence_has_the_verdicts_of_its_ode(kind):
    model, values = random_sirs(kind, 4)
    expected = ["unstable" if growth > 0 else "stable" for _, growth in ode_states(kind, values)]
    assert expected and [state.verdict for state in epi.analyze(model).endemic] == expected


def sis(incidence, beta):
    flows = {"S -> I": incidence, "I -> S": 1}
    return Model(list("SI"), ["I"], Population(np.inf, MU), {"f": Force("I", beta)}, flows)


def square_roots(beta, room=1.0):
    """The shares infected at which beta**2 i (room - i) = 1 + mu."""
    return np.sort(np.roots([1, -room, (1 + MU) / beta**2]).real)


@pytest.mark.parametrize("beta", [2 * np.sqrt(1 + MU) * (1 + 1e-7), 3, 300])
def test_both_states_are_found_from_just_past_their_fold_to_far_apart(beta):
    assert endemic(sis("f**2", beta))[:, 1] == pytest.approx(square_roots(beta), rel=1e-8)


def test_there_is_none_just_before_the_fold():
    assert not len(endemic(sis("f**2", 2 * np.sqrt(1 + MU) * (1 - 1e-7))))


def test_a_state_far_below_the_usual_range_of_forces_is_found():
    # Nearly everyone is susceptible, so (0.2 i)**1.1 * 100 = (1 + mu) i.
    assert endemic(sis("100 * f**1.1", 0.2))[0, 1] == pytest.approx(((1 + MU) / 100 / 0.2**1.1) ** 10, rel=1e-9, abs=0)


def test_two_hits_have_two_states_although_r0_is_zero():
    flows = {"S -> E": "f", "E -> I": "f", "E -> S": 0.5, "I -> S": 1}
    model = Model(list("SEI"), list("EI"), Population(np.inf, MU), {"f": Force("I", 6)}, flows)
    # With e = (1 + mu) / 6 from the equation of i, that of e is a quadratic.
    e = (1 + MU) / 6
    assert endemic(model)[:, 2] == pytest.approx(np.sort(np.roots([6, 12 * e - 6, (0.5 + MU) * e]).real), rel=1e-9)


def test_two_strains_with_quadratic_incidence_have_six_states():
    forces = {"f": Force("I", 4), "g": Force("J", 5)}
    flows = {"S -> I": "f**2", "S -> J": "g**2", "I -> S": 1, "J -> S": 1}
    found = endemic(Model(list("SIJ"), list("IJ"), Population(np.inf, MU), forces, flows))[:, 1:]
    both = square_roots(1 / np.sqrt(1 / 16 + 1 / 25))  # together, 16 i = 25 j
    expected = [*((i, 0) for i in square_roots(4)), *((0, j) for j in square_roots(5))]
    expected += [(total * 25 / 41, total * 16 / 41) for total in both]
    assert found == pytest.approx(np.array(sorted(expected, key=sum)), abs=1e-9)


def test_two_separate_groups_have_every_combination_of_their_states():
    forces = {"f": Force("I", 6), "g": Force("J", 7)}
    flows = {"S -> I": "f**2", "T -> J": "g**2", "I -> S": 1, "J -> T": 1}
    births = {"default": {"S": 0.5, "T": 0.5}}
    found = endemic(Model(list("SITJ"), list("IJ"), Population(np.inf, MU), forces, flows, births=births))[:, 1::2]
    expected = sorted(itertools.product(*([0, *square_roots(beta, 0.5)] for beta in (6, 7))), key=sum)[1:]
    assert found == pytest.approx(np.array(expected), abs=1e-9)


@pytest.mark.parametrize("beta", [0.002, 0.03, 1e-12, 0])
def test_a_symbiont_that_mothers_alone_sustain_has_its_state(beta):
    model = Model(
        list("SI"),
        ["I"],
        Population(np.inf, 0.02, fertility=0.03),
        {"f": Force("I", beta)},
        {"S -> I": "f"},
        births={"I": {"I": 0.8, "S": 0.2}},
        vital={"I": epi.Vital(fertility=0.05)},
    )
    # Its share obeys i' = i (0.04 + beta (1 - i) - 0.03 - 0.02 i).
    assert endemic(model)[:, 1] == pytest.approx([(0.01 + beta) / (0.02 + beta)], rel=1e-9)


def test_two_infections_that_need_each_other_have_their_states():
    forces = {"f": Force("I", 8), "g": Force("J", 8)}
    flows = {"S -> I": "f * g", "S -> J": "g * (0.1 + f)", "I -> S": 1, "J -> S": 1}
    found = endemic(Model(list("SIJ"), list("IJ"), Population(np.inf, MU), forces, flows))
    # With both present, 64 j s = 1 + mu = 8 s (0.1 + 8 i), so j = i + 1 / 80.
    j = np.sort(np.roots([128, -64 * (1 + 1 / 80), 1 + MU]).real)
    assert found[:, 1:] == pytest.approx(np.c_[j - 1 / 80, j], rel=1e-8)


def test_a_jump_across_the_balance_is_reported():
    analysis = steady_states(thresholds(sis("f * (1 - 0.9 * between(f, 0.5, 100))", 3), Settings())[1])
    assert len(analysis.equilibria) == 1 and any("jumps" in text for text in analysis.convergence_warnings)


def search(model, disease_free=True):
    threshold = thresholds(model, Settings())[1]
    system = threshold.discretization.system(threshold.discretization.edges, "search")
    return endemic_states(system, greatest_forces(system), threshold if disease_free else None)


def test_uniqueness_is_claimed_only_where_a_theorem_gives_it():
    mixed = Steps([0, 20], [[90, 10], [10, 40]])
    assert search(models.sir(kernel=60, recovery=20, max_age=70)).exhaustive
    assert search(models.sir(kernel=mixed, recovery=20, r0=0.9, max_age=70)).exhaustive
    for model in (
        models.sir(kernel=mixed, recovery=20, max_age=70),
        models.sir(kernel=60, recovery=20, waning=0.1, max_age=70),
        sis("f**2", 1),
    ):
        assert not search(model).exhaustive


def test_the_summary_speaks_of_the_search_only_if_a_state_could_have_been_missed():
    assert "Search" not in str(epi.analyze(epi.example("measles"), tol=1e-5))
    assert "Search" not in str(epi.analyze(sis("f", 3)))
    assert "could have been missed" in " ".join(str(epi.analyze(random_sirs("square", 0, 2)[0], tol=1e-5)).split())


def test_the_search_needs_no_disease_free_state():
    model = models.sir(kernel=Steps([0, 20], [[90, 10], [10, 40]]), recovery=20, max_age=70)
    assert np.array(search(model, False).states) == pytest.approx(np.array(search(model).states), rel=1e-4)


def banded_sis_states(kernel, incidence, rng):
    """By Newton's method from many starts, on the closed form of SIS with equal bands that fill 60 years."""
    count = len(kernel)

    def shares(logs):
        infection, entering, totals = incidence(np.exp(logs)), 0.0, []
        for rate in infection.T:
            level, decay = rate / (rate + 1), np.exp(-(rate + 1) * 60 / count)
            totals.append(level / count + (entering - level) * (1 - decay) / (rate + 1) / 60)
            entering = level + (entering - level) * decay
        return np.transpose(totals)

    def residual(logs):
        return np.log(shares(logs) @ kernel.T + 1e-300) - logs

    logs = np.log(kernel.mean(axis=1)) + rng.uniform(-6, 0, (1000, count))
    for _ in range(30):
        slopes = np.stack([(residual(logs + h) - residual(logs)) / 1e-7 for h in 1e-7 * np.eye(count)], axis=-1)
        step = np.linalg.solve(slopes, -residual(logs)[..., None])[..., 0]
        logs = np.clip(logs + step / np.maximum(1, np.abs(step).max(axis=1))[:, None], -30, 10)
    found = np.sort(shares(logs[np.abs(residual(logs)).max(axis=1) < 1e-11]).sum(axis=1))
    return found[np.diff(found, prepend=0) > 1e-8]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rate", ["f**2", "max(f - 0.4, 0)"])
def test_weakly_coupled_ages_have_all_the_states_of_their_closed_form(rate, seed):
    rng = np.random.default_rng(seed)
    kernel = 10 * rng.lognormal(0, 0.3, (2, 2)) * np.where(np.eye(2), 1, 10 ** rng.uniform(-2.5, -1))
    forces = {"f": Force("I", Steps([0, 30], kernel))}
    found = endemic(Model(list("SI"), ["I"], Population(60), forces, {"S -> I": rate, "I -> S": 1}))
    expected = banded_sis_states(kernel, lambda f: eval(rate, FUNCTIONS | {"f": f}), rng)
    assert len(expected) > 2 and found[:, 1] == pytest.approx(expected, rel=1e-8)


def banded_residual(kernel, flows, forces):
    """The relative error in the forces of a steady state with equal bands that fill 60 years, by exponentials."""
    shares, infected = np.array([1.0, 0, 0]), []
    for force in forces:
        matrix = np.zeros((4, 4))  # S, I, R, and the integral of I
        matrix[3, 1] = 1
        for arrow, rate in flows.items():
            origin, target = map("SIR".index, arrow.split(" -> "))
            matrix[[target, origin], origin] += np.array([1, -1]) * eval(str(rate), FUNCTIONS | {"f": force})
        *shares, total = expm(matrix * 60 / len(forces)) @ np.append(shares, 0)
        infected.append(total / 60)
    return np.abs(np.array(kernel) @ infected / forces - 1).max()


THRESHOLD = {"S -> I": "max(f - 0.4, 0)", "I -> S": 1}
NEEDING_A_START = {
    "_by_deflation": (
        [[3.38, 0.04785, 0.04295], [0.03906, 3.221, 0.04595], [0.04553, 0.05019, 3.187]],
        {"S -> I": "f", "I -> R": 2, "R -> I": "5.991 * f", "R -> S": 0.4329},
    ),
    "_from_patterns": (
        [[16.9, 0.1716, 0.1341], [0.1597, 10.09, 0.1962], [0.3273, 0.1573, 11.7]],
        {"S -> I": "4 * f**3 / (1 + f**3)", "I -> S": 1},
    ),
    "_from_bends": ([[22.32, 4.022, 2.66], [4.457, 8.398, 4.319], [2.72, 4.385, 17.88]], THRESHOLD),
    "_from_sums": ([[22.79, 0.06465, 0.0642], [0.09182, 9.261, 0.0374], [0.02833, 0.04603, 22.37]], THRESHOLD),
}


@pytest.mark.slow
@pytest.mark.parametrize("start", NEEDING_A_START)
def test_each_further_start_finds_true_states_that_the_others_miss(start, monkeypatch):
    kernel, flows = NEEDING_A_START[start]
    compartments = list("SIR" if "I -> R" in flows else "SI")
    model = Model(compartments, ["I"], Population(60), {"f": Force("I", Steps([0, 20, 40], kernel))}, flows)
    states = search(model).states
    assert max(banded_residual(kernel, flows, forces) for forces in states) < 1e-3
    assert pdist(np.log(states)).min() > 1e-2
    monkeypatch.setattr(f"spectral_epi.steady.search.endemic.{start}", lambda branches: None)
    assert len(search(model).states) < len(states)


@pytest.mark.parametrize(
    "kernel",
    [
        [[0.0421, 0.0217, 16800], [0.174, 1030, 0.075], [17.5, 0.171, 111]],
        [[0.025, 0.642, 13400], [4.53, 1490, 3.36], [48.8, 1.24, 444]],
    ],
)
def test_a_separate_branch_is_found_although_the_first_has_no_fold(kernel):
    flows = {"S -> I": "f", "I -> R": 20}
    model = Model(list("SIR"), ["I"], Population(60), {"f": Force("I", Steps([0, 20, 40], kernel))}, flows)
    states = search(model).states
    assert len(states) == 3 and pdist(np.log(states)).min() > 1e-2
    assert max(banded_residual(kernel, flows, forces) for forces in states) < 1e-3


def test_the_branch_of_each_loop_is_followed_although_their_thresholds_are_equal():
    forces, births = {"f": Force("I", 6), "g": Force("J", 6)}, {"default": {"S": 0.5, "T": 0.5}}
    flows = {"S -> I": "f", "T -> J": "g", "I -> S": 1, "J -> T": 1}
    model = Model(list("SITJ"), list("IJ"), Population(np.inf, MU), forces, flows, births=births)
    threshold = thresholds(model, Settings())[1]
    system = threshold.discretization.system(threshold.discretization.edges, "search")
    found = sorted(map(tuple, endemic_states(system, greatest_forces(system), threshold, several_loops=True).states))
    assert np.array(found) == pytest.approx((2 - MU) * np.array([[0, 1], [1, 0]]), abs=1e-4)

"""Norms with pools and without ages, against Jacobians that are written out here."""

import numpy as np
import pytest
from scipy import integrate, linalg

import spectral_epi as epi

MU = 0.2


class Dense:
    """A matrix on entries that hold `people` each in the norm's weight, kept to the sum zero over the `summed`."""

    def __init__(self, matrix, people=1.0, summed=None):
        root = np.sqrt(people * np.ones(len(matrix)))
        basis = np.eye(len(matrix)) if summed is None else linalg.null_space((root * summed)[None])
        self.matrix = basis.T @ (matrix * root / root[:, None]) @ basis

    def condition(self, z):
        values, left, right = linalg.eig(self.matrix, left=True)
        k = np.abs(values - z).argmin()
        return 1 / abs(np.vdot(left[:, k], right[:, k]))

    def distances(self, found):
        unit = np.eye(len(self.matrix))
        return np.array(
            [[linalg.svdvals((x + 1j * y) * unit - self.matrix)[-1] for x in found.real] for y in found.imag]
        )


def sirs(flows, mortality=MU, **options):
    population = epi.Population(ages=False, mortality=mortality)
    forces = {"f": epi.Force("I", 12)} | options.pop("forces", {})
    infected = ["I", *options.get("pools", ())]
    model = epi.Model(["S", "I", "R"], infected, population, forces, {"S -> I": "f", "I -> R": 5} | flows, **options)
    return epi.analyze(model, modes=2).endemic[0]


def ordinary():
    state = sirs({"R -> S": 0.1})
    s, i = 12 * state.prevalence["S"], 12 * state.prevalence["I"]
    return state, np.array([[-i, -s, 0.1], [i, s - 5, 0], [0, 5, -0.1]]) - MU * np.eye(3), np.ones(3), "SIR"


def deadly():
    """The force is divided by the size of the population, which is no longer constant."""
    state = sirs({"I ->": 1})
    s, i = state.prevalence["S"], state.prevalence["I"]
    infections = 12 * (np.array([i, s, 0]) - s * i)
    return state, np.outer([-1, 1, 0], infections) + [[0, 0, 0], [0, -6, 0], [0, 5, 0]] - MU * np.eye(3), None, "SIR"


def staged():
    state = sirs({"I -> R": {"duration": "gamma", "mean": 0.2, "shape": 2}, "R -> S": 0.1})
    s, i = 12 * state.prevalence["S"], 12 * state.prevalence["I"]
    matrix = np.array([[-i, -s, 0.1, -s], [i, s - 10, 0, s], [0, 0, -0.1, 10], [0, 10, 0, -10]])
    return state, matrix - MU * np.eye(4), np.ones(4), "SIR"


def with_water():
    state = sirs(
        {"S -> I": "f + w", "-> W": "shed", "W ->": 3, "R -> S": 0.1},
        forces={"w": epi.Force("W", 2), "shed": epi.Force("I", 7)},
        pools=["W"],
    )
    s, force = state.prevalence["S"], 12 * state.prevalence["I"] + 2 * state.pools["W"].value
    matrix = np.outer([-1, 1, 0, 0], [force, 12 * s, 0, 2 * s])
    matrix += [[-MU, 0, 0.1, 0], [0, -5 - MU, 0, 0], [0, 5, -0.1 - MU, 0], [0, 7, 0, -3]]
    return state, matrix, np.array([1, 1, 1, 0]), "SIRW"


@pytest.mark.parametrize("case", [ordinary, deadly, staged, with_water])
def test_ordinary_differential_equations(case):
    state, matrix, summed, names = case()
    dense, numbers = Dense(matrix, summed=summed), epi.condition_numbers(state)
    assert len(numbers) and all(entry.converged and entry.compartments == tuple(names) for entry in numbers)
    for entry in numbers:
        assert entry.number.value == pytest.approx(dense.condition(entry.eigenvalue.value), rel=1e-8)
    picture = epi.pseudospectrum(state, points=3)
    assert picture.real[0] < state.spectrum.dominant.value.real < picture.real[-1]
    assert picture.distance == pytest.approx(dense.distances(picture), rel=max(picture.error, 1e-9))
    found = epi.growth_bound(state, tol=1e-3)
    assert abs(found.rate.value - linalg.eigvals(dense.matrix).real.max()) <= found.rate.error <= 1e-3
    transient, step = found.transient, linalg.expm(0.01 * matrix)
    moved = np.array([[-1, 1, 0, 0], [-1, 0, 1, 0], [0, -1, 1, 0], [-1, 0, 0, 1], [0, -1, 0, 1], [0, 0, -1, 1]]).T
    moved = moved[: len(matrix), : 6 if case is staged else 3] / 2
    peak = max(np.abs(moved := step @ moved).sum(axis=0).max() for _ in range(500))
    assert abs(transient.amplification.value - peak) <= transient.amplification.error < 0.02 * peak
    assert transient.age is None and "age" not in repr(transient) + transient.plot().get_title()


def fixed_immunity(state, cells):
    """Upwind differences in the time since recovery. The entries are S, I and the people in each cell."""
    s, i = 12 * state.prevalence["S"], 12 * state.prevalence["I"]
    matrix = np.diag(np.r_[-i, s - 5, np.full(cells, -cells)] - MU) + np.diag(
        np.r_[i, 5, np.full(cells - 1, cells)], -1
    )
    matrix[0, [1, -1]] = -s, cells
    survival = np.exp(-MU * (np.arange(cells) + 0.5) / cells)
    return Dense(matrix, np.r_[1, 1, survival / survival.sum()], np.ones(cells + 2))


def test_a_stay_that_is_followed_in_tau():
    state = sirs({"R -> S": {"duration": "fixed", "mean": 1}})
    coarse, fine = fixed_immunity(state, 60), fixed_immunity(state, 120)
    entry, picture = epi.condition_numbers(state)[0], epi.pseudospectrum(state, real=(-2, 1), imag=(0, 3), points=2)
    z = entry.eigenvalue.value
    assert entry.converged and entry.number.value == pytest.approx(2 * fine.condition(z) - coarse.condition(z), 3e-3)
    assert picture.distance == pytest.approx(2 * fine.distances(picture) - coarse.distances(picture), rel=3e-3)
    found = epi.growth_bound(state, tol=1e-3)
    assert found.agrees and found.converged
    # Upwind differences smear the jump that a transfer makes, so here the cohorts are moved exactly.
    (s, i), step, peak = (12 * state.prevalence[name] for name in "SI"), 1 / 4000, 0
    immune = np.exp(-MU * np.arange(0, 1, step))
    susceptible, infected, immune = 0, -0.5, immune / immune.sum() / 2
    for _ in range(4000):
        cases, waned = step * (i * susceptible + s * infected), immune[-1]
        immune = np.r_[5 * step * infected, immune[:-1] * (1 - MU * step)]
        susceptible, infected = susceptible * (1 - MU * step) - cases + waned, infected * (1 - (5 + MU) * step) + cases
        peak = max(peak, abs(susceptible) + abs(infected) + np.abs(immune).sum())
    assert found.transient.compartments == ("I", "R")
    assert abs(found.transient.amplification - peak) <= found.transient.amplification.error < 0.02 * peak


def test_a_total_that_no_amount_determines_is_no_perturbation():
    """Every compartment is followed in tau, so the generator keeps the total's mode, far to the left."""
    stay = {"duration": "weibull", "mean": 1, "shape": 2}
    state = sirs({"S -> R": stay, "I -> R": stay, "R -> S": stay}, mortality=0)
    generator = state.generator(panels=np.r_[0, 0.1, 0.3, np.arange(0.6, 5.1, 0.4)], degree=4, method="galerkin")
    people = generator.weights * np.exp(-np.pi / 4 * generator.nodes**2)
    held = generator.nodes < 4.6
    matrix = (people[:, None] * generator.to_dense() / people)[np.ix_(held, held)]
    found = epi.pseudospectrum(state, real=(0, 1), imag=(0, 2), points=2)
    assert found.distance == pytest.approx(Dense(matrix, people[held], np.ones(held.sum())).distances(found), rel=1e-4)


def test_those_who_stay_long_can_set_the_growth_bound():
    """The tail of the stay in I feeds back, so its own rate of leaving is no eigenvalue."""
    model = epi.Model(
        ["S", "I"],
        ["I"],
        epi.Population(ages=False),
        {"f": epi.Force("I", 8)},
        {"S -> I": "f", "I -> S": "0.5 + 0.5 * between(tau, 0, 0.1)"},
    )
    found = epi.growth_bound(epi.analyze(model).endemic[0], tol=1e-3)
    assert found.rate.value == pytest.approx(-0.5) and found.agrees


def test_cycles_that_a_short_stay_brings_are_found_in_a_long_life():
    force = epi.Force({"I": "tau**2 * exp(-40 * tau)"}, 1, r0=1.5)
    flows = {"S -> I": "f", "I -> S": {"duration": "fixed", "mean": 1}, "I ->": 0.001}  # the size has a slow mode
    model = epi.Model(["S", "I"], ["I"], epi.Population(ages=False, mortality=0.01), {"f": force}, flows)
    found = epi.growth_bound(epi.analyze(model).endemic[0], tol=1e-2)
    assert found.rate.value > found.rate.error and found.agrees


def test_a_fast_invasion_of_a_long_lived_host_has_a_bounded_transient():
    """Each case infects 2 a day for 7 days, so the cases grow at the rate 2 at most, which is that of the invasion."""
    flows, population = (
        {"S -> I": "f", "I -> R": {"duration": "fixed", "mean": 7}},
        epi.Population(ages=False, mortality=4e-5),
    )
    model = epi.Model(["S", "I", "R"], ["I"], population, {"f": epi.Force("I", 2)}, flows)
    amplification = epi.growth_bound(epi.analyze(model).disease_free, tol=1e-3).transient.amplification
    assert abs(amplification - 1) <= amplification.error < 0.02


def test_a_pool_beside_ages():
    """I' = -(z + 1) I + 2 W and z W = 3 mean(I) - 4 W on [0, 5]. The adjoint of I is its mirror image."""
    forces = {"w": epi.Force("W", 2), "shed": epi.Force("I", 3)}
    flows = {"S -> I": "w", "I -> R": 1, "-> W": "shed", "W ->": 4}
    free = epi.analyze(epi.Model(["S", "I", "R"], ["I", "W"], epi.Population(5), forces, flows, pools=["W"])).states[0]
    entry, z = epi.condition_numbers(free)[0], free.spectrum.bound.value

    def mean(first, second):
        return integrate.quad(lambda a: np.expm1(-(z + 1) * first(a)) * np.expm1(-(z + 1) * second(a)), 0, 5)[0] / 5

    square, product = (mean(abs, other) / (z + 1) ** 2 for other in (abs, lambda a: 5 - a))
    exact = np.sqrt((4 * square + 1) * (9 * square + 1)) / (6 * product + 1)
    assert abs(entry.number.value - exact) <= entry.number.error < 1e-6 and entry.compartments == ("I", "W")
    assert abs(epi.growth_bound(free).rate.value - z) < 1e-5

    def upwind(cells):
        """On I, R and W, with S as minus the sum of the first two."""
        unit, ageing = np.eye(cells), (np.eye(cells, k=-1) - np.eye(cells)) * cells / 5
        matrix = linalg.block_diag(np.kron(np.eye(2), ageing) + np.kron([[-1, 0], [1, 0]], unit), -4)
        matrix[:cells, -1], matrix[-1, :cells] = 2, 3 / cells
        root = linalg.cholesky(linalg.block_diag(np.kron([[2, 1], [1, 2]], unit) / cells, 1))
        return Dense(root @ matrix @ linalg.inv(root))

    found = epi.pseudospectrum(free, real=(0.5, 1), imag=(0, 1), points=2)
    assert found.distance == pytest.approx(2 * upwind(80).distances(found) - upwind(40).distances(found), rel=3e-3)

"""Fixed stays among contact bands, against the method of steps along a cohort.

In the reference every jump and every stay is a whole number of cells, so a delayed value is that at an earlier node.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.integrate import quad
from scipy.optimize import brentq, fsolve, newton

import spectral_epi as epi
from age_operators.spectrum.eigenpair import mode_at
from age_operators.structured.balancing import balanced
from spectral_epi.analysis.result import equilibrium_of
from spectral_epi.steady.spectrum.loops import loops_of

CELL, NODES = 0.25, 12
_x, _w = legendre.leggauss(NODES)
_antiderivatives = legendre.legvander(_x, NODES) @ legendre.legint(np.eye(NODES), lbnd=-1)
WITHIN, WEIGHTS = CELL / 2 * _antiderivatives @ np.linalg.inv(legendre.legvander(_x, NODES - 1)), CELL / 2 * _w
S, E, I, R = range(4)  # noqa: E741


@dataclass(frozen=True, eq=False)
class Case:
    """S -> E -> I -> R -> S, where R lasts a fixed time, and so does E if it has a `latency`."""

    bands: tuple[float, ...]
    contacts: np.ndarray
    mortality: tuple[float, ...]
    end: float
    immunity: float
    recovery: float
    latency: float = 0.0
    leak: float = 0.0  # the share of the force that infects R
    vaccination: float = 0.0  # of S in the second band, into R
    pulse: float = 0.0  # the share of S that enters R at age 1

    def model(self):
        def by_band(values):
            return {"ages": list(self.bands), "values": list(values)}

        kernel = " + ".join(
            f"{self.contacts[i, j]} * between(a, {a}, {later}) * between(b, {b}, {last})"
            for i, (a, later) in enumerate(self.spans)
            for j, (b, last) in enumerate(self.spans)
        )
        flows = {
            "S -> E": "foi",
            "E -> I": {"duration": "fixed", "mean": self.latency} if self.latency else 8,
            "I -> R": self.recovery,
            "R -> S": {"duration": "fixed", "mean": "immunity"},
        }
        flows |= {"R -> E": f"{self.leak} * foi"} if self.leak else {}
        flows |= (
            {"S -> R": f"{self.vaccination} * between(a, {self.bands[1]}, {self.bands[2]})"} if self.vaccination else {}
        )
        return epi.Model(
            list("SEIR"),
            list("EI"),
            epi.Population(self.end, by_band(self.mortality)),
            {"foi": epi.Force("I", kernel)},
            flows,
            parameters={"immunity": self.immunity},
            pulses={"S -> R": {"ages": [1], "shares": [self.pulse]}} if self.pulse else {},
            outcomes={"waning": {"flow": "R -> S", "weight": f"between(a, {self.bands[1]}, {self.bands[2]})"}},
        )

    @property
    def spans(self):
        return list(zip(self.bands, [*self.bands[1:], self.end], strict=True))

    @property
    def band(self):
        return np.searchsorted(self.bands, CELL * np.arange(round(self.end / CELL)), side="right") - 1

    @property
    def people(self):
        """(cell, node), with the weights of the quadrature."""
        rates = np.array(self.mortality)[self.band, None]
        people = np.exp(-CELL * (rates.cumsum(axis=0) - rates + rates * (_x + 1) / 2)) * WEIGHTS
        return people / people.sum()

    def cohort(self, forces, z=0.0, steady=None):
        """Shares (cell, compartment, node, column) and the flux out of R. Beside a `steady` one, the response to
        exp(z t) in the force of each band."""
        cells, columns, kind = len(self.band), len(forces) if steady else 1, complex if steady else float
        field, inflow, outflow = np.zeros((3, cells, 4, NODES, columns), dtype=kind)
        value, exposure = np.zeros((4, columns), dtype=kind), np.zeros((cells, NODES, columns), dtype=kind)
        value[S], stays = not steady, {R: (round(self.immunity / CELL), S)}
        stays |= {E: (round(self.latency / CELL), I)} if self.latency else {}
        force = forces[self.band]
        depth = self.leak * CELL * ((force.cumsum() - force)[:, None] + force[:, None] * (_x + 1) / 2)
        # The integral of a change in the force since birth, discounted at the rate z, at the nodes and the edges.
        since, at_edges, given, ended = CELL * (_x[:, None] + 1) / 2, np.zeros((cells + 1, columns), dtype=kind), 0, 0
        start, wait = round(1 / CELL), stays[R][0]
        for k, band in enumerate(self.band):
            if k == start:
                given = self.pulse * value[S]
                value[S], value[R] = value[S] - given, value[R] + given
            if k == start + wait:
                ended = given * np.exp(-z * self.immunity)
                if steady:
                    ended = ended - steady[2] * self.leak * (at_edges[k] - np.exp(-z * self.immunity) * at_edges[start])
                ended = ended * np.exp(-self.leak * CELL * force[start:k].sum())
                value[S], value[R] = value[S] + ended, value[R] - ended
            rates, source = np.zeros((4, 4)), np.zeros((4, NODES, columns), dtype=kind)
            rates[E, S], rates[E, R], rates[R, I] = force[k], self.leak * force[k], self.recovery
            rates[I, E], rates[R, S] = 0 if self.latency else 8, self.vaccination * (band == 1)
            if steady:
                own, infected = np.eye(columns)[band], steady[0][k, [S, R]] * np.array([1, self.leak])[:, None, None]
                source[[S, R]], source[E] = -infected * own, infected.sum(axis=0) * own
                inflow[k, E] = source[E]
                exposure[k] = np.exp(-z * since) * at_edges[k] - np.expm1(-z * since) / z * own
                at_edges[k + 1] = np.exp(-z * CELL) * at_edges[k] - np.expm1(-z * CELL) / z * own
            for place, (delay, target) in stays.items():
                if k >= delay:
                    factor, lost = np.exp(-z * delay * CELL), (depth[k] - depth[k - delay]) * (place == R)
                    outflow[k, place] = inflow[k - delay, place] * factor * np.exp(-lost)[:, None]
                    if steady and place == R:
                        outflow[k, R] -= steady[1][k] * self.leak * (exposure[k] - factor * exposure[k - delay])
                    source[place], source[target] = (
                        source[place] - outflow[k, place],
                        source[target] + outflow[k, place],
                    )
            matrix = rates - np.diag(rates.sum(axis=0) + z)
            known = (value[:, None] + WITHIN @ source).reshape(4 * NODES, -1)
            field[k] = np.linalg.solve(np.eye(4 * NODES) - np.kron(matrix, WITHIN), known).reshape(4, NODES, -1)
            inflow[k] += np.tensordot(rates, field[k], 1)
            value = value + WEIGHTS @ (np.tensordot(matrix, field[k], 1) + source)
        return field, outflow[:, R], given

    def exerted(self, field):
        return self.contacts[:, self.band] @ np.einsum("kn,knc->kc", self.people, field[:, I])

    def steady_forces(self, guess):
        return fsolve(lambda x: self.exerted(self.cohort(x)[0])[:, 0] / x - 1, guess, xtol=1e-13, full_output=True)[0]

    def transfer(self, forces, z):
        return self.exerted(self.cohort(forces, z, self.cohort(forces))[0])

    def determinant(self, forces):
        steady = self.cohort(forces)
        return lambda z: np.linalg.det(np.eye(len(forces)) - self.exerted(self.cohort(forces, z, steady)[0]))


def drawn(seed):
    rng = np.random.default_rng(seed)
    recovery, mixing = rng.uniform(2, 9), rng.uniform(0.3, 1, (3, 3)) + np.eye(3)
    return Case(
        bands=(0, 5, 10),
        contacts=(recovery * rng.uniform(2, 4) * mixing).round(3),
        mortality=tuple(rng.uniform(0.005, 0.04, 3).round(4).tolist()),
        end=20,
        immunity=float(rng.choice([0.5, 1.25, 4.75, 5, 5.25, 9.75])),
        recovery=round(recovery, 3),
        latency=float(rng.choice([0, 0.25, 2.25])),
        leak=float(rng.choice([0, 0.2])),
        vaccination=float(rng.choice([0, 0.3])),
        pulse=float(rng.choice([0, 0.6])),
    )


@cache
def compared(case):
    """The analysis, and by name each number's distance from the reference with its error."""
    found, none = epi.analyze(case.model()), np.zeros(len(case.bands))
    number, (state,) = found.reproduction_number, found.endemic
    pairs = {"R": (number.value - np.abs(np.linalg.eigvals(case.transfer(none, 1e-300))).max(), number.error)}
    forces = case.steady_forces(state.force["foi"](np.array(case.bands) + 1.0))
    shares = np.einsum("kn,kin->i", case.people, case.cohort(forces)[0][..., 0])
    for name, share in zip("SEIR", shares, strict=True):
        pairs[name + " share"] = state.prevalence[name] - share, state.prevalence_error[name]
    if not case.pulse:
        waning = (case.people * case.cohort(forces)[1][..., 0])[case.band == 1].sum()
        pairs["waning"] = state.outcomes["waning"].value - waning, state.outcomes["waning"].error
    for own, x in ((found.disease_free, none), (state, forces)):
        z = own.spectrum.dominant
        if -8 / case.end < z.value.real < 20:  # beyond, exp(-z a) magnifies its rounding, or is too steep for it
            root = newton(case.determinant(x), z.value, x1=z.value + 1e-6, tol=1e-12)
            pairs[own.kind] = z.value - root, z.error
    return found, pairs


def check(case):
    found, pairs = compared(case)
    assert found.converged, found.warnings
    for name, (distance, error) in pairs.items():
        assert abs(distance) <= error + 1e-12, name


BESIDE_AN_EDGE = replace(drawn(0), immunity=4.75, latency=0, leak=0.2, vaccination=0.3, pulse=0)


def test_a_front_beside_the_edge_of_a_band():
    check(BESIDE_AN_EDGE)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 7])
def test_errors_cover_on_a_family(seed):
    check(drawn(seed))


def test_the_adjoint_gives_the_slope_of_the_characteristic_matrix():
    equilibrium = equilibrium_of(compared(BESIDE_AN_EDGE)[0].endemic[0])
    operator, z, step = loops_of(equilibrium)[0].operator(equilibrium.edges, "rough"), 0.1 + 4j, 1e-5
    mode, change = mode_at(operator, z), operator.characteristic(z + step) - operator.characteristic(z - step)
    assert mode.slope == pytest.approx(mode.left @ change @ mode.right / (2 * step), rel=1e-7)


def test_balanced_coordinates_leave_the_transfer_matrix_alone():
    operator = loops_of(equilibrium_of(compared(BESIDE_AN_EDGE)[0].endemic[0]))[0].counter.base
    assert balanced(operator).transport.rates.keys() > operator.transport.rates.keys()
    assert balanced(operator).transfer(1j) == pytest.approx(operator.transfer(1j), abs=1e-8)


def sirs(flows, kernel, end=20.0, compartments="SIR", **more):
    population = epi.Population(end, 0.02 if end == np.inf else None)
    flows = {"S -> I": "foi", **flows}
    return epi.Model(list(compartments), ["I"], population, {"foi": epi.Force("I", kernel)}, flows, **more)


def fixed(mean):
    return {"duration": "fixed", "mean": mean}


def integral(function, *points):
    pieces = zip(points, points[1:], strict=False)
    return sum(quad(function, *piece, epsabs=1e-14, epsrel=1e-13)[0] for piece in pieces)


def covers(estimate, exact):
    return abs(estimate.value - exact) <= estimate.error + 1e-13 and estimate.error < 1e-9 * max(abs(exact), 1)


@pytest.mark.slow
def test_long_immunity_is_unstable_at_a_frequency_that_eleven_polynomials_damp():
    beta, gamma, mu, stay = 150, 26, 0.02, 10
    (state,) = epi.analyze(sirs({"I -> R": gamma, "R -> S": fixed(stay)}, beta, np.inf)).endemic
    force = mu * (beta - gamma - mu) / (mu + gamma * -np.expm1(-mu * stay))

    def characteristic(z):
        return z * (z + mu + force) + force * (gamma + mu - gamma * np.exp(-(z + mu) * stay))

    def slope(z):
        return 2 * z + mu + force + force * gamma * stay * np.exp(-(z + mu) * stay)

    roots = 0.05 + 1j * np.arange(0.5, 9, 0.05)
    with np.errstate(all="ignore"):
        for _ in range(60):
            roots = roots - characteristic(roots) / slope(roots)
        roots = roots[(np.abs(characteristic(roots)) < 1e-10) & (roots.imag >= 0)]
    assert state.verdict == "unstable"
    assert covers(state.spectrum.dominant, roots[roots.real.argmax()])


@pytest.mark.slow
def test_a_count_among_bands_finds_the_roots_that_eleven_polynomials_damp():
    contacts = 100 * (np.ones((3, 3)) + np.eye(3))
    case = Case((0, 5, 10), contacts, (0.01, 0.01, 0.02), 30, immunity=9.75, recovery=26)
    found = compared(case)[0].endemic[0]
    determinant = case.determinant(case.steady_forces(found.force["foi"](np.array(case.bands) + 1.0)))
    dominant = found.spectrum.dominant.value
    assert dominant.imag * case.immunity > 15
    for neighbour in dominant + 2j * np.pi / case.immunity * np.array([-1, 1]):
        assert newton(determinant, neighbour, x1=neighbour + 0.01, tol=1e-6).real < dominant.real
    check(case)


@pytest.mark.slow
def test_a_rectangle_has_the_roots_of_the_exact_stay():
    (state,) = compared(BESIDE_AN_EDGE)[0].endemic
    found = epi.eigenvalues_in(state, (-0.7, 0.2), (4, 4.5))
    determinant = BESIDE_AN_EDGE.determinant(state.force["foi"](np.array(BESIDE_AN_EDGE.bands) + 1.0))
    assert found.complete
    assert found.eigenvalues
    for z in found.eigenvalues:
        assert z.value == pytest.approx(newton(determinant, z.value, x1=z.value + 1e-4, tol=1e-8), abs=1e-7)


def test_a_fixed_stay_by_the_age_at_entry():
    def length(entry):
        return 2 + 3 * np.exp(-entry / 8)

    model = sirs({"I -> R": fixed("2 + 3 * exp(-(a - tau) / 8)")}, "between(a, 1, 12) * between(b, 5, 13)")
    first, last = (brentq(lambda entry, age=age: entry + length(entry) - age, -2, 13, xtol=1e-14) for age in (5, 13))
    exact = integral(lambda entry: min(entry + length(entry), 13) - max(entry, 5), max(first, 1), 5, last, 12) / 20
    assert covers(epi.next_generation(model).number, exact)


def test_those_who_enter_a_varying_stay_at_one_age_leave_at_its_end():
    flows = {"I -> R": 10, "S -> V": "between(a, 2, 3)", "V -> S": fixed("3 + (a - tau) / 2")}
    free = epi.analyze(sirs(flows, 5, compartments="SIRV", pulses={"S -> V": {"ages": [1], "shares": [0.5]}})).states[0]
    exact = (0.5 * 3.5 + integral(lambda entry: 0.5 * np.exp(2 - entry) * (3 + entry / 2), 2, 3)) / 20
    assert free.prevalence["V"] == pytest.approx(exact, abs=1e-11)
    assert free.since_entry("V")(np.array([6.7, 6.8]), np.array([4.2, 4.3])) == pytest.approx([np.exp(-0.5) / 40, 0])


@pytest.mark.parametrize("waning", [None, {"duration": "weibull", "mean": np.sqrt(np.pi) * 4, "shape": 2}])
def test_a_pulse_meets_a_step_in_tau_beside_a_band(waning):
    """Without waning the cohort has a place of its own, and with it is an impulse in the inflow of the stages."""
    flows = {"I -> R": 10, "V -> I": {"tau": [0, 3.9], "values": [0, "foi"]}} | ({"V -> R": waning} if waning else {})
    model = sirs(flows, "30 * between(a, 0, 5)", compartments="SIRV", pulses={"S -> V": {"ages": [1], "shares": [0.5]}})

    def cases(age):
        return 3 * -np.expm1(-10 * (20 - age)) / 20

    exposed = integral(lambda age: cases(age) * (np.exp(-((age - 1) ** 2) / 64) if waning else 1), 4.9, 5)
    assert covers(epi.next_generation(model).number, integral(cases, 0, 1) + (integral(cases, 1, 5) + exposed) / 2)


def test_the_error_covers_where_people_move_between_levels():
    """Levels that are alike change nothing in all, but here the lags are not exact."""
    flows = {"I -> R": 6, "V -> S": fixed(4), "S -> V": "between(a, 1, 2)"}
    model = sirs(flows, "14 * (1 + between(a, 5, 15))", compartments="SIRV")
    strata = {"risk": {"levels": ["low", "high"], "moves": {"low -> high": 0.1}}}
    exact, found = (epi.next_generation(own).number for own in (model, replace(model, strata=strata)))
    assert 1e-9 < abs(found.value - exact.value) < found.error / 3


def campaigns(*times):
    return {"S -> V": {"times": list(times), "shares": [0.5] * len(times)}}


def test_a_campaign_leaves_a_fixed_stay_exactly():
    model = sirs({"I -> R": 10, "V -> S": fixed(2.5)}, 5, compartments="SIRV")
    free = epi.analyze(model).disease_free
    run = epi.simulate(replace(model, campaigns=campaigns(0.5, 2)), 4, start=free, times=[2.9, 3.1])
    second = (0.5 * (1.5 - 0.9) + 0.5 * 0.9 + 0.25 * (18.5 - 0.9)) / 20
    assert run.converged
    assert run.prevalence["V"] == pytest.approx([0.5 * (20 - 2.4) / 20 + second, second - 0.25 * 0.2 / 20], abs=1e-4)
    later = epi.simulate(replace(model, campaigns=campaigns(0.5, 2, 4.8)), 1, start=run, times=[4.6, 5])
    assert later.prevalence["V"] == pytest.approx([0, 0.5 * 19.8 / 20], abs=1e-4)
    with pytest.raises(epi.ModelError, match="Keep their times"):
        epi.simulate(model, 1, start=run)


@pytest.mark.slow
def test_campaigns_of_several_periods_share_a_fixed_stay():
    model = sirs({"I -> R": 10, "V -> S": fixed(1.5)}, 5, 2.0, "SIRV", period=1, campaigns=campaigns(0.25))
    # Of those who meet their first and their second campaign, a half and a quarter are vaccinated.
    run = epi.simulate(model, 2, start={"S": "stable"}, times=[1.5, 2], tol=1e-3)
    years = np.array([[1.75, 0.75], [1, 0.25]])
    assert run.prevalence["V"] == pytest.approx(years @ [0.5, 0.25] / 2, abs=1e-3)


def test_faint_seasons_leave_the_state_of_a_fixed_stay_nearly_alone():
    """Some of its stages are negative, which is no reason to reject a cycle."""
    model = sirs({"I -> R": 12, "R -> S": fixed(2)}, "13 * (1 + 0.001 * cos(2 * pi * t))", np.inf, period=1)
    found, share = epi.analyze(model), (1 - 12.02 / 13) / (1 + 12 * -np.expm1(-0.04) / 0.02)
    assert found.converged
    assert found.endemic[0].prevalence["I"] == pytest.approx(share, rel=1e-5)


def test_seasons_are_refused_through_a_stay_of_many_periods():
    model = sirs({"I -> R": 26, "R -> S": fixed(10)}, "100 * (1 + 0.1 * cos(2 * pi * t))", period=1)
    with pytest.raises(epi.ModelError, match="R -> S.*over 5 periods"):
        epi.analyze(model)


@pytest.mark.slow
def test_immunity_of_a_weibull_time_has_its_dominant_eigenvalue_counted():
    waning = {"duration": "weibull", "mean": 10, "shape": 2}
    found = epi.analyze(sirs({"I -> R": 17, "R -> S": waning}, "120 * (1 + between(a, 5, 15))", 80.0))
    assert found.converged
    assert not found.warnings
    assert found.endemic[0].spectrum.dominant.value.real < -0.2


@pytest.mark.parametrize("max_age", [40, np.inf])
def test_a_step_in_tau_that_nobody_reaches_is_left_out(max_age):
    """Recovery begins after two years, and 1000 stands for no end."""
    mu, rate, forces = 0.02, 0.5, {"foi": epi.Force("I", 1, scale=1)}
    flows = {"S -> I": "foi", "I -> R": f"{rate} * between(tau, 2, 1000)"}
    analysis = epi.analyze(epi.Model(list("SIR"), ["I"], epi.Population(max_age, mu), forces, flows))

    def alive(tau):
        """The share of the population that would still be alive after this time."""
        return (np.exp(-mu * tau) - np.exp(-mu * max_age)) / -np.expm1(-mu * max_age)

    pieces = [(0, 2), (2, min(max_age, 200))]
    exact = sum(quad(lambda tau: alive(tau) * np.exp(-rate * max(tau - 2, 0)), *ends)[0] for ends in pieces)
    assert analysis.converged and [state.verdict for state in analysis.states] == ["unstable", "stable"]
    assert analysis.r0.value == pytest.approx(exact, rel=1e-10)

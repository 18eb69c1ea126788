"""Endemic cycles under campaigns on windows of age, against solutions that follow cohorts in other ways."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import anderson, fsolve
from scipy.sparse.linalg import LinearOperator, eigs

import spectral_epi as epi

BETA, RECOVERY, MU, COVERAGE, YOUNGEST, OLDEST = 60, 10, 0.2, 0.6, 0.4, 1.5


def year_of_totals(start):
    """Of S, log I and the integral of the force, from just after a campaign."""

    def rate(t, y):
        force = BETA * np.exp(y[1])
        return MU * (1 - y[0]) - force * y[0], BETA * y[0] - RECOVERY - MU, force

    return solve_ivp(rate, (0, 1), [*start, 0], "DOP853", rtol=1e-12, atol=1e-14, dense_output=True).sol


def misfit(start):
    """The campaign takes its share of those in the window who have escaped infection, and the campaign before."""
    year, (nodes, weights), reached = year_of_totals(start), np.polynomial.legendre.leggauss(30), 0.0
    for low, high, left in ((YOUNGEST, 1, 1), (1, 1 + YOUNGEST, 1), (1 + YOUNGEST, OLDEST, 1 - COVERAGE)):
        ages = low + (high - low) * (nodes + 1) / 2
        exposure = np.ceil(ages) * year(1)[2] - year(-ages % 1)[2]
        reached += left * MU * np.exp(-MU * ages - exposure) @ weights * (high - low) / 2
    return year(1)[:2] - [COVERAGE * reached, 0] - start


def test_the_cycle_keeps_its_digits_though_the_campaign_cuts_near_the_last_one_s_jump():
    share = f"{COVERAGE} * between(a, {YOUNGEST}, {OLDEST})"
    model = epi.Model(
        ["S", "I", "R"],
        ["I"],
        epi.Population(np.inf, MU),
        {"foi": epi.Force("I", BETA)},
        {"S -> I": "foi", "I -> R": RECOVERY},
        period=1,
        campaigns={"S -> R": {"times": [0], "shares": [share]}},
    )
    analysis = epi.analyze(model)
    state = next(state for state in analysis.endemic if state.period == 1)
    start = fsolve(misfit, [state.least["S"].value, np.log(state.series["I"][0])], xtol=1e-12)
    assert analysis.converged
    assert abs(state.prevalence["I"] - year_of_totals(start)(1)[2] / BETA) < state.prevalence_error["I"]
    assert abs(state.least["S"].value - start[0]) < state.least["S"].error


@dataclass(frozen=True)
class Banded:
    """SIRS in two bands of contacts, with a pulse, a school term and a campaign.

    Its own solution takes cohorts of one step's width through Strang's splitting of ageing from the flows, so all ages
    and dates must be multiples of 1/20.
    """

    edge: float = 1.3
    pulse: float = 0.25
    window: tuple[float, float] = (0.4, 1.55)
    date: float = 0.3
    period: float = 1.0
    holidays: float = 0.0  # the fall in contacts from time 0.7
    waning: float = 0.0
    treated: float = 0.0  # the share of the infected in the window whom the campaign cures
    life, recovery, contacts = 4, 8, np.array([[60, 20], [25, 45]])

    def model(self):
        (a, b), (c, d) = self.contacts
        young, source = (f"between({age}, 0, {self.edge})" for age in "ab")
        reached, terms = (
            "between(a, {}, {})".format(*self.window),
            {"times": [0, 0.7], "values": [1, 1 - self.holidays]},
        )
        kernel = f"{d} + {b - d} * {young} + ({c - d} + {a - b - c + d} * {young}) * {source}"
        shares = {"S -> R": 0.6, "I -> R": self.treated}
        return epi.Model(
            ["S", "I", "R"],
            ["I"],
            epi.Population(self.life),
            {"foi": epi.Force("I", kernel, scale=terms if self.holidays else 1)},
            {"S -> I": "foi", "I -> R": self.recovery} | ({"R -> S": self.waning} if self.waning else {}),
            period=self.period,
            pulses={"S -> R": epi.Pulse([self.pulse], [0.3])},
            campaigns={k: {"times": [self.date], "shares": [f"{x} * {reached}"]} for k, x in shares.items() if x},
        )

    def marched(self, state, count):
        """S and I by age a period later, the mean of I, and the share in S just after the campaign."""
        step, ages = 1 / count, (np.arange(self.life * count) + 0.5) / count
        bands, window = (
            np.array([ages < self.edge, ages > self.edge]),
            (ages > self.window[0]) & (ages < self.window[1]),
        )
        rows, columns, mean = bands.T @ self.contacts, bands / len(ages), 0.0

        def rate(y, scale):
            cases = scale * (rows @ (columns @ y[1])) * y[0]
            return np.array([self.waning * (1 - y[0] - y[1]) - cases, cases - self.recovery * y[1]])

        def half_step(y, scale):
            first = rate(y, scale)
            second = rate(y + step / 4 * first, scale)
            third = rate(y + step / 4 * second, scale)
            return y + step / 12 * (first + 2 * second + 2 * third + rate(y + step / 2 * third, scale))

        for k in range(round(self.period * count)):
            if k == round(self.date * count):
                state = state * (1 - np.outer([0.6, self.treated], window))
                least = state[0].mean()
            scale = 1 - self.holidays * ((k + 0.5) * step > 0.7)
            state = half_step(state, scale)
            mean += state[1].mean() * step / self.period / 2
            state = np.column_stack([[1, 0], state[:, :-1]])
            state[0, round(self.pulse * count)] *= 0.7
            mean += state[1].mean() * step / self.period / 2
            state = half_step(state, scale)
        return state, mean, least

    def solved(self, count):
        """The mean of I, the least S, the greatest multiplier and the invasion rate, with so many steps a year."""
        shape = 2, self.life * count

        def multiplier(state, moved):
            def change(vector):
                return self.marched(state + 1e-30j * vector.reshape(shape) * moved, count)[0].imag * moved * 1e30

            found = eigs(LinearOperator((state.size,) * 2, change, dtype=float), 1, v0=np.ones(state.size), tol=1e-11)[
                0
            ][0]
            return complex(found.real, abs(found.imag))

        free = np.outer([1.0, 0], np.ones(shape[1]))
        for _ in range(int(self.life / self.period) + 1):
            free = self.marched(free, count)[0]
        state = free + [[0], [0.01]]
        for _ in range(12):
            state = self.marched(state, count)[0]
        state = anderson(
            lambda y: self.marched(y, count)[0] - y, state, alpha=1, M=20, w0=1e-6, f_tol=1e-12, line_search=None
        )
        rate = np.log(multiplier(free, np.array([[0], [1]])).real) / self.period
        return np.array([*self.marched(state, count)[1:], multiplier(state, 1), rate])

    def extrapolated(self, counts):
        """By Richardson's method, with the change that the last term makes."""
        table = [self.solved(count) for count in counts]
        squares = 1 / np.array(counts) ** 2
        best, other = (np.polyfit(squares[k:], table[k:], len(counts) - k - 1)[-1] for k in (0, 1))
        return best, np.abs(best - other)


@pytest.mark.parametrize(
    "case",
    [
        Banded(period=1.15, holidays=0.3, treated=0.7),
        # The jumps of successive campaigns coincide, and pass the edge of a band just as one is held.
        pytest.param(Banded(edge=2.5, window=(0.5, 1.5), date=0, treated=0.7), marks=pytest.mark.slow),
        pytest.param(Banded(window=(0, 9), period=1.35, waning=0.3), marks=pytest.mark.slow),
    ],
)
def test_with_contacts_in_bands_the_tolerance_is_met_and_the_errors_cover(case):
    analysis, (expected, doubts) = epi.analyze(case.model()), case.extrapolated([20, 40, 60, 80])
    (state,) = analysis.endemic
    found = epi.Estimate(state.prevalence["I"], state.prevalence_error["I"]), state.least["S"], state.multipliers[0]
    assert analysis.converged and state.basis == "count"
    for own, value, doubt in zip((*found, analysis.invasion_rate), expected, doubts, strict=True):
        assert abs(own.value - value) < own.error + doubt < 1e-7 * max(abs(value), 1)


@pytest.mark.slow
def test_a_type_number_of_all_ages_is_the_reproduction_number_though_it_scales_other_arrays():
    generation = epi.next_generation(Banded(treated=0.7).model())
    number = generation.type_number(ages=(0, Banded.life))
    assert abs(number.value - generation.number.value) < number.error + generation.number.error < 1e-7

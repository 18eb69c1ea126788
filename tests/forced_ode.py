"""The totals of forced models with constant rates, solved by shooting, apart from the product."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

import spectral_epi as epi


@dataclass(frozen=True)
class ForcedSIR:
    """Transmission is `beta` times a cosine, or a square wave. A campaign at t = 0.5 reaches a share `coverage`."""

    beta: float = 150.0
    amplitude: float = 0.05
    recovery: float = 25.0
    mortality: float = 0.1
    coverage: float = 0.0
    square: bool = False

    def model(self, ages=True):
        steps = {"times": [0, 0.5], "values": ["1 + amplitude", "1 - amplitude"]}
        force = epi.Force("I", self.beta, scale=steps if self.square else "1 + amplitude * cos(2 * pi * t)")
        return epi.Model(
            ["S", "I", "R"],
            ["I"],
            epi.Population(np.inf, self.mortality) if ages else epi.Population(ages=False, mortality=self.mortality),
            {"foi": force},
            {"S -> I": "foi", "I -> R": self.recovery},
            {"amplitude": self.amplitude},
            period=1,
            campaigns={"S -> R": {"times": [0.5], "shares": [self.coverage]}} if self.coverage else {},
        )

    def _rate(self, t, y, sign):
        """Of S, log I, the integral of I, and the derivatives of the first two by their first values."""
        beta = self.beta * (1 + self.amplitude * (sign if self.square else np.cos(2 * np.pi * t)))
        s, i, mu = y[0], np.exp(y[1]), self.mortality
        slopes = np.array([[-mu - beta * i, -beta * s * i], [beta, 0]]) @ y[3:].reshape(2, 2)
        return [mu * (1 - s) - beta * s * i, beta * s - self.recovery - mu, i, *slopes.ravel()]

    def after(self, start, years):
        y = np.r_[start, 0, np.eye(2).ravel()]
        for _ in range(years):
            for span, sign, left in (((0, 0.5), 1, 1 - self.coverage), ((0.5, 1), -1, 1)):
                y = solve_ivp(self._rate, span, y, "DOP853", args=(sign,), rtol=1e-12, atol=1e-14).y[:, -1]
                y[[0, 3, 4]] *= left
        return y[:2], y[2] / years, y[3:].reshape(2, 2)

    def cycle(self, near):
        """The mean share infected and the greatest multiplier of the cycle that is `near` a periodic state."""
        start = np.array([near.series["S"][0], np.log(near.series["I"][0])])
        for _ in range(4):
            end, mean, monodromy = self.after(start, round(near.period))
            start -= np.linalg.solve(monodromy - np.eye(2), end - start)
        assert np.abs(end - start).max() < 1e-8
        top = max(np.linalg.eigvals(monodromy), key=abs)
        return mean, complex(top.real, abs(top.imag))


@dataclass(frozen=True)
class Forced:
    """Any model without ages that has mass action. All are born into the first compartment.

    A force is (sources, transmission, amplitude, phase). A flow is a rate, or (force, multiple). Rates are per year,
    and `year` is the length of a year in the model's unit of time.
    """

    compartments: str
    forces: dict
    flows: dict
    mortality: float
    infected: str = "EIJ"
    year: float = 1.0

    def model(self, max_age=None, **parameters):
        year, forces = self.year, {}
        for name, (sources, beta, amplitude, phase) in self.forces.items():
            scale = f"1 + {amplitude} * cos(2 * pi * (t / {year} - {phase}))"
            forces[name] = epi.Force(dict.fromkeys(sources, 1), beta / year, scale=scale)
        flows = {
            " -> ".join(pair): f"{rate[1]} * {rate[0]}" if isinstance(rate, tuple) else rate / year
            for pair, rate in self.flows.items()
        }
        ages = {"max_age": max_age * year} if max_age else {"ages": False}
        population = epi.Population(mortality=self.mortality / year, **ages)
        infected = [name for name in self.compartments if name in self.infected]
        return epi.Model(list(self.compartments), infected, population, forces, flows, parameters, period=year)

    def rate(self, t, y):
        """Of shares (compartment, ...), which may be complex."""
        share, change = dict(zip(self.compartments, y, strict=True)), -self.mortality * y
        change[0] += self.mortality
        forces = {
            name: beta * (1 + amplitude * np.cos(2 * np.pi * (t - phase))) * sum(share[source] for source in sources)
            for name, (sources, beta, amplitude, phase) in self.forces.items()
        }
        for (origin, target), rate in self.flows.items():
            moved = (rate[1] * forces[rate[0]] if isinstance(rate, tuple) else rate) * share[origin]
            change[self.compartments.index(origin)] -= moved
            change[self.compartments.index(target)] += moved
        return change

    def after(self, start, years):
        """The shares, their means, and the monodromy matrix by complex steps."""
        size, steps = len(start), 1e-20 * np.where(start > 0, start, 1.0)

        def rate(t, y):
            shares = y[size:].reshape(size, size)
            return np.r_[shares[:, 0] / years, self.rate(t, shares).ravel()]

        y = np.r_[np.zeros(size), (start[:, None] + 1j * np.diag(steps)).ravel()]
        y = solve_ivp(rate, (0, years), y, "DOP853", rtol=1e-11, atol=1e-40, first_step=1e-4, max_step=0.02).y[:, -1]
        shares = y[size:].reshape(size, size)
        return shares[:, 0].real, y[:size].real, shares.imag / steps

    def cycle(self, near):
        """The mean shares of the cycle that is `near` a periodic state, and the multipliers of changes of sum zero."""
        start, years = np.array([near.series[name][0] for name in self.compartments]), round(near.period / self.year)
        held = start > 0
        for _ in range(2):
            end, means, monodromy = self.after(start, years)
            scaled = monodromy[np.ix_(held, held)] * start[held] / start[held, None] - np.eye(held.sum())
            step = np.linalg.solve(scaled, end[held] / start[held] - 1)
            start[held] *= 1 - step
        assert np.abs(step).max() < 1e-7
        values = np.linalg.eigvals(monodromy[1:, 1:] - monodromy[1:, :1])
        return dict(zip(self.compartments, means, strict=True)), sorted(values[values.imag >= 0], key=abs)[::-1]


def seir(beta, amplitude, latency, recovery, mortality, **others):
    flows = {"SE": ("foi", 1), "EI": latency, "IR": recovery}
    return Forced("SEIR", {"foi": ("I", beta, amplitude, 0)}, flows, mortality, **others)

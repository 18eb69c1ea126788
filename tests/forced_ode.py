"""The totals of a forced SIR model with constant rates, solved by shooting, apart from the product."""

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

"""The distributions of the time that a flow takes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from age_operators.arrays import Array

from .durations import Duration, moments
from .tree import constant


@dataclass(frozen=True)
class Gamma:
    mean: Any  # a number, or an array that broadcasts with the times
    shape: float

    @property
    def last_hazard(self) -> float:
        """The limit of the hazard at long times."""
        return self.shape / self.mean

    def log_survival(self, times: Array) -> Array:
        from scipy.special import gammaincc

        return np.log(np.maximum(gammaincc(self.shape, times * self.shape / self.mean), 1e-300))

    def hazard(self, times: Array) -> Array:
        x = times * self.shape / self.mean
        return np.exp(self.shape * np.log(x) - x - math.lgamma(self.shape) - self.log_survival(times)) / times


@dataclass(frozen=True)
class Weibull:
    mean: Any
    shape: float

    @property
    def last_hazard(self) -> float:
        return math.inf if self.shape > 1 else 0.0

    def log_survival(self, times: Array) -> Array:
        with np.errstate(over="ignore"):
            return -np.minimum((times * math.gamma(1 + 1 / self.shape) / self.mean) ** self.shape, 1e100)

    def hazard(self, times: Array) -> Array:
        return -self.shape * self.log_survival(times) / times


@dataclass(frozen=True)
class Lognormal:
    mean: Any
    sd: float
    last_hazard = 0.0

    @property
    def _sigma(self) -> Any:
        return np.sqrt(np.log1p((self.sd / self.mean) ** 2))

    def _standardised(self, times: Array) -> Array:
        return np.log(np.maximum(times / self.mean, 1e-300)) / self._sigma + self._sigma / 2

    def log_survival(self, times: Array) -> Array:
        from scipy.special import log_ndtr

        return log_ndtr(-self._standardised(times))

    def hazard(self, times: Array) -> Array:
        x = self._standardised(times)
        return np.exp(-(x**2) / 2 - self.log_survival(times)) / (times * self._sigma * math.sqrt(2 * math.pi))


Distribution = Gamma | Weibull | Lognormal
_KINDS: dict[str, type[Distribution]] = {"gamma": Gamma, "weibull": Weibull, "lognormal": Lognormal}


def distribution_of(duration: Duration, parameters: Mapping[str, float], means: Array | None = None) -> Distribution:
    """Of a duration that is not fixed, with its own mean or the `means`. An exponential one is always a gamma."""
    typical = duration if means is None else replace(duration, mean=constant(float(np.median(means))))
    mean, spread = moments(typical, parameters)
    kind = Gamma if (duration.kind, spread) == ("weibull", 1) else _KINDS[duration.kind]
    return kind(mean if means is None else means, spread)

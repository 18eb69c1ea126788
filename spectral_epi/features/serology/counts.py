"""Counts of an outcome: what a state expects of them, and their Poisson or negative binomial likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.base.errors import ModelError, suggest
from spectral_epi.equations.problem import Problem
from spectral_epi.model.model import Model, compiled_of
from spectral_epi.model.programmes import counts_people, named, require_people, with_band_outcomes
from spectral_epi.readers import Counts

DISTRIBUTIONS = ("poisson", "negative-binomial")
LEAST_MEAN = 1e-12  # so that an impossible count costs much but not everything
_LEAST_SIZE = 1e-3  # of a negative binomial distribution
_AS_POISSON = 1e3  # a size this many times the greatest count adds a thousandth to its variance

Totals = Callable[[Array, Array], Array]  # from starts and ends, each outcome's integral (span, outcome) per person


def count_residuals(counts: Array, means: Array, size: float) -> Array:
    """Signed deviance residuals, where the variance is mean + mean² / `size`."""
    means = np.maximum(means, LEAST_MEAN)
    excess = counts - means
    halves = counts * np.log1p(np.where(counts > 0, excess / means, 0))
    halves -= excess if size == math.inf else (counts + size) * np.log1p(excess / (means + size))
    return -np.sign(excess) * np.sqrt(2 * np.maximum(halves, 0))


def saturated(counts: Array, size: float) -> float:
    """The log-likelihood if each mean were its count."""
    from scipy.special import gammaln, xlogy

    terms = xlogy(counts, counts) - gammaln(counts + 1)
    if size == math.inf:
        return float((terms - counts).sum())
    terms += gammaln(counts + size) - gammaln(size) - size * np.log1p(counts / size) - counts * np.log(counts + size)
    return float(terms.sum())


def _best_size(counts: Array, means: Array) -> float:
    from scipy.optimize import brentq
    from scipy.special import digamma

    def score(log: float) -> float:
        size = math.exp(log)
        terms = digamma(counts + size) - digamma(size) - np.log1p(means / size) + (means - counts) / (means + size)
        return float(terms.sum())

    least, most = math.log(_LEAST_SIZE), math.log(_AS_POISSON * (counts.max() + 1))
    if not score(most) < 0:
        return math.inf
    return math.exp(brentq(score, least, most, xtol=1e-12) if score(least) > 0 else least)


@dataclass(frozen=True, eq=False)
class Surveillance:
    """Counts of an outcome among so many people."""

    data: Counts
    outcome: str
    people: float
    distribution: str
    columns: Array  # of each count, its place among the outcomes of the model that was given bands

    def means(self, totals: Totals) -> Array:
        return self.people * totals(self.data.start, self.data.end)[np.arange(len(self.columns)), self.columns]

    def residuals(self, means: Array) -> tuple[Array, float]:
        """With the size that is best for these means. A last residual is the price of that size, so that the sum of
        squares is still minus twice the log-likelihood, but for a constant."""
        counts = self.data.counts
        size = math.inf if self.distribution == "poisson" else _best_size(counts, np.maximum(means, LEAST_MEAN))
        price = 2 * (saturated(counts, math.inf) - saturated(counts, size)) if size < math.inf else 0.0
        return np.append(count_residuals(counts, means, size), math.sqrt(max(price, 0))), size


def surveillance(
    model: Model, problem: Problem, data: Counts, outcome: Any, people: Any, distribution: Any
) -> tuple[Model, Surveillance]:
    """The model with an outcome for each band of the data, and those data."""
    if distribution not in DISTRIBUTIONS:
        raise ModelError(f"{distribution!r} is not known. {suggest(distribution, DISTRIBUTIONS)}", "distribution")
    if not model.outcomes:
        mend = 'Add [outcomes] to it, with cases = { flow = "S -> I" } or the like.'
        raise ModelError(f"the model does not say what was counted. {mend}", "outcome")
    if outcome is None and len(model.outcomes) > 1:
        raise ModelError(f"say which outcome was counted. {suggest('', model.outcomes)}", "outcome")
    outcome = next(iter(model.outcomes)) if outcome is None else outcome
    if named(compiled_of(model).outcomes, outcome).campaigns:
        raise ModelError("the doses of a campaign cannot be fitted. Name an outcome without one.", "outcome")
    if people is None and not counts_people(model):
        raise ModelError("counts need the size of the population. Give it, as in --people 5e6.", "people")
    require_people(people)
    if not data.counts.any():
        raise ModelError("every count is zero, so there is nothing to fit. Give data with some cases.", "counts")
    bands, names = data.bands, [outcome]
    if bands[-1][0] >= problem.host.cutoff:
        raise ModelError(
            f"there is a count from age {bands[-1][0]:g}, but the model's ages end at {problem.host.cutoff:g}. "
            "Raise max_age, or join the oldest bands.",
            "counts",
        )
    if bands != [(0, math.inf)]:
        model, parts = with_band_outcomes(model, names, bands)
        names = parts[outcome]
    place = {band: list(model.outcomes).index(name) for band, name in zip(bands, names, strict=True)}
    columns = np.array([place[band] for band in zip(data.lower.tolist(), data.upper.tolist(), strict=True)])
    size = float(people or problem.host.births * problem.host.size)
    return model, Surveillance(data, outcome, size, distribution, columns)

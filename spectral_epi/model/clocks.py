"""The time since entry in a host with ages, as a few hidden stages whose rates have either sign.

The density in a compartment is S w, where S is survival from the exits that no force acts on. Then w is the inflow,
delayed, and the stages are its `DelayLine`. `stage_rates` has the rates among them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.polynomial import chebyshev

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split
from age_operators.mesh.piecewise import sign_changes
from age_operators.structured.delay_line import DelayLine, hankel_basis, legendre_basis
from age_operators.structured.lags import accumulated
from age_operators.structured.passage import Passage, passage_for

from ..base.errors import ModelError, located
from ..base.limits import STAGES
from .compiled import Term
from .distributions import distribution_of
from .durations import Duration, moments
from .tau import TAU
from .tree import Node, difference, evaluate, switches

Target = int | None  # None is death
# The rough equations of steps in time have the "shared" unknowns of the fine ones, so that both start alike. Those of
# steady states have their own: with all the polynomials where `Lag`s make them "exact", with "fewer" where they
# converge fast, and with "half" where a front may make the error fall only as a power.
Level = Literal["fine", "shared", "exact", "fewer", "half"]

# At each effort: the polynomials between two jumps in tau, the singular value at which the basis after the last jump
# ends, and the most functions that it has.
RESOLUTIONS = ((11, 1e-12, 32), (16, 1e-13, 44), (24, 1e-13, 56))
_AGES = 32  # Chebyshev points, for coefficients that depend on age
_RESOLVED = 1e-12  # the last terms of a series in age
_FADED = 1e-15  # of an integral, where the mesh in tau ends
_GONE = 60.0  # the integral of the hazard, past which nobody is left
_GROWTH = 2.0  # over a lifetime, of the factor that makes data fade which otherwise would not
_RAISED = 8.0  # the power of e by which each effort magnifies the data where they have faded
# The basis serves an exit that a force drives at each of these sizes, over a mean stay; and one that is multiplied by
# a function of age at these shares of its greatest value.
_STRENGTHS, _SHARES = np.array([0.3, 1, 3, 10, 30]), np.array([0.1, 0.3, 0.6, 1])
_MOST_PANELS = 80
_HIGHEST = 1e7  # times its mean: an integrand that rises so high towards tau = 0 has a pole there
_MAGNIFIED = 18.0  # the power of e by which exp(-z tau) may magnify what the basis leaves out, over a lifetime
_SHORT_OF_MODE = 0.8  # of the slowest rate of the stages, beyond which their modes are their own


@dataclass(frozen=True)
class Resolution:
    """In tau."""

    effort: int = 0
    frequency: float = 0.0  # up to which the polynomials must pass an oscillation
    comparable: bool = True  # whether there are "shared" rough equations, whose matrix is dense


def _radians(degree: Any) -> Any:
    """Across an interval, up to which so many polynomials pass an oscillation with an error below about 1e-3."""
    return 2 * degree - 3.2 * degree ** (1 / 3)


@dataclass(frozen=True, eq=False)
class Clock:
    """What depends on tau in one compartment. The terms name only tau, the age and parameters."""

    hazards: tuple[tuple[Target, Term], ...]  # exits that survival accounts for, durations among them
    factors: tuple[Term, ...]  # of exits that are multiplied by something else, such as a force
    multiples: tuple[float, ...]  # the greatest value of that, for each factor; zero if it is not known
    weights: tuple[Term, ...]  # as a source
    max_age: float
    resolution: Resolution

    @cached_property
    def terms(self) -> list[Term]:
        return [*(term for _, term in self.hazards), *self.factors, *self.weights]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Its parameters."""
        return tuple(sorted({name for term in self.terms for tree in term.trees for name in tree.names} - {"a", TAU}))

    @cached_property
    def by_age(self) -> bool:
        return any("a" in term.tree.names for term in self.terms)

    @cached_property
    def by_entry(self) -> Duration | None:
        """Its duration, if that depends on the age at entry and is all that depends on tau."""
        return term if len(self.terms) == 1 and isinstance(term := self.terms[0], Duration) and self.by_age else None

    @cached_property
    def gated(self) -> bool:
        """Whether the age at entry sets how people are shared among the stages. See `stage_rates`."""
        return self.by_entry is not None and not _is_fixed(self.by_entry)

    @cached_property
    def main(self) -> Target:
        """The exit whose flux is found as the balance of the others, as that of a duration may have no density."""
        return max(self.hazards, key=lambda pair: isinstance(pair[1], Duration) + _is_fixed(pair[1]))[0]

    def at(self, values: tuple[float, ...]) -> Stages:
        """With these values of its `names`."""
        return _stages(self, values)


def _is_fixed(term: Term) -> bool:
    return isinstance(term, Duration) and term.kind == "fixed"


@dataclass(frozen=True, eq=False)
class Stages:
    """A clock at its parameter values. Arrays have a leading axis for the `ages`."""

    clock: Clock
    parameters: Mapping[str, float]
    _coarser: dict[Level, Stages] = field(default_factory=dict, repr=False)

    @cached_property
    def ages(self) -> Array:
        """As many as resolve the dependence on the age at entry."""
        if (term := self.clock.by_entry) is None:
            return self._chebyshev_ages(_AGES) if self.clock.by_age else np.zeros(1)
        if _is_fixed(term):
            return self._chebyshev_ages(max([0, *(len(own.series) for own in self.passages)]) + 6)
        for count in _AGES * np.array([1, 2, 4]):
            means = self._means(ages := self._chebyshev_ages(count))
            times = np.geomspace(means.min() / 3, 3 * means.max(), 8)
            survival = np.exp(distribution_of(term, self.parameters, means[:, None]).log_survival(times))
            if np.abs(chebyshev_series(survival)[-8:]).max() < _RESOLVED:
                break
        return ages

    def _chebyshev_ages(self, count: int) -> Array:
        return self.clock.max_age * (1 + chebyshev.chebpts1(count)) / 2

    def _means(self, entries: Array) -> Array:
        assert (term := self.clock.by_entry)
        means = self._sampled(term.mean, entries, np.zeros(()))
        if (bad := ~((means > 1e-12) & (means < 1e12))).any():
            where = f"for entry at age {entries[bad].flat[0]:.4g}"
            raise ModelError(f"it is {means[bad].flat[0]:.6g} {where}. It must be positive.", f"{term.key}.mean")
        return means

    @cached_property
    def varying(self) -> Passage | None:
        """Of a fixed duration that depends on the age at entry, if anybody lives to end it."""
        if (term := self.clock.by_entry) is None or not _is_fixed(term):
            return None
        exits = (ages := np.linspace(0, end := self.clock.max_age, 2000)) + self._means(ages)
        if exits.min() >= end:
            return None
        if (np.diff(np.minimum(exits, end)) < 0).any() or (found := passage_for(self._means, end)) is None:
            raise ModelError(
                "this changes too fast with the age at entry: who enters later must leave later, and the length must "
                "change little within one stay. Give each range of ages at entry a compartment of its own.",
                f"{term.key}.mean",
            )
        return found

    @cached_property
    def passages(self) -> list[Passage]:
        """From each of the `jumps` to the next."""
        return [self.varying] if self.varying else list(map(Passage, np.diff(self.jumps).tolist()))

    @cached_property
    def lengths(self) -> Array:
        """The longest time that each takes."""
        ages = np.linspace(0, min(self.clock.max_age, 1e9), 50)
        return np.array([own.time(ages, 1).max() for own in self.passages])

    def fronts(self, entries: Array) -> Array:
        """The ages (jump, entry) at which those who enter at these reach each jump."""
        return entries + np.cumsum([own.time(entries, 1) for own in self.passages], axis=0)

    def _sampled(self, tree: Node, ages: Array, times: Array) -> Array:
        """Nobody entered before birth, so the formula is followed there only if it has values."""
        shape = np.broadcast_shapes(ages.shape, times.shape)
        values = np.broadcast_to(evaluate(tree, {**self.parameters, "a": ages, TAU: times}), shape)
        if (unborn := (ages < times) & ~np.isfinite(values)).any() and "a" in tree.names:
            return np.where(unborn, evaluate(tree, {**self.parameters, "a": times, TAU: times}), values)
        return values

    @cached_property
    def fixed(self) -> float:
        """The length of its fixed duration, if anybody lives to end it. Its mean length, if that varies."""
        if self.clock.by_entry:
            return self.varying.length if self.varying else np.inf
        terms = [term for _, term in self.clock.hazards if isinstance(term, Duration) and _is_fixed(term)]
        length = moments(terms[0], self.parameters)[0] if terms else np.inf
        return length if length < self.clock.max_age else np.inf

    @cached_property
    def _switches(self) -> list[Array]:
        """The times at which a term jumps or kinks."""
        edges, found = np.append(0, 4.0 ** np.arange(-12, 13)), [np.array([self.fixed])]
        for term in self.clock.terms:
            found += [
                np.array(node.data[0]) for node in term.tree.walk() if node.operator == "table" and TAU in node.names
            ]
            found += [np.array(node.data.breaks) for node in term.tree.walk() if node.operator == "call"]
            for gap in (difference(*pair) for pair in switches(term.tree)):
                if TAU in gap.names:
                    found.append(sign_changes(partial(self._sampled, gap, np.zeros(())), edges, 64))
        return found

    @cached_property
    def _unreached(self) -> float:
        """Just before the first switch that nobody stays to see. The rates are held from there, so it needs no edge."""
        mesh = Mesh(merge(*self._switches, end=1e12), element("galerkin", 16))
        plain = [term.tree for _, term in self.clock.hazards if not (isinstance(term, Duration) or self.clock.by_age)]
        rates = sum((self._sampled(tree, np.zeros(()), mesh.nodes[:-1]) for tree in plain), 0 * mesh.nodes[:-1])
        lost, times = (rates * mesh.weights[:-1]).sum(axis=1).cumsum(), mesh.edges[1:-1]
        return float(times[(times >= self.clock.max_age) | (lost > _GONE)].min(initial=np.inf)) * (1 - 1e-9)

    @cached_property
    def jumps(self) -> Array:
        """The ends of the pieces that have polynomials, with zero."""
        times = merge(*(own[own < self._unreached] for own in self._switches), end=min(self.fixed, 1e12))
        return times if self.fixed < np.inf else times[:-1]

    @cached_property
    def growth(self) -> float:
        """The data are multiplied by exp(-growth tau). With more effort their tail counts for more, as it does in an
        eigenvalue that decays."""
        if self.fixed < np.inf:
            return 0.0
        if not self.clock.resolution.effort:
            return _GROWTH / self.clock.max_age
        first, last = self.first, self.jumps[-1]
        faded = first.mesh.edges[-1] - last
        survey = Mesh(
            merge(first.mesh.edges, last + faded * 1.2 ** np.arange(40), end=last + 1e4 * faded), first.mesh.element
        )
        gone = survey.nodes[first.data(survey, self.ages[[0, -1]])[0].any(axis=0)].max() - last
        return first.growth - min(
            _RAISED * self.clock.resolution.effort / faded, max(3 * _RAISED / gone, first.growth / 2)
        )

    @cached_property
    def first(self) -> Stages:
        """At the first resolution."""
        if self.clock.resolution == Resolution():
            return self
        return Stages(replace(self.clock, resolution=Resolution()), self.parameters)

    def _hazard(self, term: Term, mesh: Mesh, ages: Array) -> tuple[Array, Array]:
        """It, and its integral since entry."""
        times, now = mesh.nodes, ages[:, None, None]
        if isinstance(term, Duration):
            if _is_fixed(term):
                return 0 * times, 0 * times
            means = self._sampled(term.mean, now - times, np.zeros(())) if "a" in term.mean.names else None
            means = self._means(now) if self.clock.gated else means
            own = distribution_of(term, self.parameters, means)
            return own.hazard(times), -own.log_survival(times)
        rates = self._sampled(term.tree, now, held := np.minimum(times, self._unreached))
        if "a" not in term.tree.names:
            return rates, accumulated(mesh, np.clip(np.nan_to_num(rates), -1e100, 1e100))
        along = self._sampled(term.tree, (now - times)[..., None, None] + times, held)
        along = accumulated(mesh, np.clip(np.nan_to_num(along), -1e100, 1e100))
        return rates, np.einsum("aknkn->akn", along)

    def data(self, mesh: Mesh, ages: Array) -> tuple[Array, dict[Any, Array]]:
        """Survival (age, panel, node), with the factor that makes it fade; and the hazard to each target, the factors
        and the weights, by target or term."""
        lost = np.zeros((len(ages), *mesh.nodes.shape))
        rates: dict[Any, Array] = {}
        own: dict[Term, Array] = {}
        held = np.minimum(mesh.nodes, self._unreached)
        for target, term in self.clock.hazards:
            with located(term.key):
                own[term], integral = self._hazard(term, mesh, ages)
            rates[target], lost = rates.get(target, 0) + own[term], lost + integral
        for term in (*self.clock.factors, *self.clock.weights):
            with located(term.key):
                rates[term] = own[term] = self._sampled(term.tree, ages[:, None, None], held)
        gone = np.maximum.accumulate(lost.reshape(len(ages), -1) > _GONE, axis=1).reshape(lost.shape)
        living = ~gone & (
            mesh.nodes <= (ages[:, None, None] if self.clock.by_age and not self.clock.gated else self.clock.max_age)
        )
        for term, values in own.items():
            if (bad := living & ~(((values >= 0) | (term in rates)) & (np.abs(values) < 1e100))).any():
                raise ModelError(
                    f"its part in tau is {np.broadcast_to(values, bad.shape)[bad][0]:.3g} at about tau = "
                    f"{np.broadcast_to(mesh.nodes, bad.shape)[bad][0]:.2g}, while people still stay. It must be finite "
                    'and not negative. Bound it with max(..., 0), or end the stay with duration = "fixed".',
                    term.key,
                )
        fading = self.growth * np.maximum(mesh.nodes - self.jumps[-1], 0)
        survival = np.exp(-np.maximum(lost, 0) - fading) * ~gone
        return survival, {key: np.where(survival > 0, np.nan_to_num(rate), 0.0) for key, rate in rates.items()}

    def _integrands(self, mesh: Mesh, ages: Array) -> Array:
        """(function, panel, node): all that w is integrated against, in units of the greatest integral of each kind."""
        survival, rates = self.data(mesh, ages)
        if self.clock.hazards:
            del rates[self.clock.main]
        stays, mean = [survival], (survival * mesh.weights).sum(axis=(1, 2)).max()
        for term, greatest in zip(self.clock.factors, self.clock.multiples, strict=True):
            exposure, whole = accumulated(mesh, rates[term]), (rates[term] * survival * mesh.weights).sum() / len(ages)
            multiples = greatest * _SHARES if greatest else _STRENGTHS / (whole or 1)
            stays += [survival * np.exp(-np.maximum(multiple * exposure, 0)) for multiple in multiples]
        kinds = [np.concatenate([stay * rate for stay in stays]) for rate in (1 / mean, *rates.values())]
        return np.concatenate([kind / ((np.abs(kind) * mesh.weights).sum(axis=(1, 2)).max() or 1) for kind in kinds])

    @cached_property
    def mesh(self) -> Mesh:
        """It resolves the integrands, and serves only to integrate them."""
        ages, last, end = self.ages[:: max(len(self.ages) // 4 - 1, 1)], self.jumps[-1], self.fixed
        if end == np.inf:
            survey = Mesh(
                merge(self.jumps, last + 4.0 ** np.arange(-9 if last else -23, 14), end=last + 4.0**14),
                element("galerkin", 6),
            )
            parts = (np.abs(self._integrands(survey, ages)) * survey.weights).max(axis=0).ravel()
            needed = np.flatnonzero(np.cumsum(parts[::-1])[::-1] > _FADED).max(initial=0) + 1
            if needed == len(parts):
                raise ModelError(
                    "people may stay in this compartment for ever, or nearly, so with ages its time since entry needs "
                    "a finite population.max_age. Give one, or a faster way out.",
                    self.clock.terms[0].key,
                )
            end = max(survey.nodes.ravel()[needed], 1.01 * last)
        later = [] if end == last else last + (end - last) * 4.0 ** np.arange(-6, 0)
        edges, rule = merge(self.jumps, later, end=end), element("galerkin", max([16, *self.degrees]))
        while True:
            mesh = Mesh(edges, rule)
            integrands = self._integrands(mesh, ages)
            if (peaks := np.abs(integrands[:, 0]).max()) * end > _HIGHEST and peaks > 2 * np.abs(integrands[:, 1:]).max(
                initial=0
            ):
                raise ModelError(
                    "with ages, a weight or a competing hazard must be finite at tau = 0. Bound it with min().",
                    (self.clock.weights or self.clock.terms)[0].key,
                )
            rough = mesh.tails(integrands).max(axis=0) * mesh.widths > 1e-13
            if not rough.any() or mesh.panels > _MOST_PANELS:
                return mesh
            edges = merge(split(edges, 1 + rough), [edges[1] / 4] if rough[0] else [], end=end)

    @cached_property
    def degrees(self) -> list[int]:
        """How many polynomials there are between each two jumps."""
        resolution, choices = self.clock.resolution, np.arange(1, STAGES + 1)
        needed = 1 + _radians(choices).searchsorted(resolution.frequency * self.lengths)
        if needed.sum() > STAGES:
            raise ModelError(f"an oscillation this fast needs more than {STAGES} stages.", self.clock.terms[0].key)
        return np.maximum(needed, RESOLUTIONS[resolution.effort][0]).tolist()

    @property
    def frequency(self) -> float:
        """Up to which they pass an oscillation."""
        return float((_radians(np.array(self.degrees)) / self.lengths).min(initial=np.inf))

    def missing_for(self, size: float) -> float:
        """The frequency at which even the rough ones follow exp(z t) to rounding, for |z| = size; zero if they do."""
        lengths = self.lengths
        needed = 1.15 * size * lengths + 8 * (size * lengths) ** (1 / 3) + 4
        return float((needed / lengths)[needed > _radians(np.array(self.degrees))].max(initial=0.0))

    @cached_property
    def line(self) -> DelayLine:
        (_, tol, most), mesh, jumps = RESOLUTIONS[self.clock.resolution.effort], self.mesh, self.jumps
        bases = [
            legendre_basis(mesh, *ends, degree) for ends, degree in zip(pairwise(jumps), self.degrees, strict=True)
        ]
        kept = [np.arange(degree) < degree - 2 - degree // 12 for degree in self.degrees]
        growth = np.zeros(sum(self.degrees))
        if self.fixed == np.inf:
            data = self._integrands(mesh, self.ages)
            basis, rough = hankel_basis(mesh, jumps[-1], data / np.sqrt(len(self.ages)), tol, most)
            bases, kept = [*bases, basis], [*kept, np.arange(len(basis)) < rough]
            growth = np.append(growth, np.full(len(basis), self.growth))
        return DelayLine(mesh, np.concatenate(bases), np.concatenate(kept), growth, jumps)

    def at_level(self, level: Level) -> Stages:
        """Those whose `line` the equations of this level follow."""
        if level in ("fine", "shared"):
            return self
        if level not in self._coarser:
            orders = np.concatenate([[], *(np.arange(degree) / degree for degree in self.degrees)])
            flags = {"exact": orders < 1, "fewer": self.line.kept[: len(orders)], "half": orders < 0.5}
            own = self._coarser[level] = Stages(self.clock, self.parameters)
            known = {name: value for name, value in vars(self).items() if name != "_coarser"}
            vars(own).update(known, mesh=self.mesh, line=self.line.coarser(flags[level]))
        return self._coarser[level]

    @property
    def size(self) -> int:
        return len(self.line.basis) + self.clock.gated

    @property
    def dense(self) -> bool:
        """Whether the rough equations have a matrix of their own, which is not tridiagonal."""
        return len(self.jumps) > 1

    @cached_property
    def floor(self) -> float:
        """To its left, roots may belong to the stages: a few modes stand for a tail that has none."""
        if self.fixed < np.inf or self.line.kept.all():
            return -np.inf
        slowest, life = np.linalg.eigvals(self.line.matrix()).real.max(), self.clock.max_age
        return float(min(_SHORT_OF_MODE * slowest - _MAGNIFIED / 2 / life, -_MAGNIFIED / life))

    @cached_property
    def samples(self) -> tuple[Array, dict[Any, Array]]:
        return self.data(self.mesh, self.ages)

    @cached_property
    def even(self) -> bool:
        """Whether each of the factors is constant between two jumps."""
        rates, edges = self.samples[1], self.mesh.midpoints.searchsorted(self.jumps).tolist()
        pieces = [rates[term][:, first:last] for term in self.clock.factors for first, last in pairwise(edges)]
        return not any(np.ptp(own, axis=(1, 2)).any() for own in pieces)

    @cached_property
    def mean(self) -> float:
        """Roughly, the time of a stay."""
        if self.growth < 0:
            return self.first.mean
        return float((self.samples[0] * self.mesh.weights).sum() / len(self.ages))


def chebyshev_series(values: Array) -> Array:
    return np.tensordot(
        np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(len(values)), len(values) - 1)), values, 1
    )


@lru_cache(maxsize=32)
def _stages(clock: Clock, values: tuple[float, ...]) -> Stages:
    return Stages(clock, dict(zip(clock.names, values, strict=True)))

"""The stay in a compartment that is followed in tau, the time since entry: how long it can last, and who is left.

It ends in one of three ways. A fixed duration moves everyone on. Or the rates stop depending on tau, and those who
remain join a tail, which is an ordinary differential equation. Or so few remain that the rest is cut off.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from age_operators.arrays import EPS, Array, Function
from age_operators.mesh.panels import merge
from age_operators.mesh.piecewise import Piecewise, approximate

from ...base.errors import ModelError, located
from ...model.compiled import Term
from ...model.distributions import Distribution, distribution_of
from ...model.durations import Duration, moments
from ...model.tree import TIME, Node, constant, evaluate, substituted, variable
from .host import from_mortality
from .rates import Values, along, bind_rate, cancellations, declared_breaks, from_cache, has_python, scaffold

Exits = tuple[tuple[int | None, Term], ...]  # each with its target; None is death

_log = logging.getLogger(__name__)
_NEGLIGIBLE = 38.0  # a stay is cut off where what is left of every integral has fallen by this power of e
_CRUDER = 0.87  # by this share of that power at the lower degree, which is always an earlier one of the times looked at
_COUNTABLE = 9.0  # a count needs what is cut off to be smaller by this power of e
_FIRST, _LAST = 4.0**-20, 4.0**17  # the times that are looked at
_TRIALS = np.array([[0.00137], [0.61], [113.0]])  # values of the forces, and times


@dataclass(frozen=True, eq=False)
class Stay:
    """Survival is from mortality and the exits that depend on no force and not on time."""

    end: float
    cutoff: float  # a cruder end, to measure the effect of cutting off
    beyond: float  # from `end` on, rates have the values of this tau
    has_tail: bool
    fixed_exit: tuple[int | None, ...]  # the target of a fixed duration that ends it, if one does
    mortality: float
    hazards: dict[int | None, Function]  # of those exits, by target
    parts: tuple[Function, ...]  # of the logarithm of survival
    errors: tuple[Function, ...]  # of those parts that are not exact to rounding
    distributions: tuple[Distribution, ...]
    breaks: Array
    absorbed: frozenset[int | None]  # the targets of the exits that survival accounts for
    exits: Exits
    bounded: bool  # whether nobody can stay past some time
    floor: float  # to the right of it, what is cut off is negligible even when it is multiplied by exp(-z tau)

    @property
    def is_cut_off(self) -> bool:
        return not (self.has_tail or self.fixed_exit)

    @property
    def driven(self) -> bool:
        """Whether some exit depends on a force, or on time."""
        return len(self.absorbed) < len(self.exits)

    def last_loss(self, values: Mapping[str, float]) -> tuple[float, float]:
        """The rate at which people leave in the end, with its error; infinite if it grows without limit.

        `values` are those of the parameters and forces.
        """
        if self.bounded:
            return np.inf, 0.0
        times = np.full(2, self.beyond) if self.has_tail else self.end * 10.0 ** np.array([0, 1, 3, 6, 9, 15, 30, 60])
        rates = np.full(len(times), self.mortality + sum(own.last_hazard for own in self.distributions))
        for _, term in self.exits:
            for k, time in enumerate(times if not isinstance(term, Duration) else ()):
                try:
                    rates[k] += evaluate(term.tree, {**values, **term.under(values), "a": time})
                except ModelError as error:  # a Python function need not work so late
                    _log.debug("no rate at tau = %g: %s", time, error)
                    rates[k] = np.nan
        rates = np.append([np.inf, np.inf], rates[rates >= 0])
        grows = rates[-1] > min(1.2 * rates[-2], 1e90)
        return (np.inf, 0.0) if grows else (float(rates[-1]), float(min(abs(rates[-1] - rates[-2]), rates[-1])))

    def survival(self, times: Array, rough: bool = False) -> Array:
        """Zero after the end."""
        inside = np.minimum(times, self.end * (1 - 4 * EPS))
        logs = sum((part(inside) for part in self.parts), -self.mortality * inside)
        logs = logs - sum(error(inside) for error in self.errors) if rough else logs
        return np.exp(logs) * (times <= (self.cutoff if rough else self.end))

    def density(self, target: int | None, times: Array, rough: bool = False) -> Array:
        """Of the time at which people leave for the target."""
        return self.hazards[target](np.minimum(times, self.end * (1 - 4 * EPS))) * self.survival(times, rough)

    @cached_property
    def mean(self) -> float:
        """Roughly."""
        times = self.end * 0.8 ** np.arange(120.0)
        return float(self.survival(times) @ times * -np.log(0.8))

    @cached_property
    def surveys(self) -> list[Piecewise]:
        """They show a mesh where the densities of the durations are narrow or infinite."""
        edges = merge(scaffold(self.end, True), end=self.end)
        return [
            approximate(
                lambda times, own=own: own.hazard(times) * np.exp(own.log_survival(times)),  # type: ignore[misc]
                merge(edges, own.mean * np.array([0.2, 0.8, 1.0, 1.2, 5, 25]), end=self.end),
                tol=1e-10,
            )
            for own in self.distributions
        ]


@lru_cache(maxsize=256)  # a term is bound once for each object, so the same arguments must give the same one
def levelled(term: Term, end: float, beyond: float) -> Term:
    """The rate on a mesh that may go on past the `end` of a stay, where its formula need not be valid."""
    age, later = variable("a"), substituted(term.tree, "a", constant(beyond))
    within = substituted(term.tree, "a", Node("min", (age, constant(end)))) if has_python(term.tree) else term.tree
    return Term(term.key, Node("steps", (age, constant(0.0), constant(end), within, later), 2), copies=term.copies)


def _sampled(term: Term, parameters: Mapping[str, float], times: Array) -> Array:
    """(trial, time). Its values are checked later, on the times that matter."""
    with located(term.key):
        values = evaluate(term.tree, {**dict.fromkeys(term.tree.names, _TRIALS), **parameters, "a": times})
    return np.clip(np.nan_to_num(np.broadcast_to(values, (len(_TRIALS), len(times)))), 0, 1e200)


def _remaining(
    hazards: list[Term],
    sources: tuple[Term, ...],
    parameters: Mapping[str, float],
    known: Function,
    ends: tuple[float, float],
) -> tuple[Array, Array]:
    """Times that grow geometrically, and the logarithm of the greatest share of any integral that lies beyond each."""
    (latest, depth), start, lost = ends, _FIRST, 0.0
    times, remaining, peaks = [], [], np.full((2 + len(sources), 1), -np.inf)
    while start < latest:
        grid = np.minimum(start * 4 ** np.linspace(0, 1, 25), latest * (1 - 16 * EPS))
        hazard = sum((_sampled(term, parameters, grid)[0] for term in hazards), 0 * grid)
        integral = lost + np.cumsum(np.minimum(hazard[1:], hazard[:-1]) * np.diff(grid))
        grid, lost, start = grid[1:], integral[-1], 4 * start
        weights = [np.ones(len(grid)), grid, *(grid * _sampled(term, parameters, grid).max(axis=0) for term in sources)]
        logs = np.log(np.maximum(weights, 1e-300)) + known(grid) - integral
        peaks = np.maximum(peaks, logs.max(axis=1, keepdims=True))
        times.append(grid)
        remaining.append(logs - np.where(np.array(weights) > 0, 0, np.inf))
        if (remaining[-1][:, -1:] < peaks - depth - 2).all():
            break
    return np.concatenate(times), (np.concatenate(remaining, axis=1) - peaks).max(axis=0)


def _pole(term: Term, parameters: Mapping[str, float]) -> float:
    """The first time at which a hazard becomes infinite, as that of a uniform duration does: nobody stays longer."""
    if has_python(term.tree):  # it need not be defined so far out
        return np.inf
    times = np.geomspace(_FIRST, _LAST, 900)
    for _ in range(12):
        with located(term.key):
            values = along(term.tree, parameters, "a", times)
        if not (k := int(np.argmin((values >= 0) & (values < np.inf)))):
            return np.inf
        before, last = values[k - 1], times[k]
        times = np.linspace(times[k - 1], last, 33)
    return float(last) if 1e9 / last < before < 1e100 else np.inf


def _settling_time(term: Term, parameters: Mapping[str, float], times: Array, depth: float) -> float:
    """From when the rate keeps the value that it has at the last of the times."""

    def last_change(times: Array) -> float:
        values = _sampled(term, parameters, times)
        gaps = np.abs(values - values[:, -1:])
        changing = (gaps > 4 * EPS * values[:, -1:]) & (gaps * times > np.exp(-depth) * (gaps * times).max())
        return float(times[np.flatnonzero(changing.any(axis=0)).max(initial=-1) + 1])

    if last_change(times) > times[-1] / 3:
        return np.inf
    # A brief change may lie between the times, but only where the expression jumps or a part of it vanishes.
    values, features = {**dict.fromkeys(term.tree.names - {"a"}, 0.61), **parameters}, [times]
    with located(term.key):
        for end in times[-1] * 1e-3 ** np.arange(5):
            edges = scaffold(end, True)
            breaks = declared_breaks(term.tree, values, edges)
            features += [breaks, breaks * (1 - 1e-9), cancellations(term.tree, values, edges)]
    return last_change(np.unique(np.concatenate(features)))


def _check_late(terms: list[Term], parameters: Mapping[str, float], times: Array, beyond: float) -> None:
    """The `times` are those at which people still stay. A tail has the rates of the time `beyond`."""
    times = np.append(times, beyond)
    for term in terms:
        with located(term.key):
            values = along(term.tree, {**dict.fromkeys(term.tree.names, 0.0), **parameters}, "a", times)
        if values[-1] < 0:
            raise ModelError(
                f"it is negative from about tau = {times[np.argmax(values < 0)]:.2g} on, "
                "while people still stay. Bound it with max(..., 0).",
                term.key,
            )
        if values.max() > 1e150:
            raise ModelError(
                "it grows with tau about as fast as people leave, or faster, so its integral over a stay is infinite "
                "or too large. Bound it with min().",
                term.key,
            )


@lru_cache(maxsize=64)
def _stay(values: Values, exits: Exits, sources: tuple[Term, ...], mortality: float, effort: int) -> Stay:
    parameters, depth = dict(values), min(_NEGLIGIBLE * 2**effort, 300)
    durations = {target: term for target, term in exits if isinstance(term, Duration)}
    fixed = {target: moments(term, parameters)[0] for target, term in durations.items() if term.kind == "fixed"}
    spread = {to: distribution_of(term, parameters) for to, term in durations.items() if to not in fixed}
    rates = {to: term for to, term in exits if to not in durations and term.tree.names <= {"a", *parameters}}
    poles = {target: _pole(term, parameters) for target, term in rates.items()}
    if (pole := min(poles.values(), default=np.inf)) < min(fixed.values(), default=_LAST) * (1 - 1e-12):
        fixed = {min(poles, key=poles.__getitem__): pole}
    latest = min(fixed.values(), default=_LAST)
    if len(first := [target for target in fixed if fixed[target] == latest]) > 1:
        raise ModelError("two fixed durations end at once. Make one of them shorter.", durations[first[1]].key)

    def known(times: Array) -> Array:
        return sum((own.log_survival(times) for own in spread.values()), -mortality * times)

    times, remaining = _remaining(list(rates.values()), sources, parameters, known, (latest, depth))
    after = [np.flatnonzero(remaining > -fall).max(initial=0) + 1 for fall in (depth, depth * _CRUDER)]
    end = cutoff = float(times[after[0]]) if after[0] < len(times) else latest if fixed else np.inf
    terms = [term for term in (*(term for _, term in exits), *sources) if "a" in term.tree.names]
    settled = np.inf if durations or fixed else max(_settling_time(term, parameters, times, depth) for term in terms)
    if has_tail := settled < end:
        end = cutoff = settled if settled > times[0] else min(end, 1.0)
    elif end == np.inf:
        raise ModelError(
            "people may stay in this compartment for ever, or nearly, and its rates never stop changing with tau. "
            "Give a mortality or a faster way out, or hold the rates from some time on, with min(tau, 50).",
            (terms or list(durations.values()))[0].key,
        )
    elif end < latest:
        cutoff = float(times[after[1]])
    beyond = float(times[-1]) if has_tail else end / 2
    _check_late(terms, parameters, times if has_tail else times[times < end], beyond)
    bound = {target: bind_rate(term, parameters, end, True) for target, term in rates.items()}
    survivals = [from_mortality(rate, scaffold(end, True)) for rate in bound.values()]
    last = tuple(first) if end == latest else ()
    floor = -np.inf if last else (_COUNTABLE + (-_CRUDER * depth if has_tail else remaining[after[1]])) / cutoff
    return Stay(
        end=end,
        cutoff=cutoff,
        beyond=beyond,
        has_tail=bool(has_tail),
        fixed_exit=last,
        mortality=mortality,
        hazards={**{target: own.hazard for target, own in spread.items()}, **bound},
        parts=(*(own.log_survival for own in spread.values()), *(part for part, _ in survivals)),
        errors=tuple(error for _, error in survivals if error),
        distributions=tuple(spread.values()),
        breaks=np.concatenate([[cutoff, end], *(rate.breaks for rate in bound.values())]),
        absorbed=frozenset({*durations, *rates}),
        exits=exits,
        bounded=bool(fixed),
        floor=float(floor),
    )


def stay_of(
    exits: Exits, sources: tuple[Term, ...], parameters: Mapping[str, float], mortality: float, effort: int
) -> Stay:
    """`effort` lengthens a cut-off."""
    trees = [tree for term in (*(term for _, term in exits), *sources) for tree in term.trees]
    constants = {name: value for name, value in parameters.items() if name != TIME}
    return from_cache(_stay, trees, constants, exits, sources, mortality, effort)

"""The reference host of a population whose births and deaths change.

It only scales the unknowns: the equations have the difference between its rates and the true ones. So it need not be
accurate, but it keeps the field near one if it is near a steady state.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.newton import bracketed_root

from ...model.compiled import Compiled, Demography, Term
from ...model.model import Model, compiled_of, recompiled
from ...model.tree import TIME, Node, constant, evaluate, substituted
from .rates import Values, from_cache, scalar

_PHASES = 48  # of a period, over which a rate is averaged
_AGES = 1000
_SIZES = np.geomspace(1e-12, 1e15, 55)  # among which a steady population is sought


@lru_cache(maxsize=64)
def averaged(term: Term, period: float) -> Term:
    """Roughly its mean over a period."""
    if TIME not in term.tree.names:
        return term
    phases = (substituted(term.tree, TIME, constant(period * (k + 0.5) / _PHASES)) for k in range(_PHASES))
    return Term(term.key, Node("/", (Node("+", tuple(phases)), constant(_PHASES))))


def _typical(compiled: Compiled, host: Demography, parameters: Mapping[str, float]) -> tuple[float, dict[str, float]]:
    """The birth rate and the totals of the greatest steady population in which everyone has the host's rates.

    If there is none, they are those of the population that comes nearest to replacing itself, or of size one.
    """
    bounded = host.max_age < np.inf
    edges = (
        np.linspace(0, host.max_age, _AGES)
        if bounded
        else np.r_[0, np.geomspace(1e-6, 1e9, (3 if host.ages else 1) * _AGES)]
    )
    ages, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

    def sampled(term: Term | None, totals: Mapping[str, float]) -> Array:
        return np.nan_to_num(evaluate(term.tree, {**parameters, **totals, "a": ages}) if term else 0.0)

    def survival(totals: Mapping[str, float]) -> Array:
        hazards = np.clip(sampled(host.mortality, totals), 0, 1e100) * widths
        return widths * (
            sampled(host.survival, {}) if host.survival else np.exp(hazards / 2 - np.cumsum(hazards, axis=-1))
        )

    alive, shares = survival(dict.fromkeys(compiled.totals, 1.0 if host.mortality else 0.0)), {}
    alive = max(alive, survival(dict.fromkeys(compiled.totals, 0.0)), key=lambda own: own.sum() * (own[-1] < 1e-3))
    for name, weights in compiled.totals.items():
        healthy = [(sampled(weight, {}) * alive).sum() for i, weight in weights.items() if not compiled.infected[i]]
        shares[name] = float(max(healthy, default=0.0) / (alive.sum() + 1e-300))

    def totals(size: Any) -> dict[str, Any]:
        return {name: size * share for name, share in shares.items()}

    def surplus(size: Any) -> Any:
        alive = survival(own := totals(np.expand_dims(size, -1)))
        births = (
            sampled(host.fertility, own) if host.fertility else scalar(host.births, parameters) if host.births else 1
        )
        return np.minimum((births * alive).sum(axis=-1) / (1.0 if host.fertility else size), 1e6) - 1 + 0 * size

    if not (host.ages or host.mortality):
        return 1.0, totals(1.0)
    values = surplus(_SIZES)
    if len(changes := np.flatnonzero(np.diff(values > 0))):
        k = max(changes, key=lambda own: (values[own] > 0, own))  # an Allee threshold, if nothing limits growth
        size = bracketed_root(surplus, _SIZES[k], _SIZES[k + 1], values[k], values[k + 1], 1e-12 * _SIZES[k])
    elif values.max() > max(values[0], values[-1]) + 1e-3:
        size = float(_SIZES[values.argmax()])
    else:  # or less, if crowding is already felt there
        size = float(
            _SIZES[(np.abs(values - values[0]) < 0.1 * abs(1 + values[0])) & (_SIZES < 1.1)].max(initial=1e-12)
        )
    return size / (survival(totals(size)).sum() + 1e-300), totals(size)


@lru_cache(maxsize=32)
def _reference(values: Values, compiled: Compiled) -> tuple[Demography, dict[str, float]]:
    host, parameters = compiled.demography, dict(values)
    if compiled.period and (period := scalar(compiled.period, parameters)):
        mortality, fertility = (term and averaged(term, period) for term in (host.mortality, host.fertility))
        host = replace(host, mortality=mortality, fertility=fertility)
    if not (compiled.totals or compiled.density_dependent):
        return host, {}
    with np.errstate(all="ignore"):
        births, totals = _typical(compiled, host, parameters)
    if compiled.density_dependent:  # given births keep it from growing
        host = replace(host, births=Term("population.fertility", constant(births)))
    return host, totals


def reference(compiled: Compiled, parameters: Mapping[str, float]) -> tuple[Demography, dict[str, float]]:
    """Its demography, and the totals at which that is to be taken."""
    host = compiled.demography
    terms = [term for term in (host.mortality, host.survival, host.fertility, host.births) if term]
    if not (compiled.totals or compiled.density_dependent or any(map(compiled.varies, terms))):
        return host, {}
    terms += [weight for weights in compiled.totals.values() for weight in weights.values()]
    parameters = {**parameters, **dict(compiled.reference_at)}
    return from_cache(_reference, [term.tree for term in (*terms, compiled.period) if term], parameters, compiled)


def with_held_reference(model: Model, name: str, values: Sequence[float]) -> Model:
    """With one reference host for all values of a parameter: the greatest at these. Cycles are measured against it, and
    so would not seem to shrink if it shrank with them."""
    compiled = compiled_of(model)

    def size(value: float) -> float:
        return sum(reference(compiled, {**model.parameters, name: value})[1].values())

    if not (compiled.density_dependent and compiled.totals):
        return model
    return recompiled(model, replace(compiled, reference_at=((name, max(values, key=size)),)), model.parameters)

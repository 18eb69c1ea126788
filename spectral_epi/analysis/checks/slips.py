"""Warnings about flows and parameters that cannot be doing what was meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from age_operators.structured.graphs import reachability
from spectral_epi.equations.coefficients.rates import has_python
from spectral_epi.equations.problem import Problem
from spectral_epi.model.compiled import Term
from spectral_epi.model.model import compiled_of
from spectral_epi.model.tree import evaluate, limits_of

from .implied import age_weights

_NOBODY = 1e-4  # a share of the population: fewer than the centenarians of a long-lived one


def _campaign_shares(problem: Problem) -> list[Term]:
    return list(dict.fromkeys(campaign.share for campaign in compiled_of(problem.model).campaigns))


def _empty_windows(problem: Problem) -> Iterator[str]:
    for term in [*(rate.term for rate in problem.rates), *_campaign_shares(problem)]:
        for node in term.tree.walk():
            if node.operator != "between":
                continue
            age, lo, hi = node.arguments
            if "a" not in age.names and "a" in hi.names and "a" not in lo.names:
                yield f"{term.key}: the age comes first in between(a, lo, hi). Check the order."
            elif not lo.names | hi.names and evaluate(lo, {}) >= evaluate(hi, {}):
                yield (
                    f"{term.key}: between(a, lo, hi) is zero unless lo < hi, so it holds for nobody. "
                    "Age one is between(a, 1, 2)."
                )


def _too_old(problem: Problem) -> Iterator[str]:
    """A campaign or a flow that acts only at ages that nobody reaches. One that is zero at all ages is switched off."""
    host, parameters = problem.host, problem.model.parameters
    for term in [*_campaign_shares(problem), *(flow.term for flow in problem.flows.values())] if host.ages else ():
        limits = limits_of(term.tree, "a", parameters)
        if not limits or has_python(term.tree):
            continue
        ages = np.append(problem.probes, limits)
        acts = evaluate(term.tree, {**dict.fromkeys(problem.model.forces, 1.0), **parameters, "a": ages}) > 0
        if not acts.any():
            continue
        first = ages[acts].min()
        if age_weights(problem)[problem.probes >= first].sum() < _NOBODY:
            yield (
                f"{term.key} reaches {'nobody' if first >= host.end else 'next to nobody'}: it begins at age "
                f"{first:g}, and the mean age is {host.mean_age:.3g}. Give its ages in the unit of max_age: "
                f'in years, {first:g} months are "{first:g} / 12".'
            )


def _unreachable(problem: Problem) -> list[str]:
    """The compartments that no birth, flow, pulse or campaign can fill."""
    links = np.zeros((problem.width, problem.width), dtype=bool)
    campaigns = [(campaign.origin, campaign.target) for campaign in compiled_of(problem.model).campaigns]
    for origin, target in [*problem.moves, *problem.shares, *campaigns]:
        links[target, origin] = True
    born = [newborn for mother, newborn in problem.shares if mother != newborn] or [0]
    filled = np.asarray(reachability(links)[:, born].any(axis=1))
    return [name for i, name in enumerate(problem.model.compartments) if not filled[i]]


def slips(problem: Problem) -> list[str]:
    found = list(dict.fromkeys([*_empty_windows(problem), *_too_old(problem)]))
    if unused := [name for name in problem.model.parameters if name not in compiled_of(problem.model).names]:
        found.append(f"No rate uses {', '.join(unused)}, so changing it has no effect.")
    if names := _unreachable(problem):
        found.append(f"Nobody can reach {', '.join(names)}. Check for a flow that is missing or points the wrong way.")
    return found

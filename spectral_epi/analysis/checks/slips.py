"""Warnings about flows, parameters and functions that cannot be doing what was meant."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from spectral_epi.equations.coefficients.rates import has_python
from spectral_epi.equations.problem import Problem
from spectral_epi.model.compiled import Term
from spectral_epi.model.model import Model, compiled_of
from spectral_epi.model.tree import evaluate, limits_of

from .implied import age_weights, reachable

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
    campaigns = [(campaign.origin, campaign.target) for campaign in compiled_of(problem.model).campaigns]
    born = [newborn for mother, newborn in problem.shares if mother != newborn] or [0]
    reach = reachable(problem.width, [*problem.moves, *problem.shares, *campaigns])[:, born]
    return [name for i, name in enumerate(problem.model.compartments) if not reach[problem.owners == i].any()]


def _words(part: Any) -> Iterator[str]:
    """Those of the expressions in a part of a model, as it was written."""
    if isinstance(part, str):
        yield from re.findall(r"\w+", part)
    elif isinstance(part, Mapping | list | tuple):
        for item in part.values() if isinstance(part, Mapping) else part:
            yield from _words(item)
    elif is_dataclass(part):
        yield from _words(vars(part))
    elif getattr(part, "dtype", None) is not None and part.dtype.kind in "OU":
        yield from _words(part.tolist())


def unused_functions(model: Model) -> list[str]:
    if not model.functions:
        return []
    parts = ("population", "forces", "flows", "births", "vital", "pulses", "outcomes", "campaigns", "strata")
    used = set(_words([getattr(model, part) for part in parts]))
    return [
        f"functions.{name}: no rate uses it, so it has no effect. Name it in a flow, a kernel or a weight."
        for name in model.functions
        if name not in used
    ]


def slips(problem: Problem) -> list[str]:
    found = list(dict.fromkeys([*_empty_windows(problem), *_too_old(problem)]))
    if unused := [name for name in problem.model.parameters if name not in compiled_of(problem.model).names]:
        found.append(f"No rate uses {', '.join(unused)}, so changing it has no effect.")
    if names := _unreachable(problem):
        found.append(f"Nobody can reach {', '.join(names)}. Check for a flow that is missing or points the wrong way.")
    return found

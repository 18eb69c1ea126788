"""Warnings about flows and parameters that cannot be doing what was meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from age_operators.structured.graphs import reachability
from spectral_epi.model.model import compiled_of
from spectral_epi.model.tree import evaluate
from spectral_epi.solver.problem import Problem


def _empty_windows(problem: Problem) -> Iterator[str]:
    for rate in problem.rates:
        for node in rate.term.tree.walk():
            if node.operator != "between":
                continue
            age, lo, hi = node.arguments
            if "a" not in age.names and "a" in hi.names and "a" not in lo.names:
                yield f"{rate.term.key}: the age comes first in between(a, lo, hi). Check the order."
            elif not lo.names | hi.names and evaluate(lo, {}) >= evaluate(hi, {}):
                yield f"{rate.term.key}: between(a, lo, hi) is zero unless lo < hi. Age one is between(a, 1, 2)."


def _unreachable(problem: Problem) -> list[str]:
    """The compartments that no birth, flow or pulse can fill."""
    links = np.zeros((problem.width, problem.width), dtype=bool)
    for origin, target in [*problem.moves, *problem.shares]:
        links[target, origin] = True
    born = [newborn for mother, newborn in problem.shares if mother != newborn] or [0]
    filled = np.asarray(reachability(links)[:, born].any(axis=1))
    return [name for i, name in enumerate(problem.model.compartments) if not filled[i]]


def slips(problem: Problem) -> list[str]:
    found = list(_empty_windows(problem))
    if unused := [name for name in problem.model.parameters if name not in compiled_of(problem.model).names]:
        found.append(f"No rate uses {', '.join(unused)}, so changing it has no effect.")
    if names := _unreachable(problem):
        found.append(f"Nobody can reach {', '.join(names)}. Check for a flow that is missing or points the wrong way.")
    return found

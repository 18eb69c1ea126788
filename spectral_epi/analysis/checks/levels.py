"""The sizes of the levels without disease, and whether their contacts with each other balance."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from age_operators.arrays import Array
from spectral_epi.equations.problem import Problem, Transmission
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.model.compiled import Copies
from spectral_epi.model.model import compiled_of

from ..levels.sums import membership, strata_of
from .implied import Course, age_weights

_UNBALANCED = 0.1  # of the greater of two totals of contacts
_NEGLIGIBLE = 1e-3  # of all the contacts of the smaller party


def _cell_sizes(free: Snapshot) -> Array:
    return np.bincount(free.system.problem.cell_of, free.prevalence)


def level_sizes(free: Snapshot) -> dict[str, float]:
    problem = free.system.problem
    if not problem.strata:
        return {}
    return dict(zip(strata_of(problem.model), (membership(problem) @ _cell_sizes(free)).tolist(), strict=True))


def _factors(problem: Problem, force: Transmission, course: Course, sizes: Array) -> list[Array]:
    """For each copy of the force, means over ages and cells: its kernel, its flows' factor, and its sources' weight."""
    assert force.mixing
    ages, weights, cells = problem.probes, age_weights(problem), len(sizes)
    kernels = np.array([weights @ kernel(ages, ages) @ weights for kernel in force.kernels])
    sources = np.zeros(problem.width)
    sources[list(force.sources)] = [weight(ages) @ weights for weight in force.sources.values()]
    people = force.mixing.members * sizes + 1e-300
    by_cell = (own.reshape(cells, -1).max(axis=1) for own in (course.risk, sources))
    return [kernels, *(people @ own / people.sum(axis=1) for own in by_cell)]


def _worst(contacts: Array, levels: Array) -> tuple[float, int, int]:
    """The greatest imbalance between two levels, and those levels, of which the first reports more."""
    totals = levels @ contacts @ levels.T
    own = totals.sum(axis=1)
    matters = totals > _NEGLIGIBLE * np.minimum(own, own[:, None])
    excess = np.divide(totals - totals.T, totals, out=np.zeros(totals.shape), where=matters)
    i, j = np.unravel_index(excess.argmax(), excess.shape)
    return float(excess[i, j]), int(i), int(j)


def _unbalanced(problem: Problem, force: Transmission, copies: Copies, course: Course, sizes: Array) -> Iterator[str]:
    """The kernel is taken to count contacts. A factor in a flow or on a source may do so, or be a chance of infection;
    and so may that of the kernel between levels that never meet their own, as the sexes."""
    assert force.mixing and problem.strata
    kernels, risks, sources = _factors(problem, force, course, sizes)
    ones = np.ones(len(kernels))
    meetings = (force.mixing.members @ sizes)[:, None] * force.mixing.matrix(sizes)
    for k in copies.strata:
        stratum = problem.strata.strata[k]
        levels = 1.0 * (np.array([problem.strata.members[own] for own in stratum.levels]) @ force.mixing.members.T > 0)
        apart = not np.diag(levels @ meetings @ levels.T).any()
        readings = product([kernels, ones] if apart else [kernels], [ones, risks], [ones, sources])
        found = [_worst((own * risk)[:, None] * meetings * source, levels) for own, risk, source in readings]
        if min(found)[0] > _UNBALANCED:
            excess, i, j = found[0]
            one, other = stratum.levels[i], stratum.levels[j]
            by_level = np.ptp(levels @ kernels) > 1e-9 * (levels @ kernels).max() and not apart
            yield (
                f"forces.{force.name}.mixing.{stratum.name}: partnerships do not balance. In all, {other} has "
                f"{excess:.0%} fewer contacts with {one} than {one} has with {other}. Make size × contacts × weight "
                "the same both ways."
                + (
                    " A factor by level that does not count contacts belongs in the flow, not the kernel."
                    * bool(by_level)
                )
            )


def unbalanced(free: Snapshot, course: Course) -> Iterator[str]:
    problem = free.system.problem
    for force, compiled in zip(problem.forces, compiled_of(problem.model).forces, strict=True):
        if compiled.by_level and force.sources:
            yield from _unbalanced(problem, force, compiled.by_level, course, _cell_sizes(free))

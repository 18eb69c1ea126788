"""The next-generation operator: its eigenfunctions, and the reproduction numbers that derive from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.convergence import Round, converge
from age_operators.mesh.panels import Mesh, grade, merge, split
from age_operators.spectrum.eigenpair import generation_radius

from ..base.errors import ModelError, suggest
from ..base.estimate import Estimate, about
from ..base.functions import AgeFunction, round_ages
from ..base.progress import computation
from ..base.result import Result, Table, by_columns, by_records
from ..base.summary import Part, Section
from ..equations.discretization import MAX_NODES
from ..equations.meshing import fastest_rate, graded
from ..equations.problem import Problem
from ..model.model import require_ages
from ..model.rates import finite_number
from ..steady.generations import Generations, generations
from ..steady.perron import Perron, resolved_perron
from ..steady.threshold import Threshold
from .arguments import interval
from .levels.sums import places_among

_ROUNDS = 5  # each halves every panel of a mesh that already resolves R


def _flags(names: str | Sequence[str] | None, choices: Sequence[str], key: str) -> Array:
    names = choices if names is None else [names] if isinstance(names, str) else names
    for name in names:
        if name not in choices:
            raise ModelError(f"unknown name {name!r}. {suggest(name, choices)}", key)
    return np.isin(choices, list(names))


def _through_pools(found: Generations, z: float) -> Array:
    """The forces that the infected pools come to exert for each force on them, discounted at the rate z."""
    free, size = found.free, len(found.transfer)
    infected, by_x = len(free.x) + np.flatnonzero(free.system.problem.infected_pools), free.slopes[0]
    shifted = z * np.eye(len(infected)) - by_x[np.ix_(infected, infected)]
    if np.linalg.eigvals(shifted).real.min(initial=np.inf) <= 0:
        return np.full((size, size), np.inf)
    return by_x[:size, infected] @ np.linalg.solve(shifted, by_x[infected, :size])


def _pools_sustain(found: Generations) -> bool:
    """Whether the infection persists among the pools with no host."""
    return generation_radius(0 * found.transfer, _through_pools(found, 0.0)) == np.inf


@dataclass(frozen=True, eq=False)
class CaseType:
    """The infections between two ages, by the flagged channels of forces, into the flagged infected compartments."""

    lo: float
    hi: float
    channels: Array
    into: Array

    def limits(self, problem: Problem) -> Array:
        """The ages at which a mesh needs an edge."""
        return np.array([age for age in (self.lo, self.hi) if 0 < age < problem.host.end])

    def within(self, mesh: Mesh) -> Array:
        return (mesh.midpoints > self.lo) & (mesh.midpoints < self.hi)


@dataclass(frozen=True, eq=False)
class NextGeneration(Result):
    """`number` is its spectral radius. Infection from mother to child counts as a transition, not as a new case."""

    number: Estimate
    _threshold: Threshold = field(repr=False)

    def _summary(self) -> list[Part]:
        finding = f"Early in an outbreak, a typical case causes {about(self.number, 1)} new cases."
        return [finding, Section("", [("reproduction number", self.number)])]

    @cached_property
    def _perron(self) -> Perron:
        return resolved_perron(self._threshold)

    @cached_property
    def _eigenfunctions(self) -> tuple[AgeFunction, AgeFunction]:
        require_ages(self._threshold.problem.model, "an eigenfunction by age", "Use `number` and `type_number`.")
        mode, system = self._perron.mode, self._perron.system
        entering = mode.operator.sources(mode.right)
        cases = entering.sum(axis=1) * system.space.profile
        cases /= (cases * system.mesh.weights).sum()
        mean = entering.mean(axis=(0, 2))[:, None]
        mix = entering + 1e-12 * mean  # which counts only where nobody enters
        worth = (self._perron.worth * mix).sum(axis=1) / mix.sum(axis=1)
        worth /= (worth * cases * system.mesh.weights).sum()
        return AgeFunction(system.mesh, cases), AgeFunction(system.mesh, worth)

    @property
    def right(self) -> AgeFunction:
        """The ages of new cases in a generation of an outbreak: a density that integrates to one."""
        return self._eigenfunctions[0]

    @property
    def left(self) -> AgeFunction:
        """What a new case of each age adds to later generations; one for the average case."""
        return self._eigenfunctions[1]

    def _estimate(self, quantity: Callable[[Generations], float], edges: Array) -> Estimate:
        discretization, guess = self._threshold.discretization, self._threshold.fine.free.x
        settings = discretization.settings

        def on(edges: Array) -> Round[Estimate]:
            systems = (discretization.system(edges, level) for level in ("fine", "rough"))
            fine, rough = (quantity(generations(system, guess=guess)) for system in systems)
            error = 0.0 if fine == np.inf else abs(fine - rough) + 1e3 * EPS * fine

            def finer() -> Round[Estimate] | None:
                return on(split(edges, 2)) if 2 * len(edges) * settings.sizes["fine"] <= MAX_NODES else None

            return Round(Estimate(fine, error), error, settings.tol * fine / 10, f"{len(edges) - 1} panels", finer)

        with computation("next generation"):
            return converge("a reproduction number", on(edges), rounds=_ROUNDS, patience=_ROUNDS).value

    @cached_property
    def with_vertical(self) -> Estimate:
        """The reproduction number when infected newborns count as new cases too."""
        return self._with_vertical()

    def _with_vertical(self) -> Estimate:
        return self._estimate(
            lambda found: np.inf if _pools_sustain(found) else generation_radius(found.transfer, 0 * found.transfer),
            self._threshold.mesh.edges,
        )

    def radius_at(self, z: float) -> Estimate:
        """The spectral radius when cases are discounted at the rate z. It is one where z is the invasion rate."""
        return self._radius_at(finite_number(z))

    def _radius_at(self, z: float) -> Estimate:
        problem = self._threshold.problem

        def radius(found: Generations) -> float:
            with np.errstate(all="ignore"):
                transfer = found.free.offspring(z)
            horizontal, passed = problem.layout.is_force(np.arange(len(transfer))), _through_pools(found, z)
            finite = np.isfinite(transfer + passed).all()
            return generation_radius(transfer * horizontal, transfer * ~horizontal + passed) if finite else np.inf

        return self._estimate(radius, graded(problem, self._threshold.mesh.edges, fastest_rate(problem) + abs(z)))

    def type_number(
        self,
        *,
        ages: Any = None,
        forces: Any = None,
        compartments: Any = None,
        levels: Any = None,
        vertical: bool = False,
    ) -> Estimate:
        """Cases of one type that a case of that type causes, directly or through cases of other types.

        The type is the infections at `ages` (lo, hi), by the named `forces`, into the named `compartments`, of people
        in the named `levels`; or, with `vertical`, those from mother to child. It is infinite when the other types
        sustain the infection alone. Of levels in several strata, a person must be in one from each.
        """
        problem = self._threshold.problem
        if vertical and any(own is not None for own in (ages, forces, compartments, levels)):
            raise ModelError("infections from mother to child are a type of their own. Give `vertical` alone.")
        if ages is not None:
            require_ages(problem.model, "a type by age", "Choose the type by `forces` or `compartments`.")
        lo, hi = (0.0, np.inf) if ages is None else interval(ages, "ages", infinite=True)
        by_force = np.repeat(_flags(forces, list(problem.model.forces), "forces"), [f.rank for f in problem.forces])
        infected = [name for name, flag in zip(problem.names, problem.infected, strict=True) if flag]
        into = _flags(compartments, infected, "compartments") & places_among(problem, levels)[problem.infected]
        return self._type_number(None if vertical else CaseType(lo, hi, by_force, into))

    def _type_number(self, kind: CaseType | None) -> Estimate:
        """None is the type of infections from mother to child."""
        problem = self._threshold.problem

        def radius(found: Generations) -> float:
            if _pools_sustain(found):
                return np.inf
            operator = found.operator
            if kind is None:
                counted = found.transfer * ~problem.layout.is_force(np.arange(operator.rank))
                return generation_radius(counted, found.transfer - counted)
            channels = np.zeros(operator.rank, dtype=bool)
            channels[problem.layout.forces] = kind.channels
            counted = found.free.of_type(operator, kind.within(operator.mesh), kind.into, channels).transfer()
            return generation_radius(counted, found.transfer - counted)

        limits = kind.limits(problem) if kind else np.empty(0)
        edges = merge(self._threshold.mesh.edges, limits, end=problem.host.end)
        return self._estimate(radius, grade(edges, limits, np.array([10, 45]) / fastest_rate(problem)))

    def _table(self) -> Table:
        if not self._threshold.problem.host.ages:
            return by_records([{"number": self.number}])
        ages = round_ages(self.right)
        return by_columns(["age", "right", "left"], ages, self.right(ages), self.left(ages))

"""Systems at parameter values near a solved one, on meshes that move with the breakpoints."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge

from ..equations.discretization import Discretization, Level
from ..equations.lags import breaks_and_fronts
from ..equations.meshing import fastest_rate, graded
from ..equations.problem import Problem, bind, uncontrolled
from ..equations.system import System, system_on
from ..model.model import compiled_of
from .generations import calibrated, controlled_scales, generations


def moved_edges(edges: Array, old: Problem, new: Problem, exact: bool = True) -> Array:
    before, after = (breaks_and_fronts(own) if exact else own.breaks for own in (old, new))
    if np.array_equal(before, after):
        return edges
    if len(before) == len(after):
        return np.interp(edges, before, after)
    return graded(new, merge(after, edges, end=new.host.end), fastest_rate(new))


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Calibrated forces are calibrated again at each value, on the same mesh."""

    discretization: Discretization
    edges: Array
    level: Level
    _transfers: dict[tuple[float, ...], tuple[Problem, Array]] = field(default_factory=dict)

    def _system(self, problem: Problem, scales: tuple[float, ...]) -> System:
        settings, exact = self.discretization.settings, self.level != "search"
        edges = moved_edges(self.edges, self.discretization.problem, problem, exact)
        mesh = Mesh(edges, element(settings.method, settings.sizes[self.level]))
        return system_on(problem, mesh, scales, self.level == "rough", exact)

    def _scales(self, problem: Problem) -> tuple[float, ...]:
        if not problem.calibrated:
            return problem.scales
        baseline = uncontrolled(problem)
        targets = [force.r0 for force in baseline.forces]
        if problem.pool_flows:  # a scale then acts on what passes through the pools too
            found = generations(self._system(baseline, baseline.scales), targets)
            return controlled_scales(problem, found.scales)
        model = baseline.model
        key = tuple(value for name, value in model.parameters.items() if name in compiled_of(model).names_besides_r0)
        if key not in self._transfers:
            self._transfers[key] = baseline, generations(self._system(baseline, baseline.scales)).transfer
        return controlled_scales(problem, calibrated(*self._transfers[key], targets))

    def system(self, values: Mapping[str, float]) -> System:
        problem = bind(self.discretization.problem.model.with_parameters(values), self.discretization.problem.effort)
        return self._system(problem, self._scales(problem))

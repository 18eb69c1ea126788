"""The three degrees at which a problem is solved, and the settings of a run."""

from dataclasses import dataclass

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import METHODS, element
from age_operators.mesh.panels import Mesh, merge
from age_operators.spectrum.counting import COUNT_SIZE
from age_operators.spectrum.refinement import Level as Level
from age_operators.structured.operator import StructuredOperator

from ..base import limits
from ..base.errors import ModelError, located
from ..model.mixing import choice
from ..model.model import Model
from ..model.rates import is_number
from .backends import require_slepc, slepc_eigenvalue
from .lags import fronts
from .problem import Problem
from .system import System, system_on

# Nodes a panel, for tolerances down to each of these. Few nodes reach a loose tolerance with less work.
_SIZES: dict[float, dict[Level, int]] = {
    1e-5: {"search": COUNT_SIZE, "rough": 8, "fine": COUNT_SIZE},
    0.0: {"search": COUNT_SIZE, "rough": 16, "fine": 20},
}
PERIODIC_TOL = 1e-7  # the default for a model with a period
MAX_NODES = 60_000  # refinement stops here, and the error reached is reported


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-9
    method: str = "chebyshev"
    solver: str = "scipy"
    modes: int = 1

    def __post_init__(self) -> None:
        if not is_number(self.tol) or not 0 < self.tol < 1:
            raise ModelError(f"{self.tol!r} is not a tolerance. Give a number between 0 and 1, such as 1e-9.", "tol")
        with located("method"):
            choice(self.method, METHODS)
        with located("solver"):
            choice(self.solver, ("scipy", "slepc"))
        whole_number(self.modes, "modes", 1, limits.MODES)
        if self.solver == "slepc":
            require_slepc()

    @property
    def sizes(self) -> dict[Level, int]:
        return next(sizes for least, sizes in _SIZES.items() if self.tol >= least)

    def solved(self, operator: StructuredOperator, z: complex, trust: float) -> complex:
        """The eigenvalue by the chosen solver, given z from Newton's method, which is the default's."""
        return slepc_eigenvalue(operator, z, trust) if self.solver == "slepc" else z


def unit_rate(time: float) -> float:
    """The rate 1, or the nearest to it that is from 1 to 50 times that of the given time scale."""
    return float(np.clip(1.0, 1 / time, 50 / time))


def tolerance_for(model: Model, tol: float | None) -> float:
    """The one that was asked for, or else the default for this kind of model."""
    return tol if tol is not None else Settings.tol if model.period is None else PERIODIC_TOL


def whole_number(value: object, key: str, least: int, most: int) -> int:
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or not least <= value <= most:
        raise ModelError(f"{value!r} is not allowed. Give a whole number from {least} to {most:,}.", key)
    return int(value)


@dataclass(frozen=True, eq=False)
class Discretization:
    problem: Problem
    settings: Settings
    edges: Array  # the first mesh
    scales: tuple[float, ...]
    rough_scales: tuple[float, ...]  # calibrated at the rough degree, so that errors include that of the calibration

    def system(self, edges: Array, level: Level, exact: bool = False) -> System:
        # A count in tau leaves fast oscillations unresolved, and only Galerkin's integrals keep their cancellation.
        method = "galerkin" if level == "search" and self.problem.stays else self.settings.method
        mesh = Mesh(edges, element(method, self.settings.sizes[level]))
        scales = self.rough_scales if level == "rough" else self.scales
        return system_on(self.problem, mesh, scales, level == "rough", exact or level != "search")

    def rough_in_age(self, edges: Array) -> System:
        """The rough degree with the fine clocks. Their errors cancel from panel to panel, and no split reduces them."""
        mesh = Mesh(edges, element(self.settings.method, self.settings.sizes["rough"]))
        return system_on(self.problem, mesh, self.scales, False, True)

    @property
    def exact_edges(self) -> Array:
        """The first mesh for other levels than the search's, which have sharp fronts."""
        return merge(self.edges, fronts(self.problem), end=self.edges[-1])

    @property
    def unit_rate(self) -> float:
        """Rates below this are held to an absolute tolerance: one a year for people, and alike in other units."""
        return unit_rate(self.problem.host.mean_age)

    def refinable(self, edges: Array, errors: Array) -> Array:
        """The panels' errors, without those that are due to the cut-off or that there is no room left to reduce."""
        most = min(MAX_NODES, self.problem.most_unknowns / 6 / self.problem.width)
        room = len(edges) * self.settings.sizes["fine"] < most
        return np.where((edges[:-1] < self.problem.host.cutoff) & room, errors, 0.0)

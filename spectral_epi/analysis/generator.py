"""The linearised generator as a matrix, for other solvers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.structured import assembly
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.resolvent import Resolvent

from ..base import limits
from ..base.arithmetic import checked_arithmetic
from ..base.errors import ModelError
from ..base.result import Result, Table, by_columns
from ..equations.backends import export_matrices
from ..equations.system import System
from ..steady.equilibrium import Equilibrium
from ..steady.fixed import MeshChoice, resolving_edges, state_on
from ..steady.spectrum.stability import Stability
from .unknowns import unknowns_of


@dataclass(frozen=True, eq=False)
class Generator(Result):
    """A + F'[v*] on a mesh, acting on perturbations divided by the host's stable profile.

    Unknown k is compartment `compartments[component[k]]` at age `nodes[k]`, with quadrature weight `weights[k]`.
    If the compartments sum to one, one is left out: it is minus the sum of the rest. The matrix also has
    eigenvalues that belong to the mesh and not to the model; docs/numerical-analysis.md says how to tell them apart.
    Any pools come last, in `compartments` too. Each is one unknown, with the age nan and the weight 1.
    Without ages, `nodes` are times since entry, the perturbations are divided by the density of those times with no
    force acting, and a compartment that is not followed in them is a pool.
    """

    compartments: tuple[str, ...]
    _operator: StructuredOperator

    def _spread(self, values: Array, of_pools: Array | float) -> Array:
        operator = self._operator
        return np.append(np.broadcast_to(values, operator.field_shape), np.broadcast_to(of_pools, len(operator.pools)))

    @property
    def shape(self) -> tuple[int, int]:
        return self._operator.size, self._operator.size

    @property
    def nodes(self) -> Array:
        return self._spread(self._operator.mesh.nodes[:, None], np.nan)

    @property
    def weights(self) -> Array:
        return self._spread(self._operator.mesh.weights[:, None], 1.0)

    @property
    def component(self) -> Array:
        width, pools = self._operator.width, len(self._operator.pools)
        return self._spread(np.arange(width)[:, None], width + np.arange(pools))

    def _require_room(self, entries: int) -> None:
        if entries > limits.MATRIX_ENTRIES:
            raise ModelError(
                f"the matrix would have {entries:,} entries. Use bordered() or as_linear_operator(), or a coarser mesh."
            )

    def to_dense(self) -> Array:
        self._require_room(self._operator.size**2)
        return assembly.to_dense(self._operator)

    def to_sparse(self) -> Any:
        """A SciPy CSR array. The feedback fills in whole blocks; `bordered` avoids that."""
        self._require_room(assembly.feedback_entries(self._operator))
        return assembly.to_sparse(self._operator)

    def bordered(self) -> tuple[Any, Any]:
        """Sparse (A, M) such that A x = z M x has the generator's eigenvalues. The field is the first part of x."""
        return assembly.bordered(self._operator)

    def _wrap(self, forward: Any, transposed: Any, dtype: type) -> Any:
        from scipy.sparse.linalg import LinearOperator

        def state(x: Any) -> Array:
            return np.asarray(x, dtype=np.result_type(x, float)).reshape(self._operator.state_shape)

        return LinearOperator(
            self.shape,
            matvec=lambda x: forward(state(x)).ravel(),
            rmatvec=lambda x: transposed(state(x).conj()).conj().ravel(),
            dtype=dtype,
        )

    def as_linear_operator(self) -> Any:
        """A SciPy LinearOperator whose products take time linear in the unknowns."""
        return self._wrap(self._operator.apply, self._operator.apply_transposed, float)

    def resolvent(self, z: complex) -> Any:
        """(z - generator)^-1 as a LinearOperator, in time and memory linear in the unknowns."""
        solver = Resolvent(self._operator, z)
        return self._wrap(solver.solve, solver.solve_transposed, complex if z.imag else float)

    def export(self, path: Any, format: str | None = None, bordered: bool = False) -> list[Any]:
        """Write the matrix as "matrix-market" (.mtx) or "petsc" binary, and return the paths written."""
        return export_matrices(self.bordered() if bordered else (self.to_sparse(),), path, format)

    def _table(self) -> Table:
        names = np.array(self.compartments)[self.component]
        return by_columns(["index", "compartment", "age", "weight"], range(len(names)), names, self.nodes, self.weights)

    def __repr__(self) -> str:
        return f"<Generator on {', '.join(self.compartments)}: {self._operator.size} unknowns>"


def _numbered(names: list[str]) -> list[str]:
    """A matrix cannot hide stages, so those after the first are told apart."""
    return [f"{name} (stage {k})" if (k := names[: i + 1].count(name)) > 1 else name for i, name in enumerate(names)]


@checked_arithmetic()
def generator_of(
    equilibrium: Equilibrium, stability: Stability, panels: Any, degree: int | None, method: str | None
) -> Generator:
    discretization, edges = equilibrium.discretization, resolving_edges(equilibrium, stability)
    if panels is None and degree is None and method is None:
        snapshot = stability.chosen or equilibrium.on(edges, "rough")
    else:
        choice = MeshChoice(panels, degree, method or discretization.settings.method)
        snapshot = state_on(equilibrium, choice.mesh(discretization.problem, edges))
    if snapshot.transport.lags:  # a matrix has only the stages
        snapshot = snapshot.system.with_(exact=False).at(snapshot.x)
    own = unknowns_of(snapshot.system, equilibrium.implicit)
    labels = _numbered([f"{name} (tail)" if tail else name for name, tail in zip(own.labels, own.is_tail, strict=True)])
    names = [labels[place] for place in (*own.components, *own.pools)]
    return Generator(tuple(names), snapshot.generator(equilibrium.implicit, equilibrium.deflation))


def operator_of(generator: Generator) -> StructuredOperator:
    return generator._operator  # noqa: SLF001


def nodes_table(generator: Generator, equilibrium: Equilibrium) -> Table:
    """Its unknowns, each with the density by which it was divided."""
    problem, operator = equilibrium.problem, operator_of(generator)
    own = unknowns_of(System.on(problem, operator.mesh, problem.scales), equilibrium.implicit)
    densities = own.density[:, np.isin(own.fields, own.components)].ravel()
    column = ["stable_profile", *densities.tolist(), *[None] * len(operator.pools)]
    return [[*row, cell] for row, cell in zip(generator._table(), column, strict=True)]  # noqa: SLF001

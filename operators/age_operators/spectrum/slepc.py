"""One eigenvalue of a structured operator by SLEPc: Krylov-Schur with shift-invert on the bordered pencil.

Every process of an MPI run makes the same call, and hands PETSc its own rows of the matrices.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

from ..structured.assembly import bordered
from ..structured.operator import StructuredOperator

_OFFSET = 1e-5  # of the shift from the estimate, in units of `trust`, since the estimate may be exact
_WORST_RESIDUAL = 1e-8  # as a backward error
# In their natural order the panels are block triangular, so a factorisation fills in only the border's columns.
_DEFAULTS = {"st_pc_factor_mat_ordering_type": "natural", "st_redundant_pc_factor_mat_ordering_type": "natural"}


class SolverFailure(ArithmeticError):
    """SLEPc gave no eigenvalue that can be trusted."""


class BadOptions(ValueError):
    """PETSc refused its options."""


@cache
def libraries() -> tuple[Any, Any]:
    """The modules PETSc and SLEPc. Importing them starts MPI.

    Signals stay with Python: PETSc's handler would abort on a closed pipe, and replace the caller's own handlers.
    """
    options = os.environ.get("PETSC_OPTIONS")
    os.environ["PETSC_OPTIONS"] = f"{options or ''} -no_signal_handler"
    try:
        from petsc4py import PETSc
        from slepc4py import SLEPc
    finally:
        if options is None:
            del os.environ["PETSC_OPTIONS"]
        else:
            os.environ["PETSC_OPTIONS"] = options
    return PETSc, SLEPc


def distributed(matrix: Any) -> Any:
    """A SciPy CSR array as a PETSc matrix, of which each process holds a range of rows."""
    petsc = libraries()[0]
    world = petsc.COMM_WORLD
    first, last = (matrix.shape[0] * k // world.size for k in (world.rank, world.rank + 1))
    rows = matrix[first:last].sorted_indices()
    csr = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data.astype(petsc.ScalarType)
    return petsc.Mat().createAIJ(((last - first, matrix.shape[0]),) * 2, csr=csr, comm=world)


def _require_same_problem(size: int, z: complex, trust: float) -> None:
    petsc = libraries()[0]
    vector = petsc.Vec().createMPI((1, None), comm=petsc.COMM_WORLD)
    spreads = []
    for number in (size, z.real / trust, z.imag / trust):
        vector.array[:] = number
        spreads.append(vector.max()[1] - vector.min()[1])
    vector.destroy()
    if max(spreads) > 1e-6:
        raise SolverFailure("the MPI processes are solving different problems, but must all solve the same one")


@contextmanager
def _default_options() -> Iterator[None]:
    options = libraries()[0].Options()
    added = [name for name in _DEFAULTS if not options.hasName(name)]
    for name in added:
        options[name] = _DEFAULTS[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


def _errors() -> tuple[type[Exception], ...]:
    """Some releases of slepc4py raise PETSc's error as the cause of a SystemError."""
    return libraries()[0].Error, SystemError


def _destroy(made: Any) -> None:
    with suppress(*_errors()):  # a solver that failed half way refuses, which must not hide the failure
        made.destroy()


def _cause(error: BaseException) -> str:
    """PETSc's own explanation, without its stack."""
    error = error.__cause__ or error
    lines = [line.partition("] ")[2].strip() for line in str(error).splitlines()[1:]]
    return "; ".join(line for line in lines if line and "() at " not in line) or str(error).splitlines()[0]


def _configure(solver: Any, target: complex) -> None:
    petsc, slepc = libraries()
    solver.setProblemType(slepc.EPS.ProblemType.GNHEP)
    solver.setType(slepc.EPS.Type.KRYLOVSCHUR)
    solver.setTarget(target if target.imag else target.real)
    solver.setWhichEigenpairs(slepc.EPS.Which.TARGET_MAGNITUDE)
    solver.setTolerances(1e-12, 200)
    solver.getST().setType(slepc.ST.Type.SINVERT)
    linear = solver.getST().getKSP()
    linear.setType("preonly")
    linear.getPC().setType("lu" if petsc.COMM_WORLD.size == 1 else "redundant")
    try:
        solver.setFromOptions()
    except _errors() as error:
        raise BadOptions(_cause(error)) from None


def _unfolded(solver: Any, index: int, height: float, stack: ExitStack) -> complex:
    """The eigenvalue z of A from one of [[A, height M], [-height M, A]], which is z - i height or its conjugate.

    With the unknowns (p, q) interleaved, p + i q is an eigenvector of A in the first case, and vanishes in the second.
    """
    real, imaginary = solver.getOperators()[0].createVecs()
    stack.callback(real.destroy)
    stack.callback(imaginary.destroy)
    value = complex(solver.getEigenpair(index, real, imaginary))
    parts = []
    for vector in (real, imaginary):
        scatter, whole = libraries()[0].Scatter.toAll(vector)
        scatter.scatter(vector, whole)
        parts.append(whole.array.copy())
        scatter.destroy()
        whole.destroy()
    p, q = (parts[0] + 1j * parts[1]).reshape(-1, 2).T
    return (value if np.linalg.norm(p + 1j * q) >= np.linalg.norm(p - 1j * q) else value.conjugate()) + 1j * height


def nearest_eigenvalue(operator: StructuredOperator, z: complex, trust: float) -> complex:
    """The eigenvalue nearest to z, which must lie within `trust` of it."""
    from scipy import sparse

    petsc, slepc = libraries()
    z, (pencil, mass) = complex(z), bordered(operator)
    _require_same_problem(pencil.shape[0], z, trust)
    target = z + _OFFSET * trust
    doubled = bool(z.imag) and not np.issubdtype(petsc.ScalarType, np.complexfloating)
    if doubled:  # a real build has no complex shifts, so the imaginary part moves into a real pencil of twice the size
        turn = np.array([[0.0, z.imag], [-z.imag, 0.0]])
        pencil = sparse.csr_array(sparse.kron(pencil, np.eye(2), "csr") + sparse.kron(mass, turn, "csr"))
        mass, target = sparse.csr_array(sparse.kron(mass, np.eye(2), "csr")), complex(target.real)
    with ExitStack() as stack, _default_options():
        solver, matrices = slepc.EPS().create(petsc.COMM_WORLD), [distributed(pencil), distributed(mass)]
        for made in (solver, *matrices):
            stack.callback(_destroy, made)
        solver.setOperators(*matrices)
        _configure(solver, target)
        try:
            solver.solve()
        except _errors() as error:
            raise SolverFailure(_cause(error)) from None
        if not solver.getConverged():
            raise SolverFailure(f"no eigenvalue converged in {solver.getIterationNumber()} iteration(s)")
        values = [
            _unfolded(solver, k, z.imag, stack) if doubled else complex(solver.getEigenvalue(k))
            for k in range(solver.getConverged())
        ]
        best = int(np.argmin([abs(value - z) for value in values]))
        value, residual = values[best], solver.computeError(best, slepc.EPS.ErrorType.BACKWARD)
    if not residual <= _WORST_RESIDUAL:
        raise SolverFailure(f"its eigenpair has a backward error of {residual:.1e}")
    if not abs(value - z) <= trust:
        raise SolverFailure(f"the nearest that it found is {value:.6g}")
    # Complex arithmetic leaves rounding in the imaginary part of a real eigenvalue.
    return complex(value.real) if not z.imag and abs(value.imag) < 1e-8 * trust else value

"""The spectrum and the matrices of a linear operator in age that is given by its coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split
from age_operators.mesh.piecewise import Unresolved
from age_operators.spectrum.counting import Counter
from age_operators.spectrum.loops import counted_roots, seeds_of, spectral_bound
from age_operators.spectrum.refinement import FeedbackLoop, Level, LoopRoot
from age_operators.structured.blocks import Block, feedback_blocks
from age_operators.structured.continuous import ContinuousOperator, continuous_operator
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.resolvent import Resolvent
from spectral_epi.analysis.generator import Generator
from spectral_epi.analysis.result import Eigenvalue, Spectrum
from spectral_epi.base import limits
from spectral_epi.base.errors import AccuracyError, ModelError, located
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.base.functions import AgeFunction
from spectral_epi.base.progress import computation
from spectral_epi.equations.discretization import MAX_NODES, Settings, unit_rate
from spectral_epi.model.rates import finite_number
from spectral_epi.steady.fixed import MeshChoice

from .entries import entries_of


@dataclass(frozen=True, eq=False)
class _Loop(FeedbackLoop):
    whole: ContinuousOperator
    block: Block
    settings: Settings
    names: tuple[str, ...]  # of the whole operator's components

    def tolerance(self, z: complex) -> float:
        return self.settings.tol * max(abs(z), unit_rate(self.whole.edges[-1]))

    def solved(self, operator: StructuredOperator, z: complex, trust: float) -> complex:
        return self.settings.solved(operator, z, trust)

    def mesh(self, edges: Array, level: Level) -> Mesh:
        return Mesh(edges, element(self.settings.method, self.settings.sizes[level]))

    def operator(self, edges: Array, level: Level) -> StructuredOperator:
        return self.block.of(self.whole.on(self.mesh(edges, level), level == "rough"))

    def build_counter(self) -> Counter:
        return Counter(lambda edges: self.operator(edges, "search"), self.whole.edges)

    def edges_for(self, z: complex) -> Array:
        radians = 0.6 * self.settings.sizes["fine"]  # of exp(-z a) across a panel
        pieces = np.ceil(np.diff(self.whole.edges) * abs(z) / radians)
        return self.counter.edges_for(z.real, abs(z.imag), split(self.whole.edges, np.minimum(pieces, 30)), radians)

    def refinable(self, edges: Array, errors: Array) -> Array:
        return errors if len(edges) * self.settings.sizes["fine"] < MAX_NODES else np.zeros_like(errors)


class AgeOperator:
    """u -> -u' + M(a) u + (the integral of K(a, b) u(b) db), with u(0) = the integral of B(a) u(a) da.

    Ages run from 0 to `max_age`. Each of M, K and B is a number, a function or a chebfun; a square nested list of
    these; or a function whose value is a square matrix. `breaks` are ages at which they jump; others are searched for.
    `components` names the entries of u, which are otherwise u0, u1 and so on.
    """

    def __init__(
        self, max_age: float, *, M: Any = None, K: Any = None, B: Any = None, breaks: Any = (), components: Any = None
    ) -> None:
        with located("max_age"):
            if (end := finite_number(max_age)) <= 0:
                raise ModelError(f"{end:g} is not a last age. Give a positive number.")
        with located("breaks"):
            ages = [finite_number(age) for age in np.atleast_1d(np.asarray(breaks, dtype=object))]
        given = {key: matrix for key, matrix in {"M": M, "K": K, "B": B}.items() if matrix is not None}
        read = {key: entries_of(matrix, key, end, 1 + (key == "K")) for key, matrix in given.items()}
        sizes = {key: size for key, (size, _, _) in read.items()}
        width = max(sizes.values(), default=1)
        if set(sizes.values()) - {width}:
            raise ModelError(
                f"the sizes of the matrices differ: {sizes}. Give them all {width} rows, or leave one out."
            )
        self.components = tuple(f"u{i}" for i in range(width)) if components is None else _names(components, width)
        local, kernels, boundary = (read[key][1] if key in read else {} for key in "MKB")
        edges = merge(ages, *(points for _, _, points in read.values()), end=end)
        with computation("operator"):
            try:
                self._whole = continuous_operator(width, local, kernels, boundary, edges)
            except Unresolved as error:
                raise ModelError(
                    f"a coefficient is too rough to resolve near age {error.age:.6g}. Smooth it, or give `breaks`."
                ) from None
        if self._whole.rank > limits.CHANNELS:
            raise ModelError(f"its rank is {self._whole.rank}; the limit is {limits.CHANNELS}. Make it smoother.", "K")

    def spectrum(
        self, modes: int = 1, *, tol: float = 1e-9, method: str = "chebyshev", solver: str = "scipy"
    ) -> Spectrum:
        """At least the `modes` rightmost eigenvalues, if there are so many, with the count that confirms them.

        The arguments are those of `analyze`. Raises AccuracyError if no count agrees with the eigenvalues found.
        """
        settings, whole = Settings(tol, method, solver, modes), self._whole
        with computation("spectrum"):
            # Seeds for two modes at least: the cheaper search for one misses real roots that come in close pairs.
            seeds = seeds_of(operator_loops(self, settings), max(modes, 2))
            found = counted_roots(seeds, modes, whole.edges[-1])
            if found.failure:
                raise AccuracyError(f"The spectrum is undecided, because {found.failure}.")
            eigenvalues = tuple(map(operator_eigenvalue, found.roots))
        bound = Estimate(*spectral_bound(found.roots, found.line))
        return Spectrum(eigenvalues, found.line, found.counted, bound, None, None)

    def generator(self, *, panels: Any = None, degree: int | None = None, method: str = "chebyshev") -> Generator:
        """The assembled matrices, by default on a mesh that resolves the coefficients. `panels`: a number, or edges."""
        whole = self._whole
        mesh = MeshChoice(panels, degree, method).through(whole.breaks, whole.edges, whole.width)
        return Generator(self.components, whole.on(mesh))

    def __repr__(self) -> str:
        return f"<AgeOperator on {', '.join(self.components)}, for ages 0 to {self._whole.edges[-1]:g}>"


def operator_loops(operator: AgeOperator, settings: Settings | None = None) -> list[_Loop]:
    """Its loops of feedback. One in which nothing passes from an older age to a younger has no eigenvalues."""
    whole, settings = operator._whole, settings or Settings()  # noqa: SLF001
    coarse = whole.on(Mesh(whole.edges, element(settings.method, settings.sizes["search"])))
    blocks = [block for block in feedback_blocks(coarse) if not whole.volterra_channels[block.channels].all()]
    return [_Loop(whole, block, settings, operator.components) for block in blocks]


def operator_eigenvalue(root: LoopRoot[_Loop]) -> Eigenvalue:
    mesh, loop = root.mode.operator.mesh, root.loop
    field = np.zeros((mesh.panels, len(loop.names), mesh.element.size), dtype=root.mode.field.dtype)
    field[:, loop.block.components] = root.mode.field
    # Inverse iteration carries the eigenfunction on to the components that its loop feeds.
    resolvent = Resolvent(loop.whole.on(mesh), root.value + 1e-9 * loop.trust(root.value))
    for _ in range(2):
        field = resolvent.solve(field)
        field /= field.flat[np.abs(field).argmax()]
    field = field.conj() if root.value.imag < 0 else field
    functions = FrozenDict({name: AgeFunction(mesh, field[:, i]) for i, name in enumerate(loop.names)})
    value = complex(root.value.real, abs(root.value.imag))
    return Eigenvalue(value, root.error, root.drift, bool(root.converged), functions)


def _names(components: Any, width: int) -> tuple[str, ...]:
    names = tuple(components) if isinstance(components, list | tuple) else (components,)
    if not all(isinstance(name, str) for name in names) or not len(set(names)) == len(names) == width:
        raise ModelError(f"give a list of {width} different name(s), one for each row of the matrices.", "components")
    return names

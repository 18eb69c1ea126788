"""The spectrum and the matrices of a linear operator in age that is given by its coefficients."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, split
from age_operators.mesh.piecewise import Unresolved
from age_operators.spectrum.counting import Counter
from age_operators.spectrum.loops import counted_roots, seeds_of, spectral_bound
from age_operators.spectrum.refinement import FeedbackLoop, Level, LoopRoot
from age_operators.structured.blocks import Block, feedback_blocks
from age_operators.structured.coefficients import Refused
from age_operators.structured.continuous import ContinuousOperator, continuous_operator
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.resolvent import Resolvent
from age_operators.structured.solve import TransportSolver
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

from .entries import coefficients_of

_BESIDE = 1e-9  # a count stays this far from the essential spectrum, relatively; the determinant may vanish on its edge


@dataclass(frozen=True, eq=False)
class OperatorLoop(FeedbackLoop):
    whole: ContinuousOperator
    block: Block
    settings: Settings
    names: tuple[str, ...]  # of the whole operator's u and x

    @property
    def floor(self) -> float:
        floor = self.whole.floor
        return floor + _BESIDE * max(abs(floor), 1 / self.whole.scale) if self.whole.tail else floor

    def tolerance(self, z: complex) -> float:
        return self.settings.tol * max(abs(z), unit_rate(self.whole.scale))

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


@dataclass(frozen=True, eq=False)
class _InSize(Generator):
    """It acts on the flux g u. Its `nodes` are sizes, and its `weights` give the integral of u."""

    _whole: ContinuousOperator

    @property
    def nodes(self) -> Array:
        return self._spread(self._whole.sizes(self._operator.mesh.nodes)[:, None], np.nan)

    __repr__ = Generator.__repr__


class AgeOperator:
    """The operator of a linear system in a density u(a) and a few numbers x. With g the `speed`:

        du/dt = -d(g u)/da + M(a) u + (the integral of K(a, b) u(b) db),
        g(0) u(0) = (the integral of B(a) u(a) da) + E x,
        dx/dt = A x + (the integral of C(a) u(a) da) + D u(max_age).

    `max_age` may be infinite, if the coefficients have limits. Each of M, K, B and C is a number, a function or a
    chebfun; a nested list of these; or a function whose value is a matrix. A, D and E are numbers or matrices of them.
    What is left out is zero, and the speed one. `breaks` are ages at which they jump; others are searched for.
    `components` names the entries of u and then of x, which are otherwise u0, u1, ... and x0, x1, ...
    """

    def __init__(
        self,
        max_age: float,
        *,
        M: Any = None,
        K: Any = None,
        B: Any = None,
        speed: Any = None,
        A: Any = None,
        C: Any = None,
        D: Any = None,
        E: Any = None,
        breaks: Any = (),
        components: Any = None,
    ) -> None:
        with located("max_age"):
            if (end := np.inf if isinstance(max_age, float) and max_age == np.inf else finite_number(max_age)) <= 0:
                raise ModelError(f"{end:g} is not a last age. Give a positive number.")
        with located("breaks"):
            ages = [finite_number(age) for age in np.atleast_1d(np.asarray(breaks, dtype=object))]
        given, points = coefficients_of({"M": M, "K": K, "B": B, "A": A, "C": C, "D": D, "E": E, "speed": speed}, end)
        self.components = _names(components, given.width, len(given.A))
        with computation("operator"):
            try:
                self._whole = continuous_operator(given, np.array([*ages, *points]), end)
            except Refused as error:
                raise ModelError(str(error), error.key) from None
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
        return operator_spectrum(self, Settings(tol, method, solver, modes))[0]

    def generator(self, *, panels: Any = None, degree: int | None = None, method: str = "chebyshev") -> Generator:
        """The assembled matrices, by default on a mesh that resolves the coefficients. `panels`: a number, or edges."""
        whole, choice = self._whole, MeshChoice(panels, degree, method)
        names = self.components + tuple(f"{name} (tail)" for name in self.components[: whole.width] if whole.tail)
        operator = whole.on(chosen_mesh(whole, choice, whole.edges))
        return _InSize(names, operator, whole) if whole.travel else Generator(names, operator)

    def __repr__(self) -> str:
        end = np.inf if self._whole.tail else self._whole.sizes(self._whole.edges[-1:])[0]
        return f"<AgeOperator on {', '.join(self.components)}, for ages 0 to {end:g}>"


def whole_of(operator: AgeOperator) -> ContinuousOperator:
    return operator._whole  # noqa: SLF001


def chosen_mesh(whole: ContinuousOperator, choice: MeshChoice, automatic: Array) -> Mesh:
    """It ends where the `automatic` edges do. The user's edges are sizes, and equal panels take equal times."""
    if whole.travel and hasattr(choice.panels, "__len__"):
        choice = replace(choice, panels=np.maximum(whole.travel.time(np.asarray(choice.panels, dtype=float)), 0))
    return choice.through(np.union1d(whole.breaks, automatic[-1:]), automatic, whole.width)


def operator_loops(operator: AgeOperator, settings: Settings | None = None) -> list[OperatorLoop]:
    """Its loops of feedback. One in which nothing passes from an older age to a younger has no eigenvalues, and nor
    has a tail alone."""
    whole, settings = whole_of(operator), settings or Settings()
    coarse = whole.on(Mesh(whole.edges, element(settings.method, settings.sizes["search"])))
    idle = whole.volterra_channels | (np.arange(whole.rank) >= whole.rank - whole.pools + len(whole.given.A))
    blocks = [block for block in feedback_blocks(coarse) if not idle[block.channels].all()]
    return [OperatorLoop(whole, block, settings, operator.components) for block in blocks]


def operator_spectrum(operator: AgeOperator, settings: Settings) -> tuple[Spectrum, list[LoopRoot[OperatorLoop]]]:
    whole, loops = whole_of(operator), operator_loops(operator, settings)
    with computation("spectrum"):
        # Seeds for two modes at least: the cheaper search for one misses real roots that come in close pairs.
        found = counted_roots(seeds_of(loops, max(settings.modes, 2)), settings.modes, whole.edges[-1])
        if found.failure:
            raise AccuracyError(f"The spectrum is undecided, because {found.failure}.")
        eigenvalues = tuple(map(operator_eigenvalue, found.roots))
    line, edge = max(found.line, whole.floor), Estimate(whole.tail.edge, whole.tail.edge_error) if whole.tail else None
    bound = Estimate(*spectral_bound(found.roots, line))
    if edge and not found.roots:  # a root could lie between the edge and the line
        bound = Estimate(edge.value, max(edge.error, line - edge.value))
    return Spectrum(eigenvalues, line, found.counted, bound, edge, None), found.roots


def operator_eigenvalue(root: LoopRoot[OperatorLoop]) -> Eigenvalue:
    loop, whole, own = root.loop, root.loop.whole, root.mode.operator.mesh
    operator = whole.on(mesh := Mesh(whole.carried_on(own.edges, root.value), own.element))
    channels = np.zeros(whole.rank, dtype=root.mode.right.dtype)
    channels[loop.block.channels] = root.mode.right
    state = operator.pack(TransportSolver(operator.transport, root.value).solve(operator.feed(channels)), channels)
    # Inverse iteration carries the eigenfunction on to the components that its loop feeds.
    resolvent = Resolvent(operator, root.value + 1e-9 * loop.trust(root.value))
    for _ in range(2):
        state = resolvent.solve(state / np.abs(state).max())
    field, channels = operator.unpack(state.conj() if root.value.imag < 0 else state)
    if whole.travel:
        in_size = Mesh(np.r_[0.0, whole.sizes(mesh.edges[1:])], element("galerkin", mesh.element.size + 4))
        times = whole.travel.time(in_size.nodes.ravel())
        density = mesh.interpolate(field, times) / whole.speeds(times)[:, None]
        mesh, field = in_size, density.reshape(*in_size.nodes.shape, -1).swapaxes(1, 2)
    amounts = channels[operator.pools[: len(whole.given.A)]]
    values = np.array([*field.swapaxes(0, 1), *(np.full(mesh.nodes.shape, amount) for amount in amounts)])
    values /= values.flat[np.abs(values).argmax()]
    functions = FrozenDict({name: AgeFunction(mesh, own) for name, own in zip(loop.names, values, strict=True)})
    value = complex(root.value.real, abs(root.value.imag))
    return Eigenvalue(value, root.error, root.drift, bool(root.converged), functions, multiplicity=root.multiplicity)


def _names(components: Any, width: int, amounts: int) -> tuple[str, ...]:
    if components is None:
        return (*(f"u{i}" for i in range(width)), *(f"x{i}" for i in range(amounts)))
    names = tuple(components) if isinstance(components, list | tuple) else (components,)
    if not all(isinstance(name, str) for name in names) or not len(set(names)) == len(names) == width + amounts:
        whose = "entry of u and then of x" if amounts else "row of the matrices"
        raise ModelError(f"give a list of {width + amounts} different name(s), one for each {whose}.", "components")
    return names

"""The state from which a run begins, and the pieces from which one is made."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from age_operators.arrays import Array, Function
from age_operators.mesh.panels import merge
from age_operators.mesh.piecewise import Unresolved, approximate
from spectral_epi.base.errors import ModelError, located
from spectral_epi.base.functions import AgeFunction
from spectral_epi.equations.clocks import not_negative
from spectral_epi.equations.coefficients.rates import AgeRate, checked, declared_breaks, has_python, scaffold
from spectral_epi.equations.feedback.totals import birth_rate
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.equations.spaces.space import Space
from spectral_epi.model.compiled import Term
from spectral_epi.model.rates import compile_rate
from spectral_epi.model.tree import Node, variable

Density = tuple[Function, Array]  # in age or in tau, with edges that show every feature of it


@dataclass(frozen=True, eq=False)
class Computed:
    """A field as an earlier run has it on its mesh."""

    field: Function
    pieces: Array  # on which it is smooth
    masses: Array | None  # of the compartments, if they are to be kept


@dataclass(frozen=True, eq=False)
class Start:
    field: Function  # flat ages -> (age, compartment): densities over those of the stable host
    edges: Array  # where it jumps or kinks
    account: str
    warnings: tuple[str, ...] = ()
    strictness: float = 1.0  # a factor on the tolerance, where the interest is in a small and fading signal
    amounts: Array = dataclasses.field(default_factory=lambda: np.empty(0))  # in the pools
    time: float = 0.0
    depth: float = 0.0  # the infected are to be multiplied by its exponential
    log_size: float = 0.0  # and every compartment by that of this
    computed: Computed | None = None  # to step from in place of `field`, which is then slow to evaluate

    def on(self, space: Space, pieces: Array) -> Array:
        """The field on a mesh. It is smooth on the `pieces`, unless it was computed."""
        if (computed := self.computed) is None:
            return space.sampled(self.field, pieces)
        field = space.mesh.projection(computed.field, np.r_[computed.pieces, pieces])
        if space.lumped:
            field[-1] = (field[-1] @ space.mesh.element.weights)[:, None]
            if computed.masses is not None:
                field[-1] += (computed.masses - space.masses(field))[:, None] / space.people[-1, 0].sum()
        return field


def stable_density(problem: Problem, ages: Array) -> Array:
    """People per year of age in the host without disease."""
    return problem.host.births * problem.host.discounted(ages)


def field_of(snapshot: Snapshot, ages: Array) -> Array:
    """At its own size, if it has one."""
    problem, mesh = snapshot.system.problem, snapshot.system.mesh
    size = snapshot.total if problem.fertility else 1.0
    if problem.density_dependent:
        size = problem.host.births / float(birth_rate(problem, snapshot.x))
    return not_negative(problem, mesh.interpolate(snapshot.field, np.minimum(ages, mesh.edges[-1]))) / size


def edges_in_tail(snapshot: Snapshot) -> Array:
    """Those of a steady state with clocks, whose fronts and layers go on where a run has only the mean over ages."""
    problem, edges = snapshot.system.problem, snapshot.system.mesh.edges
    return edges[edges > problem.tail.age] if problem.tail and problem.clock_places else np.empty(0)


def over_stages(problem: Problem, values: Array) -> Array:
    """From values (..., compartment), with each compartment shared equally among its hidden stages.

    Those in a compartment that has a clock have just entered it.
    """
    used = problem.gathered(np.ones(problem.width)) > 0
    return (values / np.bincount(problem.owners, used))[..., problem.owners] * used


def density_of(problem: Problem, key: str, spec: Any, names: Mapping[str, Node]) -> Density:
    """A user's, whose formula may have these `names` besides the parameters."""
    host, parameters = problem.host, problem.model.parameters
    if isinstance(spec, AgeFunction):
        end = spec.edges[-1]
        return lambda ages: np.maximum(spec(np.minimum(ages, end)), 0) * (ages <= end), spec.edges
    names = {name: node for name, node in names.items() if name not in parameters}
    with located(key):
        tree = compile_rate(spec, {name: variable(name) for name in parameters}, names)
        breaks = declared_breaks(tree, parameters, scaffold(host.end, host.unbounded))
    # `stable` has these kinks, but the field has not.
    kinks = host.deaths.breaks if host.deaths and has_python(tree) else np.empty(0)
    given = AgeRate(Term(key, tree), parameters, breaks).unchecked
    known = merge(breaks, scaffold(host.end, host.unbounded), kinks, end=host.end)
    # Densities are often made from computed ones, so a little noise about zero is let through.
    noise = 1e-8 * np.abs(np.nan_to_num(given(np.r_[problem.probes, (known[1:] + known[:-1]) / 2]))).max()

    def density(ages: Array) -> Array:
        values = given(ages)
        return checked(np.where((-noise <= values) & (values < 0), 0, values), key, ages, "density")

    try:
        survey = approximate(density, known, pieces=24, tol=1e-9)
    except Unresolved as error:
        raise ModelError(
            f"it is too rough to resolve near age {error.age:.6g}. Smooth it, or give it as steps.", key
        ) from None
    # The survey's short pieces show narrow features. They crowd without end at a jump, where one edge is enough.
    widths = np.diff(survey.edges)
    found = ~np.isin(survey.edges, known)
    narrow = (widths < host.end / 70) & (widths > 1e-5 * host.end) & (found[:-1] | found[1:])
    return density, np.r_[breaks, survey.singular_points(known), survey.edges[:-1][narrow], survey.edges[1:][narrow]]


def size_warnings(problem: Problem, size: float, unit: str = "") -> tuple[str, ...]:
    """For a start with far more or fewer people than constant births sustain."""
    settled = problem.host.births * problem.host.size
    if problem.fertility or problem.host.closed or 0.1 < size / settled < 10:
        return ()
    return (f"The start has {size:.4g} people, but the model's births sustain {settled:.4g}.{unit}",)

"""Kernels that change with time. Their row and column functions stay fixed, and only the matrix between them varies."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.lowrank import Factored, independent_columns
from age_operators.mesh.panels import merge
from age_operators.mesh.spanning import common_factors

from ...base.errors import ModelError, located
from ...model.compiled import CompiledForce
from ...model.mixing import BandMatrix
from ...model.tree import TIME, Node, evaluate
from .host import Host
from .kernels import factored_kernel, per_capita, plain_kernels
from .rates import along

TimedKernel = Callable[[Array], Factored]  # of one time, or of a flat array of them, which gives a leading axis
TimedKernels = Callable[[Array], tuple[Factored, ...]]


def _in_time(tree: Node, parameters: Mapping[str, float], times: Array) -> Array:
    return np.maximum(along(tree, parameters, TIME, times), 0)[..., None, None]


def _from_bands(bands: BandMatrix, factors: Factored, parameters: Mapping[str, float], host: Host) -> TimedKernel:
    count = factors.rank
    shares = (bands.reference or host.shares)(bands.ages[:count]) if bands.contacts else None

    def at(times: Array) -> Factored:
        weights = [_in_time(weight, parameters, times) for weight, _ in bands.terms]
        total = np.asarray(sum(weight * matrix for weight, (_, matrix) in zip(weights, bands.terms, strict=True)))
        for i, j, tree in bands.cells:
            total[..., i, j] = (weights[0] * _in_time(tree, parameters, times))[..., 0, 0]
        return replace(factors, mixing=per_capita(total[..., :count, :count], shares, bands.reciprocal))

    return at


def _from_tree(
    force: CompiledForce, parameters: Mapping[str, float], host: Host, effort: int, times: Array, ages: Array
) -> TimedKernel:
    """At any time it is a combination of itself at a few times, which its values at as many pairs of ages determine."""
    tree, key = force.kernel, f"forces.{force.name}.kernel"
    assert isinstance(tree, Node)

    def values(a: Array, b: Array, times: Array) -> Array:
        with located(key):
            found = evaluate(tree, {**parameters, "a": a[:, None], "b": b[:, None], TIME: times})
        return np.maximum(found, np.zeros((len(a), len(times))))

    a, b = (np.ravel(grid) for grid in np.meshgrid(*(ages if age in tree.names else ages[:1] for age in "ab")))
    times = times[:: len(times) * len(a) // 2_000_000 + 1]
    found, common = independent_columns(values(a, b, times)), None
    if found:
        a, b, chosen = a[found.rows], b[found.rows], times[found.columns]
        kernels = [factored_kernel(force, {**parameters, TIME: time}, host, effort) for time in chosen.tolist()]
        common = common_factors(kernels, merge(*(kernel.edges for kernel in kernels), end=host.end), ages)
    if not found or not common:
        raise ModelError(
            "its shape in age changes with time in too many ways. Write it as a sum of a few terms, "
            "each a function of time multiplied by one of the ages.",
            key,
        )
    stacks = {
        name: found.in_basis(np.array([getattr(kernel, name) for kernel in common]))
        for name in ("mixing", "rough_mixing")
        if getattr(common[0], name) is not None
    }

    def at(times: Array) -> Factored:
        weights = found.coordinates(values(a, b, times.ravel())).reshape(-1, *times.shape)
        return replace(common[0], **{name: np.einsum("j...,jab->...ab", weights, own) for name, own in stacks.items()})

    return at


def timed_kernels(
    force: CompiledForce, parameters: Mapping[str, float], host: Host, effort: int, samples: tuple[Array, Array]
) -> TimedKernels | None:
    """Those of the force's copies, each times its gain; None if nothing varies. `samples` are times and ages."""
    varies = any(TIME in term.tree.names for term in force.with_kernel(force.copies[0].kernel).kernel_terms)
    if not varies and not any(copy.gain and TIME in copy.gain.tree.names for copy in force.copies):
        return None
    frozen = plain_kernels(force, parameters, host, effort)

    def timed(given: Node | BandMatrix, factors: Factored) -> TimedKernel:
        own = force.with_kernel(given)
        if not varies:
            return lambda _: factors
        if isinstance(own.kernel, BandMatrix):
            return _from_bands(own.kernel, factors, parameters, host)
        return _from_tree(own, parameters, host, effort, *samples)

    distinct = dict(zip((copy.kernel for copy in force.copies), frozen, strict=True))
    functions = {given: timed(given, factors) for given, factors in distinct.items()}

    def at(times: Array) -> tuple[Factored, ...]:
        kernels = {given: function(times) for given, function in functions.items()}
        return tuple(
            kernels[copy.kernel].times(_in_time(copy.gain.tree, parameters, times))
            if copy.gain
            else kernels[copy.kernel]
            for copy in force.copies
        )

    return at

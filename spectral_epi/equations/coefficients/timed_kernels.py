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
from .kernels import factored_kernel, per_capita
from .rates import along

TimedKernel = Callable[[Array], Factored]  # of one time, or of a flat array of them, which gives a leading axis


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


def timed_kernel(
    force: CompiledForce,
    frozen: Factored,
    parameters: Mapping[str, float],
    host: Host,
    effort: int,
    samples: tuple[Array, Array],
) -> TimedKernel | None:
    """The kernel, times the force's scale if that varies; None if neither does.

    `frozen` is the kernel at one time; `samples` are times and ages that show it.
    """
    scale = force.scale.tree if force.scale and TIME in force.scale.tree.names else None
    if not any(TIME in term.tree.names for term in force.kernel_terms):
        if scale is None:
            return None
        plain = factored_kernel(force, parameters, host, effort)
        return lambda times: plain.times(_in_time(scale, parameters, times))
    if isinstance(force.kernel, BandMatrix):
        kernel = _from_bands(force.kernel, frozen, parameters, host)
    else:
        kernel = _from_tree(force, parameters, host, effort, *samples)
    return kernel if scale is None else lambda times: kernel(times).times(_in_time(scale, parameters, times))

"""Kernels that change with time. Their row and column functions stay fixed, and only the matrix between them varies."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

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


@dataclass(frozen=True, eq=False)
class TimedKernel:
    """The kernel, times the force's scale if that varies."""

    factors: Factored
    mixings: Callable[[Array], tuple[Array, Array | None]]  # flat times -> its mixing and its rough one (time, ...)

    def at(self, times: Array) -> Factored:
        """With an array of times, the matrices have a leading axis."""
        mixing, rough = self.mixings(times.ravel())
        own = slice(None) if times.ndim else 0
        return replace(self.factors, mixing=mixing[own], rough_mixing=None if rough is None else rough[own])


def _in_time(tree: Node, parameters: Mapping[str, float], times: Array) -> Array:
    values = evaluate(tree, {**parameters, TIME: times})
    return np.maximum(values, np.zeros(len(times)))[:, None, None]


def _from_bands(bands: BandMatrix, factors: Factored, parameters: Mapping[str, float], host: Host) -> TimedKernel:
    count = factors.rank
    shares = (bands.reference or host.shares)(bands.ages[:count]) if bands.contacts else None

    def mixings(times: Array) -> tuple[Array, None]:
        weights = [_in_time(weight, parameters, times) for weight, _ in bands.terms]
        total = sum(weight * matrix for weight, (_, matrix) in zip(weights, bands.terms, strict=True))
        for i, j, tree in bands.cells:
            total[:, i, j] = (weights[0] * _in_time(tree, parameters, times))[:, 0, 0]  # type: ignore[index]
        return per_capita(np.asarray(total)[:, :count, :count], shares, bands.reciprocal), None

    return TimedKernel(factors, mixings)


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
    stacks = [
        found.in_basis(np.array(matrices)) if matrices[0] is not None else None
        for matrices in ([kernel.mixing for kernel in common], [kernel.rough_mixing for kernel in common])
    ]

    def mixings(times: Array) -> tuple[Array, Array | None]:
        weights = found.coordinates(values(a, b, times))
        mixing, rough = (None if stack is None else np.einsum("jt,jab->tab", weights, stack) for stack in stacks)
        assert mixing is not None
        return mixing, rough

    return TimedKernel(common[0], mixings)


def timed_kernel(
    force: CompiledForce,
    frozen: Factored,
    parameters: Mapping[str, float],
    host: Host,
    effort: int,
    samples: tuple[Array, Array],
) -> TimedKernel | None:
    """None if it does not vary. `frozen` is the kernel at one time; `samples` are times and ages that show it."""
    scale = force.scale.tree if force.scale and TIME in force.scale.tree.names else None
    if not any(TIME in term.tree.names for term in force.kernel_terms):
        if scale is None:
            return None
        plain = factored_kernel(force, parameters, host, effort)
        matrices = plain.mixing[None], None if plain.rough_mixing is None else plain.rough_mixing[None]
        kernel = TimedKernel(plain, lambda times: matrices)
    elif isinstance(force.kernel, BandMatrix):
        kernel = _from_bands(force.kernel, frozen, parameters, host)
    else:
        kernel = _from_tree(force, parameters, host, effort, *samples)
    if scale is None:
        return kernel

    def scaled(times: Array) -> tuple[Array, Array | None]:
        (mixing, rough), factor = kernel.mixings(times), _in_time(scale, parameters, times)
        return factor * mixing, None if rough is None else factor * rough

    return TimedKernel(kernel.factors, scaled)

"""Each force's kernel in factored form."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.lowrank import (
    Factored,
    Kernel,
    Lines,
    banded,
    cross_approximation,
    projection,
    projection_edges,
)
from age_operators.mesh.panels import merge
from age_operators.mesh.piecewise import Piecewise, Unresolved, approximate
from age_operators.mesh.singularities import around
from age_operators.mesh.spanning import common_factors

from ...base.errors import ModelError, located
from ...model.compiled import CompiledForce, Term
from ...model.mixing import BandMatrix
from ...model.tree import Node, difference, evaluate, switches
from .host import PER_THOUSAND, Host
from .rates import (
    Values,
    cancellations,
    checked,
    declared_breaks,
    from_cache,
    has_python,
    require_integrable,
    scaffold,
    scalar,
    scattered,
    survey,
)


def band_matrix(force: CompiledForce, parameters: Mapping[str, float], end: float) -> tuple[Array, Array]:
    """The bands that begin before `end`, and the weighted sum of the settings on them."""
    bands, key = force.kernel, f"forces.{force.name}"
    assert isinstance(bands, BandMatrix)
    cells = np.zeros_like(bands.terms[0][1])
    for i, j, tree in bands.cells:
        cells[i, j] = scalar(Term(f"{key}.kernel.values", tree), parameters)
    total = sum(
        scalar(Term(f"{key}: a weight", weight), parameters) * (matrix + cells) for weight, matrix in bands.terms
    )
    count = int(np.count_nonzero(bands.ages < end))
    if not count:
        raise ModelError("every band begins after max_age. Check the unit of age.", key)
    return bands.ages[:count], np.asarray(total)[:count, :count]


def per_capita(matrix: Array, shares: Array | None, reciprocal: bool) -> Array:
    """A kernel from contacts, or a stack of them, given the bands' shares of the population."""
    if shares is None:
        return matrix
    return ((matrix + matrix.swapaxes(-1, -2) * shares / shares[:, None]) / 2 if reciprocal else matrix) / shares


def _from_bands(force: CompiledForce, parameters: Mapping[str, float], host: Host) -> Factored:
    assert isinstance(force.kernel, BandMatrix)
    ages, matrix = band_matrix(force, parameters, host.end)
    if force.kernel.contacts:
        shares = (force.kernel.reference or host.shares)(ages)
        if shares.min() < 1e-100:
            empty = ages[shares.argmin()]
            raise ModelError(
                f"nobody lives to the band from age {empty:g}. Lower max_age to drop it. {PER_THOUSAND}",
                f"forces.{force.name}.contacts",
            )
        matrix = per_capita(matrix, shares, force.kernel.reciprocal)
    return banded(ages, matrix, host.end)


def _lines(nodes: Iterable[Node], values: Mapping[str, float], end: float) -> list[tuple[float, float]]:
    """The straight lines b = slope * a + intercept on which one of the expressions vanishes."""
    lines: set[tuple[float, float]] = set()
    a, b = end * np.array([0.11, 0.87, 0.43, 0.29, 0.71]), end * np.array([0.07, 0.31, 0.93, 0.59, 0.13])
    design = np.c_[a, b, np.ones(5)]
    for node in nodes:
        if {"a", "b"} <= node.names:
            heights = evaluate(node, {**values, "a": a, "b": b})
            for side in (np.ones(5), np.sign(a - b)):  # the second finds the two lines of abs(a - b) = width
                columns = design * np.c_[side, side, np.ones(5)]
                p, q, c = fit = np.linalg.lstsq(columns, np.nan_to_num(heights))[0]
                if q and np.allclose(columns @ fit, heights, rtol=1e-11, atol=1e-11 * np.abs(heights).max()):
                    lines |= {(round(-p / q, 12), round(-c / q * sign, 11)) for sign in set(side)}
    return sorted(lines)


def _undeclared(kernel: Kernel, edges: Array, key: str) -> Array:
    """Ages at which a Python kernel jumps or kinks whatever the other age is."""
    others = edges[-1] * scattered(7)
    found = []
    for mixture in (
        lambda x: kernel(x[..., None], others) @ (1 + others),
        lambda x: kernel(others, x[..., None]) @ (1 + others),
    ):
        try:
            found.append(approximate(mixture, edges, pieces=24).singular_points(np.r_[edges, others]))
        except Unresolved as error:
            raise ModelError(
                f"the kernel is too rough to resolve near age {error.age:.6g}. Smooth it, or give it as steps.", key
            ) from None
    return np.concatenate(found)


def _slices(kernel: Kernel, tree: Node, edges: Array, suspects: Array, lines: Lines, key: str) -> list[Piecewise]:
    """The kernel along each age in turn, summed over a few values of the other."""
    end = edges[-1]
    others = np.append(end * scattered(3), suspects[:20] + 1e-10 * end)
    along_a = lambda x: kernel(x[..., None], others).mean(axis=-1)  # noqa: E731
    along_b = lambda x: kernel(others, x[..., None]).mean(axis=-1)  # noqa: E731
    crossings = [(others - c) / slope for slope, c in lines if slope], [slope * others + c for slope, c in lines]
    found = [
        survey(along, merge(edges, *ages, end=end), 300 if not has_python(tree) else 5000, suspects, key)[0]
        for along, ages in zip((along_a, along_b), crossings, strict=True)
    ]
    for smooth in found:
        require_integrable(smooth, key)
    return found


def _narrow(slices: list[Piecewise], widest: float) -> Array:
    """The edges of the pieces narrower than `widest`, apart from those that only close in on age zero."""
    found = []
    for smooth in slices:
        left, widths = smooth.edges[:-1], np.diff(smooth.edges)
        narrow = (widths < widest) & (widths > 1e-9 * smooth.edges[-1])
        found += [left[narrow], (left + widths)[narrow]]
    return np.unique(np.concatenate(found))


@lru_cache(maxsize=32)
def _from_tree(values: Values, tree: Node, key: str, end: float, unbounded: bool, effort: int) -> Factored:
    named = dict(values)

    def kernel(a: Array, b: Array) -> Array:
        with located(key):
            result = evaluate(tree, {**named, "a": a, "b": b})
        return checked(np.broadcast_to(result, np.broadcast_shapes(a.shape, b.shape)), key, a, "kernel")

    if not tree.names & {"a", "b"}:
        return banded(np.zeros(1), kernel(np.zeros((1, 1)), np.zeros(1)), end)
    frame = scaffold(end, unbounded)
    with located(key):
        breaks = merge(*(declared_breaks(tree, named, frame, age) for age in "ab"), end=end)
        suspects = np.unique(np.concatenate([cancellations(tree, named, frame, age) for age in "ab"]))
        kinks = _lines((difference(*pair) for pair in switches(tree)), named, end)
        ridges = _lines((node for node in tree.walk() if node.operator == "+"), named, end)
    if has_python(tree):
        breaks = merge(breaks, _undeclared(kernel, breaks, key), end=end)
    lines = sorted({*kinks, *ridges}) or [(1.0, 0.0)]
    edges = merge(breaks, frame, end=end)
    slices = _slices(kernel, tree, edges, suspects, lines, key)
    cuts = _narrow(slices, end / 100)
    pole = any(smooth.pole for smooth in slices)
    if not kinks:
        features = np.concatenate([cuts[:: len(cuts) // 200 + 1], suspects[:50]])
        features = features[(features > pole * end / 50) & (features < end)]  # no slice is taken in a pole
        ages = end * np.array([0.03, 0.37, 0.97])
        tests = np.concatenate([around(np.zeros(1), end), *(np.r_[ages, slope * ages + c] for slope, c in ridges)])
        factored = cross_approximation(kernel, edges, features, tests[(tests > 0) & (tests < end)])
        if factored:
            return replace(factored, edges=breaks, slices=tuple(slices))
    if pole:
        raise ModelError(
            "a kernel that is infinite at age 0 must be smooth elsewhere, and this one is not. "
            "Bound it with min(), or move the infinite factor into the flow (for a) or the source's weight (for b).",
            key,
        )
    lines = kinks or lines
    crossings = [slope * breaks + c for slope, c in lines] + [(breaks - c) / slope for slope, c in lines if slope]
    pieces = projection_edges(merge(breaks, *crossings, frame, end=end), int(10 * 1.8**effort))
    try:
        return projection(kernel, pieces, sorted({*lines, *ridges}), cuts)
    except Unresolved as error:
        raise ModelError(
            f"the kernel is infinite or too steep along a line, as at a = {error.age:.6g}. Bound or widen it.",
            key,
        ) from None


def factored_kernel(force: CompiledForce, parameters: Mapping[str, float], host: Host, effort: int) -> Factored:
    """`effort` refines the projection of a kernel whose rank is not low."""
    if isinstance(force.kernel, BandMatrix):
        return _from_bands(force, parameters, host)
    key = f"forces.{force.name}.kernel"
    return from_cache(_from_tree, [force.kernel], parameters, force.kernel, key, host.end, host.unbounded, effort)


def plain_kernels(force: CompiledForce, parameters: Mapping[str, float], host: Host, effort: int) -> list[Factored]:
    """Of each copy, without its gain. They have the same row and column functions."""
    given = list(dict.fromkeys(copy.kernel for copy in force.copies))
    kernels = [factored_kernel(force.with_kernel(kernel), parameters, host, effort) for kernel in given]
    if len(given) > 1 and isinstance(given[0], Node) and given[0].names & {"a", "b"}:
        edges = merge(*(kernel.edges for kernel in kernels), end=host.end)
        if not (common := common_factors(kernels, edges, host.end * np.append(scattered(40), 0.6 ** np.arange(8, 16)))):
            raise ModelError(
                "its shape in age differs between the levels in too many ways. Give it as steps; or let a level's "
                "parameters multiply it, and move what depends on one age into the flow or the source's weight.",
                f"forces.{force.name}.kernel",
            )
        kernels = common
    found = dict(zip(given, kernels, strict=True))
    return [found[copy.kernel] for copy in force.copies]


def copies_kernels(
    force: CompiledForce, parameters: Mapping[str, float], host: Host, effort: int
) -> tuple[Factored, ...]:
    pairs = zip(force.copies, plain_kernels(force, parameters, host, effort), strict=True)
    return tuple(kernel.times(scalar(copy.gain, parameters)) if copy.gain else kernel for copy, kernel in pairs)

"""Roots that lie close together or coincide, as groups that are alike give them.

With n such groups the determinant is a product of n like factors. Iterations on it then crawl, and cannot tell a
multiple root from a simple one. The matrix I - K(z) has neither fault: its inverse has a simple pole at a multiple
root, and the rank of the residue is the multiplicity.
"""

from functools import lru_cache, partial

import numpy as np

from ..arrays import Array
from ..structured.characteristic import Characteristic
from ..structured.operator import StructuredOperator
from .phase import Trace
from .roots import Finder, extended, folded

_NODES = 16  # on a circle; a root that is d radii from its centre weighs d**-16
_FAINTEST = 1e-11  # of the largest sample: a lighter root is left out, and disturbs the others by as little
RADIUS = 1 / 3  # of the distance over which the matrix varies, so that a disc feels one or two roots of each group
_RIM = 0.7, 1.2  # radii between which a disc ends, wherever no root is near
_MISFIT = 1e-3  # in radii; a root that a disc resolves has a far smaller one, and a spurious root a far greater
_HALVINGS = 4  # of a disc; each makes the roots outside it lighter by 2**16


def groups_in(operator: StructuredOperator) -> int:
    """In how many different ways its components are fed at any one age, which bounds the multiplicity of a root.

    Components that the channels feed alike receive two unrelated inputs in the same ratio.
    """
    inputs = np.random.default_rng(0).uniform(1, 2, (2, operator.rank))
    middle = operator.sources(inputs)[..., operator.mesh.element.size // 2]
    one, other = np.concatenate([middle, (inputs @ operator.inflow.T)[:, None]], axis=1)
    ratios = np.sort(np.divide(one, other, out=np.full(one.shape, np.nan), where=np.abs(other) > 1e-200))
    return 1 + int((np.diff(ratios) > 1e-8 * np.abs(ratios[:, 1:])).sum(axis=1).max())


@lru_cache(maxsize=4)
def _probes(rank: int, count: int) -> Array:
    """Orthonormal columns in general position."""
    return np.linalg.qr(np.random.default_rng(0).standard_normal((rank, min(count, rank))))[0]


def roots_around(function: Characteristic, centre: complex, radius: float) -> Array | None:
    """The roots in and near a disc, each as often as its multiplicity; None if the disc does not resolve them.

    This is Beyn's method: the moments of the inverse round the circle form two Hankel matrices, whose pencil has the
    poles as its eigenvalues. Those within the disc are accurate, and those outside are good guesses. If the roots
    outnumber the pencil's rows, or one is on the edge of being too light, it has others too. Those fail to predict the
    next moment.
    """
    rank, circle = function.operator.rank, np.exp(2j * np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    probes = _probes(rank, 2 * groups_in(function.operator) + len(function.operator.pools) + 4)
    try:
        samples = function.solve(centre + radius * circle[: _NODES if centre.imag else _NODES // 2], probes)
        samples = samples if centre.imag else np.concatenate([samples, samples[::-1].conj()])
        if rank > 2 * probes.shape[1]:
            samples = _probes(rank, 2 * probes.shape[1])[:, ::-1].T @ samples
        moments = np.tensordot(circle ** np.arange(1, 6)[:, None] / _NODES, samples, 1)
        rows = [np.hstack(list(moments[k : k + 2])) for k in range(4)]
        left, weights, right = np.linalg.svd(np.vstack(rows[:2]), full_matrices=False)
        kept = weights > _FAINTEST * np.linalg.norm(samples, axis=(1, 2)).max()
        basis = right[kept].conj().T / weights[kept]
        roots, vectors = np.linalg.eig(left[:, kept].conj().T @ np.vstack(rows[1:3]) @ basis)
    except np.linalg.LinAlgError:
        return None
    vectors = basis @ vectors
    misfits = np.linalg.norm(rows[3] @ vectors - rows[2] @ vectors * roots, axis=0)
    return None if (misfits[np.abs(roots) < _RIM[1]] > _MISFIT).any() else centre + radius * roots


def nearest_root(function: Characteristic, z: complex, spread: float, floor: float) -> complex | None:
    """Roughly, the root that is reached from z by taking the matrix as linear between the last two points."""
    before, previous = z + 0.05 * spread, next(function.batches(np.array([z + 0.05 * spread])))
    basis = _probes(function.operator.rank, 4)
    for _ in range(12):
        matrix = next(function.batches(np.array([z])))
        try:
            image = basis
            for _ in range(7):
                basis = np.linalg.qr(image)[0]
                image = basis - matrix.solve(previous.times(basis))[0]
            values = np.linalg.eigvals(basis.conj().T @ image)
        except np.linalg.LinAlgError:  # z is a root to the last bit, or the matrix overflows
            return z if np.isfinite(matrix.array).all() else None
        with np.errstate(all="ignore"):
            step = (before - z) / values[np.abs(values).argmax()]
            limit = 2 * max(abs(z - before), spread)
            before, previous, z = z, matrix, complex(z + step * min(1, limit / abs(step)))
        if abs(step) < RADIUS * spread / 4 and z.real > floor:
            return complex(z.real, abs(z.imag))
        if not z.real > floor:
            break
    return None


def _with_disc(function: Characteristic, centre: complex, radius: float, known: Array) -> tuple[Array, float, Array]:
    """The `known` roots with those of a disc in place of their own, how far it reaches, and guesses beyond that."""
    for _ in range(_HALVINGS + 1):
        if (found := roots_around(function, centre, radius)) is not None:
            break
        radius /= 2
    else:
        return known, 0.0, known[:0]
    found = folded(found, radius)
    found = found[found.imag >= 0]
    distances = np.sort(np.clip(np.abs(np.r_[found, known] - centre) / radius, *_RIM))
    distances = np.r_[_RIM[0], distances, _RIM[1]]
    widest = np.diff(distances).argmax()
    reach = radius * distances[widest : widest + 2].mean()
    inside = np.abs(found - centre) < reach
    beyond = found[~inside & (np.abs(found - centre) < 2 * radius)]
    return np.r_[known[np.abs(known - centre) >= reach], found[inside]], reach, beyond


def _clusters(function: Characteristic, seeds: Array, spread: Array | float, floor: float, known: Array) -> Array:
    """A `Finder` that takes a whole disc round each root. A cloud of roots is followed to its right end."""
    pending = sorted(zip(seeds.tolist(), np.broadcast_to(spread, seeds.shape).tolist(), strict=True), key=_real_part)
    discs: list[tuple[complex, float]] = []

    def covered(z: complex) -> bool:
        return any(abs(z - centre) < reach for centre, reach in discs)

    while pending:
        seed, size = pending.pop()
        z = None if covered(seed) else nearest_root(function, seed, size, floor)
        if z is not None and not covered(z):
            known, reach, beyond = _with_disc(function, z, RADIUS * size, known)
            discs.append((z, reach))
            further = [(guess, size) for guess in beyond.tolist() if guess.real > z.real]
            pending += sorted(further, key=_real_part)[-1:]
    return known[np.argsort(-known.real, kind="stable")]


def _real_part(pair: tuple[complex, float]) -> float:
    return pair[0].real


def dips_along(path: Trace) -> Array:
    """The samples at which the modulus dips, the sharpest first. Zeros nearby make it convex, however many they are,
    whereas the argument of a product of many factors is lost between samples."""
    steps = np.abs(np.diff(path.points))
    # The path begins on the real axis, about which the modulus is even.
    slopes = np.diff(path.logs.real) / steps
    bends = np.diff(slopes, prepend=-slopes[0]) / (steps + np.r_[steps[0], steps[:-1]])
    peaks = np.flatnonzero((bends > 0) & (bends >= np.r_[0, bends[:-1]]) & (bends >= np.r_[bends[1:], 0]))
    return path.points[peaks[np.argsort(-bends[peaks])]]


def has_clusters(function: Characteristic) -> bool:
    return groups_in(function.operator) > 1


def finder(function: Characteristic) -> Finder:
    """On the matrix if it may have clusters of roots, and otherwise on the determinant, which is cheaper."""
    return partial(_clusters if has_clusters(function) else extended, function)

"""The regions into which curves divide a box, and what is stable in each. It knows nothing of the kinds of curve."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from age_operators.arrays import Array
from spectral_epi.curves.axis import LENGTH

PIXELS = 601  # along each side
_CLEAR = 2.0  # pixels from a curve; a region that is nowhere so wide is hidden by the lines that bound it
_GAP = 0.1  # a curve that ends this near another, or the edge, ends on it
_LATTICE = np.linspace(6, PIXELS - 7, 5).round().astype(int)

Pixel = tuple[int, int]
Stable = tuple[str, ...]  # the names of the stable states


def position_of(pixel: Pixel) -> Array:
    return np.array(pixel) * LENGTH / (PIXELS - 1)


def _pixels_on(path: Array) -> Array:
    """(point, 2), with no gaps."""
    path = np.clip(path, 0, LENGTH) * (PIXELS - 1) / LENGTH
    lengths = np.r_[0, np.cumsum(np.hypot(*np.diff(path, axis=0).T))]
    steps = np.linspace(0, lengths[-1], int(2 * lengths[-1]) + 2)
    return np.column_stack([np.interp(steps, lengths, own) for own in path.T]).round().astype(int)


def _barriers(paths: Sequence[Array]) -> Array:
    """Flags the pixels on the curves, each carried on to whatever it ends just short of."""
    drawn, pixels = np.zeros((PIXELS, PIXELS), dtype=bool), [_pixels_on(path) for path in paths]
    for own in pixels:
        drawn[tuple(own.T)] = True
        for end in own[[0, -1]]:
            edges = [np.where(np.arange(2) == k, side, end) for k in (0, 1) for side in (0, PIXELS - 1)]
            targets = np.vstack([*edges, *(other for other in pixels if other is not own)])
            gap = np.array([position_of(end), position_of(targets[np.hypot(*(targets - end).T).argmin()])])
            if np.linalg.norm(gap[1] - gap[0]) < _GAP:
                drawn[tuple(_pixels_on(gap).T)] = True
    return drawn


@dataclass(frozen=True, eq=False)
class Partition:
    numbers: Array  # (first, second): the region of each pixel
    samples: list[dict[Pixel, Stable | None]]  # in each region, the innermost first; None where it is undecided

    def findings(self, region: int) -> dict[Stable, Pixel]:
        """Each different one, and where. More than one shows that a curve is missing."""
        return {stable: pixel for pixel, stable in reversed(self.samples[region].items()) if stable is not None}


def partition(
    paths: Sequence[Array], stable_at: Callable[[Pixel], Stable | None], known: Collection[Pixel] = ()
) -> Partition:
    """The `paths` are in positions. Each region is sampled on a lattice, at the pixels whose states are `known`, and at
    its innermost point unless one of those is half as far in."""
    from scipy import ndimage

    free = ~_barriers(paths)
    clearance = ndimage.distance_transform_edt(np.pad(free, 1))[1:-1, 1:-1]
    numbers = ndimage.label(free)[0]
    wide = np.unique(numbers[clearance > _CLEAR])
    samples, given = [], [*((i, j) for i, j in product(_LATTICE.tolist(), repeat=2)), *known]
    for number in wide:
        depth = clearance * (numbers == number)
        pixels = [pixel for pixel in given if depth[pixel] > _CLEAR]
        if not any(depth[pixel] > depth.max() / 2 for pixel in pixels):
            pixels.append(divmod(int(depth.argmax()), PIXELS))
        samples.append({pixel: stable_at(pixel) for pixel in sorted(pixels, key=lambda pixel: -depth[pixel])})
    nearest = ndimage.distance_transform_edt(~np.isin(numbers, wide), return_distances=False, return_indices=True)
    return Partition(wide.searchsorted(numbers[tuple(nearest)]).astype(np.int16), samples)

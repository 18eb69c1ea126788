"""Linear recurrences without a loop over their steps."""

import numpy as np

from ..arrays import Array


def products(steps: Array) -> list[Array]:
    """The steps, the products of their neighbouring pairs, the products of those pairs, and so on."""
    levels = []
    while len(steps) > 1:
        levels.append(steps)
        steps = steps[1::2] @ steps[:-1:2]
    return levels


def scan(levels: list[Array], sources: Array) -> Array:
    """All of x[k] = steps[k] @ x[k - 1] + sources[k], with x[-1] = 0, given the `products` of the steps.

    Given their moduli and those of the sources, the result bounds |x|, and keeps the cancellation within each product.
    """
    states = sources.astype(np.result_type(sources, *levels[:1]))
    for depth, steps in enumerate(levels):
        own = states[2**depth - 1 :: 2**depth]
        own[1::2] += steps[1::2] @ own[:-1:2]
    for depth, steps in reversed(list(enumerate(levels))):
        own = states[2**depth - 1 :: 2**depth]
        own[2::2] += steps[2::2] @ own[1:-1:2]
    return states


def _moduli_between(steps: Array) -> Array:
    """Of steps[k] @ ... @ steps[j + 1] for every j <= k, as the blocks (k, j) of a matrix. The steps may be a batch."""
    *batch, count, width, _ = steps.shape
    moduli, row = np.zeros((*batch, count, width, count * width)), np.zeros((*batch, width, count * width))
    for k in range(count):
        row[..., : k * width] = steps[..., k, :, :] @ row[..., : k * width]
        row[..., k * width : (k + 1) * width] = np.eye(width)
        moduli[..., k, :, :] = np.abs(row)
    return moduli.reshape(*batch, count * width, count * width)


class BlockScan:
    """A bound on the |x| of `scan`, given the moduli of the sources, for steps within which much cancels.

    Each modulus of a product loses some of that. On a path through `scan` there are up to 2 log2(steps) of them, and
    here three: to the end of a block of steps, from block to block, and into the last.
    """

    def __init__(self, steps: Array) -> None:
        count, width = steps.shape[:2]
        self._length = length = round((2 * count) ** (1 / 3))
        idle = np.tile(np.eye(width), (-count % length, 1, 1))
        blocks = np.concatenate([steps, idle]).reshape(-1, length, width, width)
        self._within = _moduli_between(blocks)
        for k in range(1, length):
            blocks[:, k] = blocks[:, k] @ blocks[:, k - 1]
        self._between, self._into = _moduli_between(blocks[:, -1]), np.abs(blocks).reshape(len(blocks), -1, width)

    def __call__(self, sources: Array) -> Array:
        count, width, columns = sources.shape
        padded = np.concatenate([sources, np.zeros((-count % self._length, width, columns))])
        states = self._within @ padded.reshape(len(self._within), -1, columns)
        ends = self._between @ states[:, -width:].reshape(-1, columns)
        states[1:] += self._into[1:] @ ends.reshape(-1, width, columns)[:-1]
        return states.reshape(-1, width, columns)[:count]

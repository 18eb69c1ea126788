"""How a force mixes the levels of the strata, at given parameter values and sizes of the cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from age_operators.arrays import Array

from ...base.errors import ModelError
from ...model.compiled import Copies, Mixing, Strata
from .rates import scalar


@dataclass(frozen=True, eq=False)
class LevelMixing:
    """Copy g meets the people of copy h with the weight: sum of weights[g, h] / sizes[h] over the terms.

    In each term some strata are mixed in proportion, and a size is that of all who differ from h only in those.
    """

    members: Array  # (copy, cell): one where the cell is the copy's
    weights: Array  # (term, copy, copy)
    pooled: Array  # (term, copy, cell): one where the cell counts in the size

    def _reciprocals(self, sizes: Array) -> Array:
        """(..., term, copy), and zero where there is nobody."""
        pooled = (self.pooled @ sizes[..., None, :, None])[..., 0]
        return np.divide(1, pooled, out=np.zeros(pooled.shape), where=pooled > 0)

    def factors(self, sizes: Array) -> Array:
        """(..., copy, copy): on the cases among a copy's people. They are all one if everybody mixes alike."""
        return np.einsum("tgh,...th->...gh", self.weights, self._reciprocals(sizes)) * sizes.sum(-1)[..., None, None]

    def slope(self, sizes: Array, cases: Array) -> Array:
        """Of factors @ cases (..., copy, band), with respect to the sizes: (..., copy, band, cell)."""
        total, reciprocals = sizes.sum(-1)[..., None, None, None], self._reciprocals(sizes)
        diluted = (cases[..., None, :, :] * reciprocals[..., None] ** 2)[..., None] * self.pooled[:, :, None]
        lost = (self.weights @ diluted.reshape(*diluted.shape[:-2], -1)).sum(axis=-3).reshape(*cases.shape, -1)
        slope = (self.factors(sizes) @ cases)[..., None] / total - lost * total
        return slope * (np.abs(slope) > 1e-13 * np.abs(lost) * total)  # the two cancel where all mix in proportion

    def matrix(self, sizes: Array) -> Array:
        """The weights (copy, copy) with which each meets the prevalence among the people of each."""
        return self.factors(sizes) * (self.members @ sizes) / sizes.sum()

    @property
    def row_sums(self) -> Array:
        """Of the `matrix`, whatever the sizes."""
        return self.matrix(np.ones(self.members.shape[1])).sum(axis=1)


def _terms(mixing: Mixing | None, count: int, parameters: Mapping[str, float]) -> list[tuple[Array, Array]]:
    """Of one stratum: the weights, and which levels count in each size."""
    own, everyone = np.eye(count), np.ones((count, count))
    if mixing is None:
        return [(everyone, everyone)]
    if mixing.matrix is not None:
        matrix = mixing.matrix.copy()
        for i, j, term in mixing.entries:
            matrix[i, j] = scalar(term, parameters)
        return [(matrix, own)]
    within = np.array([[scalar(term, parameters)] for term in mixing.within])
    if within.max() > 1:
        raise ModelError(f"it is {within.max():.10g}. Give a share of contacts, from 0 to 1.", mixing.within[0].key)
    return [(within * own, own), ((1 - within) * everyone, everyone)]


def level_mixing(copies: Copies, strata: Strata, parameters: Mapping[str, float]) -> LevelMixing:
    given = {mixing.stratum: mixing for mixing in copies.mixing}
    terms = list(product(*(_terms(given.get(k), len(strata.strata[k].levels), parameters) for k in copies.strata)))
    weights, pooled = (np.array([reduce(np.kron, [own[k] for own in term]) for term in terms]) for k in (0, 1))
    members = 1.0 * (np.arange(len(copies.each))[:, None] == copies.of_cell)
    return LevelMixing(members, weights, pooled @ members)


def check_levels(strata: Strata, parameters: Mapping[str, float]) -> None:
    for stratum in strata.strata:
        shares, key = [scalar(share, parameters) for share in stratum.shares], f"strata.{stratum.name}.levels"
        if abs(sum(shares) - 1) > 1e-9:
            raise ModelError(f'the shares sum to {sum(shares):.10g}. Make them sum to 1; a third is "1 / 3".', key)
        for k, level in enumerate(stratum.levels):
            if not shares[k] and all(target != k for _, target in stratum.moves):
                raise ModelError(f"nobody is born in {level!r} or moves there. Give it a share, or remove it.", key)

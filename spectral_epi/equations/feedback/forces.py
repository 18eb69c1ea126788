"""The forces of infection: kernels applied to integrals of the infectious, and to the amounts in pools."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array, concatenated, matvec

from ...model.tree import evaluate
from .kind import Integrals, Kind
from .totals import birth_rate, totals_of, with_slopes

if TYPE_CHECKING:
    from ..problem import Transmission
    from ..spaces.space import Space


_EMPTY = 1e-12  # a band with a smaller share holds only rounding


@dataclass(frozen=True, eq=False)
class Forces(Kind):
    scales: Sequence[float]  # of the kernels
    rough: bool = False  # whether to use their cruder versions

    @cached_property
    def matrices(self) -> list[Array]:
        """For each force, from integrals to channels before any division by the total: (..., copy, band, band), with
        no axis for the copies unless it mixes levels."""
        problem, host = self.problem, self.problem.host.rough if self.rough else self.problem.host
        found = []
        for force, scale in zip(problem.forces, self.scales, strict=True):
            own = [k.rough_mixing if self.rough and k.rough_mixing is not None else k.mixing for k in force.kernels]
            people = host.births * host.size if force.density else 1
            found.append((np.stack(own, axis=-3) if force.mixing else own[0]) * scale * people)
        return found

    @cached_property
    def of_pools(self) -> Array:
        """The channels that a unit in each pool gives."""
        problem = self.problem
        exerted = np.zeros((*problem.kernel_batch, problem.rank, problem.layout.amounts))
        for force, scale in zip(problem.forces, self.scales, strict=True):
            for pool, weight in force.pool_sources.items():
                column = force.kernel.column_matrix(problem.probes[:1])[0]
                unit = np.concatenate([kernel.mixing @ column for kernel in force.kernels], axis=-1)
                exerted[..., force.channels, pool] = scale * weight(np.zeros(())) * unit
        return exerted

    def observe(self, space: Space) -> list[Integrals]:
        ages, integrals = space.mesh.nodes, list[Integrals]()
        panels, size = ages.shape
        for force in self.problem.forces:
            columns, index = force.kernel.columns(ages.ravel())
            columns = columns.reshape(panels, size, -1).swapaxes(1, 2)
            copies, slot_of = self.problem.by_part(force.copy_of)
            weights = np.zeros((copies.shape[1], panels, columns.shape[1], self.problem.width, size))
            for source, weight in force.sources.items():
                own = weights[slot_of[source]]
                own[:, :, source] = columns * (space.profiles[:, source] * weight(ages))[:, None]
            starts = force.channels.start + force.kernel.rank * copies.T[..., None, None]
            integrals += zip(weights, starts + index[size // 2 :: size], strict=True)
            if force.band_shares is not None:
                everyone = columns[:, :, None] * space.profiles[:, None]
                integrals.append((everyone, self._bands[force.name].start + index[size // 2 :: size]))
        return integrals

    @cached_property
    def _bands(self) -> dict[str, slice]:
        """Among the integrals, the sizes of the bands of each force whose contacts are divided by them."""
        start, current = self.problem.layout.bands.start, (f for f in self.problem.forces if f.band_shares is not None)
        return {force.name: slice(start, start := start + force.rank) for force in current}

    def _per_member(self, force: Transmission, y: Array) -> Array:
        """Each band's share of the reference host, over its current size. Nobody is met in an empty band."""
        sizes = y[..., self._bands[force.name]]
        return np.asarray(force.band_shares) / np.where(sizes > _EMPTY * y[..., -1:], sizes, np.inf)

    def _cases(self, force: Transmission, y: Array) -> Array:
        """Its integrals (..., copy, band)."""
        return y[..., force.channels].reshape(*y.shape[:-1], len(force.kernels), -1)

    def _of_hosts(self, force: Transmission, matrices: Array, y: Array) -> Array:
        if force.band_shares is not None:
            return matvec(matrices, y[..., force.channels] * self._per_member(force, y))
        if force.mixing:
            met = force.mixing.factors(y[..., self.problem.layout.sizes]) @ self._cases(force, y)
            exerted = (exerted := matvec(matrices, met)).reshape(*exerted.shape[:-2], force.rank)
        else:
            exerted = matvec(matrices, y[..., force.channels])
        return exerted if force.density else exerted / (y[..., -1:] + 1e-300)  # the host may be extinct

    def _size(self, force: Transmission, x: Array) -> Array | float:
        """The factor on mass action for a field that stands for more births than the host's."""
        problem = self.problem
        return birth_rate(problem, x)[..., None] / problem.host.births if force.density else 1.0

    def _uncrowded(self, x: Array, y: Array) -> Array:
        layout, pairs = self.problem.layout, zip(self.problem.forces, self.matrices, strict=True)
        each = [self._of_hosts(force, matrices, y) for force, matrices in pairs]
        if self.problem.density_dependent:
            each = [own * self._size(force, x) for own, force in zip(each, self.problem.forces, strict=True)]
        of_hosts = concatenated(each, axis=-1) if len(each) > 1 else each[0]
        return of_hosts + matvec(self.of_pools, x[..., layout.pools]) if layout.amounts else of_hosts

    def close(self, x: Array, y: Array) -> Array:
        exerted = self._uncrowded(x, y)
        for force in self.problem.forces:
            if rate := force.crowding:
                factor = evaluate(rate.term.tree, {**rate.values, **totals_of(self.problem, x, y)})
                exerted[..., force.channels] *= factor[..., None]
        return exerted

    def slope(self, x: Array, y: Array) -> tuple[Array | float, Array]:
        problem = self.problem
        if not (problem.totals or problem.density_dependent):
            return self._plain_slope(x, y)
        if not y[..., -1].any():  # nobody is there to feel a force
            return 0.0, np.zeros((*y.shape[:-1], problem.rank, y.shape[-1]))
        of_pools, by_y = self._plain_slope(x, y)
        by_x = of_pools + np.zeros((*by_y.shape[:-1], x.shape[-1]))
        for force, matrices in zip(problem.forces, self.matrices, strict=True):
            rows_x, rows_y = by_x[..., force.channels, :], by_y[..., force.channels, :]
            if force.density and problem.density_dependent:
                size = np.asarray(self._size(force, x))
                rows_y *= size[..., None]
                rows_x[..., problem.layout.shift.start] = self._of_hosts(force, matrices, y) * size
            if force.crowding:
                factor, in_x, in_y = with_slopes(problem, force.crowding, x, y)
                exerted = self._uncrowded(x, y)[..., force.channels, None]
                for rows, gradient in ((rows_x, in_x), (rows_y, in_y)):
                    rows[...] = rows * factor[..., None, None] + exerted * gradient[..., None, :]
        return by_x, by_y

    def _plain_slope(self, x: Array, y: Array) -> tuple[Array | float, Array]:
        """At the host's own size, and without crowding."""
        problem, layout = self.problem, self.problem.layout
        by_y = np.zeros((*max(y.shape[:-1], problem.kernel_batch), problem.rank, y.shape[-1]))
        for force, matrices in zip(problem.forces, self.matrices, strict=True):
            rows = by_y[..., force.channels, :]
            if force.band_shares is not None:
                factors = self._per_member(force, y)
                rows[..., force.channels] = matrices * factors[..., None, :]
                diluted = y[..., force.channels] * factors**2 / force.band_shares
                rows[..., self._bands[force.name]] = -matrices * diluted[..., None, :]
                continue
            if not force.density:
                rows[..., -1] = -self._of_hosts(force, matrices, y) / y[..., -1:]
                matrices = matrices / (y[..., -1, None, None, None] if force.mixing else y[..., -1, None, None])
            if force.mixing:
                sizes = y[..., layout.sizes]
                copies, bands = matrices.shape[-3:-1]
                by_cases = rows[..., force.channels].reshape(*rows.shape[:-2], copies, bands, copies, bands)  # a view
                np.multiply(force.mixing.factors(sizes)[..., :, None, :, None], matrices[..., None, :], out=by_cases)
                by_sizes = matrices @ force.mixing.slope(sizes, self._cases(force, y))
                rows[..., layout.sizes] = by_sizes.reshape(*by_sizes.shape[:-3], force.rank, -1)
            else:
                rows[..., force.channels] = matrices
        return (self.of_pools @ np.eye(x.shape[-1])[layout.pools] if layout.amounts else 0.0), by_y

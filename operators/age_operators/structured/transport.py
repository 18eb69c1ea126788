"""Transport in age with local coupling: the part T of a structured operator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from ..arrays import Array
from ..mesh.panels import Mesh
from .graphs import Pattern, pattern_of
from .lags import Lag, lags_among

Rates = Mapping[tuple[int, int], Array]  # the entries (to, from) of a sparse matrix that varies with age
Implicit = Mapping[int, Array]  # components that are left out, each with the whole group that sums to zero

_DAMPED = 0.1  # an eigenvalue whose distance from a line is this share of its height makes no narrow resonance on it


@dataclass(frozen=True, eq=False)
class Transport:
    """u -> -u' + M(a) u, with u(0) = 0. At the left edge of a panel k > 0, u may be multiplied by `jumps[k]`.

    A field is an array (panel, component, node), and each entry of M an array (panel, node). With a leading axis,
    the rates and jumps describe several operators on one mesh, the members of a batch; fields then have it too.
    """

    mesh: Mesh
    width: int  # the number of components
    rates: Rates
    jumps: Mapping[int, Array] = field(default_factory=dict)  # (to, from)
    lags: tuple[Lag, ...] = ()  # only a `TransportSolver` follows them

    def __post_init__(self) -> None:
        live = {pair: rate for pair, rate in self.rates.items() if rate.item(-1) or rate.any()}
        object.__setattr__(self, "rates", live)

    @property
    def field_shape(self) -> tuple[int, int, int]:
        return self.mesh.panels, self.width, self.mesh.element.size

    @cached_property
    def batch(self) -> tuple[int, ...]:
        """The shape of the leading axis, which is () for one operator."""
        return max((values.shape[:-2] for values in (*self.rates.values(), *self.jumps.values())), default=())

    @cached_property
    def pattern(self) -> Pattern:
        jumped = {
            pair
            for jump in self.jumps.values()
            for pair in zip(*(k.tolist() for k in jump.nonzero()[-2:]), strict=True)
        }
        return pattern_of(self.width, tuple(self.rates), frozenset(jumped))

    @property
    def links(self) -> Array:
        """Whether one component feeds another (to, from), by a rate or a jump."""
        return self.pattern.links

    def rate(self, to: int, origin: int) -> Array:
        return self.rates[to, origin] if (to, origin) in self.rates else np.zeros(self.mesh.nodes.shape)

    def matrices(self, among: Array | None = None) -> Array:
        """M as a dense array (panel, node, to, from), for all the components or those `among`."""
        place = {i: k for k, i in enumerate(range(self.width) if among is None else among.tolist())}
        dense = np.zeros((*self.batch, *self.mesh.nodes.shape, len(place), len(place)))
        for (i, j), rate in self.rates.items():
            if i in place and j in place:
                dense[..., place[i], place[j]] = rate
        return dense

    def _eigenvalues_on(self, group: Array) -> Array:
        if len(group) == 1:
            return self.rate(group[0], group[0])[..., None]
        dense = self.matrices(group).reshape(-1, len(group), len(group))
        changed = np.r_[True, (dense[1:] != dense[:-1]).any(axis=(1, 2))]
        return np.linalg.eigvals(dense[changed])[np.cumsum(changed) - 1].reshape(*self.mesh.nodes.shape, -1)

    @cached_property
    def local_eigenvalues(self) -> Array:
        """Of M (panel, node, eigenvalue)."""
        none = np.empty((*self.mesh.nodes.shape, 0))
        return np.concatenate([none, *map(self._eigenvalues_on, self.pattern.groups)], axis=-1)

    @cached_property
    def slowest_decay(self) -> Array:
        """The least rate (panel, node) at which M damps a field."""
        return -self.local_eigenvalues.real.max(axis=-1, initial=-1e100)

    def frequency(self, line: float) -> float:
        """The height on Re z = line up to which M resonates.

        A point that lies d above it is at least d / sqrt(2) from every eigenvalue of M, other than those that are well
        damped (see `damping`). With real eigenvalues it is zero.
        """
        heights, gaps = self._oscillations(line)
        return float((heights - gaps)[gaps < _DAMPED * heights].max(initial=0.0))

    def damping(self, line: float) -> float:
        """A point of the line is this share of its height, or more, from each eigenvalue that `frequency` omits."""
        heights, gaps = self._oscillations(line)
        return float((gaps / np.hypot(heights, gaps))[gaps >= _DAMPED * heights].min(initial=1.0))

    def _oscillations(self, line: float) -> tuple[Array, Array]:
        """Of the complex eigenvalues of M: their heights, and their distances from the line."""
        eigenvalues = self.local_eigenvalues[self.local_eigenvalues.imag > 0]
        return eigenvalues.imag, np.abs(eigenvalues.real - line)

    @cached_property
    def row_sums(self) -> Array:
        """The infinity norm of M (panel, node)."""
        sums = np.zeros((self.width, *self.mesh.nodes.shape))
        for (i, _), rate in self.rates.items():
            sums[i] += np.abs(rate)
        return sums.max(axis=0, initial=0.0)

    def lifted(self, boundary: Array) -> Array:
        """The source that has the effect of a given value at age zero."""
        source = np.zeros((*boundary.shape[:-1], *self.field_shape), dtype=np.result_type(boundary, float))
        source[..., 0, :, :] = boundary[..., None] * (self.mesh.element.lift / self.mesh.widths[0])
        return source

    def apply(self, field: Array, boundary: Array | float = 0.0) -> Array:
        """T u, for a field that has the value `boundary` at age zero."""
        element, size, batch = self.mesh.element, field.shape[-1], range(field.ndim - 3)
        # With the components first, each rate acts on one contiguous array.
        parts = np.ascontiguousarray(field.transpose(-2, *batch, -3, -1), dtype=np.result_type(field, boundary))
        rows, entering = parts.reshape(-1, size), np.empty(parts.shape[:-1], dtype=parts.dtype)
        entering[..., 1:] = (rows @ element.trace).reshape(entering.shape)[..., :-1]
        by_panel = entering.transpose(*range(1, entering.ndim), 0)
        by_panel[..., 0, :] = boundary
        for k, jump in self.jumps.items():
            by_panel[..., k, :] = (jump @ by_panel[..., k, :, None])[..., 0]
        image = np.dot(entering.reshape(-1, 1), element.lift[None])
        image -= rows @ element.derivative.T.copy()
        image = image.reshape(parts.shape)
        image *= self.mesh.reciprocal_widths
        for (i, j), rate in self.rates.items():
            image[i] += rate * parts[j]
        return np.ascontiguousarray(image.transpose(*range(1, image.ndim - 1), 0, -1))

    def apply_transposed(self, field: Array) -> Array:
        element, scaled = self.mesh.element, field / self.mesh.widths[:, None, None]
        image, leaving = -scaled @ element.derivative, scaled[1:] @ element.lift
        for k, jump in self.jumps.items():
            leaving[k - 1] = leaving[k - 1] @ jump
        image[:-1] += leaving[:, :, None] * element.trace
        for (i, j), rate in self.rates.items():
            image[:, j] += rate * field[:, i]
        return image

    def discounted(self, discounts: Array) -> Transport:
        """With a further rate of loss from each component."""
        lowered = {(i, i): self.rate(i, i) - loss for i, loss in enumerate(discounts.tolist()) if loss}
        return Transport(self.mesh, self.width, {**self.rates, **lowered}, self.jumps) if lowered else self

    def on_panel(self, k: int) -> Transport:
        rates = {pair: rate[..., k : k + 1, :] for pair, rate in self.rates.items()}
        return Transport(Mesh(self.mesh.edges[k : k + 2], self.mesh.element), self.width, rates)

    def restricted(self, kept: Array) -> Transport:
        place = {i: k for k, i in enumerate(kept.tolist())}
        rates = {(place[i], place[j]): rate for (i, j), rate in self.rates.items() if i in place and j in place}
        jumps = {k: jump[..., kept[:, None], kept] for k, jump in self.jumps.items()}
        return Transport(self.mesh, len(kept), rates, jumps, lags_among(self.lags, kept))

    def split(self, part_of: Array) -> list[tuple[Array, Transport]]:
        """Into parts, numbered from zero, between which nothing passes: the components of each, and its own."""
        members = [(part_of == k).nonzero()[0] for k in range(part_of.max() + 1)]
        place, part = {i: k for own in members for k, i in enumerate(own.tolist())}, part_of.tolist()
        rates: list[dict[tuple[int, int], Array]] = [{} for _ in members]
        for (i, j), rate in self.rates.items():
            rates[part[i]][place[i], place[j]] = rate
        jumps = [{k: jump[..., kept[:, None], kept] for k, jump in self.jumps.items()} for kept in members]
        lags = [lags_among(self.lags, kept) for kept in members]
        return [(kept, Transport(self.mesh, len(kept), rates[k], jumps[k], lags[k])) for k, kept in enumerate(members)]

    def transformed(self, forward: Array, backward: Array) -> Transport:
        """In other components, forward @ u, from which `backward` recovers u."""
        rates: dict[tuple[int, int], Array] = {}
        rows, columns = ([np.flatnonzero(line).tolist() for line in matrix] for matrix in (forward.T, backward))
        for (i, j), rate in self.rates.items():
            for pair in product(rows[i], columns[j]):
                term = forward[pair[0], i] * backward[j, pair[1]] * rate
                rates[pair] = rates[pair] + term if pair in rates else term
        return Transport(self.mesh, len(forward), rates, {k: forward @ m @ backward for k, m in self.jumps.items()})

    def on_zero_sums(self, implicit: Implicit) -> Transport:
        """On fields whose components sum to zero in each group, with one component of each left implicit."""
        rates, jumps = dict(self.rates), {k: jump.copy() for k, jump in self.jumps.items()}
        for (i, origin), rate in self.rates.items():
            if origin in implicit and i not in implicit:
                rates |= {(i, j): rates[i, j] - rate if (i, j) in rates else -rate for j in implicit[origin].tolist()}
        for jump, (dropped, group) in product(jumps.values(), implicit.items()):
            jump[..., group] -= jump[..., [dropped]]
        lags = tuple(lag.on_zero_sums(implicit) for lag in self.lags)
        return Transport(self.mesh, self.width, rates, jumps, lags).restricted(explicit(self.width, implicit))


def explicit(width: int, implicit: Implicit) -> Array:
    """The components that are not left implicit."""
    return np.array([i for i in range(width) if i not in implicit], dtype=int)


def implied_by(components: Array, implicit: Implicit) -> Implicit:
    """The implicit components that some others determine, each with their positions among those."""
    members = {dropped: np.flatnonzero(np.isin(components, group)) for dropped, group in implicit.items()}
    return {dropped: own for dropped, own in members.items() if 0 < len(own) == len(implicit[dropped]) - 1}

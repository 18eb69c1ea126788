"""Follow a fold or a Hopf point in two parameters: the steady-state equations and one more."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import split
from age_operators.newton import CurvePoint, advance, correct
from age_operators.spectrum.eigenpair import newton
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.equations.discretization import MAX_NODES
from spectral_epi.steady.family import LENGTH, Family
from spectral_epi.steady.nearby import moved_edges
from spectral_epi.steady.threshold import thresholds

_NUDGE = 1e-5


@dataclass(eq=False)
class Augmented:
    """`z` is the eigenvalue on the axis, updated as it is followed; None for a fold."""

    family: Family
    z: complex | None

    def test(self, point: Array) -> float:
        family = self.family
        if self.z is None:
            eigenvalues = np.linalg.eigvals(family.coords.equations(family.system(point), point[:-2])[1])
            return float(eigenvalues[np.abs(eigenvalues).argmin()].real)
        snapshot, age = family.snapshot(point), family.discretization.problem.host.mean_age
        generator = snapshot.generator(snapshot.implicit(), family.discretization.problem.deflation)
        pair = newton(
            snapshot.system.space.with_tail(generator),
            self.z,
            0.0,
            max(1 / age, 0.05 * abs(self.z)),
        )
        if not pair.error < 1e-7 * abs(self.z) or abs(pair.value - self.z) > 0.3 * abs(self.z):
            raise AccuracyError("The eigenvalue was lost.")
        self.z = pair.value
        return pair.value.real * age

    def equations(self, point: Array) -> tuple[Array, Array]:
        """The test is differenced only within the surface of steady states, which has two dimensions."""
        residual, jacobian = self.family.equations(point)
        if np.isfinite(residual).all():
            on_surface = point - np.linalg.lstsq(jacobian, residual)[0]
            directions = np.linalg.svd(jacobian)[2][-2:]
            try:
                value = self.test(on_surface)
                slopes = (
                    np.array([self.test(on_surface + _NUDGE * direction) - value for direction in directions]) / _NUDGE
                )
                return np.r_[residual, value], np.vstack([jacobian, slopes @ directions])
            except (AccuracyError, ModelError):
                pass
        return np.full(len(point) - 1, np.nan), np.eye(len(point) - 1, len(point))


@dataclass(frozen=True, eq=False)
class Node:
    """A point of the curve, converged, with equations centred on it."""

    system: Augmented
    point: CurvePoint
    values: Array
    errors: Array
    frequency: float


def converged_node(old: Family, x: Array, direction: Array, z: complex | None) -> Node | None:
    """Converge the point at two degrees, in the plane normal to `direction`."""
    settings = old.discretization.settings
    discretization = thresholds(old.model(x), settings, old.discretization.problem.effort)[1].discretization
    edges = moved_edges(old.edges, old.discretization.problem, discretization.problem)
    while True:
        rough = Augmented(Family(discretization, old.axes, edges, "rough"), z)
        fine = Augmented(replace(rough.family, level="fine", _systems={}), z)
        normal = rough.family.direction_from(old, x, direction)
        first = correct(rough.equations, rough.family.point_of(old.snapshot(x)), normal, rough.family.metric, 1e-8)
        second = first and correct(fine.equations, first.x, normal, first.metric, 1e-8)
        if not first or not second:
            return None
        values, cruder = (np.array(list(fine.family.values(point.x).values())) for point in (second, first))
        errors = np.abs(values - cruder) + 1e-11 * np.array(
            [abs(value) + (axis.hi - axis.lo) / 100 for value, axis in zip(values, old.axes, strict=True)]
        )
        if (errors <= settings.tol * np.maximum(np.abs(values), 1)).all() or 40 * len(edges) * settings.sizes[
            "fine"
        ] > MAX_NODES:
            fine.test(second.x)
            return Node(rough, second, values, errors, abs(fine.z.imag) if fine.z else 0.0)
        edges = split(edges, 2)


def _next(node: Node, length: float) -> tuple[Node | None, float]:
    family, x, tangent = node.system.family, node.point.x, node.point.tangent
    z = None if node.system.z is None else 1j * node.frequency
    room = (np.where(tangent[-2:] > 0, LENGTH, 0) - x[-2:]) / np.where(tangent[-2:], tangent[-2:], -1e-300)
    if room.min() < 1.1 * length:  # land on the edge of the range
        axis = len(x) - 2 + int(room.argmin())
        last = converged_node(family, x + room.min() * tangent, np.sign(tangent[axis]) * np.eye(len(x))[axis], z)
        if last:
            return last, length
        length = room.min() / 2

    def equations(point: Array) -> tuple[Array, Array]:
        node.system.z = z
        return node.system.equations(point)

    stepped = advance(equations, node.point, length, 1e-4)
    if stepped is None or stepped[1] < 1e-3:
        return None, length
    return converged_node(family, stepped[0].x, stepped[0].tangent, node.system.z), min(stepped[2], LENGTH / 12)


def follow(start: Node) -> Iterator[Node | str]:
    """The nodes after `start`, and last of all why the curve stops."""
    node, length = start, 0.1
    for number in range(600):
        coords, x, tangent = node.system.family.coords, node.point.x, node.point.tangent
        gap = start.point.x[-2:] - x[-2:]
        if (((x[-2:] > LENGTH - 1e-6) & (tangent[-2:] > 0)) | ((x[-2:] < 1e-6) & (tangent[-2:] < 0))).any():
            yield "range"
            return
        if (
            number > 4
            and np.linalg.norm(gap) < length * np.linalg.norm(tangent[-2:])
            and gap @ tangent[-2:] > 0.9 * np.linalg.norm(gap) * np.linalg.norm(tangent[-2:])
        ):
            yield start
            yield "closed"
            return
        if coords.amplitude(x) < 2e-3:
            yield "disease-free"
            return
        if not coords.feasible(x):
            yield "boundary"
            return
        following, length = _next(node, length)
        if following is None:
            slow = start.frequency and node.frequency * coords.problem.host.mean_age < 0.3
            yield "zero frequency" if slow else "lost"
            return
        node = following
        yield node
    yield "lost"

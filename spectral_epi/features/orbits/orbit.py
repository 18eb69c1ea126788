"""Solve for one periodic orbit at one resolution, with the parameter among the unknowns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.harmonics import differentiated, resampled
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.solver.coordinates import LogCoordinates
from spectral_epi.solver.discretization import Discretization, Settings
from spectral_epi.solver.family import LENGTH, Axis
from spectral_epi.solver.meshing import fastest_rate, first_edges, graded
from spectral_epi.solver.nearby import Neighbours, moved_edges
from spectral_epi.solver.problem import Problem
from spectral_epi.solver.steady import carry
from spectral_epi.solver.system import System
from spectral_epi.solver.threshold import thresholds

from .harmonic_balance import Balance

_NUDGE = 1e-6
_MOST_SIGNALS, _MOST_TIMES, _MOST_UNKNOWNS = 4000, 281, 1_500_000


class TooSharp(AccuracyError):
    """The orbit needs a finer resolution than there is room for."""


@dataclass(frozen=True, eq=False)
class Cycle:
    """A point near a branch of orbits, in coordinates in which forces are logarithms (see `LogCoordinates`)."""

    coords: LogCoordinates
    signal: Array  # (coordinate, time)
    scalars: Array  # the shift of the growth rate times the mean age, the logarithm of the period, the axis position

    @property
    def vector(self) -> Array:
        return np.r_[self.signal.ravel(), self.scalars]

    @property
    def metric(self) -> Array:
        rows, count = self.signal.shape
        return np.r_[np.repeat(self.coords.metric[:rows], count) / count, np.ones(3)]

    @property
    def period(self) -> float:
        return float(np.exp(self.scalars[1]))

    @property
    def position(self) -> float:
        return float(self.scalars[2])

    @property
    def amplitude(self) -> float:
        """The standard deviation in time of the logarithm of the force."""
        return float(np.sqrt(self.signal[: self.coords.problem.rank].var(axis=1).mean()))

    @property
    def x(self) -> Array:
        rank = self.coords.problem.rank
        return np.vstack([self.coords.from_positive @ np.exp(self.signal[:rank]), self.signal[rank:]])

    def at(self, vector: Array) -> Cycle:
        return Cycle(self.coords, vector[:-3].reshape(self.signal.shape), vector[-3:])

    def on(self, coords: LogCoordinates, count: int) -> Cycle:
        """The same point for another problem's channels, at another number of times."""
        signal = (
            self.signal
            if coords is self.coords
            else coordinates(coords, carry(self.x, self.coords.problem, coords.problem))
        )
        return Cycle(coords, resampled(signal, count), self.scalars)

    def like(self, other: Cycle) -> Array:
        return self.on(other.coords, other.signal.shape[1]).vector

    def harmonics(self, tol: float) -> int:
        """How many it would take to give the forces a relative error of `tol` in their troughs."""
        forces = np.exp(self.signal[: self.coords.problem.rank]).mean(axis=0)
        sizes = np.maximum.accumulate(np.abs(np.fft.rfft(forces))[::-1])[::-1] / len(forces)
        target = max(tol * forces.min(), 1e-14 * sizes[0])
        if sizes[-1] < target:
            return int(np.argmax(sizes < target))
        return int(np.ceil(len(sizes) * min(np.log(target / sizes[0]) / np.log(sizes[-1] / sizes[0] * 0.99), 2)))


def coordinates(coords: LogCoordinates, x: Array) -> Array:
    """Not finite where a force is negative."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.vstack([np.log(coords.to_positive @ x[: coords.problem.rank]), x[coords.problem.rank :]])


def _edges(problem: Problem, guess: Cycle, harmonics: int, size: int, tol: float) -> Array:
    """A mesh that resolves the data, the layers, and the highest harmonic at every age that people reach."""
    strongest = np.exp(guess.signal[: guess.coords.problem.rank].max())
    edges = graded(problem, first_edges(problem, size, tol), 1.5 * max(fastest_rate(problem), strongest))
    ages = np.linspace(0, problem.host.end, 513)
    reach = ages[min(np.flatnonzero(problem.host.profile(ages[:-1]) * problem.host.mean_age > tol).max() + 1, 512)]
    edges, width = merge(edges, [reach], end=problem.host.end), 1.8 * size * guess.period / (2 * np.pi * harmonics)
    pieces, count = np.where(edges[:-1] < reach, np.ceil(np.diff(edges) / width), 1), 2 * harmonics + 1
    if (
        count > _MOST_TIMES
        or count * len(guess.signal) > _MOST_SIGNALS
        or pieces.sum() * size * count * problem.width > _MOST_UNKNOWNS
    ):
        raise TooSharp
    return split(edges, pieces)


@dataclass(frozen=True, eq=False)
class Equations:
    """Those of an orbit near the discretization's problem, on one mesh."""

    neighbours: Neighbours
    axis: Axis
    mesh: Mesh
    _systems: dict[float, System] = field(default_factory=dict)

    @cached_property
    def coords(self) -> LogCoordinates:
        return LogCoordinates(self.neighbours.discretization.problem)

    def balance(self, cycle: Cycle) -> Balance:
        if cycle.position not in self._systems:
            near = self.neighbours.system({self.axis.name: self.axis.value(cycle.position)})
            mesh = replace(self.mesh, edges=moved_edges(self.mesh.edges, self.coords.problem, near.problem))
            self._systems[cycle.position] = System(near.problem, mesh, near.scales, near.rough)
        system = self._systems[cycle.position]
        shift = cycle.scalars[0] / self.coords.problem.host.mean_age
        return Balance(system, carry(cycle.x, self.coords.problem, system.problem), cycle.period, shift)

    def residual(self, cycle: Cycle, balance: Balance | None = None) -> Array:
        """The last equation fixes the scale where births follow the mothers, and else the shift."""
        balance, births = balance or self.balance(cycle), cycle.signal[self.coords.problem.rank :]
        image = coordinates(self.coords, carry(balance.image, balance.system.problem, self.coords.problem))
        return np.r_[(image - cycle.signal).ravel(), births.sum(axis=0).mean() - 1 if len(births) else cycle.scalars[0]]

    def jacobian(self, cycle: Cycle, balance: Balance, residual: Array, free: bool) -> Array:
        """Exact in the signal, and by differences in the scalars; in the parameter only if it is `free`."""
        coords, problem, (rows, count) = self.coords, balance.system.problem, cycle.signal.shape
        rank, to_positive = coords.problem.rank, np.eye(rows)
        to_positive[:rank, :rank] = coords.to_positive
        back = to_positive @ carry(np.eye(len(balance.x)), problem, coords.problem)
        forward = carry(np.linalg.inv(to_positive), coords.problem, problem)
        logged = (np.arange(rows) < rank)[:, None]
        slope = np.einsum("ab,bsct,cd->asdt", back, balance.to_image(balance.loop().transfer()), forward, optimize=True)
        slope *= np.where(logged, np.exp(cycle.signal), 1) / np.where(logged, back @ balance.image, 1)[:, :, None, None]
        jacobian = np.zeros((len(residual), len(residual) + 2))
        jacobian[:-1, :-3] = slope.reshape(rows * count, -1) - np.eye(rows * count)
        jacobian[-1, rank * count : -3], jacobian[-1, -3] = 1 / count, rows == rank
        for k in np.flatnonzero([rows > rank, True, free]):
            nudge = _NUDGE * (np.arange(3) == k) * (1 if cycle.position < LENGTH / 2 else -1)
            jacobian[:, k - 3] = (self.residual(replace(cycle, scalars=cycle.scalars + nudge)) - residual) / nudge[k]
        return jacobian


def equations_near(
    discretization: Discretization, axis: Axis, guess: Cycle, harmonics: int, size: int, rough: bool
) -> Equations:
    """`discretization` is that of any point of the branch."""
    model = discretization.problem.model.with_parameters({axis.name: axis.value(guess.position)})
    threshold = thresholds(model, Settings(1e-10), discretization.problem.effort)[1]
    edges = _edges(threshold.problem, guess, harmonics, size, max(10.0 ** (4 - size), 1e-13))
    neighbours = Neighbours(threshold.discretization, threshold.mesh.edges, "rough" if rough else "fine")
    return Equations(neighbours, axis, Mesh(edges, element("galerkin", size)))


def correct(
    equations: Equations, guess: Cycle, behind: Cycle | None, tol: float
) -> tuple[Cycle, Balance, float] | None:
    """The orbit in the plane through `guess` that is normal to the line from `behind`, or else at its parameter.

    Broyden's method, from an exact Jacobian that is renewed when progress is slow. The last result is what remains.
    """
    start, border = guess.vector, np.zeros((2, guess.signal.size + 3))
    border[0, :-3] = differentiated(guess.signal).ravel()
    border[0] *= guess.metric / guess.amplitude
    if behind is None:
        border[1, -1] = 1
    else:
        border[1] = (start - behind.like(guess)) * guess.metric
    cycle, inverse, step, previous, renewals = guess, None, np.zeros(len(start)), np.inf, 0
    try:
        for _ in range(30):
            with np.errstate(all="ignore"):
                balance = equations.balance(cycle)
                residual = equations.residual(cycle, balance)
                if not np.isfinite(residual).all():
                    return None
                full = np.r_[residual, border @ (cycle.vector - start)]
                if inverse is not None:
                    plain = inverse @ full
                    inverse -= np.outer(plain, step @ inverse) / (step @ (step + plain))
                    step = -inverse @ full
                if inverse is None or np.abs(step).max() > max(0.6 * previous, 10 * tol):
                    if (renewals := renewals + 1) > 3:
                        return None
                    inverse = np.linalg.inv(
                        np.vstack([equations.jacobian(cycle, balance, residual, behind is not None), border])
                    )
                    step = -inverse @ full
            step[-1] *= behind is not None
            size = float(np.abs(step).max())
            if size < tol or 0.6 * previous < size < 10 * tol:
                return cycle, balance, size
            if not size < 3:
                return None
            cycle, previous = cycle.at(cycle.vector + step), size
    except (np.linalg.LinAlgError, ModelError):  # the second: the model is not valid at this value of the parameter
        pass
    return None

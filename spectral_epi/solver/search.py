"""Find the endemic states, unstable ones included.

All forces are multiplied by a factor. The branch of steady states that leaves the disease-free one where the
reproduction number is 1 is followed, through its folds, until the forces exceed what any steady state can exert;
wherever the factor passes 1 there is a state. Deflated Newton iterations then look for states on no such branch.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from age_operators.arrays import Array
from age_operators.newton import CurvePoint, advance, along, bracketed_root, correct, newton
from age_operators.structured.graphs import reachability

from .branch_ends import greatest_forces, invading_directions, leave_disease_free
from .coordinates import FLOOR, LogCoordinates
from .steady import converge
from .system import System
from .threshold import Threshold, generations

_STEPS = 400


@dataclass(frozen=True)
class Findings:
    states: list[Array]
    account: str
    complete: bool  # every branch was followed to its end
    fold_distance: float  # how near the model is to a fold, as a relative change in the forces


class _Search:
    def __init__(self, system: System, threshold: Threshold) -> None:
        self.system, self.coords = system, LogCoordinates(system.problem)
        self.generations = generations(system, guess=threshold.fine.free.x)
        finite = 0 < threshold.number.value < np.inf
        # Aim for the true reproduction number, not this mesh's: near 1 the difference decides what exists.
        self.target = np.log(threshold.number.value / self.generations.radius) if finite else 0.0
        self.doubt = threshold.number.error / threshold.number.value if finite else 0.0
        bounds = greatest_forces(system)
        self.ceiling = np.log(2 * (bounds + FLOOR * bounds.mean()) + 1e-300)
        self.points: list[Array] = []
        self.folds, self.complete, self.fold_distance = 0, True, np.inf

    def at_target(self, point: Array) -> tuple[Array, Array]:
        return self.coords.equations(self.system, point, self.target)

    def curve(self, point: Array) -> tuple[Array, Array]:
        residual, jacobian = self.coords.equations(self.system, point[:-1], point[-1])
        return residual, np.c_[jacobian, np.arange(len(residual)) < self.system.rank]

    def keep(self, point: Array | None, apart: float = 1e-5) -> bool:
        if point is None:
            return False
        if self.coords.feasible(point) and all(np.abs(point - other).max() > apart for other in self.points):
            self.points.append(point)
        return True

    def zero_between(
        self, start: CurvePoint, length: float, ends: tuple[float, float], of_tangent: bool
    ) -> tuple[float, CurvePoint]:
        """Where the factor passes its target, or turns, within a step."""
        last = start

        def test(distance: float) -> float:
            nonlocal last
            last = along(self.curve, start, distance, 1e-5) or last
            return float(last.tangent[-1] if of_tangent else last.x[-1] - self.target)

        distance = bracketed_root(test, 0.0, length, *ends, 1e-5 * length)
        test(distance)
        return distance, last

    def cross(self, start: CurvePoint, end: CurvePoint, length: float) -> None:
        ends = start.x[-1] - self.target, end.x[-1] - self.target
        if ends[0] * ends[1] > 0:
            return
        guess = start.x + (end.x - start.x) * ends[0] / (ends[0] - ends[1])
        steep = min(abs(start.tangent[-1]), abs(end.tangent[-1])) > 0.5 * max(
            abs(start.tangent[-1]), abs(end.tangent[-1])
        )
        if not (steep and self.keep(newton(self.at_target, guess[:-1], 1e-5, 6))):
            guess = self.zero_between(start, length, ends, False)[1].x
            self.complete &= self.keep(newton(self.at_target, guess[:-1], 1e-6, 10))

    def follow(self, radius: float, direction: Array) -> None:
        rank, free = self.system.rank, self.generations.free.x
        guess = np.r_[leave_disease_free(self.coords, free, direction, 1e-3), -np.log(radius)]
        outward = np.r_[np.ones(rank), np.zeros(len(guess) - rank)]
        point = correct(self.curve, guess, outward, np.r_[self.coords.metric, 1.0], 1e-6)
        if point is None:
            self.complete = False
            return
        # Before the first point the factor is linear in the amplitude.
        at_zero, floor = -np.log(radius) - self.target, point.x[:rank].max() - 1
        if at_zero * (point.x[-1] - self.target) <= 0 and abs(at_zero) > self.doubt:
            share = at_zero / (at_zero - point.x[-1] + self.target)
            guess = self.coords.point_of(free + share * (self.coords.unknowns(point.x) - free))
            self.keep(newton(self.at_target, guess, 1e-3, 6) if share > 1e-4 else guess)
        length = 2.0
        for _ in range(_STEPS):
            stepped = advance(
                self.curve,
                point,
                length,
                self.coords.tolerance(point.x, 3e-3 if abs(point.tangent[-1]) > 0.05 else 1e-4),
            )
            if stepped is None:
                break
            new, taken, length = stepped
            length = min(length, 2.0 if new.tangent[-1] < 0.02 and not self.folds else 1.2)
            if point.tangent[-1] * new.tangent[-1] < -1e-12:
                self.folds += 1
                distance, fold = self.zero_between(point, taken, (point.tangent[-1], new.tangent[-1]), True)
                self.fold_distance = min(self.fold_distance, abs(fold.x[-1] - self.target))
                self.cross(point, fold, distance)
                self.cross(fold, new, float((new.x - fold.x) @ (fold.tangent * fold.metric)))
            else:
                self.cross(point, new, taken)
            point = new
            beyond = (point.x[:rank] > self.ceiling).any() and point.x[-1] > self.target
            if beyond or point.x[:rank].max() < floor or not self.coords.feasible(point.x) or abs(point.x[-1]) > 60:
                return
        self.complete = False

    def start_in_each_loop(self) -> None:
        """Where transmission falls into separate loops, some states leave those upstream of a loop empty."""
        rank, blocks = self.system.rank, self.generations.blocks()
        reach = reachability(self.generations.transfer != 0)[:rank]
        for radius, block in blocks[:12] if len(blocks) > 1 else []:
            x = self.generations.free.x.copy()
            x[:rank] = self.coords.from_positive @ np.exp(self.ceiling - 2) * reach[:, block.channels].any(axis=1)
            for _ in range(40 if radius > 1 else 0):  # damped fixed-point iteration keeps empty loops empty
                exerted = self.system.at(x).image[:rank]
                with np.errstate(all="ignore"):
                    banded = (x[:rank] >= 0).all() and (exerted >= 0).all()
                    x[:rank] = x[:rank] ** 0.7 * exerted**0.3 if banded else 0.7 * x[:rank] + 0.3 * exerted
            state = converge(self.system, x) if radius > 1 else None
            if state and (self.coords.to_positive @ state.x[:rank]).min() > 0:
                point = self.coords.point_of(state.x)
                if self.coords.amplitude(point) > 1e-3 and self.coords.feasible(point):
                    self.keep(point, 1e-3)

    def deflate(self) -> int:
        """Newton's method from forces that are strong everywhere, strong in the young and strong in the old."""
        rank, free = self.system.rank, self.generations.free.x
        if rank == 1 and len(self.system.newborns) < 2 and self.generations.radius < np.inf:
            return 0  # one equation, which the branch has covered
        ages = np.concatenate([force.kernel.ages for force in self.system.problem.forces])
        tilt = np.tanh(ages / self.system.problem.host.mean_age - 1)
        rest = self.coords.point_of(np.r_[self.coords.from_positive @ np.ones(rank), free[rank:]])[rank:]
        rest[: len(self.system.newborns)] = (
            self.coords.shares(np.r_[np.zeros(rank), rest]) + 1 / max(len(self.system.newborns), 1)
        ) / 2
        starts = [self.ceiling - 1.5, self.ceiling - 4 - 3 * tilt, self.ceiling - 4 + 3 * tilt][: 3 if rank > 1 else 1]
        for state in self.points[:8]:  # and where a state leaves a force empty, with that force added
            forces = state[:rank]
            empty = np.exp(forces) < 1.5 * FLOOR * np.exp(forces).mean()
            starts += [
                np.where(empty, forces.max() - drop, forces)
                for drop in (1, 5)
                if empty.any() and len(self.system.scales) > 1
            ]
        for start in starts:
            for _ in range(4):
                before = len(self.points)
                point = newton(
                    self.at_target, np.r_[start, rest], 1e-6, 5 if len(self.system.scales) == 1 else 12, self.points
                )
                if point is not None and self.coords.amplitude(point) > 1e-3:
                    self.keep(point)
                if len(self.points) == before:
                    break
        return len(starts)


def endemic_states(system: System, threshold: Threshold) -> Findings:
    search = _Search(system, threshold)
    directions = invading_directions(search.generations)
    for radius, direction in directions:
        search.follow(radius, direction)
    on_branches = len(search.points)
    search.start_in_each_loop()
    starts = search.deflate() if search.generations.radius > 0 else 0
    account = (
        f"Followed {len(directions)} branch(es) from R = 1, through {search.folds} fold(s), "
        + ("to the end" if search.complete else "but not to the end")
        + f": {on_branches} state(s). "
    )
    if starts:
        account += (
            f"Deflated Newton iterations from {starts} start(s) added {len(search.points) - on_branches}. "
            "A state on a separate branch could have been missed."
        )
    else:
        account += "The force has one degree of freedom, so there is no other branch."
    return Findings(
        [search.coords.cleaned(point) for point in search.points], account, search.complete, search.fold_distance
    )

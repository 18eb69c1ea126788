"""The next-generation operator on one mesh, and the calibration of forces to a given R0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.newton import bracketed_root
from age_operators.spectrum.eigenpair import Mode, generation_radius, perron_mode
from age_operators.structured.blocks import Block, feedback_blocks
from age_operators.structured.operator import StructuredOperator

from ..base.errors import AccuracyError, ModelError
from ..equations.problem import Problem
from ..equations.snapshot import Snapshot
from ..equations.spaces.passage import VANISHING
from ..equations.system import System
from .newton import disease_free, solve_steady


def invasion_operator(free: Snapshot) -> StructuredOperator:
    """The infected compartments, linearised at the disease-free state. Its channels are forces, then births.

    Passage through pools is summed over, as if it took no time, so a generation leads from host to host.
    """
    operator, passed = free.among_infected(), free.through_pools()
    return operator if passed is None else operator.mixed(np.linalg.inv(np.eye(len(passed)) - passed))


def _radius(problem: Problem, transfer: Array, scales: Sequence[float], passed: Array | None = None) -> float:
    """The reproduction number if each force's rows of K(0), and of what is `passed` through pools, are scaled."""
    rows = problem.by_channel(scales, len(transfer))
    horizontal = problem.layout.is_force(np.arange(len(transfer)))
    others = transfer * ~horizontal if passed is None else transfer * ~horizontal + passed
    radius = generation_radius(transfer * rows[:, None] * horizontal, others * rows[:, None])
    return np.inf if problem.host.closed and radius > VANISHING**-0.5 else radius  # the infection never ends


def _factor_with_pools(
    problem: Problem, transfer: Array, passed: Array, targets: Sequence[float | None], k: int
) -> float:
    """The factor on force k that gives its R0. It acts together with those that name none, as a vector's two do."""
    target, key = targets[k] or 0.0, f"forces.{problem.forces[k].name}.r0"

    def excess(factor: float) -> float:
        scales = [factor if j == k else float(other is None) for j, other in enumerate(targets)]
        return 1 - 2 * (target + 1e-300) / (_radius(problem, transfer, scales, passed) + target + 1e-300)

    if excess(0.0) > 0:
        raise ModelError("the other forces alone give a greater R0. Raise r0, or weaken them.", key)
    low = 0.0
    for high in 16.0 ** np.arange(-20, 25):
        if (there := excess(high)) >= 0:
            factor = bracketed_root(excess, low, high, excess(low), there, EPS * high / 16)
            if abs(excess(factor)) < 1e-9:
                return factor
            break
        low = high
    raise ModelError("no scale gives this R0. Give `r0` to just one of the forces that lead from host to host.", key)


def calibrated(
    problem: Problem, transfer: Array, targets: Sequence[float | None], passed: Array | None = None
) -> tuple[float, ...]:
    """Factors on the forces that give them their R0: the model's if one force names an R0, and else each its own."""
    factors = [1.0] * len(targets)
    named = [k for k, target in enumerate(targets) if target is not None]
    for k in named:
        if passed is not None:
            factors[k] = _factor_with_pools(problem, transfer, passed, targets, k)
            continue
        target, key = targets[k] or 0.0, f"forces.{problem.forces[k].name}.r0"
        alone = _radius(problem, transfer, np.eye(len(targets))[k].tolist())
        if not 0 < alone < np.inf:
            cause = (
                f"the infection {'never ends' if problem.host.closed else 'sustains itself from mother to child'}"
                if alone
                else "this force causes no second generation of cases"
            )
            raise ModelError(f"no scale gives this R0, because {cause}. `spectral-epi check` may show why.", key)
        factors[k] = target / alone
        if len(named) == 1 < len(targets):

            def excess(factor: float, k: int = k, target: float = target) -> float:
                return _radius(problem, transfer, [factor if j == k else 1.0 for j in range(len(targets))]) - target

            if (without := excess(0.0)) > 0:
                raise ModelError(
                    f"the other forces alone give R0 = {without + target:.6g}. Raise r0, or weaken them.", key
                )
            factors[k] = bracketed_root(excess, 0.0, 2 * factors[k], without, excess(2 * factors[k]), EPS * factors[k])
    return tuple(factors)


@dataclass(frozen=True, eq=False)
class Generations:
    """The next-generation operator of one system, after any calibration."""

    free: Snapshot
    scales: tuple[float, ...]
    operator: StructuredOperator
    transfer: Array
    radius: float
    by_step: Generations | None = None  # with pools: the same, if every force begins a generation

    def blocks(self) -> list[tuple[float, Block]]:
        """The feedback loops, with their own reproduction numbers, greatest first."""
        found = []
        for block in feedback_blocks(self.operator):
            part, horizontal = (
                self.transfer[np.ix_(block.channels, block.channels)],
                self.free.system.layout.is_force(block.channels),
            )
            found.append((generation_radius(part * horizontal, part * ~horizontal), block))
        return sorted(found, key=lambda pair: -pair[0])

    def mode(self, block: Block) -> tuple[float, Mode]:
        return perron_mode(block.of(self.operator), self.free.system.layout.is_force(block.channels))


def generations(system: System, targets: Sequence[float | None] = (), guess: Array | None = None) -> Generations:
    system = system.without_imports()
    free = disease_free(system) if guess is None else solve_steady(system, guess)
    if not free:
        raise AccuracyError(f"The disease-free state was lost when the mesh was refined, as {free}.")
    operator, passed = free.among_infected(), free.through_pools()
    transfer, free = operator.transfer(), free.bare()
    factors = calibrated(system.problem, transfer, targets or [None] * len(system.scales), passed)
    rows = system.problem.by_channel(factors, operator.rank)[:, None]
    scales = tuple(scale * factor for scale, factor in zip(system.scales, factors, strict=True))
    operator, radius = operator.mixed(rows[:, 0]), _radius(system.problem, transfer, factors, passed)
    if passed is None:
        return Generations(free, scales, operator, transfer * rows, radius)
    each = _radius(system.problem, transfer + passed, factors)
    by_step = Generations(free, scales, replace(operator, direct=passed * rows), (transfer + passed) * rows, each)
    if generation_radius(0 * passed, passed * rows) == np.inf:  # the pools sustain the infection alone
        return replace(by_step, radius=np.inf, by_step=by_step)
    onward = np.linalg.inv(np.eye(len(passed)) - passed * rows)
    return Generations(free, scales, operator.mixed(onward), onward @ (transfer * rows), radius, by_step)


def controlled_scales(problem: Problem, without: Sequence[float]) -> tuple[float, ...]:
    """The scales under control: a calibrated force keeps the one that it has without."""
    return tuple(
        force.scale if force.r0 is None else scale for force, scale in zip(problem.forces, without, strict=True)
    )

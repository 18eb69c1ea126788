"""Count the eigenvalues in the strip that the cut-off of a gamma duration hides beside the essential spectrum.

A gamma distribution is some whole stages and then a mixture of exponentials, none slower than its own last hazard. A
quadrature of that mixture turns the stay into pools, which hold right up to the edge, and well enough for a count.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from age_operators.arrays import Array
from age_operators.spectrum.counting import Count, Counter
from age_operators.structured.operator import StructuredOperator

from ...base.estimate import Estimate
from ...model.distributions import Gamma
from .essential import edge_in_tau
from .loops import Loop

_STEP = 0.6  # in the logarithm of a rate's excess over the last hazard; the error is about exp(-pi**2 / _STEP)
_FASTEST = 1e4  # times the last hazard; those who would leave faster do so at once
_MOST_STAGES = 40
_WORK = 0.3  # as a share of that allowed for a count


def _phases(gamma: Gamma, gap: float) -> tuple[Array, Array]:
    """The rates (to, from) among the phases, and the shares that enter each. The last index stands for having left."""
    stages, part = int(gamma.shape), gamma.shape % 1
    excess = np.exp(np.arange(np.log(gap / gamma.last_hazard / 10), np.log(_FASTEST), _STEP)) if part else np.empty(0)
    weights = _STEP * math.sin(math.pi * part) / math.pi * excess ** (1 - part) / (1 + excess)
    weights[:1] /= -math.expm1((part - 1) * _STEP)  # the slowest stands for all that are slower still
    mixture = np.r_[np.zeros(stages), weights, 1 - weights.sum()]
    onward = np.eye(len(mixture), k=-1)
    onward[:, stages:] = np.eye(len(mixture))[:, -1:]
    if stages:
        onward[:, stages - 1] = mixture
    rates = gamma.last_hazard * np.r_[np.ones(stages), 1 + excess, 0]
    return (onward - np.eye(len(mixture))) * rates, np.eye(len(mixture))[0] if stages else mixture


@dataclass(frozen=True, eq=False)
class _GammaStay:
    """How a stay meets the channels, if nothing in it depends on tau but one gamma duration."""

    gamma: Gamma
    other_loss: float  # the rate of every other way out
    present: Array  # what each channel is given by a unit that is in the stay
    leaving: Array  # and by one that ends the duration
    driven: Array  # what each channel adds to v at tau = 0; later it falls as the steady v does

    def replacing(self, operator: StructuredOperator, k: int, gap: float) -> StructuredOperator:
        """The operator with pools in place of its component k."""
        (rates, entering), inflow = _phases(self.gamma, gap), operator.inflow[k]
        present, leaving, driven = (
            np.pad(v, (0, operator.rank - len(v))) for v in (self.present, self.leaving, self.driven)
        )
        among = rates[:-1, :-1] - self.other_loss * np.eye(len(rates) - 1)
        fed = np.outer(entering[:-1], inflow) + np.outer(np.linalg.solve(-among, entering[:-1]), driven)
        given = entering[-1] * np.outer(leaving, inflow), present[:, None] + np.outer(leaving, rates[-1, :-1])
        direct = np.block([[*given], [fed, among]])
        extended = operator.extended(direct, np.arange(operator.rank, len(direct)))
        return extended.restricted(np.arange(len(direct)), np.delete(np.arange(operator.width), k))


def _gamma_stay(loop: Loop, k: int) -> _GammaStay | None:
    (i, stay), operator = list(loop.stays.items())[k], loop.counter.base
    (gamma, *others), mesh = stay.distributions or [None], operator.mesh
    if not isinstance(gamma, Gamma) or others or stay.bounded or gamma.shape > _MOST_STAGES:
        return None
    if any("a" in term.tree.names for _, term in stay.exits) or (edge := edge_in_tau(loop.equilibrium, [i])) is None:
        return None
    survival = stay.survival(mesh.nodes) * mesh.weights
    basis = np.column_stack([survival.ravel(), (survival * gamma.hazard(np.minimum(mesh.nodes, stay.end))).ravel()])
    outputs = (operator.outputs[:, :, k] * mesh.weights[:, None]).swapaxes(1, 2).reshape(len(basis), -1)
    factors = np.linalg.lstsq(basis, outputs)[0]
    if (np.abs(basis @ factors - outputs).sum(axis=0) > 1e-9 * np.abs(outputs).sum(axis=0)).any():
        return None  # a source's weight depends on tau
    first = operator.inputs[0, k, 0] * np.exp(-operator.transport.rate(k, k)[0, 0] * mesh.nodes[0, 0])
    present, leaving = factors @ operator.mixing[:, operator.output_index[0]].T
    driven = np.bincount(operator.input_index[0], first, operator.rank)
    return _GammaStay(gamma, -edge.value - gamma.last_hazard, present, leaving, driven)


def _is_clear(loop: Loop, line: float, gap: float) -> bool:
    """Whether a count shows no eigenvalue to the right of a line that is `gap` from the edge."""
    slow = [k for k, floor in enumerate(loop.cutoff_lines) if floor > line]
    stays = {k: stay for k in reversed(slow) if (stay := _gamma_stay(loop, k))}
    if len(stays) < len(slow) or line < -loop.equilibrium.fine.system.space.deflation / 2:
        return False

    def build(edges: Array) -> StructuredOperator:
        operator = loop.for_counting(edges)
        for k, stay in stays.items():
            operator = stay.replacing(operator, k, gap)
        return operator

    counter = Counter(build, loop.equilibrium.discretization.edges, loop.counter.span, loop.smooth_from, gap)
    if not counter.base.width:
        return not len(counter.pool_roots(line))
    count = counter.count(line, _WORK)
    return isinstance(count, Count) and count.roots == 0


def cleared_line(loops: Sequence[Loop], line: float, edge: Estimate | None) -> float:
    """No eigenvalue lies to the right of `line`. One just beside the edge is returned if that holds for it too."""
    if edge is None or not loops or not loops[0].equilibrium.problem.stays or (beside := loops[0].beside(edge)) >= line:
        return line
    return beside if all(_is_clear(loop, beside, beside - edge.value) for loop in loops) else line

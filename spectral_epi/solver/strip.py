"""Count the eigenvalues in the strip that the cut-off of a gamma duration hides beside the essential spectrum.

A gamma distribution is some whole stages and then a mixture of exponentials, none slower than its own last hazard. A
quadrature of that mixture turns the stay into pools, which hold right up to the edge, and well enough for a count.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from age_operators.arrays import Array
from age_operators.spectrum.counting import Counter
from age_operators.structured.operator import StructuredOperator

from ..base.estimate import Estimate
from .ageless_linear import deflation_of
from .distributions import Gamma
from .modes import AgelessLoop, Loop
from .stays import Stay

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


def _factors(operator: StructuredOperator, k: int, stay: Stay) -> Array | None:
    """What component k gives to each channel, for a unit that is present and for a unit that ends its gamma duration.

    None if it gives more than that, or if something else in the stay depends on tau or on a force.
    """
    (gamma, *others), mesh = stay.distributions or [None], operator.mesh
    if not isinstance(gamma, Gamma) or others or stay.driven or stay.bounded or gamma.shape > _MOST_STAGES:
        return None
    if any("a" in term.tree.names for _, term in stay.exits):
        return None
    survival = stay.survival(mesh.nodes) * mesh.weights
    basis = np.column_stack([survival.ravel(), (survival * gamma.hazard(np.minimum(mesh.nodes, stay.end))).ravel()])
    outputs = (operator.outputs[:, :, k] * mesh.weights[:, None]).swapaxes(1, 2).reshape(len(basis), -1)
    factors = np.linalg.lstsq(basis, outputs)[0]
    if (np.abs(basis @ factors - outputs).sum(axis=0) > 1e-9 * np.abs(outputs).sum(axis=0)).any():
        return None
    return factors @ operator.mixing[:, operator.output_index[0]].T


def _with_phases(
    operator: StructuredOperator, k: int, factors: Array, gamma: Gamma, loss: float, gap: float
) -> StructuredOperator:
    """With pools in place of component k. `loss` is the rate at which people leave it in the end."""
    (rates, entering), (present, leaving), inflow = _phases(gamma, gap), factors, operator.inflow[k]
    among = rates[:-1, :-1] - (loss - gamma.last_hazard) * np.eye(len(rates) - 1)
    given = entering[-1] * np.outer(leaving, inflow), present[:, None] + np.outer(leaving, rates[-1, :-1])
    direct = np.block([[*given], [np.outer(entering[:-1], inflow), among]])
    extended = operator.extended(direct, np.arange(operator.rank, len(direct)))
    return extended.restricted(np.arange(len(direct)), np.delete(np.arange(operator.width), k))


def _is_clear(loop: AgelessLoop, line: float, gap: float) -> bool:
    """Whether a count shows no eigenvalue to the right of a line that is `gap` from the edge."""
    equilibrium, stays = loop.equilibrium, list(loop.stays.values())
    slow = {k: _factors(loop.counter.base, k, stay) for k, stay in enumerate(stays) if loop.cutoff_lines[k] > line}
    if any(factors is None for factors in slow.values()) or line < -deflation_of(loop.ageless) / 2:
        return False

    def build(edges: Array) -> StructuredOperator:
        operator = loop.for_counting(edges)
        for k, factors in reversed(slow.items()):
            (gamma,), loss = stays[k].distributions, stays[k].last_loss(equilibrium.problem.model.parameters)[0]
            assert isinstance(gamma, Gamma) and factors is not None
            operator = _with_phases(
                operator, k, np.pad(factors, ((0, 0), (0, operator.rank - factors.shape[1]))), gamma, loss, gap
            )
        return operator

    counter = Counter(build, equilibrium.discretization.edges, loop.counter.span, loop.smooth_from, nearest_pole=gap)
    return counter.count(line, _WORK).roots == 0


def cleared_line(loops: Sequence[Loop], line: float, edge: Estimate | None) -> float:
    """No eigenvalue lies to the right of `line`. One just beside the edge is returned if that holds for it too."""
    ageless = [loop for loop in loops if isinstance(loop, AgelessLoop)]
    if edge is None or not ageless or (beside := ageless[0].beside(edge)) >= line:
        return line
    return beside if all(_is_clear(loop, beside, beside - edge.value) for loop in ageless) else line

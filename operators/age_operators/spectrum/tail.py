"""Close the contour: the turn of det(I - K(z)) along Re z = x from some height up to infinity.

K(z) splits into K0, which does not oscillate along the line, and K1, which has a bound that does not either (see
`Splitting`). Wherever rho(|(I - K0)^-1| |K1|) < 1, Rouche's theorem says that det(I - K) turns as det(I - K0) does,
and a few samples are enough. Where components exchange people, the bound is also tried with their total as a
component, which keeps the cancellation between them.

The bound is checked at a few heights, and must hold between them too. K0 and the bound are rational in z, with poles
at the eigenvalues of M(a), so they vary only over the distance to the nearest of those. An eigenvalue d + i w close to
the line makes a narrow resonance at the height w. The tail therefore begins above the greatest w - |d - x| at any age,
and the samples are spaced geometrically from there, so that each gap is shorter than the distance to any pole.
A pole that is well damped does not raise that start, and brings the samples closer together instead.
On a line that is well to the right of them all, the lowest samples need not crowd.
Oscillations in the kernels or the births need no such care, as the bound contains their total variation.

With m pools the determinant grows like z**m, which turns by m pi on the arc that closes the contour.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..structured.eigenvalues import argument_near_identity
from ..structured.matrices import Matrices
from ..structured.operator import StructuredOperator
from ..structured.splitting import Remainder, Splitting
from .phase import trace

_SAFE = 0.5  # the theorem needs 1; the rest covers the gaps between samples
_RATIO = 1.5  # of neighbouring heights
_AT_ONCE = 6  # heights
_POWER_STEPS = 4
_CHEAP_SCAN = 24  # samples of the line below the tail, which cost less than lowering its start would


@dataclass(frozen=True, eq=False)
class Tail:
    start: float  # the height from which the bound holds
    turn: float  # of det(I - K0), from there to infinity and round the arc to the real axis
    frozen: Matrices  # I - K0 at the start

    def total_turn(self, characteristic: Matrices) -> float:
        """The turn of det(I - K) from the start to infinity, given I - K at the start."""
        principal = (characteristic.log_determinant() - self.frozen.log_determinant())[0].imag
        argument = argument_near_identity(self.frozen.solve(characteristic.array)[0], principal)
        return np.nan if argument is None else self.turn - argument


class TailBound:
    """The bound for one operator."""

    def __init__(self, operator: StructuredOperator) -> None:
        self.operator, self._parts = operator, operator.parts
        self._splittings = [Splitting(part.operator) for part in self._parts]

    def _turn_beyond(self, z: complex, frozen: Matrices) -> float | None:
        """Of det(I - K0) from z on, if the part that passes through the ages is small from there."""
        operator, ratio, principal = self.operator, frozen.array[0], frozen.log_determinant()[0].imag
        if operator.direct is not None:
            finite = operator.closing(0 * ratio, z)
            ratio, principal = np.linalg.solve(finite, ratio), principal - np.angle(np.linalg.slogdet(finite)[0])
        argument = argument_near_identity(ratio, principal, _SAFE)
        return None if argument is None else -argument - float(np.angle(z - operator.pool_eigenvalues).sum())

    def _bound(self, remainders: Sequence[Remainder], channels: Array) -> Array:
        integrals = np.zeros((len(channels), self.operator.mixing.shape[1]))
        for part, splitting, remainder in zip(self._parts, self._splittings, remainders, strict=True):
            integrals[:, part.integrals] += splitting.bound(remainder, channels[:, part.channels])
        return integrals

    def sample(self, x: float, heights: Array, useless: float = np.inf) -> tuple[Matrices, Array]:
        """I - K0 at each height, and an upper bound on rho(|(I - K0)^-1| |K1|), left crude if above `useless`."""
        transfers, remainders = zip(*(splitting.at(x, heights) for splitting in self._splittings), strict=True)
        frozen = self.operator.closed(transfers, x + 1j * heights)
        closure = frozen.closure(self.operator.mixing)
        test, ratio = np.ones((len(heights), self.operator.rank)), np.full(len(heights), np.inf)
        for _ in range(_POWER_STEPS):
            image = closure(self._bound(remainders, test))
            ratios = image / test  # by Collatz and Wielandt, the radius lies between the least and the greatest
            ratio = np.fmin(ratio, ratios.max(axis=1))
            if self.operator.at_edges is not None:  # such links do not fade, and a cycle of them stalls the iteration
                image += _SAFE / 4 * test
            test = image / (image.max(axis=1, keepdims=True) + 1e-300) + 1e-30
            if ((ratio < _SAFE) | (ratios.min(axis=1) > useless)).all():
                break
        return frozen, ratio

    def close(self, x: float, lowest: float, fastest: float, least: float = 0.0) -> Tail | None:
        """The tail of the line Re z = x, begun about as low as the bound allows, but not below the `least` height.

        `lowest` is a step of the scan.
        """
        frozen: dict[float, Matrices] = {}
        logs: dict[float, Array] = {}
        safe: dict[float, bool] = {}
        origin = complex(x, self.operator.transport.frequency(x))  # heights are measured from here
        clearance = min(x, x + self.operator.transport.slowest_decay.min())  # of the line from every pole
        ratio = min(_RATIO, 1 + self.operator.transport.damping(x))
        offset = clearance / 2 if clearance > lowest and self.operator.direct is None else 0.0

        def log_function(heights: Array) -> Array:
            with np.errstate(all="ignore"):
                matrices, ratios = self.sample(x, origin.imag + heights, _SAFE)
                own = matrices.log_factors()
            frozen.update((height, matrices[k : k + 1]) for k, height in enumerate(heights.tolist()))
            logs.update(zip(heights.tolist(), own, strict=True))
            safe.update(zip(heights.tolist(), (ratios < _SAFE).tolist(), strict=True))
            return own

        def descent(start: float, first: int, count: int) -> Array:
            heights = (start + offset) / ratio ** np.arange(first, first + count) - offset
            heights = np.maximum(heights, min(_CHEAP_SCAN / 4 * lowest, start / ratio) if offset else 0.0)
            return np.unique(heights if first else np.append(start, heights[1:]))[::-1]

        # Above twice the local rates every term of the bound falls steadily.
        top = max(2 * (fastest + abs(x)), 4 * lowest, 2 * least)
        for attempt in range(40):
            log_function(descent(top, 0, 1 if attempt else _AT_ONCE))
            if safe[top] and (beyond := self._turn_beyond(origin + 1j * top, frozen[top])) is not None:
                break
            top *= 3
        else:
            return None
        bottom = top if attempt else min(safe)
        while all(ok for height, ok in safe.items() if bottom <= height <= top) and bottom > _CHEAP_SCAN * lowest:
            heights = descent(bottom, 1, _AT_ONCE)
            log_function(heights)
            bottom = heights[-1]
        while True:
            unsafe = max(
                [least - origin.imag, 0.0, *(height for height, ok in safe.items() if not ok and height < top)]
            )
            heights = np.array(sorted(height for height in safe if max(unsafe, 0.99 * bottom) < height <= top))
            if heights[0] > max(1.25 * unsafe, 4 * _CHEAP_SCAN * lowest) and unsafe >= bottom:
                log_function(np.geomspace(unsafe, heights[0], 4)[1:-1])
                continue
            path = trace(log_function, heights, 300, np.array([logs[height] for height in heights]))
            if not path.resolved:
                return None
            if all(safe[height] for height in path.points.tolist()):
                return Tail(origin.imag + heights[0], path.turn + beyond, frozen[heights[0]])


def with_group_totals(operator: StructuredOperator) -> StructuredOperator:
    """The same K(z), with the slowest component of each mutually coupled group replaced by the group's total.

    A flow within a group leaves its total alone, and the total is what decays slowly. A bound that takes the modulus
    of each component loses that cancellation, unless the total is itself a component.
    """
    forward = np.eye(operator.width)
    transport = operator.transport
    own_rates = np.array([(transport.rate(i, i) * operator.mesh.weights).sum() for i in range(operator.width)])
    for group in transport.pattern.groups:
        forward[group[own_rates[group].argmax()], group] = 1
    return operator.transformed(forward, 2 * np.eye(operator.width) - forward)

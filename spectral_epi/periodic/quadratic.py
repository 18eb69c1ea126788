"""The equations of motion as a quadratic system, which they are if every flow is linear in the forces.

Its coefficients are read off the equations at unit states, so these are not stated twice, and what is exactly zero
stays so. The result is checked against them at a random state.
"""

from collections.abc import Set
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from age_operators.arrays import Array, matvec
from age_operators.periodic.quadratic import Quadratic, Terms, features_of, kernel, terms_of

from ..equations.system import System
from ..model.tree import Node
from .dynamics import Dynamics

_MOST_TIMES = 6  # whose flows, combined, must give those of every time
_MOST_READ = 3e7  # numbers
_AGREE = 1e-9


def _is_affine(node: Node, names: Set[str]) -> bool:
    varying = [argument for argument in node.arguments if argument.names & names]
    first_alone = len(varying) == 1 and varying[0] is node.arguments[0]
    allowed = {"+": True, "negate": True, "*": len(varying) == 1, "/": first_alone}.get(node.operator, False)
    return not varying or (allowed and all(_is_affine(argument, names) for argument in varying))


def _spanning(rows: Array) -> tuple[list[int], Array] | None:
    """A few rows, and the weights (row, chosen) with which they give them all."""
    chosen, left = [0], rows / (np.abs(rows).max(axis=0) + 1e-300)
    whole = left
    while len(chosen) <= _MOST_TIMES:
        left = left - np.outer(left @ left[chosen[-1]], left[chosen[-1]]) / (left[chosen[-1]] @ left[chosen[-1]])
        if np.abs(left).max() < _AGREE / 100:
            return chosen, np.linalg.lstsq(whole[chosen].T, whole.T)[0].T
        chosen.append(int(np.abs(left).max(axis=1).argmax()))
    return None


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    dynamics: Dynamics
    _known: dict[tuple[float, ...], Terms] = field(default_factory=dict)

    @cached_property
    def _units(self) -> Array:
        """Each unit state, and last the state zero."""
        return np.eye(len(self.dynamics.owners) + 1)[:, :-1]

    def _observed(self, states: Array) -> Array:
        """A one, the amounts in the pools, and the integrals, of which the total is the last."""
        fields, amounts = self.dynamics.unpack(states)
        return np.column_stack([np.ones(len(states)), amounts, self.dynamics.system.coupling.observe(fields)])

    @cached_property
    def _observation(self) -> Array:
        """(entry, observed), where the last entry is a one."""
        observed = self._observed(self._units)
        observed[:-1] -= observed[-1]
        return observed * (np.abs(observed) > 1e-14 * np.abs(observed[-1]))

    def _mixing(self, system: System, times: int) -> Array:
        """(time, feedback, feature): from the feedbacks at each unit of what varies, with totals of one and two."""
        pools, varies = system.layout.amounts, np.asarray(self._observation[:-1].any(axis=0))
        probes = np.tile((np.diag(varies) + self._observation[-1] * ~varies)[:, None], (1 + varies[-1], 1, times, 1))
        if varies[-1]:
            probes[0, ..., -1], probes[1, ..., -1] = 1, 2
        given = system.feedback.given(probes[..., 1 + pools :], probes[..., 1 : 1 + pools])[..., : system.size]
        alone, added = given[:, :1], given[:, 1:-1] - given[:, :1]
        none, of_total = 0 * alone[0], (alone[-1] - alone[0]) / np.log(2)
        parts = alone[0], 2 * added[-1] - added[0], none, none, 2 * (added[0] - added[-1]), of_total
        return np.concatenate(parts if varies[-1] else parts[:3]).transpose(1, 2, 0)

    def _products(self, times: tuple[float, ...]) -> Terms:
        """Its channels are a one and then the feedbacks, at each of these times."""
        if times not in self._known:
            units, system = self._units, self.dynamics.system
            x = np.eye(system.size + 1)[:, 1:]
            states, x = units.repeat(len(x), axis=0), np.tile(x, (len(units), 1))
            rates = np.stack([self.dynamics.rate_under(system.at_times(time), states, x) for time in times], axis=1)
            rates = rates.reshape(len(units), -1, len(times), units.shape[1]).swapaxes(1, 2)
            noise = 1e-14 * (np.abs(rates) + np.abs(rates[-1]))
            rates[:-1] -= rates[-1]
            rates[:, :, 1:] -= rates[:, :, :1]
            self._known[times] = terms_of((rates * (np.abs(rates) > noise)).reshape(len(units), -1, units.shape[1]))
        return self._known[times]

    def at(self, times: Array, state: Array) -> Quadratic | None:
        """For the stages at these times (step, stage). None if the equations are not of this form near the state."""
        dynamics, flat, random = self.dynamics, times.ravel(), np.random.default_rng(0)
        flows, forces = (
            [*dynamics.problem.flows.values(), *dynamics.problem.pool_flows.values()],
            dynamics.problem.model.forces,
        )
        if (
            dynamics.problem.totals
            or dynamics.problem.nonlinear_pools
            or dynamics.system.layout.bands.stop > dynamics.system.layout.totals.stop
        ):
            return None
        if not kernel or self._units.size * (dynamics.system.size + 1) > _MOST_READ:
            return None
        if not all(_is_affine(flow.term.tree, forces.keys()) for flow in flows):
            return None
        system, state = dynamics.system.at_times(flat), state * random.uniform(0.8, 1.2, len(state))
        states, observed = np.tile(state, (len(flat), 1)), self._observed(state[None])[0]
        x = dynamics.channels(system, states)
        if not (spanning := _spanning(dynamics.rate_under(system, states, 0 * x + np.abs(x).mean(axis=0)))):
            return None
        mixing, products = self._mixing(system, len(flat)), self._products((*flat[spanning[0]],))
        mixing = np.concatenate([np.tile(np.eye(1, mixing.shape[2]), (len(flat), 1, 1)), mixing], axis=1)
        mixing = (spanning[1][:, :, None, None] * mixing[:, None]).reshape(len(flat), -1, mixing.shape[2])
        (result, channel, entry), by_channel = products[1].T, np.zeros((2, len(state), mixing.shape[1]))
        parts = products[2] * np.append(state, 1)[entry]
        np.add.at(by_channel, (np.arange(2)[:, None], result, channel), [parts, np.abs(parts)])
        channels = matvec(mixing, features_of(observed, mixing.shape[2] > len(observed)))
        misfit = np.abs(channels @ by_channel[0].T - dynamics.rate_under(system, states, x))
        if not (misfit <= _AGREE * np.abs(channels) @ by_channel[1].T).all():
            return None
        mixing = np.ascontiguousarray(mixing.reshape(*times.shape, *mixing.shape[1:]))
        return Quadratic(terms_of(self._observation[:, None]), len(observed), mixing, products)

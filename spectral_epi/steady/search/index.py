"""Hofbauer's index theorem, which checks that no steady state is missing.

Among the states that no absent loop of transmission can invade, the signs of det(I - K(0)) sum to 1. That needs forces
that are bounded and continuous, and no state at a bifurcation. It cannot show a missing pair of opposite signs.

The births of a density-dependent host are one more loop, which the extinct state lacks. So are pools that reproduce,
and the determinant then has a factor for the pools' own equations.
"""

from collections.abc import Sequence

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.eigenvalues import outermost

from ...equations.closed import has_final_compartments
from ..equilibrium import Equilibrium
from .extinction import may_die_out

_ABSENT = 1e-13  # beside the greatest channel of its force: a band that only the last survivors of another reach
_SINGULAR = 1e-8  # an eigenvalue of the Jacobian within the error of a state, whose sign is then unknown


def absent_channels(state: Equilibrium) -> Array:
    """Flags the forces' channels and the births that are zero."""
    sizes = np.abs(state.fine.x[state.problem.layout.reproduced])
    absent = sizes == 0
    for channels in (own for force in state.problem.forces for own in force.copies.values()):
        absent[channels] = sizes[channels] <= _ABSENT * sizes[channels].max()
    return absent


def _invasion(state: Equilibrium, face: Array) -> Array:
    """The next generation of what is absent, within a face."""
    absent = np.flatnonzero(absent_channels(state) & face)
    block = np.nan_to_num(state.jacobian[np.ix_(absent, absent)]) if len(absent) else np.empty((0, 0))
    return block + np.eye(len(block))


def invasion_numbers(state: Equilibrium, face: Array) -> Array:
    """The moduli of its eigenvalues."""
    return np.abs(np.linalg.eigvals(_invasion(state, face)))


def is_uninvadable(state: Equilibrium, face: Array) -> bool:
    return outermost(_invasion(state, face)) < 1


def within(states: Sequence[Equilibrium], face: Array) -> list[Equilibrium]:
    return [state for state in states if absent_channels(state)[~face].all()]


def _of_pools(state: Equilibrium) -> float:
    """The sign of their factor; or zero if pools that are empty can fill."""
    pools, empty = state.problem.layout.pools, state.fine.amounts == 0
    if not state.problem.nonlinear_pools:
        return 1.0
    slope = state.fine.slopes[0][pools, pools]
    return np.linalg.slogdet(-slope)[0] * (np.linalg.eigvals(slope[np.ix_(empty, empty)]).real < 0).all()


def index_sum(states: Sequence[Equilibrium], face: Array) -> int | None:
    """Over those of the states that lie in a face, which is a model of its own. None if the theorem does not apply.

    The extinct state is left to the caller: its equations do not show whether few who carry the disease can grow.
    """
    problem, total = states[0].problem, 0
    if may_die_out(problem) or has_final_compartments(problem):
        return None
    face = face | (np.arange(len(face)) >= problem.layout.totals.start)
    unknowns = np.append(np.flatnonzero(face), problem.layout.indices[problem.layout.shift])
    for state in within(states, face):
        if not state.fine.extinct and outermost(_invasion(state, face)) < 1 + _SINGULAR:
            jacobian = state.jacobian[np.ix_(unknowns, unknowns)]
            sign = np.linalg.slogdet(-jacobian)[0] if np.isfinite(jacobian).all() else 0
            if not sign or outermost(np.linalg.inv(jacobian), tol=1e-2) > 1 / _SINGULAR:
                return None
            # The Jacobian is K(0) - I. The shift of the growth rate, and the births' sum that fixes it, keep its sign.
            total += round(sign * _of_pools(state))
    return total

"""Floquet multipliers, by Arnoldi's method on the shifted inverse of the linearisation about an orbit."""

from __future__ import annotations

from itertools import islice

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.harmonics import differentiated
from age_operators.spectrum.arnoldi import arnoldi

from .harmonic_balance import Balance

_SHIFT = 0.5  # in units of the orbit's frequency


def _ritz(hessenberg: Array) -> tuple[Array, Array]:
    """Exponents, in units of the orbit's frequency, and rough errors."""
    values, vectors = np.linalg.eig(hessenberg[:-1])
    return _SHIFT - 1 / values.astype(complex), np.abs(hessenberg[-1, -1] * vectors[-1] / values**2)


def multiplier_floor(balance: Balance) -> float:
    """Modes that fade within the host's mean age are crowded, and are not looked for."""
    return float(max(np.exp(-balance.period / balance.system.problem.host.mean_age), 0.1))


def multipliers(balance: Balance, tol: float, checking: bool = False) -> tuple[Array, Array, bool]:
    """The greatest and all above the floor, one of each conjugate pair; their errors; whether that is all of them.

    The multipliers 1 of a shift in time and of scaling are divided out, and the host's own modes are left out.
    A run that is only `checking` known multipliers does not wait to be sure that there are no others.
    """
    system, frequency = balance.system, 2 * np.pi / balance.period
    loop, shape = balance.loop(_SHIFT * frequency), balance.field.shape
    closure = np.linalg.inv(np.eye(balance.x.size) - balance.to_image(loop.transfer()).reshape(balance.x.size, -1))
    weights = np.sqrt(system.people + 1e-200)[:, None]

    def constrained(field: Array) -> Array:
        return ((field - field.mean(axis=2, keepdims=True) * system.problem.conserved) * weights).ravel()

    def inverse(vector: Array) -> Array:
        free = loop.solver.solve(vector.reshape(shape) / weights * frequency)
        signal = closure @ balance.to_image(loop.observe(free)).ravel()
        return constrained(free + loop.fed(signal.reshape(balance.x.shape)))

    scalable = len(system.newborns) and not system.problem.conserved
    known = [differentiated(balance.field, axis=0)] + [balance.field] * bool(scalable)
    first = inverse(constrained(np.random.default_rng(0).standard_normal(shape) * balance.field))
    steps, floor = 5 * int(np.clip(1.2e7 // first.size, 10, 40)), multiplier_floor(balance)
    for hessenberg in islice(arnoldi(inverse, first, list(map(constrained, known)), steps), 19, None, 5):
        exponents, errors = _ritz(hessenberg)
        # Exponents repeat at intervals of i. The copy at i of the exponent zero is farther from the shift than any that
        # is wanted, so once it has appeared they have too.
        seen = checking or (np.abs(exponents - 1j) < 1e-2).any()
        strip = np.flatnonzero((exponents.imag >= 0) & (exponents.imag <= 0.501) & (exponents.real < 100))
        strip = strip[np.argsort(-exponents[strip].real)]
        exponents, errors = exponents[strip], errors[strip]
        needed = np.where(np.abs(exponents.real) < 0.01, tol / 100, tol)
        wanted = exponents.real > np.log(floor) / (2 * np.pi)
        complete = bool(seen and (errors < needed)[wanted].all())
        if complete and ((errors < needed)[:1].all() or len(hessenberg) > 60):
            break
    wanted[:1] |= errors[:1] < 1e-3
    found = np.exp(2 * np.pi * exponents)
    found = np.where(exponents.imag > 0.499, -np.abs(found), found)
    return found[wanted], (2 * np.pi * np.maximum(errors, needed) * np.abs(found))[wanted], complete

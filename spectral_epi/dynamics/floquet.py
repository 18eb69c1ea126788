"""Floquet multipliers, by Arnoldi's method on the shifted inverse of the linearisation about an orbit."""

from __future__ import annotations

import numpy as np

from age_operators.arrays import Array
from age_operators.harmonics import differentiated

from .balance import Balance

LEAST = 0.1  # multipliers of smaller modulus are not looked for
_SHIFT = 0.6  # in units of the orbit's frequency
_STEPS = 200


def _ritz(hessenberg: Array) -> tuple[Array, Array]:
    """Exponents, in units of the orbit's frequency, and rough errors."""
    values, vectors = np.linalg.eig(hessenberg[:-1])
    return _SHIFT - 1 / values.astype(complex), np.abs(hessenberg[-1, -1] * vectors[-1] / values**2)


def multipliers(balance: Balance, tol: float) -> tuple[Array, bool]:
    """Those above `LEAST`, greatest first and one of each conjugate pair, and whether all of them were found.

    The multipliers 1 of a shift in time and of scaling are divided out, and the host's own modes are left out.
    """
    system, frequency = balance.system, 2 * np.pi / balance.period
    loop, shape = balance.loop(_SHIFT * frequency), balance.field.shape
    closure = np.linalg.inv(np.eye(balance.x.size) - balance.to_image(loop.transfer()).reshape(balance.x.size, -1))
    weights = np.sqrt(system.profile * system.mesh.weights + 1e-200)[:, None, None]

    def constrained(field: Array) -> Array:
        return ((field - field.mean(axis=2, keepdims=True) * system.problem.conserved) * weights).ravel()

    def inverse(vector: Array) -> Array:
        free = loop.sweeps.solve(vector.reshape(shape) / weights * frequency)
        signal = closure @ balance.to_image(loop.observe(free)).ravel()
        return constrained(free + loop.fed(signal.reshape(balance.x.shape)))

    scalable = len(system.newborns) and not system.problem.conserved
    known = [differentiated(balance.field, axis=1)] + [balance.field] * bool(scalable)
    first = inverse(constrained(np.random.default_rng(0).standard_normal(shape) * balance.field))
    most = int(np.clip(6e7 // first.size, 40, _STEPS))
    basis, hessenberg, skipped = np.empty((most + 3, first.size)), np.zeros((most + 1, most)), len(known)
    basis[: skipped + 1] = np.linalg.qr(np.transpose([*map(constrained, known), first]))[0].T
    for k in range(most):
        vector, earlier = inverse(basis[skipped + k]), basis[: skipped + k + 1]
        for _ in range(2):
            overlaps = earlier @ vector
            vector -= overlaps @ earlier
            hessenberg[: k + 1, k] += overlaps[skipped:]
        hessenberg[k + 1, k] = np.linalg.norm(vector)
        basis[skipped + k + 1] = vector / hessenberg[k + 1, k]
        exponents, errors = _ritz(hessenberg[: k + 2, : k + 1])
        # Exponents repeat at intervals of i. The copy at i of the exponent zero is farther from the shift than any that
        # is wanted, so once it has appeared they have too.
        wanted = (np.abs(exponents.imag - 0.25) <= 0.25 + 1e-3) & (exponents.real > np.log(LEAST) / (2 * np.pi))
        wanted &= (exponents.imag >= 0) & (exponents.real < 100)
        complete = bool((np.abs(exponents - 1j) < 1e-3).any() and (errors[wanted] < tol).all())
        if complete:
            break
    exponents = exponents[wanted]
    found = np.exp(2 * np.pi * exponents)
    negative = np.abs(exponents.imag - 0.5) < 1e-3
    found = np.where(negative, -np.abs(found), found)
    return found[np.argsort(-np.abs(found))], complete

"""References that share nothing with the product: closed forms, and ordinary differential equations."""

import mpmath as mp
import numpy as np


def covers(estimate, truth, slack=0.0):
    """The stated error covers the true one, and is small."""
    miss = abs(estimate.value - truth)
    return miss <= estimate.error + slack and estimate.error <= 1e-9 * max(1, abs(truth))


def sir_closed_form(beta, gamma, age):
    """For a constant kernel and no deaths before `age`: R0, the endemic force, and the characteristic function."""

    def mean(rate):  # of exp(-rate * a) over the ages
        return -mp.expm1(-rate * age) / (rate * age)

    r0 = beta / mp.mpf(gamma) * (1 - mean(mp.mpf(gamma)))
    force = 0
    if r0 > 1:
        force = mp.findroot(
            lambda x: beta * (mean(x) - mean(mp.mpf(gamma))) / (gamma - x) - 1,
            (1e-9, r0 / age * 1.01),
            solver="anderson",
        )

    def characteristic(z):
        # The perturbation of S is -exp(-force a) (1 - exp(-z a)) / z, which feeds I by two exponentials.
        def infected(rate):
            return (mean(rate) - mean(z + gamma)) / (z + gamma - rate)

        if not force:
            return 1 - beta * (1 - mean(z + gamma)) / (z + gamma)
        return 1 - beta * ((1 - force / z) * infected(force) + force / z * infected(force + z))

    return r0, force, characteristic


def ode_state(right_side, guess):
    """An equilibrium of an ODE, and the eigenvalues there, rightmost first."""
    with mp.workdps(40):
        state = mp.findroot(right_side, guess)
        jacobian = mp.jacobian(right_side, list(state))
        eigenvalues = [complex(z) for z in mp.eig(jacobian, right=False)]
    return np.array([float(x) for x in state]), sorted(eigenvalues, key=lambda z: (-round(z.real, 12), -z.imag))

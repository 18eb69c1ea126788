"""The ends of curves in two parameters, and a further test function on one, against the formulas of an ODE."""

import numpy as np
import pytest
from scipy.optimize import fsolve

import spectral_epi as epi
from age_operators.newton import CurvePoint
from spectral_epi.curves.axis import Axis
from spectral_epi.curves.events import SignChange, Zero
from spectral_epi.curves.follow import follow
from spectral_epi.equations.discretization import Settings
from spectral_epi.features.continuation import curve_equations
from spectral_epi.steady.family import Family
from spectral_epi.steady.threshold import thresholds

MU, GAMMA, WANING = 0.02, 4, 0.5
AXES = Axis("beta", 4, 6), Axis("base", 0.5, 1.5)
SIGMOID = epi.Model(
    list("SIR"),
    ["I"],
    epi.Population(ages=False, mortality=MU),
    {"f": epi.Force("I", 1)},
    {"S -> I": "beta * f * (base + f**2 / (0.05**2 + f**2))", "I -> R": GAMMA, "R -> S": WANING},
    {"beta": 5, "base": 1},
)


def exact(i, base):
    """The beta at which a share i is infected, and the trace and determinant of the Jacobian in I and R."""
    s, shape = 1 - i * (1 + GAMMA / (WANING + MU)), base + i**2 / (0.05**2 + i**2)
    beta = (GAMMA + MU) / (s * shape)
    own = beta * i * (s * 2 * i * 0.05**2 / (0.05**2 + i**2) ** 2 - shape)
    return beta, own - WANING - MU, GAMMA * beta * i * shape - own * (WANING + MU)


def node_at(i, base, z):
    """Heading for greater values of `base`."""
    model = SIGMOID.with_parameters(beta=exact(i, base)[0], base=base)
    discretization = thresholds(model, Settings(1e-9))[1].discretization
    family = Family(discretization, AXES, discretization.edges, "rough")
    guess = np.zeros(discretization.problem.layout.size)
    guess[0], guess[discretization.problem.layout.births] = i, 1
    x = np.r_[family.coords.point_of(guess), [axis.position(model.parameters[axis.name]) for axis in AXES]]
    return curve_equations.converged_node(family, CurvePoint(x, np.eye(len(x))[-1], family.metric), z)


def test_a_curve_of_hopf_points_ends_where_its_frequency_vanishes():
    i, base = fsolve(lambda x: exact(*x)[1:], [0.03, 0.92], xtol=1e-12)  # the Bogdanov-Takens point
    (near,) = fsolve(lambda x: exact(x[0], base + 3e-3)[1], [i], xtol=1e-12)
    start = node_at(near, base + 3e-3, 1j * np.sqrt(exact(near, base + 3e-3)[2]))
    *nodes, stop = curve_equations.trace(start.reversed())
    assert stop.reason.value == "zero frequency" and not stop.failed
    assert 0 < nodes[-1].values[1] - base < 4e-4


def test_one_more_test_function_locates_the_cusp():
    def bend(i, base):
        return exact(i + 1e-30j, base)[2].imag / 1e-30

    i, base = fsolve(lambda x: [exact(*x)[2], bend(*x)], [0.025, 0.99], xtol=1e-12)
    (near,) = fsolve(lambda x: exact(x[0], base - 1e-4)[2], [1.02 * i], xtol=1e-12)
    cusp = SignChange("cusp", lambda node: node.point.tangent[-1])
    items = follow(curve_equations.TwoParameterCurve(), node_at(near, base - 1e-4, None), 0.02, [cusp])
    found = next(item for item in items if isinstance(item, Zero))
    assert found.point.values == pytest.approx([exact(i, base)[0], base], rel=1e-8)

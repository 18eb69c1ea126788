"""Operators with unbounded ages, a speed or unknowns without age, and their diagnostics, against closed forms."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import exp1, lambertw

import spectral_epi as epi


def assert_dominant(operator, true):
    z = operator.spectrum().dominant
    assert abs(z.value - true) <= z.error + 1e-13 and z.error < 1e-9 * max(1, abs(true))
    return z


def renewal_root(c, life=1.0):
    return c + lambertw(-c * life * np.exp(-c * life)).real / life


@pytest.mark.parametrize("seed", range(4))
def test_a_delay_equation_has_the_branches_of_lamberts_function(seed):
    now, then, lag = np.random.default_rng(seed).uniform([-2, -4, 0.3], [1, 2, 3])
    true = now + lambertw(then * lag * np.exp(-now * lag), np.arange(-9, 9)) / lag
    spectrum = epi.AgeOperator(lag, A=now, D=then, E=1).spectrum(3)
    assert spectrum.roots == np.count_nonzero(true.real > spectrum.right_of) >= 3
    for z in spectrum.eigenvalues:
        assert np.abs(true - z.value).min() <= z.error + 1e-13
        assert z.eigenfunction["u0"](lag) == pytest.approx(z.eigenfunction["x0"](0) * np.exp(-z.value * lag))


def test_a_system_with_one_delayed_term():
    """y'' + y = -k y(t - 1) has the root i pi for k = 1 - pi**2."""
    operator = epi.AgeOperator(1, A=[[0, 1], [-1, 0]], D=[[0], [np.pi**2 - 1]], E=[[1, 0]], components=list("uyv"))
    (z,) = epi.eigenvalues_in(operator, (-0.1, 0.1), (3, 3.3)).eigenvalues
    assert abs(z.value - np.pi * 1j) <= z.error and list(z.eigenfunction) == list("uyv")


def test_a_speed_with_a_jump_and_every_other_term():
    """The flux is exp(-(z + 0.3) s), with s the time that it takes to grow to a size."""

    def speed(a):
        return 1 + a if a < 1 else 4.0

    def density(a, z):
        return np.exp(-(z + 0.3) * (np.log1p(min(a, 1)) + max(a - 1, 0) / 4)) / speed(a)

    def excess(z):
        total = quad(density, 0, 2, (z,), points=[1], epsabs=1e-14)[0]
        return quad(density, 0.5, 2, (z,), points=[1], epsabs=1e-14)[0] + 2 * (total + 5 * density(2, z)) / (z + 1) - 1

    operator = epi.AgeOperator(2, M=-0.3, B=lambda a: 1.0 * (a > 0.5), speed=speed, A=-1, C=1, D=5, E=2)
    z = assert_dominant(operator, brentq(excess, 0, 9, xtol=1e-14))
    sizes, shape = [0.3, 0.99, 1.01, 2.0], z.eigenfunction["u0"]
    assert shape(sizes) / shape(0.0) == pytest.approx([density(a, z.value.real) for a in sizes], rel=1e-9)


def test_a_kernel_in_size():
    """(g u)' + z u = 3 times the integral of u, with g = 1 + a, is solved by (1 - g**(-z - 1)) / (z + 1)."""
    true = brentq(lambda z: 3 * (1 - (1 - 2**-z) / z) / (z + 1) - 1, -9, -0.01, xtol=1e-14)
    operator = epi.AgeOperator(1, K=3, speed=lambda a: 1 + a)
    assert_dominant(operator, true)
    generator = operator.generator(panels=[0, 0.5, 1], degree=12)
    assert generator.nodes.max() == pytest.approx(1) and generator.weights @ (1 + generator.nodes) == pytest.approx(1)
    assert np.abs(np.linalg.eigvals(generator.to_dense()) - true).min() < 1e-9


@pytest.mark.parametrize(
    ("coefficients", "true"),
    [
        ({"M": -1, "B": lambda a: 8 * a * math.exp(-a)}, 8**0.5 - 2),
        ({"M": -1, "B": 1e-3}, 1e-3 - 1),
        ({"M": -1, "A": -2, "C": 6, "E": 1}, 1),
        ({"M": [[-3, 0], [3, -1]], "B": [[0, 5], [0, 0]]}, 2),
        ({"M": -1, "K": lambda a, b: 6 * np.exp(-a) + 0 * b}, 5),
        ({"M": -4, "K": lambda a, b: 0.12 * np.exp(-0.02 * b) + 0 * a}, 1.98),
        ({"M": -1, "B": 3, "speed": lambda a: 1 + math.exp(a) / (1 + math.exp(a))}, 2),
        ({"M": lambda a: -1 / (1 + a), "B": 3}, brentq(lambda z: 3 * np.exp(z) * exp1(z) - 1, 1, 3, xtol=1e-14)),
        (
            {"M": -0.01, "B": lambda a: 0.1 * ((a > 15) & (a < 45))},
            brentq(lambda s: 0.1 * (np.exp(-15 * s) - np.exp(-45 * s)) - s, 0.01, 1, xtol=1e-15) - 0.01,
        ),
    ],
)
def test_unbounded_ages(coefficients, true):
    assert_dominant(epi.AgeOperator(np.inf, **coefficients), true)


def test_a_root_within_the_essential_spectrum_is_not_listed():
    operator = epi.AgeOperator(np.inf, M=-1, B=lambda a: a * np.exp(-a) / 4)
    spectrum = operator.spectrum()
    assert not spectrum.eigenvalues and spectrum.essential_edge == spectrum.bound == -1
    with pytest.raises(epi.ModelError, match="only to the right of -1"):
        epi.eigenvalues_in(operator, (-2, 0), (0, 1))


@pytest.mark.parametrize(
    ("end", "arguments", "words"),
    [
        (1, {"A": [[1, 2]]}, "A: it is not a square"),
        (1, {"A": np.eye(2), "E": 1}, r"E: .* shape \(1, 2\)"),
        (1, {"M": np.eye(2), "A": 1, "C": [[1], [1]]}, r"C: .* shape \(1, 2\)"),
        (1, {"A": 1, "D": [1, 2]}, "D: it is not a matrix"),
        (1, {"A": 1, "E": lambda a: a}, "E: it is a function"),
        (1, {"A": 1, "components": ["u"]}, "components: .* u and then of x"),
        (1, {"speed": 0}, "speed: it is not positive"),
        (1, {"speed": lambda a: 1 - a}, "speed: it is not positive at 1"),
        (1, {"speed": lambda a: (a - 0.3123) ** 2}, "speed: it is not positive"),
        (1, {"speed": np.eye(2)}, "speed: it is a matrix"),
        (1, {"B": lambda a: 1 / (1 - a)}, "B: it grows without bound near age 1"),
        (-np.inf, {}, "max_age"),
        (np.inf, {"A": 1, "D": 1}, "D: it acts at the last age"),
        (np.inf, {"M": lambda a: -a}, "M: it grows without bound"),
        (np.inf, {"B": math.exp}, "B: it grows without bound"),
        (np.inf, {"C": np.log1p}, "C: it grows without bound"),
        (np.inf, {"K": lambda a, b: np.exp(-a) * b}, "K: it grows without bound"),
        (np.inf, {"speed": lambda a: 1 + a}, "speed: it grows without bound"),
        (np.inf, {"speed": lambda a: 1 / (1 + a)}, "speed: it tends to zero"),
        (np.inf, {"B": lambda a: 2 + np.sin(a)}, "B: it has no limit"),
        (np.inf, {"K": lambda a, b: np.exp(-np.abs(a - b))}, "K: it does not fade"),
        (np.inf, {"K": lambda a, b: np.exp(-b) + 0 * a, "B": 1}, "K: it feeds all ages"),
    ],
)
def test_refusals(end, arguments, words):
    with pytest.raises(epi.ModelError, match=words):
        epi.AgeOperator(end, **arguments)


def test_the_condition_number_in_size():
    """The eigenfunction is g**(-z - 1), and the adjoint one 1 - (g / 2)**z."""
    z = renewal_root(2, np.log(2))

    def right(a):
        return (1 + a) ** (-z - 1)

    def left(a):
        return 1 - ((1 + a) / 2) ** z

    products = [
        quad(lambda a, f=f, g=g: f(a) * g(a), 0, 1)[0] for f, g in ((right, right), (left, left), (left, right))
    ]
    (found,) = epi.condition_numbers(epi.AgeOperator(1, B=2, speed=lambda a: 1 + a))
    assert abs(found.number - np.sqrt(products[0] * products[1]) / products[2]) <= found.number.error < 1e-6


def test_a_total_over_unbounded_ages_has_a_weighted_norm():
    """The eigenvectors are (exp(-2 a), 1) and (3, 1), and the weights (1 + a)**2 and its reciprocal."""
    (found,) = epi.condition_numbers(epi.AgeOperator(np.inf, M=-1, A=-2, C=6, E=1))
    assert found.converged and "(1 + a) u" in found.norm
    assert found.number.value == pytest.approx(np.sqrt((1 / 4 + 1 / 8 + 1 / 32 + 1) * (9 + 1)) / 2.5, rel=1e-7)
    with pytest.raises(epi.ModelError, match="no finite norm"):
        epi.growth_bound(epi.AgeOperator(np.inf, M=-1, K=lambda a, b: np.exp(-b) + 0 * a))


def test_the_pseudospectrum_of_pure_ageing():
    """At z = 0 the resolvent is integration, whose norm on [0, 1] is 2 / pi."""
    found = epi.pseudospectrum(epi.AgeOperator(1), real=(0, 1), imag=(0, 5), points=2)
    assert found.converged and found.distance[:, 0] == pytest.approx(np.pi / 2, rel=found.error)


@pytest.mark.parametrize(
    ("operator", "true"),
    [
        (epi.AgeOperator(1, A=-0.5, D=2, E=1), lambertw(2 * np.exp(0.5)).real - 0.5),
        (epi.AgeOperator(1, B=2, speed=lambda a: 1 + a), renewal_root(2, np.log(2))),
        (epi.AgeOperator(np.inf, M=-1, B=lambda a: a * np.exp(-a) / 4), -1),
    ],
)
def test_the_growth_bound(operator, true):
    found = epi.growth_bound(operator)
    assert found.agrees and found.converged and abs(found.rate - true) <= found.rate.error + 1e-13
    assert found.transient.amplification >= 1 and "changed" in found.transient.plot().get_title()


def test_the_orders_of_convergence():
    study = epi.convergence(epi.AgeOperator(1, A=-0.5, D=-2, E=1), degrees=[1], methods=["galerkin"])
    series = study.in_width("galerkin", 1)
    assert series.observed == pytest.approx(series.expected, abs=0.05) and set(series.observed) == {
        "profile",
        "eigenvalue",
    }
    assert study.to_dict()["converged"] and "order" in str(study) and len(study.figure().axes) == 4
    with pytest.raises(epi.ModelError, match="no eigenvalue"):
        epi.convergence(epi.AgeOperator(1))


@pytest.mark.parametrize("bump", [5e-2, 1e-4, 1e-7, 1e-11])
def test_a_slight_change_of_a_coefficient_on_unbounded_ages_is_followed(bump):
    """With B = 2 + bump exp(-a / 5) and M = -1, 1 = 2 / (z + 1) + bump / (z + 1.2)."""
    z = epi.AgeOperator(np.inf, M=-1, B=lambda a: 2 + bump * np.exp(-a / 5)).spectrum().dominant
    exact = np.roots([1, 0.2 - 2 - bump, -0.4]).max() - 1
    assert z.converged and abs(z.value - exact) <= z.error


@pytest.mark.parametrize(
    ("delay", "now", "delayed"),
    [
        (  # a disc has a root that is on the edge of being too light
            2.1678131889815684,
            [
                [-1.35925538, -4.12384498, -1.58675768],
                [3.21393054, -0.1390478, -1.71002192],
                [-1.15224104, -0.22149103, -0.21309234],
            ],
            [[-0.35397371, -0.76909444, 0], [0, 0, 0], [1.18935306, -1.46374365, 0]],
        ),
        (  # a disc has more roots than its pencil has rows
            2.005,
            [[-0.2005, -1.2, -2.232], [-2.0895, -1.743, 3.7247], [1.9441, -2.0524, 0.8774]],
            [[0, -2.7019, -1.0096], [0, 0.9511, 2.3273], [-0.3258, 0, 0]],
        ),
    ],
)
def test_a_contour_integral_gives_no_spurious_root(delay, now, delayed):
    """Against Chebyshev collocation of the delay equation's generator."""
    x = np.cos(np.pi * np.arange(41) / 40)
    signs = np.r_[2, np.ones(39), 2] * (-1) ** np.arange(41)
    derivative = np.outer(signs, 1 / signs) / (x[:, None] - x + np.eye(41))
    matrix = np.kron((derivative - np.diag(derivative.sum(axis=1))) * 2 / delay, np.eye(3))
    matrix[:3] = np.hstack([now, np.zeros((3, 117)), delayed])
    exact = max(np.linalg.eigvals(matrix), key=lambda z: z.real)
    z = epi.AgeOperator(delay, A=now, D=delayed, E=np.eye(3)).spectrum().dominant
    assert z.value == pytest.approx(complex(exact.real, abs(exact.imag)), abs=1e-10)

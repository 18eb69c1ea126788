"""Operators given by hand, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

import spectral_epi as epi


def lambert_roots(c, count):
    roots = [c + lambertw(-c * np.exp(-c), k) for k in range(-count - 1, count + 2)]
    return sorted((z for z in roots if abs(z) > 1e-9 and z.imag >= 0), key=lambda z: -z.real)[:count]


@pytest.mark.parametrize("method", ["chebyshev", "galerkin"])
@pytest.mark.parametrize("c", [0.3, 2.0, 40.0, -5.0])
def test_renewal_at_a_constant_rate_has_the_eigenvalues_of_lamberts_function(c, method):
    spectrum = epi.AgeOperator(1, B=c).spectrum(4, method=method)
    assert len(spectrum.eigenvalues) >= 4
    for found, exact in zip(spectrum.eigenvalues, lambert_roots(c, len(spectrum.eigenvalues)), strict=True):
        assert abs(found.value - exact) <= found.error < 1e-9 * abs(exact)
        ages, shape = np.linspace(0, 1, 7), found.eigenfunction["u0"]
        assert shape(ages) == pytest.approx(shape(0.0) * np.exp(-exact * ages), abs=1e-8)
    assert spectrum.roots == sum(1 + (z.imag > 0) for z in lambert_roots(c, 30) if z.real > spectrum.right_of)


@pytest.mark.parametrize("kind", ["functions", "chebfuns"])
def test_a_matrix_may_be_a_function_a_nested_list_or_chebfuns(kind, request):
    def local(a):
        return [[-1 - a, 0], [1 + a, -0.5]]

    births = [[0, lambda a: 3 * np.exp(-a)], [0, 0]]
    forms = [local, lambda a: np.array([[-1 - a, 0 * a], [1 + a, 0 * a - 0.5]])]
    if kind == "chebfuns":
        rate = request.getfixturevalue("chebpy").chebfun(lambda a: 1 + a, [0, 1, 4])
        forms = [[[-rate, 0], [rate, -0.5]]]
    found = [epi.AgeOperator(4, M=form, B=births, components=["E", "I"]).spectrum().dominant for form in forms]

    def excess(z):
        from scipy.integrate import solve_ivp

        def slope(a, u):
            return [-(1 + a + z) * u[0], (1 + a) * u[0] - (0.5 + z) * u[1], 3 * np.exp(-a) * u[1]]

        return solve_ivp(slope, (0, 4), [1, 0, 0], rtol=1e-12, atol=1e-14, method="DOP853").y[2, -1] - 1

    assert [z.value for z in found] == pytest.approx([brentq(excess, -1, 1, xtol=1e-13)] * len(forms), abs=1e-10)
    assert list(found[0].eigenfunction) == ["E", "I"]


def test_the_linearisation_of_a_model_gives_what_analyze_gives():
    def kernel(a, b):
        return 30 * np.exp(-(((a - b) / 25) ** 2))

    model = epi.models.sir(kernel=kernel, recovery=4, max_age=50)
    wanted = epi.analyze(model, modes=2).disease_free.spectrum.eigenvalues
    found = epi.AgeOperator(50, M=-4, K=lambda a, b: kernel(a, b) / 50).spectrum(2).eigenvalues
    assert [z.value for z in found[:2]] == pytest.approx([z.value for z in wanted[:2]], rel=1e-9)


def test_an_undeclared_jump_is_found_and_a_component_outside_the_loop_gets_its_part():
    operator = epi.AgeOperator(2, M=[[0, 0], [1, 0]], B=[[lambda a: 3.0 if a < 0.7 else 0.0, 0], [0, 0]])
    found, z = operator.spectrum().dominant, lambert_roots(2.1, 1)[0] / 0.7
    assert abs(found.value - z) <= found.error + 1e-11
    assert found.eigenfunction["u1"](1.5) / found.eigenfunction["u0"](0.0) == pytest.approx(1.5 * np.exp(-1.5 * z.real))


def test_a_kernel_with_a_jump_on_the_diagonal():
    """With U the integral of u up to a, u' + z u = c (U(1) - U) is a linear ODE."""
    c = 9.0
    found = epi.AgeOperator(1, K=lambda a, b: c * (b > a)).spectrum().dominant
    frequency = lambda z: np.sqrt(c - z * z / 4)  # noqa: E731
    exact = brentq(lambda z: np.cos(frequency(z)) + z / 2 * np.sinc(frequency(z) / np.pi), 0, 5.9, xtol=1e-14)
    assert abs(found.value - exact) <= found.error < 1e-5


def test_pure_ageing_has_no_eigenvalues():
    spectrum = epi.AgeOperator(3, M=-1).spectrum()
    assert (spectrum.eigenvalues, spectrum.roots, spectrum.bound.value) == ((), 0, -np.inf)


@pytest.mark.parametrize("method", ["chebyshev", "galerkin"])
def test_the_assembled_matrix_has_the_eigenvalue(method):
    generator = epi.AgeOperator(1, B=2).generator(panels=2, degree=12, method=method)
    assert generator.weights.sum() == pytest.approx(1)
    assert np.linalg.eigvals(generator.to_dense()).real.max() == pytest.approx(lambert_roots(2, 1)[0].real, rel=1e-11)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"max_age": np.nan}, "max_age"),
        ({"M": [[1, 2]]}, "M: it is not a square"),
        ({"M": np.eye(2), "B": 1}, "sizes of the matrices differ"),
        ({"K": lambda a: a}, "function of two ages"),
        ({"B": lambda a: 1j * a}, "complex"),
        ({"M": [[lambda a: np.nan]]}, r"M\[0\]\[0\]: it is not finite"),
        ({"M": "a + 1"}, "not numbers"),
        ({"B": lambda a: [a, a]}, "shape"),
        ({"B": 1, "components": ["S", "I"]}, "components"),
    ],
)
def test_bad_coefficients_are_refused_by_name(arguments, words):
    with pytest.raises(epi.ModelError, match=words):
        epi.AgeOperator(**{"max_age": 1, **arguments})


@pytest.mark.parametrize(
    "coefficients",
    [
        {"K": lambda a, b: 6.0 * (b < a)},
        {"K": lambda a, b: np.maximum(a - b, 0), "M": lambda a: -a},
        {"B": [[1, -1], [1, -1]]},
        {"B": [[0.3, -0.9], [0.1, -0.3]], "M": -np.eye(2)},
    ],
)
def test_feedback_that_never_closes_has_no_eigenvalues(coefficients):
    spectrum = epi.AgeOperator(1, **coefficients).spectrum()
    assert (spectrum.eigenvalues, spectrum.roots) == ((), 0) and spectrum.right_of < -1


def test_a_volterra_kernel_beside_births_has_its_eigenvalue():
    """With U the integral of u up to a, U'' + z U' = 6 U, and U'(0) = U(1)."""
    found = epi.AgeOperator(1, K=lambda a, b: 6.0 * (b < a), B=1).spectrum().dominant
    exact = brentq(lambda z: np.exp(-z / 2) * np.sinh(s := np.sqrt(z * z / 4 + 6)) / s - 1, 0, 9, xtol=1e-14)
    assert abs(found.value - exact) <= found.error < 1e-5


def test_a_rectangle_holds_the_branches_of_lamberts_function():
    found = epi.eigenvalues_in(epi.AgeOperator(1, B=2), (-4, -0.1), (1, 20))
    exact = [z for z in lambert_roots(2, 9) if -4 < z.real < -0.1 and 1 < z.imag < 20]
    assert found.complete and len(exact) == 2 and [z.value for z in found.eigenvalues] == pytest.approx(exact, abs=1e-9)
    with pytest.raises(epi.ModelError, match="AgeOperator"):
        epi.eigenvalues_in(epi.example("measles"), (-4, 0), (1, 20))


@pytest.mark.parametrize("matrix", [np.eye(700), lambda a: np.eye(700)])
def test_too_many_components_are_refused(matrix):
    with pytest.raises(epi.ModelError, match="M: it has 700 rows; the limit is 400"):
        epi.AgeOperator(1, M=matrix)

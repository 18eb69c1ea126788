import json

import numpy as np
import pytest
from scipy import integrate, linalg

import spectral_epi as epi
from spectral_epi.base.documents import dumps


def euclidean(state, panels, degree):
    """The dense generator in an orthonormal basis of the perturbations, built from public parts only."""
    generator = state.generator(panels=panels, degree=degree, method="galerkin")
    people = generator.weights * sum(density(generator.nodes) for density in state.density.values())
    matrix, gram = generator.to_dense(), np.diag(people)
    if len(generator.compartments) < len(state.prevalence):
        gram = gram + people * (generator.nodes[:, None] == generator.nodes)
    root = linalg.cholesky(gram)
    return root @ matrix @ np.linalg.inv(root)


@pytest.fixture(scope="module")
def state():
    model = epi.models.seir(progression=1, recovery=0.5, kernel="1 + exp(-a / 9)", r0=4, max_age=50, mortality=0.03)
    return epi.analyze(model, modes=2).endemic[0]


def test_condition_numbers_match_dense_eigenvectors(state):
    values, left, right = linalg.eig(euclidean(state, 12, 9), left=True)
    found = epi.condition_numbers(state)
    assert len(found) >= 2
    for entry in found:
        k = np.abs(values - entry.eigenvalue.value).argmin()
        assert entry.number.value == pytest.approx(1 / abs(np.vdot(left[:, k], right[:, k])), rel=1e-6)
        assert entry.converged
        assert entry.drift < 1e-9


@pytest.mark.parametrize("kernel", [0.2, 200])
def test_the_condition_number_of_an_invasion_has_a_closed_form(kernel):
    # The eigenfunction is 1 - exp(-k a) with k = z + gamma, and the adjoint one is its mirror image.
    # So a fast invasion needs a mesh that is graded towards the last age too.
    free = epi.analyze(epi.models.sir(recovery=0.05, kernel=kernel, max_age=30)).disease_free
    entry, k = epi.condition_numbers(free)[0], free.spectrum.bound.value + 0.05
    layers = [0.1, 29.9]
    square = integrate.quad(lambda a: np.expm1(-k * a) ** 2, 0, 30, points=layers)[0]
    product = integrate.quad(lambda a: np.expm1(-k * a) * np.expm1(-k * (30 - a)), 0, 30, points=layers)[0]
    assert abs(entry.number.value - square / product) <= entry.number.error < 1e-6
    assert entry.compartments == ("I",)


@pytest.mark.parametrize(
    ("population", "waning"),
    [
        (epi.Population(100, "1e-4 * exp(0.12 * a)"), 0),
        (epi.Population(ages=False, mortality=0.02), {"duration": "weibull", "mean": 1, "shape": 8}),
    ],
)
def test_the_mesh_follows_a_weight_that_falls_steeply(population, waning):
    flows = {"S -> I": "f", "I -> R": 2, "R -> S": waning}
    model = epi.Model(["S", "I", "R"], ["I"], population, {"f": epi.Force("I", 6)}, flows)
    assert epi.pseudospectrum(epi.analyze(model).endemic[0], points=2).converged


def test_the_pseudospectrum_matches_dense_singular_values(state):
    found = epi.pseudospectrum(state, real=(-0.2, 0.3), imag=(-0.6, 0.6), points=(3, 4))
    matrix = euclidean(state, 10, 7)
    dense = [[linalg.svdvals((x + 1j * y) * np.eye(len(matrix)) - matrix)[-1] for x in found.real] for y in found.imag]
    assert np.abs(found.distance / dense - 1).max() <= found.error < 0.01


def test_pure_ageing_has_the_norm_of_the_volterra_operator():
    # With no flow at work, the resolvent at zero is integration over [0, 60], whose norm is 2 * 60 / pi.
    free = epi.analyze(
        epi.Model(["S", "I"], ["I"], epi.Population(60), {"f": epi.Force("I", 0)}, {"S -> I": "f"})
    ).states[0]
    found = epi.pseudospectrum(free, real=(0, 1), imag=(0, 5), points=2)
    assert found.distance[:, 0] == pytest.approx(np.pi / 120, rel=1e-4)


def test_the_norm_converges_with_the_mesh_and_a_coarse_one_is_flagged(state):
    def on(**mesh):
        return epi.pseudospectrum(state, real=(-0.15, 0), imag=(0.1, 0.8), points=2, **mesh)

    reference, coarse = on(degree=20), [on(panels=panels, degree=1) for panels in (20, 40, 80)]
    misses = [np.abs(found.distance / reference.distance - 1).max() for found in coarse]
    assert misses[0] > 4 * misses[1] > 16 * misses[2]
    assert all(found.error >= miss for found, miss in zip(coarse, misses, strict=True))
    assert reference.converged
    assert not coarse[0].converged


@pytest.mark.parametrize("name", ["sir_cycles", "demographic_transition"])
def test_near_an_eigenvalue_the_resolvent_grows_as_its_condition_number(name):
    endemic = epi.analyze(epi.example(name)).endemic[0]
    entry = epi.condition_numbers(endemic)[0]
    z, gap = entry.eigenvalue.value, 1e-6
    found = epi.pseudospectrum(endemic, real=(z.real + gap, 1), imag=(z.imag, z.imag + 1), points=2, degree=16)
    assert gap / found.distance[0, 0] == pytest.approx(entry.number.value, rel=1e-3)


def test_scaling_an_exponential_solution_is_no_perturbation():
    endemic = epi.analyze(epi.example("demographic_transition")).endemic[0]
    generator = endemic.generator(panels=8, degree=8, method="galerkin")
    # Without the ray, which is the eigenvector whose eigenvalue was moved, the generator acts on fields of sum zero.
    host = epi.analyze(epi.example("demographic_transition")).stable_profile(generator.nodes)
    root = np.sqrt(generator.weights * host)
    ray = np.choose(generator.component, [endemic.density[name](generator.nodes) for name in generator.compartments])
    ray = root * ray / host
    projected = (np.eye(len(ray)) - np.outer(ray, root) / (ray @ root)) @ (root[:, None] * generator.to_dense() / root)
    basis = linalg.null_space(root[None])
    found = epi.pseudospectrum(endemic, real=(0, 0.05), imag=(0, 0.2), points=2)
    assert found.distance[0, 0] == pytest.approx(linalg.svdvals(basis.T @ projected @ basis)[-1], rel=2e-3)


def test_results_draw_and_serialise(state):
    found = epi.pseudospectrum(state, points=4)
    dominant = state.spectrum.dominant.value
    assert found.real[0] < dominant.real < found.real[-1]
    assert [dominant.real, dominant.imag] in found.plot().lines[0].get_xydata().tolist()
    assert json.loads(dumps(found.to_dict()))["distance"] == found.distance.tolist()
    numbers = epi.condition_numbers(state)
    assert numbers.to_dict()["eigenvalues"][0]["condition_number"]["value"] == numbers[0].number.value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"real": (1, 0)}, "real"),
        ({"real": (-50, 0)}, "overflows"),
        ({"imag": (0, 1e6)}, "too fast"),
        ({"points": 1}, "points"),
        ({"degree": 99}, "degree"),
    ],
)
def test_bad_input_is_named(state, options, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.pseudospectrum(state, **options)


def test_a_fixed_mesh_has_no_condition_numbers():
    with pytest.raises(epi.ModelError, match="without panels"):
        epi.condition_numbers(epi.analyze(epi.example("sir_cycles"), degree=6).endemic[0])

"""Groups that are alike, or nearly so, against closed forms and against the smallest model that has the same modes."""

from dataclasses import replace

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.base.errors import AccuracyError


def districts(gains, within, **options):
    levels = [f"d{k}" for k in range(len(gains))]
    return epi.models.sir(
        **{"kernel": "beta", "recovery": 20, "max_age": 70} | options,
        parameters={"beta": dict(zip(levels, gains, strict=True)), "strength": 1},
        strata={"district": epi.Stratum(levels)},
        mixing={"district": {"within": within}},
    )


def invasion_rates(gains, within):
    """A constant kernel b gives b (1 / x - 1 / (70 x**2)) = 1 for x = z + 20; and each mode of the mixing has its b."""
    root, n = np.sqrt(gains), len(gains)
    b = np.linalg.eigvalsh(root[:, None] * (within * np.eye(n) + (1 - within) / n) * root)[::-1]
    return (b + np.sqrt(b**2 - 4 * b / 70)) / 2 - 20


def written_out(spectrum):
    return [z for z in spectrum.eigenvalues for _ in range(z.multiplicity)]


@pytest.mark.parametrize(
    ("n", "within", "spread"),
    [
        (2, 1 - 1e-12, 0),
        (2, 1 - 1e-7, 0),
        (3, 1, 0),
        (5, 0.99, 0),
        (6, 0.99, 1e-9),
        (6, 0.99, 1e-6),
        (6, 0.99, 1e-3),
        pytest.param(50, 0.99, 0, marks=pytest.mark.slow),
        pytest.param(20, 0.99, 1e-7, marks=pytest.mark.slow),
    ],
)
def test_every_invasion_rate_is_listed_within_its_error(n, within, spread):
    gains = 100 * (1 + spread * np.random.default_rng(n).uniform(size=n))
    spectrum = epi.analyze(districts(gains, within), modes=2).disease_free.spectrum
    found = [z for z in written_out(spectrum) if z.value.real > 70]
    exact = invasion_rates(gains, within)
    exact = exact[exact > spectrum.right_of]
    assert len(found) == len(exact) > 1
    assert spectrum.roots == sum(2 if z.value.imag else 1 for z in written_out(spectrum))
    assert all(z.converged and abs(z.value - x) <= z.error + 1e-12 for z, x in zip(found, exact, strict=True))
    if not spread and within != 1 - 1e-7:
        assert max(z.multiplicity for z in found) == (n - 1 if within == 0.99 else n)


def cycling(n, **parameters):
    model = districts(
        [26.9] * n, 0.99, kernel="strength * beta * (0.12 + exp(-((b - 18) / 2)**2))", recovery=3, max_age=60
    )
    return model.with_parameters(parameters)


@pytest.fixture(scope="module")
def four():
    return epi.analyze(cycling(4), modes=2)


def test_four_groups_have_the_second_eigenvalue_of_two_three_times(four, tmp_path):
    state, pair = four.endemic[0], epi.analyze(cycling(2), modes=2).endemic[0].spectrum.eigenvalues
    assert four.converged and state.spectrum.roots == 8
    assert [z.multiplicity for z in state.spectrum.eigenvalues] == [1, 3]
    assert np.array(state.spectrum.eigenvalues) == pytest.approx(np.array(pair), abs=1e-9)
    dense = np.linalg.eigvals(state.generator(panels=10, degree=9).to_dense())
    assert np.count_nonzero(np.abs(dense - pair[1].value) < 1e-4) == 3
    assert "multiplicity 3" in str(four) and four.to_dict()["states"][1]["eigenvalues"][1]["multiplicity"] == 3
    assert list(state.spectrum.to_pandas()["multiplicity"]) == [1, 3]
    four.save(tmp_path / "four.json")
    assert epi.load_analysis(tmp_path / "four.json").to_dict() == four.to_dict()


def test_a_rectangle_counts_each_as_often_as_its_multiplicity(four):
    found = epi.eigenvalues_in(four.endemic[0], (-0.03, 0.1), (0.2, 0.3))
    assert found.complete and found.roots == 4 and [z.multiplicity for z in found.eigenvalues] == [1, 3]


def test_the_levels_of_a_multiple_mode_cancel_and_are_drawn_apart(four):
    z = four.endemic[0].spectrum.eigenvalues[1]
    parts = np.array([level["I"](np.arange(1, 30)) for level in z.levels.values()])
    assert np.abs(parts.sum(axis=0)).max() < 1e-6 * np.abs(parts).max()
    assert [line.get_label() for line in epi.plots.eigenfunction(z).lines] == list(z.levels)


def test_a_multiple_eigenvalue_has_a_derivative_only_if_the_groups_stay_alike(four):
    together, apart = (epi.sensitivity(four, name, mode=1) for name in ("strength", "beta.d0"))
    exact = np.diff(
        [
            epi.analyze(cycling(2, strength=x), modes=2).endemic[0].spectrum.eigenvalues[1].value
            for x in (0.9999, 1.0001)
        ]
    )
    assert together.eigenvalues[1].value == pytest.approx(exact[0] / 2e-4, rel=1e-5) and not together.warnings
    assert apart.eigenvalues == (None, None) and "splits" in apart.warnings[0]


@pytest.mark.slow
def test_a_multiple_eigenvalue_crosses_once():
    two, diagram = (epi.continuation(cycling(n), "strength", (0.8, 0.9), progress=False) for n in (2, 4))
    (point,) = diagram.points
    assert diagram.converged and (point.kind, point.multiplicity) == ("hopf", 3)
    assert point.parameter.value == pytest.approx(two.points[0].parameter.value, abs=1e-8)
    assert {own.unstable for own in diagram.branches[-1].points} == {2, None, 8}
    with pytest.raises(AccuracyError, match="3 pairs of eigenvalues"):
        epi.periodic_orbits(point)


@pytest.mark.slow
def test_a_multiple_multiplier_is_listed_once():
    def multipliers(n):
        options = {"kernel": "beta * (1 + 0.2 * cos(2 * pi * t))", "recovery": 4, "waning": 0.3, "max_age": 20}
        state = epi.analyze(replace(districts([12] * n, 0.98, **options), period=1), modes=2).endemic[0]
        return state.multipliers, state.count

    (two, _), (four, count) = multipliers(2), multipliers(4)
    assert [z.multiplicity for z in four] == [1, 3] and count == 8
    assert np.array(four) == pytest.approx(np.array(two), abs=1e-6)


def test_groups_that_are_nearly_alike_and_hardly_meet_converge():
    model = districts([20, 20.06], 1 - 1e-6, recovery=3, waning=0.3, ages=False, mortality=0.05, max_age=None)
    found = epi.analyze(model)
    assert found.converged and found.endemic[0].levels["d0"].prevalence["S"] == pytest.approx(3.05 / 20, rel=1e-6)

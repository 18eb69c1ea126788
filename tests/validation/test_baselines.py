import pytest

import spectral_epi as epi
from validation.benchmark import baselines


@pytest.mark.parametrize("family", ["compartments", "global"])
def test_a_mesh_that_ignores_the_bands_reaches_a_digit_or_two(shared, family):
    state = epi.analyze(epi.load(shared / "cases" / "measles_niger.toml")).endemic[0]
    found, _ = baselines.whole_span(state, family, 100)
    assert found.unknowns == 400
    assert 1e-5 < found.eigenvalue_error < 0.03
    assert found.r0_error < 0.01

import gc
import tracemalloc

import pytest

import spectral_epi as epi
from spectral_epi.analysis.result import equilibrium_of, stability_of
from spectral_epi.equations import reuse


def test_a_kept_analysis_holds_under_a_megabyte(measles):
    epi.analyze(measles.model)
    tracemalloc.start()
    try:
        kept = epi.analyze(measles.model.with_parameters(R0=11))
        reuse._entries.clear()  # they are shared by all analyses, and bounded
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept.converged and held < 1e6


@pytest.mark.parametrize("mesh", [{}, {"panels": 6, "degree": 5}])
def test_the_rebuilt_state_is_the_one_that_was_reported(mesh):
    state = epi.analyze(epi.example("sir_cycles"), modes=2, **mesh).endemic[0]
    stability = stability_of(state)
    shown = stability.chosen or equilibrium_of(state).fine
    assert shown.prevalence == pytest.approx(list(state.prevalence.values()), rel=1e-12)
    assert [root.value for root in stability.roots] == [z.value for z in state.spectrum.eigenvalues]
    for mode in (root.mode for root in stability.roots):
        assert mode.residual == pytest.approx(0, abs=1e-6)


def test_a_function_that_has_changed_since_the_analysis_is_refused():
    known = {"recovery": 1.0}
    model = epi.models.sir(kernel=3, recovery=lambda a: known["recovery"] + 0 * a, max_age=10)
    state = epi.analyze(model).disease_free
    known["recovery"] = 2.0
    with pytest.raises(epi.ModelError, match="gives other values than when it was analysed"):
        state.generator()
    known["recovery"] = 1.0
    assert abs(state.characteristic(state.spectrum.dominant.value)) < 1e-8

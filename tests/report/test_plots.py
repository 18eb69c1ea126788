import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi import plots


def by_label(ax):
    return dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))


def test_each_plot_draws_on_the_axes_given_and_labels_them(measles):
    state = measles.endemic[0]
    subjects = {plots.spectrum: state.spectrum, plots.profiles: state, plots.force: state, plots.kernel: measles}
    for draw, subject in (subjects | {plots.eigenfunction: state.spectrum.dominant}).items():
        ax = plt.subplots()[1]
        figures = plt.get_fignums()
        assert draw(subject, ax=ax) is ax and plt.get_fignums() == figures
        assert "year" in ax.get_xlabel() and ax.get_ylabel()


def test_the_spectrum_shows_as_many_points_as_were_counted(constant):
    spectrum = constant.endemic[0].spectrum
    drawn = by_label(spectrum.plot())
    assert len(drawn["decaying"].get_xdata()) == spectrum.roots
    assert drawn[f"counted region: {spectrum.roots} eigenvalues"].get_x() == spectrum.right_of
    (cycle,) = (line for name, line in drawn.items() if name.startswith("epidemic cycle"))
    assert max(cycle.get_ydata()) == spectrum.cycle.value.imag
    assert "growing" in by_label(plots.spectrum(constant.disease_free))


def test_unbounded_ages_show_the_essential_spectrum_and_only_ages_that_people_reach(unbounded):
    state = unbounded.endemic[0]
    region = by_label(state.spectrum.plot())["essential spectrum"]
    assert region.get_x() + region.get_width() == pytest.approx(state.spectrum.essential_edge.value)
    assert state.plot().get_xlim()[1] == pytest.approx(np.log(1000) / 0.02, rel=0.05)


def test_profiles_follow_the_closed_form(constant):
    state = constant.endemic[0]
    (line,) = plots.profiles(state, compartments="S", max_age=20).lines
    force = plots.force(state).lines[0].get_ydata()[0]
    assert line.get_xdata()[[0, -1]].tolist() == [0, 20]
    assert line.get_ydata() == pytest.approx(np.exp(-force * line.get_xdata()), abs=1e-9)


def test_the_kernel_has_the_susceptible_on_the_vertical_axis():
    model = epi.models.sir(kernel=epi.Steps([0, 20], [[1, 2], [3, 4]]), scale=10, recovery=20, max_age=60)
    ax = plots.kernel(model)
    assert ax.collections[0].get_array()[np.ix_([0, -1], [0, -1])].tolist() == [[10, 20], [30, 40]]
    assert "susceptible" in ax.get_ylabel()


def test_a_calibrated_kernel_is_the_same_from_a_model_and_from_its_analysis(measles):
    from_model, from_analysis = (plots.kernel(one).collections[0].get_array().data for one in (measles.model, measles))
    assert from_model == pytest.approx(from_analysis, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_are_not_read_as_mathematics_or_hidden(awkward):
    ax = awkward.endemic[0].plot()
    ax.figure.savefig(io.BytesIO())
    assert len(ax.get_legend().get_texts()) == 3


def test_wrong_arguments_are_explained(constant):
    for draw in (plots.spectrum, plots.profiles, plots.force, plots.eigenfunction, plots.serology):
        with pytest.raises(epi.ModelError, match="expected a"):
            draw(constant)
    with pytest.raises(epi.ModelError, match="Choose from 'S'"):
        plots.profiles(constant.endemic[0], compartments="Q")
    with pytest.raises(epi.ModelError, match="no force"):
        plots.kernel(constant, force="other")
    assert plt.get_fignums() == []

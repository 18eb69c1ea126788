import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi import plots
from spectral_epi.features.continuation.result import BifurcationCurve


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


def test_profiles_show_childhood_and_the_infected(measles):
    ax = measles.endemic[0].plot()
    ax.figure.canvas.draw()
    infected = by_label(ax)["I"].get_ydata().max()
    across, up = (ax.transData - ax.transAxes).transform((5, infected))
    assert across > 0.2 and up > 0.3 and "square-root" in ax.get_xlabel()
    plain = plots.profiles(measles.endemic[0], max_age=15, log=False)
    assert (plain.get_xscale(), plain.get_yscale()) == ("linear", "linear")


def test_an_amplitude_is_the_modulus_of_the_eigenfunction(measles):
    cycle = measles.endemic[0].spectrum.cycle
    (line,) = plots.eigenfunction(cycle, compartments="I", amplitude=True).lines
    assert line.get_ydata() == pytest.approx(np.abs(cycle.eigenfunction["I"](line.get_xdata())))


def test_a_simulation_gives_the_infected_their_own_axes():
    run = epi.simulate(epi.models.sir(kernel=1, scale=3, recovery=1, max_age=10), 12, tol=1e-2)
    ax = run.plot()
    assert [[line.get_label() for line in panel.lines] for panel in ax.figure.axes] == [["S", "R"], ["I"]]
    assert ax.get_ylim()[1] < 1.1 * run.infected.max()
    own = plt.subplots()[1]
    assert plots.time_series(run, own, compartments="S", log=True) is own and own.get_yscale() == "log"
    with pytest.raises(epi.ModelError, match="no 'Q' to draw"):
        plots.time_series(run, compartments="Q")


def test_curves_stand_out_on_a_stability_map_and_are_named_once():
    model = epi.models.sir(kernel=1, scale="k", recovery="g", max_age=10, parameters={"k": 3, "g": 1})
    ax = epi.sweep(model, {"k": [0.5, 3], "g": [1, 2]}, workers=1, tol=1e-4).plot()
    values = np.array([[1.0, 2.0], [2.0, 9.0]])
    for _ in range(2):
        BifurcationCurve("hopf", ("g", "k"), values, 0 * values, None, ("range", "range")).plot(ax)
    ax.figure.canvas.draw()
    assert ax.lines[0].get_xdata().tolist() == [2, 9] and ax.get_xlim() == (0.5, 3) and ax.get_xlabel() == "k"
    assert ax.lines[0].get_color() == "black" and ax.collections[0].get_facecolor()[:, :3].mean(axis=1).min() > 0.3
    assert [text.get_text() for text in ax.get_legend().get_texts()].count("Hopf curve") == 1
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())

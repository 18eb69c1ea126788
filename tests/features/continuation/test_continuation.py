"""Continuation against an ODE with a backward bifurcation, and against analyses at single values."""

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi import Model, Steps, models
from spectral_epi.features.continuation import diagram as continuation
from spectral_epi.model.parts import Force, Population
from tests.oracles import covers

MU = 0.02
REINFECTION = Model(
    list("SIR"),
    ["I"],
    Population(np.inf, MU),
    {"f": Force("I", "beta")},
    {"S -> I": "f", "I -> R": 1, "R -> I": "k * f"},
    {"beta": 0.9, "k": 3},
)


def fold_in_beta(k):
    """The endemic force solves k f**2 + (k (mu - beta) + 1 + mu) f + mu (1 + mu - beta) = 0; here doubly."""
    linear = np.polynomial.Polynomial([k * MU + 1 + MU, -k])
    return (linear**2 - 4 * k * MU * np.polynomial.Polynomial([1 + MU, -1])).roots().real.max()


@pytest.fixture(scope="module")
def backward():
    return epi.continuation(REINFECTION, "beta", (0.3, 1.4))


@pytest.mark.slow
def test_a_backward_bifurcation_and_its_fold(backward):
    fold, threshold = backward.points
    assert backward.converged and (fold.kind, threshold.kind) == ("fold", "transcritical")
    assert covers(fold.parameter, fold_in_beta(3)) and covers(threshold.parameter, 1 + MU)
    free, endemic = backward.branches
    assert {point.verdict for point in free.points if point.parameter < 1} == {"stable"}
    for point in endemic.points:
        if point.verdict != "undecided":
            assert (point.verdict, point.unstable) == (
                ("stable", 0) if point.infected > fold.infected else ("unstable", 1)
            )
    assert {endemic.parameter[0], endemic.parameter[-1]} == {1.4, threshold.parameter.value}


def test_a_fold_curve(backward):
    curve = epi.bifurcation_curve(backward.points[0], {"beta": (0.2, 1.0), "k": (2.5, 3.5)})
    assert curve.ends == ("range", "range") and curve.values[[0, -1], 1] == pytest.approx([2.5, 3.5])
    assert curve.values[:, 0] == pytest.approx([fold_in_beta(k) for k in curve.values[:, 1]], abs=1e-9)
    assert len(curve.plot().lines) == 1


def cycling(**parameters):
    parameters = {"R0": 1.6, "gamma": 3.0, "width": 2.0} | parameters
    return models.sir(
        recovery="gamma", kernel="0.12 + exp(-((b - 18) / width)**2)", r0="R0", max_age=60, parameters=parameters
    )


def on_the_axis(model, frequency):
    found = epi.eigenvalues_in(epi.analyze(model).endemic[0], (-0.01, 0.01), (frequency - 0.01, frequency + 0.01))
    return found.roots == 1 and abs(found.eigenvalues[0].value - 1j * frequency) < 1e-9


@pytest.mark.slow
def test_a_hopf_curve_in_a_parameter_that_reshapes_the_kernel():
    point = epi.continuation(cycling(), "R0", (1.05, 1.5)).points[0]
    curve = epi.bifurcation_curve(point, {"R0": (1.0, 3.0), "width": (1.8, 2.3)})
    assert curve.ends == ("range", "range") and curve.errors.max() < 1e-9
    for k in (0, len(curve.values) // 3, -1):
        assert on_the_axis(cycling(R0=curve.values[k, 0], width=curve.values[k, 1]), curve.frequency[k])


@pytest.mark.slow
def test_a_parameter_that_moves_a_breakpoint():
    model = models.sir(
        recovery=3, kernel="0.1 + between(b, start, start + 4)", r0=1.6, max_age=60, parameters={"start": 18}
    )
    diagram = epi.continuation(model, "start", (20, 50))
    assert diagram.converged and diagram.points
    for point in diagram.points:
        assert on_the_axis(point.model, point.frequency.value)


@pytest.mark.slow
def test_a_second_strain_invades_an_endemic_state():
    forces = {
        "f": Force("I", Steps([0, 20], [[300, 10], [10, 20]])),
        "g": Force("J", Steps([0, 20], [[20, 10], [10, 300]]), scale="q"),
    }
    model = Model(
        list("SIJR"),
        list("IJ"),
        Population(70),
        forces,
        {"S -> I": "f", "S -> J": "g", "I -> R": 20, "J -> R": 20},
        {"q": 1},
    )
    diagram = epi.continuation(model, "q", (2, 8))
    invasions = [point for point in diagram.points if point.kind == "transcritical"]
    assert invasions
    for point in invasions:
        counts = [
            len(epi.analyze(model.with_parameters(q=point.parameter.value * factor)).endemic) for factor in (0.99, 1.01)
        ]
        assert abs(counts[0] - counts[1]) == 1


def test_an_interruption_keeps_what_is_done(monkeypatch):
    whole = continuation.trace

    def interrupted(start):
        steps = whole(start)
        yield from (next(steps) for _ in range(3))
        raise KeyboardInterrupt

    monkeypatch.setattr(continuation, "trace", interrupted)
    diagram = epi.continuation(cycling(), "R0", (0.5, 20))
    assert diagram.interrupted and not diagram.converged
    assert len(diagram.branches[1].points) == 4 and diagram.points[0].kind == "transcritical"

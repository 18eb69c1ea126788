"""Folds of branches that do not leave the disease-free state, or that have corners, against their ODEs."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import spectral_epi as epi
from spectral_epi import Force, Model, Population
from tests.oracles import covers

MU = 0.2


def sis(infection, recovery=1, kernel="beta", **parameters):
    flows = {"S -> I": infection, "I -> S": recovery}
    return Model(list("SI"), ["I"], Population(np.inf, MU), {"f": Force("I", kernel)}, flows, parameters)


def folds(diagram):
    assert diagram.converged, diagram.warnings
    return [point.parameter for point in diagram.points if point.kind == "fold"]


@pytest.mark.slow
def test_the_fold_of_a_branch_that_never_meets_the_disease_free_state():
    diagram = epi.continuation(sis("f**2", beta=3), "beta", (1, 5))
    (fold,) = folds(diagram)
    assert covers(fold, 2 * np.sqrt(1 + MU)) and len(diagram.points) == 1
    assert list(diagram.branches[1].parameter[[0, -1]]) == [5, 5]


@pytest.mark.slow
def test_a_branch_with_weak_forces_is_followed_to_the_end_of_the_range():
    diagram = epi.continuation(sis("1e8 * f**2", beta=3e-4), "beta", (1e-4, 5e-4))
    (fold,) = folds(diagram)
    assert covers(fold, 2e-4 * np.sqrt(1 + MU)) and len(diagram.branches) == 2


@pytest.mark.slow
def test_a_closed_branch_between_the_first_searches():
    diagram = epi.continuation(sis("f**2", kernel="2.192 - 4 * (p - 0.37)**2", p=0.5), "p", (0, 1))
    half_width = np.sqrt((2.192 - 2 * np.sqrt(1 + MU)) / 4)
    assert [fold.value for fold in folds(diagram)] == pytest.approx([0.37 - half_width, 0.37 + half_width], abs=1e-9)


@pytest.mark.slow
def test_a_limit_on_treatment_gives_a_fold_at_its_kink_and_a_smooth_one():
    capacity = 0.05
    diagram = epi.continuation(sis("f", "1 + 3 * min(1, c / (f + 1e-300))", beta=3, c=capacity), "beta", (1, 6))

    def beta(f):  # from beta - f = recovery + mu
        return f + 1 + MU + 3 * min(1, capacity / f)

    smooth, kink = folds(diagram)
    assert covers(kink, beta(capacity)) and kink.error < 1e-8
    assert smooth.value == pytest.approx(minimize_scalar(beta, bounds=(capacity, 2)).fun, rel=1e-9)
    assert [verdict for verdict, *_ in diagram.branches[1].stretches()] == ["stable", "unstable", "stable"]
    with pytest.raises(epi.ModelError, match="kink"):
        epi.bifurcation_curve(diagram.points[-1], {"beta": (1, 6), "c": (0.01, 0.1)})

"""Proposition 6.2 of Inaba (2007)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spectral_epi.base.estimate import Estimate

from .hypotheses import AnalysedModel
from .outcome import FAILS, HOLDS, Condition, DoesNotApply, settled


def proposition_6_2(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    """A rate counts as zero only on a whole piece between the model's breakpoints, so both ages are exact."""
    form, problem = analysed.form, analysed.problem
    form.require("MSEIR", "MSIR")
    analysed.require_separable()
    assert form.maternal is not None
    if not analysed.samples.any():
        raise DoesNotApply("nobody can be infected")
    breaks = problem.breaks
    if problem.host.unbounded:  # the end of the mesh is no breakpoint, and the last piece has no end
        breaks = np.r_[breaks[:-1], np.inf]
    piece = np.searchsorted(breaks, analysed.ages) - 1
    a0 = breaks[piece[form.leaving(form.maternal, analysed.ages) > 0].max() + 1]
    a1 = breaks[piece[analysed.samples.any(axis=1)].min()]
    values = {"a0, where waning ends": Estimate(a0, 0), "a1, where susceptibility begins": Estimate(a1, 0)}
    yield settled(
        replace(blank, values=values), HOLDS if a0 <= a1 else FAILS, analysed.uniqueness(), Estimate(a1 - a0, 0)
    )

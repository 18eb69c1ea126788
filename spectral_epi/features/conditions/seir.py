"""Condition (5.15) and the case nu = eta of the SEIR vaccination paper."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .common import by_identity
from .escape import escape_margin
from .hypotheses import AnalysedModel, identity, stability
from .outcome import FAILS, Condition, by_margin
from .sampling import all_ages


def _require_hypotheses(analysed: AnalysedModel) -> None:
    analysed.form.require("SEIR", "SEIR with vaccination")
    analysed.require_separable()


def condition_5_15(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    _require_hypotheses(analysed)
    for k, state in enumerate(analysed.require_endemic()):
        margin = escape_margin(analysed, state)
        claim = stability(state, "the endemic state is locally asymptotically stable")
        found = by_margin(replace(blank, state=k), margin, claim)
        if margin.value == -np.inf:
            found = replace(found, reason="the integral diverges: susceptibility does not fall as fast as exp(-∫η)")
        elif margin.error == np.inf:
            reason = "the margin is at most this; the integral has not settled at the greatest age examined"
            found = replace(found, status=FAILS if margin.value < 0 else found.status, reason=reason)
        yield found


def nu_equals_eta(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    _require_hypotheses(analysed)
    state, form, ages = analysed.require_endemic()[0], analysed.form, all_ages(analysed.problem, 8)
    nu, eta = (np.minimum(form.leaving(i, ages), 1e150) for i in form.infection)
    claim = stability(state, "the endemic state is stable, and attracts every solution in which infections never cease")
    yield by_identity(blank, *identity(nu, eta), claim)

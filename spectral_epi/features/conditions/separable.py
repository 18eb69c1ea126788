"""The conditions that need proportionate mixing: a kernel that is a product f(a) g(b).

Proposition 6.2 is of Inaba (2007). Condition (5.15) and the case nu = eta are of the SEIR vaccination paper.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spectral_epi.base.estimate import Estimate

from .escape import escape_margin
from .hypotheses import ROUNDING, AnalysedModel, identity, stability
from .outcome import FAILS, HOLDS, UNDECIDED, Claim, Condition, DoesNotApply, by_margin, settled
from .sampling import all_ages


def _require(analysed: AnalysedModel, *forms: str) -> None:
    analysed.form.require(*forms)
    if analysed.separable[0] != HOLDS:
        finding = "is not" if analysed.separable[0] == FAILS else "could not be shown to be"
        raise DoesNotApply(f"it needs proportionate mixing, and the kernel {finding} a product f(a) g(b)")


def _by_identity(blank: Condition, status: str, defect: float, claim: Claim) -> Condition:
    """An equality has no margin when it holds."""
    if status == HOLDS:
        return settled(blank, status, claim, reason="the two sides agree to rounding at every age examined")
    reason = "the two sides differ only where both are negligible" if status == UNDECIDED else None
    return settled(blank, status, claim, Estimate(-defect, ROUNDING), reason)


def proportionate_mixing(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    analysed.form.require_epidemic()
    claim = analysed.uniqueness()
    if analysed.form.maternal is not None:
        claim = Claim(
            "the endemic states are the roots of one equation, (6.10), but not that it has only one", analysed.count
        )
    yield _by_identity(blank, *analysed.separable, claim)


def proposition_6_2(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    """A rate counts as zero only on a whole piece between the model's breakpoints, so both ages are exact."""
    form, problem = analysed.form, analysed.problem
    _require(analysed, "MSEIR", "MSIR")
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


def condition_5_15(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    _require(analysed, "SEIR", "SEIR with vaccination")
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
    _require(analysed, "SEIR", "SEIR with vaccination")
    state, form, ages = analysed.require_endemic()[0], analysed.form, all_ages(analysed.problem, 8)
    nu, eta = (np.minimum(form.leaving(i, ages), 1e150) for i in form.infection)
    claim = stability(state, "the endemic state is stable, and attracts every solution in which infections never cease")
    yield _by_identity(blank, *identity(nu, eta), claim)

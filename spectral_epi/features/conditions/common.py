"""The conditions that several of the papers share."""

from __future__ import annotations

from collections.abc import Iterator

from spectral_epi.base.estimate import Estimate

from .hypotheses import ROUNDING, AnalysedModel, stability
from .outcome import HOLDS, UNDECIDED, Claim, Condition, DoesNotApply, by_margin, settled


def _require_epidemic(analysed: AnalysedModel) -> None:
    if analysed.form.transition:
        raise DoesNotApply("it is for a disease that leaves fertility alone")


def threshold(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    _require_epidemic(analysed)
    number = analysed.analysis.reproduction_number
    claim = stability(analysed.analysis.disease_free, "the disease-free state is globally stable")
    claim = Claim(claim.conclusion, claim.computed, claim.contradicted or bool(analysed.analysis.endemic))
    yield by_margin(blank, Estimate(1 - number.value, number.error), claim, {"reproduction number": number})


def by_identity(blank: Condition, status: str, defect: float, claim: Claim) -> Condition:
    """An equality has no margin when it holds."""
    if status == HOLDS:
        return settled(blank, status, claim, reason="the two sides agree to rounding at every age examined")
    reason = "the two sides differ only where both are negligible" if status == UNDECIDED else None
    return settled(blank, status, claim, Estimate(-defect, ROUNDING), reason)


def proportionate_mixing(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    _require_epidemic(analysed)
    claim = analysed.uniqueness()
    if analysed.form.maternal is not None:
        claim = Claim(
            "the endemic states are the roots of one equation, (6.10), but not that it has only one", analysed.count
        )
    yield by_identity(blank, *analysed.separable, claim)

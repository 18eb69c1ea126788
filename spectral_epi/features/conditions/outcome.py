"""What is known of one sufficient condition for one model."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from spectral_epi.base.documents import plain
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.result import Result
from spectral_epi.base.summary import Note, Part, Section
from spectral_epi.base.symbols import spelled_out

HOLDS, FAILS, UNDECIDED, NOT_APPLICABLE = "holds", "fails", "undecided", "does not apply"


class DoesNotApply(Exception):
    """The model lacks a hypothesis of the theorem. The message says which."""


_ESTIMATE = re.compile(r"(-?[\d.]+(?:e[-+]\d+)?) ± ([\d.]+(?:e[-+]\d+)?)")  # to be rounded as a summary is


@dataclass(frozen=True, eq=False)
class Condition(Result):
    """A sufficient condition that fails proves nothing, and does not disprove its conclusion."""

    key: str
    name: str
    statement: str
    status: str = NOT_APPLICABLE  # or "holds", "fails" or "undecided"
    reason: str | None = None  # why it does not apply or is undecided, or how it was decided without a margin
    margin: Estimate | None = None  # positive where it holds
    values: Mapping[str, Estimate] = field(default_factory=dict)  # what the margin is made of
    proved: str | None = None  # what follows from it; None unless it holds
    computed: str | None = None  # what the numerical analysis found on the same question
    contradicted: bool = False  # whether that is the opposite of what is proved
    state: int | None = None  # for a condition on one state, its place among the endemic states

    @property
    def title(self) -> str:
        return f"{self.name}{'' if self.state is None else f' at endemic[{self.state}]'}: {self.status}"

    @property
    def rows(self) -> list[tuple[str, str]]:
        parts = {"because": self.reason}
        if self.status != NOT_APPLICABLE:
            numbers = {name: str(value) for name, value in {**self.values, "margin": self.margin}.items() if value}
            computed = _ESTIMATE.sub(lambda match: str(Estimate(*map(float, match.groups()))), self.computed or "")
            parts = {"condition": self.statement, **numbers, **parts, "proved": self.proved, "computed": computed}
        return [(label, text) for label, text in parts.items() if text]

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))

    def _summary(self) -> list[Part]:
        return [condition_part(self)]


def condition_part(condition: Condition) -> Part:
    if condition.status == NOT_APPLICABLE:
        return Note(spelled_out(condition.name), f"does not apply, because {condition.reason}")
    return Section(spelled_out(condition.title), [list(map(spelled_out, row)) for row in condition.rows])


@dataclass(frozen=True)
class Claim:
    """A theorem's conclusion, beside what the analysis found on the same question."""

    conclusion: str
    computed: str
    contradicted: bool = False


def settled(
    blank: Condition, status: str, claim: Claim, margin: Estimate | None = None, reason: str | None = None
) -> Condition:
    holds = status == HOLDS
    return replace(
        blank,
        status=status,
        margin=margin,
        reason=reason,
        proved=claim.conclusion if holds else None,
        computed=claim.computed,
        contradicted=holds and claim.contradicted,
    )


def by_margin(
    blank: Condition, margin: Estimate, claim: Claim, values: Mapping[str, Estimate] | None = None
) -> Condition:
    blank = replace(blank, values=values or {})
    if not abs(margin.value) > margin.error:
        return settled(blank, UNDECIDED, claim, margin, "the margin is within its error")
    return settled(blank, HOLDS if margin.value > 0 else FAILS, claim, margin)

"""One row for each point: what an analysis found there, or why there is none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from spectral_epi.analysis.result import Analysis, State
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.result import with_errors
from spectral_epi.base.text import printable
from spectral_epi.model.model import Model, compiled_of
from spectral_epi.model.pools import infected_compartments

Row = dict[str, Any]
ESTIMATES = (
    "r0",
    "reproduction_number",
    "growth_rate",
    "disease_free_bound",
    "spectral_bound",
    "frequency",
    "cycle_period",
    "infected",
)
TEXTS = ("status", "regime", "states", "kind", "verdict", "message")
COUNTS = ("endemic_states", "stable_states")
STATUSES = ("ok", "inaccurate", "failed")


def one_line(text: str) -> str:
    return printable(" ".join(text.split()))


def share_columns(model: Model) -> list[str]:
    """For the shares of the compartments, and then the amounts in any pools."""
    names = [*(f"prevalence_{name}" for name in model.compartments), *(f"pool_{name}" for name in model.pools)]
    return [printable(name).replace("\n", r"\n") for name in names]


def outcome_columns(model: Model) -> list[str]:
    """Each has another for its error."""
    return ["outcome_" + printable(name).replace("\n", r"\n") for name in model.outcomes]


def _sized(model: Model) -> bool:
    """Whether the size of the population has a column: without ages, where the disease kills."""
    return not model.population.ages and compiled_of(model).vital


def result_columns(model: Model) -> list[str]:
    pairs = [name + suffix for name in ESTIMATES for suffix in ("", "_error")]
    whole, state = pairs[:8], pairs[8:] + with_errors(*["population"] * _sized(model), *outcome_columns(model))
    return ["status", "regime", *whole, *COUNTS, "states", "kind", "verdict", *state, *share_columns(model), "message"]


def parameter_columns(model: Model, names: Sequence[str]) -> list[str]:
    """A parameter whose name is that of a result, such as r0, gets a prefix."""
    taken = {*result_columns(model), "fingerprint"}
    return [f"parameter.{name}" if name in taken else name for name in names]


def _regime(states: Sequence[State]) -> str:
    if any(state.verdict == "undecided" for state in states):
        return "undecided"
    stable = [state.kind for state in states if state.verdict == "stable"]
    return stable[0] if len(stable) == 1 else "multistable" if stable else "no stable state"


def _described(analysis: Analysis) -> State:
    """The most infected stable state. If none is stable, the one nearest to it, endemic if there is one."""
    stable = [state for state in analysis.states if state.verdict == "stable"]
    return stable[-1] if stable else min(analysis.endemic or analysis.states, key=lambda s: s.spectrum.bound.value)


def row_of(analysis: Analysis) -> Row:
    model, first, state = analysis.model, analysis.states[0], _described(analysis)
    dominant, cycle = state.spectrum.dominant, state.spectrum.cycle
    estimates = {
        "r0": analysis.r0,
        "reproduction_number": analysis.reproduction_number,
        "growth_rate": analysis.growth_rate,
        "disease_free_bound": first.spectrum.bound if first.kind == "disease-free" else None,
        "spectral_bound": state.spectrum.bound,
        "frequency": dominant and Estimate(dominant.value.imag, dominant.error),
        "cycle_period": cycle and cycle.period,
        "infected": Estimate(
            sum(state.prevalence[name] for name in infected_compartments(model)),
            sum(state.prevalence_error[name] for name in infected_compartments(model)),
        ),
    }
    estimates |= {"population": state.population} if _sized(model) else {}
    estimates |= zip(outcome_columns(model), state.outcomes.values(), strict=True)
    reasons = [f"The {each.kind} state is undecided, because {each.reason}." for each in analysis.states if each.reason]
    row: Row = {
        "status": "ok" if analysis.converged else "inaccurate",
        "regime": _regime(analysis.states),
        "endemic_states": len(analysis.endemic),
        "stable_states": sum(each.verdict == "stable" for each in analysis.states),
        "states": "; ".join(f"{each.kind} {each.verdict}" for each in analysis.states),
        "kind": state.kind,
        "verdict": state.verdict,
        "message": one_line(" ".join([*reasons, *analysis.warnings])) or None,
    }
    for name, estimate in estimates.items():
        if estimate is not None:
            row |= {name: estimate.value, f"{name}_error": estimate.error}
    shares = [float(state.prevalence[name]) for name in model.compartments]
    shares += [float(state.pools[name].value) for name in model.pools]
    return row | dict(zip(share_columns(model), shares, strict=True))


def failed_row(reason: str) -> Row:
    return {"status": "failed", "regime": "failed", "message": one_line(reason)[:1000]}

"""One row for each point: what an analysis found there, or why there is none."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spectral_epi.analysis.levels.sums import strata_of
from spectral_epi.analysis.periodic.result import PeriodicAnalysis, PeriodicState
from spectral_epi.analysis.result import Analysis, State
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.result import pairs, with_errors
from spectral_epi.base.text import printable
from spectral_epi.model.model import Model, compiled_of
from spectral_epi.model.pools import infected_share

Row = dict[str, Any]
_OF_THE_MODEL = ("r0", "reproduction_number", "growth_rate", "disease_free_bound")
_OF_A_STATE = ("spectral_bound", "frequency", "cycle_period", "infected")
ESTIMATES = _OF_THE_MODEL + _OF_A_STATE
IN_TIME = ("multiplier", "least_infected", "greatest_infected")  # further estimates, for a model with a period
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


def level_columns(model: Model, level: str) -> list[str]:
    """Its share, the shares of its compartments, and each of its outcomes with its error."""
    names = ["share", *share_columns(model)[: len(model.compartments)], *with_errors(*outcome_columns(model))]
    return [f"{name}.{one_line(level)}" for name in names]


def _size_columns(model: Model) -> list[str]:
    """The size of the population has a column where it limits itself, or has no ages and the disease kills."""
    compiled = compiled_of(model)
    return ["population"] if compiled.density_dependent or (not model.population.ages and compiled.vital) else []


def _total_columns(model: Model) -> list[str]:
    return [f"total_{name}" for name in model.totals]


def result_columns(model: Model) -> list[str]:
    whole, state = (
        with_errors(*_OF_THE_MODEL),
        with_errors(*_OF_A_STATE, *_size_columns(model), *_total_columns(model), *outcome_columns(model)),
    )
    if model.period is not None:
        state += ["period", *with_errors(*IN_TIME)]
    state += [*share_columns(model), *(name for level in strata_of(model) for name in level_columns(model, level))]
    return ["status", "regime", *whole, *COUNTS, "states", "kind", "verdict", *state, "message"]


def parameter_columns(model: Model, names: Sequence[str]) -> list[str]:
    """A parameter whose name is that of a result, such as r0, gets a prefix."""
    taken = {*result_columns(model), "fingerprint"}
    return [f"parameter.{name}" if name in taken else name for name in names]


def _name(analysis: Analysis, state: State | PeriodicState) -> str:
    """Its kind, or for a periodic endemic state how many of the model's periods it takes."""
    if isinstance(analysis, PeriodicAnalysis) and isinstance(state, PeriodicState) and state.kind == "endemic":
        return f"period {round(state.period / analysis.period)}"
    return state.kind


def _regime(analysis: Analysis) -> str:
    if any(state.verdict == "undecided" for state in analysis.states):
        return "undecided"
    stable = [_name(analysis, state) for state in analysis.states if state.verdict == "stable"]
    return stable[0] if len(stable) == 1 else "multistable" if stable else "no stable state"


def _stability(state: State | PeriodicState) -> dict[str, Estimate | None]:
    if not isinstance(state, PeriodicState):
        dominant, cycle = state.spectrum.dominant, state.spectrum.cycle
        frequency = Estimate(dominant.value.imag, dominant.error) if dominant else None
        period = cycle.period if cycle else None
        return {"spectral_bound": state.spectrum.bound, "frequency": frequency, "cycle_period": period}
    if not state.multipliers:  # all are below the floor
        return {}
    z = state.multipliers[0]
    error = -np.log1p(-z.error / abs(z.value)) / state.period if z.error < abs(z.value) else np.inf
    return {
        "multiplier": Estimate(abs(z.value), z.error),
        "spectral_bound": Estimate(np.log(abs(z.value)) / state.period, error),
        "frequency": Estimate(abs(np.angle(z.value)) / state.period, error if z.value.imag else 0.0),
    }


def _described(analysis: Analysis) -> State | PeriodicState:
    """The last stable state. If none is stable, the one nearest to it, endemic if there is one."""
    if stable := [state for state in analysis.states if state.verdict == "stable"]:
        return ([state for state in stable if state.kind != "extinct"] or stable)[-1]
    bounds = [(_stability(state).get("spectral_bound"), state) for state in analysis.endemic or analysis.states]
    return min(bounds, key=lambda pair: np.inf if pair[0] is None else pair[0].value)[1]


def row_of(analysis: Analysis) -> Row:
    model, first, state = analysis.model, analysis.states[0], _described(analysis)
    free = analysis.invasion_rate if isinstance(analysis, PeriodicAnalysis) else first.spectrum.bound
    estimates = _stability(state) | {
        "r0": analysis.r0,
        "reproduction_number": analysis.reproduction_number,
        "growth_rate": analysis.growth_rate,
        "disease_free_bound": free if first.kind == "disease-free" else None,
        "infected": Estimate(infected_share(model, state.prevalence), infected_share(model, state.prevalence_error)),
    }
    estimates |= {name: getattr(state, name) for name in _size_columns(model)}
    estimates |= zip(_total_columns(model), state.totals.values(), strict=True)
    estimates |= zip(outcome_columns(model), state.outcomes.values(), strict=True)
    reasons = [f"The {each.kind} state is undecided, because {each.reason}." for each in analysis.states if each.reason]
    row: Row = {
        "status": "ok" if analysis.converged else "inaccurate",
        "regime": _regime(analysis),
        "endemic_states": len(analysis.endemic),
        "stable_states": sum(each.verdict == "stable" for each in analysis.states),
        "states": "; ".join(f"{_name(analysis, each)} {each.verdict}" for each in analysis.states),
        "kind": state.kind,
        "verdict": state.verdict,
        "message": one_line(" ".join([*reasons, *analysis.warnings])) or None,
    }
    if isinstance(state, PeriodicState):
        row["period"] = state.period
        estimates |= {"least_infected": state.least_infected, "greatest_infected": state.greatest_infected}
    for name, estimate in estimates.items():
        if estimate is not None and not (name in ("r0", "reproduction_number") and np.isnan(estimate.value)):
            row |= {name: estimate.value, f"{name}_error": estimate.error}
    for name, level in state.levels.items():
        cells = [level.share, *level.prevalence.values(), *pairs(*level.outcomes.values())]
        row |= zip(level_columns(model, name), cells, strict=True)
    shares = [float(state.prevalence[name]) for name in model.compartments]
    shares += [float(state.pools[name].value) for name in model.pools]
    return row | dict(zip(share_columns(model), shares, strict=True))


def failed_row(reason: str) -> Row:
    return {"status": "failed", "regime": "failed", "message": one_line(reason)[:1000]}

"""Proposition 6 of Inaba's demographic transition."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spectral_epi.base.errors import ModelError
from spectral_epi.base.estimate import Estimate
from spectral_epi.equations.coefficients.host import host_of
from spectral_epi.model.model import compiled_of

from .hypotheses import AnalysedModel
from .outcome import Claim, Condition, DoesNotApply, by_margin
from .sampling import ages_on, edges_of, far_edges, least


def _lotka_rate(analysed: AnalysedModel, compartment: int) -> Estimate:
    model = analysed.problem.model
    demography = replace(compiled_of(model).demography, fertility=compiled_of(model).fertility[compartment])
    try:
        host = host_of(demography, model.parameters, analysed.problem.effort)
    except ModelError as error:
        fault = f"{model.compartments[compartment]!r} has no stable age profile of its own ({error.problem})"
        raise DoesNotApply(f"it needs Assumption 1, and {fault}") from error
    return Estimate(host.growth_rate, host.growth_error)


def _greatest_beta(analysed: AnalysedModel) -> Estimate:
    problem = analysed.problem
    edges = np.r_[edges_of(problem), far_edges(problem, 1e4, 24)[1:]]
    rough, fine = (-least(lambda a, b: -analysed.beta(a, b), ages_on(edges, n), ages_on(edges, n)) for n in (3, 6))
    calibration = max(scale.error / scale.value if scale.value else 0.0 for scale in analysed.analysis.scales.values())
    # A kernel that is still rising at the greatest age examined may rise further.
    nearer = ages_on(edges[edges <= edges[-1] / 10], 6) if problem.host.unbounded else None
    rise = 0.0 if nearer is None else abs(fine + least(lambda a, b: -analysed.beta(a, b), nearer, nearer))
    return Estimate(max(rough, fine), abs(fine - rough) + rise + (1e-12 + calibration) * fine)


def proposition_6(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    analysed.form.require("demographic transition")
    if not analysed.living_samples.all():
        raise DoesNotApply("it needs Assumption 1, that the kernel is positive for every pair of ages")
    high, low = (_lotka_rate(analysed, i) for i in analysed.form.infection)
    gap, beta = Estimate(high.value - low.value, high.error + low.error), _greatest_beta(analysed)
    number, size = analysed.analysis.reproduction_number, max(abs(gap.value), beta.value)
    parts = [
        Estimate((gap.value - beta.value) / size, (gap.error + beta.error) / size),
        Estimate(number.value - 1, number.error),
    ]
    lower, upper = (min(part.value + sign * part.error for part in parts) for sign in (-1, 1))
    value = min(part.value for part in parts)
    ends = (analysed.analysis.disease_free, *analysed.analysis.boundary)
    claim = Claim(
        "there is at least one coexistent solution, and both boundary solutions are unstable",
        "; ".join([analysed.count, *(f"the {state.kind} state is {state.verdict}" for state in ends)]),
        not analysed.analysis.endemic or any(state.verdict == "stable" for state in ends),
    )
    values = {"λ1 - λ2": gap, "sup β": beta, "ℝ2": number}
    yield by_margin(blank, Estimate(value, max(value - lower, upper - value)), claim, values)

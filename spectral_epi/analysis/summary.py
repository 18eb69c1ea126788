"""An analysis, steady or periodic, as the tables of a summary."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from ..base.estimate import Estimate
from ..base.summary import Note, Part, Section, warning_notes
from ..base.text import Rows
from ..model.model import compiled_of
from ..model.programmes import counts_people
from .finding import analysis_finding, because, has_period, is_periodic, kind_text, period_clause
from .levels.summary import number_finding, number_tables, state_levels

if TYPE_CHECKING:
    from .periodic.result import Multiplier, PeriodicState
    from .result import Analysis, Spectrum, State


def _present(*rows: tuple[str, object]) -> Rows:
    """Those that have a value."""
    return [(label, value) for label, value in rows if value is not None]


def _under(label: str, values: Iterable[object]) -> Rows:
    return [("" if k else label, value) for k, value in enumerate(values)]


def spectrum_rows(spectrum: Spectrum) -> Rows:
    edge = spectrum.essential_edge.value - spectrum.essential_edge.error if spectrum.essential_edge else -math.inf
    within = ", within the essential spectrum"
    rows = _under("eigenvalues", (f"{z}{within}" if z.value.real + z.error < edge else z for z in spectrum.eigenvalues))
    if math.isfinite(spectrum.right_of):
        rows.append(("count", f"{spectrum.roots} to the right of Re z = {spectrum.right_of:.4g}"))
    else:
        rows.append(("eigenvalues", "none: nothing feeds back"))
    if spectrum.essential_edge:
        rows += [("essential spectrum", f"Re z <= {spectrum.essential_edge}"), ("spectral bound", spectrum.bound)]
    if cycle := spectrum.cycle:
        rows.append(("epidemic cycle", "the dominant eigenvalue" if cycle is spectrum.dominant else cycle))
        rows += _present(("  period", cycle.period), ("  damping time", cycle.damping_time))
    return rows


def multiplier_rows(multipliers: Sequence[Multiplier], floor: float, count: int | None, remark: str = "") -> Rows:
    """A `remark` stands in place of the count."""
    radius = f"{floor:.3g}" if floor < 0.999 else f"{floor:.12g}"
    counted = f"{count} outside the circle of radius {radius}"
    remark = remark or ("none: the verdict rests on an iteration alone" if count is None else counted)
    return [*_under("multipliers", multipliers or [f"all below {radius}"]), ("count", remark)]


def _floquet_rows(state: PeriodicState) -> Rows:
    remark = ""
    if state.basis == "reproduction number":
        remark = "not needed for the infected, as R decides; the other multipliers were counted"
    elif state.basis == "positivity":
        remark = "not needed, as a few newcomers stay positive, and so grow by the greatest multiplier"
    elif state.invasion_rates and state.basis == "count":
        remark = "not needed for absent strains, as their rates decide; the others were counted"
    rates = [(f"invasion rate of {name}", rate) for name, rate in state.invasion_rates.items()]
    return [*rates, *multiplier_rows(state.multipliers, state.multiplier_floor, state.count, remark)]


def _amount_row(state: State | PeriodicState, noun: str, name: str, amount: Estimate) -> tuple[str, object]:
    if not is_periodic(state):
        return f"{noun} in {name}", amount
    least, greatest = state.least[name], state.greatest[name]
    swings = greatest - least > greatest.error + least.error
    return f"mean {noun} in {name}", f"{amount}, from {least} to {greatest}" if swings else amount


def state_rows(state: State | PeriodicState, vital: bool = True, people: float | None = None) -> Rows:
    """`vital` is whether the disease may change the population, and `people` its size if that is known."""
    grows = state.population is None or (state.ages and not state.totals)
    rows = _present(("growth rate", state.growth_rate if grows else None), ("population", state.population))
    rows = rows if vital else []
    rows += [(f"total {name}", total) for name, total in state.totals.items()]
    shares = {name: Estimate(share, state.prevalence_error[name]) for name, share in state.prevalence.items()}
    for noun, amounts in (("share", shares), ("amount", state.pools)):
        rows += [_amount_row(state, noun, name, amount) for name, amount in amounts.items() if amount.value]
    for name, value in state.outcomes.items():
        number = people and value.value and Estimate(people * value.value, people * value.error)
        rows.append((f"outcome {name}", f"{number} in all, or {value} per person" if number else value))
    rows += _present(("mean age at infection", state.mean_age_at_infection))
    rows += _present(("invasion number", state.invasion_number if vital else None))
    return rows + (_floquet_rows(state) if is_periodic(state) else spectrum_rows(state.spectrum))


def state_name(state: State | PeriodicState) -> str:
    return f"{kind_text(state)} state {period_clause(state)}" if is_periodic(state) else f"{kind_text(state)} state"


def state_section(analysis: Analysis, state: State | PeriodicState) -> Section:
    people = state.population.value if state.population and counts_people(analysis.model) else None
    name, rows = state_name(state), state_rows(state, compiled_of(analysis.model).vital, people)
    return Section(f"{name[0].upper()}{name[1:]}: {state.verdict}{because(state)}", rows)


def analysis_rows(analysis: Analysis) -> Rows:
    model = analysis.model
    compiled, invadable = compiled_of(model), not math.isnan(analysis.r0.value)
    grows = (model.population.ages or bool(compiled.fertility)) and not compiled.density_dependent
    rows = _present(
        ("growth rate", analysis.growth_rate if grows else None),
        ("R0", analysis.r0 if invadable else None),
        ("R with controls", analysis.reproduction_number if model.controls and invadable else None),
    )
    rows += [(f"scale of {name}", analysis.scales[name]) for name, own in model.forces.items() if own.r0 is not None]
    if has_period(analysis):
        return [
            ("period of the rates", f"{analysis.period:g}"),
            *rows,
            *_present(("invasion rate", analysis.invasion_rate if invadable else None)),
        ]
    return rows


def analysis_summary(analysis: Analysis) -> list[Part]:
    return [
        analysis_finding(analysis),
        *number_finding(analysis),
        Section(analysis.model.name, analysis_rows(analysis)),
        *number_tables(analysis),
        *(
            section
            for state in analysis.states
            for section in (state_section(analysis, state), *state_levels(state.levels, state.infected_compartments))
        ),
        Note("Search", analysis.search) if analysis.search_in_doubt else "",
        Note("Errors", "each is shown beside its number, unless it is less than the rounding."),
        *warning_notes(analysis.warnings),
    ]

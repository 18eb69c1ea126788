"""An analysis as text and as HTML, with only the digits that its errors support."""

from __future__ import annotations

import math
from html import escape
from typing import TYPE_CHECKING

from ..base.estimate import Estimate
from ..base.notebook import table_html
from ..base.text import Rows, paragraph, printable, table

if TYPE_CHECKING:
    from .result import Analysis, Spectrum, State


def spectrum_rows(spectrum: Spectrum) -> Rows:
    rows = [("" if k else "eigenvalues", str(z)) for k, z in enumerate(spectrum.eigenvalues)]
    if math.isfinite(spectrum.right_of):
        rows.append(("count", f"{spectrum.roots} to the right of Re z = {spectrum.right_of:.4g}"))
    else:
        rows.append(("eigenvalues", "none: nothing feeds back"))
    if spectrum.essential_edge:
        rows += [("essential spectrum", f"Re z <= {spectrum.essential_edge}"), ("spectral bound", str(spectrum.bound))]
    if cycle := spectrum.cycle:
        rows.append(("epidemic cycle", "the dominant eigenvalue" if cycle is spectrum.dominant else str(cycle)))
        rows += [
            (f"  {name}", str(time))
            for name, time in (("period", cycle.period), ("damping time", cycle.damping_time))
            if time
        ]
    return rows


def state_title(state: State) -> str:
    return f"{state.kind.capitalize()} state: {state.verdict}" + (f", because {state.reason}" if state.reason else "")


def state_rows(state: State, with_growth: bool = True) -> Rows:
    rows = [("growth rate", str(state.growth_rate))] * with_growth
    rows += [
        (f"share in {name}", str(Estimate(share, state.prevalence_error[name])))
        for name, share in state.prevalence.items()
        if share
    ]
    if state.mean_age_at_infection:
        rows.append(("mean age at infection", str(state.mean_age_at_infection)))
    if state.invasion_number and with_growth:
        rows.append(("invasion number", str(state.invasion_number)))
    return rows + spectrum_rows(state.spectrum)


def state_text(state: State, with_growth: bool = True) -> str:
    return f"{state_title(state)}\n{table(state_rows(state, with_growth), '  ')}"


def analysis_rows(analysis: Analysis) -> Rows:
    rows = [("growth rate", str(analysis.growth_rate)), ("R0", str(analysis.r0))]
    if analysis.model.controls:
        rows.append(("R with controls", str(analysis.reproduction_number)))
    calibrated = [name for name, force in analysis.model.forces.items() if force.r0 is not None]
    return rows + [(f"scale of {name}", str(analysis.scales[name])) for name in calibrated]


def analysis_text(analysis: Analysis) -> str:
    parts = [f"{printable(analysis.model.name)}\n{table(analysis_rows(analysis), '  ')}"]
    parts += [state_text(state, bool(analysis.model.vital)) for state in analysis.states]
    parts += [] if analysis.endemic else ["No endemic state was found."]
    notes = [paragraph("Search", analysis.search), *(paragraph("Warning", warning) for warning in analysis.warnings)]
    return "\n\n".join([*parts, "\n".join(notes)])


def state_html(state: State, with_growth: bool = True) -> str:
    return table_html(state_rows(state, with_growth), state_title(state))


def analysis_html(analysis: Analysis) -> str:
    parts = [table_html(analysis_rows(analysis), analysis.model.name)]
    parts += [state_html(state, bool(analysis.model.vital)) for state in analysis.states]
    parts += [f"<p><b>Warning.</b> {escape(warning)}</p>" for warning in analysis.warnings]
    return f"<div>{''.join(parts)}<p><small>{escape(analysis.search)}</small></p></div>"

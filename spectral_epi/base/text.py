"""Results as plain text, with only the digits that their errors support."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from .estimate import Estimate

if TYPE_CHECKING:
    from ..analysis.result import Analysis, Spectrum, State

Rows = list[tuple[str, str]]


def printable(text: str) -> str:
    """Users' text, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def table(rows: Iterable[Sequence[object]], indent: str = "") -> str:
    """Rows in aligned columns."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells)


def paragraph(label: str, text: str) -> str:
    return textwrap.fill(printable(f"{label}: {text}"), 100, subsequent_indent="  ")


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

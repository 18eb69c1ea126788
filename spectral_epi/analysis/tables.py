"""An analysis as CSV files."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import ModelError
from ..base.estimate import Estimate
from ..base.files import PathLike, csv_text, require_writable, write_atomically

if TYPE_CHECKING:
    from .result import Analysis

Rows = list[list[Any]]
_OWN_COLUMNS = 3  # the first headings of each file are the same for every model, and mark it as one of these


def _pair(number: Estimate | None) -> list[float | None]:
    return [None, None] if number is None else [number.value, number.error]


def _with_errors(*names: str) -> list[str]:
    return [heading for name in names for heading in (name, f"{name}_error")]


def _summary(analysis: Analysis) -> Rows:
    rows: Rows = [["quantity", "value", "error", "note"], ["model", None, None, analysis.model.name]]
    rows += [[name, *_pair(getattr(analysis, name)), None] for name in ("growth_rate", "r0", "reproduction_number")]
    rows += [[f"scale_{name}", *_pair(scale), None] for name, scale in analysis.scales.items()]
    rows += [[f"parameter_{name}", value, None, None] for name, value in analysis.model.parameters.items()]
    rows.append(["converged", int(analysis.converged), None, None])
    return rows + [["warning", None, None, warning] for warning in analysis.warnings]


def _states(analysis: Analysis) -> Rows:
    names = analysis.model.compartments
    numbers = _with_errors("growth_rate", "spectral_bound", "mean_age_at_infection", "invasion_number")
    shares = [heading for name in names for heading in (f"share_{name}", f"error_{name}")]
    rows: Rows = [["state", "kind", "verdict", "reason", *numbers, "right_of", "roots", *shares]]
    for k, state in enumerate(analysis.states):
        row = [k, state.kind, state.verdict, state.reason]
        for number in (state.growth_rate, state.spectrum.bound, state.mean_age_at_infection, state.invasion_number):
            row += _pair(number)
        row += [state.spectrum.right_of, state.spectrum.roots]
        rows.append(row + [table[name] for name in names for table in (state.prevalence, state.prevalence_error)])
    return rows


def _eigenvalues(analysis: Analysis) -> Rows:
    rows: Rows = [["state", "kind", "re", "im", "error", "converged", "cycle", *_with_errors("period", "damping_time")]]
    for k, state in enumerate(analysis.states):
        cycle = state.spectrum.cycle
        for z in dict.fromkeys(filter(None, [*state.spectrum.eigenvalues, cycle])):
            row = [k, state.kind, z.value.real, z.value.imag, z.error, int(z.converged), int(z is cycle)]
            rows.append(row + _pair(z.period) + _pair(z.damping_time))
    return rows


def _profiles(analysis: Analysis) -> Rows:
    """At 200 to 2,000 equally spaced round ages."""
    model, end = analysis.model, analysis.stable_profile.edges[-1]
    digits = -math.floor(math.log10(end / 200))
    ages = np.minimum(np.round(np.arange(int(end * 10.0**digits + 1e-9) + 1) / 10.0**digits, digits), end)
    headings = [f"share_{name}" for name in model.compartments] + [f"force_{name}" for name in model.forces]
    rows: Rows = [["state", "kind", "age", "density", *headings]]
    for k, state in enumerate(analysis.states):
        density = sum(function(ages) for function in state.density.values())
        columns = [function(ages) for function in (*state.profile.values(), *state.force.values())]
        rows += [[k, state.kind, *row] for row in np.column_stack([ages, density, *columns]).tolist()]
    return rows


def _require_own(path: Path, rows: Rows) -> None:
    """The user chose only the folder, so a file of theirs that happens to have this name must stay."""
    if path.exists():
        start = ",".join(rows[0][:_OWN_COLUMNS]).encode()
        with path.open("rb") as stream:
            if stream.read(len(start)) != start:
                raise ModelError(
                    "this file exists, and is not an earlier export. Move it, or choose another folder.", file=str(path)
                )


def write_tables(analysis: Analysis, folder: PathLike) -> list[Path]:
    """Write summary.csv, states.csv, eigenvalues.csv and profiles.csv, and return their paths."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ModelError(
            f"this cannot be made a folder ({error.strerror}). Choose another name.", file=str(folder)
        ) from None
    builders = {"summary": _summary, "states": _states, "eigenvalues": _eigenvalues, "profiles": _profiles}
    tables = {folder / f"{name}.csv": build(analysis) for name, build in builders.items()}
    for path, rows in tables.items():
        _require_own(require_writable(path, analysis.model), rows)
    return [write_atomically(path, csv_text(rows)) for path, rows in tables.items()]

"""An analysis as tables, and as CSV files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import ModelError
from ..base.files import PathLike, csv_text, require_writable, write_atomically
from ..base.functions import round_ages
from ..base.result import Table, by_columns, pairs, with_errors

if TYPE_CHECKING:
    from .result import Analysis, Eigenvalue, State

_OWN_COLUMNS = 3  # the first headings of each file are the same for every model, and mark it as one of these


def _summary(analysis: Analysis) -> Table:
    rows: Table = [["quantity", "value", "error", "note"], ["model", None, None, analysis.model.name]]
    rows += [[name, *pairs(getattr(analysis, name)), None] for name in ("growth_rate", "r0", "reproduction_number")]
    rows += [[f"scale_{name}", *pairs(scale), None] for name, scale in analysis.scales.items()]
    rows += [[f"parameter_{name}", value, None, None] for name, value in analysis.model.parameters.items()]
    rows.append(["converged", int(analysis.converged), None, None])
    return rows + [["warning", None, None, warning] for warning in analysis.warnings]


def _states(analysis: Analysis) -> Table:
    names = analysis.model.compartments
    numbers = with_errors("growth_rate", "spectral_bound", "mean_age_at_infection", "invasion_number")
    shares = [heading for name in names for heading in (f"share_{name}", f"error_{name}")]
    shares += with_errors(*(f"pool_{name}" for name in analysis.model.pools))
    shares += with_errors(*(f"outcome_{name}" for name in analysis.model.outcomes))
    shares += with_errors("population") * (sized := analysis.states[0].population is not None)
    rows: Table = [["state", "kind", "verdict", "reason", *numbers, "right_of", "roots", *shares]]
    for k, state in enumerate(analysis.states):
        row = [k, state.kind, state.verdict, state.reason]
        row += pairs(state.growth_rate, state.spectrum.bound, state.mean_age_at_infection, state.invasion_number)
        row += [state.spectrum.right_of, state.spectrum.roots]
        row += [table[name] for name in names for table in (state.prevalence, state.prevalence_error)]
        rows.append([*row, *pairs(*state.pools.values(), *state.outcomes.values(), *[state.population] * sized)])
    return rows


def eigenvalues(listed: Iterable[Eigenvalue], cycle: Eigenvalue | None = None) -> Table:
    rows: Table = [["re", "im", "error", "converged", "cycle", *with_errors("period", "damping_time")]]
    for z in dict.fromkeys(filter(None, [*listed, cycle])):
        row = [z.value.real, z.value.imag, z.error, int(z.converged), int(z is cycle)]
        rows.append([*row, *pairs(z.period, z.damping_time)])
    return rows


def _by_tau(state: State) -> Table:
    """Stays may differ by orders of magnitude, so the times are round numbers that grow geometrically."""
    edges = next(iter(state.density.values())).edges
    decades = 10.0 ** np.arange(np.floor(np.log10(max(edges[1], 1e-6 * edges[-1]))) - 2, np.log10(edges[-1]))
    times = np.array([float(f"{time:.2g}") for time in np.outer(decades, np.arange(1, 10, 0.2)).ravel()])
    times = times[times <= edges[-1]]
    headings = [f"density_{name}" for name in state.density] + [f"incidence_{arrow}" for arrow in state.incidence]
    functions = (*state.density.values(), *state.incidence.values())
    return by_columns(["tau", *headings], times, *(function(times) for function in functions))


def profiles(state: State) -> Table:
    if not state.ages:
        return _by_tau(state)
    ages = round_ages(next(iter(state.density.values())))
    headings = [f"share_{name}" for name in state.profile] + [f"force_{name}" for name in state.force]
    headings += [f"incidence_{arrow}" for arrow in state.incidence]
    density = sum(function(ages) for function in state.density.values())
    columns = [
        function(ages) for function in (*state.profile.values(), *state.force.values(), *state.incidence.values())
    ]
    return by_columns(["age", "density", *headings], ages, density, *columns)


def _by_state(build: Callable[[State], Table], analysis: Analysis) -> Table:
    tables = list(map(build, analysis.states))
    rows = [[k, state.kind, *row] for k, state in enumerate(analysis.states) for row in tables[k][1:]]
    return [["state", "kind", *tables[0][0]], *rows]


TABLES: dict[str, Callable[[Analysis], Table]] = {
    "summary": _summary,
    "states": _states,
    "eigenvalues": partial(_by_state, lambda state: eigenvalues(state.spectrum.eigenvalues, state.spectrum.cycle)),
    "profiles": partial(_by_state, profiles),
}


def _require_own(path: Path, rows: Table) -> None:
    """The user chose only the folder, so a file of theirs that happens to have this name must stay."""
    if path.exists():
        start = ",".join(rows[0][:_OWN_COLUMNS]).encode()
        with path.open("rb") as stream:
            if stream.read(len(start)).replace(b",tau", b",age") != start.replace(b",tau", b",age"):
                raise ModelError(
                    "this file exists, and is not an earlier export. Move it, or choose another folder.", file=str(path)
                )


def write_tables(
    analysis: Analysis, folder: PathLike, builders: Mapping[str, Callable[[Any], Table]] = TABLES
) -> list[Path]:
    """Write a CSV file for each table, and return their paths."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ModelError(
            f"this cannot be made a folder ({error.strerror}). Choose another name.", file=str(folder)
        ) from None
    tables = {folder / f"{name}.csv": build(analysis) for name, build in builders.items()}
    for path, rows in tables.items():
        _require_own(require_writable(path, analysis.model), rows)
    return [write_atomically(path, csv_text(rows)) for path, rows in tables.items()]

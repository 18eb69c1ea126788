"""An analysis, steady or periodic, as tables, and as CSV files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.documents import members
from ..base.errors import ModelError
from ..base.estimate import Estimate
from ..base.files import PathLike, csv_text, require_writable, write_atomically
from ..base.functions import round_ages
from ..base.result import Table, by_columns, pairs, with_errors
from .finding import has_period, is_periodic

if TYPE_CHECKING:
    from .levels.result import Level
    from .periodic.result import PeriodicState
    from .result import Analysis, Eigenvalue, State

_OWN_COLUMNS = 3  # the first headings of each file are the same for every model, and mark it as one of these


def _prefixed(**groups: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}_{name}": value for prefix, group in groups.items() for name, value in group.items()}


def _summary(analysis: Analysis) -> Table:
    numbers = members(analysis, "growth_rate", "r0", "reproduction_number")
    if has_period(analysis):
        numbers |= members(analysis, "invasion_rate", "period")
    numbers |= _prefixed(scale=analysis.scales, parameter=analysis.model.parameters)
    numbers |= _prefixed(own_number=analysis.own_numbers, type_number=analysis.type_numbers)
    numbers["converged"] = int(analysis.converged)
    rows: Table = [["quantity", "value", "error", "note"], ["model", None, None, analysis.model.name]]
    rows += [[name, *(pairs(x) if isinstance(x, Estimate) else (x, None)), None] for name, x in numbers.items()]
    return rows + [["warning", None, None, warning] for warning in analysis.warnings]


def _shares(state: State | PeriodicState | Level) -> dict[str, float]:
    groups = {"share": state.prevalence, "error": state.prevalence_error}
    return {f"{prefix}_{name}": group[name] for name in state.prevalence for prefix, group in groups.items()}


def _state(state: State) -> Table:
    numbers = {"growth_rate": state.growth_rate, "spectral_bound": state.spectrum.bound}
    numbers |= members(state, "mean_age_at_infection", "invasion_number")
    cells = members(state.spectrum, "right_of", "roots") | _shares(state)
    amounts = _prefixed(pool=state.pools, outcome=state.outcomes, total=state.totals)
    if state.population is not None:
        amounts["population"] = state.population
    return [
        ["verdict", "reason", *with_errors(*numbers), *cells, *with_errors(*amounts)],
        [state.verdict, state.reason, *pairs(*numbers.values()), *cells.values(), *pairs(*amounts.values())],
    ]


def _periodic_state(state: PeriodicState) -> Table:
    cells = members(state, "verdict", "reason", "basis", "period", "multiplier_floor", "count") | _shares(state)
    numbers = members(state, "growth_rate", "mean_age_at_infection")
    numbers |= _prefixed(least=state.least, greatest=state.greatest, pool=state.pools, outcome=state.outcomes)
    numbers |= _prefixed(total=state.totals)
    return [[*cells, *with_errors(*numbers)], [*cells.values(), *pairs(*numbers.values())]]


def eigenvalues(listed: Iterable[Eigenvalue], cycle: Eigenvalue | None = None) -> Table:
    rows: Table = [["re", "im", "error", "converged", "cycle", *with_errors("period", "damping_time"), "multiplicity"]]
    for z in dict.fromkeys(filter(None, [*listed, cycle])):
        row = [z.value.real, z.value.imag, z.error, int(z.converged), int(z is cycle)]
        rows.append([*row, *pairs(z.period, z.damping_time), z.multiplicity])
    return rows


def _multipliers(state: PeriodicState) -> Table:
    rows = [[z.value.real, z.value.imag, z.error, abs(z.value), z.multiplicity] for z in state.multipliers]
    return [["re", "im", "error", "modulus", "multiplicity"], *rows]


def through_period(state: PeriodicState) -> Table:
    return by_columns(["time", *state.series], state.time, *state.series.values())


def _sampled(variable: str, points: np.ndarray, functions: Mapping[str, Callable[[Any], Any]]) -> Table:
    return by_columns([variable, *functions], points, *(function(points) for function in functions.values()))


def _round_times(edges: np.ndarray) -> np.ndarray:
    """Stays may differ by orders of magnitude, so the times are round numbers that grow geometrically."""
    decades = 10.0 ** np.arange(np.floor(np.log10(max(edges[1], 1e-6 * edges[-1]))) - 2, np.log10(edges[-1]))
    times = np.array([float(f"{time:.2g}") for time in np.outer(decades, np.arange(1, 10, 0.2)).ravel()])
    return times[times <= edges[-1]]


def profiles(state: State | PeriodicState, level: Any = None) -> Table:
    """Of the whole host, or of one of the state's `levels`."""
    part, incidence = level or state, {} if level else state.incidence
    functions = _prefixed(share=part.profile, force=part.force, incidence=incidence)
    if is_periodic(state):
        return _sampled("age", round_ages(next(iter(functions.values()))) if functions else np.empty(0), functions)
    densities = list(part.density.values())
    if not state.ages:
        functions = _prefixed(density=part.density, incidence=incidence)
        return _sampled("tau", _round_times(densities[0].edges), functions)
    total = {"density": lambda ages: sum(density(ages) for density in densities)}
    return _sampled("age", round_ages(densities[0]), total | functions)


def _level(_: State | PeriodicState, level: Level) -> Table:
    cells, outcomes = members(level, "share", "share_error") | _shares(level), _prefixed(outcome=level.outcomes)
    return [[*cells, *with_errors(*outcomes)], [*cells.values(), *pairs(*outcomes.values())]]


def _level_cycle(state: PeriodicState, level: Any) -> Table:
    return by_columns(["time", *level.series], state.time, *level.series.values())


def _by_level(build: Callable[[Any, Any], Table], state: State | PeriodicState) -> Table:
    tables = {(level.stratum, name): build(state, level) for name, level in state.levels.items()}
    rows = [[*names, *row] for names, table in tables.items() for row in table[1:]]
    return [["stratum", "level", *next(iter(tables.values()))[0]], *rows]


def _by_state(build: Callable[[Any], Table], analysis: Analysis) -> Table:
    tables = list(map(build, analysis.states))
    rows = [[k, state.kind, *row] for k, state in enumerate(analysis.states) for row in tables[k][1:]]
    return [["state", "kind", *tables[0][0]], *rows]


def builders_for(analysis: Analysis) -> dict[str, Callable[[Analysis], Table]]:
    """What makes each of its tables, by name."""
    own: dict[str, Callable[[Any], Table]] = {
        "states": _state,
        "eigenvalues": lambda state: eigenvalues(state.spectrum.eigenvalues, state.spectrum.cycle),
    }
    if has_period(analysis):
        own = {"states": _periodic_state, "multipliers": _multipliers, "cycles": through_period}
    own["profiles"] = profiles
    if analysis.model.strata:
        by_level: dict[str, Callable[[Any, Any], Table]] = {"levels": _level, "level_profiles": profiles}
        by_level |= {"level_cycles": _level_cycle} if has_period(analysis) else {}
        own |= {name: partial(_by_level, build) for name, build in by_level.items()}
    return {"summary": _summary} | {name: partial(_by_state, build) for name, build in own.items()}


def _require_own(path: Path, rows: Table) -> None:
    """The user chose only the folder, so a file of theirs that happens to have this name must stay."""
    if path.exists():
        start = ",".join(rows[0][:_OWN_COLUMNS]).encode()
        with path.open("rb") as stream:
            if stream.read(len(start)).replace(b",tau", b",age") != start.replace(b",tau", b",age"):
                raise ModelError(
                    "this file exists, and is not an earlier export. Move it, or choose another folder.", file=str(path)
                )


def write_tables(analysis: Analysis, folder: PathLike) -> list[Path]:
    """Write a CSV file for each table, and return their paths."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ModelError(
            f"this cannot be made a folder ({error.strerror}). Choose another name.", file=str(folder)
        ) from None
    tables = {folder / f"{name}.csv": build(analysis) for name, build in builders_for(analysis).items()}
    for path, rows in tables.items():
        _require_own(require_writable(path, analysis.model), rows)
    return [write_atomically(path, csv_text(rows)) for path, rows in tables.items()]

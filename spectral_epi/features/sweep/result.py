"""What `sweep` returns."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spectral_epi.analysis.finding import healthy_text
from spectral_epi.analysis.levels.sums import strata_of
from spectral_epi.base.documents import document, members
from spectral_epi.base.errors import ModelError, suggest
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.files import PathLike, write_atomically
from spectral_epi.base.result import Result, Table, by_columns
from spectral_epi.base.summary import Note, Part, Section, counted, listed
from spectral_epi.model.model import Model

from .journal import Layout
from .plot import outcome_map, stability_map
from .points import Point
from .rows import COUNTS, ESTIMATES, IN_TIME, TEXTS, level_columns, outcome_columns, share_columns

_SHOWN_ROWS, _SHOWN_MESSAGES = 20, 3
_FINDINGS = {
    "multistable": "several states are stable",
    "no stable state": "no state that was found is stable",
    "undecided": "stability is undecided",
    "failed": "the analysis failed",
}


def _stable(regime: str) -> str:
    if not regime.startswith("period"):
        return f"the stable state is {regime}"
    return "the stable state repeats every " + ("period" if regime == "period 1" else f"{regime.split()[1]} periods")


def _estimate(row: Mapping[str, Any], name: str) -> Estimate | None:
    return None if row[name] is None else Estimate(row[name], row[f"{name}_error"])


def _level(model: Model, row: Mapping[str, Any], level: str) -> dict[str, Any]:
    share, *cells = (row[column] for column in level_columns(model, level))
    values, errors = (cells[len(model.compartments) + k :: 2] for k in (0, 1))
    outcomes = (None if value is None else Estimate(value, error) for value, error in zip(values, errors, strict=True))
    prevalence = dict(zip(model.compartments, cells, strict=False))
    return {"share": share, "prevalence": prevalence, "outcomes": dict(zip(model.outcomes, outcomes, strict=True))}


@dataclass(frozen=True, eq=False)
class Sweep(Result):
    """A row for each finished point, in the order given. `result["r0"]` is a column, as an array."""

    model: Model
    names: tuple[str, ...]  # of the parameters that were varied
    points: tuple[Point, ...]  # their values in each row
    rows: tuple[Mapping[str, Any], ...]  # with the columns of the CSV file; None where there is no value
    pending: tuple[Point, ...]  # the points that Ctrl-C left undone
    resumed: int  # how many of the rows were already in the file
    settings: Mapping[str, Any]
    _layout: Layout = field(repr=False)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._layout.columns)

    @property
    def interrupted(self) -> bool:
        return bool(self.pending)

    @property
    def converged(self) -> bool:
        """Whether every point was analysed to the accuracy asked for."""
        return not self.pending and all(row["status"] == "ok" for row in self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Any:
        return iter(self.rows)

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self.columns:
            raise ModelError(f"there is no column {column!r}. {suggest(column, self.columns)}")
        if column in (*TEXTS, "fingerprint"):
            return np.array([row[column] or "" for row in self.rows], dtype=str)
        return np.array([row[column] for row in self.rows], dtype=float)

    def to_csv(self, path: PathLike) -> None:
        """Write the rows, as `output` would have. This replaces the file."""
        content = self._layout.content(zip(self.points, map(dict, self.rows), strict=True))
        write_atomically(path, content, self.model)

    def _table(self) -> Table:
        return by_columns(self.columns, *(self[column] for column in self.columns))

    def to_dict(self) -> dict[str, Any]:
        """The document that `spectral-epi sweep --json` prints."""
        model = self.model
        columns = dict(zip((*model.compartments, *model.pools), share_columns(model), strict=True))
        outcomes = dict(zip(self.model.outcomes, outcome_columns(self.model), strict=True))
        points = [
            {"parameters": dict(zip(self.names, point, strict=True))}
            | {name: row[name] for name in (*TEXTS, *COUNTS)}
            | {name: _estimate(row, name) for name in ESTIMATES}
            | ({"period": row["period"]} | {name: _estimate(row, name) for name in IN_TIME} if model.period else {})
            | {"prevalence": {name: row[columns[name]] for name in model.compartments}}
            | ({"pools": {name: row[columns[name]] for name in model.pools}} if model.pools else {})
            | {"outcomes": {name: _estimate(row, column) for name, column in outcomes.items()}}
            | ({"levels": {level: _level(model, row, level) for level in strata_of(model)}} if model.strata else {})
            for point, row in zip(self.points, self.rows, strict=True)
        ]
        return document(
            model=model.name,
            varied=self.names,
            parameters={name: value for name, value in model.parameters.items() if name not in self.names},
            **members(self, "settings", "converged", "resumed"),
            pending=len(self.pending),
            points=points,
        )

    def plot(self, ax: Any = None, *, parameters: Any = None, outcome: str | None = None) -> Any:
        """The stability map, or an `outcome`. `parameters` names the one or two on its axes."""
        if outcome is not None:
            return outcome_map(self, outcome, ax, parameters)
        return stability_map(self, ax, parameters=parameters)

    def _title(self) -> str:
        title = f"{self.model.name}: {counted(len(self), 'point')} in {', '.join(self.names)}"
        title += f", {self.resumed} resumed from the file" if self.resumed else ""
        return f"{title}; interrupted with {len(self.pending)} to go" if self.interrupted else title

    def _named(self, regime: str) -> str:
        return regime.replace("disease-free", healthy_text(self.model))

    def _overview(self) -> list[list[str]]:
        if not 0 < len(self) <= _SHOWN_ROWS:
            counts = Counter(row["regime"] for row in self.rows).most_common()
            return [["regime", "points"], *([self._named(regime), str(count)] for regime, count in counts)]
        sizes = ["population"] * ("population" in self.rows[0])
        first = ["reproduction_number", "infected"] if self.model.infected else sizes
        numbers = (*first, "spectral_bound", *outcome_columns(self.model)[:2])
        return [[*self.names, "regime", *(name.replace("_", " ") for name in numbers)]] + [
            [
                *(f"{value:.10g}" for value in point),
                self._named(row["regime"]),
                *(str(_estimate(row, n) or "") for n in numbers),
            ]
            for point, row in zip(self.points, self.rows, strict=True)
        ]

    def _notes(self) -> list[Note]:
        """The commonest messages, failures first, each with a point at which it arose."""
        places: dict[tuple[str, str], list[Point]] = {}
        for point, row in zip(self.points, self.rows, strict=True):
            if row["message"]:
                kind = "Warning" if row["status"] == "ok" else row["status"].capitalize()
                places.setdefault((kind, row["message"]), []).append(point)
        ranked = sorted(places.items(), key=lambda item: (item[0][0], -len(item[1])))
        notes = []
        for (kind, message), points in ranked[:_SHOWN_MESSAGES]:
            first = ", ".join(f"{name} = {value:.10g}" for name, value in zip(self.names, points[0], strict=True))
            more = f" and {len(points) - 1} more" if len(points) > 1 else ""
            notes.append(Note(f"{kind} at {first}{more}", message))
        if rest := sum(len(points) for _, points in ranked[_SHOWN_MESSAGES:]):
            notes.append(Note("Other points with a message", f"{rest}. See the columns `status` and `message`."))
        return notes

    def _summary(self) -> list[Part]:
        clauses = [
            f"{_FINDINGS.get(regime) or _stable(self._named(regime))} at {count:,}"
            for regime, count in Counter(row["regime"] for row in self.rows).most_common()
        ]
        finding = f"Of {counted(len(self), 'point')}, {listed(clauses)}." if clauses else "No point was finished."
        table = Section(self._title(), self._overview(), headings=True)
        return [finding, table, *self._notes()]

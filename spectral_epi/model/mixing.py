"""Check a force's kernel or contact matrix, and compile it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import readers
from ..base import limits
from ..base.errors import ModelError, located, suggest
from ..readers import ContactTable
from .parser import DAYS
from .parts import Contacts, Force
from .rates import (
    Steps,
    as_list,
    as_part,
    check_keys,
    compile_number,
    compile_rate,
    finite_number,
    increasing_ages,
    is_number,
    is_time_steps,
)
from .tree import Node, constant, substituted, variable

PER_YEAR = {"day": DAYS, "year": 1.0}


@dataclass(frozen=True, eq=False)
class BandMatrix:
    """A matrix on age bands: the sum of weight * matrix over the terms, with a row for each band of the susceptible."""

    ages: np.ndarray
    terms: tuple[tuple[Node, np.ndarray], ...]
    contacts: bool = False  # if so it is divided by the bands' shares of the population
    reciprocal: bool = False
    cells: tuple[tuple[int, int, Node], ...] = ()  # entries of the only term that are expressions
    tables: tuple[ContactTable, ...] = ()  # those that a reader gave
    reference: Callable[[np.ndarray], np.ndarray] | None = None  # gives those shares, if they are not the host's own
    current: bool = False  # whether the shares of each moment take their place

    @property
    def trees(self) -> list[Node]:
        return [weight for weight, _ in self.terms] + [tree for _, _, tree in self.cells]


def choice(value: Any, options: Mapping[str, Any] | tuple[str, ...], why: str = "") -> str:
    if value is None:
        raise ModelError(f"this key is required{why}. Set it to {' or '.join(map(repr, options))}.")
    if not isinstance(value, str) or value not in options:
        raise ModelError(f"{value!r} is not allowed. {suggest(value, options)}")
    return value


def square_matrix(
    values: Any, names: Mapping[str, Node] | None = None
) -> tuple[np.ndarray, list[tuple[int, int, Node]]]:
    rows = [as_list(row, limits.BANDS) for row in as_list(values, limits.BANDS)]
    matrix, cells = np.zeros((len(rows), len(rows))), []
    for i, row in enumerate(rows):
        if len(row) != len(rows):
            raise ModelError(
                f"there are {len(rows)} rows, but row {i + 1} has {len(row)} entries. Give a square matrix."
            )
        for j, entry in enumerate(row):
            if (isinstance(entry, str) or is_time_steps(entry)) and names is not None:
                cells.append((i, j, compile_number(entry, names)))
            elif (isinstance(entry, float) or is_number(entry)) and 0 <= entry < 1e300:
                matrix[i, j] = entry
            else:
                raise ModelError(f"row {i + 1}, column {j + 1} is {entry}. Give a finite number that is not negative.")
    return matrix, cells


def _band_ages(ages: Any, count: int) -> np.ndarray:
    if isinstance(ages, Mapping):
        step = finite_number(check_keys(ages, ["step"], ["step"])["step"])
        ages = step * np.arange(count)
    ages = increasing_ages(ages, limits.BANDS + 1)
    if len(ages) != count:
        raise ModelError(
            f"there are {len(ages)} ages for a {count} x {count} matrix. Give the lower limit of each band."
        )
    return ages


def _labelled(values: Any) -> tuple[Any, Any, list[ContactTable]]:
    """The numbers of a matrix, the ages of its labels if it has any, and its table if a reader gave one."""
    if hasattr(values, "columns") or isinstance(values, str) or hasattr(values, "__fspath__"):
        values = readers.read_contacts(values)
    tables = [values] if isinstance(values, ContactTable) else []
    return (values.values, values.ages, tables) if hasattr(values, "ages") else (values, None, tables)


def _compile_contacts(contacts: Contacts, scalars: Mapping[str, Node]) -> BandMatrix:
    if not isinstance(contacts, Contacts):
        raise ModelError("expected Contacts(values, ages, participants=..., per=...).")
    with located("participants"):
        participants = choice(
            contacts.participants, ("rows", "columns"), ", since a transposed matrix cannot be detected"
        )
    with located("per"):
        per_year = PER_YEAR[choice(contacts.per, PER_YEAR, ", since the unit of time cannot be guessed")]
    if not isinstance(contacts.reciprocal, bool):
        raise ModelError("expected true or false.", "reciprocal")
    if (contacts.values is None) == (not contacts.settings):
        raise ModelError("give exactly one of file, values and settings.")
    settings = {f"settings.{name}": setting for name, setting in (contacts.settings or {}).items()}
    terms, tables, ages = [], [], None
    for key, setting in (settings or {"values": (1.0, contacts.values)}).items():
        with located(key):
            if not isinstance(setting, tuple | list) or len(setting) != 2:
                raise ModelError("expected a pair: (weight, matrix).")
            values, labels, read = _labelled(setting[1])
            tables += read
            matrix = square_matrix(values)[0]
            terms.append(
                (compile_number(setting[0], scalars), per_year * (matrix if participants == "rows" else matrix.T))
            )
            if matrix.shape != terms[0][1].shape:
                raise ModelError(
                    f"it has {len(matrix)} bands, and the first setting {len(terms[0][1])}. Use the same bands."
                )
        with located("ages"):
            for found in (_band_ages(given, len(matrix)) for given in (contacts.ages, labels) if given is not None):
                ages = found if ages is None else ages
                if not np.allclose(ages, found):
                    k = int(np.isclose(ages, found).argmin())
                    raise ModelError(
                        f"band {k + 1} of the matrix is labelled with the age {found[k]:g}, not {ages[k]:g}. "
                        "Make them agree."
                    )
    if ages is None:
        raise ModelError("the matrix has no age labels. Give the lower limits of its bands, or { step = 5 }.", "ages")
    with located("denominator"):
        current = choice(contacts.denominator, ("reference", "current")) == "current"
    return BandMatrix(ages, tuple(terms), True, contacts.reciprocal, tables=tuple(tables), current=current)


def compile_kernel(
    force: Force, scalars: Mapping[str, Node], functions: Mapping[str, Node], age: str | None
) -> Node | BandMatrix:
    """Steps with one value for each band are a function of `age`, if there is one."""
    if (force.kernel is None) == (force.contacts is None):
        raise ModelError("give exactly one of kernel and contacts.")
    if force.contacts is not None:
        with located("contacts"):
            return _compile_contacts(force.contacts, scalars)
    with located("kernel"):
        if not isinstance(force.kernel, Steps | Mapping) or is_time_steps(force.kernel):
            return compile_rate(force.kernel, scalars, functions, ("a", "b"))
        steps = as_part(Steps, force.kernel, ("ages", "values"))
        with located("values"):
            flat = all(isinstance(value, str) or is_number(value) for value in as_list(steps.values, limits.STEPS))
        if age and flat:
            return substituted(compile_rate(steps, scalars, {}, ()), "a", variable(age))
        with located("values"):
            matrix, cells = square_matrix(steps.values, scalars)
        with located("ages"):
            ages = _band_ages(steps.ages, len(matrix))
        weight = constant(1.0) if steps.scale is None else compile_number(steps.scale, scalars)
        return BandMatrix(ages, ((weight, matrix),), cells=tuple(cells))

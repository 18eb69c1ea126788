"""Tables with a row for each level of a stratum: their names, a value for each, or a mixing matrix."""

from typing import Any

from ..base.errors import ModelError
from .columns import Table
from .grid import grid_of
from .options import check_options


def _table(source: Any, level_column: Any, where: Any, sheet: Any, encoding: Any, **names: Any) -> tuple[Table, int]:
    """With the column of the levels' names. The first row is the header."""
    check_options(where, level_column=level_column, sheet=sheet, **names)
    grid = grid_of(source, sheet, encoding, [level_column, *names.values(), *(where or {})])
    header, *rows = grid.rows
    if not rows:
        raise ModelError(f"{grid.name} has only one row. Give a header, and then a row for each level.")
    table = Table(grid, header.cells, [""] * len(header.cells), rows).where(where)
    filters = [table.find(name, "where") for name in where or {}]
    first = next((k for k in range(len(header.cells)) if k not in filters), 0)
    levels = first if level_column is None else table.find(level_column, "level_column")
    for row in table.rows:
        if not row[levels]:
            raise ModelError(f"{grid.place(row, levels)}: the name of the level is missing. Fill it in.")
    table.require_unique([row[levels] for row in table.rows], "they are of the same level", [levels])
    return table, levels


def read_level_names(
    source: Any, level_column: Any = None, where: Any = None, sheet: Any = None, encoding: Any = None
) -> list[str]:
    """The names of the levels, from the first column or the `level_column`."""
    table, levels = _table(source, level_column, where, sheet, encoding)
    return [row[levels] for row in table.rows]


def read_by_level(
    source: Any,
    column: Any = None,
    level_column: Any = None,
    where: Any = None,
    sheet: Any = None,
    encoding: Any = None,
) -> dict[str, float]:
    """A value for each level, from the named `column` or the only one that has numbers."""
    table, levels = _table(source, level_column, where, sheet, encoding, column=column)
    if column is None:
        values = table.only(table.value_columns([levels], where), "does not have just one column of numbers", "column")
    else:
        values = table.find(column, "column")
    return {row[levels]: table.grid.value(row, values) for row in table.rows}


def read_level_matrix(
    source: Any, level_column: Any = None, where: Any = None, sheet: Any = None, encoding: Any = None
) -> dict[str, dict[str, float]]:
    """By row and then by column. The header names the levels too, in any order."""
    table, levels = _table(source, level_column, where, sheet, encoding)
    names = [row[levels] for row in table.rows]
    if missing := [name for name in names if not table.matching(name)]:
        raise ModelError(
            f"{table.grid.name} has a row for {missing[0]!r}, but no column. "
            "Name the levels in its first column and in its first row."
        )
    columns = {name: table.find(name, "file") for name in names}
    return {row[levels]: {name: table.grid.value(row, k) for name, k in columns.items()} for row in table.rows}

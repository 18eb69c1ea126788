"""Write a state's generator for other solvers, with a table of its unknowns."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..base.documents import FORMAT, plain
from ..base.files import PathLike, csv_text, require_writable
from ..base.text import table
from ..equations.backends import companion, export_format, export_matrices
from ..equations.system import System
from ..model.model import Model, require_autonomous
from .analyze import analyze
from .generator import operator_of, unknowns
from .result import equilibrium_of
from .selection import chosen_state
from .unknowns import unknowns_of

_NODES = ".nodes.csv"


class Export(NamedTuple):
    """What was written, as a JSON document and as text."""

    document: dict[str, Any]
    text: str
    converged: bool


def export(
    model: Model,
    path: PathLike,
    *,
    format: str | None,
    state: str | None,
    bordered: bool,
    panels: int | None,
    degree: int | None,
    tol: float,
    method: str,
) -> Export:
    path = require_writable(path, model)
    require_writable(companion(path, _NODES), model)
    format = export_format(path, format)
    require_autonomous(model, "export")
    analysis = analyze(model, tol=tol, method=method)
    chosen = chosen_state(analysis, state)
    generator = chosen.generator(panels=panels, degree=degree)
    matrices = generator.bordered() if bordered else (generator.to_sparse(),)
    equilibrium, operator = equilibrium_of(chosen), operator_of(generator)
    own = unknowns_of(System.on(equilibrium.problem, operator.mesh, equilibrium.problem.scales), equilibrium.implicit)
    densities = own.density[:, np.isin(own.fields, own.components)].ravel()
    profile = ["stable_profile", *densities.tolist(), *[None] * len(operator.pools)]
    nodes = csv_text([*row, last] for row, last in zip(unknowns(generator), profile, strict=True))
    files = [str(name) for name in export_matrices(matrices, path, format, {_NODES: nodes})]
    size, dominant = matrices[0].shape[0], chosen.spectrum.dominant
    document = {
        "format": FORMAT,
        "state": chosen.kind,
        "compartments": generator.compartments,
        "unknowns": generator.shape[0],
        "rows": size,
        "nonzeros": int(matrices[0].nnz),
        "matrix_format": format,
        "files": files,
        "dominant": plain(dominant),
        "warnings": analysis.warnings,
    }
    rows = [
        ("state", chosen.kind),
        ("compartments", ", ".join(generator.compartments)),
        ("matrix", f"{size} x {size}, with {matrices[0].nnz} entries ({format})"),
        ("the model's dominant eigenvalue", dominant or "none"),
        ("written", ", ".join(files)),
        *(("warning", warning) for warning in analysis.warnings),
    ]
    return Export(document, table(rows), analysis.converged)

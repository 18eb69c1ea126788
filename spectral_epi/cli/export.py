import argparse

from ..base.files import csv_text, require_writable
from ..base.text import table
from .common import add_mesh_arguments, add_model_arguments, emit, load_model

_NODES = ".nodes.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument(
        "--output", required=True, metavar="FILE.mtx", help="the matrix; its nodes and weights go to FILE.nodes.csv"
    )
    parser.add_argument(
        "--format",
        choices=("matrix-market", "petsc", "petsc-complex"),
        help="by default from the name, .mtx or .petsc; a complex build of PETSc reads petsc-complex",
    )
    parser.add_argument("--state", help="its number from 0, or its kind (default: the first endemic state, if any)")
    parser.add_argument("--bordered", action="store_true", help="write the sparse pencil (A, M), with M in FILE.mass.*")
    add_mesh_arguments(parser)


def run(arguments: argparse.Namespace) -> bool:
    from ..analysis.analyze import analyze
    from ..analysis.generator import nodes_table
    from ..analysis.result import equilibrium_of
    from ..analysis.selection import chosen_state
    from ..base.documents import document
    from ..equations.backends import companion, export_format, export_matrices
    from ..model.model import require_autonomous

    model = load_model(arguments)
    path = require_writable(arguments.output, model)
    require_writable(companion(path, _NODES), model)
    format = export_format(path, arguments.format)
    require_autonomous(model, "export")
    analysis = analyze(model, tol=arguments.tol, method=arguments.method)
    state = chosen_state(analysis, arguments.state)
    generator = state.generator(panels=arguments.panels, degree=arguments.degree)
    matrices = generator.bordered() if arguments.bordered else (generator.to_sparse(),)
    nodes = csv_text(nodes_table(generator, equilibrium_of(state)))
    files = [str(name) for name in export_matrices(matrices, path, format, {_NODES: nodes})]
    size, dominant = matrices[0].shape[0], state.spectrum.dominant
    rows = [
        ("state", state.kind),
        ("compartments", ", ".join(generator.compartments)),
        ("matrix", f"{size} x {size}, with {matrices[0].nnz} entries ({format})"),
        ("the model's dominant eigenvalue", dominant or "none"),
        ("written", ", ".join(files)),
        *(("warning", warning) for warning in analysis.warnings),
    ]
    written = document(
        state=state.kind,
        compartments=generator.compartments,
        unknowns=generator.shape[0],
        rows=size,
        nonzeros=matrices[0].nnz,
        matrix_format=format,
        files=files,
        dominant=dominant,
        warnings=analysis.warnings,
    )
    emit(arguments, written, table(rows))
    return analysis.converged

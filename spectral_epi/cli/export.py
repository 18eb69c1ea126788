from __future__ import annotations

import argparse

from .common import add_mesh_arguments, add_model_arguments, emit, load_model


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
    from ..analysis.export import export

    names = ("format", "state", "bordered", "panels", "degree", "tol", "method")
    result = export(load_model(arguments), arguments.output, **{name: getattr(arguments, name) for name in names})
    emit(arguments, result.document, result.text)
    return result.converged

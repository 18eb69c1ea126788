"""Sparse matrices in the file formats of other solvers. None of this needs PETSc."""

import io
from typing import Any

import numpy as np

_MAT_FILE_CLASSID = 1211216


def matrix_market(matrix: Any) -> bytes:
    from scipy.io import mmwrite

    buffer = io.BytesIO()
    mmwrite(buffer, matrix, precision=17, symmetry="general")
    return buffer.getvalue()


def petsc_binary(matrix: Any, complex_scalars: bool = False) -> bytes:
    """What MatLoad reads, with 32-bit indices. The file does not say which scalars it has; they must be the build's."""
    rows = matrix.tocsr().sorted_indices()
    integers = np.concatenate([[_MAT_FILE_CLASSID, *rows.shape, rows.nnz], np.diff(rows.indptr), rows.indices])
    return integers.astype(">i4").tobytes() + rows.data.astype(">c16" if complex_scalars else ">f8").tobytes()

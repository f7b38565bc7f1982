"""Operations on a matrix that may be either a NumPy array or a SciPy sparse array."""

from typing import Any

import numpy as np
from scipy import sparse

from talglm._types import Array

_SLAB_CELLS = 1 << 21  # of a sparse matrix that are made dense at one time
_SPARSE_SHARE = 0.1  # of nonzero cells, below which sparse products beat BLAS
_CELLS_PER_ENTRY = 1.5  # a sparse entry takes 12 bytes, and a dense cell 8
_FEW_CELLS = 50_000  # so few cost less than the overhead of a sparse product


def as_dense(matrix: Any) -> Array:
    """Return a dense copy of a dense or sparse matrix."""
    return np.array(matrix) if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def dense_if_cheap(matrix: Any) -> Any:
    """Return the matrix as an array, whose products are quicker, if that takes little more memory."""
    if not sparse.issparse(matrix):
        return matrix
    cells = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if cells <= max(_CELLS_PER_ENTRY * matrix.nnz, _FEW_CELLS) else matrix


def cross_product(left: Any, right: Any) -> Array:
    """Return left' right as a dense matrix, by whichever of sparse and dense arithmetic is the quicker."""
    rows, columns = left.shape
    if isinstance(left, np.ndarray):
        return np.asarray(left.T @ right)
    if left.nnz < _SPARSE_SHARE * rows * columns:
        return as_dense(left.T @ right)
    slab_rows = max(_SLAB_CELLS // max(columns, 1), 1)
    product = np.zeros((columns, right.shape[1]))
    for start in range(0, rows, slab_rows):
        slab = slice(start, start + slab_rows)
        product += left[slab].toarray().T @ right[slab].toarray()
    return product


def diagonal_matrix(diagonal: Array) -> Any:
    """Return a CSR matrix with this diagonal. `diags_array` takes several times as long for a small one."""
    size = len(diagonal)
    return sparse.csr_array((diagonal.copy(), np.arange(size), np.arange(size + 1)), shape=(size, size))

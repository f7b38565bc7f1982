"""Products with block-diagonal matrices, which have one small block for each level of a grouping.

Such a matrix is held as an array of shape (levels, q, q), where q is the number of effects of a level.
"""

from typing import Any

import numpy as np
from scipy import sparse

from talglm._types import Array

_FEW_BLOCKS = 300  # so few are multiplied sooner than a sparse matrix of them is built


def blocks_times(blocks: Array, matrix: Any) -> Any:
    """Return diag(blocks) @ matrix, in the shape of `matrix`, which is dense or sparse with levels·q rows."""
    count, size, _ = blocks.shape
    is_dense = isinstance(matrix, np.ndarray)
    if is_dense and size == 1:  # broadcasting is slow along so short an axis
        product = np.repeat(blocks.ravel(), matrix.size // max(count, 1)).reshape(matrix.shape)
        return np.multiply(product, matrix, out=product)
    if is_dense and count <= _FEW_BLOCKS:
        return (blocks @ matrix.reshape(count, size, -1)).reshape(matrix.shape)
    diagonal = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)), shape=(count * size,) * 2)
    if is_dense:
        return (diagonal @ matrix.reshape(count * size, -1)).reshape(matrix.shape)
    return diagonal.tocsr() @ matrix


def repeated_block_times(block: Array, matrix: Array) -> Array:
    """Return (I ⊗ block) @ matrix, for one block of shape (q, q) that every level shares."""
    if len(block) == 1:
        return np.asarray(block[0, 0] * matrix)
    by_level = matrix.reshape(len(matrix) // len(block), len(block), -1)
    return np.tensordot(by_level, block, (1, 1)).transpose(0, 2, 1).reshape(matrix.shape)


def inverted(blocks: Array) -> Array:
    """Return the inverse of each symmetric block."""
    if blocks.shape[1] == 1:
        return np.asarray(1 / blocks)
    if blocks.shape[1] == 2:  # the usual case, where LAPACK's overhead for each matrix would dominate
        (a, b), (_, d) = blocks.transpose(1, 2, 0)
        inverses = np.array([[d, -b], [-b, a]]) / (a * d - b * b)
        return np.ascontiguousarray(inverses.transpose(2, 0, 1))
    return np.linalg.inv(blocks)


def congruent(blocks: Array, matrix: Array) -> Array:
    """Return matrix' B matrix for each block B, by two large products and not many small ones."""
    for _ in range(2):  # B becomes (B matrix)'
        blocks = (blocks.reshape(-1, len(matrix)) @ matrix).reshape(blocks.shape).transpose(0, 2, 1)
    return np.ascontiguousarray(blocks)

"""Sparse matrices as users have them: scipy's, those of the package `sparse`, and pandas' sparse columns.

Each becomes scipy's CSR, whose rows can be sliced. The user's own matrix is never changed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from talglm import lazy_dask
from talglm._types import Array
from talglm.data.encode.sparse_columns import SparseColumns
from talglm.data.in_memory.streams import is_a
from talglm.errors import DataError

# A column that fills more of the rows than this is quicker dense. One that fills fewer needs no centring.
_MOST_FILLED = 1 / 4
_EXTREME = 1e50  # a column whose total size is above this, or below its inverse, needs scaling
_ENTRIES_AT_ONCE = 1 << 20  # that are counted, since `bincount` copies them


def is_sparse(value: Any) -> bool:
    """Return whether the value is a sparse matrix, or a Dask array whose blocks are."""
    if lazy_dask.is_dask_collection(value):
        value = getattr(value, "_meta", None)
    return bool(scipy.sparse.issparse(value)) or is_a(value, "sparse", "SparseArray")


def has_sparse_columns(value: Any) -> bool:
    """Return whether the value is a pandas frame of numbers, some of which it stores sparsely."""
    if not isinstance(value, pd.DataFrame):
        return False
    dtypes = set(value.dtypes)
    are_numbers = all(getattr(dtype, "subtype", dtype).kind in "biuf" for dtype in dtypes)
    return are_numbers and any(isinstance(dtype, pd.SparseDtype) for dtype in dtypes)


def as_csr(matrix: Any) -> Any:
    """Return a matrix of any kind, or a lazy one's blocks, as CSR. It may share the matrix's memory."""
    if lazy_dask.is_dask_collection(matrix):
        return matrix.map_blocks(as_csr, meta=scipy.sparse.csr_array((0, 0), dtype=matrix.dtype))
    if isinstance(matrix, pd.DataFrame):
        return _of_frame(matrix)
    try:
        if is_a(matrix, "sparse", "SparseArray"):
            matrix = matrix.asformat("coo").to_scipy_sparse()
        compressed = scipy.sparse.csr_array(matrix)
        compressed.check_format()  # an index out of range would crash a compiled loop
    except ValueError as error:
        raise DataError(f"X cannot be read as a sparse matrix: {error}") from None
    return compressed


def _of_frame(frame: pd.DataFrame) -> Any:
    """Return a frame's values as CSR, without writing out more than one of its columns at a time."""
    rows, values = zip(*(_nonzeros(column) for _, column in frame.items()), strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), frame.shape).tocsr()


def _nonzeros(column: pd.Series) -> tuple[Array, Array]:
    """Return the rows in which a column is not zero, and its values there. A missing one is NaN."""
    fill_value = getattr(column.dtype, "fill_value", None)
    if not pd.isna(fill_value) and fill_value == 0:
        return column.array.sp_index.indices, column.array.sp_values.astype(float)
    values = column.to_numpy(float, na_value=np.nan)
    rows = np.flatnonzero(values)
    return rows, values[rows]


def written_out(array: Any) -> Any:
    """Return a sparse array, or a lazy one's blocks, as NumPy's with its zeros."""
    if lazy_dask.is_dask_collection(array):
        return array.map_blocks(written_out, meta=np.empty((0,) * array.ndim, array.dtype))
    return np.asarray(array.todense() if is_sparse(array) else array)


def view(matrix: Any, rows: slice) -> Any:
    """Return adjacent rows of a sparse matrix as CSR, which shares the entries of one that is CSR already."""
    if getattr(matrix, "format", None) != "csr":  # a block of a Dask array may be other than it declares
        matrix = as_csr(matrix)
    first, end, _ = rows.indices(matrix.shape[0])
    starts = matrix.indptr[first : end + 1]
    entries = slice(starts[0], starts[-1])
    part = scipy.sparse.csr_array((end - first, matrix.shape[1]), dtype=matrix.dtype)
    # Both slicing and the constructor would copy the entries.
    part.indptr, part.indices, part.data = starts - starts[0], matrix.indices[entries], matrix.data[entries]
    return part


def canonical(matrix: Any) -> Any:
    """Return a copy as CSR of float64, without explicit zeros, and with repeated entries added up."""
    compressed = scipy.sparse.csr_array(as_csr(matrix), copy=True)
    compressed.sum_duplicates()  # in the matrix's own type, as `toarray` does
    compressed.eliminate_zeros()
    return compressed.astype(np.float64, copy=False)


def columns_to_pack(matrix: Any, names: Sequence[str], may_pack: Array | bool) -> SparseColumns:
    """Return the columns of a CSR matrix that are mostly zero and need no scaling, among those of the mask.

    A lazy matrix is judged by its longest block. A poor choice costs time, but changes no answer.
    """
    rows = matrix
    if lazy_dask.is_dask_collection(matrix):
        longest = int(np.argmax(np.nan_to_num(matrix.chunks[0])))
        rows = as_csr(matrix.blocks[longest].compute())
    n_rows, n_columns = rows.shape
    counts, sizes = np.zeros((2, n_columns))
    for start in range(0, rows.nnz, _ENTRIES_AT_ONCE):
        entries = slice(start, start + _ENTRIES_AT_ONCE)
        counts += np.bincount(rows.indices[entries], minlength=n_columns)
        sizes += np.bincount(rows.indices[entries], np.abs(rows.data[entries].astype(float)), n_columns)
    is_extreme = (sizes > _EXTREME) | ((sizes > 0) & (sizes < 1 / _EXTREME))
    places = np.flatnonzero((counts <= _MOST_FILLED * n_rows) & ~is_extreme & may_pack).tolist()
    return SparseColumns([names[place] for place in places], counts[places].sum() / max(n_rows, 1))

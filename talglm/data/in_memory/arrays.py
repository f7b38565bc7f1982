"""NumPy, sparse and Dask arrays, side by side, as a table."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from talglm import lazy_dask
from talglm._types import Array
from talglm.data.column_types import common_type, conform, conformed
from talglm.data.encode.sparse_columns import PACKED, SparseColumns, packed
from talglm.data.in_memory import sparse_matrices
from talglm.data.in_memory.categoricals import Categorical
from talglm.data.in_memory.streams import collected
from talglm.data.level_order import in_orders
from talglm.data.source import Chunks, Source, Types, batch_rows, chunk_rows
from talglm.errors import DataError


@dataclass(frozen=True)
class ArrayChunk:
    """Some rows of X and of the vectors beside it."""

    layout: "Layout"
    arrays: Sequence[Any]  # X, and then the vectors in the layout's order

    @property
    def n_rows(self) -> int:
        """The number of rows of X."""
        return int(self.arrays[0].shape[0])

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Yield the rows as Arrow batches."""
        step = batch_rows(self.layout.cells_per_row(len(types)))
        vectors = self.layout.vectors
        for start in range(0, self.n_rows, step):
            x, *others = _rows_of(self.arrays, slice(start, start + step))
            columns = {name: pa.array(v, from_pandas=True) for name, v in zip(vectors, others, strict=True)}
            if not types.keys() <= columns.keys():
                columns |= self._columns_of(x, types)
            yield "the arrays", in_orders(conformed(columns, types, x.shape[0]), self.layout.orders)

    def _columns_of(self, x: Any, types: Types) -> dict[str, pa.Array]:
        """Return the wanted columns of some rows of X by name, and the packed column if that is wanted."""
        names = self.layout.features
        columns = {}
        if PACKED in types or sparse_matrices.is_sparse(x):
            x = sparse_matrices.canonical(x)
            if PACKED in types:
                columns[PACKED] = packed(x[:, self.layout.places(self.layout.sparse.names)])
            names = [name for name in names if name in types]
            x = x[:, self.layout.places(names)].toarray(order="F")
        return columns | dict(zip(names, map(pa.array, np.ascontiguousarray(x.T, np.float64)), strict=True))


def _rows_of(arrays: Sequence[Any], rows: slice) -> list[Any]:
    """Return these rows of each array, without copying them."""
    return [
        sparse_matrices.view(each, rows) if sparse_matrices.is_sparse(each) else each[rows] for each in arrays
    ]


@dataclass(frozen=True)
class Layout:
    """The names of X's columns, and of the vectors beside it."""

    features: Sequence[str]
    vectors: Sequence[str]
    orders: Mapping[str, pa.Array]  # the declared levels of vectors
    sparse: SparseColumns  # among the features

    @cached_property
    def _place_of(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.features)}

    def places(self, names: Sequence[str]) -> Array:
        """Return where these features are among the columns of X."""
        return np.array([self._place_of[name] for name in names], np.intp)

    def cells_per_row(self, n_columns: int) -> int:
        """Return the memory of a row of so many columns and of the packed ones, in cells of eight bytes."""
        return n_columns + self.sparse.row_bytes // 8

    def chunk(self, *arrays: Array) -> ArrayChunk:
        """Return the chunk of these rows of X and of each vector."""
        return ArrayChunk(self, arrays)


def labels_of(frame: Any) -> list[str]:
    """Return the names of a frame's columns as text. An array has none."""
    return [str(label) for label in getattr(frame, "column_names", getattr(frame, "columns", ()))]


def select(frame: Any, labels: Sequence[str]) -> Any:
    """Return those columns of a frame or an Arrow table, in that order. `labels` are from `labels_of`."""
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return frame.select(list(labels))
    by_text = dict(zip(labels_of(frame), frame.columns, strict=True))
    return frame[[by_text[label] for label in labels]]


def _decoded(name: str, value: Any) -> Any:
    """Return a chunked Arrow categorical as plain values, and anything else as it is.

    On its way to NumPy, Arrow would give it some level in the place of each null.
    """
    if not (isinstance(value, pa.ChunkedArray) and pa.types.is_dictionary(value.type)):
        return value
    kind = common_type(name, {value.type.value_type: "the arrays"})
    return pa.chunked_array([conform(name, part, kind).cast(kind) for part in value.chunks], kind)


def _as_array(name: str, value: Any) -> Any:
    """Return the value as a Dask array if it is lazy, and otherwise as a NumPy array unless it is sparse."""
    if lazy_dask.is_dask_collection(value):
        return value.to_dask_array() if hasattr(value, "to_dask_array") else value
    if sparse_matrices.is_sparse(value):
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, pa.Table):
        value = pa.table([_decoded(name, column) for column in value.columns], value.column_names)
    try:
        return np.asarray(_decoded(name, value))
    except (TypeError, pa.ArrowException) as error:
        raise DataError(f"{name} cannot be made into one array. Use talglm.fit. {error}") from None


def _as_matrix(x: Any) -> Any:
    """Return X as an array of numbers with rows and columns, or raise a DataError."""
    x = sparse_matrices.as_csr(x) if sparse_matrices.has_sparse_columns(x) else _as_array("X", x)
    if x.ndim != 2:
        raise DataError(f"X must have rows and columns, but has shape {x.shape}. Try X.reshape(-1, 1).")
    if x.dtype.kind in "biuf":
        return sparse_matrices.as_csr(x) if sparse_matrices.is_sparse(x) else x
    try:
        return x.astype(float) if x.dtype.kind == "O" else x.astype(float, casting="safe")
    except (TypeError, ValueError):
        raise DataError(f"X must hold numbers, not {x.dtype}. For text, use talglm.fit.") from None


def _as_vector(name: str, value: Any) -> Any:
    """Return the value as an array of one dimension. A matrix of one column will do."""
    vector = _as_array(name, value)
    if vector.ndim != 1 and vector.shape[1:] != (1,):
        raise DataError(f"{name} must have one value for each row, but has shape {vector.shape}.")
    if sparse_matrices.is_sparse(vector):
        vector = sparse_matrices.written_out(vector)
    return vector if vector.ndim == 1 else vector[:, 0]


class ArraySource(Source):
    """A matrix X and some vectors, such as the response and the weights, as the columns of one table.

    The columns of X are x0, x1, and so on, unless `features` names them. Vectors keep their names. The one
    named `response` also keeps the order of its levels, if it is a categorical.

    The columns of a sparse X that are mostly zero are packed, if the mask `may_pack` allows it.
    """

    def __init__(
        self,
        x: Any,
        vectors: Mapping[str, Any],
        features: Sequence[str] | None = None,
        response: str = "",
        may_pack: Array | bool = True,
    ) -> None:
        arrays = {"X": _as_matrix(x)}
        self._categoricals: dict[str, Categorical] = {}
        for name, given in vectors.items():
            value = collected(given)
            categorical = Categorical.of(name, value) if name == response else None
            if categorical:
                self._categoricals[name] = categorical
                value = categorical.values
            arrays[name] = _as_vector(name, value)
        self.is_lazy = any(map(lazy_dask.is_dask_collection, arrays.values()))
        arrays = _aligned(arrays) if self.is_lazy else _same_length(arrays)
        self.x = arrays.pop("X")
        self._vectors = arrays
        if features is None:
            features = [f"x{j}" for j in range(self.x.shape[1])]
        if len(features) != self.x.shape[1]:
            raise DataError(f"X has {self.x.shape[1]} columns, but the model has {len(features)}.")
        if sparse_matrices.is_sparse(self.x):
            self.sparse_columns = sparse_matrices.columns_to_pack(self.x, features, may_pack)
        orders = {name: c.order for name, c in self._categoricals.items() if c.order is not None}
        self.layout = Layout(features, list(vectors), orders, self.sparse_columns)

    def __str__(self) -> str:
        return "the arrays"

    @property
    def columns(self) -> Sequence[str]:
        """The names of X's columns, and then of the vectors."""
        return [*self.layout.features, *self._vectors]

    @property
    def in_memory(self) -> bool:
        """Whether none of the arrays is Dask's."""
        return not self.is_lazy

    @property
    def n_rows(self) -> int | None:
        """The number of rows, or None if Dask does not know the sizes of X's blocks."""
        return None if np.isnan(self.x.shape[0]) else int(self.x.shape[0])

    def type_of(self, column: str) -> pa.DataType:
        """Return float64 for a column of X, and a vector's own type. Dask's objects are taken for text."""
        if column not in self._vectors:
            return pa.float64()
        if column in self._categoricals:
            return self._categoricals[column].kind
        vector = self._vectors[column]
        if self.is_lazy:
            is_plain = isinstance(vector.dtype, np.dtype) and vector.dtype.kind in "biuf"
            kind = pa.from_numpy_dtype(vector.dtype) if is_plain else pa.string()
            return common_type(column, {kind: str(self)})
        try:
            return common_type(column, {pa.array(vector, from_pandas=True).type: str(self)})
        except pa.ArrowException:
            raise DataError(f"{column} does not hold values of one type.") from None

    @property
    def arrays(self) -> list[Any]:
        """X, and then the vectors."""
        return [self.x, *self._vectors.values()]

    def chunks(self, columns: Sequence[str]) -> Chunks:
        """Return slices of NumPy arrays, or a task for each block of rows of Dask arrays."""
        if not self.is_lazy:
            n_rows = self.x.shape[0]
            step = chunk_rows(n_rows, self.layout.cells_per_row(len(columns)))
            starts = range(0, n_rows, step)
            return Chunks.of([self.layout.chunk(*_rows_of(self.arrays, slice(i, i + step))) for i in starts])
        graph = {}
        for array in self.arrays:
            graph.update(array.__dask_graph__())
        name = f"arrays-{uuid.uuid4().hex}"
        keys = [(name, number) for number in range(self.x.numblocks[0])]
        for number, key in enumerate(keys):
            vectors = (lazy_dask.TaskRef((vector.name, number)) for vector in self._vectors.values())
            blocks = (lazy_dask.TaskRef((self.x.name, number, 0)), *vectors)
            graph[key] = lazy_dask.Task(key, self.layout.chunk, *blocks)
        sizes = None if self.n_rows is None else self.x.chunks[0]
        return Chunks([lazy_dask.TaskRef(key) for key in keys], sizes, graph)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        """Return Dask's token of each array: a hash of its values, or of the graph that makes them."""
        return {name: lazy_dask.tokenize(array) for name, array in {"X": self.x, **self._vectors}.items()}


def _same_length(arrays: dict[str, Any]) -> dict[str, Any]:
    """Return the arrays, or raise a DataError if any has another number of rows than X."""
    for name, array in arrays.items():
        if array.shape[0] != arrays["X"].shape[0]:
            raise DataError(f"X has {arrays['X'].shape[0]:,} rows, but {name} has {array.shape[0]:,}.")
    return arrays


def _lazy(array: Any) -> Any:
    """Return any array as Dask's, which cannot choose the chunks of text or of a sparse matrix by itself."""
    import dask.array as da

    if lazy_dask.is_dask_collection(array):
        return array
    if sparse_matrices.is_sparse(array):
        n_rows = array.shape[0]
        step = chunk_rows(n_rows, array.nnz // max(n_rows, 1))
        return da.from_array(array, chunks=(step, -1), asarray=False)
    return da.from_array(array, chunks=-1) if array.dtype == object else da.asarray(array)


def _aligned(arrays: dict[str, Any]) -> dict[str, Any]:
    """Return Dask arrays that are cut at the same rows, with whole rows in each block."""
    lazy = {name: _lazy(array) for name, array in arrays.items()}
    for name, array in lazy.items():
        # Only X alone may keep unknown sizes: equal numbers of blocks would not prove that rows line up.
        if np.isnan(array.shape[1:]).any() or (np.isnan(array.shape[0]) and len(lazy) > 1):
            lazy[name] = array.copy().compute_chunk_sizes()
    if len(lazy) == 1:
        return {"X": lazy["X"].rechunk({1: -1})}
    rows = _same_length(lazy)["X"].chunks[0]
    return {name: array.rechunk((rows, -1)[: array.ndim]) for name, array in lazy.items()}

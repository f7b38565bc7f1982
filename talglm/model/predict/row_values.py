"""Results with a value for each row, such as predictions and residuals.

A `RowTask` computes the values of one batch. `run_row_task` applies it to any kind of data, and gives the
result a matching form: pandas or NumPy at once for data in memory, and a lazy Dask collection otherwise.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from talglm import lazy_dask
from talglm._types import Array
from talglm.data.column_types import empty_batch
from talglm.data.in_memory.arrays import ArraySource, Layout
from talglm.data.in_memory.frames import DaskFrameSource, MemorySource, TableChunk
from talglm.data.in_memory.streams import StreamSource
from talglm.data.source import Chunk, Chunks, Source, Types
from talglm.engine.session import Session
from talglm.engine.tasks import one_blas_thread
from talglm.errors import SpecError
from talglm.formula.expressions.values import decoded
from talglm.model.predict.batches import BatchPredictor, PredictedBatch

_DASK_LABEL = "talglm-predict"


def names_to_keep(keep: Any) -> list[str]:
    """Return the option `keep` as a list of distinct names. It may be None, one name or several."""
    if keep is None:
        return []
    if isinstance(keep, str):
        return [keep]
    if not (isinstance(keep, Collection) and all(isinstance(name, str) for name in keep)):
        raise SpecError(f"keep must be a list of columns' names, not {keep!r}.")
    return list(dict.fromkeys(keep))


def kept_types(source: Source, names: Sequence[str], taken: Collection[str]) -> dict[str, pa.DataType | None]:
    """Return the type in which to read each kept column. `taken` names the result's own columns.

    The columns of a pandas or Dask frame are not read but copied as they are, so their types are None.
    """
    clashing = [name for name in names if name in taken]
    if clashing:
        raise SpecError(f"Cannot keep the column {clashing[0]!r}: the result has one of that name.")
    if names and isinstance(source, ArraySource):
        raise SpecError("keep= needs data whose columns have names, and not an array.")
    is_frame = isinstance(getattr(source, "frame", None), pd.DataFrame) or isinstance(source, DaskFrameSource)
    return dict.fromkeys(names) if is_frame else {**source.types(names)}


@dataclass(frozen=True)
class RowTask(ABC):
    """Computes some values for each row of the data. It holds all that it needs, so a worker can run it.

    A subclass gives `columns` and `values`. Each `of_` method applies those to one form of data.
    """

    predictor: BatchPredictor
    kept: Types  # the data's columns that go beside the values
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __dask_tokenize__(self) -> str:  # spares Dask from hashing the model
        return self.token

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """The names of the values that each row gets."""

    @property
    def types(self) -> Types:
        """The columns that the model reads."""
        return self.predictor.encoder.types

    @abstractmethod
    def values(self, rows: PredictedBatch) -> Array:
        """Return the values of a batch's used rows, as `columns` by rows."""

    def warn_of_lost_rows(self, rows: PredictedBatch) -> None:
        """Warn if the rows that are not used get NaN for a reason that the user would not expect."""
        return

    def batches(self, chunk: Chunk, also: Types | None = None) -> Iterator[tuple[pa.RecordBatch, Array]]:
        """Yield each batch as it was read, with its values as `columns` by rows.

        A row that is not used gets NaN. `also` are columns to read beside the model's.
        """
        for rows in self.predictor.batches(chunk, also):
            yield rows.as_read, self._for_every_row(rows)

    @np.errstate(all="ignore")
    def _for_every_row(self, rows: PredictedBatch) -> Array:
        """Return the values of the used rows in their places, and NaN for the others."""
        if rows.is_used.all() and len(rows.block):
            return self.values(rows)
        self.warn_of_lost_rows(rows)
        values = np.full((len(self.columns), len(rows.is_used)), np.nan)
        if len(rows.block):
            values[:, rows.is_used] = self.values(rows)
        return values

    def of_arrays(self, layout: Layout, *arrays: Array) -> Array:
        """Return the values of rows that are given as arrays, as a vector or as rows by `columns`."""
        return self._of_chunk(layout.chunk(*arrays))

    def of_frame(self, frame: pd.DataFrame, place: str) -> Any:
        """Return the values of a pandas frame, with its index. Its kept columns stay just as they are."""
        label_of = {str(label): label for label in frame.columns}
        needed = frame[[label_of[name] for name in self.types]]
        values = self._of_chunk(TableChunk.of_frame(needed, place))
        beside = frame[[label_of[name] for name in self.kept]] if self.kept else None
        return self._as_pandas(values, frame.index, beside)

    def of_chunks(self, start: int, *chunks: Chunk) -> Any:
        """Return the values of consecutive chunks as pandas, with the rows numbered from `start`."""
        kept_names = list(self.kept)
        parts = []
        kept_batches = [empty_batch({**self.kept, **self.types}).select(kept_names)]
        with one_blas_thread:
            for chunk in chunks:
                for batch, values in self.batches(chunk, self.kept):
                    parts.append(values)
                    kept_batches.append(batch.select(kept_names))
        values = self._joined(parts)
        beside = _as_frame(kept_batches) if self.kept else None
        return self._as_pandas(values, pd.RangeIndex(start, start + len(values)), beside)

    def _of_chunk(self, chunk: Chunk) -> Array:
        with one_blas_thread:
            return self._joined([values for _, values in self.batches(chunk)])

    def _joined(self, parts: list[Array]) -> Array:
        """Join the batches' values: as a vector of predictions or residuals, or else as rows by `columns`."""
        values = np.hstack([np.empty((len(self.columns), 0)), *parts])
        return values[0] if self.columns in (["prediction"], ["residual"]) else values.T

    def _as_pandas(self, values: Array, index: Any, beside: pd.DataFrame | None) -> Any:
        """Return a vector as a Series, and anything more as a frame that starts with the columns `beside`."""
        if values.ndim == 1 and beside is None:
            return pd.Series(values, index=index, name=self.columns[0], copy=False)
        table = pd.DataFrame(values, index=index, columns=self.columns)
        if beside is None:
            return table
        return pd.concat([beside.set_axis(table.index), table], axis=1)


def _as_frame(batches: list[pa.RecordBatch]) -> pd.DataFrame:
    """Return the batches as one pandas frame.

    Whole numbers and booleans keep their types beside a null, since an id would lose digits as a float.
    """
    columns = {}
    for name in batches[0].schema.names:
        column = pa.chunked_array([decoded(batch[name]) for batch in batches])
        if column.null_count and (pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)):
            columns[name] = column.to_pandas(types_mapper=pd.ArrowDtype).convert_dtypes()
        else:
            columns[name] = column.to_pandas()
    return pd.DataFrame(columns)


def run_row_task(task: RowTask, session: Session) -> Any:
    """Return the task's values for the session's data: at once if this process holds it, or else lazily."""
    values = _values_for(task, session.source)
    if lazy_dask.is_dask_collection(values):
        session.hand_over()  # the result is computed after the session ends, and needs what that has loaded
    return values


def _values_for(task: RowTask, source: Source) -> Any:
    """Return the task's values in the form that suits this kind of source."""
    columns = list(dict.fromkeys([*task.types, *task.kept]))
    if isinstance(source, ArraySource):
        return _lazy_array(task, source) if source.is_lazy else task.of_arrays(source.layout, *source.arrays)
    if isinstance(source, DaskFrameSource):
        frame = source.select(columns)
        of_partition = partial(task.of_frame, place=str(source))
        return frame.map_partitions(of_partition, meta=of_partition(frame._meta))
    if isinstance(source, MemorySource) and isinstance(source.frame, pd.DataFrame):
        labels = [source.label(name) for name in columns]
        return task.of_frame(source.frame[labels], str(source))
    if not task.kept:
        source.warn_of_gaps()
    chunks = source.chunks(columns)
    if isinstance(source, MemorySource | StreamSource):
        return task.of_chunks(0, *chunks.items)
    return _lazy_frame(task, chunks)


def _lazy_array(task: RowTask, source: ArraySource) -> Any:
    """Return the values of Dask arrays as a Dask array with the same chunks of rows."""
    import dask.array as da

    # In `blockwise`, i indexes the rows, j the columns of X, and k the task's columns.
    inputs: list[Any] = [source.layout, None]
    for array in source.arrays:
        inputs += [array, "ij"[: array.ndim]]
    blockwise = partial(da.blockwise, task.of_arrays, concatenate=True, align_arrays=False)
    if task.columns == ["prediction"]:
        return blockwise("i", *inputs, meta=np.empty(0))
    width = len(task.columns)
    return blockwise("ik", *inputs, meta=np.empty((0, width)), new_axes={"k": width})


def _lazy_frame(task: RowTask, chunks: Chunks) -> Any:
    """Return a Dask Series or frame with a partition for each chunk, indexed by the rows' positions."""
    import dask.dataframe as dd

    empty = task.of_chunks(0)
    if not chunks.items:
        return dd.from_pandas(empty, npartitions=1)
    assert chunks.sizes  # every other source knows them once it is loaded
    *starts, end = np.cumsum([0, *chunks.sizes]).tolist()
    divisions = (*starts, end - 1)
    if chunks.graph:  # the rows are on a cluster
        of_chunk = lazy_dask.delayed(task.of_chunks)
        parts = [of_chunk(start, chunk) for start, chunk in zip(starts, chunks.delayed(), strict=True)]
        return dd.from_delayed(parts, empty, divisions, _DASK_LABEL)
    return dd.from_map(
        task.of_chunks, starts, chunks.items, meta=empty, divisions=divisions, label=_DASK_LABEL
    )

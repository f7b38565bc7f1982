"""Results with a value for each row: at once for data in memory, and lazily otherwise."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from talglm._types import Array
from talglm.data.column_types import empty_batch
from talglm.data.encode.encoder import Encoder
from talglm.data.in_memory.arrays import ArraySource, Layout
from talglm.data.in_memory.frames import DaskFrameSource, MemorySource, TableChunk
from talglm.data.in_memory.streams import StreamSource
from talglm.data.source import Chunk, Chunks, Source, Types
from talglm.engine.session import Session
from talglm.engine.tasks import one_blas_thread
from talglm.errors import SpecError
from talglm.formula.expressions.values import decoded
from talglm.kernels.block import Block
from talglm.kernels.layout import ParameterLayout


def names_to_keep(keep: Any) -> list[str]:
    names = [] if keep is None else [keep] if isinstance(keep, str) else keep
    if not (isinstance(names, Collection) and all(isinstance(name, str) for name in names)):
        raise SpecError(f"keep must be a list of columns' names, not {keep!r}.")
    return list(dict.fromkeys(names))


def kept_types(source: Source, names: Sequence[str], taken: Collection[str]) -> dict[str, pa.DataType | None]:
    for name in set(names) & set(taken):
        raise SpecError(f"Cannot keep the column {name!r}: the result has one of that name.")
    if names and isinstance(source, ArraySource):
        raise SpecError("keep= needs data whose columns have names, and not an array.")
    is_frame = isinstance(getattr(source, "frame", None), pd.DataFrame) or isinstance(source, DaskFrameSource)
    return dict.fromkeys(names) if is_frame else {**source.types(names)}


@dataclass(frozen=True)
class ByRow(ABC):
    """What a task needs to give some values for each row of a chunk."""

    encoder: Encoder
    layout: ParameterLayout
    parameters: Array
    kept: Types  # the data's columns that go beside them
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    @abstractmethod
    def columns(self) -> list[str]: ...

    @abstractmethod
    def values(self, block: Block) -> Array:
        """Columns by rows."""

    def warn_of_lost_rows(self, batch: pa.RecordBatch, block: Block, kept: Array) -> None:
        """Warn if rows that are not `kept` get NaN for a reason that the user would not expect."""
        return

    def batch(self, place: str, batch: pa.RecordBatch) -> Array:
        """With NaN for the rows that lack something."""
        with one_blas_thread, np.errstate(all="ignore"):
            block, kept = self.encoder.encode(place, batch)
            if kept.all() and len(kept):
                return self.values(block)
            self.warn_of_lost_rows(batch, block, kept)
            values = np.full((len(self.columns), len(kept)), np.nan)
            values[:, kept] = self.values(block) if len(block) else 0.0
            return values

    def chunk(self, chunk: Chunk) -> Array:
        """Rows, or rows by columns."""
        return self._joined([self.batch(place, batch) for place, batch in self.encoder.batches(chunk)])

    def _joined(self, parts: list[Array]) -> Array:
        values = np.hstack([np.empty((len(self.columns), 0)), *parts])
        return values[0] if self.columns in (["prediction"], ["residual"]) else values.T

    def _labelled(self, values: Array, index: Any, beside: pd.DataFrame | None) -> Any:
        if values.ndim == 1 and beside is None:
            return pd.Series(values, index=index, name=self.columns[0], copy=False)
        table = pd.DataFrame(values, index=index, columns=self.columns)
        return table if beside is None else pd.concat([beside.set_axis(table.index), table], axis=1)

    def of_frame(self, frame: pd.DataFrame, place: str) -> Any:
        """Its kept columns stay just as they are."""
        labels = {str(label): label for label in frame.columns}
        values = self.chunk(TableChunk.of_frame(frame[[labels[name] for name in self.encoder.types]], place))
        return self._labelled(
            values, frame.index, frame[[labels[name] for name in self.kept]] if self.kept else None
        )

    def of_chunks(self, start: int, *chunks: Chunk) -> Any:
        """Indexed by the rows' places in the data."""
        parts, beside = [], [empty_batch({**self.kept, **self.encoder.types}).select(list(self.kept))]
        for place, batch in (each for chunk in chunks for each in self.encoder.batches(chunk, self.kept)):
            parts.append(self.batch(place, batch))
            beside.append(batch.select(list(self.kept)))
        values = self._joined(parts)
        return self._labelled(
            values, pd.RangeIndex(start, start + len(values)), _as_frame(beside) if self.kept else None
        )

    def of_arrays(self, layout: Layout, *arrays: Array) -> Array:
        return self.chunk(layout.chunk(*arrays))

    def __dask_tokenize__(self) -> str:  # spares Dask from hashing the model
        return self.token


def _as_frame(batches: list[pa.RecordBatch]) -> pd.DataFrame:
    """Whole numbers and booleans stay so beside a null, since an id would lose digits as a float."""

    def series(name: str) -> pd.Series:
        column = pa.chunked_array([decoded(batch[name]) for batch in batches])
        is_exact = column.null_count and (
            pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)
        )
        return (
            column.to_pandas(types_mapper=pd.ArrowDtype).convert_dtypes() if is_exact else column.to_pandas()
        )

    return pd.DataFrame({name: series(name) for name in batches[0].schema.names})


def rows_of(task: ByRow, session: Session) -> Any:
    """Return the task's values: at once for data that this process holds, and otherwise lazily."""
    values = _values(task, session.source)
    if dask.is_dask_collection(values):
        session.hand_over()
    return values


def _values(task: ByRow, source: Source) -> Any:
    columns = [*dict.fromkeys([*task.encoder.types, *task.kept])]
    if isinstance(source, ArraySource):
        return _lazy_array(task, source) if source.is_lazy else task.of_arrays(source.layout, *source.arrays)
    if isinstance(source, DaskFrameSource):
        frame, of_frame = source.select(columns), partial(task.of_frame, place=str(source))
        return frame.map_partitions(of_frame, meta=of_frame(frame._meta))
    if isinstance(source, MemorySource) and isinstance(source.frame, pd.DataFrame):
        return task.of_frame(source.frame[[*map(source.label, columns)]], str(source))
    if not task.kept:
        source.warn_of_gaps()
    chunks = source.chunks(columns)
    if isinstance(source, MemorySource | StreamSource):
        return task.of_chunks(0, *chunks.items)
    return _lazy_frame(task, chunks, task.of_chunks(0))


def _lazy_array(task: ByRow, source: ArraySource) -> Any:
    import dask.array as da

    meta = np.empty(0 if task.columns == ["prediction"] else (0, len(task.columns)))
    inputs = [part for array in source.arrays for part in (array, "ij"[: array.ndim])]
    options = {
        "new_axes": dict(zip("k", meta.shape[1:], strict=False)),
        "concatenate": True,
        "align_arrays": False,
    }
    return da.blockwise(task.of_arrays, "ik"[: meta.ndim], source.layout, None, *inputs, meta=meta, **options)


def _lazy_frame(task: ByRow, chunks: Chunks, meta: Any) -> Any:
    """Indexed by each row's position in the data."""
    import dask.dataframe as dd

    if not chunks.items:
        return dd.from_pandas(meta, npartitions=1)
    assert chunks.sizes  # every other source knows them once it is loaded
    *starts, end = np.cumsum([0, *chunks.sizes]).tolist()
    divisions = (*starts, end - 1)
    if chunks.graph:  # the rows are on a cluster
        parts = (
            dask.delayed(task.of_chunks)(start, each)
            for each, start in zip(chunks.delayed(), starts, strict=True)
        )
        return dd.from_delayed([*parts], meta, divisions, "talglm-predict")
    return dd.from_map(
        task.of_chunks, starts, chunks.items, meta=meta, divisions=divisions, label="talglm-predict"
    )

"""pandas and Dask frames, and Arrow tables."""

import hashlib
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa
from dask.task_spec import Task, TaskRef

from talglm.data.source import MOST_BATCH_ROWS, Chunks, Source, Types, chunk_rows
from talglm.data.types import common_type, conformed
from talglm.errors import DataError


@dataclass(frozen=True)
class TableChunk:
    table: pa.Table
    place: str

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, place: str) -> "TableChunk":
        columns = {str(name): _arrow_column(frame[name], place) for name in frame.columns}
        return cls(_table(columns, len(frame)), place)

    @property
    def n_rows(self) -> int:
        return int(self.table.num_rows)

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        for batch in self.table.to_batches(MOST_BATCH_ROWS):
            try:
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                yield self.place, conformed(columns, types, batch.num_rows)
            except DataError as error:
                raise DataError(f"{self.place}: {error}") from None


def _table(columns: dict[str, Any], rows: int) -> pa.Table:
    return pa.table(columns or {"": pa.nulls(rows)})


def _arrow_column(series: pd.Series, place: str) -> Any:
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.CategoricalDtype) and isinstance(series.cat.categories, pd.IntervalIndex):
        series = series.cat.rename_categories(str)  # the bands that pd.cut makes
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise DataError(
            f"Column {series.name!r} in {place} does not hold values of one type: {error.args[0]}"
        ) from None


class _Frame(Source):
    def __init__(self, frame: Any, labels: Sequence[Any]) -> None:
        self.frame = frame
        self._names = [str(label) for label in labels]
        self._labels = dict(zip(self._names, labels, strict=True))

    @property
    def columns(self) -> Sequence[str]:
        return self._names

    def label(self, column: str) -> Any:
        if len(self._labels) < len(self._names) and self._names.count(column) > 1:
            raise DataError(f"There is more than one column named {column!r} in {self}.")
        return self._labels[column]


class MemorySource(_Frame):
    """A pandas frame or an Arrow table. Only the columns in use are converted."""

    in_memory = True

    def __init__(self, frame: pd.DataFrame | pa.Table) -> None:
        super().__init__(frame, frame.column_names if isinstance(frame, pa.Table) else list(frame.columns))
        self._converted: dict[str, Any] = {}

    def __str__(self) -> str:
        return "the table" if isinstance(self.frame, pa.Table) else "the data frame"

    @property
    def ordinary_columns(self) -> Sequence[str]:
        return [name for name in self.columns if not name.startswith("__index_level_")]

    @property
    def n_rows(self) -> int:
        return len(self.frame)

    def _column(self, name: str) -> Any:
        if name not in self._converted:
            column = self.frame[self.label(name)]
            self._converted[name] = (
                _arrow_column(column, str(self)) if isinstance(column, pd.Series) else column
            )
        return self._converted[name]

    def type_of(self, column: str) -> pa.DataType:
        kind = self._column(column).type
        if isinstance(self.frame, pa.Table):  # the order of a Polars Categorical is only that of first sight
            marks = self.frame.schema.field(column).metadata or {}
            kind = pa.string() if any(mark.startswith(b"_PL_CATEGORICAL") for mark in marks) else kind
        return common_type(column, {kind: str(self)})

    def whole(self, columns: Sequence[str]) -> TableChunk:
        return TableChunk(_table({name: self._column(name) for name in columns}, len(self.frame)), str(self))

    def chunks(self, columns: Sequence[str]) -> Chunks:
        table = self.whole(columns).table
        step = chunk_rows(len(table), len(columns))
        chunks = [TableChunk(table.slice(start, step), str(self)) for start in range(0, len(table), step)]
        return Chunks.of(chunks)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        def digest(name: str) -> str:
            hashes = pd.util.hash_pandas_object(self._column(name).to_pandas(), index=False)
            return hashlib.sha256(hashes.to_numpy().tobytes()).hexdigest()

        return {f"column {name!r}": digest(name) for name in columns}


class DaskFrameSource(_Frame):
    in_memory, n_rows = False, None

    def __init__(self, frame: Any) -> None:
        super().__init__(frame, list(frame.columns))

    def __str__(self) -> str:
        return "the Dask data frame"

    @cached_property
    def _example(self) -> pd.DataFrame:
        return self.frame._meta_nonempty

    def type_of(self, column: str) -> pa.DataType:
        example = self._example[self.label(column)]
        is_opaque = example.dtype == object  # only the partitions know; text is what it nearly always is
        kind = pa.string() if is_opaque else _arrow_column(example, str(self)).type
        return common_type(column, {kind: str(self)})

    def select(self, columns: Sequence[str]) -> Any:
        return self.frame[[self.label(column) for column in columns]]

    def chunks(self, columns: Sequence[str]) -> Chunks:
        frame = self.select(columns).optimize()
        graph, name = dict(frame.__dask_graph__()), f"partition-{uuid.uuid4().hex}"
        keys = [(name, number) for number in range(frame.npartitions)]
        for key, partition in zip(keys, frame.__dask_keys__(), strict=True):
            graph[key] = Task(key, TableChunk.of_frame, TaskRef(partition), f"partition {key[1]} of {self}")
        return Chunks([TaskRef(key) for key in keys], None, graph)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        return {str(self): str(self.select(columns)._name)}

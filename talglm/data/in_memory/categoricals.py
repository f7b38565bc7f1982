"""What a categorical vector says of its levels, which an array of its values would lose."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from talglm import lazy_dask
from talglm.data.column_types import conform, value_type
from talglm.data.in_memory.frames import MemorySource, TableChunk, with_named_bands
from talglm.data.in_memory.streams import is_a
from talglm.data.opening import open_source
from talglm.formula.expressions.values import is_text


@dataclass(frozen=True)
class Categorical:
    """A categorical vector, read as a frame's column would be, so that `fit_arrays` and `fit` agree."""

    values: Any  # a pandas, Dask or Polars series, or an Arrow column
    kind: pa.DataType
    order: pa.Array | None  # its declared levels; None if its parts disagree

    @classmethod
    def of(cls, name: str, vector: Any) -> "Categorical | None":
        """Return the vector with its type and its levels, or None if it is no categorical."""
        frame = _frame_of(name, vector)
        if frame is None:
            return None
        source = open_source(frame)
        kind = source.type_of(name)
        if not pa.types.is_dictionary(kind):
            return None
        if isinstance(source, MemorySource):
            pages = _dictionaries(source.whole([name]))
        elif frame[name].cat.known:
            pages = [_dictionary_of(frame._meta_nonempty)]
        elif is_text(kind):
            pages = lazy_dask.compute(*map(lazy_dask.delayed(_dictionary_of), frame.to_delayed()))
        else:  # Dask has them in the order of first sight
            pages = []
        pages = [conform(name, page, value_type(kind)) for page in pages if len(page)]
        order = pages[0] if pages and all(page.equals(pages[0]) for page in pages) else None
        return cls(frame[name], kind, order)


def _frame_of(name: str, vector: Any) -> Any:
    """Return a frame with the vector as its one column, or None if the vector cannot be a categorical."""
    if isinstance(vector, pa.Array | pa.ChunkedArray):
        vector = pa.table({name: vector})
    if isinstance(vector, pa.Table | pa.RecordBatch):
        has_levels = vector.num_columns == 1 and pa.types.is_dictionary(vector.schema.types[0])
        return pa.table(vector).rename_columns([name]) if has_levels else None
    if hasattr(vector, "columns") and len(vector.shape) == 2 and len(vector.columns) == 1:
        vector = vector[vector.columns[0]]
    dtype = getattr(vector, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        series = vector if lazy_dask.is_dask_collection(vector) else pd.Series(vector)
        return with_named_bands(series).to_frame(name)
    return vector.to_frame(name) if is_a(dtype, "polars", "Enum") else None


def _dictionaries(chunk: TableChunk) -> list[pa.Array]:
    return [part.dictionary for part in chunk.table.column(0).chunks]


def _dictionary_of(partition: pd.DataFrame) -> pa.Array:
    return _dictionaries(TableChunk.of_frame(partition, "the Dask series"))[0]

"""Tells what kind of data a user has passed."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from dask.base import is_dask_collection

from talglm.data.csv.csv_source import CsvSource
from talglm.data.csv.dialect import is_binary
from talglm.data.csv.how_read import Habits
from talglm.data.csv.options import CsvData
from talglm.data.csv.text_bytes import raw
from talglm.data.files.listing import File, find_files, table_format_of
from talglm.data.in_memory.frames import DaskFrameSource, MemorySource, PolarsSource
from talglm.data.in_memory.streams import is_a, stream_source
from talglm.data.parquet.parquet_source import ParquetData, ParquetSource, read_parquet
from talglm.data.source import Source
from talglm.data.tables import delta, iceberg
from talglm.data.tables.snapshot import TableSource
from talglm.errors import SpecError
from talglm.formula.expressions.expression import Expression
from talglm.storage import Location

_HEAD_BYTES = 1 << 16
_PARQUET_NAME = re.compile(r"\.(parquet|parq|pq)\b", re.IGNORECASE)
_TEXT_NAME = re.compile(r"\.(csv|tsv|txt)\b", re.IGNORECASE)


def open_source(
    data: Any, conditions: Sequence[str] = (), how_read: Mapping[str, Any] | None = None
) -> Source:
    """Return the source for whatever a user has passed as data.

    `conditions` are the filters of the models that share it. A part of the data that all of them rule out may
    be left unread. `how_read` is from `Source.how_read` of a fit, and gives the defaults for CSV files.
    """
    expression = _any_of(conditions)
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike | list | tuple):
        return _of_paths(read_parquet(data), expression, how_read, may_be_text=True)
    if isinstance(data, ParquetData):
        return _of_paths(data, expression, how_read, may_be_text=False)
    if isinstance(data, CsvData):
        roots = [Location.of(path, data.storage_options) for path in data.paths]
        return CsvSource(data, roots, find_files(roots), expression, Habits.of(how_read))
    if isinstance(data, pd.DataFrame | pa.Table):
        return MemorySource(data)
    if is_a(data, "polars", "DataFrame"):
        return PolarsSource(data)
    if is_dask_collection(data) and hasattr(data, "columns") and data.ndim == 2:
        return DaskFrameSource(data)
    if is_a(data, "deltalake", "DeltaTable"):
        return TableSource(delta.of_table(data), ParquetData(()), expression)
    if (is_table := is_a(data, "pyiceberg.table", "Table")) or is_a(data, "pyiceberg.table", "DataScan"):
        return TableSource(iceberg.of_scan(data.scan() if is_table else data), ParquetData(()), expression)
    if source := stream_source(data):
        return source
    if isinstance(data, Mapping):
        raise SpecError(
            "Cannot read data from a dict. Make a frame of it first: pandas.DataFrame(columns), or for one "
            "row pandas.DataFrame([row])."
        )
    raise SpecError(
        f"Cannot read data from a {type(data).__name__}. Give a path, a pandas, Dask or Polars frame, a "
        "Delta or Iceberg table, a DuckDB relation, or an Arrow table or stream. For arrays, use "
        "talglm.fit_arrays."
    )


def _any_of(conditions: Sequence[str]) -> Expression | None:
    """Return the filter that keeps every row which one of these keeps, or None if there is no such filter."""
    with contextlib.suppress(SpecError):  # a filter may be an odd column's name; it is checked later
        filters = [Expression.of(text) for text in dict.fromkeys(conditions)]
        if len(filters) > 1:
            return Expression.of(" or ".join(f"({each.text})" for each in filters))
        return next(iter(filters), None)
    return None


def _of_paths(data: ParquetData, condition: Expression | None, how_read: Any, *, may_be_text: bool) -> Source:
    roots = [Location.of(path, data.storage_options) for path in data.paths]
    if len(roots) == 1 and (kind := table_format_of(roots[0])) in ("Delta", "Iceberg"):
        snapshot = (delta if kind == "Delta" else iceberg).at_path(roots[0], data.storage_options)
        return TableSource(snapshot, data, condition)
    files = find_files(roots)
    if may_be_text and _are_text(files):
        return CsvSource(
            CsvData(data.paths, data.storage_options), roots, files, condition, Habits.of(how_read)
        )
    return ParquetSource(data, roots, files, condition)


def _are_text(files: Sequence[File]) -> bool:
    """The names decide if any says Parquet, and otherwise the first bytes do."""
    if any(_PARQUET_NAME.search(file.location.name) for file in files):
        return False
    if (first := next((file for file in files if file.size), None)) is None:
        return bool(_TEXT_NAME.search(files[0].location.name))
    with raw(first) as handle:
        head = handle.read(_HEAD_BYTES)
    return not b"PAR1".startswith(head[:4]) or (b"\n" in head and not is_binary(head))  # a column may be PAR1

"""Tells what kind of data a user has passed, and opens it as a source."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from talglm import lazy_dask
from talglm.data.csv.csv_source import CsvSource
from talglm.data.csv.head.dialect import is_binary
from talglm.data.csv.head.text_bytes import open_raw
from talglm.data.csv.how_read import HowRead
from talglm.data.csv.options import CsvData
from talglm.data.feather.feather_source import FeatherData, FeatherSource
from talglm.data.feather.messages import begins_as_feather
from talglm.data.files.listing import File, find_files, table_format_of
from talglm.data.files.notes import Notebook
from talglm.data.in_memory.frames import DaskFrameSource, MemorySource, PolarsSource
from talglm.data.in_memory.streams import is_a, stream_source
from talglm.data.parquet.parquet_source import ParquetData, ParquetSource, read_parquet
from talglm.data.source import Source
from talglm.data.tables import delta, iceberg
from talglm.data.tables.snapshot import TableSource
from talglm.errors import SpecError
from talglm.formula.expressions.expression import Expression
from talglm.storage import Location

_HEAD_BYTES = 1 << 16  # that tell the formats apart
_PARQUET_NAME = re.compile(r"\.(parquet|parq|pq)\b", re.IGNORECASE)
_FEATHER_NAME = re.compile(r"\.(feather|arrows?|ipc)$", re.IGNORECASE)
_TEXT_NAME = re.compile(r"\.(csv|tsv|txt)\b", re.IGNORECASE)


def open_source(
    data: Any,
    conditions: Sequence[str] = (),
    how_read: Mapping[str, Any] | None = None,
    notebook: Notebook | None = None,
) -> Source:
    """Return the source for whatever a user has passed as data.

    `conditions` are the filters of the models that share it. A part of the data that all of them rule out may
    be left unread. `how_read` is from `Source.how_read` of a fit, and gives the defaults for CSV files.
    With a `notebook`, what an earlier run has learnt of a file is not sought again.
    """
    expression = _any_of(conditions)
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike | list | tuple):
        return _open_paths(read_parquet(data), expression, how_read, notebook, may_be_other=True)
    if isinstance(data, ParquetData):
        return _open_paths(data, expression, how_read, notebook, may_be_other=False)
    if isinstance(data, FeatherData):
        roots = [Location.of(path, data.storage_options) for path in data.paths]
        return FeatherSource(data, roots, find_files(roots), expression)
    if isinstance(data, CsvData):
        roots = [Location.of(path, data.storage_options) for path in data.paths]
        return CsvSource(data, roots, find_files(roots), expression, HowRead.from_json(how_read), notebook)
    return _open_object(data, expression)


def _open_object(data: Any, condition: Expression | None) -> Source:
    """Return the source for a frame, a table, a query or a stream. Refuse anything else, with advice."""
    if isinstance(data, pd.DataFrame | pa.Table):
        return MemorySource(data)
    if is_a(data, "polars", "DataFrame"):
        return PolarsSource(data)
    if lazy_dask.is_dask_collection(data) and hasattr(data, "columns") and data.ndim == 2:
        return DaskFrameSource(data)
    if is_a(data, "deltalake", "DeltaTable"):
        return TableSource(delta.of_table(data), ParquetData(()), condition)
    if is_a(data, "pyiceberg.table", "Table"):
        return TableSource(iceberg.of_scan(data.scan()), ParquetData(()), condition)
    if is_a(data, "pyiceberg.table", "DataScan"):
        return TableSource(iceberg.of_scan(data), ParquetData(()), condition)
    source = stream_source(data)
    if source:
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
            return Expression.of(" or ".join(f"({condition.text})" for condition in filters))
        return next(iter(filters), None)
    return None


def _open_paths(
    data: ParquetData,
    condition: Expression | None,
    how_read: Any,
    notebook: Notebook | None,
    *,
    may_be_other: bool,
) -> Source:
    """Return the source for paths: a Delta or Iceberg table, or Parquet files unless they `may_be_other`."""
    roots = [Location.of(path, data.storage_options) for path in data.paths]
    table_format = table_format_of(roots[0]) if len(roots) == 1 else None
    if table_format == "Delta":
        return TableSource(delta.at_path(roots[0], data.storage_options), data, condition)
    if table_format == "Iceberg":
        return TableSource(iceberg.at_path(roots[0], data.storage_options), data, condition)
    files = find_files(roots)
    file_format = _format_of(files) if may_be_other else "Parquet"
    if file_format == "Feather":
        return FeatherSource(data, roots, files, condition)
    if file_format == "CSV":
        options = CsvData(data.paths, data.storage_options)
        return CsvSource(options, roots, files, condition, HowRead.from_json(how_read), notebook)
    return ParquetSource(data, roots, files, condition, notebook)


def _format_of(files: Sequence[File]) -> str:
    """Return "Parquet", "Feather" or "CSV", as the files' names or the first bytes say."""
    if any(_PARQUET_NAME.search(file.location.name) for file in files):
        return "Parquet"
    is_named_feather = any(_FEATHER_NAME.search(file.location.name) for file in files)
    first = next((file for file in files if file.size), None)
    if first is None:
        if is_named_feather:
            return "Feather"
        return "CSV" if _TEXT_NAME.search(files[0].location.name) else "Parquet"
    with open_raw(first) as handle:
        head = handle.read(_HEAD_BYTES)
    may_be_text = b"\n" in head and not is_binary(head)  # the first column may be named PAR1 or FEA1
    if b"PAR1".startswith(head[:4]):
        return "CSV" if may_be_text else "Parquet"
    if is_named_feather or (begins_as_feather(head) and not may_be_text):
        return "Feather"
    return "CSV"

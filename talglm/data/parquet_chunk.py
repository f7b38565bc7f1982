"""Reads row groups of Parquet files, a batch at a time."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from talglm.data.listing import File
from talglm.data.source import CHUNK_BYTES, MOST_BATCH_ROWS, Types, batch_rows
from talglm.data.types import conformed, is_factor
from talglm.errors import DataError, TalglmError
from talglm.storage import RemoteFile

_LOCAL_BUFFER, _REMOTE_BUFFER = 1 << 16, 8 << 20  # for each column; without one, Arrow loads all of it
_PAGES_HELD_ROWS = 1 << 18  # streaming holds a page and a dictionary of each column, which are this much


@contextlib.contextmanager
def reading(file: File) -> Iterator[Any]:
    """The open file. Whatever goes wrong while it is read becomes an error that names it."""
    location = file.location
    try:
        if location.is_local:
            handle = location.attempt("read", lambda: pa.OSFile(location.path))
        else:
            handle = RemoteFile(location, file.size)
        with handle:
            yield handle
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, TalglmError, UnicodeError) as error:
        if isinstance(error, DataError) or not isinstance(error, TalglmError):
            file.check_unchanged()
        if isinstance(error, TalglmError):
            raise
        raise DataError(_diagnosis(file, error)) from None


def _diagnosis(file: File, error: Exception) -> str:
    location = file.location
    head = file.size and location.attempt("read", lambda: location.fs.cat_file(location.path, start=0, end=4))
    if not head or b"PAR1".startswith(head):
        reason = str(error).strip().rstrip(".")
        return f"{location} is damaged or cut short: {reason}. Write it again, or remove it."
    reader = "read_json" if ".json" in location.path else "read_orc" if head[:3] == b"ORC" else "read_csv"
    return (
        f"{location} is not a Parquet file. Pass other formats as a Dask DataFrame: "
        f"talglm.fit(formula, dask.dataframe.{reader}({str(location)!r})). "
        "If it only lies among Parquet files, choose those with a glob such as 'folder/*.parquet'."
    )


@dataclass(frozen=True, slots=True)
class Span:
    """Some row groups of one file."""

    file: File
    row_groups: tuple[int, ...]
    n_rows: int
    partition: Mapping[str, pa.Scalar]

    def batches(self, types: Types) -> Iterator[pa.RecordBatch]:
        stored = [name for name in types if name not in self.partition]
        self.file.check_unchanged()
        with reading(self.file) as handle:
            rows = 0
            for batch in self._read(handle, stored, types):
                rows += batch.num_rows
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                columns |= {k: pa.repeat(v, batch.num_rows) for k, v in self.partition.items() if k in types}
                try:
                    yield conformed(columns, types, batch.num_rows)
                except DataError as error:
                    raise DataError(f"{self.file.location}: {error}") from None
            if rows != self.n_rows:
                raise OSError(f"its footer promises {self.n_rows:,} rows, but {rows:,} were read")
        self.file.check_unchanged()

    def _read(self, handle: Any, stored: list[str], types: Types) -> Iterator[pa.RecordBatch]:
        is_local = self.file.location.is_local
        is_whole = self.n_rows <= _PAGES_HELD_ROWS or 8 * self.n_rows * len(stored) <= CHUNK_BYTES
        metadata = _footer(self.file)
        texts = {name for name in stored if types[name] is not None and is_factor(types[name])}
        reader = pq.ParquetFile(
            handle,
            metadata=metadata,
            read_dictionary=_dictionary_encoded(metadata, self.row_groups, texts),
            pre_buffer=is_whole and not is_local,
            buffer_size=0 if is_whole else _LOCAL_BUFFER if is_local else _REMOTE_BUFFER,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )
        if not is_whole:
            yield from reader.iter_batches(batch_rows(len(types)), self.row_groups, stored, use_threads=False)
            return
        # One column at a time is a third quicker: its pages and dictionary stay in the processor's cache.
        is_apart = is_local and self.n_rows >= 4096 and len(stored) > 1
        reads = [[name] for name in stored] if is_apart else [stored]
        tables = [reader.read_row_groups(self.row_groups, names, use_threads=False) for names in reads]
        table = (
            pa.table({name: t.column(name) for name, t in zip(stored, tables, strict=True)})
            if is_apart
            else tables[0]
        )
        yield from table.to_batches(MOST_BATCH_ROWS)


@lru_cache(maxsize=4)  # neighbouring tasks read the same file, whose footer may be large
def _footer(file: File) -> Any:
    with reading(file) as handle:
        return pq.read_metadata(handle)


def _dictionary_encoded(metadata: Any, row_groups: tuple[int, ...], texts: set[str]) -> list[str]:
    """The text columns that Arrow can read as dictionaries: it cannot from the delta encodings."""
    names = []
    for i in range(metadata.num_columns if texts else 0):
        if (name := metadata.schema.column(i).path) in texts:
            encodings = {e for g in row_groups for e in metadata.row_group(g).column(i).encodings}
            if not any(encoding.startswith("DELTA") for encoding in encodings):
                names.append(name)
    return names


@dataclass(frozen=True, slots=True)
class ParquetChunk:
    spans: tuple[Span, ...]

    @property
    def n_rows(self) -> int:
        return sum(span.n_rows for span in self.spans)

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        for span in self.spans:
            for batch in span.batches(types):
                yield str(span.file.location), batch

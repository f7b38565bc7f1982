"""One version of a Delta or Iceberg table, as a source."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.column_types import common_type, conform
from talglm.data.files.columnar_source import FileData
from talglm.data.files.footers import FileSchema, Footer
from talglm.data.files.listing import File, for_each
from talglm.data.files.pruning import bounds_of, complete_columns, may_match
from talglm.data.parquet.open_files import checksum_of, read_footer, reading
from talglm.data.parquet.parquet_source import ParquetSource
from talglm.data.source import Source, without_indexes
from talglm.errors import DataError, DataWarning, NoRowsError, TalglmError, warn
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.expression import Expression
from talglm.memory import is_out_of_memory
from talglm.storage import Location, redact


class S3Option(NamedTuple):
    """What each table library calls one of the options for S3."""

    delta: str
    iceberg: str


S3_OPTIONS = {
    "key": S3Option("aws_access_key_id", "s3.access-key-id"),
    "secret": S3Option("aws_secret_access_key", "s3.secret-access-key"),
    "token": S3Option("aws_session_token", "s3.session-token"),
    "endpoint_url": S3Option("aws_endpoint_url", "s3.endpoint"),
}
"""The options that carry over between fsspec and the table libraries, by fsspec's names."""


@dataclass(frozen=True)
class DataFile:
    """One Parquet file of a table."""

    location: Location
    partition: Mapping[str, pa.Scalar]  # the columns that have one value in all its rows
    deleted: Callable[[], Array] | None = None  # gives the places in the file of its deleted rows


@dataclass(frozen=True)
class Snapshot:
    """One version of a table, as its library has planned it."""

    root: Location
    version: str  # such as "version 3"
    schema: pa.Schema
    files: Sequence[DataFile]
    # Given a file's schema, it returns what the file calls each of the table's columns that it has.
    stored_names: Callable[[pa.Schema], dict[str, str]]
    defaults: Mapping[str, Any] = field(default_factory=dict)  # for a column that a file lacks, if not null
    at: "Callable[[str], Snapshot] | None" = None  # opens another version, unless the user chose this one


@contextlib.contextmanager
def planning(kind: str, root: Location) -> Iterator[None]:
    """Turn any error of a table library into a DataError that names the table."""
    try:
        yield
    except Exception as error:  # the libraries' errors come in many classes
        if isinstance(error, TalglmError | ImportError | Warning) or is_out_of_memory(error):
            raise
        message = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip()  # without its colours
        raise DataError(redact(f"Cannot read the {kind} table {root}: {message}")) from None


def flattened(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return fsspec's options with those under `client_kwargs` at the top level."""
    return {**(options or {}).get("client_kwargs", {}), **(options or {})}


def field_ids(schema: pa.Schema) -> dict[int, str]:
    """Return the names of a file's columns by their field ids, which stay the same through a renaming."""
    return {
        int(f.metadata[b"PARQUET:field_id"]): f.name
        for f in schema
        if b"PARQUET:field_id" in (f.metadata or {})
    }


class TableSource(ParquetSource):
    """The Parquet files of a snapshot, read with the table's schema and without its deleted rows."""

    def __init__(self, snapshot: Snapshot, data: FileData, condition: Expression | None) -> None:
        self._snapshot = snapshot
        super().__init__(data, [snapshot.root], [], condition)
        self._listed = [file.location for file in snapshot.files]

    @property
    def _filter_columns(self) -> Sequence[str]:
        return self._condition.columns if self._condition else ()

    def _prune_partitions(self, files: Sequence[File]) -> list[Footer]:
        """Return the footers of the snapshot's files that the filter does not rule out by their partition."""
        planned = self._snapshot.files
        if not planned:
            raise NoRowsError(f"There are no rows in {self._snapshot.version} of {self}.")
        constants = {}
        for key in self._filter_columns:
            if all(key in file.partition for file in planned):
                values = pa.array([file.partition[key] for file in planned])
                constants[key] = conform(key, values, self.type_of(key))
        if self._condition and constants:
            planned = list(compress(planned, may_match(self._condition, constants, {}, len(planned))))
        if not planned:
            raise NoRowsError(
                f"No rows are left: the filter {self._condition} rules out every partition of {self}."
            )
        return for_each(self._footer, planned, self._snapshot.root)

    def _footer(self, planned: DataFile) -> Footer:
        """Read one file's footer, and return it in terms of the table's columns."""
        snapshot = self._snapshot
        info = planned.location.info()
        if info is None:
            raise DataError(
                f"{planned.location} is gone, although {snapshot.version} of {self} has it. It may have been "
                "vacuumed."
            )
        file = File.of(planned.location, info)
        with reading(file) as handle:
            reader = read_footer(file, handle)
            metadata = reader.metadata
            file_schema = reader.schema_arrow
        names = snapshot.stored_names(file_schema)
        names = {column: stored for column, stored in names.items() if column not in planned.partition}
        constants = {f.name: self._constant(planned, f) for f in snapshot.schema if f.name not in names}
        filtered = {column: names[column] for column in self._filter_columns if column in names}
        stored_bounds = bounds_of(metadata, file_schema, tuple(filtered.values()))
        bounds = {column: stored_bounds[name] for column, name in filtered.items() if name in stored_bounds}
        stored_complete = complete_columns(metadata, stored_bounds)
        complete = frozenset(column for column in bounds if filtered[column] in stored_complete)
        sizes, kept = _rows_left(planned, metadata)
        signature = (repr(list(names)).encode(), frozenset[str]())
        schema = FileSchema({column: snapshot.schema.field(column).type for column in names})
        shared = self._schemas.setdefault(signature, schema)
        return Footer(
            file, shared, constants, sizes, bounds, complete, checksum_of(file, metadata), names, kept
        )

    def _constant(self, planned: DataFile, column: pa.Field) -> pa.Scalar:
        """Return the value of a column that is not read from a file: its partition's, a default, or null."""
        if column.name in planned.partition:
            return planned.partition[column.name]
        if column.name in self._snapshot.defaults:
            return pa.scalar(self._snapshot.defaults[column.name], column.type)
        return pa.scalar(None)

    @property
    def columns(self) -> Sequence[str]:
        """The columns of the table's schema."""
        return list(self._snapshot.schema.names)

    @property
    def ordinary_columns(self) -> Sequence[str]:
        """All columns but a pandas frame's unnamed index."""
        return without_indexes(self.columns)

    def type_of(self, column: str) -> pa.DataType:
        """Return the type that the table's schema gives the column, whatever its files store."""
        return common_type(column, {self._snapshot.schema.field(column).type: str(self)})

    def types_for(self, encoding: Encoding) -> dict[str, pa.DataType]:
        """Return the types of a fitted model's columns. A table's schema leaves none of them open."""
        return self.types(encoding.spec.columns)

    def stored_type(self, column: str) -> pa.DataType | None:
        """Return the table's type for the column, since its files may store narrower ones."""
        return self.type_of(column)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        """Return the table's version."""
        return {str(self): self._snapshot.version}

    def as_of(self, fingerprint: Callable[[], Mapping[str, str]]) -> Source:
        """Return the table at a checkpoint's version, with a warning if it has moved on since."""
        if not self._snapshot.at:
            return self
        now = self._snapshot.version
        then = fingerprint().get(str(self), now)
        if then == now:
            return self
        warn(
            f"The fit goes on with {then} of {self}, as its checkpoint began. The table is now at {now}.",
            DataWarning,
        )
        return TableSource(replace(self._snapshot.at(then), at=None), self._data, self._condition)


def _rows_left(planned: DataFile, metadata: Any) -> tuple[dict[int, int], dict[int, pa.Array]]:
    """Return by row group how many rows are not deleted, and which. The second is empty without deletes."""
    sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    if not planned.deleted:
        return dict(enumerate(sizes)), {}
    is_kept = np.ones(metadata.num_rows, bool)
    is_kept[planned.deleted()] = False
    masks = dict(enumerate(np.split(is_kept, np.cumsum(sizes, dtype=int)[:-1])))
    n_kept = {group: int(mask.sum()) for group, mask in masks.items()}
    return n_kept, {group: pa.array(mask) for group, mask in masks.items()}

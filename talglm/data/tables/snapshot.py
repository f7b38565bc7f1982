"""One version of a table, as a source."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from talglm._types import Array
from talglm.data.column_types import common_type, conform
from talglm.data.files.listing import File, for_each
from talglm.data.files.pruning import bounds_of, may_match
from talglm.data.parquet.parquet_source import FileSchema, Footer, ParquetData, ParquetSource
from talglm.data.parquet.row_groups import reading
from talglm.data.source import Source, without_indexes
from talglm.errors import DataError, DataWarning, NoRowsError, TalglmError, warn
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.expression import Expression
from talglm.memory import is_out_of_memory
from talglm.storage import Location, redact

S3_OPTIONS = {
    "key": ("aws_access_key_id", "s3.access-key-id"),
    "secret": ("aws_secret_access_key", "s3.secret-access-key"),
    "token": ("aws_session_token", "s3.session-token"),
    "endpoint_url": ("aws_endpoint_url", "s3.endpoint"),
}
"""By fsspec's name, those of deltalake and of pyiceberg."""


@dataclass(frozen=True)
class DataFile:
    location: Location
    partition: Mapping[str, pa.Scalar]
    deleted: Callable[[], Array] | None = None  # the rows' places in the file


@dataclass(frozen=True)
class Snapshot:
    root: Location
    version: str  # such as "version 3"
    schema: pa.Schema
    files: Sequence[DataFile]
    # Of the table's columns that a file of this schema has.
    stored_names: Callable[[pa.Schema], dict[str, str]]
    defaults: Mapping[str, Any] = field(default_factory=dict)  # for the others, if not null
    at: "Callable[[str], Snapshot] | None" = None  # another version, unless the user has chosen this one


@contextlib.contextmanager
def planning(kind: str, root: Location) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the libraries' errors come in many classes
        if isinstance(error, TalglmError | ImportError | Warning) or is_out_of_memory(error):
            raise
        said = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip()  # without its colours
        raise DataError(redact(f"Cannot read the {kind} table {root}: {said}")) from None


def flattened(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """fsspec takes some of S3's options under `client_kwargs` too."""
    return {**(options or {}).get("client_kwargs", {}), **(options or {})}


def field_ids(schema: pa.Schema) -> dict[int, str]:
    return {
        int(f.metadata[b"PARQUET:field_id"]): f.name
        for f in schema
        if b"PARQUET:field_id" in (f.metadata or {})
    }


class TableSource(ParquetSource):
    def __init__(self, snapshot: Snapshot, data: ParquetData, condition: Expression | None) -> None:
        self._snapshot = snapshot
        super().__init__(data, [snapshot.root], [], condition)

    def _prune_partitions(self, files: Sequence[File]) -> list[Footer]:
        planned, condition = self._snapshot.files, self._condition
        if not planned:
            raise NoRowsError(f"There are no rows in {self._snapshot.version} of {self}.")
        keys = [
            key
            for key in (condition.columns if condition else ())
            if all(key in f.partition for f in planned)
        ]
        if condition and keys:
            constants = {
                k: conform(k, pa.array([f.partition[k] for f in planned]), self.type_of(k)) for k in keys
            }
            planned = [*compress(planned, may_match(condition, constants, {}, len(planned)))]
        if not planned:
            raise NoRowsError(
                f"No rows are left: the filter {condition} rules out every partition of {self}."
            )
        return for_each(self._footer, planned, self._snapshot.root)

    def _footer(self, planned: DataFile) -> Footer:
        snapshot = self._snapshot
        if (info := planned.location.info()) is None:
            raise DataError(
                f"{planned.location} is gone, although {snapshot.version} of {self} has it. It may have been "
                "vacuumed."
            )
        with reading(file := File.of(planned.location, info)) as handle:
            reader = pq.ParquetFile(handle, coerce_int96_timestamp_unit="us")
            metadata, stored = reader.metadata, reader.schema_arrow
        names = {
            name: own for name, own in snapshot.stored_names(stored).items() if name not in planned.partition
        }
        constants = {
            f.name: planned.partition.get(
                f.name,
                pa.scalar(snapshot.defaults.get(f.name), f.type if f.name in snapshot.defaults else None),
            )
            for f in snapshot.schema
            if f.name not in names
        }
        filtered = [name for name in (self._condition.columns if self._condition else ()) if name in names]
        found = bounds_of(metadata, stored, tuple(names[name] for name in filtered))
        ends = np.cumsum([metadata.row_group(g).num_rows for g in range(metadata.num_row_groups)], dtype=int)
        sizes, kept = dict(enumerate(np.diff(ends, prepend=0).tolist())), {}
        if planned.deleted:
            is_kept = np.ones(metadata.num_rows, bool)
            is_kept[planned.deleted()] = False
            by_group = dict(enumerate(np.split(is_kept, ends[:-1])))
            sizes = {g: int(each.sum()) for g, each in by_group.items()}
            kept = {g: pa.array(each) for g, each in by_group.items()}
        schema = self._schemas.setdefault(
            (repr([*names]).encode(), frozenset()),
            FileSchema({name: snapshot.schema.field(name).type for name in names}),
        )
        bounds = {name: found[names[name]] for name in filtered if names[name] in found}
        return Footer(file, schema, constants, sizes, bounds, names, kept)

    @property
    def columns(self) -> Sequence[str]:
        return list(self._snapshot.schema.names)

    @property
    def ordinary_columns(self) -> Sequence[str]:
        return without_indexes(self.columns)

    def type_of(self, column: str) -> pa.DataType:
        return common_type(column, {self._snapshot.schema.field(column).type: str(self)})

    def types_for(self, encoding: Encoding) -> dict[str, pa.DataType]:
        return self.types(encoding.spec.columns)

    def stored_type(self, column: str) -> pa.DataType | None:
        return Source.stored_type(self, column)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        return {str(self): self._snapshot.version}

    def as_of(self, fingerprint: Callable[[], Mapping[str, str]]) -> Source:
        now, at = self._snapshot.version, self._snapshot.at
        if not at or (then := fingerprint().get(str(self), now)) == now:
            return self
        warn(
            f"The fit goes on with {then} of {self}, as its checkpoint began. The table is now at {now}.",
            DataWarning,
        )
        return TableSource(replace(at(then), at=None), self._data, self._condition)

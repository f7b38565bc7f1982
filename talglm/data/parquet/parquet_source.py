"""A set of Parquet files as one table, from their footers alone."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from talglm.data.column_types import common_type
from talglm.data.files.listing import File, check_all_unchanged, for_each, keys_in_paths, paths_in
from talglm.data.files.partitions import partition_of, partition_table
from talglm.data.files.pruning import (
    Bounds,
    bounds_of,
    joined,
    may_match_rows,
    read_unless_ruled_out,
    statistics_of,
)
from talglm.data.level_order import Declaration, declaration_in, declared_order, needs_declaration
from talglm.data.parquet.row_groups import ParquetChunk, Span, footer_of, reading
from talglm.data.source import Chunks, Source, chunk_rows
from talglm.data.writer_types import categorical_keys, declared_schema
from talglm.errors import DataError, check_number, listing
from talglm.formula.coding.column_kinds import is_text_in
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.values import TIME_TEXT, is_text
from talglm.storage import Location, PathLike, redact

_FILES_PER_CHUNK = 128


@dataclass(frozen=True)
class ParquetData:
    """Parquet files and how to read them. Made by `read_parquet`."""

    paths: tuple[str, ...] = field(repr=False)
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    chunk_bytes: int | None = None

    def __repr__(self) -> str:
        return f"read_parquet({listing(repr(redact(path)) for path in self.paths)})"


def read_parquet(
    path: PathLike | Sequence[PathLike],
    storage_options: Mapping[str, Any] | None = None,
    chunk_bytes: int | None = None,
) -> ParquetData:
    """Name Parquet data, with options for reading it. Nothing is read until it is used.

    `path` is a file, folder, glob or URL, or a list of them. `storage_options` go to fsspec.
    `chunk_bytes` is about how much decoded data one task takes; a row group is never split.

    >>> read_parquet("s3://bucket/claims/", storage_options={"anon": True})
    read_parquet('s3://bucket/claims/')
    """
    paths = paths_in(path, "Parquet")
    if chunk_bytes is not None:
        check_number("chunk_bytes", chunk_bytes, 1, whole=True)
    return ParquetData(paths, storage_options, chunk_bytes)


@dataclass(frozen=True, eq=False)
class FileSchema:
    """One object for all the files that have the same columns."""

    types: dict[str, pa.DataType]
    repeated: frozenset[str] = frozenset()
    indexes: frozenset[str] = frozenset()
    categorical_keys: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True)
class Footer:
    file: File
    schema: FileSchema
    partition: dict[str, pa.Scalar]  # those keys that are not also in the file
    row_groups: dict[int, int]  # their sizes; in the end, of those that have rows which the filter may match
    bounds: Bounds  # of the filter's columns
    names: Mapping[str, str] | None = None  # in a table, what the file calls each column
    kept: Mapping[int, pa.Array] | None = None  # by row group, the rows that a table has not deleted


class ParquetSource(Source):
    """The list of files is fixed here, so that every pass and every worker sees the same rows."""

    def __init__(
        self,
        data: ParquetData,
        roots: Sequence[Location],
        files: Sequence[File],
        condition: Expression | None,
    ) -> None:
        self._data, self._roots, self._condition = data, roots, condition
        self._schemas: dict[tuple[bytes, frozenset[str]], FileSchema] = {}
        self._orders: dict[str, pa.Array | None] = {}
        self._filter_types: dict[str, pa.DataType] = {}
        footers = self._prune_row_groups(self._prune_partitions(files))
        # Files without rows are often written with a careless schema.
        self._footers = [footer for footer in footers if footer.row_groups] or footers

    def __str__(self) -> str:
        return listing(self._roots, 3)

    def _prune_partitions(self, files: Sequence[File]) -> list[Footer]:
        """The footers of the files that the filter does not rule out by their paths."""
        keys = partition_table(files)

        def read(number: int) -> Footer:
            file = files[number]
            return self._read_footer(file, {key: keys[key][number] for key in partition_of(file)})

        footers = read_unless_ruled_out(
            files, self._condition, read, lambda footer: footer.schema.types, keys, str(self)
        )
        return list(footers.values())

    def _read_footer(self, file: File, partition: dict[str, pa.Scalar]) -> Footer:
        with reading(file) as handle:
            reader = pq.ParquetFile(handle, coerce_int96_timestamp_unit="us")
            metadata, schema = reader.metadata, reader.schema_arrow
            sizes = {g: metadata.row_group(g).num_rows for g in range(metadata.num_row_groups)}
            schema = declared_schema(schema, metadata)
            bounds = bounds_of(metadata, schema, self._condition.columns) if self._condition else {}
        factors = categorical_keys(schema, [key for key, v in partition.items() if not is_text(v.type)])
        signature = (schema.remove_metadata().serialize().to_pybytes(), factors)
        shared = self._schemas.get(signature) or self._schemas.setdefault(
            signature, _schema_of(schema, factors)
        )
        partition = {key: value for key, value in partition.items() if key not in shared.types}
        return Footer(file, shared, partition, sizes, bounds)

    def _prune_row_groups(self, footers: list[Footer]) -> list[Footer]:
        """Drop the row groups that are empty, or that the filter rules out by their statistics."""
        wanted = np.array([size > 0 for footer in footers for size in footer.row_groups.values()], bool)
        if self._condition and wanted.any():
            # Statistics and rows must be compared in one type and zone, whichever files are left.
            for column in self._condition.columns:
                holders = [f for f in footers if any(f.row_groups.values()) and _has(f, column)]
                with contextlib.suppress(DataError):  # it is raised later, if those files are left
                    if any(column in footer.schema.types for footer in holders):
                        self._filter_types[column] = _type_in(_variants_of(holders), column)
            bounds = joined([(f.bounds, len(f.row_groups)) for f in footers], self._filter_types)
            wanted &= may_match_rows(self._condition, bounds, partition_of(footers[0].file), len(wanted))
        flags = iter(wanted)
        return [
            replace(f, row_groups={g: size for g, size in f.row_groups.items() if next(flags)}, bounds={})
            for f in footers
        ]

    @cached_property
    def _variants(self) -> list[list[Footer]]:
        return _variants_of(self._footers)

    @property
    def columns(self) -> Sequence[str]:
        return self._columns

    @cached_property
    def _columns(self) -> list[str]:
        firsts = [footers[0] for footers in self._variants]
        return list(
            dict.fromkeys(name for first in firsts for name in (*first.schema.types, *first.partition))
        )

    @property
    def ordinary_columns(self) -> Sequence[str]:
        hidden = {name for footers in self._variants for name in footers[0].schema.indexes}
        hidden |= keys_in_paths(self._roots)
        return [name for name in self.columns if name not in hidden]

    def type_of(self, column: str) -> pa.DataType:
        kind = _type_in(self._variants, column)
        return self._filter_types.get(column, kind)

    def types_for(self, encoding: Encoding) -> dict[str, pa.DataType]:
        """The key of `s=01` reads as a number, unless the model knows it as text, from beside `s=2A`."""
        types = super().types_for(encoding)
        for column, kind in types.items():
            is_key = all(column in footers[0].partition for footers in self._variants)
            if is_key and not is_text(kind) and is_text_in(encoding, column):
                types[column] = pa.string()
        return types

    def stored_type(self, column: str) -> pa.DataType | None:
        found = _types_in([footers[0] for footers in self._variants], column)
        return None if len(found) == 1 else self.type_of(column)

    def chunks(self, columns: Sequence[str]) -> Chunks:
        orders = {column: order for column in columns if (order := self._order_of(column)) is not None}
        return Chunks.of([ParquetChunk(spans, orders) for spans in self._pack(len(columns))])

    def _order_of(self, column: str) -> pa.Array | None:
        """A categorical's levels, where they have to be put together from the files' dictionary pages."""

        def read(footer: Footer) -> Declaration | None:
            kind = footer.schema.types[column]
            with reading(footer.file) as handle:
                return declaration_in(handle, footer_of(footer.file), list(footer.row_groups), column, kind)

        if column not in self._orders:
            kinds = [footers[0].schema.types.get(column) for footers in self._variants]
            is_needed = all(kind is not None and needs_declaration(kind) for kind in kinds) and self.n_rows
            self._orders[column] = None
            if is_needed and (first := read(self._footers[0])) is not None:
                declarations = [first, *for_each(read, self._footers[1:], self._roots[0])]
                self._orders[column] = declared_order(declarations, self.type_of(column))
        return self._orders[column]

    @property
    def in_memory(self) -> bool:
        return "memory" in self._roots[0].fs.protocol

    @property
    def n_rows(self) -> int:
        return sum(sum(footer.row_groups.values()) for footer in self._footers)

    def _pack(self, n_columns: int) -> Iterator[tuple[Span, ...]]:
        """Whole row groups, in order, gathered into chunks of about equal size."""
        target = chunk_rows(self.n_rows, n_columns, self._data.chunk_bytes)
        held: list[tuple[Footer, list[int]]] = []
        rows = 0
        for footer in self._footers:
            for group, size in footer.row_groups.items():
                if held and (rows + size > target or len(held) == _FILES_PER_CHUNK):
                    yield _spans_of(held)
                    held, rows = [], 0
                if not held or held[-1][0] is not footer:
                    held.append((footer, []))
                held[-1][1].append(group)
                rows += size
        if held:
            yield _spans_of(held)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        return {str(f.file.location): f"{f.file.size} {f.file.version}" for f in self._footers}

    def landmarks(self) -> list[Location]:
        return [self._footers[0].file.location, self._footers[-1].file.location]

    def check_unchanged(self) -> None:
        check_all_unchanged([footer.file for footer in self._footers])


def _variants_of(footers: list[Footer]) -> list[list[Footer]]:
    """The files, grouped by the columns that they have."""
    variants: dict[tuple[FileSchema, tuple[str, ...]], list[Footer]] = {}
    for footer in footers:
        variants.setdefault((footer.schema, tuple(footer.partition)), []).append(footer)
    return list(variants.values())


def _has(footer: Footer, column: str) -> bool:
    return column in footer.partition or column in footer.schema.types


def _type_in(variants: list[list[Footer]], column: str) -> pa.DataType:
    firsts = [footers[0] for footers in variants]
    if all(column in first.partition and first.partition[column].type == TIME_TEXT for first in firsts):
        return TIME_TEXT
    try:
        return common_type(column, _types_in(firsts, column))
    except DataError:
        if len(variants) == 1:
            raise
    # A writer that sees only nulls has to guess their type. Such a file is no clash.
    with_values = [footer for footers in variants for footer in footers if _has_values(footer, column)]
    return common_type(column, _types_in(with_values, column))


def _types_in(footers: list[Footer], column: str) -> dict[pa.DataType, str]:
    found: dict[pa.DataType, str] = {}
    for footer in footers:
        place = str(footer.file.location)
        if column in footer.schema.repeated:
            raise DataError(f"{place} has more than one column named {column!r}.")
        if not _has(footer, column):
            raise DataError(
                f"{place} has no column {column!r}, which other files have. Add it, or leave it out."
            )
        kind = footer.partition[column].type if column in footer.partition else footer.schema.types[column]
        is_categorical = column in footer.schema.categorical_keys
        found.setdefault(pa.dictionary(pa.int32(), kind) if is_categorical else kind, place)
    return found


def _schema_of(schema: pa.Schema, factors: frozenset[str]) -> FileSchema:
    names = schema.names
    types = dict(zip(names, schema.types, strict=True))
    try:
        declared = {name for name in (schema.pandas_metadata or {})["index_columns"] if isinstance(name, str)}
    except (KeyError, TypeError, ValueError):
        declared = set()
    unnamed = {name for name in names if name.startswith(("__index_level_", "__null_dask_index__"))}
    repeated = {name for name in types if names.count(name) > 1} if len(types) < len(names) else ()
    return FileSchema(types, frozenset(repeated), frozenset(declared | unnamed), factors)


def _has_values(footer: Footer, column: str) -> bool:
    with reading(footer.file) as handle:
        statistics = statistics_of(pq.read_metadata(handle), column)
    return not all(s and s.has_null_count and s.num_values == 0 for s in statistics)


def _spans_of(held: list[tuple[Footer, list[int]]]) -> tuple[Span, ...]:
    return tuple(
        Span(
            footer.file,
            tuple(groups),
            sum(footer.row_groups[g] for g in groups),
            footer.partition,
            footer.names,
            pa.concat_arrays([footer.kept[g] for g in groups]) if footer.kept else None,
        )
        for footer, groups in held
    )

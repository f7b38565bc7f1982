"""A set of Parquet files as one table, from their footers alone."""

import contextlib
import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, starmap
from typing import Any

import numpy as np
import pyarrow as pa

from talglm.data.column_types import common_type
from talglm.data.files.identity import Listing, SourceFile
from talglm.data.files.listing import File, check_all_unchanged, for_each, keys_in_paths, paths_in
from talglm.data.files.partitions import partition_of, partition_table
from talglm.data.files.pruning import (
    bounds_of,
    complete_columns,
    joined_bounds,
    may_match_rows,
    read_unless_ruled_out,
    statistics_of,
)
from talglm.data.level_order import Declaration, declaration_in, declared_order, needs_declaration
from talglm.data.parquet.footers import FileSchema, Footer, checksum_of, source_files
from talglm.data.parquet.open_files import footer_of, read_footer, reading
from talglm.data.parquet.row_groups import ParquetChunk, Span
from talglm.data.source import Chunks, Source, chunk_rows
from talglm.data.writer_types import categorical_keys, declared_schema
from talglm.errors import DataError, check_number, listing
from talglm.formula.coding.column_kinds import text_columns_in
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.values import TIME_TEXT, is_text
from talglm.formula.spec import Spec
from talglm.storage import Location, PathLike, redact

_FILES_PER_CHUNK = 128  # at most, however few rows they have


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


class ParquetSource(Source):
    """Parquet files, whose list is fixed on opening, so that every pass and worker sees the same rows."""

    def __init__(
        self,
        data: ParquetData,
        roots: Sequence[Location],
        files: Sequence[File],
        condition: Expression | None,
    ) -> None:
        self._data = data
        self._roots = roots
        self._listed = [file.location for file in files]
        self._condition = condition
        self._schemas: dict[tuple[bytes, frozenset[str]], FileSchema] = {}
        self._orders: dict[str, pa.Array | None] = {}  # the declared levels of each column, once sought
        self._filter_types: dict[str, pa.DataType] = {}  # of the filter's columns, over all files
        self._expected: dict[str, None] = {}  # the columns that any read will want
        self._takes_ranges = True  # a web server may only send whole files
        footers = self._prune_row_groups(self._prune_partitions(files))
        # Files without rows are often written with a careless schema.
        self._footers = [footer for footer in footers if footer.row_groups] or footers
        self._whole = self._footers  # which give the types, even in a view of only some files

    def __str__(self) -> str:
        return listing(self._roots, 3)

    def _prune_partitions(self, files: Sequence[File]) -> list[Footer]:
        """Return the footers of the files that the filter does not rule out by their paths."""
        keys = partition_table(files)

        def read(number: int) -> Footer:
            file = files[number]
            return self._read_footer(file, {key: keys[key][number] for key in partition_of(file)})

        footers = read_unless_ruled_out(
            files, self._condition, read, lambda footer: footer.schema.types, keys, str(self)
        )
        return list(footers.values())

    def _read_footer(self, file: File, partition: dict[str, pa.Scalar]) -> Footer:
        """Return a file's footer. `partition` has the keys of its path."""
        with reading(file) as handle:
            reader = read_footer(file, handle)
            if not file.location.is_local and handle.ignores_ranges:
                self._takes_ranges = False
            metadata, schema = reader.metadata, reader.schema_arrow
            sizes = {g: metadata.row_group(g).num_rows for g in range(metadata.num_row_groups)}
            schema = declared_schema(schema, metadata)
            bounds = bounds_of(metadata, schema, self._condition.columns) if self._condition else {}
            complete = complete_columns(metadata, bounds)
            checksum = checksum_of(file, metadata)
        factors = categorical_keys(schema, [key for key, v in partition.items() if not is_text(v.type)])
        signature = (schema.remove_metadata().serialize().to_pybytes(), factors)
        shared = self._schemas.get(signature)
        if shared is None:  # of several threads that get here, the first one's object is kept
            shared = self._schemas.setdefault(signature, _schema_of(schema, factors))
        partition = {key: value for key, value in partition.items() if key not in shared.types}
        return Footer(file, shared, partition, sizes, bounds, complete, checksum)

    def _prune_row_groups(self, footers: list[Footer]) -> list[Footer]:
        """Return the footers without the row groups that are empty, or that their statistics rule out."""
        sizes = chain.from_iterable(footer.row_groups.values() for footer in footers)
        wanted = np.array([size > 0 for size in sizes], bool)
        if self._condition and wanted.any():
            self._filter_types = _filter_types_in(footers, self._condition)
            bounds = joined_bounds([(f.bounds, len(f.row_groups)) for f in footers], self._filter_types)
            wanted &= may_match_rows(self._condition, bounds, partition_of(footers[0].file), len(wanted))
        is_wanted = iter(wanted)
        pruned = []
        for footer in footers:
            row_groups = {group: size for group, size in footer.row_groups.items() if next(is_wanted)}
            pruned.append(replace(footer, row_groups=row_groups))
        return pruned

    @cached_property
    def _variants(self) -> list[list[Footer]]:
        """The files, grouped by the columns that they have."""
        return _variants_of(self._whole)

    @property
    def columns(self) -> Sequence[str]:
        """The columns and Hive keys that any file has."""
        return self._columns

    @cached_property
    def _columns(self) -> list[str]:
        """The value of `columns`, which is computed once."""
        names: list[str] = []
        for first, *_ in self._variants:
            names += [*first.schema.types, *first.partition]
        return list(dict.fromkeys(names))

    @property
    def ordinary_columns(self) -> Sequence[str]:
        """All columns but a frame's index, and the keys that the user's own path fixes."""
        hidden = keys_in_paths(self._roots)
        for footers in self._variants:
            hidden |= footers[0].schema.indexes
        return [name for name in self.columns if name not in hidden]

    def type_of(self, column: str) -> pa.DataType:
        """Return one type for the column in all files, which for the filter includes those it rules out."""
        kind = _type_in(self._variants, column)  # raises if a file that is left lacks the column
        return self._filter_types.get(column, kind)

    def types_for(self, encoding: Encoding) -> dict[str, pa.DataType]:
        """Return the types of a fitted model's columns, with text for any key that it knows as text.

        The key of `s=01` alone reads as a number, but the model may have seen it beside `s=2A`.
        """
        types = super().types_for(encoding)
        texts = text_columns_in(encoding)
        for column, kind in types.items():
            is_key = all(column in footers[0].partition for footers in self._variants)
            if is_key and not is_text(kind) and column in texts:
                types[column] = pa.string()
        return types

    def stored_type(self, column: str) -> pa.DataType | None:
        """Return None if all files store the column in one type, and otherwise their common type."""
        stored = _types_in([footers[0] for footers in self._variants], column)
        return None if len(stored) == 1 else self.type_of(column)

    def expect(self, columns: Sequence[str]) -> None:
        """Learn that some read of the session will want these columns."""
        self._expected |= dict.fromkeys(columns)

    def chunks(self, columns: Sequence[str]) -> Chunks:
        """Return chunks of whole row groups, each with the declared levels of the columns that need them."""
        is_local = all(footer.file.location.is_local for footer in self._footers)
        is_remote = not (is_local or self.in_memory) and self._takes_ranges
        # Remote chunks are the same for every read, so that each finds what the earlier ones downloaded.
        readable = self._expected | dict.fromkeys(columns) if is_remote else columns
        orders = {}
        for column in readable:
            if column not in self._orders:
                self._orders[column] = self._read_order(column)
            if self._orders[column] is not None:
                orders[column] = self._orders[column]
        chunks = Chunks.of([ParquetChunk(spans, orders) for spans in self._pack(len(readable))])
        return replace(chunks, remote_columns=columns) if is_remote else chunks

    def _read_order(self, column: str) -> pa.Array | None:
        """Return a categorical's levels from the files' dictionary pages, if they are needed and agree."""

        def read(footer: Footer) -> Declaration | None:
            kind = footer.schema.types[column]
            with reading(footer.file) as handle:
                return declaration_in(handle, footer_of(footer.file), list(footer.row_groups), column, kind)

        kinds = [footers[0].schema.types.get(column) for footers in self._variants]
        if not (all(kind is not None and needs_declaration(kind) for kind in kinds) and self.n_rows):
            return None
        first = read(self._whole[0])
        if first is None:  # spares opening the other files
            return None
        others = for_each(read, self._whole[1:], self._roots[0])
        return declared_order([first, *others], self.type_of(column))

    @property
    def in_memory(self) -> bool:
        """Whether the files are in fsspec's memory:// store, which workers cannot see."""
        return "memory" in self._roots[0].fs.protocol

    @property
    def n_rows(self) -> int:
        """The number of rows in the row groups that the filter has not ruled out."""
        return sum(sum(footer.row_groups.values()) for footer in self._footers)

    def _pack(self, n_columns: int) -> Iterator[tuple[Span, ...]]:
        """Yield the spans of each chunk: whole row groups, in order, and about equally many rows."""
        target = chunk_rows(self.n_rows, n_columns, self._data.chunk_bytes)
        chunk: list[tuple[Footer, list[int]]] = []  # each file with its row groups
        n_rows = 0
        for footer in self._footers:
            for group, size in footer.row_groups.items():
                if chunk and (n_rows + size > target or len(chunk) == _FILES_PER_CHUNK):
                    yield tuple(starmap(_span_of, chunk))
                    chunk = []
                    n_rows = 0
                if not chunk or chunk[-1][0] is not footer:
                    chunk.append((footer, []))
                chunk[-1][1].append(group)
                n_rows += size
        if chunk:
            yield tuple(starmap(_span_of, chunk))

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        """Return the size and version of each file."""
        return {str(f.file.location): f"{f.file.size} {f.file.version}" for f in self._footers}

    def files(self, spec: Spec) -> list[SourceFile]:
        """Return the files that have row groups which the filter may match."""
        footers = [footer for footer in self._footers if footer.row_groups]
        return source_files(footers, spec, self.types(spec.columns))

    def only(self, files: Collection[SourceFile]) -> Source:
        """Return a view of some of the files, with the types and the declared levels of all."""
        footers = [self._by_name[file.name] for file in files]
        view = copy.copy(self)
        view._footers = footers
        return view

    @cached_property
    def _by_name(self) -> dict[str, Footer]:
        return {str(footer.file.location): footer for footer in self._whole}

    def listing(self) -> Listing:
        """Return the user's paths, and the files that they mean."""
        return Listing(self._roots, set(map(str, self._listed)))

    def landmarks(self) -> list[Location]:
        """Return the first file and the last."""
        return [self._footers[0].file.location, self._footers[-1].file.location]

    def check_unchanged(self) -> None:
        """Raise a DataError if any file has changed or vanished since it was listed."""
        check_all_unchanged([footer.file for footer in self._footers])


def _variants_of(footers: list[Footer]) -> list[list[Footer]]:
    """Return the files, grouped by the columns and keys that they have."""
    variants: dict[tuple[FileSchema, tuple[str, ...]], list[Footer]] = {}
    for footer in footers:
        variants.setdefault((footer.schema, tuple(footer.partition)), []).append(footer)
    return list(variants.values())


def _has(footer: Footer, column: str) -> bool:
    return column in footer.partition or column in footer.schema.types


def _filter_types_in(footers: list[Footer], condition: Expression) -> dict[str, pa.DataType]:
    """Return the type of each of the filter's stored columns, over all the files that have rows.

    Statistics and rows must be compared in one type and zone, whichever files are left.
    """
    types = {}
    for column in condition.columns:
        holders = [footer for footer in footers if any(footer.row_groups.values()) and _has(footer, column)]
        if any(column in footer.schema.types for footer in holders):
            with contextlib.suppress(DataError):  # it is raised later, if those files are left
                types[column] = _type_in(_variants_of(holders), column)
    return types


def _type_in(variants: list[list[Footer]], column: str) -> pa.DataType:
    """Return one type for a column in all these groups of files, or raise a DataError if they clash."""
    firsts = [footers[0] for footers in variants]
    if all(column in first.partition and first.partition[column].type == TIME_TEXT for first in firsts):
        return TIME_TEXT
    try:
        return common_type(column, _types_in(firsts, column))
    except DataError:
        if len(variants) == 1:
            raise
    # A writer that sees only nulls has to guess their type. Such a file is no clash.
    with_values = [footer for footer in chain.from_iterable(variants) if _has_values(footer, column)]
    return common_type(column, _types_in(with_values, column))


def _types_in(footers: list[Footer], column: str) -> dict[pa.DataType, str]:
    """Return each type that the files have for a column, with the first file that has it."""
    places: dict[pa.DataType, str] = {}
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
        places.setdefault(pa.dictionary(pa.int32(), kind) if is_categorical else kind, place)
    return places


def _schema_of(schema: pa.Schema, factors: frozenset[str]) -> FileSchema:
    """Return what is kept of an Arrow schema. `factors` are the Hive keys that were categorical."""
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
    """Return False only if the file's statistics show that the column is all nulls."""
    statistics = statistics_of(footer_of(footer.file), column)
    return not all(s and s.has_null_count and s.num_values == 0 for s in statistics)


def _span_of(footer: Footer, groups: list[int]) -> Span:
    """Return what a task needs to read these row groups of a file."""
    n_rows = sum(footer.row_groups[group] for group in groups)
    kept = pa.concat_arrays([footer.kept[group] for group in groups]) if footer.kept else None
    return Span(footer.file, tuple(groups), n_rows, footer.partition, footer.names, kept)

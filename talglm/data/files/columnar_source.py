"""A set of Parquet or Feather files as one table, from their footers alone.

Both store their rows in *row groups*, in which each column can be read by itself.
"""

import contextlib
import copy
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from talglm.data.column_types import common_type
from talglm.data.files.footers import FileSchema, Footer, source_files
from talglm.data.files.identity import Listing, SourceFile
from talglm.data.files.listing import File, check_all_unchanged, for_each, keys_in_paths
from talglm.data.files.partitions import partition_of, partition_table
from talglm.data.files.pruning import joined_bounds, may_match_rows, read_unless_ruled_out
from talglm.data.level_order import Declaration, declared_order, in_orders, needs_declaration
from talglm.data.source import Chunk, Chunks, Source, Types, chunk_rows
from talglm.data.writer_types import categorical_keys
from talglm.errors import DataError, check_number, listing
from talglm.formula.coding.column_kinds import text_columns_in
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.values import TIME_TEXT, is_text
from talglm.formula.spec import Spec
from talglm.storage import Location, redact

_FILES_PER_CHUNK = 128  # at most, however few rows they have


@dataclass(frozen=True)
class FileData:
    """Files and how to read them."""

    paths: tuple[str, ...] = field(repr=False)
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    chunk_bytes: int | None = None

    def __post_init__(self) -> None:
        if self.chunk_bytes is not None:
            check_number("chunk_bytes", self.chunk_bytes, 1, whole=True)

    @property
    def shown_paths(self) -> str:
        """The first few paths in quotes, without any credentials."""
        return listing(repr(redact(path)) for path in self.paths)


class FileSpan(Protocol):
    """Some row groups of one file, which one task reads together."""

    @property
    def file(self) -> File:
        """The file."""

    @property
    def n_rows(self) -> int:
        """The number of rows in all the batches."""

    def batches(self, types: Types) -> Iterator[pa.RecordBatch]:
        """Yield the rows in the wanted types, with the partition's columns."""


S = TypeVar("S", bound=FileSpan)


@dataclass(frozen=True)
class SpansChunk(Generic[S]):
    """One task's row groups, from one file or several."""

    spans: tuple[S, ...]
    orders: Mapping[str, pa.Array]  # the declared levels of columns whose batches may not carry them

    @property
    def n_rows(self) -> int:
        """The number of rows in all the spans."""
        return sum(span.n_rows for span in self.spans)

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Yield the rows in the wanted types, each batch with the name of its file."""
        orders = {name: order for name, order in self.orders.items() if types.get(name) is not None}
        for span in self.spans:
            for batch in span.batches(types):
                yield str(span.file.location), in_orders(batch, orders)


RowGroups = Sequence[tuple[Footer, list[int]]]
"""Files, each with the numbers of some of its row groups."""


class ColumnarSource(Source):
    """Files whose list is fixed on opening, so that every pass and worker sees the same rows."""

    _may_download = False  # whether the chunks of remote files are `RemoteChunk`s

    def __init__(
        self,
        data: FileData,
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
        self._in_use: dict[File, None] = {}  # the files that were given to some read, by this or any view
        footers = self._prune_row_groups(self._prune_partitions(files))
        # Files without rows are often written with a careless schema.
        self._footers = [footer for footer in footers if footer.row_groups] or footers
        self._whole = self._footers  # which give the types, even in a view of only some files

    def __str__(self) -> str:
        return listing(self._roots, 3)

    @abstractmethod
    def _read_footer(self, file: File, partition: dict[str, pa.Scalar]) -> Footer:
        """Return a file's footer. `partition` has the keys of its path."""

    @abstractmethod
    def _chunk(self, row_groups: RowGroups, orders: Mapping[str, pa.Array]) -> Chunk:
        """Return the chunk that reads these row groups, with these declared levels of columns."""

    @abstractmethod
    def _declaration(self, footer: Footer, column: str) -> Declaration | None:
        """Return what a file says of a categorical's levels, or None if its batches must say it."""

    @abstractmethod
    def _has_values(self, footer: Footer, column: str) -> bool:
        """Return False only if the file has the column, and that is all nulls."""

    def _columns_of(
        self, schema: pa.Schema, partition: dict[str, pa.Scalar]
    ) -> tuple[FileSchema, dict[str, pa.Scalar]]:
        """Return a file's schema as all such files share it, and the keys that it does not store itself."""
        factors = categorical_keys(schema, [key for key, v in partition.items() if not is_text(v.type)])
        signature = (schema.remove_metadata().serialize().to_pybytes(), factors)
        shared = self._schemas.get(signature)
        if shared is None:  # of several threads that get here, the first one's object is kept
            shared = self._schemas.setdefault(signature, _schema_of(schema, factors))
        return shared, {key: value for key, value in partition.items() if key not in shared.types}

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

    def _prune_row_groups(self, footers: list[Footer]) -> list[Footer]:
        """Return the footers without the row groups that are empty, or that their statistics rule out."""
        sizes = chain.from_iterable(footer.row_groups.values() for footer in footers)
        wanted = np.array([size > 0 for size in sizes], bool)
        if self._condition and wanted.any():
            self._filter_types = self._filter_types_in(footers, self._condition)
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
        kind = self._type_in(self._variants, column)  # raises if a file that is left lacks the column
        return self._filter_types.get(column, kind)

    def _type_in(self, variants: list[list[Footer]], column: str) -> pa.DataType:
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
        with_values = [footer for footer in chain.from_iterable(variants) if self._has_values(footer, column)]
        return common_type(column, _types_in(with_values, column))

    def _filter_types_in(self, footers: list[Footer], condition: Expression) -> dict[str, pa.DataType]:
        """Return the type of each of the filter's stored columns, over all the files that have rows.

        Statistics and rows must be compared in one type and zone, whichever files are left.
        """
        types = {}
        with_rows = [footer for footer in footers if any(footer.row_groups.values())]
        for column in condition.columns:
            holders = [footer for footer in with_rows if _has(footer, column)]
            if any(column in footer.schema.types for footer in holders):
                with contextlib.suppress(DataError):  # it is raised later, if those files are left
                    types[column] = self._type_in(_variants_of(holders), column)
        return types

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
        self._in_use.update(dict.fromkeys(footer.file for footer in self._footers))
        is_local = all(footer.file.location.is_local for footer in self._footers)
        is_remote = not (is_local or self.in_memory) and self._may_download
        # Remote chunks are the same for every read, so that each finds what the earlier ones downloaded.
        readable = self._expected | dict.fromkeys(columns) if is_remote else columns
        orders = {}
        for column in readable:
            if column not in self._orders:
                self._orders[column] = self._read_order(column)
            if self._orders[column] is not None:
                orders[column] = self._orders[column]
        chunks = Chunks.of([self._chunk(row_groups, orders) for row_groups in self._pack(len(readable))])
        return replace(chunks, remote_columns=columns) if is_remote else chunks

    def _read_order(self, column: str) -> pa.Array | None:
        """Return a categorical's levels from the files' dictionaries, if they are needed and agree."""
        kinds = [footers[0].schema.types.get(column) for footers in self._variants]
        if not (all(kind is not None and needs_declaration(kind) for kind in kinds) and self.n_rows):
            return None
        read = partial(self._declaration, column=column)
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

    def _pack(self, n_columns: int) -> Iterator[RowGroups]:
        """Yield the row groups of each chunk: whole ones, in order, and with about equally many rows."""
        target = chunk_rows(self.n_rows, n_columns, self._data.chunk_bytes)
        chunk: list[tuple[Footer, list[int]]] = []  # each file with its row groups
        n_rows = 0
        for footer in self._footers:
            for group, size in footer.row_groups.items():
                if chunk and (n_rows + size > target or len(chunk) == _FILES_PER_CHUNK):
                    yield chunk
                    chunk = []
                    n_rows = 0
                if not chunk or chunk[-1][0] is not footer:
                    chunk.append((footer, []))
                chunk[-1][1].append(group)
                n_rows += size
        if chunk:
            yield chunk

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
        """Raise a DataError if any file that was read has changed or vanished since it was listed."""
        if self._in_use:
            check_all_unchanged(list(self._in_use))


def _variants_of(footers: list[Footer]) -> list[list[Footer]]:
    """Return the files, grouped by the columns and keys that they have."""
    variants: dict[tuple[FileSchema, tuple[str, ...]], list[Footer]] = {}
    for footer in footers:
        variants.setdefault((footer.schema, tuple(footer.partition)), []).append(footer)
    return list(variants.values())


def _has(footer: Footer, column: str) -> bool:
    return column in footer.partition or column in footer.schema.types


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

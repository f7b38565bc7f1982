"""A set of Feather files as one table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any

import pyarrow as pa

from talglm.data.feather.messages import Contents, contents_of
from talglm.data.feather.record_batches import FeatherSpan, RowGroup, reading
from talglm.data.files.columnar_source import ColumnarSource, FileData, RowGroups, SpansChunk
from talglm.data.files.footers import Footer
from talglm.data.files.identity import digest
from talglm.data.files.listing import File, paths_in
from talglm.data.level_order import Declaration
from talglm.data.source import CHUNK_BYTES
from talglm.data.writer_types import declared_type
from talglm.storage import PathLike

_ROWS_OF_A_PART = 1 << 16  # of a record batch that is too large for one task


class FeatherData(FileData):
    """Feather files and how to read them. Made by `read_feather`."""

    def __repr__(self) -> str:
        return f"read_feather({self.shown_paths})"


def read_feather(
    path: PathLike | Sequence[PathLike],
    storage_options: Mapping[str, Any] | None = None,
    chunk_bytes: int | None = None,
) -> FeatherData:
    """Name Arrow IPC (Feather) data, with options for reading it. Nothing is read until it is used.

    The arguments are those of `read_parquet`. The files may be in Arrow's file format or its stream format.

    >>> read_feather("s3://bucket/claims/", storage_options={"anon": True})
    read_feather('s3://bucket/claims/')
    """
    return FeatherData(paths_in(path, "Feather"), storage_options, chunk_bytes)


@dataclass(frozen=True, slots=True, kw_only=True)
class _FeatherFooter(Footer):
    """A footer that also says where each row group and each column is."""

    contents: Contents
    all_groups: Sequence[RowGroup]
    places: Mapping[str, int]


class FeatherSource(ColumnarSource):
    """Feather files. They have no statistics, so a filter can rule out only their partitions."""

    def _read_footer(self, file: File, partition: dict[str, pa.Scalar]) -> Footer:
        """Return a file's footer. `partition` has the keys of its path."""
        with reading(file) as handle:
            stored, contents = contents_of(file, handle)
            schema = pa.schema([field.with_type(declared_type(field)) for field in stored], stored.metadata)
        shared, partition = self._columns_of(schema, partition)
        groups = list(_row_groups(file, contents))
        return _FeatherFooter(
            file,
            shared,
            partition,
            row_groups={number: group.n_rows for number, group in enumerate(groups)},
            bounds={},
            complete=frozenset(),
            checksum="" if file.stamp else digest(contents),
            contents=contents,
            all_groups=groups,
            places={name: place for place, name in enumerate(schema.names)},
        )

    def _chunk(self, row_groups: RowGroups, orders: Mapping[str, pa.Array]) -> SpansChunk[FeatherSpan]:
        """Return the chunk that reads these row groups."""
        return SpansChunk(tuple(starmap(_span_of, row_groups)), orders)

    def _declaration(self, footer: Footer, column: str) -> Declaration | None:
        """Return an ordered categorical's dictionaries: the file's one, or all those of a stream."""
        assert isinstance(footer, _FeatherFooter)
        if not footer.schema.types[column].ordered:
            return None
        groups = list(footer.row_groups)
        if not footer.contents.may_change_dictionaries:
            groups = groups[:1]
        pages: list[pa.Array] = []
        for values in _values_in(footer, groups, column):
            if not (pages and pages[-1].equals(values.dictionary)):
                pages.append(values.dictionary)
        return Declaration(pages, is_enum=False)

    def _has_values(self, footer: Footer, column: str) -> bool:
        """Return False only if the file has the column, and that is all nulls. It is read up to a value."""
        if column not in footer.schema.types:
            return True
        parts = _values_in(footer, list(footer.row_groups), column)
        return any(values.null_count < len(values) for values in parts)


def _row_groups(file: File, contents: Contents) -> Iterator[RowGroup]:
    """Yield each record batch that has rows; or a large one in parts, if those can be read by themselves."""
    for number, batch in enumerate(contents.batches):
        is_large = batch.end - batch.start > CHUNK_BYTES
        is_divided = is_large and file.location.is_local and not batch.is_compressed
        step = _ROWS_OF_A_PART if is_divided else max(batch.n_rows, 1)
        for first_row in range(0, batch.n_rows, step):
            yield RowGroup(number, batch, first_row, min(step, batch.n_rows - first_row))


def _span_of(footer: Footer, numbers: list[int]) -> FeatherSpan:
    """Return what a task needs to read these row groups of a file."""
    assert isinstance(footer, _FeatherFooter)
    groups = [footer.all_groups[number] for number in numbers]
    needed = footer.contents.needed_by(groups[0].batch)
    return FeatherSpan(footer.file, groups, needed, footer.places, footer.partition)


def _values_in(footer: Footer, numbers: list[int], column: str) -> Iterator[pa.Array]:
    """Yield a column of these row groups as it is stored, a batch at a time."""
    if numbers:
        for batch in _span_of(footer, numbers).batches({column: None}):
            yield batch.column(0)

"""A set of Parquet files as one table."""

from collections.abc import Mapping, Sequence
from itertools import starmap
from typing import Any

import pyarrow as pa

from talglm.data.files.columnar_source import ColumnarSource, FileData, RowGroups
from talglm.data.files.footers import Footer
from talglm.data.files.identity import Listing
from talglm.data.files.listing import File, paths_in
from talglm.data.files.notes import Notebook
from talglm.data.files.pruning import bounds_of, complete_columns, statistics_of
from talglm.data.level_order import Declaration, declaration_in
from talglm.data.parquet.notes import FooterNotes
from talglm.data.parquet.open_files import checksum_of, footer_of, read_footer, reading
from talglm.data.parquet.row_groups import ParquetChunk, Span
from talglm.data.writer_types import declared_schema
from talglm.formula.expressions.expression import Expression
from talglm.storage import Location, PathLike


class ParquetData(FileData):
    """Parquet files and how to read them. Made by `read_parquet`."""

    def __repr__(self) -> str:
        return f"read_parquet({self.shown_paths})"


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
    return ParquetData(paths_in(path, "Parquet"), storage_options, chunk_bytes)


class ParquetSource(ColumnarSource):
    """Parquet files, whose statistics may rule out row groups, and whose remote columns are downloaded."""

    _may_download = True

    def __init__(
        self,
        data: FileData,
        roots: Sequence[Location],
        files: Sequence[File],
        condition: Expression | None,
        notebook: Notebook | None = None,
    ) -> None:
        self._notes = None
        if notebook:
            listing = Listing(roots, {str(file.location) for file in files})
            self._notes = FooterNotes(notebook, listing, condition.columns if condition else ())
        super().__init__(data, roots, files, condition)
        if self._notes:
            self._notes.save()

    def _read_footer(self, file: File, partition: dict[str, pa.Scalar]) -> Footer:
        """Return a file's footer, from the notes if they have it. `partition` has the keys of its path."""
        if not self._notes:
            return self._footer_in(file, partition)
        footer = self._notes.recall(file, partition)
        if not footer:
            footer = self._footer_in(file, partition)
            self._notes.take(footer, partition)
        return footer

    def _footer_in(self, file: File, partition: dict[str, pa.Scalar]) -> Footer:
        """Open the file, and return its footer."""
        with reading(file) as handle:
            reader = read_footer(file, handle)
            if not file.location.is_local and handle.ignores_ranges:
                self._may_download = False  # a web server may only send whole files
            metadata, schema = reader.metadata, reader.schema_arrow
            sizes = {g: metadata.row_group(g).num_rows for g in range(metadata.num_row_groups)}
            schema = declared_schema(schema, metadata)
            bounds = bounds_of(metadata, schema, self._condition.columns) if self._condition else {}
            complete = complete_columns(metadata, bounds)
            checksum = checksum_of(file, metadata)
        shared, partition = self._columns_of(schema, partition)
        return Footer(file, shared, partition, sizes, bounds, complete, checksum)

    def _chunk(self, row_groups: RowGroups, orders: Mapping[str, pa.Array]) -> ParquetChunk:
        """Return the chunk that reads these row groups."""
        return ParquetChunk(tuple(starmap(_span_of, row_groups)), orders)

    def _declaration(self, footer: Footer, column: str) -> Declaration | None:
        """Return what the file's dictionary pages say of a categorical's levels."""
        kind = footer.schema.types[column]
        with reading(footer.file) as handle:
            return declaration_in(handle, footer_of(footer.file), list(footer.row_groups), column, kind)

    def _has_values(self, footer: Footer, column: str) -> bool:
        """Return False only if the file's statistics show that the column is all nulls."""
        statistics = statistics_of(footer_of(footer.file), column)
        return not all(s and s.has_null_count and s.num_values == 0 for s in statistics)


def _span_of(footer: Footer, groups: list[int]) -> Span:
    """Return what a task needs to read these row groups of a file."""
    n_rows = sum(footer.row_groups[group] for group in groups)
    kept = pa.concat_arrays([footer.kept[group] for group in groups]) if footer.kept else None
    return Span(footer.file, tuple(groups), n_rows, footer.partition, footer.names, kept)

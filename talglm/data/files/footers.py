"""What is kept of the footers of Parquet or Feather files, and what they show of each file's identity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pyarrow as pa

from talglm.data.column_types import conform, value_type
from talglm.data.files.identity import SourceFile, bytes_digest, columns_read, digest, readings_of, version_of
from talglm.data.files.listing import File
from talglm.data.files.pruning import Bounds, filters_left, joined_bounds
from talglm.formula.expressions.expression import Expression
from talglm.formula.spec import Spec


@dataclass(frozen=True, eq=False)
class FileSchema:
    """The columns of a file. Files with the same columns share one object, so identity compares them."""

    types: dict[str, pa.DataType]
    repeated: frozenset[str] = frozenset()  # names that several columns have
    indexes: frozenset[str] = frozenset()  # columns that were a pandas or Dask frame's index
    categorical_keys: frozenset[str] = frozenset()  # Hive keys that were categorical columns


@dataclass(frozen=True, slots=True)
class Footer:
    """What is kept of one file's metadata."""

    file: File
    schema: FileSchema
    partition: dict[str, pa.Scalar]  # those keys that are not also in the file
    row_groups: dict[int, int]  # their sizes; in the end, of those that have rows which the filter may match
    bounds: Bounds  # of the filter's columns, in all the row groups
    complete: frozenset[str]  # those of them that have a value in every row
    checksum: str  # of the metadata, if the file has no stamp
    names: Mapping[str, str] | None = None  # in a table, what the file calls each column
    kept: Mapping[int, pa.Array] | None = None  # by row group, the rows that a table has not deleted

    @property
    def n_groups(self) -> int:
        """The number of the file's row groups, as far as its bounds or those that are left show it."""
        n_bounded = (len(least) for least, _ in self.bounds.values())
        return max([*n_bounded, max(self.row_groups, default=-1) + 1])


def source_files(footers: Sequence[Footer], spec: Spec, types: Mapping[str, pa.DataType]) -> list[SourceFile]:
    """Return the files as a model reads them. `types` are those of its columns."""
    filters = _filters_left(footers, spec.roles.get("filter"), types)
    files = []
    for footer, left, reading in zip(footers, filters, readings_of(spec, types, filters), strict=True):
        kept = [bytes_digest(np.packbits(mask)) for mask in (footer.kept or {}).values()]
        # A Hive key is in the file's name. A table may give a file other values, or map it to other columns.
        layout = []
        if footer.names is not None:
            layout = [_place_in(footer, column) for column in columns_read(spec, left)]
        files.append(
            SourceFile(
                name=str(footer.file.location),
                version=version_of(footer.file, footer.checksum, kept),
                reading=digest(reading, footer.row_groups, layout),
                n_bytes=footer.file.size,
                n_rows=sum(footer.row_groups.values()),
            )
        )
    return files


def _place_in(footer: Footer, column: str) -> str:
    """Return what a table's file calls a column, or else the one value that the column has in it."""
    if footer.names and column in footer.names:
        return f"column {footer.names[column]}"
    return f"value {footer.partition[column]}"


def _filters_left(
    footers: Sequence[Footer], condition: Expression | None, types: Mapping[str, pa.DataType]
) -> list[tuple[str, ...]]:
    """Return for each file what is left of the filter in its row groups, by its partition and bounds."""
    if condition is None or not footers:
        return [("",) * len(footer.row_groups) for footer in footers]
    # Each row group is a part, even one that is ruled out.
    counts = [footer.n_groups for footer in footers]
    owners = np.repeat(np.arange(len(footers)), counts)
    constants = {}
    stored_types = {}
    for column in condition.columns:
        if all(column in footer.partition for footer in footers):
            constants[column] = _partition_values(footers, column, types[column]).take(owners)
        else:
            stored_types[column] = types[column]
    sure_bounds = [{column: footer.bounds[column] for column in footer.complete} for footer in footers]
    bounds = joined_bounds(list(zip(sure_bounds, counts, strict=True)), stored_types)
    by_group = filters_left(condition, constants, bounds, len(owners))
    firsts = accumulate(counts, initial=0)
    return [
        tuple(by_group[first + group] for group in footer.row_groups)
        for footer, first in zip(footers, firsts, strict=False)
    ]


def _partition_values(footers: Sequence[Footer], column: str, kind: pa.DataType) -> pa.Array:
    """Return a partition column's value in each file, in the type that its rows are read as."""
    values = (pa.repeat(footer.partition[column], 1) for footer in footers)
    return pa.concat_arrays(conform(column, value, value_type(kind)) for value in values)

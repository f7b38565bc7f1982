"""Plans the files of a Delta table, through `deltalake`."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.tables.snapshot import S3_OPTIONS, DataFile, Snapshot, field_ids, flattened, planning
from talglm.errors import DataError, import_extra, listing
from talglm.storage import Location

# The reader features that talglm honours. A table that needs any other is refused.
_HONOURED = {
    "columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview",
    "v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantType-preview",
}  # fmt: skip
_NEWEST_READER = 3  # the version of Delta's reader protocol


def at_path(root: Location, options: Mapping[str, Any] | None, version: str | None = None) -> Snapshot:
    """Return the table in a folder, at the `version` of an earlier snapshot or else at its newest.

    `options` are fsspec's.
    """
    delta_options = _delta_options(options)
    with planning("Delta", root):
        number = int(version.split()[1]) if version else None
        table = import_extra("deltalake", "delta").DeltaTable(str(root), number, delta_options or None)
    return replace(of_table(table, options), root=root, at=partial(at_path, root, options))


def _delta_options(fsspec_options: Mapping[str, Any] | None) -> dict[str, str]:
    """Return deltalake's options for the same S3 keys and endpoint."""
    given = flattened(fsspec_options)
    options = {S3_OPTIONS[name].delta: str(value) for name, value in given.items() if name in S3_OPTIONS}
    if given.get("anon"):
        options["aws_skip_signature"] = "true"
    endpoint = options.get("aws_endpoint_url") or os.environ.get("AWS_ENDPOINT_URL", "")
    if endpoint.startswith("http:"):
        options["allow_http"] = "true"
    return options


def _fsspec_options(table: Any) -> dict[str, Any]:
    """Return fsspec's options for the S3 keys and endpoint that a `DeltaTable` was opened with."""
    given = {name.lower(): value for name, value in (getattr(table, "_storage_options", None) or {}).items()}
    options = {}
    for name, option in S3_OPTIONS.items():
        for spelling in (option.delta, option.delta.removeprefix("aws_")):
            if spelling in given:
                options[name] = given[spelling]
    return options


def of_table(table: Any, options: Mapping[str, Any] | None = None) -> Snapshot:
    """Return the snapshot that a `DeltaTable` is at. Without fsspec's `options`, take the table's own."""
    if options is None:
        options = _fsspec_options(table)
    root = _location(table.table_uri.rstrip("/"), options)
    with planning("Delta", root):
        _check_protocol(table.protocol(), root)
        metadata = table.metadata()
        schema = pa.schema(table.schema().to_arrow())
        mode = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
        mapping = _ColumnMapping(root, mode, {field.name: field.metadata for field in table.schema().fields})
        files = _data_files(table, root, schema, mapping, options)
    return Snapshot(root, f"version {table.version()} ({metadata.id})", schema, files, mapping.stored_names)


def _check_protocol(protocol: Any, root: Location) -> None:
    """Raise a DataError if the table needs a feature or a version of the reader that talglm lacks."""
    unknown = sorted(set(protocol.reader_features or ()) - _HONOURED)
    if unknown:
        raise DataError(f"{root} needs the Delta feature {listing(unknown)}, which talglm does not honour.")
    if protocol.min_reader_version > _NEWEST_READER:
        raise DataError(f"{root} needs version {protocol.min_reader_version} of Delta's reader protocol.")


class _ColumnMapping:
    """How a table's files name its columns. `mode` is "none", "name" or "id", as in Delta's protocol."""

    def __init__(self, root: Location, mode: str, field_metadata: Mapping[str, Mapping[str, Any]]) -> None:
        self._root = root
        self._mode = mode
        self._field_metadata = field_metadata
        self.physical_names = {
            column: column if mode == "none" else metadata["delta.columnMapping.physicalName"]
            for column, metadata in field_metadata.items()
        }

    def stored_names(self, stored: pa.Schema) -> dict[str, str]:
        """Return what a file of this schema calls each of the table's columns that it has."""
        if self._mode == "id":
            by_id = field_ids(stored)
            if not by_id:
                raise DataError(f"{self._root} maps its columns by id, but one of its files has no ids.")
            ids = {column: int(m["delta.columnMapping.id"]) for column, m in self._field_metadata.items()}
            return {column: by_id[number] for column, number in ids.items() if number in by_id}
        by_folded = {name.casefold(): name for name in stored.names}  # Delta ignores case
        folded = {column: name.casefold() for column, name in self.physical_names.items()}
        return {column: by_folded[name] for column, name in folded.items() if name in by_folded}


def _data_files(
    table: Any, root: Location, schema: pa.Schema, mapping: _ColumnMapping, options: Mapping[str, Any]
) -> list[DataFile]:
    """Return the table's files, oldest first, each with its partition values and its deleted rows."""
    actions = pa.table(table.get_add_actions())
    actions = actions.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    partition_columns = table.metadata().partition_columns
    masks = {_location(path, options).path: mask for path, mask in _deletion_vectors(table)}
    files = []
    for number, path in enumerate(actions["path"].to_pylist()):
        is_absolute = "://" in path or path.startswith("file:")
        location = _location(path, options) if is_absolute else root / unquote(path)
        partition = {}
        for column in partition_columns:
            values = actions["partition"][number]
            name = column if column in values else mapping.physical_names[column]
            partition[column] = values[name].cast(schema.field(column).type)
        mask = masks.pop(location.path, None)
        files.append(DataFile(location, partition, None if mask is None else partial(_false_places, mask)))
    if masks:
        raise DataError(
            f"{root} has a deletion vector for {next(iter(masks))}, which is not among its files."
        )
    return files


def _location(url: str, options: Mapping[str, Any]) -> Location:
    """Return the place of one of Delta's paths or URLs, which are percent-encoded."""
    is_local = url.startswith("file:") or "://" not in url
    if ":/" in url:
        url = unquote(url).replace("s3a://", "s3://", 1)
    return Location.of(url, None if is_local else options)


def _deletion_vectors(table: Any) -> Iterator[tuple[str, pa.Array]]:
    """Yield the path of each file that has deleted rows, with a boolean that is True for a row it keeps."""
    if "deletionVectors" not in (table.protocol().reader_features or ()):
        return
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for path, is_kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
            yield path.as_py(), is_kept.values


def _false_places(mask: pa.Array) -> Array:
    return np.flatnonzero(~np.asarray(mask))

"""Plans the files of an Iceberg table, through `pyiceberg`."""

import re
import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from talglm._types import Array
from talglm.data.tables.snapshot import S3_OPTIONS, DataFile, Snapshot, field_ids, flattened, planning
from talglm.errors import DataError, DataWarning, SpecError, import_extra, warn
from talglm.storage import Location

_METADATA = re.compile(r"v?([0-9]+)(-.*)?(\.gz)?\.metadata\.json")
_HINT = "version-hint.text"
_ASK_THE_CATALOG = "Pass the table from its catalog, or name a metadata file."


def at_path(root: Location, options: Mapping[str, Any] | None) -> Snapshot:
    """Return the table in a folder, or as one of its metadata files has it. `options` are fsspec's."""
    tables = import_extra("pyiceberg.table", "iceberg")
    given = flattened(options)
    properties = {S3_OPTIONS[name].iceberg: str(value) for name, value in given.items() if name in S3_OPTIONS}
    if given.get("anon"):
        properties["s3.anonymous"] = "true"
    is_chosen = root.name.endswith(".metadata.json")
    with planning("Iceberg", root):
        metadata_file = root if is_chosen else _current_metadata(root)
        table = tables.StaticTable.from_metadata(str(metadata_file), properties)

    def at(version: str) -> Snapshot:
        with planning("Iceberg", root):
            return replace(of_scan(table.scan(snapshot_id=int(version.split()[1])), options), root=root)

    try:
        return replace(of_scan(table.scan(), options), root=root, at=None if is_chosen else at)
    except DataError as error:
        written_at = _location(table.metadata.location, options)
        if root.path.startswith(written_at.path.rstrip("/") + "/") or root.path == written_at.path:
            raise
        raise DataError(
            f"{error}\nThe table was written at {written_at}, and its metadata names its files by their full "
            "paths. If it was moved or copied, put it back, or rewrite those paths with Iceberg's "
            "rewrite_table_path."
        ) from None


def _current_metadata(root: Location) -> Location:
    """Return the metadata file that has the table's current state, as far as its folder can say."""
    entries = {file.name: file for file, _ in (root / "metadata").entries()}
    versions: dict[int, list[str]] = {}
    for match in filter(None, map(_METADATA.fullmatch, entries)):
        versions.setdefault(int(match[1]), []).append(match[0])
    last = max(versions, default=0)
    newest = versions.get(last, [])
    hint = entries[_HINT].read().decode(errors="replace").strip() if _HINT in entries else ""
    hinted = [name for name in entries if hint and name in (hint, f"{hint}.metadata.json")]
    if hinted and (hinted[0] in newest or not _METADATA.fullmatch(hinted[0])):
        return entries[hinted[0]]
    if len(newest) != 1:
        raise DataError(f"Only its catalog can say which metadata of {root} is current. {_ASK_THE_CATALOG}")
    # Hadoop's catalog commits by making the next vN, and updates the hint afterwards, if it can.
    is_committed = hint.isdecimal() and int(hint) <= last and newest[0].startswith(f"v{last}.")
    if not is_committed and hint != str(last):
        warn(
            f"{root} is read at its newest metadata, {newest[0]}, which a failed commit may have left. "
            f"{_ASK_THE_CATALOG}",
            DataWarning,
        )
    return entries[newest[0]]


def _location(url: str, options: Mapping[str, Any] | None) -> Location:
    """Return the place of one of Iceberg's paths or URLs. Only a store is given the options."""
    url = re.sub("^s3[an]://", "s3://", url)
    return Location.of(url, options if "://" in url and not url.startswith("file:") else None)


def of_scan(scan: Any, options: Mapping[str, Any] | None = None) -> Snapshot:
    """Return the snapshot that a pyiceberg scan chooses. Without fsspec's `options`, take the table's own."""
    from pyiceberg.expressions import AlwaysTrue
    from pyiceberg.io.pyarrow import schema_to_pyarrow

    if scan.row_filter != AlwaysTrue() or scan.limit is not None:
        raise SpecError("An Iceberg scan may choose a snapshot and columns. Choose its rows with filter=.")
    metadata = scan.table_metadata
    if options is None:
        given = scan.io.properties
        options = {
            name: given[option.iceberg] for name, option in S3_OPTIONS.items() if option.iceberg in given
        }
    root = _location(metadata.location, options)
    with planning("Iceberg", root):
        fields = {field.field_id: field for field in scan.projection().fields}
        schema = schema_to_pyarrow(scan.projection(), include_field_ids=False)
        deletes = _Deletes(scan.io, root)
        files = []
        for task in scan.plan_files():  # which refuses equality deletes, by name
            _check_plain_parquet(task.file, root)
            partition = _partition_of(task.file, metadata, fields, schema)
            deleted = partial(deletes.places_in, task) if task.delete_files else None
            files.append(DataFile(_location(task.file.file_path, options), partition, deleted))
        ids_by_name = {}  # for files that were added to the table without field ids
        for mapped in metadata.name_mapping() or ():
            ids_by_name.update(dict.fromkeys(mapped.names, mapped.field_id))
        snapshot = scan.snapshot()

    def stored_names(stored: pa.Schema) -> dict[str, str]:
        by_id = field_ids(stored) or {ids_by_name[name]: name for name in stored.names if name in ids_by_name}
        if not by_id:
            raise DataError(f"A file of {root} has no field ids, and the table has no mapping of names.")
        return {field.name: by_id[number] for number, field in fields.items() if number in by_id}

    defaults = {f.name: f.initial_default for f in fields.values() if f.initial_default is not None}
    version = f"snapshot {snapshot.snapshot_id if snapshot else 0} (schema {scan.projection().schema_id})"
    return Snapshot(root, version, schema, files, stored_names, defaults)


def _check_plain_parquet(file: Any, root: Location) -> None:
    """Raise a DataError if one of the table's files is encrypted, or in another format."""
    kind = file.file_format.name
    if kind != "PARQUET" or file.key_metadata:
        raise DataError(
            f"{root} has {'encrypted' if kind == 'PARQUET' else kind} files, and talglm reads only "
            "plain Parquet."
        )


def _partition_of(
    file: Any, metadata: Any, fields: Mapping[int, Any], schema: pa.Schema
) -> dict[str, pa.Scalar]:
    """Return the columns that have one value in the file, since the table is partitioned by them as is."""
    from pyiceberg.transforms import IdentityTransform

    partition = {}
    for at, key in enumerate(metadata.specs()[file.spec_id].fields):
        if isinstance(key.transform, IdentityTransform) and key.source_id in fields:
            column = fields[key.source_id].name
            value = file.partition[at]
            value = getattr(value, "bytes", value)  # Arrow takes a UUID as its bytes
            partition[column] = pa.scalar(value, schema.field(column).type)
    return partition


class _Deletes:
    """The position deletes of a scan. A delete file may serve many data files, and is read once."""

    def __init__(self, io: Any, root: Location) -> None:
        self._io = io
        self._root = root
        self._places: dict[str, Mapping[str, Any]] = {}  # by delete file, and then by data file
        self._locks: dict[str, threading.Lock] = {}

    def places_in(self, task: Any) -> Array:
        """Return the places of the rows that are deleted from the task's data file."""
        with planning("Iceberg", self._root):
            lists = [self._read(file).get(task.file.file_path, ()) for file in task.delete_files]
            return np.concatenate([np.asarray(places, int) for places in lists])

    def _read(self, delete_file: Any) -> Mapping[str, Any]:
        """Return a delete file's places by data file. Other threads that want it wait for the one read."""
        path = delete_file.file_path
        with self._locks.setdefault(path, threading.Lock()):
            if path not in self._places:
                self._places[path] = _places_by_file(self._io, delete_file)
            return self._places[path]


def _places_by_file(io: Any, delete_file: Any) -> Mapping[str, Any]:
    """Return the places of the deleted rows, by the path of their data file."""
    from pyiceberg.io.pyarrow import _read_deletes  # it has no public way to read them apart from the rows

    if delete_file.file_format.name != "PARQUET":
        return dict(_read_deletes(io, delete_file))
    # pyiceberg would search all the rows once for each data file.
    with io.new_input(delete_file.file_path).open() as handle:
        rows = pq.ParquetFile(handle, read_dictionary=["file_path"]).read(["file_path", "pos"])
    lists = rows.unify_dictionaries().group_by("file_path").aggregate([("pos", "list")])
    return {
        path.as_py(): places.values
        for path, places in zip(lists["file_path"], lists["pos_list"], strict=True)
    }

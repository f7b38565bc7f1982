"""Iceberg tables, through `pyiceberg`."""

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
    """A table's folder, or one of its metadata files. `options` are fsspec's."""
    tables = import_extra("pyiceberg.table", "iceberg")
    flat = flattened(options)
    theirs = {S3_OPTIONS[name][1]: str(value) for name, value in flat.items() if name in S3_OPTIONS}
    theirs |= {"s3.anonymous": "true"} if flat.get("anon") else {}
    is_chosen = root.name.endswith(".metadata.json")
    with planning("Iceberg", root):
        table = tables.StaticTable.from_metadata(str(root if is_chosen else _current(root)), theirs)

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


def _current(root: Location) -> Location:
    """Return the metadata file that has the table's current state, as far as its folder can say."""
    entries = {each.name: each for each, _ in (root / "metadata").entries()}
    versions: dict[int, list[str]] = {}
    for found in filter(None, map(_METADATA.fullmatch, entries)):
        versions.setdefault(int(found[1]), []).append(found[0])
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
    url = re.sub("^s3[an]://", "s3://", url)
    return Location.of(url, options if "://" in url and not url.startswith("file:") else None)


def of_scan(scan: Any, options: Mapping[str, Any] | None = None) -> Snapshot:
    from pyiceberg.expressions import AlwaysTrue
    from pyiceberg.io.pyarrow import schema_to_pyarrow
    from pyiceberg.transforms import IdentityTransform

    if scan.row_filter != AlwaysTrue() or scan.limit is not None:
        raise SpecError("An Iceberg scan may choose a snapshot and columns. Choose its rows with filter=.")
    metadata, given = scan.table_metadata, scan.io.properties
    if options is None:
        options = {ours: given[name] for ours, (_, name) in S3_OPTIONS.items() if name in given}

    locate = partial(_location, options=options)
    with planning("Iceberg", root := locate(metadata.location)):
        deletes = _Deletes(scan.io, root)
        fields, files = {each.field_id: each for each in scan.projection().fields}, []
        schema = schema_to_pyarrow(scan.projection(), include_field_ids=False)
        for task in scan.plan_files():  # which refuses equality deletes, by name
            if (kind := task.file.file_format.name) != "PARQUET" or task.file.key_metadata:
                raise DataError(
                    f"{root} has {'encrypted' if kind == 'PARQUET' else kind} files, and talglm reads only "
                    "plain Parquet."
                )
            partition = {
                fields[key.source_id].name: _scalar(
                    task.file.partition[at], schema.field(fields[key.source_id].name).type
                )
                for at, key in enumerate(metadata.specs()[task.file.spec_id].fields)
                if isinstance(key.transform, IdentityTransform) and key.source_id in fields
            }
            deleted = partial(deletes.of, task) if task.delete_files else None
            files.append(DataFile(locate(task.file.file_path), partition, deleted))
        mapped = {name: each.field_id for each in metadata.name_mapping() or () for name in each.names}
        snapshot = scan.snapshot()

    def stored_names(stored: pa.Schema) -> dict[str, str]:
        by_id = field_ids(stored) or {mapped[name]: name for name in stored.names if name in mapped}
        if not by_id:
            raise DataError(f"A file of {root} has no field ids, and the table has no mapping of names.")
        return {each.name: by_id[number] for number, each in fields.items() if number in by_id}

    defaults = {
        each.name: each.initial_default for each in fields.values() if each.initial_default is not None
    }
    version = f"snapshot {snapshot.snapshot_id if snapshot else 0} (schema {scan.projection().schema_id})"
    return Snapshot(root, version, schema, files, stored_names, defaults)


def _scalar(value: Any, kind: pa.DataType) -> pa.Scalar:
    return pa.scalar(getattr(value, "bytes", value), kind)


class _Deletes:
    """The position deletes of a scan. A delete file may serve many data files, and is read once."""

    def __init__(self, io: Any, root: Location) -> None:
        self._io, self._root = io, root
        self._places: dict[str, Mapping[str, Any]] = {}  # by delete file, and then by data file
        self._locks: dict[str, threading.Lock] = {}

    def of(self, task: Any) -> Array:
        """Return the places of the rows that are deleted from the task's data file."""
        with planning("Iceberg", self._root):
            found = [self._read(each).get(task.file.file_path, ()) for each in task.delete_files]
            return np.concatenate([np.asarray(each, int) for each in found])

    def _read(self, delete_file: Any) -> Mapping[str, Any]:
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

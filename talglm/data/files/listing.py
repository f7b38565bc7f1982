"""Finds the files that a path means."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, TypeVar

from talglm.errors import DataError, DataWarning, SpecError, suggestion, warn
from talglm.storage import Location, PathLike, web

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_HASHED_FOLDERS = re.compile(r"/data(/[01]{4}/[01]{4}/[01]{4}(/[01]{8})?|/[\w-]{6,8})$")
# The first that a store gives is kept in checkpoints, so a new one goes last.
_VERSION_FIELDS = (
    "ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created",
    "Content-MD5", "Digest", "Last-Modified", "modify", "modificationTime", "modified", "CRC",
)  # fmt: skip


@dataclass(frozen=True, slots=True)
class File:
    location: Location
    size: int  # negative if a web server does not say
    version: str

    @classmethod
    def of(cls, location: Location, info: Mapping[str, Any]) -> "File":
        version: Any = next((info[name] for name in _VERSION_FIELDS if info.get(name)), "")
        version = version.timestamp() if hasattr(version, "timestamp") else version  # stores give either form
        return cls(location, -1 if info["size"] is None else int(info["size"]), str(version).strip('"'))

    def check_unchanged(self) -> None:
        info = self.location.info()
        if info is None or File.of(self.location, info) != self:
            raise DataError(
                f"{self.location} {'changed' if info else 'vanished'} while it was being read. "
                "Run again on files that nothing is writing to."
            )


def for_each(read: Callable[[_Item], _Result], items: Iterable[_Item], store: Location) -> list[_Result]:
    """On as many threads as that store rewards."""
    with ThreadPoolExecutor(4 if store.is_local else 32) as pool:
        try:
            return list(pool.map(read, items))
        finally:
            pool.shutdown(cancel_futures=True)


def check_all_unchanged(files: Sequence[File]) -> None:
    with ThreadPoolExecutor(1 if files[0].location.is_local else 32) as pool:
        list(pool.map(File.check_unchanged, files))


def paths_in(given: PathLike | Sequence[PathLike], kind: str) -> tuple[str, ...]:
    """What a user has named, as one path or a list."""
    paths: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if paths and not isinstance(paths[0], str | os.PathLike | None):
        raise SpecError(
            f"A list is read as paths, and this one holds a {type(paths[0]).__name__}. If it holds rows, "
            "make a frame of them first: pandas.DataFrame(rows)."
        )
    if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
        raise SpecError(f"Give a {kind} file, folder, glob or URL, or a list of them that is not empty.")
    return tuple(map(os.fspath, paths))


def keys_in_paths(roots: Sequence[Location]) -> set[str]:
    """The Hive keys that have a single value, since the one path that the user gave has them."""
    pairs = (folder.split("=", 1) for folder in roots[0].path.split("/") if "=" in folder and len(roots) == 1)
    return {key for key, value in pairs if not set(value) & set("*?[")}


def find_files(roots: Sequence[Location]) -> list[File]:
    """Each root's files in the order of their names, with numbers by value."""
    files: dict[str, File] = {}
    for root in roots:
        found = sorted(_files_under(root), key=lambda file: _natural(file.location.path))
        if not found:
            raise DataError(f"There are no Parquet or CSV files in {root}.")
        for file in found:
            if files.setdefault(str(file.location), file) is not file:
                raise DataError(f"{file.location} is given twice, so its rows would count twice.")
    _refuse_managed_tables(roots, list(files.values()))
    return list(files.values())


def _natural(path: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split("([0-9]{1,18})", path))]


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("_$folder$")


def _visible(folder: Location) -> list[tuple[Location, Mapping[str, Any]]]:
    return [(location, info) for location, info in folder.entries() if not _is_hidden(location.name)]


def _files_under(root: Location) -> Iterator[File]:
    wildcard = re.search(r"[*?[]", root.path.partition("?")[0] if web.is_url(root.path) else root.path)
    if wildcard and not _exists(root):
        fixed = root.path.rfind("/", 0, wildcard.start()) + 1
        pattern = root.path[fixed:].rstrip("/").split("/")
        if any("**" in part and part != "**" for part in pattern):
            raise SpecError(f"In {root}, ** must stand alone between slashes, as in 'folder/**/*.parquet'.")
        yield from _glob(Location(root.fs, root.path[:fixed]), [pattern])
    elif (info := root.info()) is not None:
        yield from _walk(root, info)
    else:
        raise DataError(f"{root} does not exist. {_nearest_sibling(root)}")


def _glob(folder: Location, patterns: list[list[str]]) -> Iterator[File]:
    """The files under whatever matches one of the patterns, which are split at their slashes.

    fsspec's own glob passes over a folder that it fails to list, and so would drop rows without a word.
    """
    for location, info in _visible(folder):
        rests = [rest for pattern in patterns for rest in _after(location.name, pattern)]
        if [] in rests:
            yield from _walk(location, info)
        elif rests and info["type"] == "directory":
            yield from _glob(location, rests)


def _after(name: str, pattern: list[str]) -> list[list[str]]:
    """What may be left of a pattern once it has matched this name."""
    first, *rest = pattern
    if first == "**":  # any number of folders
        return [pattern, *_after(name, rest)] if rest else [[]]
    return [rest] if fnmatchcase(name, first) else []


def _walk(location: Location, info: Mapping[str, Any]) -> Iterator[File]:
    if info.get("islink") or info["type"] not in ("file", "directory") or _is_sketchy(info):
        if (target := location.info()) is None:
            raise DataError(f"{location} is a link to nothing.")
        info = target
    if info["type"] != "directory":
        yield File.of(location, info)
        return
    for entry in _visible(location):
        yield from _walk(*entry)


def _is_sketchy(info: Mapping[str, Any]) -> bool:
    """Some listings, such as a web server's, say less of a file than asking about it does."""
    return info["type"] == "file" and (info.get("size") is None or not any(map(info.get, _VERSION_FIELDS)))


def _nearest_sibling(location: Location) -> str:
    try:
        paths = location.fs.ls(folder.path, detail=False) if (folder := location.parent) else ()
    except Exception:  # only a courtesy, and not worth a retry
        return ""
    hint = suggestion(location.name, (path.rpartition("/")[2] for path in paths))
    return hint if hint.startswith("Did") else ""


def table_format_of(root: Location) -> str | None:
    """Of a folder that is a whole table, or of an Iceberg table's metadata file."""
    if root.name.endswith(".metadata.json") and _exists(root):
        return "Iceberg"
    if re.search(r"[*?[]|\.(parquet|csv|gz)$", root.path) and not (
        root.is_local and os.path.isdir(root.path)
    ):
        return None  # spares a store three requests
    for marker, kind in (("_delta_log", "Delta"), (".hoodie", "Hudi")):
        if _exists(root / marker):
            return kind
    return "Iceberg" if _has_iceberg_metadata(root / "metadata") else None


def _refuse_managed_tables(roots: Sequence[Location], files: list[File]) -> None:
    """Tables keep files whose rows were deleted or replaced."""
    named, folders = {root.path for root in roots}, dict[Location, bool]()
    for location in (file.location for file in files if len(files) > 1 or file.location.path not in named):
        if re.search(r"/metadata/[^/]*\.metadata\.json$", location.path):
            folders[Location(location.fs, location.path.rpartition("/metadata/")[0])] = False
        if table := _above_partitions(location):  # Delta may add a random prefix; Iceberg adds data/
            for folder in filter(None, (table, table.parent, _above_hashes(table))):
                folders[folder] = folders.get(folder, True) and location.path in named
    for folder, is_listed in folders.items():
        if kind := table_format_of(folder):
            advice = (
                "Export a snapshot to Parquet."
                if kind == "Hudi"
                else f"Give just the path {folder}, and choose rows with a filter."
            )
            message = f"The files belong to the {kind} table {folder}, and may hold rows that it has deleted."
            if not is_listed:
                raise DataError(f"{message} {advice}")
            warn(f"{message} {advice}", DataWarning)


def _above_partitions(file: Location) -> Location | None:
    folder = file.parent
    while folder and "=" in folder.name[1:] and folder.parent:
        folder = folder.parent
    return folder


def _above_hashes(folder: Location) -> Location | None:
    """Return the table's folder, if this one is in Iceberg's layout for object stores."""
    found = _HASHED_FOLDERS.search(folder.path)
    return Location(folder.fs, folder.path[: found.start()]) if found else None


def _has_iceberg_metadata(folder: Location) -> bool:
    try:
        return _exists(folder) and any(each.name.endswith(".metadata.json") for each, _ in folder.entries())
    except DataError:  # as in _exists
        return False


def _exists(location: Location) -> bool:
    try:
        return location.info() is not None
    except DataError:  # permission may end at the data's own folder
        return False

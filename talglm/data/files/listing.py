"""Finds the files that a path means."""

import contextlib
import os
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from fnmatch import fnmatchcase
from itertools import chain
from typing import Any, TypeVar

from talglm.errors import DataError, DataWarning, SpecError, suggestion, warn
from talglm.storage import Location, PathLike, web

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_LOCAL_THREADS = 4
_LOCAL_BATCHES = 32  # at most, since handing a thread its work can cost more than a local read
_REMOTE_THREADS = 32  # a request to a store mostly waits
# The folders that Iceberg's layouts for object stores put between a table and its files.
_HASHED_FOLDERS = re.compile(r"/data(/[01]{4}/[01]{4}/[01]{4}(/[01]{8})?|/[\w-]{6,8})$")
# What stores call a file's version. The first that a store gives is kept in checkpoints, so a new one goes
# last.
_VERSION_FIELDS = (
    "ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created",
    "Content-MD5", "Digest", "Last-Modified", "modify", "modificationTime", "modified", "CRC",
)  # fmt: skip
_CONTENT_TAGS = ("ETag", "etag", "generation")  # the versions that an object store changes with every write
_COARSEST_TICK = 2  # seconds, of the clock by which a store dates its files


@dataclass(frozen=True, slots=True)
class File:
    """A file as it was when it was listed."""

    location: Location
    size: int  # negative if a web server does not say
    version: str  # changes when the file does; empty if the store gives none
    stamp: str = ""  # tells it from a later file of the same size and version, as far as anything can

    @classmethod
    def of(cls, location: Location, info: Mapping[str, Any]) -> "File":
        """Return the file that fsspec's `info` describes."""
        version: Any = next((info[name] for name in _VERSION_FIELDS if info.get(name)), "")
        if hasattr(version, "timestamp"):  # stores give a time in either form
            version = version.timestamp()
        size = -1 if info["size"] is None else int(info["size"])
        return cls(location, size, str(version).strip('"'), _stamp_of(location, info, version))

    def check_unchanged(self) -> None:
        """Raise a DataError if the file has changed or vanished since it was listed."""
        info = self.location.info()
        now = File.of(self.location, info) if info else None
        # The stamp is no sign of a change, since new permissions or a new link alter it too.
        if now is None or (now.size, now.version) != (self.size, self.version):
            raise DataError(
                f"{self.location} {'changed' if info else 'vanished'} while it was being read. "
                "Run again on files that nothing is writing to."
            )


def _stamp_of(location: Location, info: Mapping[str, Any], version: Any) -> str:
    """Return what shows that a file was written again, although its size and its version are the same.

    A program can set a local file's time of modification back, but not its time of change. The stamp is empty
    if the store shows only the former. If even that would not show a write, no other listing gives the same.
    """
    if location.is_local and "changed" in info:
        return uuid.uuid4().hex if _is_in_this_tick(info["changed"]) else f"{info['changed']} {info['inode']}"
    is_tagged = any(map(info.get, _CONTENT_TAGS))
    if is_tagged and not web.is_url(location.path):
        return str(version)
    written = version
    with contextlib.suppress(KeyError, ValueError):  # a web server's ETag is often only this time in disguise
        written = parsedate_to_datetime(info["Last-Modified"]).timestamp()
    is_unsure = not version or (isinstance(written, int | float) and _is_in_this_tick(written))
    return uuid.uuid4().hex if is_unsure else ""


def _is_in_this_tick(written: float) -> bool:
    """Return whether a time is in whole seconds, and so recent that another write could get the same."""
    return written % 1 == 0 and abs(time.time() - written) <= _COARSEST_TICK


def for_each(read: Callable[[_Item], _Result], items: Iterable[_Item], store: Location) -> list[_Result]:
    """Return `read(item)` for each item, in order, computed on as many threads as the store rewards."""
    listed = list(items)
    size = len(listed) // _LOCAL_BATCHES + 1 if store.is_local else 1
    batches = [listed[start : start + size] for start in range(0, len(listed), size)]
    with ThreadPoolExecutor(_LOCAL_THREADS if store.is_local else _REMOTE_THREADS) as pool:
        try:
            return list(chain.from_iterable(pool.map(lambda batch: list(map(read, batch)), batches)))
        finally:
            pool.shutdown(cancel_futures=True)


def check_all_unchanged(files: Sequence[File]) -> None:
    """Raise a DataError if any of the files has changed or vanished since it was listed."""
    if files[0].location.is_local:
        for file in files:
            file.check_unchanged()
    else:
        for_each(File.check_unchanged, files, files[0].location)


def paths_in(given: PathLike | Sequence[PathLike], kind: str) -> tuple[str, ...]:
    """Return the one path or the list of them that a user has given. `kind` names the format, for errors."""
    paths: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if paths and not isinstance(paths[0], str | os.PathLike | None):
        raise SpecError(
            f"A list is read as paths, and this one holds a {type(paths[0]).__name__}. If it holds rows, "
            "make a frame of them first: pandas.DataFrame(rows)."
        )
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise SpecError(f"Give a {kind} file, folder, glob or URL, or a list of them that is not empty.")
    return tuple(map(os.fspath, paths))


def keys_in_paths(roots: Sequence[Location]) -> set[str]:
    """Return the Hive keys that have a single value, since the one path that the user gave fixes it."""
    if len(roots) != 1:
        return set()
    pairs = (folder.split("=", 1) for folder in roots[0].path.split("/") if "=" in folder)
    return {key for key, value in pairs if not set(value) & set("*?[")}


def find_files(roots: Sequence[Location]) -> list[File]:
    """Return each root's files in the order of their paths, in which part-2 comes before part-10."""
    files: dict[str, File] = {}
    for root in roots:
        under_root = sorted(_files_under(root), key=lambda file: _natural_key(file.location.path))
        if not under_root:
            raise DataError(f"There are no Parquet, Feather or CSV files in {root}.")
        for file in under_root:
            if files.setdefault(str(file.location), file) is not file:
                raise DataError(f"{file.location} is given twice, so its rows would count twice.")
    _refuse_managed_tables(roots, list(files.values()))
    return list(files.values())


def _natural_key(path: str) -> list[Any]:
    """Return a key that sorts the numbers in a path by their values."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split("([0-9]{1,18})", path))]


def is_hidden(name: str) -> bool:
    """Return whether the name is that of a marker or a log, such as _SUCCESS, and not of data."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("_$folder$")


def _visible(folder: Location) -> list[tuple[Location, Mapping[str, Any]]]:
    return [(location, info) for location, info in folder.entries() if not is_hidden(location.name)]


def _files_under(root: Location) -> Iterator[File]:
    """Yield the files that one path means, whether it is a file, a folder or a glob."""
    without_query = root.path.partition("?")[0] if web.is_url(root.path) else root.path
    wildcard = re.search(r"[*?[]", without_query)
    if wildcard and not _exists(root):
        fixed = root.path.rfind("/", 0, wildcard.start()) + 1
        pattern = root.path[fixed:].rstrip("/").split("/")
        if any("**" in part and part != "**" for part in pattern):
            raise SpecError(f"In {root}, ** must stand alone between slashes, as in 'folder/**/*.parquet'.")
        yield from _glob(Location(root.fs, root.path[:fixed]), [pattern])
        return
    info = root.info()
    if info is None:
        raise DataError(f"{root} does not exist. {_sibling_hint(root)}")
    yield from _walk(root, info)


def _glob(folder: Location, patterns: list[list[str]]) -> Iterator[File]:
    """Yield the files under whatever matches one of the patterns, which are split at their slashes.

    fsspec's own glob passes over a folder that it fails to list, and so would drop rows without a word.
    """
    for location, info in _visible(folder):
        rests = []
        for pattern in patterns:
            rests += _rests_after(location.name, pattern)
        if [] in rests:  # some pattern is matched to its end
            yield from _walk(location, info)
        elif rests and info["type"] == "directory":
            yield from _glob(location, rests)


def _rests_after(name: str, pattern: list[str]) -> list[list[str]]:
    """Return each thing that may be left of a pattern once its start has matched this name."""
    first, *rest = pattern
    if first == "**":  # any number of folders
        return [pattern, *_rests_after(name, rest)] if rest else [[]]
    return [rest] if fnmatchcase(name, first) else []


def _walk(location: Location, info: Mapping[str, Any]) -> Iterator[File]:
    """Yield the file, or all the visible files under the folder. Links are followed."""
    if info.get("islink") or info["type"] not in ("file", "directory") or _is_incomplete(info):
        target = location.info()
        if target is None:
            raise DataError(f"{location} is a link to nothing.")
        info = target
    if info["type"] != "directory":
        yield File.of(location, info)
        return
    for entry in _visible(location):
        yield from _walk(*entry)


def _is_incomplete(info: Mapping[str, Any]) -> bool:
    """Return whether a listing lacks a file's size or version, as a web server's does. Asking gives them."""
    return info["type"] == "file" and (info.get("size") is None or not any(map(info.get, _VERSION_FIELDS)))


def _sibling_hint(location: Location) -> str:
    """Return a question that suggests a similar name in the same folder, or else the empty text."""
    try:
        folder = location.parent
        paths = location.fs.ls(folder.path, detail=False) if folder else ()
    except Exception:  # only a courtesy, and not worth a retry
        return ""
    hint = suggestion(location.name, (path.rpartition("/")[2] for path in paths))
    return hint if hint.startswith("Did") else ""


def table_format_of(root: Location) -> str | None:
    """Return "Delta", "Iceberg" or "Hudi" if the path is such a table's folder or metadata, or else None."""
    if root.name.endswith(".metadata.json") and _exists(root):
        return "Iceberg"
    looks_like_files = re.search(r"[*?[]|\.(parquet|csv|gz)$", root.path)
    if looks_like_files and not (root.is_local and os.path.isdir(root.path)):
        return None  # spares a store three requests
    for marker, kind in (("_delta_log", "Delta"), (".hoodie", "Hudi")):
        if _exists(root / marker):
            return kind
    return "Iceberg" if _has_iceberg_metadata(root / "metadata") else None


def _refuse_managed_tables(roots: Sequence[Location], files: list[File]) -> None:
    """Refuse files that belong to a table, since it keeps files whose rows were deleted or replaced.

    If the user has named each of them, only warn.
    """
    for folder, are_all_named in _possible_tables(roots, files).items():
        kind = table_format_of(folder)
        if not kind:
            continue
        if kind == "Hudi":
            advice = "Export a snapshot to Parquet."
        else:
            advice = f"Give just the path {folder}, and choose rows with a filter."
        message = f"The files belong to the {kind} table {folder}, and may hold rows that it has deleted."
        if not are_all_named:
            raise DataError(f"{message} {advice}")
        warn(f"{message} {advice}", DataWarning)


def _possible_tables(roots: Sequence[Location], files: list[File]) -> dict[Location, bool]:
    """Return the folders that may be the files' tables, each with whether the user named all its files."""
    named = {root.path for root in roots}
    if len(files) == 1 and files[0].location.path in named:
        return {}
    folders: dict[Location, bool] = {}
    tops: dict[Location, bool] = {}  # many files share one
    for file in files:
        location = file.location
        if re.search(r"/metadata/[^/]*\.metadata\.json$", location.path):
            folders[Location(location.fs, location.path.rpartition("/metadata/")[0])] = False
        top = _above_partitions(location)
        if top:
            tops[top] = tops.get(top, True) and location.path in named
    for top, are_all_named in tops.items():  # Delta may add a random prefix, and Iceberg adds data/
        for folder in filter(None, (top, top.parent, _above_hashes(top))):
            folders[folder] = folders.get(folder, True) and are_all_named
    return folders


def _above_partitions(file: Location) -> Location | None:
    """Return the nearest folder above the file that is not named key=value."""
    folder = file.parent
    while folder and "=" in folder.name[1:] and folder.parent:
        folder = folder.parent
    return folder


def _above_hashes(folder: Location) -> Location | None:
    """Return the table's folder, if this one is in Iceberg's layout for object stores."""
    hashes = _HASHED_FOLDERS.search(folder.path)
    return Location(folder.fs, folder.path[: hashes.start()]) if hashes else None


def _has_iceberg_metadata(folder: Location) -> bool:
    """Return whether the folder exists, may be listed, and holds a metadata file."""
    try:
        return _exists(folder) and any(file.name.endswith(".metadata.json") for file, _ in folder.entries())
    except DataError:  # as in _exists
        return False


def _exists(location: Location) -> bool:
    """Return whether the path exists, and may be looked at."""
    try:
        return location.info() is not None
    except DataError:  # permission may end at the data's own folder
        return False

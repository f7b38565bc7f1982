"""The folder in which fits keep a summary of each file of their data. It is only a cache.

    _talglm-<model>-<place>-<first files>/       a *shelf*: one model's summaries of one set of rows
        common.summary                           what they share, such as knots
        <name>-<version>-<reading>.summary       one for each file, named by the digests of its `SourceFile`
    _talglm-notes/<topic>.summary                what sources have learnt of their files

Each file is a bundle that is checked by itself, and there is no index and no lock. So whatever is lost,
damaged or half written is merely absent. Readers of data pass over names that begin with an underscore, and
nothing with another name than these is ever removed.
"""

import contextlib
import json
import os
import re
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from talglm._version import __version__
from talglm.data.files.identity import Listing, SourceFile, digest
from talglm.data.files.listing import for_each, is_hidden
from talglm.data.source import Source
from talglm.errors import DataError, DataWarning, SpecError, UnavailableError, warn
from talglm.formats import archive, bundle
from talglm.storage import Location, PathLike, private

_DIGEST = "[0-9a-f]{24}"
_SHELF = re.compile(f"_talglm-{_DIGEST}-{_DIGEST}-{_DIGEST}")
_OF_FILE = re.compile(rf"(?P<name>{_DIGEST})-(?P<version>{_DIGEST})-{_DIGEST}\.summary")
_BUNDLE = rf"(common|{_DIGEST}(-{_DIGEST}-{_DIGEST})?)\.summary"
_OWN_FILE = re.compile(rf"{_BUNDLE}|\.{_BUNDLE}\.[0-9a-f]{{8}}\.draft")  # a killed job may leave a draft
_COMMON = "common.summary"
_NOTES = "_talglm-notes"

_UNUSED_SECONDS = 40 * 24 * 3600  # after which a shelf is abandoned; a monthly job keeps its own
_TIME_FIELDS = ("mtime", "LastModified", "last_modified", "created")  # as stores call the time of writing
_STORAGE_ERRORS = (DataError, UnavailableError)

_Contents = Mapping[str, float]
"""The names of talglm's own files in a folder, each with the time at which it was written."""


class SummaryFolder:
    """A folder of summaries, which several models may share. A fault of its storage is only a warning."""

    def __init__(self, path: PathLike) -> None:
        self.location = Location.of(path)
        self._has_warned = False
        with self.tolerating():
            if (self.location.info() or {}).get("type") == "file":
                raise SpecError(f"summaries must be a folder, and {self.location} is a file.")

    def shelf(self, model_key: str, source: Source, files: Sequence[SourceFile]) -> "Shelf":
        """Return the model's shelf that has summaries of the most of these files; or else a new one.

        So a window that slides keeps its shelf, and other data or another filter of rows gets its own.
        """
        listing = source.listing()
        self._warn_if_inside(listing.roots)
        model, place = digest(__version__, model_key), digest(listing.place)
        wanted = set(map(_name_of, files))
        shelves = self._shelves()

        def n_shared(name: str) -> int:
            return len(wanted & shelves[name].keys()) if name.startswith(f"_talglm-{model}") else 0

        name = max(sorted(shelves), key=n_shared, default="")
        if not n_shared(name):
            name = f"_talglm-{model}-{place}-{digest(sorted(wanted))}"
        return Shelf(self, name, shelves, listing, files)

    def _shelves(self) -> dict[str, _Contents]:
        """Return the contents of each shelf, by its name."""
        names = []
        with contextlib.suppress(*_STORAGE_ERRORS):
            names = [entry.name for entry, _ in self.location.entries() if _SHELF.fullmatch(entry.name)]
        return {name: _contents_of(self.location / name) for name in names}

    def _warn_if_inside(self, roots: Iterable[Location]) -> None:
        """Warn if the folder is within the data's, under a name that other programs would not pass over."""
        path = f"{self.location.resolved()}/"
        for root in roots:
            prefix = f"{str(root.resolved()).rstrip('/')}/"
            if path.startswith(prefix) and not any(map(is_hidden, path.removeprefix(prefix).split("/"))):
                warn(
                    f"The summaries in {self.location} lie inside the data's folder, where other programs "
                    "may take them for data. Keep them beside it, or begin their folder's name with _.",
                    DataWarning,
                )

    def read_notes(self, topic: str) -> dict[str, Any]:
        """Return the JSON object that was last written under this digest, or else an empty one."""
        return dict(json.loads(_read(self.location / _NOTES / f"{topic}.summary") or "{}"))

    def write_notes(self, topic: str, notes: dict[str, Any]) -> None:
        """Keep a JSON object under this digest."""
        self.write(_NOTES, {f"{topic}.summary": json.dumps(notes, separators=(",", ":"))})

    def write(self, subfolder: str, values: Mapping[str, Any]) -> None:
        """Write each value to the bundle of that name, whole or not at all."""
        folder = self.location / subfolder

        def write_one(name: str) -> None:
            private.write(folder / name, bundle.to_bytes(_label_of(folder / name), values[name]))

        with self.tolerating():
            private.make_folder(self.location)
            private.make_folder(folder)
            for_each(write_one, values, folder)

    def remove(self, subfolder: str, names: Collection[str]) -> None:
        """Delete some of talglm's own files, and then their folder if that is left empty."""
        if not names:
            return
        folder = self.location / subfolder
        with self.tolerating():
            for_each(lambda name: (folder / name).delete(), names, folder)
        if folder.is_local:
            with contextlib.suppress(OSError):
                os.rmdir(folder.path)

    @contextlib.contextmanager
    def tolerating(self) -> Iterator[None]:
        """Turn a fault of the storage, within the block, into a warning that is given once."""
        try:
            yield
        except _STORAGE_ERRORS as error:
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"The summaries in {self.location} cannot be kept up to date. The model is right, but "
                    f"the next fit will read more than it should. {error}",
                    DataWarning,
                )


class Shelf:
    """One model's summaries. `SummaryFolder.shelf` chooses it for the files that a fit wants."""

    def __init__(
        self,
        folder: SummaryFolder,
        name: str,
        shelves: Mapping[str, _Contents],
        listing: Listing,
        files: Sequence[SourceFile],
    ) -> None:
        self._folder = folder
        self._name = name
        self._location = folder.location / name
        self._shelves = shelves  # as they were at first, so that tidying spares what another job adds
        self._present = set(shelves.get(name, ()))
        self._listing = listing
        self._files = files

    def read_common(self) -> Any:
        """Return the value that is of no one file, or None if it is absent or damaged."""
        return _read(self._location / _COMMON) if _COMMON in self._present else None

    def write_common(self, value: Any) -> None:
        """Keep the value that is of no one file."""
        self._write({_COMMON: value})

    def read(self, files: Iterable[SourceFile]) -> dict[SourceFile, Any]:
        """Return the summary of each of these files that has a sound one. Their arrays are read-only."""
        names = {file: _name_of(file) for file in files}
        places = {file: self._location / name for file, name in names.items() if name in self._present}
        values = for_each(_read, places.values(), self._location)
        return {file: value for file, value in zip(places, values, strict=True) if value is not None}

    def write(self, summaries: Mapping[SourceFile, Any]) -> None:
        """Keep the summary of each of these files, in place of any earlier one."""
        self._write({_name_of(file): summary for file, summary in summaries.items()})

    def _write(self, values: Mapping[str, Any]) -> None:
        self._folder.write(self._name, values)
        self._present |= values.keys()

    def tidy(self) -> None:
        """Remove the summaries that this fit has not wanted, and any that no other model can want."""
        wanted = {_COMMON, *map(_name_of, self._files)}
        for name, contents in self._shelves.items():
            unwanted = contents.keys() - wanted if name == self._name else self._useless(name, contents)
            self._folder.remove(name, unwanted)
        notes = _contents_of(self._folder.location / _NOTES)
        self._folder.remove(_NOTES, [name for name, written in notes.items() if _is_abandoned(written)])

    def _useless(self, shelf: str, contents: _Contents) -> Collection[str]:
        """Return what another shelf has of files that are gone or changed; or all, if it is abandoned."""
        if _is_abandoned(max(contents.values(), default=0)):
            return contents.keys()
        versions = {digest(file.name): file.version for file in self._files}
        listed = set(map(digest, self._listing.names))
        # Only where both have listed the same one path does this listing show that a file is gone.
        is_same_place = len(self._listing.roots) == 1 and f"-{digest(self._listing.place)}-" in shelf
        summaries = list(filter(None, map(_OF_FILE.fullmatch, contents)))
        useless = []
        for summary in summaries:
            is_changed = versions.get(summary["name"], summary["version"]) != summary["version"]
            if is_changed or (is_same_place and summary["name"] not in listed):
                useless.append(summary.string)
        return contents.keys() if summaries and len(useless) == len(summaries) else useless


def _name_of(file: SourceFile) -> str:
    return f"{digest(file.name)}-{file.version}-{file.reading}.summary"


def _label_of(file: Location) -> str:
    """Return the names of a bundle and of its shelf, which stay the same if the whole folder is moved."""
    return "/".join(file.path.split("/")[-2:])


def _read(file: Location) -> Any:
    """Return a bundle's value, or None if it cannot be had."""
    with contextlib.suppress(*_STORAGE_ERRORS, *archive.DAMAGE):
        return bundle.from_bytes(_label_of(file), private.read(file))
    return None


def _contents_of(folder: Location) -> _Contents:
    """Return talglm's own files in a folder; or none, if it cannot be listed."""
    with contextlib.suppress(*_STORAGE_ERRORS):
        files = ((entry.name, info) for entry, info in folder.entries() if info["type"] == "file")
        return {name: _time_of(info) for name, info in files if _OWN_FILE.fullmatch(name)}
    return {}


def _time_of(info: Mapping[str, Any]) -> float:
    """Return when a file was written; or the present, if its store does not say."""
    written: Any = next(filter(None, map(info.get, _TIME_FIELDS)), None)
    if hasattr(written, "timestamp"):
        written = written.timestamp()
    return written if isinstance(written, int | float) else time.time()


def _is_abandoned(written: float) -> bool:
    return time.time() - written > _UNUSED_SECONDS

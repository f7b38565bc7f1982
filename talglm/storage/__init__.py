"""Files on local disk or object storage: retried reads, atomic writes, and names without secrets."""

import contextlib
import io
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from talglm.errors import DataError, SpecError, TalglmError, UnavailableError
from talglm.memory import is_out_of_memory
from talglm.storage import faults, folders, local, web

T = TypeVar("T")
PathLike = str | os.PathLike[str]

BACK_OFF_SECONDS = (0.1, 0.4, 1.5, 4.0)
_PATIENCE_SECONDS = 60  # a store's own library may retry too, and the two would multiply
_PROBE_BYTES = 4096  # a block of the disk, since an empty file can be made on a full one
_LONGEST_NAME = 100  # characters of a file's name that its hidden sibling repeats, to stay a valid name
_EXTRAS = {"s3": 'pip install ".[s3]" in a clone of talglm, or pip install s3fs'}


def redact(text: str) -> str:
    """Return the text without the user, password or query of any URL in it."""
    text = re.sub(r"(?<=://)[^\s/@]+(:[^\s@]*)?@([^\s/@]*@)*", "", text)  # a password may have an @
    text = re.sub(r"(https?://[^\s?'\"]*)\?[^\s'\"]+", r"\1", text)
    # In any other URL, a question mark may be a wildcard.
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


@dataclass(frozen=True)
class Location:
    """A path on some file system. As text, it is safe to show."""

    fs: Any = field(repr=False)
    path: str

    @classmethod
    def of(cls, url: PathLike, storage_options: Mapping[str, Any] | None = None) -> "Location":
        """Return the location of a path or URL, without looking whether anything is there."""
        if not isinstance(url, str | os.PathLike) or not os.fspath(url):
            raise SpecError(f"Expected a path or URL, not {url!r}.")
        url = os.fspath(url)
        try:
            fs, path = fsspec.core.url_to_fs(url, **(storage_options or {}))
        except ImportError as error:
            remedy = _EXTRAS.get(url.partition("://")[0], error)
            raise SpecError(f"Reading {redact(url)} needs another package: {remedy}") from None
        except (ValueError, TypeError) as error:
            raise SpecError(redact(f"Cannot open {url}: {error}")) from None
        except OSError as error:
            raise UnavailableError(redact(f"Cannot reach {url}: {error}")) from None
        if "://" in url and re.match(r"[^/:]+:(?!//)[^@]*@", path):  # its errors would quote the secret
            raise SpecError(
                f"{redact(url)} takes no credentials in its URL. Give them in the environment, "
                "or as storage_options."
            )
        return cls(fs, path)

    def __str__(self) -> str:
        return self.path if self.is_local else redact(self.fs.unstrip_protocol(self.path))

    def __truediv__(self, name: str) -> "Location":
        return Location(self.fs, f"{self.path.rstrip('/')}/{name}")

    @property
    def is_local(self) -> bool:
        """Whether the path is on this machine's own file system."""
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self.path.rstrip("/").rpartition("/")[2]

    @property
    def parent(self) -> "Location | None":
        """The folder above, or None at the top. Above a bucket or a web server are only other people's."""
        folder = self.path.rstrip("/").rpartition("/")[0]
        if self.is_local:
            return Location(self.fs, folder or "/")
        return Location(self.fs, folder) if folder and not folder.endswith(":/") else None

    def resolved(self) -> "Location":
        """Return where any symbolic links lead. As in all of fsspec, the separator is / on Windows too."""
        return Location(self.fs, os.path.realpath(self.path).replace(os.sep, "/")) if self.is_local else self

    def sibling(self, role: str) -> "Location":
        """Return a hidden, unused name in the same folder, which readers of Parquet pass over."""
        folder, _, name = self.path.rstrip("/").rpartition("/")
        return Location(self.fs, f"{folder}/.{name[:_LONGEST_NAME]}.{uuid.uuid4().hex[:8]}.{role}")

    def attempt(self, verb: str, action: Callable[[], T]) -> T:
        """Return the result of one storage operation, which is tried again after a passing fault.

        A fault that will last is a DataError, and one that outlasts the tries an UnavailableError.
        `verb` says in their messages what could not be done.
        """
        waits = iter(BACK_OFF_SECONDS)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                return action()
            except TalglmError:
                raise
            except Exception as caught:  # each store has its own classes for network faults
                if is_out_of_memory(caught) or (self.is_local and not isinstance(caught, OSError)):
                    raise
                error = faults.unmasked(caught)
                message = redact(f"Cannot {verb} {self}: {faults.reason(error)}.")
                is_lasting = self.is_local or faults.is_lasting(error, self.path)
                if is_lasting and not faults.is_file_in_use(error):
                    raise DataError(message) from None
                wait = next(waits, None)
                if wait is None or time.monotonic() > deadline:
                    kind = DataError if self.is_local else UnavailableError
                    raise kind(message) from None
                time.sleep(wait)

    def info(self) -> dict[str, Any] | None:
        """Return what the store says of this path now, or None if there is nothing."""

        def look() -> dict[str, Any] | None:
            try:
                if self.is_local:
                    return local.info(self.path)
                self._forget_listings()
                info = dict(self.fs.info(self.path))
            except (FileNotFoundError, NotADirectoryError) as error:
                if faults.unmasked(error) is error:
                    return None
                raise
            return info | {"type": "directory"} if web.is_index_page(info) else info

        return self.attempt("read", look)

    def entries(self) -> list[tuple["Location", Mapping[str, Any]]]:
        """Return what this folder holds now, each with what the listing says of it."""
        folder = self.path.rstrip("/")

        def look() -> Sequence[Mapping[str, Any]]:
            if self.is_local:
                return local.entries(folder)
            self._forget_listings()
            if web.is_url(folder):
                return web.children(f"{folder}/", self.fs.ls(f"{folder}/", detail=True))
            return list(self.fs.ls(self.path, detail=True))

        listed = ((info["name"].rstrip("/"), info) for info in self.attempt("list", look))
        return [(Location(self.fs, path), info) for path, info in listed if path != folder]

    def names(self) -> set[str]:
        """Return the relative paths of all the files under this folder, at any depth."""
        self._forget_listings()
        prefix = f"{self.path.rstrip('/')}/"
        paths = self.attempt("list", lambda: self.fs.find(self.path))
        return {path.removeprefix(prefix) for path in paths if path.startswith(prefix)} - {""}

    def _forget_listings(self) -> None:
        """Clear the store's cache of listings, in each layer of a chained URL.

        All of it goes: stores differ in what forgetting one path does, and some fail if their cache is off.
        """
        fs = self.fs
        while isinstance(fs, fsspec.AbstractFileSystem):
            fs.invalidate_cache()
            fs.dircache.clear()  # not every store that fills it implements the former
            fs = getattr(fs, "fs", None)

    def read(self, most_bytes: float = float("inf")) -> bytes:
        """Return the file's bytes, or raise a DataError without reading if there are too many."""
        size = (self.info() or {}).get("size") or 0
        if size > most_bytes:
            raise DataError(f"{self} has {size:,} bytes, which is over the limit of {most_bytes:,}.")
        return self.attempt("read", lambda: bytes(self.fs.cat_file(self.path)))

    def write(self, content: bytes) -> None:
        """Write the file whole or not at all. Object stores do so by themselves."""
        self.attempt("write", lambda: self._write(content))

    def check_writable(self) -> None:
        """Raise a DataError now if a file cannot be written here, and not after the work that makes it."""
        if (self.info() or {}).get("type") == "directory":
            raise DataError(f"Cannot write {self}: it is a folder. Give the name of a file.")
        if self._is_device:
            return
        probe = self.sibling("probe")
        self.attempt("write", lambda: probe._write(bytes(_PROBE_BYTES)))
        probe.remove()

    def delete(self) -> None:
        """Delete one file, if it is there."""

        def delete() -> None:
            with contextlib.suppress(FileNotFoundError):
                self.fs.rm_file(self.path)

        self.attempt("delete", delete)

    def remove(self) -> None:
        """Delete a file or a folder as far as that is possible, without any error."""
        with contextlib.suppress(Exception):  # tidying must not hide the error that led to it
            if not self.is_local:
                folders.empty(self)
                info = self.info()
                if info is None or info["type"] == "file":
                    self.delete()
                    return
            self.fs.rm(self.path, recursive=True)

    @property
    def _is_device(self) -> bool:
        """Whether this is written to and never replaced: a pipe, NUL, or a pod's /dev/termination-log."""
        is_special = os.path.dirname(self.path) in ("/dev", "/dev/fd") or not os.path.isfile(self.path)
        return self.is_local and os.path.exists(self.path) and is_special

    def _write(self, content: bytes) -> None:
        """Write the file once, without trying again."""
        if not self.is_local or self._is_device:
            self.fs.pipe_file(self.path, content)
            return
        os.makedirs(os.path.dirname(self.resolved().path), exist_ok=True)
        self._replace_file(content)

    def _replace_file(self, content: bytes) -> None:
        """Write a local draft, flush it to the disk, and rename it over the file."""
        target = self.resolved()
        draft = target.sibling("draft")
        try:
            with open(draft.path, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft.path, target.path)
        except BaseException:
            draft.remove()
            raise

    @contextlib.contextmanager
    def replacing_folder(self, contents: str) -> Iterator["Location"]:
        """Give a draft folder to fill. It takes this folder's place only once it is complete.

        The _SUCCESS marker says what the folder holds. One that holds anything else is never replaced.
        """
        with folders.replacing(self.resolved(), contents) as draft:
            yield _Draft(draft.fs, draft.path)


class _Draft(Location):
    """A draft folder, or a file in one. A task that outlives its job must not bring the folder back."""

    def __truediv__(self, name: str) -> "_Draft":
        return _Draft(self.fs, super().__truediv__(name).path)

    def _write(self, content: bytes) -> None:
        """Write the file, unless the draft has been discarded meanwhile."""
        if self.is_local:
            self._replace_file(content)
            return
        self.fs.pipe_file(self.path, content)
        folder = Location(self.fs, self.path.rpartition("/")[0])
        if (folder / folders.COMPLETE).info() is None:
            self.delete()
            raise FileNotFoundError(self.path)


class RemoteFile(io.RawIOBase):
    """A remote file whose every read is one retried request, with nothing read ahead."""

    def __init__(self, location: Location, size: int) -> None:
        self._location = location
        self._size = size
        self._position = 0
        self._whole: bytes | None = None  # from a web server that ignores ranges

    def readable(self) -> bool:
        """Return True, as io's interface asks."""
        return True

    def seekable(self) -> bool:
        """Return True, as io's interface asks."""
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to a position, which costs no request, and return it."""
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        """Fill the buffer from the current position, and return how many bytes there were."""
        content = self.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def read(self, size: int = -1) -> bytes:
        """Return this many bytes from the current position, or all that are left."""
        start = self._position
        end = self._size if size < 0 else min(start + size, self._size)
        self._position = end
        return self.read_range(start, end) if start < end else b""

    @property
    def ignores_ranges(self) -> bool:
        """Whether the store has answered a request for a part with the whole file."""
        return self._whole is not None

    def read_range(self, start: int, end: int) -> bytes:
        """Return the bytes from `start` up to `end`."""
        location = self._location
        content = self._whole or location.attempt(
            "read", lambda: bytes(location.fs.cat_file(location.path, start=start, end=end))
        )
        if len(content) == end - start:
            return content
        if len(content) != self._size:
            raise OSError(f"{len(content):,} bytes came where {end - start:,} were asked for")
        self._whole = content
        return content[start:end]
